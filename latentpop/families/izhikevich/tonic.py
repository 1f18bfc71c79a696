"""Measure units' rates, if they fire tonically: steadily, and with no rhythm in common."""

import numpy as np
from scipy.stats import chi2

from latentpop.errors import InputError
from latentpop.recording import Recording

_DEEPEST = 0.1  # the SD of a shared modulation, as a share of the mean rate
_CHANCE = 1e-3
_FEWEST_BINS = 8
#: The largest coefficient of variation of the intervals, without and with noise. Noise makes a
#: neuron at most about as irregular as a Poisson process.
_IRREGULAR = (0.3, 1.4)
_ADVICE = (
    "Rates tell the parameter only in a steady, tonic state. If the recording begins with a "
    "transient, leave that out with start."
)


def tonic_rates(recording: Recording, start: float, noisy: bool) -> np.ndarray:
    """Return the rates (units,) in Hz from `start` (s) on; 0 for a unit without an interval.

    Raises:
        InputError: if the units burst, together or each by itself.
    """
    lengths = recording.durations - start
    if lengths.min() <= 0:
        raise InputError(
            f"start ({start:g} s) must come before the end of every trial; the shortest lasts "
            f"{recording.durations.min():g} s."
        )
    kept = recording.times >= start
    keys = (recording.unit_index * recording.num_trials + recording.trial_index)[kept]
    order = np.argsort(keys, kind="stable")
    cuts = keys[order].searchsorted(np.arange(1, recording.num_units * recording.num_trials))
    flat = np.split(recording.times[kept][order] - start, cuts)
    trains = [flat[first : first + len(lengths)] for first in range(0, len(flat), len(lengths))]
    intervals = [np.concatenate([np.diff(train) for train in unit]) for unit in trains]
    rates = np.array([len(gaps) / gaps.sum() if gaps.any() else 0.0 for gaps in intervals])
    if sum(len(gaps) >= _FEWEST_BINS for gaps in intervals) == 0:
        raise InputError(
            f"No unit has {_FEWEST_BINS + 1} spikes in a row after {start:g} s, so tonic firing "
            "cannot be told from bursts. Use a longer recording."
        )
    active = np.flatnonzero(rates)
    _check_together([trains[unit] for unit in active], rates[active], lengths)
    _check_each([trains[unit] for unit in active], rates[active], lengths, noisy)
    return rates


def _knots(train: np.ndarray, rate: float, length: float) -> np.ndarray:
    """Return the spikes with one more at each end: the nearest that the trial's silence allows."""
    if not len(train):
        return np.array([0, max(length, 1 / rate)])
    return np.r_[min(train[0] - 1 / rate, 0), train, max(train[-1] + 1 / rate, length)]


def _check_together(trains: list[list[np.ndarray]], rates: np.ndarray, lengths: np.ndarray) -> None:
    """Refuse rates that rise and fall together, on any scale from one interval upwards."""
    units, width = len(trains), rates.sum() / (rates**2).sum()
    while units > 1 and (lengths // width).sum() >= _FEWEST_BINS:
        total, independent = 0.0, 0.0
        for unit, rate in zip(trains, rates, strict=True):
            # A spike is spread over its interval, so that regular firing gives constant counts.
            parts = []
            for train, length in zip(unit, lengths, strict=True):
                knots, edges = _knots(train, rate, length), np.arange(length // width + 1) * width
                parts.append(np.diff(np.interp(edges, knots, np.arange(len(knots)))))
            counts = np.concatenate(parts)
            total, independent = total + counts, independent + counts.var()
        variance, freedom = np.var(total), np.size(total) / 2  # neighbouring bins share intervals
        depth = np.sqrt(max(variance - independent, 0) * units / (units - 1)) / np.mean(total)
        if depth > _DEEPEST and variance > independent * chi2.isf(_CHANCE, freedom) / freedom:
            raise InputError(
                f"The units burst or drift together: their common rate varies by {depth:.0%} of "
                f"its mean between bins of {width:.3g} s. {_ADVICE}"
            )
        width *= 2


def _check_each(
    trains: list[list[np.ndarray]], rates: np.ndarray, lengths: np.ndarray, noisy: bool
) -> None:
    """Refuse units that are more irregular than the model's, judged by the median over spikes."""
    intervals = [
        np.concatenate(
            [np.diff(_knots(t, rate, end)) for t, end in zip(unit, lengths, strict=True)]
        )
        for unit, rate in zip(trains, rates, strict=True)
    ]
    variations = [gaps.std() / gaps.mean() for gaps in intervals]
    typical = np.median(np.repeat(variations, [len(gaps) for gaps in intervals]))
    if typical > _IRREGULAR[noisy]:
        hint = "" if noisy else " If noise makes them irregular, give the family that noise."
        raise InputError(
            f"The units burst or fire irregularly: their intervals' SD is {typical:.2f} of the "
            f"mean, and tonic neurons stay below {_IRREGULAR[noisy]}. {_ADVICE}{hint}"
        )
