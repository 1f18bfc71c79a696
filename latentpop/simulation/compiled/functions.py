"""Elementary functions and random numbers on lanes, accurate to a few parts in a million.

Both exp and log split off a power of two, x = 2^n r, and take a polynomial of the rest. Random
numbers are hashed from a key and a counter. No generator is shared, so a seed gives the same result
on any number of threads.
"""

import math

import numpy as np

from latentpop.simulation.compiled.compiler import inline
from latentpop.simulation.compiled.lanes import (
    Lanes,
    any_lane,
    below,
    binary_exponent,
    full,
    maximum,
    minimum,
    nearest,
    sqrt,
    times_power_of_two,
    uniform_from,
    where,
)

_LOG_TWO = math.log(2)
_ROUNDER = 1.5 * 2**23
_LARGEST_EXACT_MEAN = 16.0
#: Terms of the inversion between tests for its end, which the processor cannot foresee.
_STRIDE = 4
_RECIPROCALS = 1 / np.arange(68, dtype=np.float32).clip(1)


@inline
def exp(x: Lanes) -> Lanes:
    """Return e^x, for x between -87 and 87."""
    # In the sum with a large number, the nearest whole power is left in the lowest bits.
    rounded = x * (1 / _LOG_TWO) + _ROUNDER
    r = x * (1 / _LOG_TWO) - (rounded - _ROUNDER)
    # The polynomial of least relative error from 2 ** r.
    series = 1 + r * (0.693124192 + r * (0.240240987 + r * (0.055906440 + r * 0.009582856)))
    return times_power_of_two(series, rounded)


@inline
def _log_ratio(s: Lanes) -> Lanes:
    """Return log((1 + s) / (1 - s)), for s up to a third."""
    z = s * s
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9)))))


@inline
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive x that is not denormal."""
    power = binary_exponent(x * math.sqrt(2))
    mantissa = times_power_of_two(x, _ROUNDER - power)
    return power * _LOG_TWO + _log_ratio((mantissa - 1) / (mantissa + 1))


@inline
def odds_of_firing(hazard: Lanes) -> Lanes:
    """Return e^hazard - 1, precise for small hazards; odds / (1 + odds) is precise for all."""
    quarter = hazard * (1 / 4 + hazard * (1 / 32 + hazard * (1 / 384 + hazard * (1 / 6144))))
    half = quarter * quarter + (quarter + quarter)
    return half * half + (half + half)


@inline
def scramble(key: int, counter: int) -> int:
    """Return a new key from a key and a counter, by the finaliser of SplitMix64."""
    x = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inline
def uniform(key: int, counter: int) -> Lanes:
    """Draw a number between 0 and 1 in each lane."""
    return uniform_from(np.uint64(scramble(key, counter)))


@inline
def normal(key: int) -> Lanes:
    """Draw standard normal numbers, by the Box-Muller transform."""
    angle = (uniform(key, 1) - 0.5) * math.pi
    z = angle * angle
    sine = angle * (1 - z * (1 / 6 - z * (1 / 120 - z * (1 / 5040 - z * (1 / 362880)))))
    return sqrt(maximum(-2 * log(uniform(key, 2)), 0)) * sine


@inline
def binomial(trials: Lanes, mean: Lanes, key: int) -> Lanes:
    """Draw counts, by inversion for small means and else from a normal with the right skew."""
    flipped = below(trials, 2 * mean)
    mean = where(flipped, maximum(trials - mean, 0), mean)
    chance = mean / trials
    is_large = below(_LARGEST_EXACT_MEAN, mean)

    rare = where(is_large, 0, chance)
    odds = rare / (1 - rare)
    probability = exp(0 - trials * _log_ratio(rare / (2 - rare)))
    left = uniform(key, 0) - probability
    count = pending = full(0)
    for first in range(1, 64, _STRIDE):
        for k in range(first, first + _STRIDE):
            # Rounding can leave the probabilities a little short of 1, so stop far out in the tail.
            pending = below(0, left) * maximum(below(1e-7, probability), below(k - 1, mean))
            count += pending
            probability *= odds * (trials - (k - 1)) * _RECIPROCALS[k]
            left -= probability
        if not any_lane(pending * below(0, left)):
            break

    if any_lane(is_large):
        z = normal(key)
        # Rounding adds a twelfth to the variance.
        sd = sqrt(maximum(mean * (1 - chance) - 1 / 12, 0))
        skewed = mean + sd * z + (1 - 2 * chance) * (z * z - 1) * (1 / 6)
        count = where(is_large, nearest(skewed), count)
    count = minimum(maximum(count, 0), trials)
    return where(flipped, trials - count, count)
