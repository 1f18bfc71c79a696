"""Whether the activity's band, with counting noise added, holds the hidden units' real counts."""

import numpy as np
from scipy.stats import gamma, poisson

DRAWS = 200


def draw_from_band(lower: np.ndarray, upper: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(DRAWS, bins) from the gamma distributions with these 5% and 95% quantiles (bins,).

    A band that starts at zero gets the most skewed of the shapes.
    """
    shapes = np.geomspace(0.2, 1e8, 2000)
    ratios = gamma.ppf(0.05, shapes) / gamma.ppf(0.95, shapes)
    shape = np.interp(lower / np.maximum(upper, 1e-12), ratios, shapes)
    return random.gamma(shape, size=(DRAWS, len(shape))) * upper / gamma.ppf(0.95, shape)


def share_held(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> float:
    """The share of counts within the 5 to 95% range of Poisson counts whose mean has this band.

    A count's quantile is drawn evenly within its step of the distribution function, so that a
    right band holds 90% however small the counts are.
    """
    random = np.random.default_rng(0)
    means = draw_from_band(lower, upper, random)
    below, own = poisson.cdf(counts - 1, means).mean(0), poisson.pmf(counts, means).mean(0)
    quantiles = below + own * random.uniform(size=len(counts))
    return float(np.mean((quantiles >= 0.05) & (quantiles <= 0.95)))
