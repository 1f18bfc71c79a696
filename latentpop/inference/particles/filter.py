"""A particle filter and a fixed-lag smoother for the hidden activity.

Particle i is one run of the population equation, with a weight W_i. For each window of a few steps,

    p(the window's spikes | earlier spikes) = sum_i W_i p(the window's spikes | particle i),

and the summands become the new weights. Particles are resampled once fewer than half are effective.
This module prepares the arrays. The loops are in `kernels`, and `proposal` guides shared inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from latentpop.inference.particles import kernels
from latentpop.inference.particles.kernels import Course, Particles, Record, Schedule, schedule_of
from latentpop.inference.particles.proposal import look_ahead
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.inference.particles.settings import Settings
from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.scheme import FIT_POINTS, build_membranes


class UnitModels(NamedTuple):
    """These are model neurons for the recorded trains. The first `observed` weigh the particles.

    The rest give a train's likelihood under other values, and do not affect the weights.
    """

    train: np.ndarray  # (models,)
    population: np.ndarray  # (models,)
    offsets: np.ndarray  # (models, VARYING)
    observed: int


def observed_units(population: np.ndarray, offsets: np.ndarray) -> UnitModels:
    """Return one model for each train, all of which weigh the particles."""
    return UnitModels(np.arange(len(population)), population, offsets, len(population))


def build_model(circuit: Circuit, units: UnitModels, step: float, ages: AgeBins) -> layout.Model:
    """Return the kernels' constants, with units that have no spikes yet."""
    offsets = torch.tensor(units.offsets).expand(len(circuit.size), -1, -1)
    membranes = layout.pack_membranes(build_membranes(circuit, step, units.population, offsets))
    silent = layout.silent_units(units.population, membranes)._replace(observed=units.observed)
    return layout.Model(*layout.pack_circuit(circuit, step, ages, FIT_POINTS), silent)


def with_spikes(model: layout.Model, segment: Segment, train: np.ndarray) -> layout.Model:
    """Give each of the model's units the spikes of its `train` in the segment."""
    units = model.units._replace(spikes=segment.spikes, first=segment.first[train])
    if segment.is_absent is not None:
        units = units._replace(is_absent=segment.is_absent[train])
    return model._replace(units=units)


class Run(NamedTuple):
    """These are the arguments of the kernels, for one segment."""

    model: layout.Model
    particles: Particles
    course: Course
    record: Record


