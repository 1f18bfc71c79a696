"""The spikes of a few units over one or more trials, checked once and then never changed."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from latentpop.errors import InputError
from latentpop.recording import (
    binned,
    cropping,
    exchange,
    ids,
    indexing,
    joining,
    screening,
    timing,
    trial_labels,
)
from latentpop.recording.assembly import record_of
from latentpop.recording.formats import spikeinterface
from latentpop.recording.ids import Id
from latentpop.recording.observed import with_observed
from latentpop.recording.options import Names, Options
from latentpop.recording.record import Record, revise
from latentpop.recording.tables.spikes import read_table
from latentpop.recording.tables.table import from_frame
from latentpop.support.wording import counted

Duration = float | Mapping[Any, float] | ArrayLike | None


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Recording(Record):
    """Spike times with their units and trials. Immutable, and equal to another of equal values.

    Args:
        times: (spikes,) seconds from the start of each spike's trial, in any order.
        units: (spikes,) the unit id of each spike. Ids are whole numbers or words.
        trials: (spikes,) the trial id of each spike, if there are trials.
        populations: a mapping from unit id to label, or (spikes,) labels. A label may be None.
        duration: seconds; one number for every trial, a mapping from trial id, or a sequence in
            the order of `trial_ids`. Without it, each trial ends at its own last spike.
        unit_ids: all unit ids in the wanted order, silent units included. By default, the ids in
            `units` and the keys of `populations`, sorted naturally.
        trial_ids: likewise for trials and the keys of `duration`.

    Attributes:
        times: (spikes,) seconds, sorted by trial, time and unit; from 0 to the trial's duration.
        unit_index: (spikes,) each spike's position in `unit_ids`.
        trial_index: (spikes,) each spike's position in `trial_ids`.
        unit_ids: (units,) ids.
        trial_ids: (trials,) ids; `(0,)` without trials.
        has_trials: whether the spikes came with trial ids.
        populations: (units,) labels, None where a unit has none.
        durations: (trials,) seconds.
        duration_stated: False if the durations were taken from the last spikes.
        starts: (trials,) the time on the file's clock at which each trial starts, in seconds.
        bin_width: seconds, if the spikes were placed at random within bins of counts; or None.
        gaps: (gaps,) the stretches in which one unit was not observed, with the fields `unit` and
            `trial`, which are positions, and `start` and `stop`, in seconds from the trial's start.
        is_screened: whether `screen` has been applied, as it has by `read`.
        notes: sentences on what was left out or assumed in reading. Equality ignores them.

    Example:
        >>> Recording([0.1, 0.4, 0.3], ["a", "a", "b"], duration=2).rates
        array([1. , 0.5])
    """

    def __init__(
        self,
        times: ArrayLike,
        units: ArrayLike,
        *,
        trials: ArrayLike | None = None,
        populations: Mapping[Any, Any] | Sequence[Any] | ArrayLike | None = None,
        duration: Duration = None,
        unit_ids: Iterable[Id] | None = None,
        trial_ids: Iterable[Id] | None = None,
    ) -> None:
        seconds = timing.as_seconds(times, "times")
        own_units, labels = indexing.index_units(units, populations, unit_ids, seconds.size)
        duration = timing.by_trial_id(duration)
        own_trials = indexing.index_trials(trials, duration, trial_ids, seconds.size)
        lacks_ids = not own_units.values or (own_trials and not own_trials.values)
        if not seconds.size and (duration is None or lacks_ids):
            raise InputError(
                "There are no spikes. For a silent recording, give unit_ids and duration "
                "(and trial_ids if there are trials)."
            )
        options, own = Options(duration), {"population": labels}
        record = record_of(seconds, own_units, own_trials, options, own, (), are_ordered=True)
        self._store(**vars(record), is_sorted=True)

    @classmethod
    def from_dataframe(
        cls,
        table: pd.DataFrame,
        *,
        duration: Duration = None,
        layout: Literal["spikes"] | None = None,
        bin_width: float | None = None,
        time_column: str | None = None,
        unit_column: Names = None,
        trial_column: Names = None,
        ignore_column: Names = None,
    ) -> Self:
        """A recording from a table. Its columns and these options are as for a file in `read`."""
        options = Options(
            duration,
            layout=layout,
            bin_width=bin_width,
            time_column=time_column,
            unit_column=unit_column,
            trial_column=trial_column,
            ignore_column=ignore_column,
        )
        return cls._sharing(read_table(from_frame(table), options))

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        bin_width: float,
        *,
        unit_ids: Iterable[Id] | None = None,
        populations: Sequence[Any] | None = None,
    ) -> Self:
        """A recording from counts (bins, units) or (trials, bins, units) in bins of these seconds.

        Each spike is put at random in its bin, always in the same way. `unit_ids` and
        `populations` have an entry for each unit.
        """
        try:
            array = np.asarray(counts)
        except ValueError:
            raise InputError("counts must be an array, with trials of one length.") from None
        if array.ndim not in (2, 3):
            raise InputError(
                f"counts must be (bins, units) or (trials, bins, units), not {array.shape}."
            )
        count = array.shape[-1]
        names = ids.id_list(range(count) if unit_ids is None else unit_ids, "unit", "unit_ids")
        given = [None] * count if populations is None else populations
        labels = ids.as_vector(given, "populations")
        if not len(names) == len(labels) == count:
            raise InputError(f"unit_ids and populations need an entry for each of {count} units.")
        trials = range(len(array)) if array.ndim == 3 else None
        own: ids.Labels = {"population": [ids.as_label(label) for label in labels]}
        array = array if array.ndim == 3 else array[None]
        record = binned.from_counts(array, Options(bin_width=bin_width), names, trials, own)
        return cls._sharing(record)

    @classmethod
    def _sharing(cls, record: Any) -> Self:
        """A recording that shares the arrays of a plain record."""
        recording = object.__new__(cls)
        recording._store(**vars(record), is_sorted=True)
        return recording

    @classmethod
    def from_trains(
        cls,
        trains: Mapping[Any, ArrayLike] | Iterable[ArrayLike],
        *,
        populations: Mapping[Any, Any] | Sequence[Any] | None = None,
        duration: float | None = None,
    ) -> Self:
        """A recording without trials from one array of spike times (seconds) per unit.

        Args:
            trains: a list, whose units are numbered from 0, or a mapping from unit id. Units keep
                this order, and an empty train is a silent unit.
            populations: a mapping from unit id to label, or one label per train.
            duration: seconds; by default the time of the last spike.
        """
        if isinstance(trains, Mapping | pd.Series):
            by_unit = ids.keyed_by_id(trains, "unit", "trains")
        elif np.iterable(trains) and not isinstance(trains, str | bytes | pd.DataFrame):
            by_unit = dict(enumerate(trains))
        else:
            raise InputError(
                "trains must be a list or a mapping with one array of spike times per unit, "
                f"but got {type(trains).__name__}."
            )
        if populations is not None and not isinstance(populations, Mapping):
            labels = ids.as_vector(populations, "populations")
            if labels.size != len(by_unit):
                raise InputError(
                    f"populations has length {labels.size}, but trains has length "
                    f"{len(by_unit)}. Give one label per train, or a dict from unit id to label."
                )
            populations = dict(zip(by_unit, labels, strict=True))
        times = [timing.checked_train(train, unit) for unit, train in by_unit.items()]
        return cls(
            np.concatenate(times) if times else [],
            np.repeat(np.array(list(by_unit), dtype=object), [train.size for train in times]),
            populations=populations,
            duration=duration,
            unit_ids=list(by_unit),
        )

    @classmethod
    def from_neo(cls, source: Any) -> "Recording":
        """A recording from neo Blocks, whose segments are trials, a Segment, or SpikeTrains.

        Ids come from the `unit_id` or `id` annotation, or else the name or the position. A unit
        counts as observed from its `t_start` to its `t_stop`, in the segments that have it.
        """
        return cls._sharing(exchange.from_neo(source))

    @classmethod
    def from_pynapple(cls, group: Any, trials: Any = None) -> "Recording":
        """A recording from a pynapple TsGroup or Ts, within its time support.

        The trials are the intervals of `trials`, an IntervalSet, or else those of the support.
        """
        return cls._sharing(exchange.from_pynapple(group, trials))

    @classmethod
    def from_spikeinterface(cls, sorting: Any, *, duration: Duration = None) -> "Recording":
        """A recording from a SpikeInterface sorting or analyzer, whose segments are trials.

        Text properties become labels. Times are on the clock of its recording, without the pauses
        in that, and without a `duration` its length is taken too.
        """
        return cls._sharing(spikeinterface.from_object(sorting, duration))

    @classmethod
    def join(cls, recordings: Mapping[Any, "Recording"] | Iterable["Recording"]) -> Self:
        """Several recordings as the trials of one, so that they can share a fit.

        Units are matched by id, and count as unobserved in the recordings that lack them. Each
        trial is named by its recording's key or place, and then its own id if it has one: `a_7`.
        """
        named = recordings if isinstance(recordings, Mapping) else dict(enumerate(recordings))
        named = ids.keyed_by_id(named, "recording", "recordings")
        if not named or not all(isinstance(part, Recording) for part in named.values()):
            raise InputError("join needs a list or a dict of Recordings, as `read` gives them.")

        def joined(field: str) -> list[Id]:
            return [
                f"{key}_{trial}" if part.has_trials else key
                for key, part in named.items()
                for trial in getattr(part, field)
            ]

        trial_ids = ids.id_list(joined("trial_ids"), "trial", "Joining the ids")
        return cls._sharing(joining.join([*named.values()], trial_ids, joined("_parents")))

    def to_neo(self) -> Any:
        """A neo Block with a Segment for each trial and a SpikeTrain for each unit."""
        return exchange.to_neo(self)

    def to_pynapple(self) -> Any:
        """A pynapple TsGroup whose time support is the trials; those that touch are joined.

        Trials without a common clock are laid end to end, 1 s apart. Ids that are not rising
        numbers go into the metadata `unit_id`.
        """
        return exchange.to_pynapple(self)

    def to_dataframe(self) -> pd.DataFrame:
        """One row per spike, with the columns `unit,time[,trial][,population]` and labels."""
        columns = {"unit": pd.Index(self.unit_ids)[self.unit_index], "time": self.times}
        if self.has_trials:
            columns["trial"] = pd.Index(self.trial_ids)[self.trial_index]
        if any(self.populations):
            columns["population"] = pd.Index(self.populations)[self.unit_index]
        for name, own in self.trial_labels.items():
            columns.setdefault(name, pd.Index(own)[self.trial_index])
        return pd.DataFrame(columns)

    def select(
        self,
        units: Iterable[Id] | Id | None = None,
        trials: Iterable[Id] | Id | None = None,
        *,
        where: Mapping[str, Any] | str | None = None,
        start: float | None = None,
        stop: float | None = None,
        exclude: ArrayLike | str | None = None,
    ) -> Self:
        """The units and trials with these ids, in the order given; None keeps all.

        Ids, labels and durations are kept, also durations that were taken from the last spikes.
        `where` keeps the trials with these labels, as in `{"state": "awake", "dose": [1, 10]}`.
        `start` and `stop` (seconds) keep a range of the file's clock, which is the time within
        each trial if all `starts` are 0. `exclude` leaves out stretches of that clock, given as
        `[(14, 26), (90, 95)]`, and splits the trials there. What is left counts from 0 again.
        """
        selection = cropping.subset(self, units, trials)
        if where is not None:
            selection = cropping.subset(
                selection, None, trial_labels.trials_where(selection, where)
            )
        if start is None and stop is None and exclude is None:
            return selection
        return cropping.crop(selection, start, stop, exclude)

    def with_observed(self, observed: Any) -> Self:
        """With the time in which some units were observed. Their spikes outside it are left out.

        Args:
            observed: a dict from unit id to `(start, stop)` or a list of those, in seconds on the
                file's clock; or a table or its file, with the columns `unit,start,stop[,trial]`.
                With `trial`, they count from that trial's start. Other units stay as they are.
        """
        return with_observed(self, observed)

    def with_trial_labels(self, labels: Any) -> Self:
        """With further labels of the trials, by which to select, average and compare them.

        Args:
            labels: a dict from a label's name to its value in each trial, as a list or by trial id;
                or a table or its file, with a column `trial` and one for each label. A table with
                `start` and `stop` (seconds on the file's clock) cuts a recording into its trials.
        """
        return trial_labels.with_trial_labels(self, labels)

    def screen(self, keep: Names = None) -> Self:
        """Without what a sorter or a rig added, and with lost units counted as unobserved.

        `read` does this, and so does every call that fits or scores a recording which has not been
        screened. The `notes` say what went.

        Args:
            keep: what to leave as it is: "repeats" of a row, "copies" of a unit, "artefacts" on
                nearly all units at once or of a noisy one, the "silences" of single units, or
                "all".
        """
        return screening.screen(self, keep)

    def summary(self) -> dict[str, Any]:
        """Counts, times (seconds) and rates (Hz) as plain values, ready for JSON.

        It has `units`, `spikes`, `trials`, `silent_units`, `duration_stated`, and the units'
        `min_rate`, `median_rate` and `max_rate`. `duration` is the total over trials, `last_spike`
        the largest time on the file's clock (None without spikes), and `populations` counts the
        units that carry each label. `start`, `quality` (units of each), `trial_labels` (their
        names), `bin_width` and `notes` are there only if it has them.
        """
        clock = self.times
        extras: dict[str, Any] = {}
        if self.starts.any():
            clock = (clock + self.starts[self.trial_index]).round(9)
            extras["start"] = float(self.starts.min())
        if grades := Counter(filter(None, self.labels.get("quality", ()))):
            extras["quality"] = dict(sorted(grades.items()))
        if self.trial_labels:
            extras["trial_labels"] = list(self.trial_labels)
        if self.bin_width is not None:
            extras["bin_width"] = self.bin_width
        if self.notes:
            extras["notes"] = list(self.notes)
        rates = self.rates
        counts = Counter(label for label in self.populations if label is not None)
        return {
            "units": self.num_units,
            "spikes": self.num_spikes,
            "trials": self.num_trials,
            "last_spike": float(clock.max()) if self.num_spikes else None,
            "duration": math.fsum(self.durations),
            "duration_stated": self.duration_stated,
            "populations": dict(counts),
            "silent_units": int((rates == 0).sum()),
            "min_rate": float(rates.min()),
            "median_rate": float(np.median(rates)),
            "max_rate": float(rates.max()),
            **extras,
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recording):
            return NotImplemented
        names = [member.name for member in fields(self) if member.compare]
        pairs = ((getattr(self, name), getattr(other, name)) for name in names)
        return all(
            np.array_equal(own, theirs) if isinstance(own, np.ndarray) else own == theirs
            for own, theirs in pairs
        )

    def __hash__(self) -> int:
        return hash((self.unit_ids, self.trial_ids, self.num_spikes))

    def __repr__(self) -> str:
        parts = [counted(self.num_units, "unit"), counted(self.num_spikes, "spike")]
        if self.has_trials:
            parts.append(counted(self.num_trials, "trial"))
        parts.append(f"{self.durations.sum():g} s{' in all' * (self.num_trials > 1)}")
        if labels := Counter(filter(None, self.populations)):
            parts.append(f"populations {dict(labels)}")
        if self.notes:
            parts.append(f"{counted(len(self.notes), 'note')} in .notes")
        return f"Recording({', '.join(parts)})"


def assemble(**values: Any) -> Recording:
    """A recording from its fields, which a reader has already checked."""
    return revise(object.__new__(Recording), **values)
