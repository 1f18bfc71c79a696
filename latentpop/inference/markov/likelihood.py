"""The log-likelihood of spikes under an `HMM`, its gradient, and the smoothed states.

In the state s, unit i has the hazard h = exp(log_rate[i, s] + recovery[i, age] + u), where the age
is the time since its last spike, and u is its population's input from stimuli and recurrence. The
likelihood is prod(h at the spikes) exp(-integral of h), averaged over all paths of the states.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from latentpop.inference.markov.chain import filter_states, reverse_states, sample_backward
from latentpop.inference.markov.layout import (
    Dynamics,
    Units,
    Workspace,
    from_lanes,
    new_workspace,
    to_lanes,
)
from latentpop.inference.markov.segments import Batch, spike_ages, spike_substeps
from latentpop.inference.markov.units import expose_unit, gather_evidence, unit_gradients
from latentpop.simulation.compiled.lanes import allocate
from latentpop.simulation.renewal import AGES
from latentpop.support.deferred import Tensor
from latentpop.support.threads import in_threads

Array = TypeVar("Array", np.ndarray, Tensor)


class HMM(NamedTuple, Generic[Array]):
    """This hidden Markov model is all that the likelihood depends on, beside the `Clock`."""

    log_rate: Array  # (units, states) log Hz, once recovered from the last spike
    recovery: Array  # (units, ages) added to the log hazard
    transition: Array  # (states, states) the chances of one step, from row to column
    start: Array  # (2, states) the chances in the middle of a trial, and at its opening
    steady: Array  # (populations, states) Hz
    coupling: Array  # (targets, sources) log hazard per Hz
    release: Array  # (populations,) the share by which a synapse follows its source in a step
    stimulus_gain: Array  # (populations, signals)


class Clock(NamedTuple):
    """A clock ties the units to the chain, by the length of a step and each unit's population."""

    step: float  # s
    population: np.ndarray  # (units,)


