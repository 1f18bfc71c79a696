"""From spikes whose times count from the start of their trials to a record."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, indexing, signs, timing
from latentpop.recording.coded import Coded
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.support import limits


def record_of(
    times: NDArray[np.floating],
    units: Coded,
    trials: Coded | None,
    options: Options,
    labels: Mapping[str, Sequence[str | None]],
    notes: Sequence[str],
    *,
    spans: NDArray[np.float64] | None = None,
    locate: ids.Locate = ids.at_position,
    are_ordered: bool = False,
) -> Record:
    """Check the spikes and build their record. Units keep their order.

    Trials are sorted, unless they `are_ordered` or the file has their `spans` (trials, 2).
    """
    duration = timing.by_trial_id(options.duration)
    declared = list(duration) if isinstance(duration, dict) and spans is None else []
    if trials is None:
        indexing.check_one_trial(declared)
    own = trials or Coded.constant(declared[0] if declared else 0, len(times))
    own = own.in_natural_order(declared) if spans is None and not are_ordered else own
    limits.check_count(len(units.values), limits.UNITS, "units")
    limits.check_count(len(own.values), limits.TRIALS, "trials")
    ends = None if duration is None else timing.stated_durations(duration, own.values)
    if spans is not None:
        if ends is not None and not np.allclose(ends, spans[:, 1], rtol=0, atol=1e-6):
            raise InputError(
                f"The file's first trial ends at {spans[0, 1]:g} s, and not all end at the stated "
                f"duration. Leave that out, or keep a part with {flag('stop')}."
            )
        starts, ends = spans.T
    else:
        starts = np.full(len(own.values), _origin(times, options.start))
    if starts.any():
        times = times - starts[own.codes]
    timing.check_times(times, locate)

    def describe(spike: int) -> str:
        trial = f" in trial {own.values[own.codes[spike]]!r}" if trials else ""
        return f"unit {units.values[units.codes[spike]]!r}{trial}"

    lengths = None if ends is None else ends - starts
    times, lengths = timing.within_trials(times, own.codes, own.values, lengths, describe)
    return Record(
        times=times,
        unit_index=units.codes,
        trial_index=own.codes,
        unit_ids=tuple(units.values),
        trial_ids=tuple(own.values),
        has_trials=trials is not None or list(own.values) != [0],
        populations=tuple(labels.get("population", [None] * len(units.values))),
        durations=lengths,
        duration_stated=ends is not None,
        starts=starts,
        labels={name: each for name, each in labels.items() if name != "population"},
        notes=notes,
        bin_width=options.bin_width,
    )


def _origin(times: NDArray[np.floating], start: float | None) -> float:
    """With a start, negative times are kept until the range is cut. Trials then begin before 0."""
    if start is None or not (times < -timing.ROUNDING).any():
        return 0.0
    return float(np.min(times, initial=start, where=np.isfinite(times)))


def check_layout(
    times: NDArray[np.floating], units: Coded, trials: Coded | None, *, is_in_order: bool = True
) -> None:
    """Refuse spikes that bear the marks of a misread layout.

    `is_in_order` says that the file has no other reason to list a train's times out of order.
    """
    train = units.paired(trials).codes
    anyway = f"To read it as it is, give {flag('layout', 'spikes')}."
    if is_in_order and signs.starts_again(times, train):
        raise InputError(
            "The times of most units rise, and then start again, as if several trials or neurons "
            f"had one id and would be laid over each other. Add the trial or the channel. {anyway}"
        )
    if signs.is_lattice(times, train):
        raise InputError(
            "Every unit has the same, evenly spaced times, so these look like bins and not like "
            f"spikes. Give a column of counts, and {flag('bin_width')}. {anyway}"
        )
    zeros = np.bincount(train[times == 0])
    if zeros.sum() >= max(signs.FEWEST, len(times) / 2) and not (times % 1).any():
        raise InputError(
            "Most of the times are 0 and the rest are whole numbers, so these look like binned "
            f"counts and not like spike times. Give their seconds as {flag('bin_width')}. {anyway}"
        )
    if zeros.max(initial=0) >= 3 and np.count_nonzero(times) >= signs.FEWEST:
        raise InputError(
            f"One unit has {zeros.max():,} spikes at exactly 0, as if its times were padded with "
            f"zeros. Remove those. {anyway}"
        )
    if trials and signs.follow_each_other(times, trials.in_natural_order().codes):
        raise InputError(
            "Each trial's spikes come after those of the one before, as on a session's clock, but "
            "times must count from the start of their trial. Subtract that start, or read one long "
            f"stretch by naming the trials' column as {flag('ignore_column')}. {anyway}"
        )
