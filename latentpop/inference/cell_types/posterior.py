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


class Posterior(NamedTuple):
    """These are the best circuit, and the draws that passed their check."""

    mode: Corrected
    scores: np.ndarray  # (draws, dimension) that passed, or the best few if hardly any did
    moments: np.ndarray  # (draws, moments) with noise
    passed: float  # the share of the draws that passed
    dispersion: float  # see `dispersion_of`

    @property
    def centre(self) -> np.ndarray:
        """These are the median scores, whose circuit keeps the draws' resting rates."""
        return np.median(self.scores, 0)

    @property
    def converged(self) -> bool:
        """This says whether the mode settled, holds with noise, and half of the draws passed."""
        return self.mode.point.is_settled and self.mode.is_closed and self.passed >= 0.5


def dispersion_of(residuals: np.ndarray, features: int = 10) -> float:
    """Return the factor on the variance of the means that allows for a circuit which misses them.

    A misfit is the same from bin to bin, so it does not average out as noise does. What the sum of
    squares clearly has beyond chance is taken to lie in a few `features`: the depth, the timing and
    the width of each phase of a response. The factor is 1 + that excess / features. With as many
    features as unknowns, the intervals of predictions for real cortex are too narrow.
    """
    excess = residuals @ residuals - len(residuals) - 3 * np.sqrt(2 * len(residuals))
    return float(1 + max(excess, 0) / features)


def resample_units(sampling: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Draw the error (rows, populations) that `Measured.sampling` describes.

    It is Student's t, since a few units leave their own variance uncertain too. Below three degrees
    of freedom that would have no variance, and its draws no circuit that fits them.
    """
    columns = []
    for root in sampling:
        freedom = max(root.shape[1] - 1, 3)
        scale = np.sqrt(freedom / random.chisquare(freedom))
        columns.append(scale * root @ random.standard_normal(root.shape[1]))
    return np.column_stack(columns)


def find_posterior(
    equations: Equations,
    starts: list[Point],
    whitening: Whitening,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Correct the noise-free `starts` for noise, and then draw about the best of them."""
    recorded, dimension = equations.recorded, equations.model.dimension
    settings = equations.settings
    wanted, size = recorded.moments.flat(), recorded.moments.means.size
    dispersion = dispersion_of(whitening(starts[0].moments - wanted)[:size])
    target = Target(whitening.widened(dispersion), wanted)

    progress("Correcting the fit for noise", 0.0)
    refine = partial(correct, equations, target, settings.iterations, int(random.integers(2**63)))
    modes = in_threads(refine, [Corrected(start, start.moments) for start in starts])
    modes.sort(key=lambda mode: mode.cost)
    modes = [mode for mode in modes if mode.cost <= modes[0].cost + dimension]
    modes.sort(key=lambda mode: not (mode.is_closed and mode.point.is_settled))
    sampling = recorded.sampling(recorded.means_in(modes[0].moments))
    is_noisy = np.arange(len(whitening(wanted)))[::-1] >= len(recorded.rates)  # not the overshoot

    def draw(stream: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the scores, the moments, and how far the cost exceeds that of the mode."""
        # Other units would have had other means. As a correlated error in the sum of squares, that
        # would let a circuit with no response at all fit cheaply, so it only perturbs the data.
        shift = np.pad(resample_units(sampling, stream).ravel(), (0, len(wanted) - size))
        noise = stream.standard_normal(len(is_noisy)) * is_noisy
        perturbed = Target(target.whiten, wanted + shift, noise, stream.standard_normal(dimension))
        seed = int(stream.integers(2**63))
        nearest = min(modes, key=lambda mode: perturbed.cost(mode.point.scores, mode.moments))
        found = correct(equations, perturbed, settings.draw_iterations, seed, nearest)
        # The mode under the same noise, but the plain data and prior, is what a draw should match.
        usual = float(target._replace(noise=noise).cost(modes[0].point.scores, modes[0].moments))
        return found.point.scores, found.moments, found.cost - usual

    def batch(stream: np.random.Generator) -> list[np.ndarray]:
        drawn = in_threads(draw, stream.spawn(settings.batch))
        return [np.array(part) for part in zip(*drawn, strict=True)]

    batches, fewest = [], settings.batch
    for done, stream in enumerate(random.spawn(settings.draws // settings.batch)):
        progress("Drawing from the posterior", done * settings.batch / settings.draws)
        arguments = (modes[0].point.scores, settings.iterations, stream)
        batches.append(checkpoint.recall(arguments, partial(batch, stream)))
    scores, moments, excess = (np.concatenate(part) for part in zip(*batches, strict=True))
    passes = excess < settings.farthest * dimension
    kept = np.flatnonzero(passes) if passes.sum() >= fewest else np.argsort(excess)[:fewest]
    return Posterior(modes[0], scores[kept], moments[kept], float(passes.mean()), dispersion)
