"""The page's tables, as the text of their cells."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.model.network import chain_of, slots_of
from latentpop.report import estimates
from latentpop.report.wording import number, statistic_title, with_interval
from latentpop.results.record import Result

#: Beyond this many populations, the table of units gives only the chance of a unit's own.
_MOST_CHANCES = 4
_REFERENCE_ROWS = {
    "default_gain": "Gain of the default model (bits per spike)",
    "circuit_gain": "Gain of this circuit (bits per spike)",
    "share": "This circuit's gain, as a share of the default model's",
    "circuit_gain_with_own_thresholds": "This circuit's gain if each unit had its own threshold",
}


class Table(NamedTuple):
    """Cells are a value and its interval, which may be empty."""

    header: list[str]
    rows: list[tuple[tuple[str, str], ...]]


def table_of(frame: pd.DataFrame) -> Table:
    """Write a table for reading, with `x_lower` and `x_upper` folded into the column `x`."""
    header, columns = [], []
    for name in frame.columns:
        stem, _, end = name.rpartition("_")
        if end in ("lower", "upper") and _is_bounded(frame, stem):
            continue
        header.append(name)
        if _is_bounded(frame, name):
            values = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
            columns.append([with_interval(*row) for row in values])
        else:
            columns.append([(_cell(value), "") for value in frame[name]])
    return Table(header, list(zip(*columns, strict=True)))


def _is_bounded(frame: pd.DataFrame, name: str) -> bool:
    return {name, f"{name}_lower", f"{name}_upper"} <= set(frame.columns)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return "" if value is None else str(value)


def titled_table(frame: pd.DataFrame | None) -> Table | None:
    """Write one of the fit's own tables, if it has any rows, with its header in words."""
    if frame is None or frame.empty:
        return None
    titles = [name.replace("_", " ").capitalize().replace("bayes", "Bayes") for name in frame]
    return table_of(frame.set_axis(titles, axis=1))


def population_table(fit: Result) -> Table:
    names, recording = list(fit.model.populations), fit.recording
    recorded = pd.Series(recording.rates).groupby(estimates.membership_of(fit, recording))
    columns = {
        "Name": names,
        "Neurons": [round(size) for size, *_ in estimates.fitted_values(fit, "size").values()],
        "Recorded units": recorded.size().reindex(names, fill_value=0),
        "Their rate (Hz)": recorded.mean(),
        "Inferred rate (Hz)": fit.activity.groupby("population")["rate"].mean(),
    }
    if (means := fit.mean_rates) is not None:
        for source, end in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
            columns[f"Inferred rate (Hz){end}"] = means[source].to_numpy()
    return table_of(pd.DataFrame(columns, index=names))


def weight_table(links: list[estimates.Link]) -> Table:
    rows = [(link.source, link.target, *link[-3:]) for link in links]
    return table_of(pd.DataFrame(rows, columns=["From", "To", "mV", "mV_lower", "mV_upper"]))


def correction_table(fit: Result) -> Table | None:
    if fit.correction is None or not len(rows := fit.correction[fit.correction["checked"]]):
        return None
    columns = {
        "Population": rows["population"],
        "Change, as a share of the activity's sd": rows["change"].map("{:.0%}".format),
        "Weight of smoothed spikes": rows["spike_weight"].map("{:.0%}".format),
        "Band widened by": rows["widening"].map("{:.2f}".format),
    }
    return table_of(pd.DataFrame(columns))


def gain_table(fit: Result) -> Table | None:
    """Put `fit.dynamics` into words. Its term "adaptation" is the recovery after the last spike."""
    if fit.dynamics is None:
        return None
    terms = {"adaptation": "Recovery after a spike, over independent Poisson units"}
    if chain_of(fit.model) is not None:  # independent units have no coupling to speak of
        terms["adaptation"] = "Recovery after a spike, over a shared input alone"
        terms["recurrence"] = "Recurrent coupling, over the input and recovery"
    rows = [
        (terms[term], f"{gain:z.3f} ± {error:.3f}".replace("-", "\N{MINUS SIGN}"))
        for term, gain, error in fit.dynamics[["term", "bits_per_spike", "standard_error"]].values
        if term in terms
    ]
    return table_of(pd.DataFrame(rows, columns=["Term", "Bits per spike (± 1 s.e.)"]))


def reference_table(fit: Result) -> Table | None:
    if fit.reference is None or fit.reference.empty:
        return None
    rows = []
    for name, value, error in fit.reference.itertuples(index=False):
        text = f"{value:z.0%} ± {error:.0%}" if name == "share" else f"{value:z.3f} ± {error:.3f}"
        rows.append((_REFERENCE_ROWS.get(name, name), text.replace("-", "\N{MINUS SIGN}")))
    return table_of(pd.DataFrame(rows, columns=["Quantity", "Estimate (± 1 s.e.)"]))


def burst_table(fit: Result) -> Table:
    table = fit.bursts.rename(columns=lambda c: c.replace("simulated", "free runs").capitalize())
    return table_of(table.assign(Statistic=table["Statistic"].map(statistic_title)))


def interaction_table(interactions: pd.DataFrame | None) -> Table | None:
    if interactions is None:
        return None
    lags = {f"lag{end}": f"Lag (ms){end}" for end in ("", "_lower", "_upper")}
    titles = lags | {end: f"Correlation_{end}" for end in ("lower", "upper")}
    table = interactions.assign(**{name: 1000 * interactions[name] for name in lags})
    return table_of(table.rename(columns=lambda name: titles.get(name, name.capitalize())))


def unknown_table(fit: Result, rows: pd.DataFrame) -> Table:
    units = {slot.unknown: slot.parameter.unit for slot in slots_of(fit.model)}
    titles = {"name": "Name", "estimate": "Estimate", "unit": "Unit", "flag": "Flag"}
    titles |= {"lower": "Estimate_lower", "upper": "Estimate_upper"}
    return table_of(rows.assign(unit=rows["name"].map(units))[list(titles)].rename(columns=titles))


def unit_table(fit: Result) -> Table:
    is_wide = len(fit.model.populations) > _MOST_CHANCES
    return table_of(fit.units.loc[:, ~(fit.units.columns.str.startswith("probability_") & is_wide)])


def stage_table(fit: Result) -> Table:
    rows = [(name, len(values), values[-1] - values[0]) for name, values in estimates.runs_of(fit)]
    return table_of(pd.DataFrame(rows, columns=["Stage", "Iterations", "Gained (nats)"]))
