"""Switches between two competing populations.

The lead is the first population's activity less the second's, smoothed with an sd of 100 ms.
A switch takes it from above +5 Hz to below -5 Hz, or back.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from latentpop.errors import InputError, suggest

SMOOTHING, MARGIN = 0.1, 5.0  # s, Hz


def leader(difference: np.ndarray, bin: float) -> np.ndarray:
    """Say who last led by the margin in each bin: +1 the first, -1 the second, 0 nobody yet.

    `difference` (..., bins) is in Hz, and `bin` in seconds.

    >>> leader(np.array([1.0, 9, -3, -9, 3]), bin=1)
    array([ 0,  1,  1, -1, -1])
    """
    lead = gaussian_filter1d(np.asarray(difference, dtype=float), SMOOTHING / bin, axis=-1)
    sides = (np.sign(lead) * (abs(lead) > MARGIN)).astype(np.int64)
    latest = np.maximum.accumulate(np.arange(sides.shape[-1]) * abs(sides), axis=-1)
    return np.take_along_axis(sides, latest, -1)


def count_switches(activity: pd.DataFrame, pair: Sequence[str] = ("E1", "E2")) -> pd.Series:
    """Count the switches by trial, in a table `trial,time,population,rate`."""
    leaders = _leaders(activity, pair, ["trial"])
    counts = leaders.map(lambda sides: np.count_nonzero(sides[1:] * sides[:-1] < 0))
    return counts.astype(int).rename("switches")


def switch_probability(activity: pd.DataFrame, pair: Sequence[str] = ("E1", "E2")) -> pd.Series:
    """Return, by amplitude, the share of a `Response`'s trials that end with `pair[1]` leading.

    Perturb on the condition that `pair[0]` leads. Amplitude 0 gives the spontaneous switches.
    """
    ends = _leaders(activity, pair, ["amplitude", "trial"]).map(lambda sides: sides[-1] < 0)
    return ends.astype(bool).groupby("amplitude", sort=False).mean().rename("switched")


def _leaders(activity: pd.DataFrame, pair: Sequence[str], keys: list[str]) -> pd.Series:
    """Return the array of `leader` for each value of `keys`."""
    known = list(activity["population"].unique())
    for name in pair:
        if name not in known:
            raise InputError(f"The activity has no population {name!r}. {suggest(name, known)}")
    first, second = (
        activity[activity["population"] == name].set_index([*keys, "time"])["rate"] for name in pair
    )

    def sides_in(difference: pd.Series) -> np.ndarray:
        by_time = difference.droplevel(keys).sort_index()
        bin = by_time.index[1] - by_time.index[0] if len(by_time) > 1 else 1.0
        return leader(by_time.to_numpy(), bin)

    return (first - second).groupby(keys, sort=False).apply(sides_in)
