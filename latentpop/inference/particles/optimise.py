"""Monte Carlo Fisher scoring in a trust region: one loop, its stopping rule and its history.

An iteration measures the score and the information on one batch, which make a `quadratic`, and
moves to the mode of the prior times all quadratics. One is *current* while that mode lies near it,
and is otherwise replaced when its batch is next read. Far from the mode, then, only the latest
counts, and near it they average (Kesten 1958). Once all are current, the loop doubles its batches.
Once it has every batch, it doubles its particles, until the Monte Carlo error is small enough.
It gives up where the slopes are all noise, since they then grow faster than particles tame them.
"""

import math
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
from latentpop.support.progress import Progress

#: The slopes are all noise if the median `noise_share` of so many measurements is this high.
_HOPELESS_NOISE, _HOPELESS_RUN = 0.95, 5


class Stage(NamedTuple):
    """A stage says how far one run of the optimiser goes."""

    name: str
    usual_iterations: int  # the expected number, which only scales the progress bar
    most_iterations: int
    tolerance: float  # the Monte Carlo error of any coordinate, in its posterior sds
    particles: int  # at first
    batches: int | None = None  # at most


class Optimum(NamedTuple):
    """This is where the optimiser stopped, and the likelihood around there."""

    quadratic: Quadratic  # of all the batches, about the estimate
    history: list[float]  # the first batch's latest log-likelihood, after each iteration
    particles: int  # at the end
    moving: float  # the last move, in posterior sds, if that was too long, and else 0
    error: float  # as `Stage.tolerance`, and infinite if the slopes were all noise
    converged: bool
    is_direct: bool = False  # found by a direct search, for want of slopes


def maximise(
    likelihood: Likelihood, transform: Transform, radius: float
) -> tuple[np.ndarray, Marginal]:
    """Return the posterior's mode within `radius` of the origin, and the `Marginal` there.

    This is the M-step, by Levenberg-Marquardt in the coordinates about the likelihood's origin.
    """
    origin = point = likelihood.origin.point
    damping, marginal = 0.0, marginalise(likelihood, transform, point)
    for iteration in range(8):
        away, farthest = point - origin, radius * (1.3 if iteration else 1)
        # The damping holds the whole move within the radius. An iteration may only raise it.
        while True:
            precision = marginal.precision + damping * np.eye(len(origin))
            move = np.linalg.solve(precision, marginal.gradient - damping * away)
            if np.linalg.norm(away + move) <= farthest or damping > 1e12:
                break
            damping = 2 * damping + 1
        if move @ precision @ move < 0.01:
            break
        room = np.where(move > 0, 1 - point, point) / np.maximum(abs(move), 1e-12)
        point = point + move * min(1, 0.7 * room.min())
        marginal = marginalise(likelihood, transform, point)
    return point, marginal


def _monte_carlo_error(marginal: Marginal, likelihood: Likelihood) -> tuple[float, float]:
    """Return the mode's error in posterior sds: in its worst coordinate, and as a distance."""
    covariance = np.linalg.inv(marginal.precision)
    share = covariance @ marginal.passed @ likelihood.error @ marginal.passed.T
    worst = (np.diag(share @ covariance) / np.diag(covariance)).max()
    return math.sqrt(max(worst, 0)), math.sqrt(max(share.trace(), 0))


class _Visit:
    """A visit is a measurement, with what its batch alone says of the posterior."""

    def __init__(self, measurement: Measurement, transform: Transform) -> None:
        self.measurement, self.quadratic = measurement, measurement.quadratic
        self.likelihood = self.quadratic.likelihood()
        marginal = marginalise(self.likelihood, transform, self.likelihood.origin.point)
        self.precision = marginal.precision
        self.squared_error = _monte_carlo_error(marginal, self.likelihood)[1] ** 2

    def is_current(self, at: Quadratic, reach: float, length: float) -> bool:
        """Say whether `at` is within `reach` sds a coordinate, beyond this visit's own error.

        A `length` below 1 says that the curvature is above the information, so sds are shorter.
        """
        move = self.quadratic.move_to(at.tangent, at.effects) / math.sqrt(min(length, 1))
        split, information = len(self.precision), self.likelihood.information
        allowed = 1 + reach**2 * split + 2 * self.squared_error
        return bool(
            move[:split] @ self.precision @ move[:split] < allowed
            and move @ information @ move < allowed + 2 * reach**2 * len(at.effects)
        )

    def is_clearly_above(self, later: Measurement, clear: float = 3.0) -> bool:
        """Say whether the log-likelihood fell by more than noise and the priors can explain.

        Monte Carlo noise explains `clear` of its sds, and as many nats. The move is towards the
        mode of the priors and of all batches, so it may rightly cost this batch something. Twice
        the fall that this batch's quadratic predicts is allowed, up to a nat for each coordinate.
        """
        earlier, there = self.measurement, later.quadratic
        predicted = self.likelihood.gain(self.quadratic.move_to(there.tangent, there.effects))
        noise = clear * (1 + math.sqrt(2 * min(earlier.variance, later.variance)))
        allowed = np.clip(-2 * predicted, 0, len(self.likelihood.gradient))
        return later.value < earlier.value - noise - allowed

    def move_length(self, later: Quadratic, bounds: tuple[float, float] = (0.2, 4.0)) -> float:
        """Return the information over the curvature on the way to `later` (Barzilai, Borwein 1988).

        They differ far from the mode, and wherever the model is wrong. The secant is noisy, so the
        ratio is shrunk towards 1 by its Monte Carlo error, and kept within `bounds`.
        """
        here = self.quadratic
        move = here.move_to(later.tangent, later.effects)
        back = -later.move_to(here.tangent, here.effects)
        expected = move @ (here.outer - here.noise) @ move + 1
        found = move @ here.gradient - back @ later.gradient + 1
        variance = move @ here.error @ move + back @ later.error @ back
        ratio = 1 + (found - expected) * expected / (expected**2 + 4 * variance)
        return float(np.clip(1 / max(ratio, 1e-9), *bounds))


