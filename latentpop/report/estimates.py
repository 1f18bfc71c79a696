"""A fit's numbers in the shapes that its plots and tables both need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference import tables as diagnostics
from latentpop.inference.tables import AT_HIGH, AT_LOW, INPUT_SUFFICES, ONE_UNIT, is_state_value
from latentpop.model.network import chain_of, signals_of, slots_of
from latentpop.model.parameters import LogRange, Range
from latentpop.report.wording import number
from latentpop.results.record import Result

_POINTS = 48
#: Densities take time and room, so a page or a notebook draws no more than this.
MOST_DENSITIES = 96


class Unknown(NamedTuple):
    """One fitted value. Densities are at `shares` of its range, and scaled to a joint peak of 1."""

    name: str
    meaning: str
    unit: str
    estimate: float
    lower: float
    upper: float
    flag: str
    ends: Range
    shares: np.ndarray  # (points,) rising from 0 to 1
    prior: np.ndarray  # (points,)
    posterior: np.ndarray  # (points,) zero if the draws do not vary

    def share(self, value: float) -> float:
        """Where `value` lies in the range, from 0 to 1, on the range's own scale."""
        return float(self.ends.share(value))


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


def unmeasured_of(fit: Result) -> set[str]:
    """The couplings, and their time constants, for which an input explains the spikes as well."""
    table = fit.parameters
    return set(table["name"][table["flag"] == INPUT_SUFFICES]) if "flag" in table else set()


def listed_parameters(fit: Result) -> pd.DataFrame:
    """The rows of `fit.parameters` that are read one by one, with the flags of `flags_of`.

    The states have a table of their own, so theirs stay only where a user's range was in the way.
    """
    table = fit.parameters.assign(flag=flags_of(fit.parameters))
    is_left_out = table["name"].isin(unmeasured_of(fit))
    if chain_of(fit.model) is not None:
        is_pressed = table["flag"].isin([] if fit.is_default else [AT_LOW, AT_HIGH])
        is_left_out |= table["name"].map(is_state_value).astype(bool) & ~is_pressed
    return table[~is_left_out]


def tradeoffs_of(fit: Result) -> pd.DataFrame:
    """`fit.tradeoffs` among the listed unknowns.

    The traces of recovery overlap by design, and it is their sum that the page shows.
    """
    pairs = diagnostics.tradeoffs(fit.draws[list(listed_parameters(fit)["name"])])
    traces = {slot.unknown for slot in slots_of(fit.model) if slot.array == "recovery_jump"}
    return pairs[~(pairs["first"].isin(traces) & pairs["second"].isin(traces))]


def unknowns_of(fit: Result, names: Sequence[str] | None = None) -> list[Unknown]:
    """These unknowns, or else the listed ones, each with its prior and the density of its draws."""
    slots = {slot.unknown: slot for slot in reversed(slots_of(fit.model))}
    ranges, draws = fit.model.unknowns, fit.draws
    priors, fading = fit.priors, fitted_values(fit, "recovery_tau")
    table = fit.parameters.assign(flag=flags_of(fit.parameters)).set_index("name", drop=False)
    unknowns = []
    chosen = listed_parameters(fit)["name"] if names is None else names
    for row in table.loc[list(chosen)].to_dict("records"):
        name, ends = row["name"], ranges[row["name"]]
        shares, posterior = _density(ends.share(draws[name].to_numpy()))
        prior = np.ones_like(shares)
        if name in priors:
            values, density = np.asarray(priors[name], dtype=float)
            positions = ends.share(values)
            density = density * np.gradient(values, positions)
            density = density / np.trapezoid(density, positions)
            # A narrow prior would otherwise fall between the points.
            bulk = np.flatnonzero(density > 1e-4 * density.max())
            first, last = positions[np.clip([bulk[0] - 1, bulk[-1] + 1], 0, len(positions) - 1)]
            finer = np.union1d(shares, np.linspace(first, last, _POINTS).clip(0, 1))
            shares, posterior = finer, np.interp(finer, shares, posterior)
            prior = np.interp(shares, positions, density)
        peak = max(prior.max(), posterior.max())
        estimate, lower, upper, flag = (row[k] for k in ("estimate", "lower", "upper", "flag"))
        slot = slots[name]
        meaning = slot.parameter.meaning.replace("that rise", "the threshold's rise")
        if slot.array == "recovery_jump":
            meaning += f", fading over {number(1000 * fading[slot.position][0])} ms"
        meaning += ", on a log scale" * isinstance(ends, LogRange)
        about = (name, meaning, slot.parameter.unit)
        curves = (shares, prior / peak, posterior / peak)
        unknowns.append(Unknown(*about, estimate, lower, upper, flag, ends, *curves))
    return unknowns


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points from 0 to 1, and a kernel estimate there that is reflected at both ends."""
    points = np.linspace(0, 1, _POINTS)
    if len(draws) < 2 or not np.ptp(draws) > 1e-12:
        return points, np.zeros(_POINTS)
    width = 1.06 * draws.std() * len(draws) ** -0.2
    near = np.linspace(draws.min() - 4 * width, draws.max() + 4 * width, _POINTS)
    points = np.union1d(points, near.clip(0, 1))
    # Only the mirror images near an end reach into the range.
    sources = np.concatenate([-draws, draws, 2 - draws])
    sources = sources[abs(sources - 0.5) < 0.5 + 6 * width]
    kernels = np.exp(-0.5 * np.minimum(((points[:, None] - sources) / width) ** 2, 100))
    return points, kernels.sum(1) / (len(draws) * width * math.sqrt(math.tau))


def fitted_values(fit: Result, key: str) -> dict[tuple[int, ...], tuple[float, float, float]]:
    """The estimate and the bounds of each value that the model sets for a key, by its position."""
    slots = [slot for slot in slots_of(fit.model) if slot.array == key]
    if not slots:
        return {}
    table = fit.parameters.reindex(columns=["estimate", "lower", "upper"]).to_numpy(float)
    rows = dict(zip(fit.parameters["name"].tolist(), table.tolist(), strict=True))
    values = {}
    for slot in slots:
        estimate, *ends = (
            slot.factor * x for x in (rows[slot.unknown] if slot.unknown else [1] * 3)
        )
        values[slot.position] = (estimate, min(ends), max(ends))
    return values


def links_of(fit: Result) -> list[Link]:
    """Every connection of the fitted circuit, except those fixed at zero or not measured."""
    tables, populations = fit.model.to_dict(), fit.model.populations
    sources = {
        "coupling": populations,
        "input_gain": tuple(tables.get("shared_inputs", ())),
        "stimulus_gain": tuple(signal.name for signal in signals_of(fit.model)),
    }
    fitted = fit.parameters.set_index("name").reindex(columns=["estimate", "lower", "upper"])
    values = dict(zip(fitted.index, fitted.to_numpy(float), strict=True))
    links: dict[tuple[str, str, bool], Link] = {}
    unmeasured = unmeasured_of(fit)
    for slot in slots_of(fit.model):
        if slot.array in sources and slot.factor and slot.unknown not in unmeasured:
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
