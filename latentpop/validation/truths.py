"""The true networks behind a validation, and how their recordings are to be fitted.

A `Truth` is the one seam between a simulator and the scores: it gives a recording of any size, with
the activity behind it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.families import Family
from latentpop.families.simulation import simulate_family
from latentpop.inference.choice import ASSUMED
from latentpop.inference.tables import is_state_value
from latentpop.model.network import Network, has_switching_form, signals_of, slots_of
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.results.record import Result
from latentpop.simulation.run import simulate
from latentpop.support.wording import listed
from latentpop.validation import splits

#: Hz. A circuit drawn from the ranges is drawn again if it is silent or runs away.
_PLAUSIBLE, _ATTEMPTS = (0.5, 150.0), 100
#: What is freed in a model without unknowns: mV of range for a threshold; the most couplings.
_THRESHOLD_RANGE, _MOST_COUPLINGS = 8.0, 12


class Truth(NamedTuple):
    network: Network | Family  # with every value known
    values: dict[str, float]  # of the unknowns that a fit reports
    model: Network | None  # what is fitted; None for the default model
    labelled: bool = True  # whether the fit is told the units' populations

    def record(
        self,
        observe: Mapping[str, int],
        durations: Sequence[float],
        bin: float,
        seed: int,
        level: str = "micro",
    ) -> tuple[Recording, pd.DataFrame]:
        """Return these trials' spikes and true activity, of neurons or of the fitted equation."""
        run: Any = partial(simulate, level=level, conserve=level == "micro")
        if isinstance(self.network, Family):
            run = partial(simulate_family, level=level)
        elif level == "meso" and self.model and not has_switching_form(self.model):
            run = partial(ASSUMED["particle"], self.model)
        # Trials are simulated at one length, so very unequal ones are cut from a single run.
        apart = max(durations) <= 4 * np.mean(durations) or splits.is_time_locked(self.network)
        starts = np.zeros(len(durations)) if apart else np.cumsum(durations) - durations
        segments = [
            splits.Segment(trial * apart, start, start + duration)
            for trial, (start, duration) in enumerate(zip(starts, durations, strict=True))
        ]
        longest, trials = max(one.stop for one in segments), len(durations) if apart else 1
        result = run(self.network, longest, observe=observe, trials=trials, bin=bin, seed=seed)
        tables = dict(list(result.activity.groupby("trial")))
        parts = []
        for number, (trial, start, stop) in enumerate(segments):
            times = tables[trial]["time"]
            rows = tables[trial][times.between(start - bin / 2, stop - bin / 2)]
            parts.append(rows.assign(trial=number, time=(rows["time"] - start).round(9).abs()))
        # The trials are new ones, and not parts of the run.
        zeros, ids = np.zeros(len(segments)), range(len(segments))
        spikes = splits.cut(result.recording, segments)
        spikes = revise(spikes, starts=zeros, _zeros=zeros, _parents=ids)
        return spikes, pd.concat(parts, ignore_index=True)

    @property
    def stimuli(self) -> dict[str, pd.DataFrame]:
        """The timing of the network's stimuli, as a fit without a model is told it."""
        signals = () if isinstance(self.network, Family) else signals_of(self.network)
        return {
            name: pd.DataFrame({"time": times} if is_events else {"time": times, "value": values})
            for name, (times, values, is_events), *_ in signals
        }

    @property
    def sizes(self) -> dict[str, int]:
        """The number of neurons in each population."""
        if isinstance(self.network, Family):
            return self.network.populations
        sizes = [round(slot.factor) for slot in slots_of(self.network) if slot.array == "size"]
        return dict(zip(self.network.populations, sizes, strict=True))


class Source(NamedTuple):
    """Where truths come from, and a sentence that says so."""

    draw: Callable[[np.random.Generator], Truth]
    note: str


def from_fit(fit: Result) -> Source:
    is_default, draws = fit.is_default, fit.draws
    labelled = len(fit.model.populations) == 1 or any(fit.recording.populations)

    def draw(random: np.random.Generator) -> Truth:
        values = draws.iloc[random.integers(len(draws))].to_dict() if draws.size else {}
        # Another fit numbers the input's states in its own way.
        scored = {name: value for name, value in values.items() if not is_state_value(name)}
        return Truth(fit.model.fix(values), scored, None if is_default else fit.model, labelled)

    note = (
        "Each true circuit is a draw from the fit's posterior, and is refitted with "
        f"{'the default model' if is_default else 'the same model'}"
        f"{'' if labelled else ', without the labels of its units'}. This shows what the data can "
        "tell if the model is right; latentpop check asks whether it is."
    )
    if labelled and fit.units["population"].nunique() > 1 and None in fit.recording.populations:
        note += " All simulated units have labels, although some of yours do not."
    return Source(draw, note)


def from_family(family: Family) -> Source:
    return Source(
        lambda _: Truth(family, {}, None),
        f"The truth is {family.describe()}, which is not the model. It is fitted with the default "
        "model, so there are no parameters to recover.",
    )


