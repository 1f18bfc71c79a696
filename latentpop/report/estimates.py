"""A fit's numbers in the shapes that its plots and tables both need."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.tables import (
    AT_HIGH,
    AT_LOW,
    INPUT_SUFFICES,
    ONE_UNIT,
    is_state_value,
    tradeoffs,
)
from latentpop.model.description import Slot
from latentpop.model.network import chain_of, signals_of, slots_of
from latentpop.model.parameters import LogRange, Range
from latentpop.recording import Recording
from latentpop.report.wording import number
from latentpop.results.record import Result
from latentpop.support.arguments import check_type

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
    check_type(fit, Result, "This plot needs a fit", "Make one with latentpop.fit or load.")


def has_intervals(table: pd.DataFrame) -> bool:
    """Tell whether any row's `lower` and `upper` enclose more than a point."""
    return "lower" in table and bool((table["lower"] < table["upper"]).any())


def flags_of(parameters: pd.DataFrame) -> pd.Series:
    """Return each unknown's flag, or "". That a whole fit lacks intervals is not said by row."""
    flags = parameters["flag"].fillna("")
    if has_intervals(parameters):
        return flags
    return flags.where(flags.isin([AT_LOW, AT_HIGH, ONE_UNIT]), "")


def unmeasured_of(fit: Result) -> set[str]:
    """Name the couplings, and their time constants, that an input can stand in for."""
    return set(fit.parameters["name"][fit.parameters["flag"] == INPUT_SUFFICES])


def listed_parameters(fit: Result) -> pd.DataFrame:
    """Return the rows of `fit.parameters` that the page lists, with the flags of `flags_of`.

    The states have a table of their own, so a state's value is listed only if it is pressed
    against a range that the user gave.
    """
    table = fit.parameters.assign(flag=flags_of(fit.parameters))
    is_left_out = table["name"].isin(unmeasured_of(fit))
    if chain_of(fit.model) is not None:
        is_pressed = table["flag"].isin([] if fit.is_default else [AT_LOW, AT_HIGH])
        is_left_out |= table["name"].map(is_state_value).astype(bool) & ~is_pressed
    return table[~is_left_out]


def tradeoffs_of(fit: Result) -> pd.DataFrame:
    """Return `fit.tradeoffs` among the listed unknowns.

    The traces of recovery overlap by design, and it is their sum that the page shows.
    """
    pairs = tradeoffs(fit.draws[list(listed_parameters(fit)["name"])])
    traces = {slot.unknown for slot in slots_of(fit.model) if slot.array == "recovery_jump"}
    return pairs[~(pairs["first"].isin(traces) & pairs["second"].isin(traces))]


def unknowns_of(fit: Result, names: Sequence[str] | None = None) -> list[Unknown]:
    """Describe these unknowns, or else the listed ones, with their priors and posteriors."""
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
    """Return points from 0 to 1, and a kernel estimate there that is reflected at both ends."""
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


def _fitted_slots(fit: Result, *keys: str) -> Iterator[tuple[Slot, tuple[float, float, float]]]:
    """Yield each value that the model sets for these keys, with its estimate and its bounds."""
    table = fit.parameters[["estimate", "lower", "upper"]].to_numpy(float).tolist()
    rows = dict(zip(fit.parameters["name"].tolist(), table, strict=True))
    for slot in slots_of(fit.model):
        if slot.array in keys:
            row = rows[slot.unknown] if slot.unknown else [1] * 3
            estimate, *ends = (slot.factor * value for value in row)
            yield slot, (estimate, min(ends), max(ends))


def fitted_values(fit: Result, key: str) -> dict[tuple[int, ...], tuple[float, float, float]]:
    """Return the estimate and the bounds of each value of a key of the model, by its position."""
    return {slot.position: values for slot, values in _fitted_slots(fit, key)}


def links_of(fit: Result) -> list[Link]:
    """List every connection of the fitted circuit, except those fixed at zero or not measured."""
    populations, unmeasured = fit.model.populations, unmeasured_of(fit)
    sources = {
        "coupling": populations,
        "input_gain": tuple(fit.model.to_dict().get("shared_inputs", ())),
        "stimulus_gain": tuple(signal.name for signal in signals_of(fit.model)),
    }
    links: dict[tuple[str, str, bool], Link] = {}
    for slot, values in _fitted_slots(fit, *sources):
        if slot.factor and slot.unknown not in unmeasured:
            source, target = sources[slot.array][slot.position[1]], populations[slot.position[0]]
            link = Link(source, target, slot.array != "coupling", *values)
            # A stimulus with a time course is drawn with its peak.
            if link[:3] not in links or abs(link.weight) > abs(links[link[:3]].weight):
                links[link[:3]] = link
    return list(links.values())


def responses_of(fit: Result) -> dict[str, pd.DataFrame]:
    """Split `fit.stimulus_responses` by the name of the stimulus."""
    table = fit.stimulus_responses
    if table is None:
        return {}
    return {str(name): rows for name, rows in table.groupby("stimulus", sort=False)}


def membership_of(fit: Result, recording: Recording) -> list[str]:
    """Return the fitted population of each unit of the `recording`."""
    homes = dict(zip(map(str, fit.units["unit"]), fit.units["population"], strict=True))
    return [homes[str(unit)] for unit in recording.unit_ids]


def runs_of(fit: Result) -> list[tuple[str, np.ndarray]]:
    """Split `fit.history` into runs of the optimiser, each a stage's name and its objectives."""
    if fit.history is None:
        return []
    stages, iterations = fit.history["stage"], fit.history["iteration"]
    is_first = (stages != stages.shift()) | (iterations.diff() <= 0)
    runs = [rows for _, rows in fit.history.groupby(is_first.cumsum())]
    return [(str(rows["stage"].iloc[0]), rows["objective"].to_numpy(float)) for rows in runs]


def final_runs(fit: Result) -> list[tuple[str, np.ndarray]]:
    """Return the runs that decide convergence. A value that reaches an end of its range adds one.

    A noisy method often reaches the mode in its last rough fit, and then only confirms it.
    """
    runs = runs_of(fit)
    rough = [run for run in runs if run[0] == "start" and fit._fitted.is_noisy][-1:]
    return rough + [run for run in runs if run[0].startswith("final")]
