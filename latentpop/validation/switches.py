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
    """Who last led by the margin in each bin: +1 the first, -1 the second, and 0 nobody yet.

    `difference` (..., bins) is in Hz, and `bin` in seconds.

    >>> leader(np.array([1.0, 9, -3, -9, 3]), bin=1)
    array([ 0,  1,  1, -1, -1])
    """
    lead = gaussian_filter1d(np.asarray(difference, dtype=float), SMOOTHING / bin, axis=-1)
    sides = (np.sign(lead) * (abs(lead) > MARGIN)).astype(np.int64)
    latest = np.maximum.accumulate(np.arange(sides.shape[-1]) * abs(sides), axis=-1)
    return np.take_along_axis(sides, latest, -1)


def count_switches(activity: pd.DataFrame, pair: Sequence[str] = ("E1", "E2")) -> pd.Series:
    """The number of switches by trial, in a table `trial,time,population,rate`."""
    counts = {}
    for trial, difference in _differences(activity, pair, ["trial"]).items():
        sides = leader(difference.to_numpy(), _bin_of(difference))
        counts[trial[0]] = np.count_nonzero(sides[1:] * sides[:-1] < 0)
    return pd.Series(counts, name="switches", dtype=int).rename_axis("trial")


def switch_probability(activity: pd.DataFrame, pair: Sequence[str] = ("E1", "E2")) -> pd.Series:
    """By amplitude, the share of a `Response`'s trials that end with `pair[1]` in the lead.

    Perturb on the condition that `pair[0]` leads. Amplitude 0 gives the spontaneous switches.
    """
    ends = {
        key: leader(difference.to_numpy(), _bin_of(difference))[-1] < 0
        for key, difference in _differences(activity, pair, ["amplitude", "trial"]).items()
    }
    switched = pd.Series(ends, name="switched").rename_axis(["amplitude", "trial"])
    return switched.groupby("amplitude", sort=False).mean()


def _differences(
    activity: pd.DataFrame, pair: Sequence[str], keys: list[str]
) -> dict[tuple, pd.Series]:
    """The pair's difference by time, for each value of `keys`."""
    known = list(activity["population"].unique())
    for name in pair:
        if name not in known:
            raise InputError(f"The activity has no population {name!r}. {suggest(name, known)}")
    first, second = (
        activity[activity["population"] == name].set_index([*keys, "time"])["rate"] for name in pair
    )
    table = (first - second).rename("difference").reset_index()
    return {
        key: rows.set_index("time")["difference"].sort_index()
        for key, rows in table.groupby(keys, sort=False)
    }


def _bin_of(difference: pd.Series) -> float:
    times = difference.index
    return float(times[1] - times[0]) if len(times) > 1 else 1.0
