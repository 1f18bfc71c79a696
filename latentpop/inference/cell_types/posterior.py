"""The posterior of the circuit, by randomised maximum likelihood (Oliver, He and Reynolds 1996).

Each draw refits the circuit to moments that are perturbed by their errors, under a prior whose
centre is drawn from the prior. That is exact for a linear model, and follows a curved ridge where
a normal approximation would leave it. Every draw is then simulated with noise, and checked.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.equations import Equations
from latentpop.inference.cell_types.responses import Whitening
from latentpop.inference.cell_types.search import Corrected, Point, Target, correct
from latentpop.inference.checkpoint import Checkpoint
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

#: Each costs about a second, and their 5% quantile is good to a third of a sd. They are kept in a
#: checkpoint in batches.
DRAWS, _BATCH = 40, 8
#: The most iterations in a round of correction, for a mode and for a draw, which starts near one.
ITERATIONS, _DRAW_ITERATIONS = 20, 6
#: A sound draw's sum of squares is about one per unknown above the mode's, and varies by as much.
_FARTHEST = 4.0
#: About as many as the depth, the timing and the width of each phase of a response. With one for
#: each unknown, predictions of real cortex were too sure of their ringing.
_FEATURES = 10


class Posterior(NamedTuple):
    mode: Corrected
    scores: np.ndarray  # (draws, dimension) that passed, or the best few if hardly any did
    moments: np.ndarray  # (draws, moments) with noise
    passed: float  # the share that did
    dispersion: float

    @property
    def converged(self) -> bool:
        return self.mode.point.is_settled and self.mode.is_closed and self.passed >= 0.5


def dispersion_of(residuals: np.ndarray) -> float:
    """The factor on the variance of the means that allows for a circuit which misses them.

    A misfit is the same from bin to bin, so it does not average out as noise does. What the sum of
    squares clearly has beyond chance is taken to lie in the few features that a response has.
    """
    excess = residuals @ residuals - len(residuals) - 3 * np.sqrt(2 * len(residuals))
    return float(1 + max(excess, 0) / _FEATURES)


def resample_units(sampling: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """A draw (rows, populations) of the error that `Measured.sampling` describes.

    It is Student's t, since a few units leave their own variance uncertain too. Below three degrees
    of freedom that would have no variance, and its draws no circuit that fits them.
    """
    columns = []
    for own in sampling:
        freedom = max(own.shape[1] - 1, 3)
        scale = np.sqrt(freedom / random.chisquare(freedom))
        columns.append(scale * own @ random.standard_normal(own.shape[1]))
    return np.column_stack(columns)


def find_posterior(
    equations: Equations,
    starts: list[Point],
    whitening: Whitening,
    most: int,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    recorded, dimension = equations.recorded, equations.model.dimension
    wanted, size = recorded.moments.flat(), recorded.moments.means.size
    dispersion = dispersion_of(whitening(starts[0].moments - wanted)[:size])
    target = Target(whitening.widened(dispersion), wanted)

    progress("Fitting the single trials", 0.0)
    refine = partial(correct, equations, target, most, int(random.integers(2**63)))
    modes = in_threads(refine, [Corrected(start, start.moments) for start in starts])
    modes.sort(key=lambda mode: mode.cost)
    modes = [mode for mode in modes if mode.cost <= modes[0].cost + dimension]
    modes.sort(key=lambda mode: not (mode.is_closed and mode.point.is_settled))
    sampling = recorded.sampling(recorded.means_in(modes[0].moments))
    is_noisy = np.arange(len(whitening(wanted)))[::-1] >= len(recorded.rates)  # not the overshoot

    def draw(own: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        # Other units would have had other means. As a correlated error in the sum of squares, that
        # would let a circuit with no response at all fit cheaply, so it only perturbs the data.
        shift = np.pad(resample_units(sampling, own).ravel(), (0, len(wanted) - size))
        noise = own.standard_normal(len(is_noisy)) * is_noisy
        perturbed = Target(target.whiten, wanted + shift, noise, own.standard_normal(dimension))
        limit, seed = min(most, _DRAW_ITERATIONS), int(own.integers(2**63))
        nearest = min(modes, key=lambda mode: perturbed.cost(mode.point.scores, mode.moments))
        found = correct(equations, perturbed, limit, seed, nearest)
        # The mode under the same noise, but the plain data and prior, is what a draw should match.
        usual = float(target._replace(noise=noise).cost(modes[0].point.scores, modes[0].moments))
        return found.point.scores, found.moments, found.cost - usual

    def batch(own: np.random.Generator) -> list[np.ndarray]:
        drawn = in_threads(draw, own.spawn(_BATCH))
        return [np.array(part) for part in zip(*drawn, strict=True)]

    batches = []
    for first, own in zip(range(0, DRAWS, _BATCH), random.spawn(DRAWS // _BATCH), strict=True):
        progress("Drawing from the posterior", first / DRAWS)
        arguments = (modes[0].point.scores, most, own)
        batches.append(checkpoint.recall(arguments, partial(batch, own)))
    scores, moments, excess = (np.concatenate(part) for part in zip(*batches, strict=True))
    passes = excess < _FARTHEST * dimension
    kept = np.flatnonzero(passes) if passes.sum() >= _BATCH else np.argsort(excess)[:_BATCH]
    return Posterior(modes[0], scores[kept], moments[kept], float(passes.mean()), dispersion)
