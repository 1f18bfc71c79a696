"""Long runs of the population equation, with a different parameter set in each lane.

This is the simulator of the fit by moments. It is the published equation at a coarser resolution
than that of `simulate`, and it keeps only each group's expected rate in bins.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.tuning import pack_group_tuning
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.scheme import FIT_POINTS, sample_stimuli
from latentpop.simulation.switching import draw_paths
from latentpop.support.threads import stop_if_abandoned

#: Steps at a time, whose trace then stays in the processor's cache.
_CHUNK = 640
#: Seconds: the usual step, and one for circuits whose neurons fire several hundred times a second.
STEPS = (0.002, 0.001)
#: The most by which the log hazards of one cohort's members differ. Slow statistics then stay
#: within a few percent of the neurons'.
_COARSENESS = 3.5
#: Hz. Every run begins as if its populations had fired at this rate, and then settles.
_FIRST_RATE = 1.0


class Resolution(NamedTuple):
    """How finely the equation is followed."""

    step: float  # s
    age_bins: AgeBins

    @classmethod
    def of(cls, circuit: Circuit, step: float) -> "Resolution":
        """The coarse resolution for circuits like this one."""
        return cls(step, choose_age_bins(circuit, step, _COARSENESS, widest=1))


class Protocol(NamedTuple):
    """The stimuli of a run, which begins with `settling` steps that are not kept."""

    stimulus: np.ndarray  # (steps, signals)
    settling: int

    @classmethod
    def of(cls, circuits: Sequence[Circuit], durations: np.ndarray, step: float) -> "Protocol":
        """Trials of these `durations` (s) end to end, each with the stimuli of its circuit."""
        lengths = np.round(durations / step).astype(int).tolist()
        parts = [sample_stimuli(c, step, 0, n) for c, n in zip(circuits, lengths, strict=True)]
        settling = round(np.clip(durations.sum() / 6, 2, 20) / step)
        return cls(np.vstack(parts).astype(np.float32), settling)


class Sweep:
    """Up to LANES parameter sets that run through the same `protocol`.

    Attributes:
        population: (groups,) that of each group of like neurons.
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
        groups, tuning = split_circuit(circuit, step, FIT_POINTS)
        self.population = groups.population
        self.shares = (groups.size / circuit.size[:, groups.population]).numpy()
        packed = layout.pack_groups(circuit, step, age_bins, groups)
        self._model = layout.Model(*packed, layout.no_units())
        paths = draw_paths(circuit, len(protocol.stimulus), step, 1, random)
        self._tuning = tuning and pack_group_tuning(tuning, paths, age_bins)
        chance = np.full((1, circuit.size.shape[1], LANES), step * _FIRST_RATE)
        inputs = random.standard_normal((1, circuit.input_tau.shape[1], LANES))
        self._state = start_state(
            self._model, chance, inputs, random, -protocol.settling, self._tuning
        )
        self._protocol, self._step, self._key = protocol, step, int(random.integers(2**63))

    def by_population(self, values: np.ndarray) -> np.ndarray:
        """The means (sets, populations, bins) over neurons of `values` (sets, groups, bins)."""
        members = np.eye(self.population.max() + 1)[self.population].T
        return (members * self.shares[:, None]).astype(np.float32) @ values

    def run(self, bin: float) -> np.ndarray:
        """Each group's expected rate (sets, groups, bins) in Hz, in bins of whole steps."""
        width, size = round(bin / self._step), self._model.cohorts.size
        counts = [
            trace.expected[:steps].reshape(-1, width, *size.shape).sum(1)
            for steps, trace in self._chunks(width * max(_CHUNK // width, 1))
        ]
        rates = np.nan_to_num(np.concatenate(counts) / (bin * size), copy=False)
        return np.ascontiguousarray(rates.T[: len(self.shares)])

    def _chunks(self, chunk: int) -> Iterator[tuple[int, layout.Trace]]:
        """Let the circuits settle, and then yield the length and the trace of each chunk."""
        (scheme, cohorts, _), (stimulus, settling) = self._model, self._protocol
        trace, free = layout.trace_for(self._model, chunk), layout.all_free(len(self.population))
        silence = np.zeros((1, stimulus.shape[1]), np.float32)
        for start in (*range(-settling, 0, chunk), *range(0, len(stimulus), chunk)):
            stop_if_abandoned()
            stop = min(start + chunk, 0 if start < 0 else len(stimulus))
            given = (silence if start < 0 else stimulus[start:], free, self._key)
            advance(scheme, cohorts, self._state, 0, start, stop, *given, trace, self._tuning)
            if start >= 0:
                yield stop - start, trace
