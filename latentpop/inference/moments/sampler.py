"""Sequential Monte Carlo to a posterior in the unit cube (Del Moral, Doucet and Jasra 2006).

The particles start from a wide normal density q about points that are known to be good, since from
the prior they would pass over a narrow peak. They then follow q^(1 - b) L^b for the likelihood L,
while b grows from 0 to 1 in steps that halve the effective sample. After each step they are
resampled, and moved by Metropolis steps along the difference of two others (ter Braak 2006), which
follow the posterior's shape without any slopes.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from latentpop.inference.moments.settings import Settings


def sample(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    known: np.ndarray,
    settings: Settings,
    random: np.random.Generator,
) -> np.ndarray:
    """Draw points (draws, dimension), starting about the `known` ones (any number, dimension)."""
    count, centre, dimension = settings.draws, known.mean(0), known.shape[1]
    widening, least_sd = 2.0, 0.02  # of q, whose covariance is based on that of the known points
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
    move(points, np.zeros(count), 0, 2 * settings.last_moves)
    log_ratios, left = log_likelihood(points) - log_start(points), 1.0
    while left > 0:
        rise = left if excess(left) >= 0 else brentq(excess, 0, left)
        left -= rise
        marks = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(softmax(rise * log_ratios))[:-1], marks)
        points, log_ratios = points[kept], log_ratios[kept]
        move(points, log_ratios, 1 - left, settings.moves if left else settings.last_moves)
    return points
