"""A particle filter and a fixed-lag smoother for the hidden activity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from latentpop.inference.particles.kernels import (
    Course,
    Particles,
    Record,
    Schedule,
    filter_windows,
    trace_back,
)
from latentpop.inference.particles.proposal import look_ahead
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.scheme import FIT_POINTS, build_membranes

#: Particles are weighed about once for each spike, but within these bounds (s). More often costs
#: time, and less often lets the weights degenerate.
_WINDOWS = (0.004, 0.012)
#: The smoother hears at least this many seconds of later spikes about each bin, or, within bounds,
#: three time constants of the slowest input. A longer lag leaves fewer distinct ancestors.
_LAG, _LAGS = 0.4, (0.1, 1.0)
#: Spikes that forced so many resamplings have told all about an input, once its membranes follow.
_RESAMPLINGS, _SHORTEST_LAG = 6, 0.03
#: Seconds for which later spikes may revise a sum over a particle's past. They revise it by zero on
#: average, so forgetting costs a little precision and saves much noise. Within these bounds it is
#: four time constants of the slowest input, which is what spikes are slow to pin down.
_MEMORY = (0.1, 0.4)
#: Seconds of free running, and the sd of the log rate before it, for a start in mid-activity.
_FREE_RUN, _FREE_SCATTER = 0.25, 0.5
#: Even a stated initial rate is known only roughly.
_HELD_SCATTER = 0.2
#: The log-likelihood of a filter that overflowed, which loses every comparison as NaN would not.
_HOPELESS = -1e30
#: Nats below its fellows at which a filter has lost the activity, for up to so many spikes.
_LOST, _SPIKES_PER_LOSS = 28.0, 3000


class UnitModels(NamedTuple):
    """Neurons that follow the recorded trains. The first `observed` are the evidence.

    The rest ask what a train's likelihood would be under other values, and steer nothing.
    """

    train: np.ndarray  # (models,)
    population: np.ndarray  # (models,)
    offsets: np.ndarray  # (models, VARYING)
    observed: int


def observed_units(population: np.ndarray, offsets: np.ndarray) -> UnitModels:
    """One model for each train, all of them evidence."""
    return UnitModels(np.arange(len(population)), population, offsets, len(population))


def total_of(likelihood: np.ndarray) -> float:
    total = float(likelihood.sum())
    return total if np.isfinite(total) else _HOPELESS


def lost_margin(spikes: int) -> float:
    """Over many spikes even sound filters differ, by the root of their number."""
    return _LOST * max(1, spikes / _SPIKES_PER_LOSS) ** 0.5


def build_model(
    circuit: Circuit, unit_models: UnitModels, step: float, age_bins: AgeBins
) -> layout.Model:
    """The kernels' constants, with units that have no spikes yet."""
    offsets = torch.tensor(unit_models.offsets).expand(len(circuit.size), -1, -1)
    membranes = layout.pack_membranes(
        build_membranes(circuit, step, unit_models.population, offsets)
    )
    units = layout.silent_units(unit_models.population, membranes)
    packed = layout.pack_circuit(circuit, step, age_bins, FIT_POINTS)
    return layout.Model(*packed, units._replace(observed=unit_models.observed))


def with_spikes(model: layout.Model, segment: Segment, train: np.ndarray) -> layout.Model:
    units = model.units._replace(spikes=segment.spikes, first=segment.first[train])
    if segment.is_absent is not None:
        units = units._replace(is_absent=segment.is_absent[train])
    return model._replace(units=units)


def start_rates(circuit: Circuit, observations: Observations) -> np.ndarray:
    """(batch, populations) Hz before time 0: the stated rates, or else the recorded ones."""
    initial = circuit.initial_rate.numpy()
    return np.where(np.isnan(initial), observations.population_rates(initial.shape[1]), initial)


def free_steps(circuit: Circuit, step: float) -> int:
    """How long before time 0 the inputs, and the populations without a stated rate, are let go."""
    is_free = circuit.initial_rate.isnan().any() or circuit.input_tau.numel()
    return round(_FREE_RUN / step) if is_free else 0


class Run(NamedTuple):
    """The arguments of the kernels, for one segment."""

    model: layout.Model
    particles: Particles
    course: Course
    record: Record


