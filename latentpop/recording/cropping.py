"""Keep a part of a recording: some units and trials, or a range of the file's clock."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.recording import indexing
from latentpop.recording.ids import Id
from latentpop.recording.record import Kind, Record, revise
from latentpop.recording.timing import ROUNDING


def subset(
    recording: Kind, units: Iterable[Id] | Id | None, trials: Iterable[Id] | Id | None = None
) -> Kind:
    """The units and trials with these ids, in the order given; None keeps all."""
    kept_units, unit_index = indexing.choose(
        units, recording.unit_ids, recording.unit_index, "unit"
    )
    kept_trials, trial_index = indexing.choose(
        trials, recording.trial_ids, recording.trial_index, "trial"
    )
    kept = (unit_index >= 0) & (trial_index >= 0)
    return revise(
        recording,
        times=recording.times[kept],
        unit_index=unit_index[kept],
        trial_index=trial_index[kept],
        unit_ids=tuple(recording.unit_ids[unit] for unit in kept_units),
        trial_ids=tuple(recording.trial_ids[trial] for trial in kept_trials),
        populations=tuple(recording.populations[unit] for unit in kept_units),
        durations=recording.durations[kept_trials],
        starts=recording.starts[kept_trials],
        labels={name: [own[unit] for unit in kept_units] for name, own in recording.labels.items()},
    )


def check_range(start: Any, stop: Any) -> tuple[float, float]:
    """The ends of a range in seconds, infinite where they are None."""
    for name, end in (("start", start), ("stop", stop)):
        is_number = isinstance(end, Real) and not isinstance(end, bool) and math.isfinite(end)
        if end is not None and not is_number:
            raise InputError(f"{name} must be a finite number of seconds, but got {end!r}.")
    low = -math.inf if start is None else float(start)
    high = math.inf if stop is None else float(stop)
    if low >= high:
        raise InputError(f"start ({low:g} s) must come before stop ({high:g} s).")
    return low, high


def crop(recording: Record, start: Any, stop: Any) -> dict[str, Any]:
    """The fields that change. A spike at `start` is kept, and one at a cut at `stop` is not."""
    low, high = check_range(start, stop)
    starts, lengths, trial = recording.starts, recording.durations, recording.trial_index
    firsts, lasts = np.clip(low - starts, 0, lengths), np.clip(high - starts, 0, lengths)
    left = lasts > firsts + ROUNDING
    if not left.any():
        raise InputError(
            f"The time range holds none of the recording, which runs from {starts.min():.10g} to "
            f"{(starts + lengths).max():.10g} s. Choose a start and a stop within that."
        )
    was_cut = lasts < lengths - ROUNDING
    ends = np.where(was_cut, lasts - ROUNDING, np.inf)
    kept = left[trial] & (recording.times >= firsts[trial] - ROUNDING)
    kept &= recording.times < ends[trial]
    trial, durations = trial[kept], lasts - firsts
    return {
        "times": np.clip(recording.times[kept] - firsts[trial], 0, durations[trial]),
        "unit_index": recording.unit_index[kept],
        "trial_index": (np.cumsum(left) - 1)[trial],
        "trial_ids": tuple(recording.trial_ids[index] for index in np.flatnonzero(left)),
        "durations": durations[left],
        "starts": (starts + firsts)[left],
        "duration_stated": recording.duration_stated or bool(was_cut[left].all()),
    }
