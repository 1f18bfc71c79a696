"""How neurons differ: the hidden ones of each population, and the recorded units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.model.parameters import POPULATION
from latentpop.report.estimates import fitted_values
from latentpop.report.tables import Table, table_of
from latentpop.report.wording import colors_of, with_interval
from latentpop.results.record import Result

_UNITS = {"rate": "Hz", "gain": "", "latency": "s", "preference": "mV"}
_HIDDEN = {
    "rate_5%": "Slowest 5% below (Hz)",
    "rate_median": "Median rate (Hz)",
    "rate_95%": "Fastest 5% above (Hz)",
    "correlation": "Follows the population (r)",
}
_SPREAD = "The shade is one fitted spread (sd) to each side."
#: More populations are described in the table only.
_MOST_SENTENCES = 3


class Group(NamedTuple):
    """One population's units, beside its own value and range where the model has them."""

    population: str
    color: str
    rows: np.ndarray  # (units,) places in a plot, counted over all groups
    units: list[int | str]
    values: np.ndarray  # (units, 3) the estimate and its bounds, which may be NaN
    centre: float | None
    shade: tuple[float, float] | None


class Trait(NamedTuple):
    """A value in which the units differ. `label` adds its unit to its `name`."""

    name: str
    label: str
    caption: str
    groups: list[Group]
    floor: float | None  # where a logarithmic axis shows zero; None for a linear one


def traits_of(units: pd.DataFrame) -> list[str]:
    """Name the columns of `fit.units` that hold a value of each unit's own."""
    return [
        column
        for column in units.select_dtypes("number").columns
        if column not in ("unit", "population")
        and not column.startswith("probability")
        and not column.endswith(("_lower", "_upper"))
        and np.isfinite(units[column].to_numpy(float)).any()
    ]


def trait_of(fit: Result, column: str) -> Trait:
    """Describe one such column, with the units sorted by it within each population."""
    bounded = [column, f"{column}_lower", f"{column}_upper"]
    every = fit.units.reindex(columns=bounded).to_numpy(float)
    homes, ids = fit.units["population"].to_numpy(), fit.units["unit"].to_numpy(object)
    order, marks, groups, first = np.argsort(every[:, 0], kind="stable"), _marks(fit, column), [], 0
    for name, color in colors_of(fit.model.populations).items():
        if len(members := order[homes[order] == name]):
            rows, first = first + np.arange(len(members)), first + len(members)
            mark = marks.get(name, (None, None))
            groups.append(Group(name, color, rows, list(ids[members]), every[members], *mark))
    unit = POPULATION[column].unit if column in POPULATION else _UNITS.get(column)
    caption, floor = fit._fitted.wording.unit_values.get(column, ""), None
    if fit.traits is not None and column in ("threshold", "gain", "latency"):
        caption += f" {_SPREAD}"
    if column == "rate" and len(rates := every[every[:, 0] > 0, 0]):
        floor = rates.min() / 2
        caption += " Silent units are drawn at half the lowest rate." * (len(rates) < len(every))
    return Trait(column, f"{column} ({unit})" if unit else column, caption, groups, floor)


def _marks(fit: Result, column: str) -> dict[str, tuple[float, tuple[float, float] | None]]:
    """Return the centre line and the shade of each population that has them."""
    names = fit.model.populations
    centres, spreads = (
        {names[k]: values[0] for (k, *_), values in fitted_values(fit, key).items()}
        for key in (column, f"{column}_spread")
    )
    if fit.traits is not None:
        if column == "rate":
            table = fit.traits.pivot(index="population", columns="trait", values="estimate")
            rows = zip(table.index, table[list(_HIDDEN)[:3]].to_numpy(), strict=True)
            return {name: (median, (low, high)) for name, (low, median, high) in rows}
        if column == "preference":
            return {name: (spread, None) for name, spread in spreads.items()}
        if column in ("gain", "latency"):
            centres = dict.fromkeys(names, float(column == "gain"))
    return {
        name: (centre, (centre - sd, centre + sd) if (sd := spreads.get(name)) else None)
        for name, centre in centres.items()
    }


def hidden_table(fit: Result) -> Table | None:
    """Tabulate the hidden neurons' rates, and how closely they follow their population."""
    if fit.traits is None:
        return None
    names = list(fit.model.populations)
    columns: dict[str, object] = {"Population": names}
    for trait, title in _HIDDEN.items():
        if len(rows := fit.traits[fit.traits["trait"] == trait].set_index("population")):
            for source, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
                columns[title + suffix] = rows[source].reindex(names).to_numpy()
    return table_of(pd.DataFrame(columns))


def hidden_sentences(fit: Result) -> list[str]:
    """Say in what range the hidden neurons' rates lie, and how closely they follow the rest."""
    if fit.traits is None or len(fit.model.populations) > _MOST_SENTENCES:
        return []
    table = fit.traits.set_index(["trait", "population"])[["estimate", "lower", "upper"]]
    names, follows = fit.model.populations, "correlation" in set(fit.traits["trait"])

    def value(trait: str, name: str, unit: str = "") -> str:
        middle, lower, upper = table.loc[trait].loc[name]
        estimate, interval = with_interval(middle, lower, upper, fewest=2)
        return estimate + unit + f" ({interval})" * bool(interval)

    sentences = []
    for name in names:
        low, high = value("rate_5%", name, " Hz"), value("rate_95%", name, " Hz")
        text = f"Nine in ten neurons of {name} fire between {low} and {high}."
        if follows:
            text += f" A typical one follows the population with r = {value('correlation', name)}."
        sentences.append(text)
    return sentences
