"""A fit's numbers in the shapes that its plots and tables both need."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.diagnostics import AT_HIGH, AT_LOW, ONE_UNIT
from latentpop.inference.result import Result
from latentpop.model.network import signals_of, slots_of
from latentpop.model.parameters import POPULATION
from latentpop.report.wording import colors_of

_POINTS = 48
_UNITS = {"latency": "s"}


class Unknown(NamedTuple):
    """One fitted value. Densities are at `shares` of its range, and scaled to a joint peak of 1."""

    name: str
    meaning: str
    unit: str
    estimate: float
    lower: float
    upper: float
    flag: str
    low: float
    high: float
    shares: np.ndarray  # (points,) rising from 0 to 1
    prior: np.ndarray  # (points,)
    posterior: np.ndarray  # (points,) zero if the draws do not vary

    def share(self, value: float) -> float:
        """Where `value` lies in the range, from 0 to 1."""
        return (value - self.low) / (self.high - self.low)


class Link(NamedTuple):
    """The weight (mV) onto a population from another, from a shared input or from a stimulus."""

    source: str
    target: str
    is_input: bool
    weight: float
    lower: float
    upper: float

    @property
    def is_doubtful(self) -> bool:
        """Whether the interval leaves the sign open."""
        return self.lower < 0 < self.upper


class Group(NamedTuple):
    """One population's units, beside its own value and spread (sd) where the model has them."""

    population: str
    color: str
    rows: np.ndarray  # (units,) places in a plot, counted over all groups
    units: list[int | str]
    values: np.ndarray  # (units, 3) the estimate and its bounds, which may be NaN
    centre: float | None
    spread: float


class Trait(NamedTuple):
    """A value in which the units differ. `label` adds its unit to its `name`."""

    name: str
    label: str
    groups: list[Group]


def check_fit(fit: object) -> None:
    """Refuse what is not a fit."""
    if not isinstance(fit, Result):
        raise InputError(
            f"This plot needs a fit, from latentpop.fit or latentpop.load, "
            f"not a {type(fit).__name__}."
        )


def has_intervals(table: pd.DataFrame) -> bool:
    """Whether any row's `lower` and `upper` enclose more than a point."""
    return "lower" in table and bool((table["lower"] < table["upper"]).any())


def flags_of(parameters: pd.DataFrame) -> pd.Series:
    """Each unknown's flag, or "". That a whole fit lacks intervals is said once, not by row."""
    flags = parameters["flag"].fillna("")
    if has_intervals(parameters):
        return flags
    return flags.where(flags.isin([AT_LOW, AT_HIGH, ONE_UNIT]), "")


def unknowns_of(fit: Result) -> list[Unknown]:
    """The rows of `fit.parameters`, each with its prior and the density of its draws."""
    described = {slot.unknown: slot.parameter for slot in reversed(slots_of(fit.model))}
    ranges, draws = fit.model.unknowns, fit.draws
    priors = fit.priors
    unknowns = []
    for row in fit.parameters.assign(flag=flags_of(fit.parameters)).to_dict("records"):
        name, (low, high) = row["name"], ranges[row["name"]]
        shares, posterior = _density((draws[name].to_numpy() - low) / (high - low))
        prior = np.ones_like(shares)
        if name in priors:
            values, density = np.asarray(priors[name], dtype=float)
            positions = (values - low) / (high - low)
            density = density / np.trapezoid(density, positions)
            # A narrow prior would otherwise fall between the points.
            bulk = np.flatnonzero(density > 1e-4 * density.max())
            first, last = positions[np.clip([bulk[0] - 1, bulk[-1] + 1], 0, len(positions) - 1)]
            finer = np.union1d(shares, np.linspace(first, last, _POINTS).clip(0, 1))
            shares, posterior = finer, np.interp(finer, shares, posterior)
            prior = np.interp(shares, positions, density)
        peak = max(prior.max(), posterior.max())
        estimate, lower, upper, flag = (row[k] for k in ("estimate", "lower", "upper", "flag"))
        meaning = described[name].meaning.replace("that rise", "the threshold's rise")
        about = (name, meaning, described[name].unit)
        curves = (shares, prior / peak, posterior / peak)
        unknowns.append(Unknown(*about, estimate, lower, upper, flag, low, high, *curves))
    return unknowns


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points from 0 to 1, and a kernel estimate there that is reflected at both ends."""
    points = np.linspace(0, 1, _POINTS)
    if len(draws) < 2 or not np.ptp(draws) > 1e-12:
        return points, np.zeros(_POINTS)
    width = 1.06 * draws.std() * len(draws) ** -0.2
    near = np.linspace(draws.min() - 4 * width, draws.max() + 4 * width, _POINTS)
    points = np.union1d(points, near.clip(0, 1))
    distances = (points[:, None] - np.concatenate([-draws, draws, 2 - draws])) / width
    return points, np.exp(-0.5 * distances**2).sum(1) / (len(draws) * width * math.sqrt(math.tau))


def fitted_value(fit: Result, population: str, key: str) -> float | None:
    """A population's value of a key of the model, or None if the model does not set it."""
    position = (fit.model.populations.index(population),)
    for slot in slots_of(fit.model):
        if (slot.array, slot.position) == (key, position):
            own = fit.parameters["estimate"][fit.parameters["name"] == slot.unknown]
            return slot.factor * (own.item() if slot.unknown else 1)
    return None


