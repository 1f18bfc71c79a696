"""Spikes that no neuron fired: rows that are listed twice, and artefacts on nearly all units.

Both are coincidences that are too exact for neurons. Synchrony and bursts make coincidences too,
but those fade smoothly with the lag. So each test asks for a sharp peak beside its flanks.
"""

import numpy as np
from numpy.typing import NDArray

from latentpop.recording import signs
from latentpop.recording.cropping import joint_clock
from latentpop.recording.intervals import ranges
from latentpop.recording.options import flag
from latentpop.recording.presence import periods_of, spikes_by_unit
from latentpop.recording.record import Kind, with_notes, with_spikes
from latentpop.support.notes import Note
from latentpop.support.wording import counted

#: A peak is sharp if it is this many times as dense as its flanks.
SHARP = 5.0
#: Seconds within which two spikes may be one: 5 samples at 10 kHz, and 16 at 30 kHz.
WINDOW = 0.00055
#: Seconds. On a coarser grid, neurons that fire together cannot be told from copies or artefacts.
COARSEST = 0.0011
#: An artefact reaches this share of the units, and this many.
_NEARLY_ALL, _FEWEST_UNITS = 0.7, 4
#: The spans (s) within which it may do so, and the most of all spikes that artefacts may then be.
#: A network that locks fires within the widest span too, but then hardly at any other time.
_SPANS = {WINDOW: 0.2, 0.00025: 1.0, 0.0001: 1.0, 0.0: 1.0}
_TIE = 1e-7  # s


def on_left_out(what: str, kind: str) -> Note:
    """The warning that says `what` went, and how to keep spikes of that `kind`."""
    return Note(f"Left out {what}. To keep them, give {flag('keep', kind)}.", kind, "warning")


def without_repeats(recording: Kind) -> Kind:
    """Without the spikes that repeat their unit's last one exactly.

    On a coarse grid, a fast unit has some by chance: half as many as it has at each further tick.
    """
    clock, unit, count = joint_clock(recording)[0], recording.unit_index, recording.num_units
    # Ties are sorted by unit, so a repeat follows its original.
    is_repeat = np.append(False, (np.diff(clock) == 0) & (np.diff(unit) == 0))[: len(unit)]
    if not is_repeat.any():
        return recording
    repeats, tick = np.bincount(unit[is_repeat], minlength=count), signs.grain(recording.times)
    for own, train in enumerate(spikes_by_unit(recording)):
        lags = np.diff(clock[train])
        near = max(np.count_nonzero((lags > 0) & (lags < (n + 0.5) * tick)) / n for n in (1, 10))
        if repeats[own] <= SHARP * near / 2:
            is_repeat[train] = False
    if not is_repeat.any():
        return recording
    what = f"{counted(is_repeat.sum(), 'spike')} listed twice, with the same unit and time"
    return with_notes(with_spikes(recording, ~is_repeat), on_left_out(what, "repeats"))


def _events(spans: NDArray[np.float64], firsts: NDArray[np.intp], reach: int, span: float) -> int:
    """How many separate events there are among the runs of spikes that last `span` or less."""
    return int(np.count_nonzero(np.diff(firsts[spans <= span + _TIE], prepend=-reach) >= reach))


def without_artefacts(recording: Kind) -> Kind:
    """Without the events in which nearly all of the observed units fire at one instant.

    Where neurons fire together, twice the span holds many times as many such events. An artefact
    fits into the narrow span already.
    """
    is_active, tick = recording.rates > 0, signs.grain(recording.times)
    is_enough = is_active.sum() >= _FEWEST_UNITS and recording.num_spikes >= 5 * signs.FEWEST
    if not is_enough or tick > COARSEST:
        return recording
    clock, present = joint_clock(recording)[0], is_active.sum()
    if len(recording.gaps):
        periods = periods_of(recording)
        places = np.searchsorted(periods.spans[:, 0], clock + _TIE, "right") - 1
        present = (periods.is_present & is_active).sum(1)[places]
    # Each spike opens a run of as many as make nearly all units.
    sizes = np.maximum(np.ceil(_NEARLY_ALL * present), _FEWEST_UNITS).astype(np.int64)
    lasts = np.arange(len(clock)) + (sizes - 1)
    spans = clock.take(lasts, mode="clip") - clock
    firsts = np.flatnonzero((spans <= 2 * WINDOW + tick + _TIE) & (lasts < len(clock)))
    spans, reach = spans[firsts], int(sizes.min())
    found = {}
    for span, most in _SPANS.items():
        tight, loose = (_events(spans, firsts, reach, s) for s in (span, 2 * span + tick))
        # A doubled span makes a chance event about 2^(reach - 1) times as likely.
        is_sharp = tight * (reach - 1) >= 6 and loose - tight <= tight / SHARP
        if is_sharp and tight * reach <= most * len(clock):
            found[span] = tight
    if not found:
        return recording
    # The narrowest span that has nearly all of them takes the fewest true spikes with them.
    span = min(span for span, events in found.items() if events >= 0.98 * max(found.values()))
    firsts = firsts[spans <= span + _TIE]
    kept = np.ones(len(clock), bool)
    kept[ranges(firsts, lasts[firsts] + 1)[0]] = False
    what = f"{counted((~kept).sum(), 'spike')} in {counted(found[span], 'artefact')}"
    note = on_left_out(f"{what}, which came at the same instant on nearly all units", "artefacts")
    return with_notes(with_spikes(recording, kept), note)
