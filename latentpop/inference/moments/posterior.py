"""The posterior of a circuit's unknowns, given the statistics of a recording.

Each round trains the emulator on all simulations so far, draws circuits from the posterior that it
implies, and simulates those, so that it learns most where that matters. For the emulator's centres
m and scales s, the recorded statistics y have the errors

    e_j = (y_j - m_j) / sqrt(s_j^2 + (misfit tolerance_j)^2)

and c asinh(e / c) is taken to be normal, where c is the statistic's tail. That is Johnson's S_U
distribution, under which a single statistic may be far off. The part s is correlated as it was in
the last round's simulations, through a few common factors, and the misfit's part is not. The
misfit is how far the recording lies from any circuit of the model. It is unknown too, so a wrong
model gets wide intervals. The draws of several rounds are pooled, and so also differ by the
emulator's own error.

A circuit that does one thing in some runs and quite another in the rest has wide scales, which
could cover any recording that lies between the two. So a circuit counts only if its typical
simulation is not far worse than the best ones.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.moments.emulator import Emulator
from latentpop.inference.moments.sampler import sample
from latentpop.inference.moments.search import Archive
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulated, Simulator
from latentpop.inference.moments.target import Target
from latentpop.model.parameters import LogRange
from latentpop.support.progress import Progress

#: The prior of the misfit, which for most statistics is a relative error. Even the true circuit has
#: some: at the fit's resolution, its equation misses its own neurons' statistics by a few percent.
MISFIT = LogRange(0.04, 0.5)
#: The common factors of the statistics' noise, and the most of its variance that they may hold.
_FACTORS, _MOST_COMMON = 4, 0.8
#: A circuit's typical loss may be this multiple of the best simulations', and this much more. That
#: of a single simulation may exceed the limit by the last factor.
_LIMIT_FACTOR, _LIMIT_MARGIN, _STRAYING = 1.5, 12.0, 1.5
#: The weight in training of a simulation beyond that, and again of one from the search.
_LESSER = 0.3
#: Nats below most others at which a draw is refuted. Few draws of a posterior lie so far down.
_REFUTED = 10.0
#: A fit has converged if no unknown's mean moved by more posterior sds than this between the two
#: halves of the pooled rounds, and if at least this share of their draws held up when simulated.
MOST_DRIFT, LEAST_KEPT = 1.0, 0.6
#: The power of the search's loss under which the finalists are drawn, and how often the best
#: quarter of them is simulated.
_SHARPNESS, _REPEATS = 3.0, 12
#: What the estimate pays for each e-fold of neurons in a unit, so that it takes one where one will
#: do.
_CROWDING = 1.5


class Posterior(NamedTuple):
    """The draws that held up when they were simulated, in a random order, and the estimate."""

    places: np.ndarray  # (draws, dimension)
    rates: np.ndarray  # (draws, populations) Hz, the mean of a neuron
    estimate: np.ndarray  # (dimension,)
    misses: np.ndarray  # (repeats, statistics) the estimate's statistics less the recorded ones
    drift: float  # see MOST_DRIFT; infinite if there were too few rounds to tell
    kept: float  # see LEAST_KEPT
    history: list[float]  # each round's median loss

    @property
    def converged(self) -> bool:
        return self.drift <= MOST_DRIFT and self.kept >= LEAST_KEPT


class _Likelihood:
    """The emulator, with the simulations on which it is trained.

    Its last input is 1 for those of the search, which are shorter and coarser. It learns the asinh
    of each miss, so that circuits which are far off do not take up all its capacity.
    """

    def __init__(self, archive: Archive, target: Target, random: np.random.Generator):
        self._inputs = np.pad(archive.places, ((0, 0), (0, 1)), constant_values=1)
        self._outputs = np.arcsinh(archive.misses)
        self._emulator = Emulator(self._inputs.shape[1], len(target.labels), random)
        self.limit = np.inf  # the loss beyond which a simulation is unlike the recording
        self._target, self._loadings = target, np.zeros((len(target.labels), 1))

    def train(self, steps: int, random: np.random.Generator) -> None:
        """Mostly on simulations that are like the recording, and are not those of the search."""
        is_near = self._target.loss(np.sinh(self._outputs)) < _STRAYING * self.limit
        weights = np.where(is_near, 1, _LESSER) * np.where(self._inputs[:, -1], _LESSER, 1)
        self._emulator.train(self._inputs, self._outputs, weights, steps, random)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Points (count, dimension + 1) from the posterior. The best so far set a new `limit`."""
        losses = self._target.loss(np.sinh(self._outputs))
        best = np.argsort(losses)[:count]
        self.limit = _LIMIT_FACTOR * float(np.median(losses[best])) + _LIMIT_MARGIN
        known = np.column_stack([self._inputs[best, :-1], random.random(len(best))])
        return sample(self, known, count, random)

    def typical_loss(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self._target.loss(np.sinh(np.hypot(centre, scale).clip(max=5)))

    def predict(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._emulator.predict(np.pad(places, ((0, 0), (0, 1))))

    def correlate(self, places: np.ndarray, misses: np.ndarray) -> None:
        """Take the correlations from how it errs on simulations that it has not seen."""
        centre, scale = self.predict(places)
        errors = self._normal((np.arcsinh(misses) - centre) / scale)
        errors = (errors - errors.mean(0)) / (errors.std(0) + 1e-6)
        variances, axes = np.linalg.eigh(errors.T @ errors / len(errors))
        common = (variances - np.median(variances)).clip(0)[-_FACTORS:]
        self._loadings = axes[:, -_FACTORS:] * np.sqrt(_MOST_COMMON * common)

    def add(self, places: np.ndarray, misses: np.ndarray) -> None:
        self._inputs = np.vstack([self._inputs, np.pad(places, ((0, 0), (0, 1)))])
        self._outputs = np.vstack([self._outputs, np.arcsinh(misses)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Nats (sets,), less a constant. A point is a place, and then the misfit's coordinate."""
        centre, scale = self.predict(points[:, :-1])
        total = np.hypot(
            scale, MISFIT.quantile(points[:, -1:].clip(0, 1)) * self._target.tolerances
        )
        loadings = self._loadings * (scale / total)[..., None]
        alone = np.sqrt(1 - (loadings**2).sum(2))
        errors, loadings = self._normal(centre / total) / alone, loadings / alone[..., None]
        # Woodbury's identity, for the covariance 1 + loadings loadings'.
        inner = np.eye(loadings.shape[2]) + loadings.mT @ loadings
        common = loadings.mT @ errors[..., None]
        squares = (errors**2).sum(1) - (common * np.linalg.solve(inner, common)).sum((1, 2))
        volume = np.log(alone * np.hypot(total, centre / self._target.tails)).sum(1)
        excess = (self.typical_loss(centre, scale) - self.limit).clip(0)
        return -(squares + np.linalg.slogdet(inner)[1] + excess) / 2 - volume

    def _normal(self, errors: np.ndarray) -> np.ndarray:
        return self._target.tails * np.arcsinh(errors / self._target.tails)


def find_posterior(
    simulator: Simulator,
    archive: Archive,
    settings: Settings,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Go on from the search's `archive`, round by round, until the draws have settled."""
    likelihood, loss = _Likelihood(archive, simulator.target, random), simulator.target.loss
    rounds: list[tuple[np.ndarray, Simulated]] = []
    likelihood.train(3 * settings.training, random)
    for done in range(settings.most_rounds):
        progress("Finding the posterior", done / max(settings.fewest_rounds, done + 1))
        drawn = likelihood.draw(settings.draws, random)
        tried = np.vstack(
            [drawn[:, :-1], _scouts(random.permutation(drawn)[: settings.scouts, :-1], random)]
        )
        found = simulator(tried, random)
        rounds.append((drawn, Simulated._make(part[: len(drawn)] for part in found)))
        likelihood.correlate(drawn[:, :-1], rounds[-1][1].misses)
        likelihood.add(tried, found.misses)
        likelihood.train(settings.training, random)

        last = rounds[-settings.pooled :]
        points = np.concatenate([drawn for drawn, _ in last])
        simulated = Simulated._make(map(np.concatenate, zip(*(s for _, s in last), strict=True)))
        # A draw goes if it strayed across a sharp transition, or if later rounds have refuted it.
        losses, heights = loss(simulated.misses), likelihood(points)
        is_like = losses <= max(_STRAYING * likelihood.limit, np.quantile(losses, 0.1))
        kept = np.flatnonzero(is_like & (heights > np.quantile(heights[is_like], 0.75) - _REFUTED))
        places, drift = points[:, :-1], np.inf
        if len(rounds) >= settings.fewest_rounds:
            drift = _drift(places[kept, : len(simulator.prior.quantiles)])
        if drift <= MOST_DRIFT and is_like.mean() >= LEAST_KEPT:
            break

    progress("Choosing the estimate", 0.0)
    kept = random.permutation(kept)
    estimate, misses = _choose(simulator, likelihood, places[kept], losses[kept], settings, random)
    history = [float(np.median(loss(each.misses))) for _, each in rounds]
    share = float(is_like.mean())
    return Posterior(places[kept], simulated.rates[kept], estimate, misses, drift, share, history)


def _scouts(places: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The `places` (sets, dimension), each with one or two coordinates drawn anew from the prior.

    The emulator is unsure wherever it has seen nothing, and so the posterior would stay in the part
    of a range where the search happened to end, even if the unknown does not matter.
    """
    scouts, rows = places.copy(), np.arange(len(places))
    for chosen in (rows, rows[::2]):
        scouts[chosen, random.integers(places.shape[1], size=len(chosen))] = random.random(
            len(chosen)
        )
    return scouts


def _drift(places: np.ndarray) -> float:
    """The most by which the later half of the draws differs from the earlier, in their sds."""
    earlier, later = (half.mean(0) for half in np.array_split(places, 2))
    return float((abs(later - earlier) / places.std(0)).max(initial=0))


def _choose(
    simulator: Simulator,
    likelihood: _Likelihood,
    places: np.ndarray,
    losses: np.ndarray,
    settings: Settings,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The circuit within the posterior's bulk that is most like the recording, and its misses.

    The posterior is a thin, curved sheet, on which its own mean need not lie. So the estimate is
    chosen among the best draws and the emulator's best circuits, by simulating them.
    """
    loss, (low, high) = simulator.target.loss, np.quantile(places, [0.06, 0.94], axis=0)

    def crowding(places: np.ndarray) -> np.ndarray:
        return _CROWDING * np.log(simulator.prior.pickup(places).neurons)

    def closeness(points: np.ndarray) -> np.ndarray:
        places = low + (high - low) * points
        return -_SHARPNESS * (
            likelihood.typical_loss(*likelihood.predict(places)) + crowding(places)
        )

    count = settings.finalists // 2
    is_outside = ((places < low) | (places > high)).any(1)
    best = places[np.lexsort((losses, is_outside))[:count]].clip(low, high)
    polished = low + (high - low) * sample(
        closeness, (best - low) / (high - low), settings.draws, random
    )
    finalists = np.vstack([random.permutation(polished)[:count], best])
    for repeats, staying in ((_REPEATS // 3, max(count // 2, 1)), (_REPEATS, 1)):
        misses = simulator(finalists.repeat(repeats, 0), random).misses
        misses = misses.reshape(len(finalists), repeats, -1)
        order = np.argsort(loss(misses).mean(1) + crowding(finalists))[:staying]
        finalists, misses = finalists[order], misses[order]
    return finalists[0], misses[0]
