"""When each unit was observed. Unobserved time is not silence, so it is kept as `gaps`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.recording import intervals
from latentpop.recording.coded import narrowed
from latentpop.recording.cropping import excerpt, joint_clock, subset
from latentpop.recording.intervals import Intervals
from latentpop.recording.record import GAP, Kind, Record, revise, with_notes, with_spikes
from latentpop.recording.timing import ROUNDING
from latentpop.support.wording import counted, listed

#: The most sets of units that `complete_part` tries.
_CANDIDATES = 64
#: Rounds of iterative proportional fitting in `usual_rates`.
_ROUNDS = 30


def spikes_by_unit(recording: Record) -> list[NDArray[np.intp]]:
    """The places of each unit's spikes, in order."""
    order = np.argsort(narrowed(recording.unit_index, recording.num_units), kind="stable")
    counts = np.bincount(recording.unit_index, minlength=recording.num_units)
    return np.split(order, np.cumsum(counts)[:-1])


def gaps_on_clock(gaps: NDArray[np.void], trials: Intervals) -> Intervals:
    """The `gaps` as intervals on the `joint_clock`, on which the `trials` lie."""
    return np.column_stack([gaps["start"], gaps["stop"]]) + trials[gaps["trial"], :1]


def with_gaps(recording: Kind, unobserved: Mapping[int, Intervals]) -> Kind:
    """Add gaps, given by unit's place and on the `joint_clock`, and drop the spikes in them."""
    if not any(map(len, unobserved.values())):
        return recording
    (clock, trials), trains = joint_clock(recording), spikes_by_unit(recording)
    earlier, kept = recording.gaps, np.ones(len(clock), bool)
    rows = [earlier[~np.isin(earlier["unit"], list(unobserved))]]
    for unit, spans in unobserved.items():
        known = gaps_on_clock(earlier[earlier["unit"] == unit], trials)
        trial, parts = intervals.parts_within(trials, intervals.union(np.vstack([spans, known])))
        rows.append(own := np.zeros(len(trial), GAP))
        own["unit"], own["trial"] = unit, trial
        within = (parts - trials[trial, :1]).clip(0, recording.durations[trial, None])
        own["start"], own["stop"] = within.T
        # A spike on a gap's edge was observed, unless that is a trial's edge too.
        is_inner = abs(parts - trials[trial]) > ROUNDING
        inside = parts + is_inner * [2 * ROUNDING, -2 * ROUNDING]
        kept[trains[unit]] = intervals.locate(clock[trains[unit]], inside) < 0
    return revise(with_spikes(recording, kept), gaps=np.concatenate(rows))


def observed_only(recording: Kind, observed: Mapping[int, Intervals]) -> Kind:
    """Add gaps outside each unit's intervals, given by its place and on the file's clock."""
    whole = np.column_stack([recording.starts, recording.starts + recording.durations])
    shifts, unobserved = joint_clock(recording)[1][:, 0] - recording.starts, {}
    for unit, spans in observed.items():
        trial, parts = intervals.parts_within(whole, intervals.complement(spans))
        unobserved[unit] = parts + shifts[trial, None]
    return with_gaps(recording, unobserved)


def noting_gaps(before: Kind, after: Kind) -> Kind:
    """The recording `after` its units were given their observed times, with a note on that."""
    changed = np.flatnonzero(after.observed < before.observed - ROUNDING)
    if not len(changed):
        return after
    names = listed((after.unit_ids[unit] for unit in changed), 4)
    lost = counted(before.num_spikes - after.num_spikes, "spike")
    return with_notes(
        after,
        f"{counted(len(changed), 'unit')} ({names}) count only for the time in which they were "
        f"observed, which is {after.observed[changed].min():.6g} s at the least."
        + f" Left out {lost} outside that."
        * (after.num_spikes < before.num_spikes),
    )