class ParticleFilter:
    """A filter holds particles in the state before time 0, and runs them through any segment."""

    def __init__(
        self,
        circuit: Circuit,
        units: UnitModels,
        observations: Observations,
        particles: int,
        random: np.random.Generator,
        settings: Settings = Settings(),
    ) -> None:
        self.circuit, self.observations, self.settings = circuit, observations, settings
        self._units, self._random, self._vectors = units, random, -(-particles // LANES)
        self._step = step = observations.step
        self._model = build_model(circuit, units, step, observations.age_bins(circuit))
        spacing = 1 / max(observations.rates.sum(), 1e-9)
        #: The steps between two weighings. There is about one spike in each window.
        self.window = max(1, round(np.clip(spacing, *settings.window_seconds) / step))
        self._slowest_input = max(circuit.input_tau[0].tolist(), default=0)
        #: The share of a sum over a particle's past that still counts a window later. Later spikes
        #: revise such a sum by zero on average, so forgetting costs a little precision and saves
        #: much noise. It lasts for four time constants of the input that spikes pin down last.
        seconds = np.clip(4 * self._slowest_input, *settings.memory_seconds)
        self.memory = np.exp(-self.window * step / seconds)
        #: The steps at which the windows of the free run before time 0 begin.
        self.prelude = np.arange(-observations.free_steps(circuit), 0, self.window)
        self._held, self._given = self._hold()
        self._released: layout.State | None = None
        self._workspaces: dict[bool, Particles] = {}
        self._no_tape = layout.new_tape(self._model, self._vectors, 0)

    def log_likelihoods(self, segment: Segment, ends: np.ndarray) -> np.ndarray:
        """Return log p(spikes | earlier spikes) between neighbouring `ends`, which are steps."""
        edges = self.edges(ends)
        by_window = self.run(segment, schedule_of(edges)).log_likelihoods
        return np.add.reduceat(by_window, np.searchsorted(edges, ends[:-1]))

    def log_likelihood(self, segments: Sequence[Segment]) -> float:
        """Return the log-probability of the segments' spikes, without those in the margins."""
        parts = [self.log_likelihoods(s, np.array([s.core.start, s.core.stop])) for s in segments]
        return _finite_sum(np.array(parts))

    def terms(self, segments: Sequence[Segment]) -> np.ndarray:
        """Return the log-probability (terms,) of the spikes in each term, given earlier ones."""
        length, parts = self.term_length(segments), []
        for segment in segments:
            edges = self.edges([segment.core.start, segment.core.stop])
            ends = np.union1d(edges[edges > segment.core.start][::-length], segment.core.start)
            parts.append(self.log_likelihoods(segment, ends))
        return np.concatenate(parts)

    def term_length(self, segments: Sequence[Segment]) -> int:
        """Count the windows in a term of this batch. Terms are counted back from a core's end."""
        seconds = self._step * sum(len(segment.core) for segment in segments) / self.settings.terms
        seconds = np.clip(seconds, *self.settings.term_seconds)
        return max(1, round(seconds / self._step / self.window))

    def by_unit_model(self, segments: Sequence[Segment]) -> np.ndarray:
        """Return the posterior mean (models,) of each unit model's log-likelihood."""
        totals = []
        for segment in segments:
            edges = self.edges([segment.core.start, segment.core.stop])
            record = self.run(segment, schedule_of(edges, terms=edges[1:], memory=self.memory))
            totals.append(record.rises[edges[:-1] >= segment.core.start].sum(0, dtype=float))
        return np.sum(totals, 0)

    def outcomes(self, segment: Segment) -> np.ndarray:
        """Return log p(what a unit did in a step | spikes till then), (core steps, models)."""
        edges = np.arange(segment.core.stop + 1)
        return self.run(segment, schedule_of(edges, terms=edges[1:])).rises[segment.core.start :]

    def smooth(
        self,
        segment: Segment,
        bin_steps: int,
        draws: int,
        random: np.random.Generator | None = None,
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Infer the populations' spike counts in the bins of the segment's core.

        Return the log-likelihood, the means (bins, populations), and draws (bins, populations,
        draws) from each bin's posterior. With `random`, they do not depend on what ran before.
        """
        self._release()
        self._random = random or self._random
        core = segment.core
        bin_edges = np.append(np.arange(core.start, core.stop, bin_steps), core.stop)
        # Bin 0 takes the spikes of the leading margin, and is dropped.
        schedule = schedule_of(self.edges([*bin_edges, segment.steps]), bins=bin_edges)
        record, starts = self.run(segment, schedule), schedule.edges[:-1]
        mean = np.zeros(record.counts.shape[:2])
        drawn = np.zeros((*mean.shape, draws), dtype=np.float32)
        seconds, particles = segment.steps * self._step, self._vectors * LANES
        resamplings = max(int((record.sample_size < particles / 2).sum()), 1)
        hop = max(1, round(self._lag(seconds, resamplings) / seconds * len(starts)))
        offsets, lines = self._random.random(len(starts)), np.zeros(particles, dtype=np.int64)
        kernels.trace_back(record, schedule.bins, hop, offsets, lines, mean, drawn)
        counted = (starts >= core.start) & (starts < core.stop)
        return _finite_sum(record.log_likelihoods[counted]), mean[1:], drawn[1:]

    def _lag(self, seconds: float, resamplings: int, usual: float = 0.4) -> float:
        """Return the smoother's lag: the least time (s) after a bin whose spikes inform that bin.

        A longer lag leaves fewer distinct ancestors. It is three time constants of the slowest
        input. Strong coupling can hold a state for longer, so it is then `usual` at least.
        Otherwise it is cut to the time of six resamplings, but not below the membranes' response.
        """
        circuit, lag = self.circuit, np.clip(3 * self._slowest_input, 0.1, 1.0)
        rates = self.observations.population_rates(circuit.size.shape[1])
        log_hazard_per_hz = circuit.coupling[0] * (circuit.tau_mem / circuit.softness)[0, :, None]
        if not self._slowest_input or (abs(log_hazard_per_hz.numpy()) * rates).max() > 1:
            return max(lag, usual)
        membranes_follow = 0.03
        return min(lag, max(6 * seconds / resamplings, membranes_follow))

    def edges(self, ends: ArrayLike) -> np.ndarray:
        """Return the windows' edges from step 0 to the last of `ends`, with one at each end."""
        return np.union1d(np.arange(0, np.max(ends), self.window), ends)

    def prepare(self, segment: Segment, schedule: Schedule) -> Run:
        """Put the particles at the first edge, which is step 0 or the start of the `prelude`."""
        edges, vectors, trains = schedule.edges, self._vectors, self._units.train
        windows, count, terms = len(edges) - 1, vectors * LANES, schedule.terms.max() + 1
        start = self._release() if edges[0] == 0 else self._held
        model, particles = with_spikes(self._model, segment, trains), self._workspace(bool(terms))
        for part, source in zip(particles.state, start, strict=True):
            part[:] = source[:, : part.shape[1]]
        particles.log_weights[:] = -np.log(count)
        chance = self.observations.rates[trains] * self._step
        histories = layout.start_histories(model, chance, vectors, self.window)
        stimulus = self.observations.stimulus(self.circuit, segment)
        stimulus = np.pad(stimulus, [(-edges[0], 0), (0, 0)])
        ahead = look_ahead(model, segment, trains, edges, self.window)
        course = Course(schedule, stimulus, self._given, ahead, int(self._random.integers(2**63)))
        record = Record(
            log_likelihoods=np.zeros(windows),
            weights=allocate(windows, vectors),
            parents=np.tile(np.arange(count, dtype=np.int32), (windows, 1)),
            counts=allocate(schedule.bins.max() + 1, len(model.scheme.size), vectors),
            sample_size=np.zeros(windows),
            rises=np.zeros((terms, particles.state.log_likelihoods.shape[1]), np.float32),
        )
        return Run(model, particles._replace(histories=histories), course, record)

    def run(self, segment: Segment, schedule: Schedule) -> Record:
        """Filter the segment through all windows of the schedule."""
        model, particles, course, record = self.prepare(segment, schedule)
        windows = len(schedule.bins)
        kernels.filter_windows(model, particles, course, 0, windows, record, self._no_tape)
        return record

    def _hold(self) -> tuple[layout.State, np.ndarray]:
        """Return particles that are scattered around the `start_rates`, and `Course.given`."""
        cohorts, is_held = self._model.cohorts, ~self.circuit.initial_rate[0].isnan().numpy()
        # Even a stated rate is known only roughly.
        log_rate_sd = np.where(is_held, 0.2, 0.5)[:, None]
        normals = self._random.standard_normal((self._vectors, len(is_held), LANES))
        rates = self.observations.start_rates(self.circuit).T
        chance = np.minimum(self._step * rates * np.exp(log_rate_sd * normals), 1)
        shape = (self._vectors, self.circuit.input_tau.shape[1], LANES)
        inputs, until = self._random.standard_normal(shape), min(self.prelude, default=0)
        given = np.full((2, self._vectors, 1, *cohorts.size.shape), layout.DRAWN, np.float32)
        steady = chance[:, cohorts.population] * cohorts.size
        given[0, :, 0] = np.where(is_held[cohorts.population, None], steady, layout.DRAWN)
        return start_state(self._model, chance, inputs, self._random, int(until)), given

    def _release(self) -> layout.State:
        """Return the state at step 0. One free run serves every segment."""
        if self._released is None:
            state = self._held
            if len(self.prelude):
                self.run(self.observations.segments[0], schedule_of(np.append(self.prelude, 0)))
                state = self._workspace(False).state._replace(log_likelihoods=state.log_likelihoods)
            self._released = layout.copy_state(state)
            self._released.binned[:] = 0
        return self._released

    def _workspace(self, is_itemised: bool) -> Particles:
        """Return arrays that serve every segment, since allocating them would dominate short ones.

        If `is_itemised`, each unit's log-likelihood is kept apart.
        """
        if is_itemised not in self._workspaces:
            trace = layout.trace_for(self._model, self.window, vectors := self._vectors)
            kept = self._held.log_likelihoods[:, : None if is_itemised else 1]
            state = layout.copy_state(self._held._replace(log_likelihoods=kept))
            self._workspaces[is_itemised] = Particles(
                state=state,
                rows=kernels.as_rows(state),
                histories=layout.start_histories(self._model, 0 * self._units.train, vectors, 0),
                log_weights=allocate(vectors),
                before=allocate(vectors),
                tilted=allocate(vectors),
                offspring=np.zeros(vectors * LANES, dtype=np.int32),
                inputs=allocate(len(trace.nudge)),
                trace=trace,
            )
        return self._workspaces[is_itemised]


def _finite_sum(log_likelihoods: np.ndarray, overflowed: float = -1e30) -> float:
    """Return the sum, or `overflowed` if it is not finite. Unlike NaN, that loses comparisons."""
    total = float(log_likelihoods.sum())
    return total if np.isfinite(total) else overflowed
