"""Time in which nothing could be heard: a unit that was lost, and a pause of the acquisition.

Neurons fall silent too, but they do so again and again. So a silence counts only if it dwarfs all
but a few of the other silences of the same spikes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.recording import intervals, signs
from latentpop.recording.cropping import joint_clock
from latentpop.recording.intervals import Intervals
from latentpop.recording.options import flag
from latentpop.recording.presence import gaps_on_clock, spikes_by_unit, with_gaps
from latentpop.recording.record import Kind, Record, with_notes
from latentpop.recording.screening.noise import neighbourhoods
from latentpop.support.notes import Note
from latentpop.support.wording import counted, listed

#: A silence stands out if it is this many times as long as the longest of the usual ones.
_DWARFS = 8.0
#: A unit is absent once, or else before and after one stretch. A short recording pauses this often.
_MOST_ABSENCES, _MOST_PAUSES = 2, 10
#: An absence lasts this many seconds and this share of the recording, and a pause so many seconds.
_SHORTEST_ABSENCE, _LEAST_SHARE, _SHORTEST_PAUSE = 8.0, 0.05, 1.0
#: In an absence, a unit misses this many spikes, and fires at most this share of them, as noise.
_MISSED, _STRAYS = 40, 0.03
#: In the rest, which lasts this many seconds, it fires in most of this many equal blocks.
_SHORTEST_PRESENCE, _BLOCKS = 5.0, 10
#: A stretch is quiet while a unit's intervals are this many times their mean.
_QUIET = 5.0
#: The other units go on if they keep this share of their rate.
_GOING_ON = 0.5


def standing_out(lengths: NDArray[np.float64], most: int) -> int:
    """How many of the `lengths`, which fall, dwarf all that follow; `most` at the most.

    >>> standing_out(np.array([90, 50, 4, 3, 3]), 3), standing_out(np.array([9, 5, 4, 3, 3]), 3)
    (2, 0)
    """
    longest = lengths[: most + 1]
    return int(np.flatnonzero(longest[:-1] >= _DWARFS * longest[1:]).max(initial=-1)) + 1


def quiet_stretches(marks: NDArray[np.int64], count: int) -> list[tuple[int, int]]:
    """The `count` quietest separate stretches of a train, as pairs of places among its `marks`.

    The marks rise, and are the train's spikes between its two ends. A stretch gains its length, and
    pays for each interval in it, so it can hold a few stray spikes (a maximum subarray).
    """
    gained = marks - _QUIET * np.ptp(marks) / (len(marks) - 1) * np.arange(len(marks))

    def best(first: int, last: int) -> tuple[float, int, int, int, int]:
        own = gained[first : last + 1]
        stop = int((own[1:] - np.minimum.accumulate(own)[:-1]).argmax()) + 1
        start = int(own[:stop].argmin())
        return own[stop] - own[start], first + start, first + stop, first, last

    found: list[tuple[int, int]] = []
    free = [best(0, len(marks) - 1)]
    while free and len(found) < count:
        free.remove(chosen := max(free))
        _, start, stop, first, last = chosen
        found.append((start, stop))
        free += [best(*ends) for ends in ((first, start), (stop, last)) if ends[1] > ends[0]]
    return found


class _Population(NamedTuple):
    """The spikes of the units among which one is judged."""

    clock: NDArray[np.float64]  # (spikes,) s, on the joint clock
    unit: NDArray[np.int64]  # (spikes,)
    trials: Intervals  # the time in which that unit was observed, on the same clock


def _absences(
    others: _Population, unit: int, times: NDArray[np.float64], *, counts_itself: bool
) -> Intervals:
    """The stretches in which a `unit` with these spike `times` is plainly absent.

    Time is measured by the spikes of the `others`, so a silence that they share has no length. The
    unit is among those if it `counts_itself`.
    """
    clock, _, trials = others
    marks = np.concatenate([[0], np.searchsorted(clock, times), [len(clock)]])
    marks = np.maximum.accumulate(marks - counts_itself * np.append(0, np.arange(len(times) + 1)))
    stretches = np.array(quiet_stretches(marks, _MOST_ABSENCES + 1))
    lengths = np.diff(marks[stretches])[:, 0]
    order = np.argsort(-lengths)[: standing_out(-np.sort(-lengths).clip(max=-1), _MOST_ABSENCES)]
    stretches, lengths = stretches[order], lengths[order]
    if len(order) > 1 and (stretches.min(), stretches.max()) != (0, len(marks) - 1):
        return np.zeros((0, 2))
    strays = np.diff(stretches)[:, 0] - 1
    missed = lengths * (len(times) - strays.sum()) / max(marks[-1] - lengths.sum(), 1)
    spans = np.concatenate([[trials[0, 0]], times, [trials[-1, 1]]])[stretches]
    spans = spans[(missed >= _MISSED) & (strays <= _STRAYS * missed)]
    spans = spans[[_others_go_on(others, unit, span) for span in spans]]
    is_lost = len(spans) and _is_steady(times, intervals.difference(trials, spans))
    return spans if is_lost else spans[:0]


def _is_steady(times: NDArray[np.float64], present: Intervals) -> bool:
    """Whether a unit fires all through the time in which it is `present`, unlike in a wave."""
    seconds = np.cumsum(np.append(0, np.diff(present))).repeat(2)[1:-1]
    if not len(present) or seconds[-1] < _SHORTEST_PRESENCE:
        return False
    counts = np.histogram(np.interp(times, present.ravel(), seconds), _BLOCKS, (0, seconds[-1]))[0]
    return bool(np.count_nonzero(counts) > _BLOCKS / 2)


def _others_go_on(others: _Population, lost: int, span: NDArray[np.float64]) -> bool:
    """Whether the `span` is long, and the other units that fire in it keep their rates there."""
    clock, unit, trials = others
    total, seconds = intervals.length(trials), intervals.length(trials.clip(*span))
    if seconds < max(_SHORTEST_ABSENCE, _LEAST_SHARE * total):
        return False
    everywhere = np.bincount(unit, minlength=lost + 1)
    inside = np.bincount(unit[slice(*np.searchsorted(clock, span))], minlength=len(everywhere))
    # Units that are lost with it have a few stray spikes at most.
    witnesses = inside / seconds > 2 * _STRAYS * (everywhere - inside) / max(total - seconds, 1)
    witnesses[lost] = False
    during, outside = inside[witnesses].sum(), (everywhere - inside)[witnesses].sum()
    is_enough = witnesses.sum() >= np.clip(np.count_nonzero(np.delete(everywhere, lost)), 1, 2)
    return bool(is_enough and during * (total - seconds) >= _GOING_ON * outside * seconds)


def _ever_quiet(recording: Record) -> NDArray[np.bool_]:
    """Whether each unit is quiet in some block, half as long as the shortest absence: (units,)."""
    ends = np.cumsum(recording.durations)
    blocks = math.ceil(2 * ends[-1] / max(_SHORTEST_ABSENCE, _LEAST_SHARE * ends[-1]))
    times = recording.times + (ends - recording.durations)[recording.trial_index]
    places = (times * (blocks / ends[-1])).astype(np.int64).clip(0, blocks - 1)
    places += recording.unit_index * blocks
    counts = np.bincount(places, minlength=recording.num_units * blocks).reshape(-1, blocks)
    return counts.min(1) <= counts.mean(1) / _QUIET


def _lost_among(
    recording: Record, members: NDArray[np.bool_], suspects: NDArray[np.bool_]
) -> Iterator[tuple[int, Intervals]]:
    """Each of the `suspects` among the `members` (units,) of one population, and its absences.

    The units that are never quiet are the best clock, if there are enough of them.
    """
    clock, trials = joint_clock(recording)
    trains, gaps = spikes_by_unit(recording), recording.gaps
    spikes, steady = np.array([len(train) for train in trains]), members & ~suspects
    is_enough = steady.sum() > 1 and spikes[steady].sum() > _LEAST_SHARE * spikes[members].sum()
    pool = np.flatnonzero((steady if is_enough else members)[recording.unit_index])
    whole = _Population(clock[pool], recording.unit_index[pool], trials)
    for unit in np.flatnonzero(members & suspects & (spikes >= signs.FEWEST)).tolist():
        others = whole
        if len(own := gaps_on_clock(gaps[gaps["unit"] == unit], trials)):
            seen = intervals.difference(trials, own)
            is_seen = intervals.locate(whole.clock, seen) >= 0
            others = _Population(whole.clock[is_seen], whole.unit[is_seen], seen)
        yield unit, _absences(others, unit, clock[trains[unit]], counts_itself=not is_enough)


def with_lost_units(recording: Kind) -> Kind:
    """With gaps where a unit plainly stops or starts while the others of its population go on."""
    is_long = recording.durations.sum() > _SHORTEST_ABSENCE
    if not is_long or not (suspects := _ever_quiet(recording)).any():
        return recording
    labels = neighbourhoods(recording)
    found = {
        unit: intervals.union(spans)
        for label in np.unique(labels[suspects])
        for unit, spans in _lost_among(recording, labels == label, suspects)
        if len(spans)
    }
    trials = joint_clock(recording)[1]
    if not found:
        return recording
    result = with_gaps(recording, found)
    named = listed(
        (f"{recording.unit_ids[u]} ({_when(recording, trials, s[0])})" for u, s in found.items()), 4
    )
    strays = recording.num_spikes - result.num_spikes
    text = (
        f"{counted(len(found), 'unit')} stopped or started while the others went on, as when "
        f"a unit drifts out of reach, and so count as unobserved there: {named}."
        + f" Left out their {counted(strays, 'stray spike')} in that time." * bool(strays)
        + f" If they were truly silent, give {flag('keep', 'silences')}."
    )
    return with_notes(result, Note(text, "lost_units", "warning"))


def _when(recording: Record, trials: Intervals, span: NDArray[np.float64]) -> str:
    """A stretch of the joint clock, in the user's terms."""
    first, last = places = intervals.locate(span, trials)
    if first != last:
        return f"trials {recording.trial_ids[first]} to {recording.trial_ids[last]}"
    start, stop = span - trials[places, 0] + recording.starts[places]
    trial = f" in trial {recording.trial_ids[first]}" if recording.has_trials else ""
    return f"{start:.6g} to {stop:.6g} s{trial}"


