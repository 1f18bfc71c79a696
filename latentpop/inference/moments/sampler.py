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

#: Metropolis steps at each power and at the last, and the share of them that should be taken.
_MOVES, _LAST_MOVES, _ACCEPTANCE = 12, 50, 0.25
#: The start has this many times the covariance of the known points, and at least this sd.
_WIDENING, _LEAST_SD = 2.0, 0.02


def sample(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    known: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Draws (count, dimension), starting about the `known` points (any number, dimension)."""
    centre, dimension = known.mean(0), known.shape[1]
    root = np.linalg.cholesky(
        _WIDENING * np.cov(known.T, ddof=0) + _LEAST_SD**2 * np.eye(dimension)
    )
    whitening, scale = np.linalg.inv(root).T, 1.0

    def log_start(points: np.ndarray) -> np.ndarray:
        is_inside = (abs(points - 0.5) < 0.5).all(1)
        return np.where(is_inside, -(((points - centre) @ whitening) ** 2).sum(1) / 2, -1e9)

    def move(points: np.ndarray, heights: np.ndarray, power: float, moves: int) -> None:
        """Metropolis steps in place. `heights` are log(L / q), which a `power` of 0 never needs."""
        nonlocal scale
        for _ in range(moves):
            first, second = random.integers(count, size=(2, count))
            lengths = scale * random.lognormal(0, 0.5, (count, 1)) / np.sqrt(dimension)
            tried = points + lengths * (points[first] - points[second])
            start = log_start(tried)
            found = log_likelihood(tried) - start.clip(-1e3) if power else heights
            gain = start - log_start(points) + power * (found - heights)
            is_taken = np.log(random.random(count)) < gain
            points[is_taken], heights[is_taken] = tried[is_taken], found[is_taken]
            scale *= np.exp(is_taken.mean() - _ACCEPTANCE)

    def excess(rise: float) -> float:
        return float(1 / (softmax(rise * heights) ** 2).sum() - count / 2)

    # Most of q lies outside the cube, so its part inside is reached by moves too.
    points = centre + random.standard_normal((count, dimension)) @ root.T
    points = np.where(abs(points - 0.5) < 0.5, points, random.random(points.shape))
    move(points, np.zeros(count), 0, 2 * _LAST_MOVES)
    heights, left = log_likelihood(points) - log_start(points), 1.0
    while left > 0:
        rise = left if excess(left) >= 0 else brentq(excess, 0, left)
        left -= rise
        marks = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(softmax(rise * heights))[:-1], marks)
        points, heights = points[kept], heights[kept]
        move(points, heights, 1 - left, _MOVES if left else _LAST_MOVES)
    return points
