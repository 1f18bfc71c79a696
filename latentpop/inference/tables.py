"""The flags, verdicts and small tables in which every method says what the data could tell."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from latentpop.inference.markov.stacking import Effect

#: A parameter is left at its prior if it keeps this share of the prior's sd.
UNINFORMED = 0.8
#: The log Bayes factors that count as evidence and as a sign: odds of 20 to 1, and of 3 to 1.
EVIDENT, SUGGESTIVE = np.log([20, 3])
#: The flag of a coupling that does not help to predict held-out spikes.
INPUT_SUFFICES = "input explains as well"
#: The flag of a time course that is faster than the bins in which the spikes were counted.
WITHIN_BIN = "finer than the bins"
AT_PRIOR, AT_LOW, AT_HIGH = "at prior", "at lower bound", "at upper bound"
ONE_UNIT = "too few units"
#: The flags of a recording that cannot settle a circuit.
DOUBTS = UNSHARED, TOO_SHORT, FEW_BURSTS = "no shared activity", "too short", "too few bursts"


def interval(draws: np.ndarray) -> np.ndarray:
    """Return the 90% interval (2, ...). NumPy's usual quantiles of 64 draws hold only 87%."""
    return np.quantile(draws, [0.05, 0.95], axis=0, method="median_unbiased")


def summary(draws: np.ndarray) -> np.ndarray:
    """Return the median of the `draws` (draws, ...) and then their 90% interval, as (3, ...)."""
    return np.array([np.median(draws, 0), *interval(draws)])


def count_band(mean: np.ndarray, ends: np.ndarray, spike: np.ndarray | float = 1.0) -> np.ndarray:
    """Return a band's `ends` (2, ...), which also hold the whole counts on both sides of `mean`.

    So where a `spike` is rarer than one bin in twenty, and both quantiles are 0, it ends at one.
    """
    below = spike * np.floor(mean / spike)
    return np.array([np.minimum(ends[0], below), np.maximum(ends[1], below + spike)])


def flag_of(shares: np.ndarray, prior_mean: float, prior_sd: float) -> str:
    """Flag draws (draws,) that stay at their prior or at an end. All are shares of their range."""
    pressed = 1.55  # sds between the mean and an end, where a half-normal has 1.32
    mean, sd = shares.mean(), shares.std()
    if sd > UNINFORMED * prior_sd and abs(mean - prior_mean) <= prior_sd:
        return AT_PRIOR
    if min(mean, 1 - mean) < pressed * sd:
        return AT_LOW if mean < 0.5 else AT_HIGH
    return ""


def tradeoffs(draws: pd.DataFrame, least: float = 0.8) -> pd.DataFrame:
    """Tabulate the pairs of unknowns that the data fix only together, the closest first.

    Beyond the `least` correlation, knowing one removes two thirds of the other's variance.
    """
    correlation, names = draws.corr().to_numpy(), draws.columns
    first, second = pairs = np.nonzero(np.triu(abs(correlation) >= least, 1))
    columns = {"first": names[first], "second": names[second], "correlation": correlation[pairs]}
    table = pd.DataFrame(columns)
    return table.sort_values("correlation", key=abs, ascending=False, ignore_index=True)


def unit_table(
    units: Sequence[int | str],
    names: Sequence[str],
    homes: np.ndarray,
    values: Mapping[str, np.ndarray],
    chances: np.ndarray | None,
) -> pd.DataFrame:
    """Build `Fit.units` from `values` (1 or 3, units), which may have their bounds.

    `homes` (units,) are places among the `names`, and `chances` (units, populations) those of each
    unit's membership, where that was inferred.
    """
    columns = {"unit": pd.Index(units), "population": pd.Index(names)[homes]}
    for name, rows in values.items():
        columns |= zip([name, f"{name}_lower", f"{name}_upper"], rows, strict=False)
    if chances is not None:
        columns["probability"] = chances[np.arange(len(homes)), homes]
        columns |= {f"probability_{name}": chances[:, k] for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def heterogeneity_table(factors: Mapping[str, float], homes: np.ndarray) -> pd.DataFrame:
    """Build `Fit.heterogeneity` from the log Bayes factors of spreads, for units in `homes`."""
    words = np.array(["no sign of a spread", "cannot tell", "probably varies", "varies"])
    verdicts = words[np.digitize([*factors.values()], [-SUGGESTIVE, SUGGESTIVE, EVIDENT])].tolist()
    table = pd.DataFrame(factors.items(), columns=["parameter", "log_bayes_factor"])
    return table.assign(verdict=verdicts if np.bincount(homes).max() > 1 else ONE_UNIT)


def correction_table(names: Sequence[str], effects: Sequence[Effect]) -> pd.DataFrame:
    """Build `Fit.correction` from what leaving units out did to each population."""
    rows = [(name, *effect) for name, effect in zip(names, effects, strict=True)]
    return pd.DataFrame(rows, columns=["population", *Effect._fields])


def history_table(runs: Sequence[tuple[str, Sequence[float]]]) -> pd.DataFrame:
    """Build `Fit.history` from each stage's name and its objective at each iteration."""
    rows = [(stage, *row) for stage, values in runs for row in enumerate(values, 1)]
    return pd.DataFrame(rows, columns=["stage", "iteration", "objective"])


def is_state_value(name: str) -> bool:
    """Say whether an unknown belongs to one state of the input, whose number means nothing."""
    return name.rpartition(".")[0].endswith((".level", "switching.dwell"))
