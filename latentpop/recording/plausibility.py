"""Signs that times are not in the unit that was assumed, or that silence was not observed."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.options import counted, flag
from latentpop.recording.record import Record

#: Fewer intervals than this are no evidence, and more than that add none.
_FEWEST, _ENOUGH = 20, 200_000


def check_unit(times: NDArray[np.float64], train: NDArray[np.int64], stated: bool) -> list[str]:
    """Ask for the unit if no neuron fires like this; only take note if the unit was `stated`.

    Args:
        times: (spikes,) seconds, as far as is known.
        train: (spikes,) a number that the spikes of one unit in one trial share.
    """
    times, train = times[:_ENOUGH], train[:_ENOUGH]
    order = np.lexsort((times, train))
    with np.errstate(all="ignore"):
        gaps = np.diff(times[order])[np.diff(train[order]) == 0]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    if gaps.size < _FEWEST:
        return []
    short, median = np.quantile(gaps, [0.05, 0.5])
    finding = f"A unit's spikes are typically {median:.3g} s apart"
    # Even slow neurons burst. Milliseconds that are read as seconds never do.
    too_slow = short >= 1 and median > 10
    if too_slow and not stated:
        raise InputError(
            f"{finding} if the times are seconds, which is implausible. State their unit (s, ms "
            f"or us) with {flag('time_unit')}, or for sample numbers give {flag('sample_rate')}."
        )
    if too_slow or median < 5e-4:
        return [f"{finding}, which is implausible. Check the time unit or the sample rate."]
    return []


def starts_late(times: NDArray[np.float64]) -> bool:
    """Whether the wait for the first of `times` (spikes,) dwarfs nearly every later silence."""
    if times.size < _FEWEST or times.min() < 0.25:
        return False
    return bool(times.min() > 10 * np.quantile(np.diff(np.sort(times)), 0.999, method="higher"))


def on_silences(recording: Record) -> Iterator[str]:
    """Notes on long stretches without any spike, which a fit would take as observed."""
    times = recording.times
    if recording.num_trials > 1:
        return
    if starts_late(times):
        yield (
            f"Nothing fires before {recording.starts[0] + times[0]:.10g} s, which counts as "
            f"silence. If that time was not observed, give {flag('start')}."
        )
    if times.size < 2000:
        return
    gaps = np.diff(times)
    if long := int((gaps > max(5, 30 * np.quantile(gaps, 0.999))).sum()):
        first, last = recording.starts[0] + times[gaps.argmax() + np.arange(2)]
        yield (
            f"All units pause for unusually long {counted(long, 'time')}, longest from {first:g} "
            f"to {last:g} s. That counts as silence; if it was not observed, select a time range."
        )
