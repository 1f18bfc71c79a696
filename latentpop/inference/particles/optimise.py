"""Monte Carlo Fisher scoring in a trust region: one loop, its stopping rule and its history.

An iteration measures the score and the information on one batch, and moves to the mode of all the
quadratics so far. A quadratic is current while that mode lies near it, given its Monte Carlo error;
a stale one is replaced at its batch's next turn. So far from the mode only the latest counts, and
near it they average (Kesten 1958). Once all are current, the loop doubles its batches; once it has
all of those, it doubles its particles, until the Monte Carlo error is small beside the posterior.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import (
    Likelihood,
    Marginal,
    Measurement,
    Quadratic,
    marginalise,
    measure,
    pool,
)
from latentpop.inference.particles.reparameterisation import Reparameterisation
from latentpop.inference.particles.transform import Estimate, Transform

#: For each of the two filters: where the spikes say little of the noise, at least otherwise, since
#: fewer lose the activity too often, and at most.
FEWEST, USUAL, _MOST = 16, 64, 512
#: The first and the largest radius of the trust region, as a share of the ranges. A first step can
#: thus cross half the way from the middle to an end.
_RADIUS, _LARGEST_RADIUS = 0.25, 0.5
#: A change in the likelihood counts from this many Monte Carlo sds, and as many nats.
_CLEAR = 3.0
#: The bounds on the length of a step, as a multiple of Fisher scoring's. The secant that sets it is
#: noisy.
_LENGTHS = (0.2, 4.0)
#: A quadratic holds over this share of the tolerance in each coordinate, beyond its own error.
_REACH = 0.8


class Effort(NamedTuple):
    iterations: int  # at most
    tolerance: float  # the Monte Carlo error of any coordinate, in its posterior sds
    batches: int | None = None  # at most
    particles: int = FEWEST  # at first
    restricted: bool = False  # whether spreads are learnt from contrasts alone


class Optimum(NamedTuple):
    quadratic: Quadratic  # of all the batches, about the estimate
    first: Quadratic  # of the first batch alone
    coordinates: Reparameterisation
    history: list[float]  # the first batch's latest log-likelihood, after each iteration
    particles: int  # at the end
    moving: float  # the last step, in posterior sds, if that was too long, and else 0
    error: float  # as `Effort.tolerance`
    converged: bool
    is_direct: bool = False  # found by a direct search, for want of slopes


class _Step(NamedTuple):
    point: np.ndarray  # in the coordinates about the likelihood's origin
    marginal: Marginal  # there
    beyond: float  # the squared distance (posterior sds) that the radius cut off


def maximise(
    likelihood: Likelihood, transform: Transform, radius: float, restricted: bool
) -> _Step:
    """The M-step: the posterior's mode within `radius` of the origin, by Levenberg-Marquardt."""
    origin = point = likelihood.origin.point
    damping, marginal = 0.0, marginalise(likelihood, transform, point, restricted)
    for turn in range(8):
        away = point - origin
        # The damping that holds the whole move within the radius; each turn may only raise it.
        while True:
            precision = marginal.precision + damping * np.eye(len(origin))
            move = np.linalg.solve(precision, marginal.gradient - damping * away)
            if np.linalg.norm(away + move) <= radius * (1.3 if turn else 1) or damping > 1e12:
                break
            damping = 2 * damping + 1
        if move @ precision @ move < 0.01:
            break
        room = np.where(move > 0, 1 - point, point) / np.maximum(abs(move), 1e-12)
        point = point + move * min(1, 0.7 * room.min())
        marginal = marginalise(likelihood, transform, point, restricted)
    rest = marginal.gradient @ np.linalg.solve(marginal.precision, marginal.gradient)
    return _Step(point, marginal, float(rest))


def monte_carlo_error(marginal: Marginal, likelihood: Likelihood) -> tuple[float, float]:
    """That of the mode in posterior sds: of its worst coordinate, and of all as a distance."""
    covariance = np.linalg.inv(marginal.precision)
    share = covariance @ marginal.passed @ likelihood.error @ marginal.passed.T
    worst = (np.diag(share @ covariance) / np.diag(covariance)).max()
    return math.sqrt(max(worst, 0)), math.sqrt(max(share.trace(), 0))


