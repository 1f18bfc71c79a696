"""Units that share their spikes, because a sorter found one neuron twice.

Neurons that fire together have a peak at lag 0 in their cross-correlogram too, but it fades
smoothly over some tenths of a millisecond at the least. That of a copy is a few samples wide.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import signs
from latentpop.recording.cropping import joint_clock, subset
from latentpop.recording.intervals import ranges
from latentpop.recording.options import flag
from latentpop.recording.presence import spikes_by_unit
from latentpop.recording.record import Kind, Record, with_notes, with_spikes
from latentpop.recording.screening.additions import COARSEST, SHARP, WINDOW, on_left_out
from latentpop.support.wording import counted, listed

#: Seconds: half the width of a copy's peak, which is 5 samples at 30 kHz.
_NARROW = 0.000175
#: The shares of its spikes that make a unit a copy in part, and as a whole.
_PARTLY, _WHOLLY = 0.15, 0.9
#: Nats by which a peak must beat chance, beyond the logarithm of the number of pairs of units, and
#: by which one must to count as a sign of synchrony.
_SURE, _LIKELY = 14.0, 4.0
#: How much denser than its flanks a narrow window can be, among neurons that lock.
_LOCKED = 2.5
#: Pairs are counted in this many stretches of this many spikes, among each spike's next so many.
_STRETCHES, _STRETCH, _NEIGHBOURS = 64, 4096, 48


class Copy(NamedTuple):
    """A unit that shares spikes with another. Both are places, and they may be the same."""

    unit: int
    original: int
    share: float  # of the unit's spikes, beyond chance
    lags: tuple[float, float]  # s, between which the unit's shared spikes follow the original's


def evidence(peak: Any, flanks: Any, usual: float = 1.0) -> Any:
    """The log-likelihood ratio of these counts against a peak that is `usual` times as dense.

    The flanks are twice as wide as the peak. It is 0 if the peak is no denser than that.
    """
    due = np.maximum(peak + flanks, 1) / (usual + 2)
    nats = peak * np.log(np.maximum(peak, 1) / (usual * due))
    return (nats + flanks * np.log(np.maximum(flanks, 1) / (2 * due))) * (peak > usual * flanks / 2)


def _close_pairs(
    clock: NDArray[np.float64], unit: NDArray[np.int64], count: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Each pair of close spikes: its units as `first * count + second`, and its lag (s)."""
    earlier, pairs, lags = np.arange(len(clock)), [], []
    for shift in range(1, _NEIGHBOURS + 1):
        earlier = earlier[earlier + shift < len(clock)]
        earlier = earlier[clock[earlier + shift] - clock[earlier] < 3 * WINDOW]
        one, other = unit[earlier], unit[earlier + shift]
        pairs.append(np.minimum(one, other) * count + np.maximum(one, other))
        lags.append((clock[earlier + shift] - clock[earlier]) * np.where(one > other, -1, 1))
    return np.concatenate(pairs), np.concatenate(lags)


