"""The circuits that suit the moments best, by penalised least squares.

The noise-free equation is fitted to a `Target` from many starts. The *defect*, which is what noise
adds to its moments, is then simulated and taken off the target in a few rounds (Stetter 1978).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.equations import Equations
from latentpop.inference.cell_types.responses import Whitening
from latentpop.simulation.compiled.lanes import LANES
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads


class Target(NamedTuple):
    """A target is the sum of squares |whiten(moments - wanted) - noise|² + |scores - centre|²."""

    whiten: Whitening
    wanted: np.ndarray
    noise: np.ndarray | float = 0.0
    centre: np.ndarray | float = 0.0

    def residuals(self, moments: np.ndarray) -> np.ndarray:
        """Return the whitened errors (..., residuals) of flat `moments` (..., moments)."""
        return self.whiten(moments - self.wanted) - self.noise

    def cost(self, scores: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the sum of squares (...), or infinity where it is not finite."""
        total = (self.residuals(moments) ** 2).sum(-1) + ((scores - self.centre) ** 2).sum(-1)
        return np.where(np.isfinite(total), total, np.inf)


class Point(NamedTuple):
    """A point is a circuit that the noise-free fit has reached."""

    scores: np.ndarray
    moments: np.ndarray  # without noise
    history: tuple[float, ...] = ()  # the sums of squares
    is_settled: bool = False


def descend(equations: Equations, target: Target, iterations: int, start: Point) -> Point:
    """Lower the sum of squares by Levenberg-Marquardt, with slopes from finite differences.

    A vector of parameter sets costs as much as one, so each iteration tries a damping in each lane.
    """
    nudge, radius = 0.004, 2.5  # prior sds: what single precision resolves, and the longest step
    dampings = np.append(0, np.geomspace(0.5, 3e4, LANES - 1))
    scores, moments, history = start.scores, start.moments, list(start.history)
    cost = float(target.cost(scores, moments))
    for _ in range(iterations):
        nudged = equations.noise_free(scores + nudge * np.eye(len(scores)))
        slopes = target.whiten(nudged - moments) / nudge
        gradient = slopes @ target.residuals(moments) + scores - target.centre
        if not np.isfinite(gradient).all():
            return Point(scores, moments, (*history, cost))
        curvatures, axes = np.linalg.eigh(slopes @ slopes.T)
        moves = (gradient @ axes / (1 + curvatures.clip(0) + dampings[:, None])) @ axes.T
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        tried = scores - moves * radius / np.maximum(lengths, radius)
        found = equations.noise_free(tried)
        costs = target.cost(tried, found)
        best, before = costs.argmin(), cost
        if costs[best] < cost:
            scores, moments, cost = tried[best], found[best], float(costs[best])
        history.append(cost)
        if before - cost < equations.settings.settled:
            return Point(scores, moments, tuple(history), True)
    return Point(scores, moments, tuple(history))


def find_starts(
    equations: Equations, random: np.random.Generator, progress: Progress
) -> tuple[list[Point], Whitening]:
    """Return the best noise-free fits, the best first, and the whitening that suits that one."""
    recorded, heats = equations.recorded, equations.settings.heats
    target = Target(recorded.whitening(recorded.smoothed()), recorded.moments.flat())
    scores = random.standard_normal((equations.settings.candidates, equations.model.dimension))
    moments = np.vstack(in_threads(equations.noise_free, np.split(scores, len(scores) // LANES)))
    points = [*map(Point, scores, moments)]

    def ranked(points: list[Point]) -> list[Point]:
        return sorted(points, key=lambda point: float(target.cost(point.scores, point.moments)))

    for heat, (count, iterations) in enumerate(heats):
        progress("Fitting the trial averages", heat / len(heats))
        points = ranked(points)[:count]
        if heat == len(heats) - 1:
            # Weights from the data's own noise would bias the rates down.
            expected = recorded.means_in(points[0].moments)
            target = target._replace(whiten=recorded.whitening(expected))
            points = [point._replace(history=()) for point in points]
        points = in_threads(partial(descend, equations, target, iterations), points)
    return ranked(points), target.whiten


class Corrected(NamedTuple):
    """This is a point that has also been simulated with noise."""

    point: Point
    moments: np.ndarray  # with noise
    cost: float = np.inf  # the sum of squares of those moments
    is_closed: bool = False  # whether noise leaves the cost close to that of the corrected fit


def correct(
    equations: Equations, target: Target, iterations: int, seed: int, start: Corrected
) -> Corrected:
    """Return the best of the rounds of defect correction, which all use the same noise."""
    rounds, latest = [], start._replace(point=start.point._replace(history=()))
    # Noise can tip a circuit into another state, whose defect then stops changing too. Its
    # sum of squares is far more than this multiple of the noise-free one.
    astray = 5.0 * float(target.cost(start.point.scores, start.point.moments))
    for _ in range(equations.settings.rounds):
        defect = latest.moments - latest.point.moments
        shifted = target._replace(wanted=target.wanted - defect)
        point = descend(equations, shifted, iterations, latest.point)
        moments = equations.noisy(point.scores, point.moments, seed)
        cost = float(target.cost(point.scores, moments))
        # The margin is the number of unknowns, by which a draw's cost usually exceeds the mode's.
        is_closed = cost < min(point.history[-1], astray) + len(point.scores)
        latest = Corrected(point, moments, cost, is_closed)
        rounds.append(latest)
        if (latest.is_closed and point.is_settled) or cost == np.inf:
            break
    return min(rounds, key=lambda each: (not (each.is_closed and each.point.is_settled), each.cost))
