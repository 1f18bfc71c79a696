"""Sequential Monte Carlo from the unit cube to a posterior (Del Moral, Doucet and Jasra 2006).

The likelihood is raised to a power that grows from 0 to 1, in steps that halve the effective sample.
After each, the particles are resampled, and moved by Metropolis steps along the difference of two
others (ter Braak 2006), which follow the posterior's shape without any slopes.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

#: Metropolis steps at each power and at the last, and the share of them that should be taken.
_MOVES, _LAST_MOVES, _ACCEPTANCE = 12, 50, 0.25


def sample(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    dimension: int,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Draws (count, dimension), given the log-likelihood (count,) of any such array of points."""
    points = random.random((count, dimension))
    heights, left, scale = log_likelihood(points), 1.0, 1.0

    def excess(rise: float) -> float:
        return float(1 / (softmax(rise * heights) ** 2).sum() - count / 2)

    while left > 0:
        rise = left if excess(left) >= 0 else brentq(excess, 0, left)
        left -= rise
        marks = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(softmax(rise * heights))[:-1], marks)
        points, heights = points[kept], heights[kept]
        for _ in range(_MOVES if left else _LAST_MOVES):
            first, second = random.integers(count, size=(2, count))
            lengths = scale * random.lognormal(0, 0.5, (count, 1)) / np.sqrt(dimension)
            tried = points + lengths * (points[first] - points[second])
            found = log_likelihood(tried)
            is_inside = (abs(tried - 0.5) < 0.5).all(1)
            is_taken = is_inside & (np.log(random.random(count)) < (1 - left) * (found - heights))
            points[is_taken], heights[is_taken] = tried[is_taken], found[is_taken]
            scale *= np.exp(is_taken.mean() - _ACCEPTANCE)
    return points
