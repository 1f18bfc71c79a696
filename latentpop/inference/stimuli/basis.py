"""The time course with which a stimulus reaches each population.

The input is sum_j gain_j x_j(t), where x_j is the number of events, or the signal's mean, between
lags j and j + 1 before t. The gains are fitted. The lags are spaced ever wider, as responses are.
"""

from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of, slots_of
from latentpop.model.stimuli import Timing
from latentpop.recording import Recording

#: The samples of a signal that a model file holds; the fit itself reads them all.
MOST_SAMPLES = 20_000


def stimulus_table(
    name: str, stimulus_times: StimulusTimes, recording: Recording
) -> dict[str, Any]:
    """Describe a stimulus as a model file does, by the first trial that had it, without gains."""
    timings = [stimulus_times.timing(name, trial) for trial in recording.trial_ids]
    if timings[0].is_events:  # those before a trial's start cannot stand in a model file
        timings = [Timing(t.times[t.times >= 0], t.values[t.times >= 0], True) for t in timings]
    first = next((t for t in timings if len(t.times)), None)
    first = first or next(iter(stimulus_times.timings[name].values()))
    seconds = np.geomspace(0.005, 1.0, 11) if first.is_events else np.geomspace(0.01, 0.3, 6)
    pairs = zip(timings, recording.durations, strict=True)
    longest_seen = max((end - t.times[0] for t, end in pairs if len(t.times)), default=0.0)
    lags = [0.0, *(float(f"{lag:.2g}") for lag in seconds)]
    lags = lags[: max(2, int(np.searchsorted(lags, longest_seen)) + 1)]

    times = np.maximum(first.times[:MOST_SAMPLES], 0)
    last_of_each = np.append(np.diff(times) > 0, True)
    if first.is_events:
        return {"events": times[last_of_each].tolist(), "lags": lags}
    values = first.values[:MOST_SAMPLES][last_of_each].tolist()
    return {"times": times[last_of_each].tolist(), "values": values, "lags": lags}


def centred_table(name: str, stimulus_times: StimulusTimes, recording: Recording) -> dict[str, Any]:
    """Return the `stimulus_table` with the signal's baseline, as the default model has it."""
    table = stimulus_table(name, stimulus_times, recording)
    baseline = baseline_of(name, stimulus_times, recording)
    return table | {"baseline": baseline} if baseline else table


def baseline_of(name: str, stimulus_times: StimulusTimes, recording: Recording) -> float:
    """Return the value of a sampled signal that stands for no input.

    That is 0 for a signal that is switched on, or that rests at 0. One that is there throughout,
    such as a pupil's size, counts from the value at which it rests, or else from its median. So a
    constant that is added to it changes nothing.
    """
    resting = 0.1  # a signal rests at a value that it holds for this share of the time
    few_levels = 16  # with more, it is a measurement and not a few settings
    timings = [stimulus_times.timing(name, trial) for trial in recording.trial_ids]
    values = np.concatenate([timing.values for timing in timings])
    if timings[0].is_events or not len(values) or not np.ptp(values):
        return 0.0
    pairs = zip(timings, recording.durations, strict=True)
    held = np.concatenate([np.diff(np.append(t.times, end).clip(0, end)) for t, end in pairs])
    is_switched = len(np.unique(values)) <= few_levels
    if held[values == 0].sum() >= resting * held.sum() or (is_switched and 0 in values):
        return 0.0
    if held.sum() < (1 - resting) * recording.durations.sum():
        # A measurement that merely starts late would seem to jump from 0 to its mean.
        if abs(values).min() > np.ptp(values) and not is_switched:
            raise InputError(
                f"The stimulus {name!r} has values for only {held.sum():.6g} s of the recording, "
                "and those lie far from 0. Give it a row at the start of every trial, with 0 if "
                "it was off, or select the time that it covers."
            )
        return 0.0
    if is_switched or held[values == values.min()].sum() >= resting * held.sum():
        return float(values.min())
    return float(np.quantile(values, 0.5, weights=held, method="inverted_cdf"))


def response_table(model: Network, parameters: pd.DataFrame) -> pd.DataFrame | None:
    """Build `Fit.stimulus_responses`, or return None if no stimulus has a time course."""
    signals, fitted, rows = signals_of(model), parameters.set_index("name"), []
    for slot in slots_of(model):
        if slot.array != "stimulus_gain" or not (lags := signals[slot.position[1]].lags):
            continue
        ends = fitted.loc[slot.unknown, ["estimate", "lower", "upper"]] if slot.unknown else [1] * 3
        estimate, *bounds = (slot.factor * float(end) for end in ends)
        where = (signals[slot.position[1]].name, model.populations[slot.position[0]])
        rows.append((*where, lags[0], lags[1] - lags[0], estimate, *sorted(bounds)))
    columns = ["stimulus", "population", "lag", "width", "estimate", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns) if rows else None
