"""Checks on a fit's spikes, bin, populations, stimuli and size, before any long work."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, hidden_populations, signals_of, slots_of
from latentpop.recording import Recording
from latentpop.recording.plausibility import on_wells
from latentpop.recording.reader import to_recording
from latentpop.support.arguments import positive, whole
from latentpop.support.memory import check_memory

DEFAULT_BIN = 0.01  # s
#: `Any` stands for the spikes of neo and of pynapple.
Spikes: TypeAlias = Recording | pd.DataFrame | str | os.PathLike[str] | Any


def as_recording(spikes: Any) -> Recording:
    """Turn any form of spikes into a screened recording."""
    spikes, two_days = to_recording(spikes), 2 * 86_400.0
    if spikes.durations.sum() > two_days:
        raise InputError(
            f"The recording lasts {spikes.durations.sum():.3g} s, and the limit is two days. "
            "Check that times are in seconds, or select a part."
        )
    return spikes if spikes.is_screened else spikes.screen()


def check_fittable(recording: Recording, min_rate: float | None, shortest: float = 0.05) -> None:
    """Refuse spikes that are too few, from separate cultures, or at odds with `min_rate`."""
    if not recording.num_spikes:
        raise InputError("The recording has no spikes, so there is nothing to fit.")
    if recording.durations.sum() < shortest:
        raise InputError(
            f"The recording lasts only {recording.durations.sum():.3g} s, too short to fit. "
            "Check that times are in seconds, and state the duration."
        )
    wells, labels = recording.labels.get("well", ()), recording.populations
    if len(set(wells)) > 1 and len({*zip(labels, wells, strict=True)}) > len(set(labels)):
        raise InputError(
            f"The units are in {len(set(wells))} wells, which are separate cultures and share no "
            f"activity. {on_wells(list(wells))}"
        )
    if min_rate is not None and recording.rates.min() < positive(min_rate, "min_rate"):
        slowest = recording.unit_ids[recording.rates.argmin()]
        raise InputError(
            f"min_rate says that only units of at least {min_rate:g} Hz were kept, but unit "
            f"{slowest!r} fires at {recording.rates.min():.3g} Hz. Lower min_rate, or leave the "
            "slower units out."
        )


def check_width(bin: Any, shortest: float = 1e-4) -> float:
    """Return the seconds per bin. One below the `shortest` was most likely given in other units."""
    width = positive(DEFAULT_BIN if bin is None else bin, "bin")
    if width < shortest:
        raise InputError(f"bin must be at least {shortest:g} s, not {width:g}.")
    return width


def check_bin(
    bin: Any, recording: Recording, populations: int, usual: float = DEFAULT_BIN
) -> float:
    """Return the seconds per bin of the activity, which is never finer than counted spikes are."""
    finest = recording.bin_width or 0
    width = max(usual, finest) if bin is None else check_width(bin)
    if width < finest * (1 - 1e-9):
        raise InputError(
            f"The spikes were counted in bins of {finest:g} s, which say nothing about bins of "
            f"{width:g} s. Ask for bins at least as wide."
        )
    rows = populations * (recording.durations.sum() / width + recording.num_trials)
    check_memory(400 * rows, f"An activity table of {rows:.3g} rows", "Choose a wider bin.")
    return width


def stated_names(recording: Recording) -> list[str]:
    """List the populations that the units' labels name, in the order of their first units."""
    return list(dict.fromkeys(label for label in recording.populations if label is not None))


def label_indices(recording: Recording, names: Sequence[str]) -> np.ndarray:
    """Return each unit's place (units,) in `names`, or -1 where it has no label."""
    for unit, label in zip(recording.unit_ids, recording.populations, strict=True):
        if label is not None and label not in names:
            raise InputError(
                f"Unit {unit!r} is in the population {label!r}, which the model lacks. "
                f"{suggest(label, names)}"
            )
    return np.array([-1 if each is None else names.index(each) for each in recording.populations])


