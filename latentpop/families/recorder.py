"""What a family returns from a trial, and the collection of spikes that leads to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike

from latentpop.families.run import Run

_PENDING = 2**16  # spikes held before they are counted and the unobserved ones dropped


@dataclass(frozen=True, eq=False)
class Outcome:
    """One trial, in the family's own unit of time.

    Attributes:
        rates: (steps, populations), or (steps,) for one population; spikes per neuron and unit
            of time in each step.
        spikes: (spikes,) times and (spikes,) neurons' numbers, of the observed neurons. With None,
            the observed units fire as Poisson processes at their population's rate.
        neurons: by name, (size,) values that tell the neurons apart; they go in the units table.
        states: by name, a variable at the start of each bin (bins,) or of each step (steps,).
        final: by name, any arrays at the end of the trial, such as potentials or a density.
    """

    rates: np.ndarray
    spikes: tuple[np.ndarray, np.ndarray] | None = None
    neurons: Mapping[str, ArrayLike] = field(default_factory=dict)
    states: Mapping[str, ArrayLike] = field(default_factory=dict)
    final: Mapping[str, ArrayLike] = field(default_factory=dict)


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
        """Note spikes at exact `times`: one for all, or one each. Those after the end are not."""
        if isinstance(neurons, torch.Tensor):
            neurons = neurons.numpy()
        numbers = np.array(neurons, dtype=np.int64).ravel()
        self._pending.append((np.full(numbers.size, np.asarray(times), dtype=float), numbers))
        self._held += numbers.size + 16
        if self._held > _PENDING:
            self._count()

    def rates(self) -> np.ndarray:
        """`Outcome.rates` of the spikes so far."""
        self._count()
        return self._counts / (self._sizes * self._run.step)

    def spikes(self) -> tuple[np.ndarray, np.ndarray]:
        """`Outcome.spikes` of the spikes so far."""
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


def rates_from_totals(run: Run, times: ArrayLike, totals: ArrayLike) -> np.ndarray:
    """`Outcome.rates` for a solver that picks its own steps.

    `totals` (times,) or (times, populations) is the number of spikes per neuron up to each of
    `times`, which rise from 0 to at least the run's duration.
    """
    edges = np.arange(run.steps + 1) * run.step
    columns = np.asarray(totals, dtype=float).reshape(np.size(times), -1).T
    on_grid = [np.interp(edges, np.asarray(times, dtype=float), column) for column in columns]
    return np.diff(np.stack(on_grid, axis=1), axis=0) / run.step
