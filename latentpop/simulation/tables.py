"""The activity table, which simulations and fits share."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd


def clean_times(times: np.ndarray, spacing: float) -> np.ndarray:
    """Round off the noise in multiples of `spacing`, so that they print briefly."""
    return np.round(times, 9 - math.floor(math.log10(spacing)))


def activity_table(
    trial_ids: Sequence[int | str],
    populations: Sequence[str],
    bin: float,
    columns: Mapping[str, Sequence[np.ndarray]],
) -> pd.DataFrame:
    """Return a table of `trial,time,population` and then `columns`, sorted in that order.

    Each column has one array (bins, populations) per trial; trials may differ in length. `time`
    is the start of a bin of `bin` seconds.
    """
    bins = np.array([len(trial) for trial in next(iter(columns.values()))])
    times = clean_times(np.concatenate([np.arange(count) for count in bins]) * bin, bin)
    table = {
        "trial": pd.Index(trial_ids).repeat(bins * len(populations)),
        "time": times.repeat(len(populations)),
        "population": pd.Index(populations)[np.tile(np.arange(len(populations)), bins.sum())],
    }
    for name, trials in columns.items():
        table[name] = np.concatenate(trials, dtype=np.float64).ravel()
    return pd.DataFrame(table)
