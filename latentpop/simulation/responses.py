"""The tables of a perturbation, from rates of shape (amplitudes, trials, bins, populations).

The first amplitude is the control's, 0. An effect is a rate less that of the same trial's control.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_INTERVAL = (0.05, 0.95)


def trial_table(
    rates: np.ndarray,
    amplitudes: np.ndarray,
    trials: np.ndarray,
    times: np.ndarray,
    populations: Sequence[str],
) -> pd.DataFrame:
    """Return the table `amplitude,trial,time,population,rate`, sorted in that order."""
    axes = {"amplitude": amplitudes, "trial": trials, "time": times, "population": populations}
    return _tidy(axes, {"rate": rates})


def average_table(
    rates: np.ndarray, amplitudes: np.ndarray, times: np.ndarray, populations: Sequence[str]
) -> pd.DataFrame:
    """Return the mean over trials and their 90% range, of the rate and of the effect."""
    columns: dict[str, np.ndarray] = {}
    for name, prefix, values in (("rate", "", rates), ("effect", "effect_", rates - rates[0])):
        lower, upper = np.quantile(values, _INTERVAL, axis=1)
        columns |= {name: values.mean(1), f"{prefix}lower": lower, f"{prefix}upper": upper}
    return _tidy({"amplitude": amplitudes, "time": times, "population": populations}, columns)


def overall_effects(activity: pd.DataFrame) -> pd.DataFrame:
    """Average each trial's effect after the onset, and summarise those means over the trials."""
    later = activity[activity["time"] >= 0]
    means = later.groupby(["amplitude", "population", "trial"], sort=False)["rate"].mean()
    control = means.loc[0].rename("control")
    table = means.reset_index().query("amplitude != 0").join(control, on=["population", "trial"])
    table["effect"] = table["rate"] - table["control"]
    summary = table.groupby(["amplitude", "population"], sort=False).agg(
        control=("control", "mean"),
        effect=("effect", "mean"),
        se=("effect", "sem"),
        lower=("effect", lambda effect: effect.quantile(_INTERVAL[0])),
        upper=("effect", lambda effect: effect.quantile(_INTERVAL[1])),
    )
    return summary.reset_index()


def _tidy(axes: Mapping[str, Any], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return table.assign(**{name: values.ravel() for name, values in columns.items()})
