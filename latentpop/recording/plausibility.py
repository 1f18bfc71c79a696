"""Notes on what was read: a doubtful time unit, merged units, bins and cultures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import signs
from latentpop.recording.options import flag
from latentpop.recording.record import Record
from latentpop.recording.signs import ENOUGH, FEWEST
from latentpop.support.wording import counted, listed

#: Seconds. Spike times are seldom rounded as coarsely as this.
_COARSE = 0.004


def check_unit(
    times: NDArray[np.float64], unit: NDArray[Any], train: NDArray[Any], stated: bool
) -> list[str]:
    """Ask for the unit if no neuron fires like this; only take note if the unit was `stated`.

    Args:
        times: (spikes,) seconds, as far as is known.
        unit: (spikes,) the place of each one's unit.
        train: (spikes,) a number that the spikes of one unit in one trial share.
    """
    order = np.lexsort((times, train, unit))
    with np.errstate(all="ignore"):
        gaps = np.where(np.diff(train[order]) == 0, np.diff(times[order]), 0)
    is_gap = np.isfinite(gaps) & (gaps > 0)
    gaps, owner = gaps[is_gap], unit[order][1:][is_gap]
    if gaps.size < FEWEST:
        return []
    # Even slow neurons burst. Milliseconds that are read as seconds never do, but for a fast
    # multi-unit, which may have most of the spikes. So each unit has one vote.
    counts, median = np.bincount(owner), np.median(gaps)
    is_slow = (np.bincount(owner, gaps < 1) <= 0.05 * counts) & (
        np.bincount(owner, gaps > 10) > counts / 2
    )
    too_slow = median > 1 and is_slow.sum() >= np.count_nonzero(counts) / 2
    median = np.median(gaps[is_slow[owner]]) if too_slow else median
    finding = f"A unit's spikes are typically {median:.3g} s apart"
    if too_slow and not stated:
        raise InputError(
            f"{finding} if the times are seconds, which is implausible. State their unit (s, ms "
            f"or us) with {flag('time_unit')}, or for sample numbers give {flag('sample_rate')}."
        )
    if too_slow or median < 5e-4:
        return [f"{finding}, which is implausible. Check the time unit or the sample rate."]
    return []


def on_units(recording: Record) -> Iterator[str]:
    """Notes on units that may not be what they seem."""
    wells = list(dict.fromkeys(recording.labels.get("well", ())))
    if len(wells) > 1:
        yield f"The units are in {len(wells)} wells, which are separate cultures. {on_wells(wells)}"
    if recording.num_units >= FEWEST and recording.num_units == recording.num_spikes:
        yield "Every unit has one spike. Check that their ids do not number the spikes."
    if recording.bin_width is not None:
        return
    times, unit = recording.times[:ENOUGH], recording.unit_index[:ENOUGH]
    trial = recording.trial_index[:ENOUGH]
    if len(times) >= 10 * FEWEST and (grain := signs.grain(times)) >= _COARSE:
        yield (
            f"All times are multiples of {1000 * grain:g} ms apart. If they are those of bins, "
            f"read them with {flag('bin_width', f'{grain:g}')}."
        )
        return
    order = np.argsort(unit, kind="stable")
    trains = np.split(order, np.flatnonzero(np.diff(unit[order])) + 1)
    pairs = {unit[t[0]]: signs.close_pairs(times[t], trial[t]) for t in trains if len(t) > 100}
    if merged := [recording.unit_ids[own] for own, found in pairs.items() if found.is_several]:
        yield (
            f"{counted(len(merged), 'unit')} ({listed(merged, 4)}) fired twice within 1 ms about "
            "as often as chance would have it, which no single neuron does. Each may be several "
            "neurons, or several trials laid over each other."
        )


def on_wells(wells: list[str | None]) -> str:
    return (
        f"Keep one by its units' ids, as with --units '{wells[0]}_*', or make each a population "
        f"with {flag('population_label', 'well')}."
    )


def starts_late(times: NDArray[np.float64]) -> bool:
    """Whether the wait for the first of `times` (spikes,) dwarfs nearly every later silence."""
    if times.size < FEWEST or times.min() < 0.25:
        return False
    return bool(times.min() > 10 * np.quantile(np.diff(np.sort(times)), 0.999, method="higher"))
