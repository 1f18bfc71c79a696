"""The posterior of a circuit's unknowns, given the statistics of a recording.

Each round trains the emulator on all simulations so far, draws circuits from the posterior that it
implies, and simulates those, so that it learns most where that matters. For the emulator's centres
m and scales s, the recorded statistics y have the errors

    e_j = (y_j - m_j) / sqrt(s_j^2 + (misfit tolerance_j)^2)

and 2 asinh(e / 2) is taken to be normal, with the correlations that the last round's simulations
had. That is Johnson's S_U distribution, whose long tails let a single statistic be far off. The
misfit is how far the recording lies from any circuit of the model. It is unknown too, so a wrong
model gets wide intervals. The draws of several rounds are pooled, and so also differ by the
emulator's own error.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.moments.emulator import Emulator
from latentpop.inference.moments.sampler import sample
from latentpop.inference.moments.search import Archive, loss
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulated, Simulator
from latentpop.model.parameters import LogRange
from latentpop.support.progress import Progress

#: The prior of the misfit, which for most statistics is a relative error.
MISFIT = LogRange(0.005, 0.5)
#: The share by which the statistics' correlations are drawn towards none.
_SHRINKAGE = 0.1
#: A fit has converged if no unknown's mean moved by more posterior sds than this between the two
#: halves of the pooled rounds, and if at least this share of their draws held up when simulated.
MOST_DRIFT, LEAST_KEPT = 1.0, 0.6
#: The power of the search's loss under which the finalists are drawn, and how often the best
#: quarter of them is simulated.
_SHARPNESS, _REPEATS = 3.0, 12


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

    def __init__(self, archive: Archive, tolerances: np.ndarray, random: np.random.Generator):
        self._inputs = np.pad(archive.places, ((0, 0), (0, 1)), constant_values=1)
        self._outputs = np.arcsinh(archive.misses)
        self._emulator = Emulator(self._inputs.shape[1], len(tolerances), random)
        self._tolerances, self._whitening = tolerances, np.eye(len(tolerances))

    def train(self, steps: int, random: np.random.Generator) -> None:
        self._emulator.train(self._inputs, self._outputs, steps, random)

    def predict(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._emulator.predict(np.pad(places, ((0, 0), (0, 1))))

    def add(self, places: np.ndarray, misses: np.ndarray) -> None:
        """Keep new simulations, and take the correlations from how it erred on them."""
        centre, scale = self.predict(places)
        errors = _normal((np.arcsinh(misses) - centre) / scale)
        errors = (errors - errors.mean(0)) / (errors.std(0) + 1e-6)
        correlations = (1 - _SHRINKAGE) * errors.T @ errors / len(errors)
        np.fill_diagonal(correlations, 1)
        self._whitening = np.linalg.inv(np.linalg.cholesky(correlations)).T
        self._inputs = np.vstack([self._inputs, np.pad(places, ((0, 0), (0, 1)))])
        self._outputs = np.vstack([self._outputs, np.arcsinh(misses)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Nats (sets,), less a constant. A point is a place, and then the misfit's coordinate."""
        centre, scale = self.predict(points[:, :-1])
        scale = np.hypot(scale, MISFIT.quantile(points[:, -1:].clip(0, 1)) * self._tolerances)
        squares = (_normal(centre / scale) @ self._whitening) ** 2
        return -(squares / 2 + np.log(np.hypot(scale, centre / 2))).sum(1)


def _normal(errors: np.ndarray) -> np.ndarray:
    return 2 * np.arcsinh(errors / 2)


def find_posterior(
    simulator: Simulator,
    archive: Archive,
    settings: Settings,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Go on from the search's `archive`, round by round, until the draws have settled."""
    tolerances, dimension = simulator.target.tolerances, simulator.prior.dimension
    likelihood = _Likelihood(archive, tolerances, random)
    rounds: list[tuple[np.ndarray, Simulated]] = []
    for done in range(settings.most_rounds):
        progress("Finding the posterior", done / max(settings.fewest_rounds, done + 1))
        likelihood.train(settings.training * (1 if done else 3), random)
        drawn = sample(likelihood, dimension + 1, settings.draws, random)[:, :-1]
        rounds.append((drawn, simulator(drawn, random)))
        likelihood.add(drawn, rounds[-1][1].misses)

        last = rounds[-settings.pooled :]
        places = np.concatenate([drawn for drawn, _ in last])
        simulated = Simulated._make(map(np.concatenate, zip(*(s for _, s in last), strict=True)))
        # The emulator is smooth, and so lets a few draws stray across a sharp transition.
        losses = loss(simulated.misses, tolerances)
        kept = np.flatnonzero(losses <= 3 * np.quantile(losses, 0.25) + 10)
        drift = np.inf
        if len(rounds) >= settings.fewest_rounds:
            drift = _drift(places[kept, : len(simulator.prior.quantiles)])
        if drift <= MOST_DRIFT and len(kept) >= LEAST_KEPT * len(places):
            break

    progress("Choosing the estimate", 0.0)
    kept = random.permutation(kept)
    estimate, misses = _choose(simulator, likelihood, places[kept], losses[kept], settings, random)
    history = [float(np.median(loss(each.misses, tolerances))) for _, each in rounds]
    share = len(kept) / len(places)
    return Posterior(places[kept], simulated.rates[kept], estimate, misses, drift, share, history)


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
    tolerances, (low, high) = simulator.target.tolerances, np.quantile(places, [0.06, 0.94], axis=0)

    def closeness(points: np.ndarray) -> np.ndarray:
        centre, scale = likelihood.predict(low + (high - low) * points)
        return -_SHARPNESS * loss(np.hypot(centre, scale), tolerances)

    count = settings.finalists // 2
    polished = low + (high - low) * sample(closeness, len(low), settings.draws, random)
    is_outside = ((places < low) | (places > high)).any(1)
    best = places[np.lexsort((losses, is_outside))[:count]].clip(low, high)
    finalists = np.vstack([random.permutation(polished)[:count], best])
    for repeats, staying in ((_REPEATS // 3, max(count // 2, 1)), (_REPEATS, 1)):
        misses = simulator(finalists.repeat(repeats, 0), random).misses
        misses = misses.reshape(len(finalists), repeats, -1)
        order = np.argsort(loss(misses, tolerances).mean(1))[:staying]
        finalists, misses = finalists[order], misses[order]
    return finalists[0], misses[0]
