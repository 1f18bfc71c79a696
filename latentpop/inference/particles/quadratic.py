"""Local quadratics of the particle filter's log-likelihood: how they are measured and combined.

Two independent filters give the terms g1[t] and g2[t] of the `score`. With their mean g and their
half difference d, the gradient is sum g, and the information is sum g g' - sum d d'.
"""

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

#: In prior sds. Only a quadratic taken far beyond its reach asks for a larger effect.
FARTHEST_EFFECT = 8.0


class Quadratic(NamedTuple):
    """A quadratic's axes are the point's coordinates about `tangent`, and then the effects."""

    tangent: Tangent
    effects: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray  # the outer product of the score's terms: the information plus the `noise`
    noise: np.ndarray  # what the Monte Carlo error of the terms adds to that
    error: np.ndarray  # the Monte Carlo covariance of the gradient

    @property
    def estimate(self) -> Estimate:
        """This is the estimate about which it is expanded."""
        return Estimate(self.tangent.point, self.effects)

    @property
    def noise_share(self) -> float:
        """This is the share of the slopes' squares that is Monte Carlo noise."""
        return float(self.noise.trace() / (self.outer.trace() + 1e-30))

    def move_to(self, tangent: Tangent, effects: np.ndarray) -> np.ndarray:
        """Return the move (dimension + effects,) to another estimate, along these axes."""
        return np.append(self.tangent.locate(tangent)[0], effects - self.effects)

    def about(self, tangent: Tangent, effects: np.ndarray) -> "Quadratic":
        """Return the same quadratic, expanded about another estimate."""
        gradient = self.gradient - (self.outer - self.noise) @ self.move_to(tangent, effects)
        if not len(tangent.response):
            return self._replace(tangent=tangent, effects=effects, gradient=gradient)
        jacobian = block_diag(self.tangent.locate(tangent)[1], np.eye(len(effects)))
        matrices = (jacobian.T @ part @ jacobian for part in (self.outer, self.noise, self.error))
        return Quadratic(tangent, effects, jacobian.T @ gradient, *matrices)

    def likelihood(self) -> "Likelihood":
        """Take the noise out of the information, and widen the peak by its Monte Carlo error."""
        ridge = 0.012  # a thousandth of a uniform prior's precision keeps every direction finite
        least_signal = 0.1  # a smaller share of the outer product is within its error
        # Beside enormous scores, rounding would swallow that ridge.
        outer = self.outer + np.diag(np.maximum(ridge, 1e-12 * self.outer.diagonal()))
        shares, axes = eigh(self.noise, outer)
        back, signal = outer @ axes, (1 - shares).clip(least_signal, 1)
        gradient, error = self.gradient @ axes, axes.T @ self.error @ axes
        kept = back * signal @ np.linalg.inv(np.diag(signal) + error)
        information = kept * signal @ back.T
        return Likelihood(self.estimate, kept @ gradient, information, kept @ error @ kept.T)


class Likelihood(NamedTuple):
    """This is a normal likelihood, expanded about the `origin`."""

    origin: Estimate
    gradient: np.ndarray
    information: np.ndarray
    error: np.ndarray  # the Monte Carlo covariance of the gradient

    def gain(self, moves: np.ndarray) -> np.ndarray:
        """Return the nats above the origin, for `moves` (..., dimension + effects)."""
        return ((self.gradient - moves @ self.information / 2) * moves).sum(-1)


class Measurement(NamedTuple):
    """A measurement is what two independent filters found on one batch."""

    quadratic: Quadratic
    value: float  # the log-likelihood
    variance: float  # of that
    particles: int
    slopes: np.ndarray  # (2, terms, dimension + effects) each filter's terms of the score


def measure(
    problem: Problem,
    tangent: Tangent,
    effects: np.ndarray,
    segments: Sequence[Segment],
    particles: int,
    random: np.random.Generator,
) -> Measurement | None:
    """Measure the quadratic of some segments (the E-step), or return None on an overflow."""
    estimate, generators = Estimate(tangent.point, effects), random.spawn(2)

    def compute() -> list[np.ndarray]:
        scores = problem.scores(estimate, segments, particles, generators)
        if not all(np.isfinite(part).all() for run in scores for part in run):
            return []
        slopes = np.array([run.slopes for run in scores])
        return [slopes, *_moments(problem.transform, tangent.point, *scores)]

    places = [(segment.trial, segment.origin, segment.steps) for segment in segments]
    found = problem.checkpoint.recall((*estimate, places, particles, *generators), compute)
    if not found:
        return None
    slopes, value, variance, *parts = found
    quadratic = Quadratic(tangent, effects, *parts)
    return Measurement(quadratic, float(value), float(variance), particles, slopes)


