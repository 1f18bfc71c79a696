"""The plain fields of a recording, on which the readers and converters build.

`Recording` offers those readers as its methods, so they know only this base class of it.
"""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from latentpop.recording.coded import narrowed
from latentpop.recording.ids import Id

Kind = TypeVar("Kind", bound="Record")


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
    notes: tuple[str, ...] = field(compare=False)

    def __init__(self, **values: Any) -> None:
        self._store(**values)

    def _store(self, *, is_sorted: bool = False, **values: Any) -> None:
        """Sort checked spikes and keep every field in a form that cannot be changed."""
        starts = values.get("starts", np.zeros(len(values["trial_ids"])))
        values["starts"] = np.array(starts, dtype=np.float64)
        labels = dict(values.pop("labels", values.get("_labels", ())))
        values["_labels"] = tuple((name, tuple(labels[name])) for name in sorted(labels))
        values["notes"] = tuple(values.get("notes", ()))
        values.setdefault("bin_width", None)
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
        """(units,) labels of each kind, such as "quality" or "location". A fit ignores them."""
        return dict(self._labels)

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
    def rates(self) -> NDArray[np.float64]:
        """(units,) mean firing rates over all trials, in Hz."""
        return np.bincount(self.unit_index, minlength=self.num_units) / self.durations.sum()


def _order(times: NDArray[np.float64], unit: NDArray[Any], trial: NDArray[Any]) -> NDArray[np.intp]:
    """By trial, time and unit. One key is far faster than three, and only its ties need those."""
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
