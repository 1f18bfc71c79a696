"""The time course with which a stimulus reaches each population: its lags, and its table."""

from typing import Any

import numpy as np
import pandas as pd

from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.model.network import Network, signals_of, slots_of
from latentpop.recording import Recording

#: The first and the last lag (s) and the number of intervals, for events and for sampled signals.
#: Intervals widen with the lag, as responses do.
_EVENT_LAGS, _SIGNAL_LAGS = (0.005, 1.0, 11), (0.01, 0.3, 6)
#: The samples of a signal that a model file holds; the fit itself reads them all.
MOST_SAMPLES = 20_000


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