def presence_of(recording: Record, trial: int, edges: NDArray[np.floating]) -> NDArray[np.float32]:
    """Return the observed share (units, bins) of each bin between the `edges` (s) of a trial."""
    gaps = recording.gaps[slice(*np.searchsorted(recording.gaps["trial"], [trial, trial + 1]))]
    edges = edges.clip(max=recording.durations[trial])
    shares = np.ones((recording.num_units, len(edges) - 1), np.float32)
    for unit, _, start, stop in gaps[(gaps["start"] < edges[-1]) & (gaps["stop"] > edges[0])]:
        shares[unit] -= np.diff(edges.clip(start, stop)) / np.maximum(np.diff(edges), ROUNDING)
    return shares.clip(0)


class Periods(NamedTuple):
    """The stretches in which no unit comes or goes."""

    trial: NDArray[np.int64]  # (periods,)
    spans: Intervals  # (periods, 2) on the `joint_clock`
    is_present: NDArray[np.bool_]  # (periods, units)

    @property
    def seconds(self) -> NDArray[np.float64]:
        return self.spans[:, 1] - self.spans[:, 0]


def periods_of(recording: Record) -> Periods:
    trials = joint_clock(recording)[1]
    gaps = gaps_on_clock(recording.gaps, trials)
    edges = np.unique(np.append(gaps, trials))
    trial, spans = intervals.parts_within(trials, np.column_stack([edges[:-1], edges[1:]]))
    is_present = np.ones((len(spans), recording.num_units), bool)
    covered, gap = intervals.ranges(*np.searchsorted(spans.mean(1), gaps.T))
    is_present[covered, recording.gaps["unit"][gap]] = False
    return Periods(trial, spans, is_present)


def usual_rates(recording: Record) -> NDArray[np.float64]:
    """Estimate the rates (units,) in Hz, as if every unit had been observed throughout.

    A unit that was only seen while all were active is not a fast one for that. So its count in a
    period is taken to be rate[unit] activity[period] seconds[period], with a mean activity of 1.
    """
    rates, is_seen = recording.rates, recording.observed > 0
    if not len(recording.gaps) or not is_seen.any():
        return rates
    periods, spikes = periods_of(recording), rates * recording.observed
    places = np.searchsorted(periods.spans[:, 0], joint_clock(recording)[0] + ROUNDING, "right") - 1
    counts = np.bincount(places.clip(0), minlength=len(periods.spans))
    for _ in range(_ROUNDS):
        due = periods.is_present @ rates * periods.seconds
        exposure = periods.seconds * np.divide(counts, due, out=np.ones_like(due), where=due > 0)
        exposure *= periods.seconds.sum() / max(exposure.sum(), 1e-300)
        rates = spikes / np.maximum(exposure @ periods.is_present, 1e-300)
    return np.where(is_seen, rates, rates[is_seen].mean())


def complete_part(
    recording: Kind, groups: Sequence[object] | NDArray[np.int64] | None = None
) -> tuple[Kind, NDArray[np.intp]]:
    """The largest part without gaps, by units times seconds, and the places of its units.

    If it can, the part has two units of each of the `groups` (units,) that has so many, or else
    one.
    """
    if not len(recording.gaps):
        return recording, np.arange(recording.num_units)
    periods, trials = periods_of(recording), joint_clock(recording)[1]
    sets, which = np.unique(periods.is_present, axis=0, return_inverse=True)
    seconds = np.bincount(which, periods.seconds)
    tried = np.vstack([sets.all(0), sets[np.argsort(-seconds * sets.sum(1))[:_CANDIDATES]]])
    holds = tried.astype(np.float32) @ ~sets.T == 0  # (tried, sets) whether a set has all of them
    labels = np.zeros(recording.num_units) if groups is None else np.array([*map(str, groups)])
    members = tried @ (labels[:, None] == np.unique(labels)).astype(int)
    order = (tried.sum(1) * (holds @ seconds), members.clip(max=2).sum(1), (members > 0).sum(1))
    best = np.lexsort(order)[-1]
    units = np.flatnonzero(tried[best])
    trial, spans = intervals.parts_within(
        trials, intervals.union(periods.spans[holds[best, which]])
    )
    chosen = subset(recording, [recording.unit_ids[unit] for unit in units])
    return excerpt(chosen, trial, spans - trials[trial, :1]), units
