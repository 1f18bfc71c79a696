"""The posterior of a circuit's unknowns, given the statistics of a recording.

Each round trains the emulator on all simulations so far, draws circuits from the posterior that it
implies, and simulates those, so that it learns most where that matters. For the emulator's centres
m and scales s, the recorded statistics y have the errors

    e_j = (y_j - m_j) / sqrt(s_j^2 + (misfit * tolerance_j)^2)

and c asinh(e / c) is taken to be normal, where c is the statistic's tail. That is Johnson's S_U
distribution, under which a single statistic may be far off. The misfit is how far the recording
lies from any circuit of the model. It is unknown too, so a wrong model gets wide intervals. Only
the part s is correlated between statistics, through a few factors from the last round. The draws
of several rounds are pooled, and so also differ by the emulator's own error.

A circuit that does one thing in some runs and quite another in the rest has wide scales, which
could cover any recording that lies between the two. So a circuit counts only if its typical
simulation is not far worse than the best ones.

Each condition has an emulator of its own, and places here are joint ones, as in `conditions`. All
conditions have the same units, so the error of having recorded those cancels in a contrast.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from latentpop.inference.moments.conditions import Conditions
from latentpop.inference.moments.emulator import Emulator
from latentpop.inference.moments.prior import Pickup
from latentpop.inference.moments.search import Archive
from latentpop.inference.sampler import sample
from latentpop.model.parameters import LogRange
from latentpop.support.progress import Progress


class Posterior(NamedTuple):
    """These are the draws that held up when simulated, in a random order, and the estimate."""

    places: np.ndarray  # (draws, dimension)
    rates: np.ndarray  # (draws, populations) Hz, the mean of a neuron
    estimate: np.ndarray  # (dimension,)
    misses: np.ndarray  # (repeats, statistics) the estimate's statistics less the recorded ones
    drift: float  # posterior sds; infinite if there were too few rounds to tell
    kept: float  # the share of the pooled draws that were like the recording
    converged: bool  # whether both of those meet the settings
    history: list[float]  # each round's median loss

    def split(self, conditions: Conditions) -> list["Posterior"]:
        """Return each condition's own posterior. Their draws stay paired, row by row."""
        parts = zip(
            conditions.split(self.places),
            np.hsplit(self.rates, len(conditions.simulators)),
            conditions.split(self.estimate[None])[:, 0],
            conditions.by_condition(self.misses),
            strict=True,
        )
        return [Posterior(*part, *self[4:]) for part in parts]