class _Visit(NamedTuple):
    """A measurement, and what its batch alone says of the posterior."""

    measurement: Measurement
    likelihood: Likelihood
    precision: np.ndarray
    variance: float  # the squared Monte Carlo error of its mode, as a distance

    @classmethod
    def of(cls, measurement: Measurement, transform: Transform) -> "_Visit":
        likelihood = measurement.quadratic.likelihood()
        marginal = marginalise(likelihood, transform, likelihood.origin.point)
        variance = monte_carlo_error(marginal, likelihood)[1] ** 2
        return cls(measurement, likelihood, marginal.precision, variance)

    def is_current(self, at: Quadratic, reach: float, length: float) -> bool:
        """A short step `length` says that the curvature is above the information."""
        move, split = self.measurement.quadratic.move_to(at.tangent, at.own), len(self.precision)
        allowed, move = 1 + reach**2 * split + 2 * self.variance, move / math.sqrt(min(length, 1))
        return bool(
            move[:split] @ self.precision @ move[:split] < allowed
            and move @ self.likelihood.information @ move < allowed + 2 * reach**2 * len(at.own)
        )

    def is_clearly_above(self, later: Measurement) -> bool:
        """By more than the priors, or the other batches, may cost it: up to a nat a coordinate."""
        own, other, size = self.measurement, later.quadratic, len(self.likelihood.gradient)
        expected = self.likelihood.gain(own.quadratic.move_to(other.tangent, other.own))
        chance = _CLEAR * (1 + math.sqrt(2 * min(own.variance, later.variance)))
        return later.value < own.value - chance - np.clip(-2 * expected, 0, size)

    def step_length(self, later: Quadratic) -> float:
        """The information over the curvature on the way to `later` (Barzilai and Borwein 1988).

        They differ far from the mode, and wherever the model is wrong. The ratio is shrunk
        towards 1 by its Monte Carlo error.
        """
        own = self.measurement.quadratic
        move, back = own.move_to(later.tangent, later.own), -later.move_to(own.tangent, own.own)
        expected = move @ (own.outer - own.noise) @ move + 1
        found = move @ own.gradient - back @ later.gradient + 1
        variance = move @ own.error @ move + back @ later.error @ back
        ratio = 1 + (found - expected) * expected / (expected**2 + 4 * variance)
        return float(np.clip(1 / max(ratio, 1e-9), *_LENGTHS))


def optimize(
    problem: Problem,
    start: Estimate,
    effort: Effort,
    random: np.random.Generator,
    report: Callable[[int], None] = lambda iterations: None,
) -> Optimum:
    """Run until every quadratic is current and their error is small, or the budget is used up."""
    transform, batches = problem.transform, problem.batches[: effort.batches]
    coordinates = Reparameterisation.at(problem, start, random)
    tangent, own = coordinates.tangent(start.point), start.own
    origin, radius, particles = (tangent, own), _RADIUS, effort.particles
    visits: list[list[_Visit]] = [[]]
    current: list[list[_Visit]] = [[]]
    history: list[float] = []
    reach, length = _REACH * effort.tolerance, 1.0
    while True:
        report(len(history))
        turn = int(np.argmin([sum(v.measurement.particles for v in each) for each in current]))
        found = measure(problem, tangent, own, batches[turn], particles, random)
        if found is None and not history:
            raise InputError(
                "The circuit is unstable at every start that was tried, so it cannot be fitted. "
                "Check that its values are in s and mV, and narrow the couplings' ranges."
            )
        last = visits[turn][-1] if visits[turn] else None
        is_refused = found is None or (last is not None and last.is_clearly_above(found))
        if found is None or is_refused:
            radius = min(radius, float(np.linalg.norm(tangent.point - origin[0].point))) / 2
            length /= 2
        else:
            visits[turn] = [*current[turn], _Visit.of(found, transform)]
            origin, radius = (tangent, own), min(1.5 * radius + 0.01, _LARGEST_RADIUS)
            length = min(last.step_length(found.quadratic), 2 * length) if last else length
        measured = [[visit.measurement for visit in each] for each in visits if each]
        history.append(measured[0][-1].value)

        pooled = pool(measured, *origin)
        likelihood = pooled.likelihood()
        stretched = likelihood._replace(information=likelihood.information / length)
        step = maximise(stretched, transform, radius, effort.restricted)
        tangent = coordinates.tangent(coordinates.invert(origin[0], step.point[None])[0])
        own = step.marginal.own
        at = pooled._replace(tangent=tangent, own=own)
        current = [
            [visit for visit in each if visit.is_current(at, reach, length)] for each in visits
        ]
        error = monte_carlo_error(marginalise(likelihood, transform, step.point), likelihood)[0]
        is_settled = (
            not is_refused and step.beyond < reach**2 * transform.dimension and all(current)
        )
        is_settled &= particles >= USUAL or all(m[-1].variance < 1 for m in measured)
        is_done = is_settled and len(visits) == len(batches) and error < effort.tolerance
        if is_done or len(history) >= effort.iterations:
            break
        if particles < USUAL and found and (found.variance > 1 or error > effort.tolerance):
            particles = USUAL
        if is_settled and len(visits) < len(batches):
            for lists in (visits, current):
                lists += [[] for _ in batches[len(lists) : 2 * len(lists)]]
        elif is_settled and min(map(len, current)) > 1 and error > 1.2 * effort.tolerance:
            particles = min(2 * particles, _MOST)

    move = step.point - origin[0].point
    moving = 0.0 if is_settled else math.sqrt(move @ step.marginal.precision @ move)
    whole, first = (pool(part, tangent, own) for part in (measured, measured[:1]))
    return Optimum(whole, first, coordinates, history, particles, moving, error, is_done)