def links_of(fit: Result) -> list[Link]:
    """Every connection of the fitted circuit, except those fixed at zero."""
    tables, populations = fit.model.to_dict(), fit.model.populations
    sources = {
        "coupling": populations,
        "input_gain": tuple(tables.get("shared_inputs", ())),
        "stimulus_gain": tuple(signal.name for signal in signals_of(fit.model)),
    }
    fitted = fit.parameters.set_index("name").reindex(columns=["estimate", "lower", "upper"])
    values = dict(zip(fitted.index, fitted.to_numpy(float), strict=True))
    links: dict[tuple[str, str, bool], Link] = {}
    for slot in slots_of(fit.model):
        if slot.array in sources and slot.factor:
            weight, *ends = slot.factor * (values[slot.unknown] if slot.unknown else np.ones(3))
            source, target = sources[slot.array][slot.position[1]], populations[slot.position[0]]
            link = Link(source, target, slot.array != "coupling", weight, *sorted(ends))
            # A stimulus with a time course is drawn with its peak.
            if link[:3] not in links or abs(weight) > abs(links[link[:3]].weight):
                links[link[:3]] = link
    return list(links.values())


def responses_of(fit: Result) -> dict[str, pd.DataFrame]:
    """The rows of `fit.stimulus_responses`, by the name of their stimulus."""
    table = fit.stimulus_responses
    if table is None:
        return {}
    return {str(name): rows for name, rows in table.groupby("stimulus", sort=False)}


def membership_of(fit: Result) -> list[str]:
    """Each unit's population, in the order of `fit.recording.unit_ids`."""
    homes = dict(zip(map(str, fit.units["unit"]), fit.units["population"], strict=True))
    return [homes[str(unit)] for unit in fit.recording.unit_ids]


def traits_of(units: pd.DataFrame) -> list[str]:
    """The columns of `fit.units` that hold a value of each unit's own."""
    return [
        column
        for column in units.select_dtypes("number").columns
        if column not in ("unit", "population")
        and not column.startswith("probability")
        and not column.endswith(("_lower", "_upper"))
        and np.isfinite(units[column].to_numpy(float)).any()
    ]


def trait_of(fit: Result, column: str) -> Trait:
    """One of those columns, with the units sorted by it within each population."""
    groups, first = [], 0
    for name, color in colors_of(fit.model.populations).items():
        units = fit.units[fit.units["population"] == name].sort_values(column)
        if len(units):
            columns = [column, f"{column}_lower", f"{column}_upper"]
            values = units.reindex(columns=columns).to_numpy(float)
            rows, first = first + np.arange(len(units)), first + len(units)
            centre, spread = (fitted_value(fit, name, key) for key in (column, f"{column}_spread"))
            groups.append(
                Group(name, color, rows, list(units["unit"]), values, centre, spread or 0)
            )
    described = POPULATION.get(column) or POPULATION.get(f"{column}_spread")
    unit = described.unit if described else _UNITS.get(column)
    return Trait(column, f"{column} ({unit})" if unit else column, groups)