def labels_for_model(recording: Recording, network: Network) -> np.ndarray:
    """Return each unit's place (units,) in the network, or -1 where that has to be inferred."""
    labels, is_hidden = label_indices(recording, network.populations), hidden_populations(network)
    if any(is_hidden) and (labels < 0).any():
        if (shown := is_hidden.count(False)) != 1:
            raise InputError(
                "Beside hidden populations, units without a label need exactly one population that "
                f"is not hidden, but the model has {shown}. Add a population column."
            )
        labels = np.where(labels < 0, is_hidden.index(False), labels)
    if len(network.populations) == 1:
        return np.zeros_like(labels)
    if (labels < 0).all() and recording.num_units < len(network.populations):
        raise InputError(
            f"The model has {len(network.populations)} populations, and {recording.num_units} "
            "units without labels cannot be sorted among them. Add a population column."
        )
    return labels


def check_comparable(recording: Recording) -> None:
    """Refuse to choose the number of populations from too few units or spikes."""
    if recording.num_units < 2 or recording.num_spikes < 100:
        raise InputError(
            "Comparing numbers of populations needs at least 2 units and 100 spikes, but there "
            f"are {recording.num_units} and {recording.num_spikes}. Ask for one population."
        )


def check_count(populations: Any, recording: Recording) -> int:
    """Return the number of populations of a default model, each of which needs a unit."""
    stated = stated_names(recording)
    if populations is None:
        return max(len(stated), 1)
    if isinstance(populations, str):
        raise InputError(f"populations must be a whole number or 'auto', not {populations!r}.")
    count = whole(populations, "populations", 1)
    if count > recording.num_units:
        raise InputError(
            f"Cannot find {count} populations among {recording.num_units} units. "
            f"Ask for at most {recording.num_units}, or give a model file."
        )
    unlabelled = recording.populations.count(None)
    if 1 < count < len(stated) or count > len(stated) + unlabelled:
        raise InputError(
            f"You asked for {count} populations, but the units' labels name {len(stated)} "
            f"({', '.join(stated)}) and {unlabelled} units have none. Ask for {len(stated)}, or "
            "remove the population column."
        )
    return count


def check_stimulus_times(stimulus_times: StimulusTimes, network: Network) -> None:
    """Refuse times for a stimulus that the model lacks, or that it has in the other form."""
    kinds = {signal.name: signal.timing.is_events for signal in signals_of(network)}
    for name, timings in stimulus_times.timings.items():
        if name not in kinds:
            raise InputError(
                f"The model has no stimulus {name!r}. Add a [stimuli.{name}] table with its gains, "
                "or fit without a model."
            )
        if next(iter(timings.values())).is_events != kinds[name]:
            fix = "times alone" if kinds[name] else "a table with a value at each time"
            kind = "events" if kinds[name] else "a sampled signal"
            raise InputError(f"The stimulus {name!r} was modelled as {kind}, so give {fix}.")


def check_size(recording: Recording, network: Network) -> None:
    """Refuse to fit a circuit if the matrices over its unknowns would not fit in memory."""
    varying = sum(slot.array.endswith("_spread") for slot in slots_of(network))
    each = 1 + varying / len(network.populations)
    side = len(network.unknowns) + max(each * recording.num_units, 800)
    _check_memory(recording, model_bytes=1000 * side**2)


def check_default_size(recording: Recording) -> None:
    """Refuse to fit the default model if its arrays would not fit in memory."""
    _check_memory(recording, model_bytes=4e5 * recording.num_units)


def _check_memory(recording: Recording, model_bytes: float) -> None:
    program_bytes, spike_bytes = 6e8, 60 * recording.num_spikes  # both are rough
    job = f"Fitting {recording.num_units} units with {recording.num_spikes:.3g} spikes"
    fix = "Select fewer units or a shorter time."
    check_memory(program_bytes + spike_bytes + model_bytes, job, fix)
