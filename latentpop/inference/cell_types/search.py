"""The circuits that suit the moments best, by penalised least squares.

The noise-free equation is fitted from many starts. What noise adds to its moments is then simulated
trial by trial, and put back into the fit in a few rounds (defect correction; Stetter 1978).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.equations import Equations
from latentpop.inference.cell_types.responses import Whitening
from latentpop.simulation.compiled.lanes import LANES
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

#: Draws from the prior, and then successive halving: so many of the best get so many iterations.
_CANDIDATES, _HEATS = 320, ((20, 5), (8, 10), (4, 20))
#: A correction that has not closed after so many rounds seldom does.
_ROUNDS = 4
#: Noise can tip a circuit into another state, whose defect then no longer changes either. Its sum
#: of squares is far more than so many times the noise-free one.
_ASTRAY = 5.0
#: In prior sds: the step of the differences, which single precision resolves, and the longest step.
_NUDGE, _RADIUS = 0.004, 2.5
#: A fit has settled when an iteration lowers the sum of squares by less than this, which is what a
#: move of one posterior sd changes it by.
_SETTLED = 1.0
#: A block of parameter sets costs as much as one, so an iteration tries all these dampings.
_DAMPINGS = np.append(0, np.geomspace(0.5, 3e4, LANES - 1))


class Target(NamedTuple):
    """The sum of squares |whiten(moments - wanted) - noise|² + |scores - centre|²."""

    whiten: Whitening
    wanted: np.ndarray
    noise: np.ndarray | float = 0.0
    centre: np.ndarray | float = 0.0

    def residuals(self, moments: np.ndarray) -> np.ndarray:
        return self.whiten(moments - self.wanted) - self.noise

    def cost(self, scores: np.ndarray, moments: np.ndarray) -> np.ndarray:
        total = (self.residuals(moments) ** 2).sum(-1) + ((scores - self.centre) ** 2).sum(-1)
        return np.where(np.isfinite(total), total, np.inf)


class Point(NamedTuple):
    scores: np.ndarray
    moments: np.ndarray  # without noise
    history: tuple[float, ...] = ()  # the sums of squares
    is_settled: bool = False


def descend(equations: Equations, target: Target, iterations: int, start: Point) -> Point:
    """Levenberg-Marquardt, with the best of several dampings in each iteration."""
    scores, moments, history = start.scores, start.moments, list(start.history)
    cost = float(target.cost(scores, moments))
    for _ in range(iterations):
        nudged = equations.noise_free(scores + _NUDGE * np.eye(len(scores)))
        slopes = target.whiten(nudged - moments) / _NUDGE
        gradient = slopes @ target.residuals(moments) + scores - target.centre
        if not np.isfinite(gradient).all():
            return Point(scores, moments, (*history, cost))
        curvatures, axes = np.linalg.eigh(slopes @ slopes.T)
        moves = (gradient @ axes / (1 + curvatures.clip(0) + _DAMPINGS[:, None])) @ axes.T
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        tried = scores - moves * _RADIUS / np.maximum(lengths, _RADIUS)
        found = equations.noise_free(tried)
        costs = target.cost(tried, found)
        best, before = costs.argmin(), cost
        if costs[best] < cost:
            scores, moments, cost = tried[best], found[best], float(costs[best])
        history.append(cost)
        if before - cost < _SETTLED:
            return Point(scores, moments, tuple(history), True)
    return Point(scores, moments, tuple(history))


def find_starts(
    equations: Equations, restarts: int, most: int, random: np.random.Generator, progress: Progress
) -> tuple[list[Point], Whitening]:
    """The best noise-free fits, the best first, and the whitening that suits that one."""
    recorded = equations.recorded
    target = Target(recorded.whitening(recorded.smoothed()), recorded.moments.flat())
    scores = random.standard_normal((_CANDIDATES * restarts, equations.model.dimension))
    moments = np.vstack(in_threads(equations.noise_free, np.split(scores, len(scores) // LANES)))
    points = [*map(Point, scores, moments)]

    def ranked(points: list[Point]) -> list[Point]:
        return sorted(points, key=lambda point: float(target.cost(point.scores, point.moments)))

    for heat, (count, iterations) in enumerate(_HEATS):
        progress("Fitting the trial averages", heat / len(_HEATS))
        points = ranked(points)[: count * restarts]
        if heat == len(_HEATS) - 1:
            # Weights from the data's own noise would bias the rates down.
            target = target._replace(
                whiten=recorded.whitening(recorded.means_in(points[0].moments))
            )
            points = [point._replace(history=()) for point in points]
        points = in_threads(partial(descend, equations, target, min(iterations, most)), points)
    return ranked(points), target.whiten


class Corrected(NamedTuple):
    point: Point
    moments: np.ndarray  # with noise
    cost: float = np.inf  # of those
    is_closed: bool = False  # whether the last correction had hardly changed


def correct(
    equations: Equations, target: Target, iterations: int, seed: int, start: Corrected
) -> Corrected:
    """The best of the rounds of defect correction, all of which meet the same noise."""
    rounds, latest = [], start._replace(point=start.point._replace(history=()))
    most = _ASTRAY * float(target.cost(start.point.scores, start.point.moments))
    for _ in range(_ROUNDS):
        defect = latest.moments - latest.point.moments
        point = descend(
            equations, target._replace(wanted=target.wanted - defect), iterations, latest.point
        )
        moments = equations.noisy(point.scores, point.moments, seed)
        cost = float(target.cost(point.scores, moments))
        # The posterior's own draws lie about this far above its mode.
        is_closed = cost < min(point.history[-1], most) + len(point.scores)
        latest = Corrected(point, moments, cost, is_closed)
        rounds.append(latest)
        if (latest.is_closed and point.is_settled) or cost == np.inf:
            break
    return min(rounds, key=lambda each: (not (each.is_closed and each.point.is_settled), each.cost))