def _narrow_peak(lags: NDArray[np.float64], half: float) -> tuple[float, float, float]:
    """The centre (s) of the fullest window of the sorted `lags`, its count and its flanks'."""
    centres = np.linspace(-WINDOW, WINDOW, 45)
    low, first, last, high = np.searchsorted(
        lags, centres + half * np.array([[-3], [-1], [1], [3]])
    )
    (fullest,) = np.nonzero(last - first == (last - first).max())
    best = fullest[len(fullest) // 2]
    peak = last[best] - first[best]
    return centres[best], peak, high[best] - low[best] - peak


def find_copies(recording: Record) -> list[Copy]:
    """The pairs of units with a sharp peak near lag 0, the largest shares first.

    A peak as wide as the whole window counts only if neither unit has one with a third, since a
    network that locks has such peaks everywhere. The copy is the unit with fewer spikes or, if both
    have about as many, the later.
    """
    count, size, tick = recording.num_units, recording.num_spikes, signs.grain(recording.times)
    if size < signs.FEWEST or tick > COARSEST:
        return []
    firsts = np.linspace(0, size, _STRETCHES + 1).astype(np.int64)
    sample = ranges(firsts[:-1], np.minimum(firsts[:-1] + _STRETCH, firsts[1:]))[0]
    units = recording.unit_index[sample]
    spikes = np.bincount(units, minlength=count)
    keys, lags = _close_pairs(joint_clock(recording)[0][sample], units, count)
    order = np.argsort(keys, kind="stable")
    pairs, bounds, totals = np.unique(keys[order], return_index=True, return_counts=True)
    lags, members = lags[order], np.array(np.divmod(pairs, count))
    peak = np.bincount(np.arange(len(pairs)).repeat(totals), abs(lags) < WINDOW, len(pairs))
    flanks, least = totals - peak, _PARTLY * spikes[members].min(0)
    has_peak = (peak - flanks / 2 >= least) & (evidence(peak, flanks) > _LIKELY)
    partners, copies = np.bincount(members[:, has_peak].ravel(), minlength=count), []
    for pair in np.flatnonzero(has_peak):
        (original, unit), half = members[:, pair].tolist(), max(_NARROW, 0.55 * tick)
        own = np.sort(lags[bounds[pair] : bounds[pair] + totals[pair]])
        peaks = [(*_narrow_peak(own, half), half)]
        if unit == original:  # its lags are all positive, so only the later flank can be full
            peaks = [(centre, inside, 2 * beside, half) for centre, inside, beside, _ in peaks]
        is_alone = partners[original] == partners[unit] == 1
        if count > 3 and is_alone:
            peaks.insert(0, (0.0, peak[pair], flanks[pair], WINDOW))
        for centre, inside, beside, reach in peaks:
            nats = evidence(inside, beside, 1 if is_alone else _LOCKED)
            is_sure = nats > _SURE + 2 * math.log(count)
            if is_sure and inside > SHARP * beside / 2 and inside - beside / 2 >= least[pair]:
                if spikes[original] < _WHOLLY * spikes[unit]:
                    original, unit, centre = unit, original, -centre
                share = min((inside - beside / 2) / spikes[unit], 1)
                copies.append(Copy(unit, original, share, (centre - reach, centre + reach)))
                break
    return sorted(copies, key=lambda copy: -copy.share)


def _is_shared(
    times: NDArray[np.float64], originals: NDArray[np.float64], copy: Copy
) -> NDArray[np.bool_]:
    """Whether each of the copy's spike `times` has one of the `originals` at the copy's lag."""
    low, high = copy.lags
    if copy.unit == copy.original:
        return np.diff(times, prepend=-np.inf) <= high
    return np.searchsorted(originals, times - low) > np.searchsorted(originals, times - high)


def without_whole_copies(recording: Kind) -> Kind:
    """Without the units whose spikes are nearly all another's."""
    if not (copies := [copy for copy in find_copies(recording) if copy.unit != copy.original]):
        return recording
    clock, trains, ids = joint_clock(recording)[0], spikes_by_unit(recording), recording.unit_ids
    gone: dict[int, int] = {}
    for copy in copies:
        is_shared = _is_shared(clock[trains[copy.unit]], clock[trains[copy.original]], copy)
        is_new = copy.unit not in gone and gone.get(copy.original) != copy.unit
        if is_new and is_shared.mean() >= _WHOLLY:
            gone[copy.unit] = copy.original
    if not gone:
        return recording
    if len(gone) >= len(ids) - 1 > 3:
        raise InputError(
            f"All {len(ids)} units have the same spikes, so they are copies of one, or events of "
            f"the rig. Check the export. To read them as they are, give {flag('keep', 'all')}."
        )
    kept = subset(recording, [name for unit, name in enumerate(ids) if unit not in gone])
    named = listed((f"{ids[unit]} of {ids[other]}" for unit, other in sorted(gone.items())), 4)
    lost = counted(recording.num_spikes - kept.num_spikes, "spike")
    what = f"{counted(len(gone), 'unit')} ({lost}) as copies with the same spikes as another"
    return with_notes(kept, on_left_out(f"{what}: {named}", "copies"))


def without_partial_copies(recording: Kind) -> Kind:
    """With the spikes that two units share left to the larger, and those counted twice once."""
    if not (copies := find_copies(recording)):
        return recording
    clock, trains, ids = joint_clock(recording)[0], spikes_by_unit(recording), recording.unit_ids
    kept = np.ones(len(clock), bool)
    for copy in copies:
        own, other = trains[copy.unit], trains[copy.original]
        kept[own[_is_shared(clock[own], clock[other[kept[other]]], copy)]] = False
    originals = ["itself" if c.original == c.unit else ids[c.original] for c in copies]
    pairs = zip(copies, originals, strict=True)
    named = listed((f"{ids[c.unit]} ({c.share:.0%}) of {original}" for c, original in pairs), 4)
    what = f"{counted((~kept).sum(), 'spike')} of units that are in part copies: {named}"
    return with_notes(with_spikes(recording, kept), on_left_out(what, "copies"))