def on_pauses(recording: Record) -> Iterator[Note]:
    """A note on silences of all units that look like a pause of the acquisition.

    Where the long silences fill most of the time, as between a retina's waves, they are the rule.
    """
    if recording.num_spikes < signs.FEWEST:
        return
    ends, trials = joint_clock(recording)
    ends, most = np.concatenate([[0], ends, [trials[-1, 1]]]), max(_MOST_PAUSES, len(ends) // 1000)
    trial = np.concatenate([[0], recording.trial_index, [len(trials) - 1]], dtype=np.int32)
    silences = np.diff(ends) - np.diff(trial)
    order = np.argpartition(silences, -most - 1)[-most - 1 :]
    order = order[np.argsort(-silences[order])]
    order = order[: standing_out(silences[order].clip(min=_SHORTEST_PAUSE / _DWARFS), most)]
    seconds = silences[order].sum()
    if not len(order) or (len(order) > 2 and seconds > recording.durations.sum() / 2):
        return
    spans = [ends[place : place + 2] for place in np.sort(order)]
    first, last = trial[order.min() : order.min() + 2]
    fix = f"leave those trials out with {flag('trials')}"
    if first == last:
        start, stop = spans[0] - trials[first, 0] + recording.starts[first]
        fix = f"leave it out with {flag('exclude', f'{start + 1e-3:.3f}-{stop - 1e-3:.3f}')}"
    yield Note(
        f"No unit fires for {seconds:.6g} s, in what may be a pause of the recording: "
        f"{listed((_when(recording, trials, span) for span in spans), 4)}. That counts as silence. "
        f"If it was not observed, {fix}.",
        "pause",
        "warning",
    )