class _Likelihood:
    """These are the emulators, with the simulations on which they are trained.

    The last input is 1 for those of the search, which are shorter and coarser. They learn the asinh
    of each miss, so that circuits which are far off do not take up all their capacity.
    """

    def __init__(
        self, conditions: Conditions, archive: Archive, random: np.random.Generator
    ) -> None:
        self._conditions, self._settings = conditions, conditions.settings
        self._inputs = np.pad(archive.places, ((0, 0), (0, 1)), constant_values=1)
        self._outputs = np.arcsinh(archive.misses)
        self._emulators = [
            Emulator(conditions.prior.dimension + 1, len(tails), self._settings, random)
            for tails in conditions.by_condition(conditions.tails)
        ]
        self._loadings = np.zeros((len(conditions.tails), 1))
        # Beyond these losses, a circuit's typical simulation, or a single one, is unlike the data.
        self._typical_limit = self.single_limit = np.inf

    def train(self, steps: int, random: np.random.Generator) -> None:
        """Train mostly on simulations that are like the recording, and are not the search's."""
        lesser = 0.3  # the weight of one that is unlike it, and again of one from the search
        is_near = self._conditions.loss(np.sinh(self._outputs)) < self.single_limit
        weights = np.where(is_near, 1, lesser) * np.where(self._inputs[:, -1], lesser, 1)
        places = self._conditions.split(self._inputs[:, :-1])
        outputs = self._conditions.by_condition(self._outputs)
        for emulator, own, found in zip(self._emulators, places, outputs, strict=True):
            emulator.train(np.hstack([own, self._inputs[:, -1:]]), found, weights, steps, random)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Draw points (draws, dimension + 1). The best simulations so far set new limits."""
        factor, margin = 1.5, 12.0  # by which a typical loss may exceed that of the best ones
        straying = 1.5  # the factor by which a single simulation's loss may exceed that limit
        losses = self._conditions.loss(np.sinh(self._outputs))
        best = np.argsort(losses)[: self._settings.draws]
        self._typical_limit = factor * float(np.median(losses[best])) + margin
        self.single_limit = straying * self._typical_limit
        known = np.column_stack([self._inputs[best, :-1], random.random(len(best))])
        return sample(self, known, self._settings.effort, random).points

    def typical_loss(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._conditions.loss(np.sinh(np.hypot(centre, scale).clip(max=5)))

    def predict(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = np.pad(self._conditions.split(places), ((0, 0), (0, 0), (0, 1)))
        centres, scales = zip(*map(Emulator.predict, self._emulators, inputs), strict=True)
        return np.hstack(centres), np.hstack(scales)

    def correlate(self, places: np.ndarray, misses: np.ndarray) -> None:
        """Take the correlations from how the emulator errs on simulations that it has not seen."""
        factors = 4 * len(self._emulators)  # of the noise
        most_common = 0.8  # the share of its variance that they hold
        centre, scale = self.predict(places)
        errors = self._normal((np.arcsinh(misses) - centre) / scale)
        errors = (errors - errors.mean(0)) / (errors.std(0) + 1e-6)
        correlations = errors.T @ errors / len(errors)
        shared = _shared_loadings(correlations, self._conditions.of_units)
        variances, axes = np.linalg.eigh(correlations - shared @ shared.T)
        common = (variances - np.median(variances)).clip(0)[-factors:]
        loadings = np.hstack([shared, axes[:, -factors:] * np.sqrt(most_common * common)])
        self._loadings = loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) / 0.99).clip(1)

    def add(self, places: np.ndarray, misses: np.ndarray) -> None:
        self._inputs = np.vstack([self._inputs, np.pad(places, ((0, 0), (0, 1)))])
        self._outputs = np.vstack([self._outputs, np.arcsinh(misses)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return log-likelihoods (sets,). A point is a place, and then the misfit's coordinate.

        For most statistics the misfit is a relative error. Even the true circuit has some: at the
        fit's resolution, its equation misses its own neurons' statistics by a few percent.
        """
        misfit = LogRange(0.04, 0.5).quantile(points[:, -1:].clip(0, 1))
        centre, scale = self.predict(points[:, :-1])
        total = np.hypot(scale, misfit * self._conditions.tolerances)
        loadings = self._loadings * (scale / total)[..., None]
        alone = np.sqrt(1 - (loadings**2).sum(2))
        errors, loadings = self._normal(centre / total) / alone, loadings / alone[..., None]
        # Woodbury's identity, for the covariance 1 + loadings loadings'.
        inner = np.eye(loadings.shape[2]) + loadings.mT @ loadings
        common = loadings.mT @ errors[..., None]
        squares = (errors**2).sum(1) - (common * np.linalg.solve(inner, common)).sum((1, 2))
        volume = np.log(alone * np.hypot(total, centre / self._conditions.tails)).sum(1)
        excess = (self.typical_loss(centre, scale) - self._typical_limit).clip(0)
        return -(squares + np.linalg.slogdet(inner)[1] + excess) / 2 - volume

    def _normal(self, errors: np.ndarray) -> np.ndarray:
        return self._conditions.tails * np.arcsinh(errors / self._conditions.tails)


