"""The tables of a perturbation, from rates of shape (amplitudes, trials, bins, populations).

The first amplitude is the control's, 0.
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
    """`amplitude,trial,time,population,rate`, in rows ordered that way."""
    axes = {"amplitude": amplitudes, "trial": trials, "time": times, "population": populations}
    return _tidy(axes, {"rate": rates})


def average_table(
    rates: np.ndarray, amplitudes: np.ndarray, times: np.ndarray, populations: Sequence[str]
) -> pd.DataFrame:
    """The mean over trials and their 90% range, of the rate and of its excess over the control."""
    columns: dict[str, np.ndarray] = {}
    for name, prefix, values in (("rate", "", rates), ("effect", "effect_", rates - rates[0])):
        lower, upper = np.quantile(values, _INTERVAL, axis=1)
        columns |= {name: values.mean(1), f"{prefix}lower": lower, f"{prefix}upper": upper}
    return _tidy({"amplitude": amplitudes, "time": times, "population": populations}, columns)


def overall_effects(activity: pd.DataFrame) -> pd.DataFrame:
    """Each trial's mean excess over its control after the onset, summarised over the trials."""
    later = activity[activity["time"] >= 0]
    means = later.groupby(["amplitude", "population", "trial"], sort=False)["rate"].mean()
    table = means.rename("rate").reset_index()
    control = table[table["amplitude"] == 0].drop(columns="amplitude")
    table = table[table["amplitude"] != 0].merge(
        control.rename(columns={"rate": "control"}), on=["population", "trial"], how="left"
    )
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
