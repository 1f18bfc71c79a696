"""Collect a trial's spikes, and make of them the rates and spikes of an `Outcome`."""

import numpy as np
from numpy.typing import ArrayLike

from latentpop.families.family import Run

_PENDING = 2**16  # spikes held before they are counted and the unobserved ones dropped


class Recorder:
    """Counts the spikes of all neurons and keeps those of the observed ones."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._sizes = np.array(list(run.family.populations.values()))
        self._counts = np.zeros((run.steps, len(self._sizes)))
        self._observed = np.zeros(self._sizes.sum(), dtype=bool)
        self._observed[run.observed] = True
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._held = 0
        self._kept = [(np.empty(0), np.empty(0, dtype=np.int64))]

    def add(self, step: int, neurons: ArrayLike) -> None:
        """Note that `neurons` (spikes,) fired in a step. A number given twice is two spikes."""
        self.add_events((step + 0.5) * self._run.step, neurons)

    def add_events(self, times: ArrayLike, neurons: ArrayLike) -> None:
        """Note spikes at exact `times`, one for all or one each. Any after the end are dropped."""
        numbers = np.asarray(neurons).astype(np.int64).ravel()  # a copy, also of a tensor
        self._pending.append((np.full(numbers.size, np.asarray(times), dtype=float), numbers))
        self._held += numbers.size + 16
        if self._held > _PENDING:
            self._count()

    def rates(self) -> np.ndarray:
        """Return `Outcome.rates` for the spikes so far."""
        self._count()
        return self._counts / (self._sizes * self._run.step)

    def spikes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `Outcome.spikes` for the spikes so far."""
        self._count()
        times, neurons = map(np.concatenate, zip(*self._kept, strict=True))
        return times, neurons

    def _count(self) -> None:
        if not self._pending:
            return
        times, neurons = map(np.concatenate, zip(*self._pending, strict=True))
        self._pending, self._held = [], 0
        inside = times < self._run.duration
        times, neurons = times[inside], neurons[inside]
        steps = np.minimum((times / self._run.step).astype(np.int64), self._run.steps - 1)
        np.add.at(self._counts, (steps, self._sizes.cumsum().searchsorted(neurons, "right")), 1)
        kept = self._observed[neurons]
        self._kept.append((times[kept], neurons[kept]))
