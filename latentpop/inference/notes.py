"""The notes that several methods share: sentences on what a fit assumed and what needs care."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from latentpop.inference.stimuli.basis import MOST_SAMPLES
from latentpop.inference.tables import AT_HIGH, AT_LOW, AT_PRIOR, ONE_UNIT
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.screening.absences import on_pauses
from latentpop.support.notes import Note
from latentpop.support.wording import listed

UNSETTLED = "The fit did not converge, so its predictions may be far off."


def from_reading(recording: Recording) -> Iterator[Note]:
    """Note the artefacts that were left out of the recording, and any likely pause in it."""
    carried = (note for note in recording.notes if isinstance(note, Note) and note.code != "pause")
    yield from dict.fromkeys(carried)
    yield from on_pauses(recording)


def on_complete_part(whole: Recording, part: Recording, subject: str) -> Iterator[Note]:
    """Warn if the work that `subject` names could use only the `part` that has no gaps."""
    if part.observed.sum() < whole.observed.sum() or part.num_units < whole.num_units:
        yield Note(
            f"{subject} only the {part.num_units} of {whole.num_units} units and the "
            f"{part.durations.sum():.6g} of {whole.durations.sum():.6g} s in which none has a gap.",
            "complete_part",
            "warning",
        )


def on_stimuli(stimuli: Mapping[str, pd.DataFrame], *, is_default: bool) -> Iterator[Note]:
    """Note where the fitted network's times of the `stimuli` are not all those that were fitted."""
    if not is_default and stimuli:
        yield Note(
            f"The fit used the times that you gave for {listed(stimuli)}. The fitted network "
            "(model.toml) still has the times that stood in your model, and simulates those.",
            "stimulus_timing",
        )
    elif partial := [n for n, t in stimuli.items() if "trial" in t or len(t) > MOST_SAMPLES]:
        yield Note(
            f"The fit used all the times of {listed(partial)}. The fitted network (model.toml) "
            f"can hold only one trial's times, and at most {MOST_SAMPLES:,}. So a simulation of it "
            "repeats those of the first trial in which the stimulus came.",
            "stimulus_timing",
        )


def on_spikes(recording: Recording, too_close: np.ndarray) -> Iterator[Note]:
    """Warn of the spikes that were left out, of which `too_close` (units,) has the counts."""
    if total := too_close.sum():
        units = listed(recording.unit_ids[unit] for unit in np.flatnonzero(too_close))
        yield Note(
            f"{total} of {recording.num_spikes} spikes ({total / recording.num_spikes:.2%}) came "
            "within the refractory period, or the same time step, of their unit's previous spike. "
            f"The model cannot produce them, so they were left out (units {units}).",
            "close_spikes",
            "warning",
        )


def on_sampling(recording: Recording, seconds: float) -> Iterator[Note]:
    """Say so if the parameters come from only so many `seconds` of the recording."""
    if seconds < 0.999 * (total := recording.durations.sum()):
        text = f"The parameters come from an even sample of {seconds:.0f} of the {total:.0f} s."
        yield Note(f"{text} The activity uses all spikes.", "sampled")


def not_converged(text: str) -> Note:
    """Make the note that the verdict quotes for a fit that did not converge."""
    return Note(text, "not_converged", "warning")


def on_units(recording: Recording, units: pd.DataFrame, parameters: pd.DataFrame) -> Iterator[Note]:
    """Warn of units in a doubtful population, of spreads from one unit, and of pooled labels."""
    sure = 0.9  # the probability of its population below which a unit is named
    if "probability" in units and len(unsure := units["unit"][units["probability"] < sure]):
        text = f"The population of these units is in doubt: {listed(unsure)}."
        yield Note(text, "population_in_doubt", "warning")
    if len(lone := parameters["name"][parameters["flag"] == ONE_UNIT]):
        text = f"A spread needs two or more units of a population; do not rely on {listed(lone)}."
        yield Note(text, "spread_of_one", "alarm")
    labels = {label for label in recording.populations if label is not None}
    if not labels <= set(units["population"]):
        text = f"The labels {listed(sorted(labels))} were pooled into the one population asked for."
        yield Note(text, "labels_pooled", "warning")


def on_parameters(parameters: pd.DataFrame) -> Iterator[Note]:
    """Note the unknowns that stayed at their prior, and those at an end of their range."""
    names, flags = parameters["name"], parameters["flag"]
    if len(loose := names[flags == AT_PRIOR]):
        text = f"The data say little about {listed(loose)}: the interval is mostly the prior's."
        yield Note(text, "at_prior")
    if len(pressed := names[flags.isin([AT_LOW, AT_HIGH])]):
        text = f"For {listed(pressed)}, the estimate is at an end of the range that was allowed."
        yield Note(text, "at_bound")


def on_scale(size: int) -> Iterator[Note]:
    """Note the `size` and the scale of potentials that a model made from the data assumes."""
    yield Note(
        f"Each population is assumed to have {size} neurons. Potentials are scaled so that 1 mV "
        "multiplies a neuron's rate by e. They describe the spikes, and are not measured voltages.",
        "assumed_scale",
    )


def on_assumptions(recording: Recording, network: Network, *, is_default: bool) -> Iterator[Note]:
    """Note what was assumed of the populations' size and labels, and of the spikes' times."""
    if is_default:
        yield from on_scale(network.to_dict()["populations"][network.populations[0]]["size"])
    elif len(network.populations) > 1 and not any(recording.populations):
        text = "No unit had a label, so populations that the model treats alike may be swapped."
        yield Note(text, "no_labels")
    yield from on_counting(recording)


def on_counting(recording: Recording) -> Iterator[Note]:
    """Note spikes that were counted in bins, and trials whose duration had to be guessed."""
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
