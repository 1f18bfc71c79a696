"""The ridge of a circuit with many unknowns, traced by replays before any filter runs.

With a dozen unknowns, the spikes fix a few *stiff* directions to a thousandth of the ranges, and
leave the rest wide open. The ridge then curves by tens of its own widths. A round's filters are too
few to learn that, and the sampler cannot follow it. But the `reparameterisation` knows most of the
bend from replays, which have no noise and cost a hundredth of a filter.

That bend is learnt as a move b along the stiff directions which depends on the others alone. So
x = u - b(u) is a shear, which keeps volumes, and the ridge is straight in u.
"""

from collections.abc import Callable

import numpy as np

from latentpop.inference.particles.density import Density
from latentpop.inference.particles.emulator import Bend, Emulator, regress
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import Likelihood
from latentpop.inference.particles.reparameterisation import STIFF, Reparameterisation
from latentpop.inference.sampler import Sampled, Sampler


def trace_ridge(
    problem: Problem, likelihood: Likelihood, sampler: Sampler, random: np.random.Generator
) -> tuple[Bend | None, Sampler]:
    """Return the ridge's bend, if the circuit has one, and a sampler that follows it.

    Each round replays draws from the ridge so far. The earlier half of the rounds lie too far off.
    """
    coordinates = Reparameterisation.at(problem, likelihood.origin, random)
    origin, size = coordinates.tangent(likelihood.origin.point), problem.transform.dimension
    curvatures, axes = np.linalg.eigh(likelihood.information[:size, :size])
    stiff, loose = axes[:, curvatures > STIFF**-2], axes[:, curvatures <= STIFF**-2]
    if coordinates.replay is None or not (stiff.size and loose.size):
        return None, sampler
    padded = np.pad(stiff, [(0, len(likelihood.origin.effects)), (0, 0)])

    def learn(points: np.ndarray, bends: np.ndarray) -> Bend:
        predict = regress((points - origin.point) @ loose, bends @ stiff)
        return lambda moves: predict(moves @ loose) @ padded.T

    bend, along, replayed = None, sampler, []
    for _ in range(problem.settings.ridge_rounds):
        points = along(Density(Emulator(likelihood, bend), problem.transform, None)).points
        replayed.append((points, coordinates.bends(origin, points)))
        bend = learn(*np.hstack(replayed[len(replayed) // 2 :]))
        along = sheared(sampler, bend, origin.point)
    return bend, along


def sheared(sampler: Sampler, bend: Bend, origin: np.ndarray) -> Sampler:
    """Return a sampler of the same densities, which moves where this `bend` is straight."""

    def shear(straight: np.ndarray) -> np.ndarray:
        return straight - bend(straight - origin)[:, : len(origin)]

    def draw(log_density: Callable[[np.ndarray], np.ndarray]) -> Sampled:
        def straightened(straight: np.ndarray) -> np.ndarray:
            points = shear(straight)
            return np.where((abs(points - 0.5) < 0.5).all(1), log_density(points), -1e9)

        found = sampler(straightened)
        return found._replace(points=shear(found.points))

    return draw