def _moments(transform: Transform, point: np.ndarray, a: Scores, b: Scores) -> list[np.ndarray]:
    """Return the log-likelihood, its variance and the arrays of a `Quadratic`, from two filters."""
    values, mean = ((first + second) / 2 for first, second in zip(a, b, strict=True))
    slips, errors = ((first - second) / 2 for first, second in zip(a, b, strict=True))
    # Later terms revise earlier ones, so errors are independent only between blocks of terms.
    firsts = np.arange(0, len(values), 2 * CHANNELS)
    slips, summed = np.add.reduceat(slips, firsts), np.add.reduceat(errors, firsts)
    gradient, (outer, noise) = mean.sum(0), _outer_products(transform, mean, errors)
    outer = outer + _missing_curvature(transform, point, gradient, outer)
    # By chance, the noise can exceed the outer product. With a negative curvature, an old quadratic
    # would push the mode further the further it had gone, so the information stops at zero.
    curvatures, axes = eigh(outer - noise)
    noise = noise + axes * curvatures.clip(max=0) @ axes.T
    return [values.sum(), slips @ slips, gradient, outer, noise, summed.T @ summed]


def _outer_products(transform: Transform, mean: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Sum the outer products of each, shrunk where the effects are too many for the terms.

    The target has units that are independent given their population's summed score.
    """
    split, unit = transform.dimension, np.nonzero(transform.is_effect)[0]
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
    """Return what the outer product misses for units that fire far less than expected, or never.

    It counts a unit's spikes, but the curvature in a threshold is the number expected, which the
    slope reveals. That bears on the population's threshold and the unit's offset together.
    """
    rows = transform.dimension + np.flatnonzero(np.nonzero(transform.is_effect)[1] == 0)
    nudge = 1e-5
    circuits = transform.circuit(point + nudge * np.eye(len(point) + 1, len(point), -1))
    gap = (circuits.threshold - circuits.resting_potential).numpy()[:, transform.population]
    directions = np.eye(len(gradient))[rows]
    directions[:, : transform.dimension] = (gap[1:] - gap[0]).T / nudge
    softness = circuits.softness[0].numpy()[transform.population]
    excess = np.maximum(gradient[rows] / softness - outer[rows, rows], 0)
    return directions.T * excess @ directions


def pool(batches: list[list[Measurement]], tangent: Tangent, effects: np.ndarray) -> Quadratic:
    """Average the measurements of each batch by their particles, and add the batches."""
    size = len(tangent.point) + len(effects)
    gradient, (outer, noise, error) = np.zeros(size), np.zeros((3, size, size))
    for measurements in batches:
        for measurement in measurements:
            moved = measurement.quadratic.about(tangent, effects)
            share = measurement.particles / sum(each.particles for each in measurements)
            gradient += share * moved.gradient
            outer += share * moved.outer
            noise += share * moved.noise
            error += share**2 * moved.error
    return Quadratic(tangent, effects, gradient, outer, noise, error)


class Marginal(NamedTuple):
    """This is the log posterior around a point, with the units' effects integrated out."""

    gradient: np.ndarray  # (dimension,)
    precision: np.ndarray  # (dimension, dimension)
    effects: np.ndarray  # (effects,) their posterior mean at this point
    passed: np.ndarray  # (dimension, dimension + effects) how the likelihood's gradient enters
    sd_slopes: np.ndarray  # (dimension, effects) of the effects' prior sds


def marginalise(likelihood: Likelihood, transform: Transform, point: np.ndarray) -> Marginal:
    """Add the priors at a point. The bounds enter as log(x (1 - x)), as on a logit scale."""
    split, information = len(point), likelihood.information
    slope = likelihood.gradient - information[:, :split] @ (point - likelihood.origin.point)
    nudges = np.vstack([np.zeros(split), np.eye(split), -np.eye(split)])
    nudged = torch.tensor(point + 1e-5 * nudges)
    sds, priors = transform.effect_sd(nudged).numpy(), transform.log_prior(nudged).numpy()
    sd, sd_slopes = sds[0], (sds[1 : split + 1] - sds[0]) / 1e-5
    above, below = np.diag(priors[1 : split + 1]), np.diag(priors[split + 1 :])

    cross, among_effects = information[:split, split:], information[split:, split:]
    covariance = np.linalg.inv(among_effects + np.diag(sd**-2))
    effects = covariance @ (slope[split:] + among_effects @ likelihood.origin.effects)
    effects = effects.clip(-FARTHEST_EFFECT * sd, FARTHEST_EFFECT * sd)
    gradient = slope[:split] - cross @ (effects - likelihood.origin.effects)
    passed = np.hstack([np.eye(split), -cross @ covariance])
    precision = passed @ information[:, :split]

    marginal_precision = np.diag(sd**-2) - covariance / np.outer(sd, sd) ** 2
    gradient += sd_slopes @ (effects**2 / sd**3 - sd * np.diag(marginal_precision))
    precision += 2 * (sd_slopes * sd) @ marginal_precision**2 @ (sd_slopes * sd).T

    gradient += (above - below) / 2e-5 + 1 / point - 1 / (1 - point)
    prior_curvature = np.maximum((2 * priors[0] - above - below) / 1e-10, 0)
    precision += np.diag(prior_curvature + point**-2 + (1 - point) ** -2)
    return Marginal(gradient, precision, effects, passed, sd_slopes)
