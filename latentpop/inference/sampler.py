"""Sequential Monte Carlo to a posterior in the unit cube (Del Moral, Doucet and Jasra 2006).

The particles start from a wide normal density q about points that are known to be good, since from
the prior they would pass over a narrow peak. They then follow q^(1 - b) L^b for the likelihood L,
while b grows from 0 to 1 in steps that halve the effective sample. After each step they are
resampled, and moved by Metropolis steps along the difference of two others (ter Braak 2006), which
follow the posterior's shape without any slopes. The mean weights of the steps multiply to the
evidence, which is the integral of L over that of q.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax


class Effort(NamedTuple):
    """These set the sampler's cost."""

    draws: int
    moves: int  # Metropolis steps at each power of the likelihood
    last_moves: int  # and at the last power


class Sampled(NamedTuple):
    """These are draws from a posterior, with its evidence."""

    points: np.ndarray  # (draws, dimension)
    log_evidence: float  # up to a constant that depends on the known points alone


#: This draws from any log density of the points. The evidences of two such can be compared.
Sampler = Callable[[Callable[[np.ndarray], np.ndarray]], Sampled]


def sample(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    known: np.ndarray,
    effort: Effort,
    random: np.random.Generator,
    least_sd: float = 0.02,
    farthest: float = np.inf,
) -> Sampled:
    """Draw from a posterior, starting about the `known` points (any number, dimension).

    The covariance of q is twice theirs, with `least_sd` added in every direction. No particle
    starts more than `farthest` sds of q from its centre, in the mean over directions.
    """
    count, centre, dimension, widening = effort.draws, known.mean(0), known.shape[1], 2.0
    acceptance = 0.25  # the share of the Metropolis steps that should be taken
    root = np.linalg.cholesky(widening * np.cov(known.T, ddof=0) + least_sd**2 * np.eye(dimension))
    whitening, scale = np.linalg.inv(root).T, 1.0

    def log_start(points: np.ndarray) -> np.ndarray:
        is_inside = (abs(points - 0.5) < 0.5).all(1)
        return np.where(is_inside, -(((points - centre) @ whitening) ** 2).sum(1) / 2, -1e9)

    def move(points: np.ndarray, log_ratios: np.ndarray, power: float, moves: int) -> None:
        """Take Metropolis steps in place. The ratios are L / q, unused at a `power` of 0."""
        nonlocal scale
        for _ in range(moves):
            first, second = random.integers(count, size=(2, count))
            lengths = scale * random.lognormal(0, 0.5, (count, 1)) / np.sqrt(dimension)
            tried = points + lengths * (points[first] - points[second])
            start = log_start(tried)
            found = log_likelihood(tried) - start.clip(-1e3) if power else log_ratios
            gain = start - log_start(points) + power * (found - log_ratios)
            is_taken = np.log(random.random(count)) < gain
            points[is_taken], log_ratios[is_taken] = tried[is_taken], found[is_taken]
            scale *= np.exp(is_taken.mean() - acceptance)

    def excess(rise: float) -> float:
        """Return the effective sample after this `rise` of the power, less half of the draws."""
        return float(1 / (softmax(rise * log_ratios) ** 2).sum() - count / 2)

    # Most of q lies outside the cube, so its part inside is reached by moves too.
    points = centre + random.standard_normal((count, dimension)) @ root.T
    points = np.where(abs(points - 0.5) < 0.5, points, random.random(points.shape))
    move(points, np.zeros(count), 0, 2 * effort.last_moves)
    # Where q is very narrow, the moves leave stragglers, which would take all the weight.
    distances = np.sqrt(-2 * log_start(points) / dimension)
    if (is_far := distances > farthest).any():
        points[is_far] = centre + (points - centre)[is_far] / distances[is_far, None]
        move(points, np.zeros(count), 0, 2 * effort.last_moves)
    log_ratios, left, log_evidence = log_likelihood(points) - log_start(points), 1.0, 0.0
    while left > 0:
        rise = left if excess(left) >= 0 else brentq(excess, 0, left)
        left -= rise
        log_evidence += logsumexp(rise * log_ratios) - np.log(count)
        marks = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(softmax(rise * log_ratios))[:-1], marks)
        points, log_ratios = points[kept], log_ratios[kept]
        move(points, log_ratios, 1 - left, effort.moves if left else effort.last_moves)
    return Sampled(points, float(log_evidence))
