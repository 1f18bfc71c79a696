"""Long runs of the population equation, with a different parameter set in each lane.

This is the simulator of the fit by moments. It is the published equation of `meso` at a coarser
resolution than that of `simulate`, and it keeps only each group's expected rate in each bin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.compiled.runs import PopulationRun
from latentpop.simulation.protocol import Prelude
from latentpop.simulation.scheme import FIT_POINTS, sample_stimuli
from latentpop.simulation.switching import draw_paths

#: Steps at a time, whose trace then stays in the processor's cache.
_SEGMENT_STEPS = 640
#: Seconds: the usual step, and one for circuits whose neurons fire several hundred times a second.
STEPS = (0.002, 0.001)
#: The most by which the log hazards of one cohort's members differ. Slow statistics then stay
#: within a few percent of the neurons'.
_COARSENESS = 3.5
#: Hz. Every run begins as if its populations had fired at this rate, and then settles.
_FIRST_RATE = 1.0


class Resolution(NamedTuple):
    """A resolution says how finely the equation is followed."""

    step: float  # s
    age_bins: AgeBins

    @classmethod
    def of(cls, circuit: Circuit, step: float) -> "Resolution":
        """Return the coarse resolution for circuits like this one."""
        return cls(step, choose_age_bins(circuit, step, _COARSENESS, widest=1))


class Protocol(NamedTuple):
    """A protocol holds the stimuli of a run, which first takes `settling` steps without any."""

    stimulus: np.ndarray  # (steps, signals)
    settling: int

    @classmethod
    def of(cls, circuits: Sequence[Circuit], durations: np.ndarray, step: float) -> "Protocol":
        """Lay trials of these `durations` (s) end to end, each with the stimuli of its circuit."""
        lengths = np.round(durations / step).astype(int).tolist()
        parts = [sample_stimuli(c, step, 0, n) for c, n in zip(circuits, lengths, strict=True)]
        settling = round(np.clip(durations.sum() / 6, 2, 20) / step)
        return cls(np.vstack(parts).astype(np.float32), settling)


class Sweep:
    """A sweep runs up to LANES parameter sets once through the same `protocol`.

    Attributes:
        population: (groups,) the population of each group of like neurons.
        shares: (sets, groups) each group's share of its population.
    """

    def __init__(
        self,
        circuit: Circuit,
        resolution: Resolution,
        protocol: Protocol,
        random: np.random.Generator,
    ) -> None:
        step, age_bins = resolution
        chance = np.full(circuit.size.shape, step * _FIRST_RATE)
        prelude = Prelude(chance, np.zeros(chance.shape[1], bool), 0, protocol.settling)
        paths = draw_paths(circuit, len(protocol.stimulus), step, 1, random)
        silence = np.zeros((protocol.settling, protocol.stimulus.shape[1]), np.float32)
        self._run = PopulationRun(
            circuit, step, age_bins, prelude, paths, random, silence, False, FIT_POINTS
        )
        self._stimulus, self._step = protocol.stimulus, step
        self.population = self._run.groups.population
        self.shares = (self._run.groups.size / circuit.size[:, self.population]).numpy()

    def by_population(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (sets, groups, bins) over the neurons, to (sets, populations, bins)."""
        members = np.eye(self.population.max() + 1)[self.population].T
        return (members * self.shares[:, None]).astype(np.float32) @ values

    def run(self, bin: float) -> np.ndarray:
        """Return each group's expected rate (sets, groups, bins) in Hz, in bins of whole steps."""
        width, size = round(bin / self._step), self._run.model.cohorts.size
        self._run.advance(0)
        traces = self._run.traces(self._stimulus, width * max(_SEGMENT_STEPS // width, 1))
        counts = [
            trace.expected[: rows.stop - rows.start].reshape(-1, width, *size.shape).sum(1)
            for rows, trace in traces
        ]
        rates = np.nan_to_num(np.concatenate(counts) / (bin * size), copy=False)
        return np.ascontiguousarray(rates.T[: len(self.shares)])
