"""The ridge of a circuit with many unknowns, traced by replays before any filter runs.

With a dozen unknowns, the spikes fix a few *stiff* directions to a thousandth of the ranges, and
leave the rest wide open. The ridge then curves by tens of its own widths. A round's filters are too
few to learn that, and the sampler cannot follow it. But the `reparameterisation` knows most of the
bend from replays, which have no noise and cost a hundredth of a filter.

That bend is learnt as a move b along the stiff directions which depends on the others alone. So
x = u - b(u) is a shear, which keeps volumes, and the ridge is straight in u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from latentpop.inference.particles.density import Density
from latentpop.inference.particles.emulator import Bend, Emulator, regress
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import Likelihood
from latentpop.inference.particles.reparameterisation import STIFF, Reparameterisation
from latentpop.inference.particles.transform import Estimate
from latentpop.inference.sampler import Sampled, Sampler


class Ridge(NamedTuple):
    """A ridge is a bend, with a sampler that follows it. By default it is straight."""

    sampler: Sampler
    bend: Bend | None = None
    #: This moves draws from the learnt bend, which errs a little, onto that of the replays.
    refine: Callable[[Estimate], Estimate] = Estimate._make
    stiff: np.ndarray | None = None  # (dimension + effects, directions) across the ridge

    def gain(self, emulator: Emulator, draws: Estimate) -> np.ndarray:
        """Return the emulator's nats (draws,), at the best place across the ridge.

        An emulator that only shifts so thin a ridge by a few widths leaves the intervals alone.
        """
        likelihood, moves = emulator.likelihood, emulator.moves(draws)
        if self.stiff is None:
            return likelihood.gain(moves)
        slopes = (likelihood.gradient - moves @ likelihood.information) @ self.stiff
        across = np.linalg.solve(self.stiff.T @ likelihood.information @ self.stiff, slopes.T)
        return likelihood.gain(moves + (self.stiff @ across).T)


def trace_ridge(
    problem: Problem, likelihood: Likelihood, sampler: Sampler, random: np.random.Generator
) -> Ridge:
    """Return the ridge of this likelihood, given a `sampler` that knows nothing of it.

    Each round replays draws from the ridge so far. The earlier half of the rounds lie too far off.
    """
    coordinates = Reparameterisation.at(problem, likelihood.origin, random)
    origin, size = coordinates.tangent(likelihood.origin.point), problem.transform.dimension
    curvatures, axes = np.linalg.eigh(likelihood.information[:size, :size])
    stiff, loose = axes[:, curvatures > STIFF**-2], axes[:, curvatures <= STIFF**-2]
    if coordinates.replay is None or not (stiff.size and loose.size):
        return Ridge(sampler)
    padded = np.pad(stiff, [(0, len(likelihood.origin.effects)), (0, 0)])
    replayed = []

    def learn(points: np.ndarray) -> Bend:
        replayed.append((points, coordinates.bends(origin, points)))
        near, bends = np.hstack(replayed[len(replayed) // 2 :])
        predict = regress((near - origin.point) @ loose, bends @ stiff)
        return lambda moves: predict(moves @ loose) @ padded.T

    def refine(draws: Estimate) -> Estimate:
        straight = draws.point + bend(draws.point - origin.point)[:, :size]
        return draws._replace(point=coordinates.invert(origin, straight.clip(1e-3, 1 - 1e-3)))

    ridge = Ridge(sampler)
    for _ in range(problem.settings.ridge_rounds):
        density = Density(Emulator(likelihood, ridge.bend), problem.transform, None)
        bend = learn(ridge.sampler(density).points)
        ridge = Ridge(sheared(sampler, bend, origin.point), bend, refine, padded)
    return ridge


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
