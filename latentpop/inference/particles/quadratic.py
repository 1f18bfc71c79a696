"""Local quadratics of the particle filter's log-likelihood: how they are measured and combined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, eigh

from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.reparameterisation import Tangent
from latentpop.inference.particles.score import CHANNELS, Scores
from latentpop.inference.particles.segments import Segment
from latentpop.inference.particles.transform import Estimate, Transform

#: In prior sds. Only a quadratic taken far beyond its reach asks for a larger offset.
FARTHEST_OFFSET = 8.0
#: A share of signal in the scores' outer product below this is within the error of measuring it.
_LEAST_SIGNAL = 0.1
#: Keeps a direction without information finite, at a thousandth of a uniform prior's precision.
_RIDGE = 0.012


class Quadratic(NamedTuple):
    """Axes are the point's coordinates about `tangent`, then the units' own offsets."""

    tangent: Tangent
    own: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray  # the outer product of the score's terms: the information plus the `noise`
    noise: np.ndarray  # what the Monte Carlo error of the terms adds to that
    error: np.ndarray  # the Monte Carlo covariance of the gradient

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.tangent.point, self.own)

    def move_to(self, tangent: Tangent, own: np.ndarray) -> np.ndarray:
        return np.append(self.tangent.locate(tangent)[0], own - self.own)

    def about(self, tangent: Tangent, own: np.ndarray) -> "Quadratic":
        """The same quadratic, expanded about another estimate."""
        gradient = self.gradient - (self.outer - self.noise) @ self.move_to(tangent, own)
        if not len(tangent.response):
            return self._replace(tangent=tangent, own=own, gradient=gradient)
        jacobian = block_diag(self.tangent.locate(tangent)[1], np.eye(len(own)))
        matrices = (jacobian.T @ part @ jacobian for part in (self.outer, self.noise, self.error))
        return Quadratic(tangent, own, jacobian.T @ gradient, *matrices)

    def likelihood(self) -> "Likelihood":
        """Without the noise, and widened by the error that the noise leaves in the peak."""
        outer = self.outer + _RIDGE * np.eye(len(self.outer))
        shares, axes = eigh(self.noise, outer)
        back, signal = outer @ axes, (1 - shares).clip(_LEAST_SIGNAL, 1)
        gradient, error = self.gradient @ axes, axes.T @ self.error @ axes
        kept = back * signal @ np.linalg.inv(np.diag(signal) + error)
        return Likelihood(
            self.estimate, kept @ gradient, kept * signal @ back.T, kept @ error @ kept.T
        )


class Likelihood(NamedTuple):
    """A normal likelihood, expanded about the `origin`."""

    origin: Estimate
    gradient: np.ndarray
    information: np.ndarray
    error: np.ndarray  # the Monte Carlo covariance of the gradient

    def gain(self, moves: np.ndarray) -> np.ndarray:
        """Nats above the origin, for `moves` (..., dimension + own)."""
        return ((self.gradient - moves @ self.information / 2) * moves).sum(-1)


class Measurement(NamedTuple):
    """What two independent filters found on one batch."""

    quadratic: Quadratic
    value: float  # the log-likelihood
    variance: float  # of that
    particles: int


def measure(
    problem: Problem,
    tangent: Tangent,
    own: np.ndarray,
    segments: Sequence[Segment],
    particles: int,
    random: np.random.Generator,
) -> Measurement | None:
    """The E-step, or None if the circuit overflows. Two filters' difference is their noise."""
    estimate, generators = Estimate(tangent.point, own), random.spawn(2)

    def compute() -> list[np.ndarray]:
        scores = problem.scores(estimate, segments, particles, generators)
        if not all(np.isfinite(part).all() for run in scores for part in run):
            return []
        return _moments(problem.transform, tangent.point, *scores)

    places = [(segment.trial, segment.origin, segment.steps) for segment in segments]
    found = problem.checkpoint.recall((*estimate, places, particles, *generators), compute)
    if not found:
        return None
    value, variance, *parts = found
    return Measurement(Quadratic(tangent, own, *parts), float(value), float(variance), particles)


def _moments(
    transform: Transform, point: np.ndarray, one: Scores, other: Scores
) -> list[np.ndarray]:
    (values, mean), (slips, errors) = (
        [(first + sign * second) / 2 for first, second in zip(one, other, strict=True)]
        for sign in (1, -1)
    )
    # Later terms revise earlier ones, so errors are independent only over longer stretches.
    firsts = np.arange(0, len(values), 2 * CHANNELS)
    slips, summed = np.add.reduceat(slips, firsts), np.add.reduceat(errors, firsts)
    gradient, (outer, noise) = mean.sum(0), _outer_products(transform, mean, errors)
    outer = outer + _missing_curvature(transform, point, gradient, outer)
    return [values.sum(), slips @ slips, gradient, outer, noise, summed.T @ summed]


