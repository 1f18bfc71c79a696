"""Keep a part of a recording: some units and trials, or some stretches of time."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, indexing, intervals
from latentpop.recording.ids import Id
from latentpop.recording.intervals import Intervals, ranges
from latentpop.recording.record import Kind, Record, revise
from latentpop.recording.timing import ROUNDING


def subset(
    recording: Kind, units: Iterable[Id] | Id | None, trials: Iterable[Id] | Id | None = None
) -> Kind:
    """The units and trials with these ids, in the order given; None keeps all."""
    kept_units, unit_of = indexing.choose(units, recording.unit_ids, "unit")
    kept_trials, trial_of = indexing.choose(trials, recording.trial_ids, "trial")
    unit_index, trial_index = unit_of[recording.unit_index], trial_of[recording.trial_index]
    kept, gaps = (unit_index >= 0) & (trial_index >= 0), recording.gaps.copy()
    gaps["unit"], gaps["trial"] = unit_of[gaps["unit"]], trial_of[gaps["trial"]]
    return revise(
        recording,
        times=recording.times[kept],
        unit_index=unit_index[kept],
        trial_index=trial_index[kept],
        gaps=gaps[(gaps["unit"] >= 0) & (gaps["trial"] >= 0)],
        unit_ids=tuple(recording.unit_ids[unit] for unit in kept_units),
        populations=tuple(recording.populations[unit] for unit in kept_units),
        labels={name: [own[unit] for unit in kept_units] for name, own in recording.labels.items()},
        **_of_trials(recording, kept_trials),
    )


def _of_trials(recording: Record, trials: NDArray[np.int64]) -> dict[str, Any]:
    """The fields with an entry for each trial, for the trials at these places."""
    return {
        "trial_ids": tuple(recording.trial_ids[trial] for trial in trials),
        "_parents": tuple(recording._parents[trial] for trial in trials),
        "trial_labels": {n: [own[t] for t in trials] for n, own in recording.trial_labels.items()},
        **{name: getattr(recording, name)[trials] for name in ("durations", "starts", "_zeros")},
    }


def joint_clock(recording: Record) -> tuple[NDArray[np.float64], Intervals]:
    """The spikes (spikes,) and the trials (trials, 2) on one clock, with 1 s between the trials."""
    ends = np.cumsum(recording.durations + 1) - 1
    firsts = np.append(0, ends[:-1] + 1)
    return recording.times + firsts[recording.trial_index], np.column_stack([firsts, ends])


def excerpt(
    recording: Kind, trials: ArrayLike, spans: ArrayLike, names: Sequence[Id] | None = None
) -> Kind:
    """A recording with one trial for each stretch, whose times count from the stretch's start.

    A spike at a start is kept, and one at a stop only if its trial ends there. Each new trial
    remembers where it was cut from, so that stimuli stay where they happened.

    Args:
        trials: (stretches,) the place of the trial from which each is cut.
        spans: (stretches, 2) seconds from that trial's start.
        names: the new ids. By default a trial keeps its id, and its parts are such as `7_part2`.
    """
    trials, (firsts, lasts) = np.asarray(trials, np.int64), np.asarray(spans, float).T
    clock, whole = joint_clock(recording)
    ends = np.where(lasts < recording.durations[trials] - ROUNDING, lasts - ROUNDING, lasts + 0.5)
    bounds = (np.searchsorted(clock, whole[trials, 0] + end) for end in (firsts - ROUNDING, ends))
    (spikes, trial_index), durations = ranges(*bounds), lasts - firsts

    sides = (np.searchsorted(recording.gaps["trial"], trials + side) for side in (0, 1))
    rows, owner = ranges(*sides)
    gaps = recording.gaps[rows]
    gaps["trial"] = owner
    for end in ("start", "stop"):
        gaps[end] = np.clip(gaps[end] - firsts[owner], 0, durations[owner])

    fields = _of_trials(recording, trials)
    if names is None:
        names = part_names(fields["trial_ids"]) if recording.has_trials else range(len(trials))
    fields |= {
        "times": np.clip(recording.times[spikes] - firsts[trial_index], 0, durations[trial_index]),
        "unit_index": recording.unit_index[spikes],
        "trial_index": trial_index,
        "gaps": gaps[gaps["stop"] > gaps["start"] + ROUNDING],
        "trial_ids": tuple(names),
        "has_trials": recording.has_trials or len(trials) > 1,
        "durations": durations,
        "starts": fields["starts"] + firsts,
    }
    return revise(recording, **fields)


def part_names(parents: Sequence[Id]) -> tuple[Id, ...]:
    """Ids for the parts of trials: the trial's own if it has only one.

    >>> part_names([3, 7, 7])
    (3, '7_part1', '7_part2')
    """
    totals, seen, names = Counter(parents), Counter[Id](), []
    for parent in parents:
        seen[parent] += 1
        names.append(parent if totals[parent] == 1 else f"{parent}_part{seen[parent]}")
    return ids.id_list(names, "trial", "The table of trials")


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


def crop(recording: Kind, start: Any, stop: Any, exclude: Any) -> Kind:
    """The time from `start` to `stop` on the file's clock, less the stretches in `exclude`."""
    kept, starts = np.array([check_range(start, stop)]), recording.starts
    whole = np.column_stack([starts, starts + recording.durations])
    extent = f"the recording, which runs from {whole.min():.10g} to {whole.max():.10g} s"
    if exclude is not None:
        excluded = intervals.parse(exclude, "exclude")
        for first, last in excluded:
            if not ((first < whole[:, 1]) & (last > whole[:, 0])).any():
                raise InputError(f"The excluded {first:g} to {last:g} s lie outside {extent}.")
        kept = intervals.difference(kept, excluded)
    trials, parts = intervals.parts_within(whole, kept)
    if not len(trials):
        raise InputError(
            f"The time range holds none of {extent}. Choose a start and a stop within that."
        )
    was_cut = parts[:, 1] < whole[trials, 1] - ROUNDING
    spans = parts - starts[trials, None]
    spans[~was_cut, 1] = recording.durations[trials[~was_cut]]
    cropped = excerpt(recording, trials, spans)
    return revise(cropped, duration_stated=recording.duration_stated or bool(was_cut.all()))