class ParticleFilter:
    """Particles in the circuit's state before time 0, which can be run through any segment."""

    def __init__(
        self,
        circuit: Circuit,
        unit_models: UnitModels,
        observations: Observations,
        age_bins: AgeBins,
        particles: int,
        random: np.random.Generator,
    ) -> None:
        self._circuit, self._unit_models, self._observations = circuit, unit_models, observations
        self._step, self._random, self._blocks = observations.step, random, -(-particles // LANES)
        self._model = build_model(circuit, unit_models, self._step, age_bins)
        spacing = 1 / max(observations.rates.sum(), 1e-9)
        #: Steps between weighings.
        self.window = max(1, round(np.clip(spacing, *_WINDOWS) / self._step))
        slowest = max(circuit.input_tau[0].tolist(), default=0)
        #: The share of a particle's past that still counts a window later.
        self.memory = np.exp(-self.window * self._step / np.clip(4 * slowest, *_MEMORY))
        # Coupling can hold a state for much longer than its inputs do.
        lag = np.clip(3 * slowest, *_LAGS) if slowest else _LAG
        self._is_driven = bool(slowest) and not _is_recurrent(circuit, observations)
        self._lag = lag if self._is_driven else max(lag, _LAG)
        #: The edges of the windows of the free run.
        self.prelude = np.arange(-free_steps(circuit, self._step), 0, self.window)
        self._held, self._given = self._hold()
        self._released: layout.State | None = None
        self._workspaces: dict[bool, Particles] = {}
        self._no_tape = layout.new_tape(self._model, self._blocks, 0)

    def likelihoods(self, segment: Segment, ends: np.ndarray) -> np.ndarray:
        """log p(spikes | earlier spikes) between neighbouring `ends`, which are rising steps."""
        edges = self.edges(ends)
        likelihood = self._run(segment, schedule_of(edges)).likelihood
        return np.add.reduceat(likelihood, np.searchsorted(edges, ends[:-1]))

    def likelihood(self, segments: Sequence[Segment]) -> float:
        """The log-probability of the segments' own spikes."""
        parts = [self.likelihoods(s, np.array([s.own.start, s.own.stop])) for s in segments]
        return total_of(np.array(parts))

    def by_unit_model(self, segments: Sequence[Segment]) -> np.ndarray:
        """(models,) the posterior mean of each one's log-likelihood."""
        totals = []
        for segment in segments:
            edges = self.edges([segment.own.start, segment.own.stop])
            rises = self._run(
                segment, schedule_of(edges, terms=edges[1:], memory=self.memory)
            ).rises
            totals.append(rises[edges[:-1] >= segment.own.start].sum(0, dtype=float))
        return np.sum(totals, 0)

    def outcomes(self, segment: Segment) -> np.ndarray:
        """Each unit's log-probability of what it did in each own step, given all spikes till then.

        Returns (steps, models).
        """
        edges = np.arange(segment.own.stop + 1)
        return self._run(segment, schedule_of(edges, terms=edges[1:])).rises[segment.own.start :]

    def smooth(
        self,
        segment: Segment,
        bin_steps: int,
        draws: int,
        random: np.random.Generator | None = None,
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The posterior of spike counts in the segment's own bins.

        Returns the log-likelihood, each bin's mean (bins, populations), and draws from each bin's
        own posterior (bins, populations, draws). With its own `random`, the result does not depend
        on what the filter ran before.
        """
        self._release()
        self._random = random or self._random
        own = segment.own
        bin_edges = np.append(np.arange(own.start, own.stop, bin_steps), own.stop)
        # Bin 0 takes the spikes of the leading margin, and is dropped.
        schedule = schedule_of(self.edges([*bin_edges, segment.steps]), bins=bin_edges)
        record, (edges, closes, *_) = self._run(segment, schedule), schedule
        mean = np.zeros(record.counts.shape[:2])
        drawn = np.zeros((*mean.shape, draws), dtype=np.float32)
        seconds, resamplings = (
            segment.steps * self._step,
            record.sample_size < self._blocks * LANES / 2,
        )
        spent = max(_RESAMPLINGS * seconds / max(resamplings.sum(), 1), _SHORTEST_LAG)
        lag = min(self._lag, spent) if self._is_driven else self._lag
        hop = max(1, round(lag / seconds * len(closes)))
        lines = np.zeros(self._blocks * LANES, dtype=np.int64)
        trace_back(record, closes, hop, self._random.random(len(closes)), lines, mean, drawn)
        counted = (edges[:-1] >= own.start) & (edges[:-1] < own.stop)
        return total_of(record.likelihood[counted]), mean[1:], drawn[1:]

    def edges(self, ends: ArrayLike) -> np.ndarray:
        """Those of the windows from step 0 to the last of `ends`, with one at each of these."""
        return np.union1d(np.arange(0, np.max(ends), self.window), ends)

    def prepare(self, segment: Segment, schedule: Schedule) -> Run:
        """Put the particles at the first edge: step 0, or the start of the `prelude`."""
        edges, count = schedule.edges, self._blocks * LANES
        start, terms = self._release() if edges[0] == 0 else self._held, schedule.terms.max() + 1
        model = with_spikes(self._model, segment, self._unit_models.train)
        if bool(terms) not in self._workspaces:
            self._workspaces[bool(terms)] = self._new_workspace(bool(terms))
        particles = self._workspaces[bool(terms)]
        for part, source in zip(particles.state, start, strict=True):
            part[:] = source[:, : part.shape[1]]
        particles.log_weights[:] = -np.log(count)
        chance = self._observations.rates[self._unit_models.train] * self._step
        histories = layout.start_histories(model, chance, self._blocks, self.window)
        stimulus = np.pad(
            self._observations.stimulus(self._circuit, segment), [(-edges[0], 0), (0, 0)]
        )
        ahead = look_ahead(model, segment, self._unit_models.train, edges, self.window)
        course = Course(schedule, stimulus, self._given, ahead, int(self._random.integers(2**63)))
        record = Record(
            likelihood=np.zeros(len(edges) - 1),
            weights=allocate(len(edges) - 1, self._blocks),
            parents=np.tile(np.arange(count, dtype=np.int32), (len(edges) - 1, 1)),
            counts=allocate(schedule.bins.max() + 1, len(model.scheme.size), self._blocks),
            sample_size=np.zeros(len(edges) - 1),
            rises=np.zeros((terms, particles.state.log_likelihoods.shape[1]), np.float32),
        )
        return Run(model, particles._replace(histories=histories), course, record)

    def _run(self, segment: Segment, schedule: Schedule) -> Record:
        model, particles, course, record = self.prepare(segment, schedule)
        filter_windows(model, particles, course, 0, len(schedule.bins), record, self._no_tape)
        return record

    def _hold(self) -> tuple[layout.State, np.ndarray]:
        """Particles that are scattered around the `start_rates`, and `Course.given`."""
        cohorts, is_held = self._model.cohorts, ~self._circuit.initial_rate[0].isnan().numpy()
        sd = np.where(is_held, _HELD_SCATTER, _FREE_SCATTER)[:, None]
        scatter = np.exp(sd * self._random.standard_normal((self._blocks, len(sd), LANES)))
        rates = start_rates(self._circuit, self._observations).T
        chance = np.minimum(self._step * rates * scatter, 1)
        shape = (self._blocks, self._circuit.input_tau.shape[1], LANES)
        inputs, until = self._random.standard_normal(shape), min(self.prelude, default=0)
        given = np.full((2, self._blocks, 1, *cohorts.size.shape), layout.DRAWN, np.float32)
        steady, is_held = chance[:, cohorts.population] * cohorts.size, is_held[cohorts.population]
        given[0, :, 0] = np.where(is_held[:, None], steady, layout.DRAWN)
        return start_state(self._model, chance, inputs, self._random, int(until)), given

    def _release(self) -> layout.State:
        """The state at step 0. One free run serves every segment."""
        if self._released is None:
            self._released = layout.copy_state(self._held)
            if len(self.prelude):
                self._run(self._observations.segments[0], schedule_of(np.append(self.prelude, 0)))
                state = self._workspaces[False].state._replace(
                    log_likelihoods=self._held.log_likelihoods
                )
                self._released = layout.copy_state(state)
                self._released.binned[:] = 0
        return self._released

    def _new_workspace(self, is_itemised: bool) -> Particles:
        """Arrays that serve every segment in turn. Short trials would spend their time on them."""
        blocks, log_likelihoods = self._blocks, self._held.log_likelihoods
        state = layout.copy_state(
            self._held._replace(log_likelihoods=log_likelihoods[:, : None if is_itemised else 1])
        )
        trace = layout.trace_for(self._model, self.window)
        return Particles(
            state=state,
            rows=as_rows(state),
            histories=layout.start_histories(self._model, 0 * self._unit_models.train, blocks, 0),
            log_weights=allocate(blocks),
            before=allocate(blocks),
            tilted=allocate(blocks),
            offspring=np.zeros(blocks * LANES, dtype=np.int32),
            inputs=allocate(len(trace.nudge)),
            trace=trace,
            felt=allocate(blocks, *trace.felt.shape[:-1]),
        )


def as_rows(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Views (first axis, rows, LANES), over which a kernel can loop since they have one type."""
    return tuple(
        part.reshape(len(part), np.prod(part.shape[1:-1], dtype=int), LANES) for part in parts
    )


def schedule_of(
    edges: np.ndarray, bins: ArrayLike = (), terms: ArrayLike = (), memory: float = 0.0
) -> Schedule:
    """`bins` and `terms` are the steps at which those end."""
    closing = (
        np.where(np.isin(edges[1:], ends), np.searchsorted(ends, edges[1:]), -1)
        for ends in (bins, terms)
    )
    return Schedule._make([edges, *closing, float(memory)])


def _is_recurrent(circuit: Circuit, observations: Observations) -> bool:
    """Whether some population's usual activity moves another's log hazard by more than one."""
    rates = observations.population_rates(circuit.size.shape[1])
    weights = circuit.coupling[0] * (circuit.tau_mem / circuit.softness)[0, :, None]
    return bool((abs(weights.numpy()) * rates).max() > 1)