class Passes:
    """Passes run the kernels for one model and the units that are `present` (all by default).

    A result that is a view of the workspace lasts until this thread's next pass.
    """

    _local = threading.local()

    def __init__(
        self,
        hmm: HMM[np.ndarray],
        clock: Clock,
        present: np.ndarray | None = None,
        reported: np.ndarray | None = None,
    ) -> None:
        self.hmm, self.states = hmm, len(hmm.transition)
        #: (populations, states) the activity that a smoother gives each state.
        self.reported = hmm.steady if reported is None else reported
        self._is_coupled = bool(hmm.coupling.any())
        log_rate = hmm.log_rate + math.log(clock.step)
        self._units = Units(
            np.arange(len(log_rate)) if present is None else present.astype(np.int64),
            clock.population.astype(np.int64),
            AGES / clock.step,
            np.exp(hmm.recovery),
            to_lanes(np.exp(log_rate)),
            # This rate stays in Hz, so that the likelihood is a density of times in seconds.
            to_lanes(hmm.log_rate),
        )
        self._dynamics = Dynamics(
            *map(to_lanes, (hmm.transition, hmm.start, hmm.steady)),
            *(np.ascontiguousarray(part, np.float32) for part in (hmm.coupling, hmm.release)),
        )
        self._backward = to_lanes(hmm.transition.T)

    def workspace(self, steps: int) -> Workspace:
        """Return this thread's workspace, with room for so many `steps` at least."""
        shape = (len(self.hmm.log_rate), len(self.hmm.steady), self.states)
        kept = getattr(self._local, "kept", None)
        if kept is None or kept[0] != shape or len(kept[1].terms) < steps:
            kept = self._local.kept = shape, new_workspace(steps, *shape)
        return kept[1]

    def forward(self, batch: Batch, is_coupled: bool = False) -> Workspace:
        """Run the filter. The workspace may be longer than the batch."""
        work = self.workspace(steps := int(batch.rows[-1]))
        work.drive[:steps] = batch.signals @ self.hmm.stimulus_gain.T if batch.signals.size else 0
        gather_evidence(batch, self._units, work)
        if len(batch.gain):
            work.hazard[:, :, :steps] *= batch.gain.T[:, None, :, None]
        filter_states(batch, self._dynamics, work, is_coupled or self._is_coupled)
        return work

    def _reverse(self, batch: Batch, work: Workspace, through_feedback: bool) -> Dynamics:
        dynamics = self._dynamics
        by_coupling = allocate(*dynamics.coupling.shape)
        slopes = Dynamics._make(np.zeros_like(part) for part in dynamics)
        reverse_states(batch, dynamics, self._backward, work, slopes, by_coupling, through_feedback)
        return slopes._replace(coupling=by_coupling.sum(-1))

    def smooth(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return p(state | all spikes) (steps, states), and exp(u) (steps, populations, states)."""
        work, steps = self.forward(batch), batch.rows[-1]
        self._reverse(batch, work, False)
        chances = from_lanes(work.smoothed[:steps], self.states).clip(0)
        return chances, from_lanes(work.factor[:steps], self.states)

    def sample_path(self, batch: Batch, random: np.random.Generator) -> np.ndarray:
        """Draw states (steps,) from the posterior that the last pass, over `batch`, has left."""
        steps = int(batch.rows[-1])
        path = np.zeros(steps, np.int64)
        sample_backward(batch, self._backward, self.workspace(steps), random.random(steps), path)
        return path

    def exposure(self, batch: Batch, unit: int) -> np.ndarray:
        """Return the integral (steps,) of a unit's recovery over each step, in steps."""
        work = self.workspace(steps := int(batch.rows[-1]))
        expose_unit(batch, self._units, unit, work)
        return work.exposure[unit, :steps]

    def slopes(
        self, batch: Batch, through_feedback: bool, scored: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the batch's log-likelihood without the recovery at spikes, and then its slopes.

        Those are in `log_rate`, `rate` and `recovery` of `Units`, in the `Dynamics`, and in the
        stimulus gain. The first three are of the `scored` units, by default those that are present.
        """
        units, steps = self._units, batch.rows[-1]
        units = units if scored is None else units._replace(present=scored.astype(np.int64))
        work = self.forward(batch, through_feedback)
        for unit in () if scored is None else scored.tolist():
            self.exposure(batch, unit)
        dynamics = self._reverse(batch, work, through_feedback)
        by_unit = [np.zeros_like(part) for part in (units.log_rate, units.rate, units.recovery)]
        unit_gradients(batch, units, work, *by_unit)
        by_stimulus = work.drive_slope[:steps].T @ batch.signals
        return [work.terms[:steps].sum(), *by_unit, *dynamics, by_stimulus]


def smooth_chain(
    batch: Batch, evidence: np.ndarray, transition: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the posterior (steps, states) of a plain Markov chain through the whole batch.

    `evidence` (steps, states) is the log-likelihood of each step in each state.
    """
    (steps, states), nothing = evidence.shape, np.zeros((1, 1), np.float32)
    whole = batch._replace(rows=batch.rows[[0, -1]], lengths=batch.lengths[:1])
    starts, steady = to_lanes(np.array([start, start])), to_lanes(np.zeros((1, states)))
    dynamics = Dynamics(to_lanes(transition), starts, steady, nothing, nothing[0])
    work, slopes = new_workspace(steps, 0, 1, states), Dynamics._make(map(np.zeros_like, dynamics))
    work.evidence[:] = to_lanes(evidence)
    filter_states(whole, dynamics, work, False)
    reverse_states(whole, dynamics, to_lanes(transition.T), work, slopes, allocate(1, 1), False)
    return from_lanes(work.smoothed, states).clip(0)


class Likelihood:
    """This is the likelihood of `batches`. Segments are independent, given each unit's last spike.

    `intervals` (units, ages) counts the spikes that came at each age since the one before.
    """

    def __init__(self, batches: Sequence[Batch], clock: Clock) -> None:
        self.batches, self.clock = batches, clock
        self.intervals = np.zeros((len(batches[0].previous), len(AGES) - 1))
        for batch in batches:
            np.add.at(self.intervals, spike_ages(batch, clock.step), 1)

    @cached_property
    def signal_moments(self) -> np.ndarray:
        """These are the mean products (signals, signals) of the stimuli's signals."""
        products = sum(batch.signals.T.astype(float) @ batch.signals for batch in self.batches)
        return np.asarray(products) / sum(len(batch.signals) for batch in self.batches)

    def summed(self, run: Callable[[Batch], list[np.ndarray]]) -> list[np.ndarray]:
        """Sum each of the arrays that `run` returns over the batches."""
        parts = zip(*in_threads(run, self.batches), strict=True)
        return [np.sum(part, axis=0, dtype=float) for part in parts]

    def value_and_gradient(self, hmm: HMM[np.ndarray]) -> tuple[float, HMM[np.ndarray]]:
        """Return the log density of the spike times in seconds, and its slope in each array.

        Where the feedback is unstable the slopes overflow, and are given as 0. A line search then
        backs off by the low value alone, and the guide learns nothing from that draw.
        """
        # Without steady activities there is no feedback, nor any slope in the coupling.
        passes, through_feedback = Passes(hmm, self.clock), bool(hmm.steady.any())
        value, *slopes = self.summed(lambda batch: passes.slopes(batch, through_feedback))
        value += (self.intervals * hmm.recovery).sum()
        if not all(np.isfinite(part).all() for part in slopes):
            return float(value), HMM._make(map(np.zeros_like, hmm))
        by_log_rate, by_rate, by_recovery, *rest = slopes
        in_lanes = (by_log_rate, by_rate, *rest[:3])  # with the transition, start and steady
        by_log_rate, by_rate, *by_chain = (from_lanes(part, passes.states) for part in in_lanes)
        by_log_rate = by_log_rate + by_rate * np.exp(hmm.log_rate) * self.clock.step
        by_recovery = self.intervals + by_recovery * np.exp(hmm.recovery)
        gradient = HMM(by_log_rate, by_recovery, *by_chain, *rest[3:])
        return float(value), gradient

    def by_step(self, hmm: HMM[np.ndarray], present: np.ndarray | None = None) -> np.ndarray:
        """Return each step's log-likelihood given those before, for the `present` units alone."""
        passes, clock = Passes(hmm, self.clock, present), self.clock
        counted = np.zeros(len(hmm.recovery))
        counted[slice(None) if present is None else present] = 1

        def run(batch: Batch) -> np.ndarray:
            terms = passes.forward(batch).terms[: batch.rows[-1]]
            unit, age = spike_ages(batch, clock.step)
            recovery = counted[unit] * hmm.recovery[unit, age]
            return terms + np.bincount(spike_substeps(batch, 1), recovery, len(terms))

        return np.concatenate(in_threads(run, self.batches))
