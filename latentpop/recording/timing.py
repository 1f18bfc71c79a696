"""Spike times and trial durations: conversion to float seconds, and the checks on them."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.ids import Id, Locate, as_vector, at_position, is_blank, keyed_by_id

ROUNDING = 1e-9
"""Seconds by which a spike may miss its trial, as subtracting a trial's start can make it."""


def count_steps(duration: float, step: float) -> int:
    """Count the steps that cover `duration`, without one more for a rounding error."""
    return max(1, math.ceil(duration / step - 1e-6))


def as_seconds(values: Any, name: str) -> NDArray[np.floating]:
    """Numbers (entries,) in seconds. A float array keeps its precision; a blank becomes NaN."""
    if hasattr(values, "rescale"):  # neo and quantities: numpy would drop their unit
        values = values.rescale("s").magnitude
    vector = as_vector(values, name)
    if vector.dtype.kind == "m":
        return vector / np.timedelta64(1, "s")
    if vector.dtype.kind == "f":
        return vector
    if vector.dtype.kind in "iu" or not vector.size:
        return vector.astype(np.float64)
    blanks = {kind for kind, one in {type(v): v for v in vector}.items() if is_blank(one)}
    for kind in set(map(type, vector)) - blanks:
        if not issubclass(kind, Real) or issubclass(kind, bool | np.timedelta64):
            position = next(index for index, value in enumerate(vector) if type(value) is kind)
            raise InputError(
                f"{name} must hold numbers of seconds, but has '{vector[position]}' "
                f"({kind.__name__}) at position {position}."
            )
    return np.array([np.nan if type(v) in blanks else v for v in vector], dtype=np.float64)


def check_finite(times: NDArray[np.floating], locate: Locate) -> None:
    bad = np.flatnonzero(~np.isfinite(times))
    if bad.size:
        raise InputError(
            f"The spike time at {locate(int(bad[0]))} is missing or not finite "
            f"({times[bad[0]]}; {bad.size} such in all). Give a time or remove those spikes."
        )


def check_times(times: NDArray[np.floating], locate: Locate = at_position) -> None:
    """Refuse spike times (spikes,) that are missing, infinite or negative."""
    check_finite(times, locate)
    bad = np.flatnonzero(times < -ROUNDING)
    if bad.size:
        raise InputError(
            f"The spike time at {locate(int(bad[0]))} is negative ({times[bad[0]]} s; "
            f"{bad.size} such in all). Times count from the start of each trial: if they are "
            "aligned to an event, add the time from the trial's start to that event, or for a "
            "file give the trials' start as --start, which leaves out what is earlier."
        )


def checked_train(train: Any, unit: Id) -> NDArray[np.floating]:
    """The spike times (spikes,) of one unit in seconds; errors name the unit."""
    times = as_seconds(train, f"The train of unit {unit!r}")
    check_times(times, lambda position: f"position {position} of unit {unit!r}")
    return times


def by_trial_id(duration: Any) -> Any:
    """A mapping or a pandas Series of durations as a dict with plain ids; any other as it is."""
    is_mapping = isinstance(duration, Mapping | pd.Series)
    return keyed_by_id(duration, "trial", "duration") if is_mapping else duration


def stated_durations(duration: Any, trial_ids: Sequence[Id]) -> NDArray[np.float64]:
    """Seconds (trials,) from one number, a dict keyed by plain trial ids, or a sequence."""
    if isinstance(duration, dict):
        for trial in trial_ids:
            if trial not in duration:
                raise InputError(f"No duration is given for trial {trial!r}. Give one per trial.")
        values = [duration[trial] for trial in trial_ids]
    elif isinstance(duration, str | bytes) or not np.iterable(duration):
        return np.full(len(trial_ids), _one_duration(duration, "duration"))
    else:
        values = list(as_seconds(duration, "duration"))
        if len(values) != len(trial_ids):
            raise InputError(
                f"duration has length {len(values)}, but the number of trials is "
                f"{len(trial_ids)}. Give one number for all trials, or one per trial."
            )
    pairs = zip(trial_ids, values, strict=True)
    return np.array(
        [_one_duration(value, f"The duration of trial {trial!r}") for trial, value in pairs]
    )


def _one_duration(value: Any, name: str) -> float:
    if hasattr(value, "rescale"):
        value = value.rescale("s").magnitude
    if isinstance(value, np.ndarray | np.number) and not value.ndim and value.dtype.kind != "m":
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive, finite number of seconds, but got {value!r}.")
    return float(value)


def within_trials(
    times: NDArray[np.floating],
    trial_index: NDArray[Any],
    trial_ids: Sequence[Id],
    durations: NDArray[np.float64] | None,
    describe: Locate,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times without their rounding errors, and the durations, which may be the last spikes'."""
    if durations is None:
        return np.maximum(times, 0, dtype=np.float64), _last_spikes(times, trial_index, trial_ids)
    ends = durations[trial_index]
    check_within(times, ends, describe)
    return np.clip(times, 0.0, ends, out=ends), durations


def _last_spikes(
    times: NDArray[np.floating], trial_index: NDArray[np.int64], trial_ids: Sequence[Id]
) -> NDArray[np.float64]:
    """Seconds (trials,) to each trial's last spike, which stand in for unstated durations."""
    durations = np.zeros(len(trial_ids))
    np.maximum.at(durations, trial_index, times)
    if not durations.all():
        trial = trial_ids[int(durations.argmin())]
        subject = f"Trial {trial!r}" if len(trial_ids) > 1 else "The recording"
        raise InputError(
            f"{subject} has no spike after time 0, so its length is unknown. "
            "State the duration, in seconds."
        )
    return durations


def check_within(times: NDArray[np.floating], ends: NDArray[np.float64], describe: Locate) -> None:
    """Refuse spikes (spikes,) that come after the end (spikes,) of their trial."""
    # A float32 time at the very end of a trial is off by far more than a nanosecond.
    late = np.flatnonzero(times > ends)
    slack = np.maximum(ROUNDING, ends[late] * np.finfo(times.dtype).eps)
    late = late[times[late] - ends[late] > slack]
    if late.size:
        first = int(late[0])
        raise InputError(
            f"{late.size} of {times.size} spikes {'is' if late.size == 1 else 'are'} past the "
            f"stated duration; the first is {describe(first)} at {times[first]} s, after the end "
            f"at {ends[first]} s. If the times are in milliseconds, convert them to seconds (a "
            "file can name its column time_ms). Otherwise state a longer duration, and count "
            "times from the start of each trial."
        )