def _shared_loadings(correlations: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the loadings (statistics, factors) of the errors that all conditions have in common.

    Those are errors of the statistics in `rows` (conditions, some). Their covariance is the mean
    of the `correlations` (statistics, statistics) between different conditions.
    """
    blocks = [correlations[np.ix_(one, other)] for one, other in permutations(rows, 2)]
    loadings = np.zeros((len(correlations), rows.shape[1] if blocks else 0))
    if blocks:
        variances, axes = np.linalg.eigh(np.mean(blocks, 0))
        loadings[rows] = axes * np.sqrt(variances.clip(0))
    return loadings


def find_posterior(
    conditions: Conditions, archive: Archive, random: np.random.Generator, progress: Progress
) -> Posterior:
    """Go on from the search's `archive`, round by round, until the draws have settled."""
    settings, loss = conditions.settings, conditions.loss
    refuted = 10.0  # nats below most other draws; few draws of a posterior lie so far down
    likelihood, rounds = _Likelihood(conditions, archive, random), []
    likelihood.train(3 * settings.training, random)
    for done in range(settings.most_rounds):
        progress("Finding the posterior", done / max(settings.fewest_rounds, done + 1))
        drawn = likelihood.draw(random)
        scouts = _scouts(random.permutation(drawn)[: settings.scouts, :-1], random)
        tried = np.vstack([drawn[:, :-1], scouts])
        found = conditions(tried, random)
        rounds.append((drawn, found.misses[: len(drawn)], found.rates[: len(drawn)]))
        likelihood.correlate(drawn[:, :-1], found.misses[: len(drawn)])
        likelihood.add(tried, found.misses)
        likelihood.train(settings.training, random)

        points, misses, rates = map(np.concatenate, zip(*rounds[-settings.pooled :], strict=True))
        # A draw is dropped if its simulation is unlike the recording, or later rounds refute it.
        losses, log_likelihoods = loss(misses), likelihood(points)
        is_like = losses <= max(likelihood.single_limit, np.quantile(losses, 0.1))
        lowest = np.quantile(log_likelihoods[is_like], 0.75) - refuted
        kept = np.flatnonzero(is_like & (log_likelihoods > lowest))
        places, drift, share = points[:, :-1], np.inf, float(is_like.mean())
        if len(rounds) >= settings.fewest_rounds:
            drift = _drift(places[kept, : -len(Pickup._fields)])
        if converged := drift <= settings.most_drift and share >= settings.least_kept:
            break

    progress("Choosing the estimate", 0.0)
    kept = random.permutation(kept)
    estimate, missed = _choose(conditions, likelihood, places[kept], losses[kept], random)
    history = [float(np.median(loss(misses))) for _, misses, _ in rounds]
    return Posterior(places[kept], rates[kept], estimate, missed, drift, share, converged, history)


def _scouts(places: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Copy `places` (sets, dimension), each with one or two coordinates drawn anew from the prior.

    The emulator is unsure wherever it has seen nothing, and so the posterior would stay in the part
    of a range where the search happened to end, even if the unknown does not matter.
    """
    scouts, rows = places.copy(), np.arange(len(places))
    for chosen in (rows, rows[::2]):
        fresh = random.random(len(chosen))
        scouts[chosen, random.integers(places.shape[1], size=len(chosen))] = fresh
    return scouts


def _drift(places: np.ndarray) -> float:
    """Return the most sds by which the later half of the draws differs from the earlier half."""
    earlier, later = (half.mean(0) for half in np.array_split(places, 2))
    return float((abs(later - earlier) / places.std(0)).max(initial=0))


def _choose(
    conditions: Conditions,
    likelihood: _Likelihood,
    places: np.ndarray,
    losses: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the circuit in the posterior's bulk that is most like the recording, and its misses.

    The posterior is a thin, curved sheet, on which its own mean need not lie. So the estimate is
    chosen among the best draws and the emulator's best circuits, by simulating them.
    """
    settings, loss = conditions.settings, conditions.loss
    low, high = np.quantile(places, bulk := [0.06, 0.94], axis=0)
    lows, highs = np.quantile(conditions.split(places), bulk, 1, keepdims=True)[:, 1:]
    sharpness = 3.0  # the factor on the loss under which the emulator's best circuits are drawn
    price = 1.5  # in loss, per e-fold of the neurons in a unit, which favours a single neuron

    def penalty(places: np.ndarray) -> np.ndarray:
        """Charge for crowded units, and dearly for a later condition that leaves its own bulk."""
        later = conditions.split(places)[1:]
        beyond = (abs(later - later.clip(lows, highs)) / (highs - lows)).sum((0, 2))
        return price * np.log(conditions.prior.pickup(places).neurons) + 1e3 * beyond

    def closeness(points: np.ndarray) -> np.ndarray:
        at = low + (high - low) * points
        return -sharpness * (likelihood.typical_loss(*likelihood.predict(at)) + penalty(at))

    count = settings.finalists // 2
    is_outside = ((places < low) | (places > high)).any(1)
    best = places[np.lexsort((losses, is_outside))[:count]].clip(low, high)
    shares = sample(closeness, (best - low) / (high - low), settings.effort, random).points
    polished = low + (high - low) * shares
    finalists = np.vstack([random.permutation(polished)[:count], best])
    for repeats, staying in ((settings.repeats // 3, max(count // 2, 1)), (settings.repeats, 1)):
        misses = conditions(finalists.repeat(repeats, 0), random).misses
        misses = misses.reshape(len(finalists), repeats, -1)
        order = np.argsort(loss(misses).mean(1) + penalty(finalists))[:staying]
        finalists, misses = finalists[order], misses[order]
    return finalists[0], misses[0]
