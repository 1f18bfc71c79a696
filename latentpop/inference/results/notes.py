"""The sentences in which a fit says what it assumed and what needs care."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from latentpop.inference.exact.parameters import SIZE
from latentpop.inference.gains import Gain
from latentpop.inference.problem.stimulus_basis import MOST_SAMPLES
from latentpop.inference.results import diagnostics
from latentpop.model.network import Network
from latentpop.recording import Recording

#: Bits per spike below which sharing is called small.
_SMALL = 0.03
#: The probability of a population below which a unit is named as in doubt.
_SURE = 0.9
ONE_UNIT = "One unit cannot tell shared activity from its own; the activity is a guess."
UNSETTLED = "The fit did not converge, so its predictions may be far off."
CLOSE_SPIKES = "The model cannot produce them, so they were left out"


def listed(names: Iterable[object], most: int = 8) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def on_stimuli(stimuli: Mapping[str, pd.DataFrame], *, is_default: bool) -> Iterator[str]:
    if not is_default and stimuli:
        yield f"The fitted circuit keeps the model's own timing of {listed(stimuli)}."
    elif partial := [n for n, t in stimuli.items() if "trial" in t or len(t) > MOST_SAMPLES]:
        yield (
            f"The fitted circuit holds {listed(partial)} as in the first trial that has it, up to "
            f"{MOST_SAMPLES} times. The fit used all of it."
        )


def on_spikes(recording: Recording, too_close: np.ndarray) -> Iterator[str]:
    if total := too_close.sum():
        units = listed(recording.unit_ids[unit] for unit in np.flatnonzero(too_close))
        yield (
            f"{total} of {recording.num_spikes} spikes ({total / recording.num_spikes:.2%}) came "
            "within the refractory period, or the same time step, of their unit's previous spike. "
            f"{CLOSE_SPIKES} (units {units})."
        )


def on_found_sharing(shared: Gain, evidence: str) -> str:
    small = ", but the gain is small" * (shared.value < _SMALL)
    return f"The units share activity{small}: {evidence}."


def on_no_sharing(evidence: str, *, has_stimuli: bool) -> str:
    if has_stimuli:
        rest = "The activity shows their response, but not how it varies between trials."
        return f"Beyond the stimuli, no shared activity was found: {evidence}. {rest}"
    return f"No shared activity was found: {evidence}. Do not rely on the activity."


def on_units(recording: Recording, units: pd.DataFrame, parameters: pd.DataFrame) -> Iterator[str]:
    if "probability" in units and len(unsure := units["unit"][units["probability"] < _SURE]):
        yield f"The population of these units is in doubt: {listed(unsure)}."
    if len(lone := parameters["name"][parameters["flag"] == diagnostics.ONE_UNIT]):
        yield f"A spread needs two or more units of a population; do not rely on {listed(lone)}."
    labels = {label for label in recording.populations if label is not None}
    if not labels <= set(units["population"]):
        yield f"The labels {listed(sorted(labels))} were pooled into the one population asked for."


def on_parameters(parameters: pd.DataFrame) -> Iterator[str]:
    names, flags = parameters["name"], parameters["flag"]
    if len(loose := names[flags == diagnostics.AT_PRIOR]):
        yield f"The data say little about {listed(loose)}: the interval is mostly the prior's."
    if len(pressed := names[flags.isin([diagnostics.AT_LOW, diagnostics.AT_HIGH])]):
        yield f"Pressed against an end of the range: {listed(pressed)}."


def on_scale(size: int) -> Iterator[str]:
    yield (
        f"Each population is assumed to have {size} neurons. Its potentials are in units of "
        "the softness (1 mV), and describe the spikes rather than measure the cells."
    )


def on_assumptions(recording: Recording, network: Network, *, is_default: bool) -> Iterator[str]:
    if is_default:
        yield from on_scale(SIZE)
    elif len(network.populations) > 1 and not any(recording.populations):
        yield "No unit had a label, so populations that the model treats alike may be swapped."
    yield from on_counting(recording)


def on_counting(recording: Recording) -> Iterator[str]:
    if recording.bin_width is not None:
        yield (
            f"The spikes were counted in bins of {1000 * recording.bin_width:g} ms. What the "
            "circuit does faster than that, such as its refractoriness, its bursts or a latency, "
            "was not measured."
        )
    if not recording.duration_stated:
        yield "No duration was given, so each trial was taken to end at its last spike."
