"""The time course with which a stimulus reaches each population: a start for it, and its table."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.inference.regression import poisson_regression
from latentpop.model.network import Network, signals_of, slots_of
from latentpop.model.stimuli import Signal, Timing, sample_signal
from latentpop.recording import Recording

#: The first and the last lag (s) and the number of intervals, for events and for sampled signals.
#: Intervals widen with the lag, as responses do.
_EVENT_LAGS, _SIGNAL_LAGS = (0.005, 1.0, 11), (0.01, 0.3, 6)
#: The largest input (mV) from one event, or from one sd of a signal.
_LARGEST = 12.0
#: The samples of a signal that a model file holds; the fit itself reads them all.
MOST_SAMPLES = 20_000
#: The start's bin (s) is half of the shortest lag, and their number bounds its memory.
_BIN, _MOST_BINS = 0.0025, 200_000


def stimulus_table(
    name: str, stimulus_times: StimulusTimes, recording: Recording
) -> dict[str, Any]:
    """A stimulus's table without gains, with the timing of the first trial in which it came."""
    timings = [stimulus_times.timing(name, trial) for trial in recording.trial_ids]
    first = next((t for t in timings if len(t.times)), None)
    first = first or next(iter(stimulus_times.timings[name].values()))
    nearest, farthest, intervals = _EVENT_LAGS if first.is_events else _SIGNAL_LAGS
    pairs = zip(timings, recording.durations, strict=True)
    room = max((end - t.times[0] for t, end in pairs if len(t.times)), default=0.0)
    lags = [0.0, *(float(f"{lag:.2g}") for lag in np.geomspace(nearest, farthest, intervals))]
    lags = lags[: max(2, int(np.searchsorted(lags, room)) + 1)]

    times = np.maximum(first.times[:MOST_SAMPLES], 0)
    last_of_each = np.append(np.diff(times) > 0, True)
    if first.is_events:
        return {"events": times[last_of_each].tolist(), "lags": lags}
    values = first.values[:MOST_SAMPLES][last_of_each].tolist()
    return {"times": times[last_of_each].tolist(), "values": values, "lags": lags}


def default_stimulus(
    name: str,
    stimulus_times: StimulusTimes,
    recording: Recording,
    population: np.ndarray,
    count: int,
) -> tuple[dict[str, Any], float, np.ndarray]:
    """A stimulus's table, its gains' largest size, and guesses (populations, intervals)."""
    table = stimulus_table(name, stimulus_times, recording)
    timings, scale = [stimulus_times.timing(name, trial) for trial in recording.trial_ids], 1.0
    if "values" in table:
        scale = max(float(np.sqrt(np.mean(t.values**2))) for t in timings if len(t.times)) or 1.0
    guesses = _regress(name, timings, table["lags"], recording, population, count)
    return table, _LARGEST / scale, guesses


def _regress(
    name: str,
    timings: Sequence[Timing],
    lags: Sequence[float],
    recording: Recording,
    population: np.ndarray,
    count: int,
) -> np.ndarray:
    """Poisson regression of each population's pooled spikes on the signals, slightly shrunk."""
    signals, counts, bins = [], [], 0
    for trial, timing in enumerate(timings):
        edges = np.arange(0, min(recording.durations[trial], _MOST_BINS * _BIN) + _BIN, _BIN)
        columns = [Signal(name, timing, pair) for pair in pairwise(lags)]
        signals.append(np.column_stack([sample_signal(column, edges) for column in columns]))
        spikes = slice(*np.searchsorted(recording.trial_index, [trial, trial + 1]))
        homes = population[recording.unit_index[spikes]]
        counts.append(np.histogram2d(recording.times[spikes], homes, [edges, range(count + 1)])[0])
        if (bins := bins + len(edges)) > _MOST_BINS:
            break
    design = np.concatenate(signals)
    scale = np.maximum(abs(design).max(0), 1e-12)
    design = np.column_stack([np.ones(len(design)), design / scale])
    return poisson_regression(design, np.concatenate(counts), 1.0)[1:].T / scale


def response_table(model: Network, parameters: pd.DataFrame) -> pd.DataFrame | None:
    """`stimulus,population,lag,width,estimate,lower,upper`, or None without time courses."""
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
