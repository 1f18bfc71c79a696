"""Electrodes that count their own noise as spikes, and so outweigh all the neurons beside them.

Some neurons are very fast too, and so is a unit that lumps many together. But a neuron recovers
gradually from a spike, and a lump follows its population. Noise does neither.
"""

import numpy as np
from numpy.typing import NDArray

from latentpop.recording import signs
from latentpop.recording.cropping import joint_clock, subset
from latentpop.recording.presence import spikes_by_unit
from latentpop.recording.record import Kind, Record, with_notes
from latentpop.recording.screening.additions import COARSEST, on_left_out
from latentpop.support.wording import counted, listed

#: A suspect fires at more than this many Hz, and this many times the mean of the slower units.
_FAST, _OUTWEIGHS = 50.0, 20.0
#: Noise takes less than this part in what the others share, with either sign. Theirs is 1.
_APART = 0.25


def neighbourhoods(recording: Record) -> NDArray[np.str_]:
    """Return a label (units,) that the units of one population in one well have in common."""
    wells = recording.labels.get("well", recording.populations)
    return np.array([*map(str, zip(recording.populations, wells, strict=True))])


def recovers_at_once(times: NDArray[np.float64], rate: float) -> bool:
    """Whether a train of this `rate` (Hz) is back at half of it within 1 ms of its dead time."""
    intervals, soon = np.diff(times), 0.001
    return bool(np.mean(intervals < np.quantile(intervals, 0.001) + soon) > rate * soon / 2)


def stands_apart(times: NDArray[np.float64], halves: list[NDArray[np.float64]]) -> bool:
    """Whether two `halves` of the other units plainly vary together, and a train does not.

    For counts relative to their means, x of the train and y, z of the halves, its part is
    cov(x, (y + z) / 2) / cov(y, z). A bin holds ten of its spikes on average.
    """
    edges = np.linspace(times[0], times[-1], len(times) // 10)
    counts = np.array([np.histogram(each, edges)[0] for each in (times, *halves)])
    own, first, second = counts / (counts.mean(1, keepdims=True) + 1e-9) - 1
    shared, by_chance = first @ second, np.sqrt(first**2 @ second**2)
    return bool(shared > 3 * by_chance and abs(own @ (first + second)) / 2 < _APART * shared)


def without_noisy_units(recording: Kind) -> Kind:
    """Return the recording without the very fast units that are neither neurons nor lumps."""
    rates = recording.rates
    if not (rates > _FAST).any() or signs.grain(recording.times) > COARSEST:
        return recording
    clock, trains = joint_clock(recording)[0], spikes_by_unit(recording)
    labels, noisy = neighbourhoods(recording), {}
    for unit in np.flatnonzero(rates > _FAST):
        slower = np.flatnonzero((labels == labels[unit]) & (rates > 0) & (rates <= _FAST))
        times = clock[trains[unit]]
        if len(slower) < 2 or len(times) < 10 * signs.FEWEST:
            continue
        if rates[unit] > _OUTWEIGHS * rates[slower].mean() and recovers_at_once(times, rates[unit]):
            halves = [clock[np.concatenate([trains[k] for k in slower[h::2]])] for h in (0, 1)]
            if stands_apart(times, halves):
                noisy[recording.unit_ids[unit]] = rates[unit]
    if not noisy:
        return recording
    kept = subset(recording, [name for name in recording.unit_ids if name not in noisy])
    named = listed((f"{name} ({rate:.0f} Hz)" for name, rate in noisy.items()), 4)
    what = f"{counted(len(noisy), 'unit')} as noise, which does not follow the others: {named}"
    return with_notes(kept, on_left_out(what, "artefacts"))
