"""The plain fields of a recording, on which the readers and converters build.

`Recording` offers those readers as its methods, so they know only this base class of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from latentpop.recording.coded import narrowed
from latentpop.recording.ids import Id

Kind = TypeVar("Kind", bound="Record")
#: A stretch of a trial, in seconds from its start, in which one unit was not observed.
GAP = np.dtype([("unit", "<i8"), ("trial", "<i8"), ("start", "<f8"), ("stop", "<f8")])


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Record:
    """Sorted, unchangeable spikes, from values that are already checked. See `Recording`."""

    times: NDArray[np.float64]
    unit_index: NDArray[np.int64]
    trial_index: NDArray[np.int64]
    unit_ids: tuple[Id, ...]
    trial_ids: tuple[Id, ...]
    has_trials: bool
    populations: tuple[str | None, ...]
    durations: NDArray[np.float64]
    duration_stated: bool
    starts: NDArray[np.float64]
    bin_width: float | None
    _labels: tuple[tuple[str, tuple[str | None, ...]], ...]
    gaps: NDArray[np.void]
    _trial_labels: tuple[tuple[str, tuple[str | None, ...]], ...] = field(compare=False)
    notes: tuple[str, ...] = field(compare=False)
    is_screened: bool = field(compare=False)
    #: (trials,) the file's trial of which each is all or a part, and the time on the file's clock
    #: from which that one counts. Stimuli are timed by these, however the trials are cut.
    _parents: tuple[Id, ...] = field(compare=False)
    _zeros: NDArray[np.float64] = field(compare=False)

    def __init__(self, **values: Any) -> None:
        self._store(**values)

    def _store(self, *, is_sorted: bool = False, **values: Any) -> None:
        """Sort checked spikes and keep every field in a form that cannot be changed."""
        starts = values.get("starts", np.zeros(len(values["trial_ids"])))
        values["starts"] = np.array(starts, dtype=np.float64)
        labels = dict(values.pop("labels", values.get("_labels", ())))
        values["_labels"] = tuple((name, tuple(labels[name])) for name in sorted(labels))
        labels = dict(values.pop("trial_labels", values.get("_trial_labels", ())))
        values["_trial_labels"] = tuple((name, tuple(own)) for name, own in labels.items())
        values["notes"] = tuple(values.get("notes", ()))
        values["_zeros"] = np.array(values.get("_zeros", 0 * values["starts"]), dtype=np.float64)
        values["_parents"] = tuple(values.get("_parents", values["trial_ids"]))
        values["gaps"] = np.sort(values.get("gaps", np.zeros(0, GAP)), order=["trial", "unit"])
        values = {"bin_width": None, "is_screened": False} | values
        # A revised copy shares the arrays that it keeps, which are sorted already.
        if not is_sorted:
            unit = narrowed(values["unit_index"], len(values["unit_ids"]))
            trial = narrowed(values["trial_index"], len(values["trial_ids"]))
            order = _order(values["times"], unit, trial)
            values["times"], unit, trial = values["times"][order], unit[order], trial[order]
            del order
            values |= {"unit_index": unit.astype(np.int64), "trial_index": trial.astype(np.int64)}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._store(**state)  # copies of arrays would otherwise be writable

    @property
    def labels(self) -> dict[str, tuple[str | None, ...]]:
        """The labels (units,) of each kind, such as "quality" or "location". Fits ignore them."""
        return dict(self._labels)

    @property
    def trial_labels(self) -> dict[str, tuple[str | None, ...]]:
        """The trials' labels (trials,) of each kind, as text. Equality ignores them."""
        return dict(self._trial_labels)

    @property
    def num_units(self) -> int:
        """The number of units, silent ones included."""
        return len(self.unit_ids)

    @property
    def num_trials(self) -> int:
        """The number of trials, silent ones included; 1 without trials."""
        return len(self.trial_ids)

    @property
    def num_spikes(self) -> int:
        """The number of spikes of all units in all trials."""
        return self.times.size

    @property
    def observed(self) -> NDArray[np.float64]:
        """The seconds (units,) for which each unit was observed: all trials, less its `gaps`."""
        gaps, total = self.gaps, self.durations.sum()
        left = total - np.bincount(gaps["unit"], gaps["stop"] - gaps["start"], self.num_units)
        return np.where(left > 1e-9 * total, left, 0)

    @property
    def rates(self) -> NDArray[np.float64]:
        """The mean firing rates (units,) in Hz, over the time in which each was observed."""
        spikes, seconds = np.bincount(self.unit_index, minlength=self.num_units), self.observed
        return spikes / np.where(seconds > 0, seconds, np.inf)


def _order(times: NDArray[np.float64], unit: NDArray[Any], trial: NDArray[Any]) -> NDArray[np.intp]:
    """Sort by trial, time and unit. One key is far faster than three, which only ties need."""
    key = trial * np.float64(2 * np.abs(times).max(initial=0) + 1)
    key += times
    order = np.argsort(key, kind="stable")
    key = key[order]
    is_tied = np.append(False, key[1:] == key[:-1])[: len(key)]
    is_tied[:-1] |= is_tied[1:]
    tied = order[is_tied]
    order[is_tied] = tied[np.lexsort((unit[tied], times[tied], trial[tied]))]
    return order


def revise(record: Kind, **values: Any) -> Kind:
    """A copy with other, already checked, values in some fields."""
    copy = object.__new__(type(record))
    copy._store(**(vars(record) | values), is_sorted="times" not in values)
    return copy


def all_labels(record: Record) -> dict[str, tuple[str | None, ...]]:
    """The labels of each kind, with the populations if there are any."""
    return record.labels | ({"population": record.populations} if any(record.populations) else {})


def with_spikes(record: Kind, kept: NDArray[np.bool_]) -> Kind:
    """A copy with only the spikes that are `kept` (spikes,)."""
    names = ("times", "unit_index", "trial_index")
    return record if kept.all() else revise(record, **{n: getattr(record, n)[kept] for n in names})


def with_notes(record: Kind, *notes: str) -> Kind:
    return revise(record, notes=(*record.notes, *notes))


def with_labels_by_id(record: Kind, labels: Mapping[str, Mapping[Any, str | None]]) -> Kind:
    """A copy whose trials have these `labels`, each given by the id of the file's trial."""
    by_place = {name: [*map(own.get, record._parents)] for name, own in labels.items()}
    return revise(record, trial_labels=by_place)
