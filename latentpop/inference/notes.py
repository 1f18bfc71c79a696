"""The sentences in which a fit says what it assumed and what needs care."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from latentpop.inference import tables as diagnostics
from latentpop.inference.markov.renewal import SIZE
from latentpop.inference.stimuli.basis import MOST_SAMPLES
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.screening.absences import on_pauses
from latentpop.support.notes import Note
from latentpop.support.wording import listed

#: The probability of a population below which a unit is named as in doubt.
_SURE = 0.9
UNSETTLED = "The fit did not converge, so its predictions may be far off."


def from_reading(recording: Recording) -> Iterator[Note]:
    """What was left out of the recording as a sorter's or a rig's, and any likely pause in it."""
    carried = (note for note in recording.notes if isinstance(note, Note) and note.code != "pause")
    yield from dict.fromkeys(carried)
    yield from on_pauses(recording)


def on_complete_part(whole: Recording, part: Recording, subject: str) -> Iterator[Note]:
    """That some work, which `subject` names, needs units that were observed together."""
    if part is not whole:
        yield Note(
            f"{subject} the {part.num_units} of {whole.num_units} units and the "
            f"{part.durations.sum():.6g} of {whole.durations.sum():.6g} s in which none has a gap.",
            "complete_part",
            "warning",
        )


def on_stimuli(stimuli: Mapping[str, pd.DataFrame], *, is_default: bool) -> Iterator[Note]:
    if not is_default and stimuli:
        text = f"The fitted circuit keeps the model's own timing of {listed(stimuli)}."
        yield Note(text, "stimulus_timing")
    elif partial := [n for n, t in stimuli.items() if "trial" in t or len(t) > MOST_SAMPLES]:
        yield Note(
            f"The fit used {listed(partial)} in every trial, but a model file has room for one: "
            f"that of the first trial in which it came, and at most {MOST_SAMPLES:,} times.",
            "stimulus_timing",
        )


def on_spikes(recording: Recording, too_close: np.ndarray) -> Iterator[Note]:
    if total := too_close.sum():
        units = listed(recording.unit_ids[unit] for unit in np.flatnonzero(too_close))
        yield Note(
            f"{total} of {recording.num_spikes} spikes ({total / recording.num_spikes:.2%}) came "
            "within the refractory period, or the same time step, of their unit's previous spike. "
            f"The model cannot produce them, so they were left out (units {units}).",
            "close_spikes",
            "warning",
        )


def not_converged(text: str) -> Note:
    """The note that the verdict quotes for a fit that did not converge."""
    return Note(text, "not_converged", "warning")


def on_units(recording: Recording, units: pd.DataFrame, parameters: pd.DataFrame) -> Iterator[Note]:
    if "probability" in units and len(unsure := units["unit"][units["probability"] < _SURE]):
        text = f"The population of these units is in doubt: {listed(unsure)}."
        yield Note(text, "population_in_doubt", "warning")
    if len(lone := parameters["name"][parameters["flag"] == diagnostics.ONE_UNIT]):
        text = f"A spread needs two or more units of a population; do not rely on {listed(lone)}."
        yield Note(text, "spread_of_one", "alarm")
    labels = {label for label in recording.populations if label is not None}
    if not labels <= set(units["population"]):
        text = f"The labels {listed(sorted(labels))} were pooled into the one population asked for."
        yield Note(text, "labels_pooled", "warning")


def on_parameters(parameters: pd.DataFrame) -> Iterator[Note]:
    names, flags = parameters["name"], parameters["flag"]
    if len(loose := names[flags == diagnostics.AT_PRIOR]):
        text = f"The data say little about {listed(loose)}: the interval is mostly the prior's."
        yield Note(text, "at_prior")
    if len(pressed := names[flags.isin([diagnostics.AT_LOW, diagnostics.AT_HIGH])]):
        yield Note(f"Pressed against an end of the range: {listed(pressed)}.", "at_bound")


def on_scale(size: int) -> Iterator[Note]:
    yield Note(
        f"Each population is assumed to have {size} neurons. Its potentials are in units of "
        "the softness (1 mV), and describe the spikes rather than measure the cells.",
        "assumed_scale",
    )


def on_assumptions(recording: Recording, network: Network, *, is_default: bool) -> Iterator[Note]:
    if is_default:
        yield from on_scale(SIZE)
    elif len(network.populations) > 1 and not any(recording.populations):
        text = "No unit had a label, so populations that the model treats alike may be swapped."
        yield Note(text, "no_labels")
    yield from on_counting(recording)


def on_counting(recording: Recording) -> Iterator[Note]:
    if recording.bin_width is not None:
        yield Note(
            f"The spikes were counted in bins of {1000 * recording.bin_width:g} ms. What the "
            "circuit does faster than that, such as its refractoriness, its bursts or a latency, "
            "was not measured.",
            "counted_in_bins",
        )
    if not recording.duration_stated:
        text = "No duration was given, so each trial was taken to end at its last spike."
        yield Note(text, "no_duration")
