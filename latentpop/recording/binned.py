"""Counts in bins, as spikes that lie at random within their bins.

That is where a Poisson process puts them, given the counts. Any fixed place would be a rhythm that
the neurons do not have. The draw is seeded, so the same counts always give the same recording.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.assembly import record_of
from latentpop.recording.coded import Coded
from latentpop.recording.ids import Id, Labels
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.support import limits
from latentpop.support.wording import counted

#: Of a bin: how far a listed time may be off the grid, and how far a spike stays from the edges.
_OFF_GRID, _MARGIN = 0.02, 0.001
#: Hz. Counts that would mean more are of wider bins than was said, or are no counts.
_FASTEST = 1000.0


class Bins(NamedTuple):
    starts: NDArray[np.floating]  # (rows,) s
    spans: NDArray[np.float64] | None  # (trials, 2) s, if every bin is listed


def check_counts(counts: NDArray[Any]) -> None:
    if counts.dtype.kind not in "iufb":
        raise InputError(f"Counts must be numbers, not {counts.dtype}.")
    if counts.dtype.kind == "f" and np.isnan(counts).any():
        raise InputError(
            f"{counted(np.isnan(counts).sum(), 'count')} are blank or NaN. Keep only the bins in "
            "which all units were observed."
        )
    is_bad = counts < 0
    if counts.dtype.kind == "f":
        is_bad |= np.isinf(counts) | (counts != np.floor(counts))
    if is_bad.any():
        raise InputError(
            f"Counts must be whole numbers, 0 or more, but one is {counts[is_bad][0]:g}. Rates and "
            "smoothed counts cannot be fitted."
        )


def bins_at(times: NDArray[Any], trials: Coded | None, width: float, *, is_dense: bool) -> Bins:
    """From the bins' starts (rows,), or their centres if all lie halfway between multiples."""
    if not np.isfinite(times).all():
        raise InputError("The time of a bin is missing. Give every row one.")
    trial = trials or Coded.constant(0, len(times))
    first, last = np.full((2, len(trial.values)), [[np.inf], [-np.inf]])
    np.minimum.at(first, trial.codes, times)
    np.maximum.at(last, trial.codes, times)
    places = (times - first[trial.codes]) / width
    if (abs(places - places.round()) > _OFF_GRID).any():
        raise InputError(
            f"The times are not {width:g} s apart, nor a multiple of that. Check the bins' width "
            "and the unit of the times."
        )
    lead = width / 2 * bool(np.allclose(first / width % 1, 0.5, atol=_OFF_GRID))
    starts = first[trial.codes] - lead + width * places.round()
    if not is_dense:
        return Bins(starts, None)
    listed = len(trial.paired(Coded.of(places.round())).values)
    if listed < (((last - first) / width).round() + 1).sum():
        raise InputError(
            f"Empty bins are listed, but not one for every {width:g} s. Check the bins' width, and "
            "give each stretch without a gap its own trial."
        )
    return Bins(starts, np.column_stack([first, last + width]).round(9) - lead)


def scatter(
    bins: Bins,
    counts: NDArray[Any],
    units: Coded,
    trials: Coded | None,
    options: Options,
    labels: Labels,
    notes: Sequence[str],
) -> Record:
    """From the count of each row's unit in that row's bin."""
    width = options.bin_width
    assert width is not None
    limits.check_spikes(int(counts.sum(dtype=float)))
    # One order of the rows, whatever the layout, gives one recording.
    trial = trials or Coded.constant(0, len(counts))
    rows = np.flatnonzero(counts)
    rows = rows[np.lexsort((units.codes[rows], bins.starts[rows], trial.codes[rows]))]
    rows = rows.repeat(counts[rows].astype(np.int64))
    within = np.random.default_rng(0).uniform(_MARGIN, 1 - _MARGIN, len(rows))
    if bins.spans is None and options.duration is None:
        options = replace(options, duration=max(round(bins.starts.max() + width, 9), width))
        notes = [*notes, "No empty bin is listed, so every trial ends with the last bin of any."]
    note = (
        f"Read counts in bins of {1000 * width:g} ms, and put each spike at random in its bin. "
        "Times finer than that mean nothing."
    )
    record = record_of(
        bins.starts[rows] + width * within,
        Coded(units.codes[rows], units.values),
        trials and Coded(trials.codes[rows], trials.values),
        options,
        labels,
        [*notes, note],
        spans=bins.spans,
    )
    if record.rates.max() > _FASTEST:
        raise InputError(
            f"In bins of {width:g} s, a unit would fire at {record.rates.max():.3g} Hz. Check that "
            "these are counts, and their bins' width."
        )
    return record


def from_counts(
    counts: NDArray[Any],
    options: Options,
    unit_ids: Sequence[Id],
    trial_ids: Sequence[Id] | None,
    labels: Labels,
    notes: Sequence[str] = (),
    lengths: NDArray[Any] | None = None,
) -> Record:
    """From (trials, bins, units), or from (bins, units) of trials of these `lengths` end to end."""
    if options.bin_width is None:
        raise InputError(f"Give the seconds in each bin as {flag('bin_width')}.")
    if not counts.size:
        raise InputError(f"There are no counts: their shape is {counts.shape}.")
    check_counts(counts)
    *places, unit = found = np.nonzero(counts)
    if lengths is None:
        (trial, place), lengths = places, np.full(len(counts), counts.shape[1])
    else:
        trial = np.searchsorted(np.cumsum(lengths), places[0], "right")
        place = places[0] - (np.cumsum(lengths) - lengths)[trial]
    spans = np.column_stack([0 * lengths, lengths * options.bin_width]).round(9)
    trials = None if trial_ids is None else Coded(trial, trial_ids)
    bins = Bins(place * options.bin_width, spans)
    return scatter(bins, counts[found], Coded(unit, unit_ids), trials, options, labels, notes)