def optimise(
    problem: Problem, start: Estimate, stage: Stage, random: np.random.Generator, progress: Progress
) -> Optimum:
    """Iterate until every quadratic is current and their error is small, or the stage ends."""
    transform, batches = problem.transform, problem.batches[: stage.batches]
    particles, usual = stage.particles, problem.settings.usual_particles
    coordinates = Reparameterisation.at(problem, start, random)
    origin = tangent, effects = coordinates.tangent(start.point), start.effects
    radius, largest_radius = 0.25, 0.5  # in ranges: at first, half the way from middle to end
    length = 1.0  # of a move, as a multiple of the plain step of Fisher scoring
    reach = 0.8 * stage.tolerance  # the sds in each coordinate over which a quadratic holds
    visits: list[list[_Visit]] = [[]]  # for each batch so far, those that are pooled
    current: list[list[_Visit]] = [[]]
    history: list[float] = []
    noise: list[float] = []  # its share of the slopes' squares, in each measurement
    while True:
        done = len(history)
        progress(f"Fitting: {stage.name}", done / (done + stage.usual_iterations / 4))
        # Measure the batch that has the fewest current particles, and accept or refuse the move.
        batch = int(np.argmin([sum(v.measurement.particles for v in each) for each in current]))
        found = measure(problem, tangent, effects, batches[batch], particles, random)
        if found is None and not history:
            raise InputError(
                "The circuit is unstable at every start that was tried, so it cannot be fitted. "
                "Check that its values are in s and mV, and narrow the couplings' ranges."
            )
        noise.append(found.quadratic.noise_share if found else 1.0)
        last = visits[batch][-1] if visits[batch] else None
        is_refused = found is None or (last is not None and last.is_clearly_above(found))
        if found is None or is_refused:
            radius = min(radius, float(np.linalg.norm(tangent.point - origin[0].point))) / 2
            length /= 2
        else:
            visits[batch] = [*current[batch], _Visit(found, transform)]
            origin, radius = (tangent, effects), min(1.5 * radius + 0.01, largest_radius)
            length = min(last.move_length(found.quadratic), 2 * length) if last else length
        measured = [[visit.measurement for visit in each] for each in visits if each]
        history.append(measured[0][-1].value)

        # Move to the mode of the pooled quadratics, and see which of them still hold there.
        pooled = pool(measured, *origin)
        likelihood = pooled.likelihood()
        scaled = likelihood._replace(information=likelihood.information / length)
        point, marginal = maximise(scaled, transform, radius)
        tangent = coordinates.tangent(coordinates.invert(origin[0], point[None])[0])
        effects = marginal.effects
        at = pooled._replace(tangent=tangent, effects=effects)
        current = [[v for v in each if v.is_current(at, reach, length)] for each in visits]
        error = _monte_carlo_error(marginalise(likelihood, transform, point), likelihood)[0]
        cut_off = marginal.gradient @ np.linalg.solve(marginal.precision, marginal.gradient)

        # Stop, or take on more particles or more batches.
        is_settled = not is_refused and cut_off < reach**2 * transform.dimension and all(current)
        is_settled &= particles >= usual or all(each[-1].variance < 1 for each in measured)
        is_done = bool(is_settled) and len(visits) == len(batches) and error < stage.tolerance
        if len(noise) >= _HOPELESS_RUN and np.median(noise[-_HOPELESS_RUN:]) > _HOPELESS_NOISE:
            is_done, error = False, math.inf
        if is_done or math.isinf(error) or len(history) >= stage.most_iterations:
            break
        if particles < usual and found and (found.variance > 1 or error > stage.tolerance):
            particles = usual
        if is_settled and len(visits) < len(batches):
            for lists in (visits, current):
                lists += [[] for _ in batches[len(lists) : 2 * len(lists)]]
        elif is_settled and min(map(len, current)) > 1 and error > 1.2 * stage.tolerance:
            particles = min(2 * particles, problem.settings.most_particles)

    move = point - origin[0].point
    moving = 0.0 if is_settled else math.sqrt(move @ marginal.precision @ move)
    return Optimum(pool(measured, tangent, effects), history, particles, moving, error, is_done)