def _outer_products(transform: Transform, mean: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Those of both, shrunk where the units' offsets are too many for the terms.

    The target has units that are independent given their population's summed score.
    """
    split, unit = transform.dimension, np.nonzero(transform.own)[0]
    sums = np.transpose([np.bincount(group, minlength=len(unit)) for group in transform.groups])
    loadings = np.linalg.lstsq(mean[:, split:] @ sums, mean[:, split:], rcond=1e-8)[0]
    residual, weight = np.eye(len(unit)) - sums @ loadings, 1 / (1 + (len(mean) / len(unit)) ** 2)

    def shrunk(terms: np.ndarray) -> np.ndarray:
        apart = terms[:, split:] @ residual
        common = terms - np.pad(apart, [(0, 0), (split, 0)])
        target = common.T @ common
        alone = apart.T @ apart * (unit[:, None] == unit)
        target[split:, split:] += residual.T @ alone @ residual
        return (1 - weight) * terms.T @ terms + weight * target

    return [shrunk(mean), shrunk(errors)]


def _missing_curvature(
    transform: Transform, point: np.ndarray, gradient: np.ndarray, outer: np.ndarray
) -> np.ndarray:
    """What the outer product misses for units that fire far less than expected, or never.

    It counts a unit's spikes, but the curvature in a threshold is the number expected, which the
    slope reveals. That bears on the population's threshold and the unit's offset together.
    """
    rows = transform.dimension + np.flatnonzero(np.nonzero(transform.own)[1] == 0)
    circuits = transform.circuit(point + 1e-5 * np.eye(len(point) + 1, len(point), -1))
    gap = (circuits.threshold - circuits.resting_potential).numpy()[:, transform.population]
    directions = np.eye(len(gradient))[rows]
    directions[:, : transform.dimension] = (gap[1:] - gap[0]).T / 1e-5
    softness = circuits.softness[0].numpy()[transform.population]
    excess = np.maximum(gradient[rows] / softness - outer[rows, rows], 0)
    return directions.T * excess @ directions


def pool(batches: Sequence[Sequence[Measurement]], tangent: Tangent, own: np.ndarray) -> Quadratic:
    """Average the measurements of each batch by their particles, and add the batches."""
    size = len(tangent.point) + len(own)
    gradient, (outer, noise, error) = np.zeros(size), np.zeros((3, size, size))
    for measurements in batches:
        for measurement in measurements:
            moved = measurement.quadratic.about(tangent, own)
            share = measurement.particles / sum(each.particles for each in measurements)
            gradient += share * moved.gradient
            outer += share * moved.outer
            noise += share * moved.noise
            error += share**2 * moved.error
    return Quadratic(tangent, own, gradient, outer, noise, error)


class Marginal(NamedTuple):
    """The log posterior of a point, with the units' offsets integrated out."""

    gradient: np.ndarray  # (dimension,)
    precision: np.ndarray  # (dimension, dimension)
    own: np.ndarray  # (own,) the offsets' posterior mean at this point
    passed: np.ndarray  # (dimension, dimension + own) how the likelihood's gradient enters
    sd_slopes: np.ndarray  # (dimension, own) of the offsets' prior sds


def marginalise(
    likelihood: Likelihood, transform: Transform, point: np.ndarray, restricted: bool = False
) -> Marginal:
    """Add the priors at a point. The bounds enter as log(x (1 - x)), as on a logit scale.

    If `restricted`, spreads are learnt from contrasts within populations alone, as in REML.
    """
    split, information = len(point), likelihood.information
    slope = likelihood.gradient - information[:, :split] @ (point - likelihood.origin.point)
    nudges = np.vstack([np.zeros(split), np.eye(split), -np.eye(split)])
    nudged = torch.tensor(point + 1e-5 * nudges)
    sds, priors = transform.offset_sd(nudged).numpy(), transform.log_prior(nudged).numpy()
    sd, sd_slopes = sds[0], (sds[1 : split + 1] - sds[0]) / 1e-5
    above, below = np.diag(priors[1 : split + 1]), np.diag(priors[split + 1 :])

    cross, own_block = information[:split, split:], information[split:, split:]
    covariance = np.linalg.inv(own_block + np.diag(sd**-2))
    own = covariance @ (slope[split:] + own_block @ likelihood.origin.own)
    own = own.clip(-FARTHEST_OFFSET * sd, FARTHEST_OFFSET * sd)
    gradient = slope[:split] - cross @ (own - likelihood.origin.own)
    passed = np.hstack([np.eye(split), -cross @ covariance])
    precision = passed @ information[:, :split]

    spreading, marginal_precision = own, np.diag(sd**-2) - covariance / np.outer(sd, sd) ** 2
    if restricted:
        spreading = transform.contrasts(own)
        marginal_precision = transform.contrasts(transform.contrasts(marginal_precision).T)
    gradient += sd_slopes @ (spreading**2 / sd**3 - sd * np.diag(marginal_precision))
    precision += 2 * (sd_slopes * sd) @ marginal_precision**2 @ (sd_slopes * sd).T

    gradient += (above - below) / 2e-5 + 1 / point - 1 / (1 - point)
    prior_curvature = np.maximum((2 * priors[0] - above - below) / 1e-10, 0)
    precision += np.diag(prior_curvature + point**-2 + (1 - point) ** -2)
    return Marginal(gradient, precision, own, passed, sd_slopes)