def from_model(model: Network, truth: Network | Mapping[str, float] | None) -> Source:
    if truth is not None:
        return _from_stated(model, truth)
    if not model.unknowns:
        freed = listed(_free(model, np.random.default_rng(0)).values)
        return Source(
            lambda random: _free(model, random),
            f"The model has no unknowns, so it is the truth, and these are fitted: {freed}. Each "
            f"range ({_THRESHOLD_RANGE:g} mV for a threshold, its own size for a coupling) is "
            "placed at random around the true value. Write ranges into the model to choose others.",
        )
    return Source(
        lambda random: _draw_plausible(model, random),
        "Each true circuit is drawn from the model's ranges, among those whose "
        f"populations fire at {_PLAUSIBLE[0]:g} to {_PLAUSIBLE[1]:g} Hz. To test one circuit, give "
        "a truth.",
    )


def _from_stated(model: Network, truth: Any) -> Source:
    if isinstance(truth, Network):
        if truth.unknowns or truth.populations != model.populations:
            raise InputError(
                "The truth must have every value known and the model's populations, "
                f"{listed(model.populations)}, in that order; it is {truth!r}."
            )
        network, values = truth, _true_values(model, truth)
    elif hasattr(truth, "items"):
        for name in set(dict(truth)) - set(model.unknowns):
            raise InputError(
                f"The truth names {name!r}, which is not an unknown of the model. "
                f"{suggest(str(name), model.unknowns)}"
            )
        network = model.fix(truth)
        if network.unknowns:
            raise InputError(f"The truth lacks a value for {listed(network.unknowns)}. Add it.")
        values = _true_values(model, network)
    else:
        raise InputError(
            "truth must be a Network whose values are all known, or a dict from the name of each "
            f"unknown to its value, not a {type(truth).__name__}."
        )
    note = "The true circuit is the one that was given; only its neurons and its noise are redrawn."
    if absent := [name for name in model.unknowns if name not in values]:
        note += f" It has no single value for {listed(absent)}, whose recovery is not scored."
    ranges = model.unknowns
    if outside := [n for n, value in values.items() if not ranges[n][0] <= value <= ranges[n][1]]:
        note += f" It lies outside the model's range for {listed(outside)}."
    return Source(lambda _: Truth(network, values, model), note)


def _true_values(model: Network, truth: Network) -> dict[str, float]:
    """Read each unknown's value from `truth`, if all of the numbers that it stands for agree."""
    numbers = {(slot.array, slot.position): slot.factor for slot in slots_of(truth)}
    found: dict[str, set[float]] = {name: set() for name in model.unknowns}
    for slot in slots_of(model):
        if slot.unknown is not None:
            # A missing coupling, gain or spread is 0; a missing time constant has no value.
            absent = np.nan if "tau" in slot.array and "spread" not in slot.array else 0.0
            found[slot.unknown].add(numbers.get((slot.array, slot.position), absent) / slot.factor)
    single = {name: values.pop() for name, values in found.items() if len(values) == 1}
    return {name: value for name, value in single.items() if np.isfinite(value)}


def _draw_plausible(model: Network, random: np.random.Generator) -> Truth:
    for _ in range(_ATTEMPTS):
        values = {name: ends.quantile(random.random()) for name, ends in model.unknowns.items()}
        network, seed = model.fix(values), int(random.integers(2**32))
        pilot = simulate(network, 1, level="meso", observe=0, trials=8, bin=1, seed=seed)
        if pilot.activity.groupby("population")["rate"].mean().between(*_PLAUSIBLE).all():
            return Truth(network, _true_values(model, network), model)
    raise InputError(
        f"In {_ATTEMPTS} circuits drawn from the model's ranges, some population always fired "
        f"below {_PLAUSIBLE[0]:g} or above {_PLAUSIBLE[1]:g} Hz. Narrow them, or give a truth."
    )


def _free(known: Network, random: np.random.Generator) -> Truth:
    """Make the thresholds and the couplings unknown, in ranges that do not point to the truth."""
    tables = known.to_dict()
    places = [(keys, "threshold") for keys in tables["populations"].values()]
    couplings = [(row, source) for row in tables.get("coupling", {}).values() for source in row]
    # Under an input that switches, a coupling cannot be fitted without the levels.
    is_free = len(couplings) <= _MOST_COUPLINGS and not has_switching_form(known)
    for table, key in places + couplings * is_free:
        is_threshold = key == "threshold" and any(table is keys for keys, _ in places)
        if isinstance(table[key], str):
            table, key = tables["parameters"], table[key].removeprefix("-").strip()
        if isinstance(value := table[key], dict) or not (value or is_threshold):
            continue
        width = _THRESHOLD_RANGE if is_threshold else abs(value)
        low = value - width * random.random()
        table[key] = {"low": low, "high": low + width}
    model = Network.from_dict(tables)
    return Truth(known, _true_values(model, known), model)
