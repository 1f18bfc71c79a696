"""The page's tables."""

import pandas as pd

from latentpop.model.network import slots_of
from latentpop.report import estimates, history
from latentpop.report.markup import Table, table_of
from latentpop.results.record import Result

#: Beyond this many populations, the table of units gives only the chance of a unit's own.
_MOST_CHANCES = 4
_BURST_ROWS = {
    "rate": "Rate of a unit (Hz)",
    "bursts_per_minute": "Bursts a minute",
    "burst_length": "Their length (s)",
    "burst_interval": "Time between their onsets (s)",
    "interval_cv": "CV of that time",
    "silence_share": "Share of the time in silences of 100 ms or more",
    "fano_factor": "Fano factor of the summed spikes in 100 ms",
}
_REFERENCE_ROWS = {
    "default_gain": "Gain of the default model (bits per spike)",
    "circuit_gain": "Gain of this circuit (bits per spike)",
    "share": "This circuit's share",
    "circuit_gain_with_own_thresholds": "Its gain if each unit has its own threshold",
}


def plain_table(frame: pd.DataFrame | None) -> Table | None:
    return None if frame is None else table_of(frame)


def optional_table(frame: pd.DataFrame | None) -> Table | None:
    if frame is None or frame.empty:
        return None
    return table_of(
        frame.rename(
            columns=lambda name: name.replace("_", " ").capitalize().replace("bayes", "Bayes")
        )
    )


def population_table(fit: Result) -> Table:
    names, recording = list(fit.model.populations), fit.recording
    recorded = pd.Series(recording.rates).groupby(estimates.membership_of(fit))
    columns = {
        "Name": names,
        "Neurons": [round(size) for size, *_ in estimates.fitted_values(fit, "size").values()],
        "Units": recorded.size().reindex(names, fill_value=0),
        "Units' rate (Hz)": recorded.mean(),
        "Inferred (Hz)": fit.activity.groupby("population")["rate"].mean(),
    }
    return table_of(pd.DataFrame(columns, index=names))


def weight_table(links: list[estimates.Link]) -> Table:
    rows = [(link.source, link.target, *link[-3:]) for link in links]
    return table_of(pd.DataFrame(rows, columns=["From", "To", "mV", "mV_lower", "mV_upper"]))


def correction_table(fit: Result) -> Table | None:
    if fit.correction is None or not len(rows := fit.correction[fit.correction["checked"]]):
        return None
    columns = {
        "Population": rows["population"],
        "Change, of its sd": rows["change"].map("{:.0%}".format),
        "Weight of smoothed spikes": rows["spike_weight"].map("{:.0%}".format),
        "Factor on the band": rows["widening"].map("{:.2f}".format),
    }
    return table_of(pd.DataFrame(columns))


def reference_table(fit: Result) -> Table | None:
    if fit.reference is None or fit.reference.empty:
        return None
    rows = []
    for name, value, error in fit.reference.itertuples(index=False):
        text = f"{value:z.0%} ± {error:.0%}" if name == "share" else f"{value:z.3f} ± {error:.3f}"
        rows.append((_REFERENCE_ROWS.get(name, name), text.replace("-", "\N{MINUS SIGN}")))
    return table_of(pd.DataFrame(rows, columns=["Quantity", "Estimate (± 1 s.e.)"]))


def burst_table(fit: Result) -> Table:
    table = fit.bursts.rename(
        columns=lambda name: name.replace("simulated", "free runs").capitalize()
    )
    return table_of(table.assign(Statistic=table["Statistic"].map(_BURST_ROWS)))


def unknown_table(fit: Result, rows: pd.DataFrame) -> Table:
    units = {slot.unknown: slot.parameter.unit for slot in slots_of(fit.model)}
    titles = {"name": "Name", "estimate": "Estimate", "unit": "Unit", "flag": "Flag"}
    titles |= {"lower": "Estimate_lower", "upper": "Estimate_upper"}
    return table_of(rows.assign(unit=rows["name"].map(units))[list(titles)].rename(columns=titles))


def unit_table(fit: Result) -> Table:
    is_wide = len(fit.model.populations) > _MOST_CHANCES
    return table_of(fit.units.loc[:, ~(fit.units.columns.str.startswith("probability_") & is_wide)])


def stage_table(fit: Result) -> Table:
    rows = [(name, len(values), values[-1] - values[0]) for name, values in history.runs_of(fit)]
    return table_of(pd.DataFrame(rows, columns=["Stage", "Iterations", "Gained (nats)"]))
