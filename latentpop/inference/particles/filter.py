"""The E-step: a particle filter and smoother for the hidden activity.

The filter also gives the slope of the log-likelihood. By Fisher's identity that is the posterior
mean of the slope for known noise. So each particle has twins, with slightly different values, that
live through the same noise and share its weight and its ancestors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from latentpop.inference.particles.kernels import (
    Particles,
    Record,
    Run,
    Schedule,
    filter_windows,
    trace_back,
)
from latentpop.inference.problem.segments import Observations, Segment
from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.start import start_states
from latentpop.simulation.ladder import Ladder
from latentpop.simulation.scheme import FIT_POINTS, build_membranes

#: Particles are weighed about once for each spike, but within these bounds (s).
_WINDOWS = (0.004, 0.012)
#: Seconds in a term of the slopes, if the data are long enough to give this many terms.
_TERM, _FEWEST_TERMS = 0.024, 1000
#: The smoother hears at least this many seconds of later spikes about each bin, or, within bounds,
#: three time constants of the slowest input. A longer lag leaves fewer distinct ancestors.
_LAG, _LAGS = 0.4, (0.1, 1.0)
#: Seconds for which a particle's past keeps counting towards slopes. Later spikes revise a slope
#: by zero on average, so forgetting costs a little precision and saves much noise. A circuit that
#: follows fast inputs can forget sooner.
_MEMORY, _SHORTEST_MEMORY = 0.4, 0.15
#: Seconds of free running, and the sd of the log rate before it, for a start in mid-activity.
_FREE_RUN, _FREE_SCATTER = 0.25, 0.5
#: Even a stated initial rate is known only roughly.
_HELD_SCATTER = 0.2
#: Windows for which the leader's counts are kept at a time.
_CHUNK = 100
_HOPELESS = -1e30
_LOST, _SPIKES_PER_LOSS = 28.0, 3000


class Followers(NamedTuple):
    """Neurons that follow the recorded trains. The first `observed` are the evidence.

    The rest ask what a train's likelihood would be under other values, and steer nothing.
    """

    train: np.ndarray  # (followers,)
    population: np.ndarray  # (followers,)
    offsets: np.ndarray  # (followers, VARYING)
    observed: int

    def first(self, count: int) -> "Followers":
        """The first few, all as evidence."""
        return Followers(self.train[:count], self.population[:count], self.offsets[:count], count)


class Filtered(NamedTuple):
    """Sums over short terms. If the model is right, slopes made of them are uncorrelated."""

    likelihood: np.ndarray  # (terms,) log p(the term's spikes | earlier spikes)
    followers: np.ndarray  # (terms, followers) the rise in posterior mean log-likelihood
    twins: np.ndarray  # (terms, twins) how much more that rose, over all units, for each twin
    survivors: np.ndarray  # (terms,) the least effective share of the particles
    spikes: int


def observed_units(population: np.ndarray, offsets: np.ndarray) -> Followers:
    """One follower for each train, all of them evidence."""
    return Followers(np.arange(len(population)), population, offsets, len(population))


def total_of(likelihood: np.ndarray) -> float:
    """The sum over windows. A filter that overflowed loses every comparison, as NaN would not."""
    total = float(likelihood.sum())
    return total if np.isfinite(total) else _HOPELESS


def lost_margin(spikes: int) -> float:
    """Nats below its fellows at which a filter has lost the activity.

    Over many spikes even sound filters differ, by the root of their number.
    """
    return _LOST * max(1, spikes / _SPIKES_PER_LOSS) ** 0.5


def build_model(
    circuit: Circuit, followers: Followers, step: float, ladder: Ladder
) -> layout.Model:
    """The kernels' constants, with followers that have no spikes yet."""
    offsets = torch.tensor(followers.offsets).expand(len(circuit.size), -1, -1)
    membranes = layout.pack_membranes(build_membranes(circuit, step, followers.population, offsets))
    units = layout.silent_units(followers.population, membranes)
    return layout.Model(*layout.pack_circuit(circuit, step, ladder, FIT_POINTS), units)


def with_spikes(model: layout.Model, segment: Segment, train: np.ndarray) -> layout.Model:
    first = segment.first[train[: len(model.units.first)]]
    return model._replace(units=model.units._replace(spikes=segment.spikes, first=first))


class ParticleFilter:
    """Particles in the circuit's state at time 0, which can be run through any segment."""

    def __init__(
        self,
        circuit: Circuit,
        followers: Followers,
        observations: Observations,
        ladder: Ladder,
        particles: int,
        random: np.random.Generator,
        twins: Sequence[Circuit] = (),
    ) -> None:
        self._circuit, self._followers, self._step = circuit, followers, observations.step
        self._observations, self._random = observations, random
        self._models = [build_model(circuit, followers, self._step, ladder)]
        evidence = followers.first(followers.observed)
        self._models += [build_model(twin, evidence, self._step, ladder) for twin in twins]
        self._blocks = -(-particles // LANES)
        spacing = 1 / max(observations.rates.sum(), 1e-9)
        self._window = max(1, round(np.clip(spacing, *_WINDOWS) / self._step))
        term = min(_TERM, observations.seconds() / _FEWEST_TERMS)
        self._term = self._window * max(1, int(term / self._step / self._window + 1e-6))
        self._own_chance = observations.rates[followers.train] * self._step
        slowest = max(circuit.input_tau[0].tolist(), default=np.inf)
        self._memory = np.clip(4 * slowest, _SHORTEST_MEMORY, _MEMORY)
        # Coupling can hold a state for much longer than its inputs do.
        lag = np.clip(3 * slowest, *_LAGS) if np.isfinite(slowest) else _LAG
        self._lag = max(lag, _LAG) if _is_recurrent(circuit, observations) else lag
        self._starts = self._settle(observations)
        self._workspaces: dict[bool, tuple[Particles, list[Run]]] = {}

    def filter(self, segments: Sequence[Segment]) -> Filtered:
        """Run through each segment from the start, and lay their own windows end to end."""
        parts = []
        for segment in segments:
            own = segment.own
            ends = np.union1d(np.arange(0, own.stop, self._term), [own.start, own.stop])
            edges = np.union1d(np.arange(0, own.stop, self._window), ends)
            memory = np.exp(-self._term * self._step / self._memory)
            schedule = Schedule(edges, _closing(edges, []), _closing(edges, ends[1:]), memory)
            record, (leader, *twins) = self._run(segment, schedule)
            evidence = leader.rises[:, : self._followers.observed].sum(
                1, keepdims=True, dtype=float
            )
            gains = np.hstack([evidence[:, :0], *(twin.rises - evidence for twin in twins)])
            firsts = np.searchsorted(edges, ends[:-1])
            likelihood = np.add.reduceat(record.likelihood, firsts)
            survivors = np.minimum.reduceat(record.survivors, firsts) / (self._blocks * LANES)
            counted = ends[:-1] >= own.start
            parts.append([part[counted] for part in (likelihood, leader.rises, gains, survivors)])
        joined = [np.concatenate(part) for part in zip(*parts, strict=True)]
        return Filtered._make([*joined, sum(segment.count_spikes() for segment in segments)])

    def likelihoods(self, segment: Segment, ends: np.ndarray) -> np.ndarray:
        """log p(spikes | earlier spikes) between neighbouring `ends`, which are rising steps."""
        edges = np.union1d(np.arange(0, ends[-1], self._window), ends)
        terms = np.where(np.arange(len(edges) - 1) % 16, -1, 0)
        schedule = Schedule(edges, _closing(edges, []), terms, 0.0)
        record, _ = self._run(segment, schedule, itemised=False)
        return np.add.reduceat(record.likelihood, np.searchsorted(edges, ends[:-1]))

    def outcomes(self, segment: Segment) -> np.ndarray:
        """Each unit's log-probability of what it did in each own step, given all spikes till then.

        Returns (steps, followers).
        """
        edges = np.arange(segment.own.stop + 1)
        _, (leader, *_) = self._run(segment, Schedule(edges, _closing(edges, []), edges[:-1], 0.0))
        return leader.rises[segment.own.start :]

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
        self._random = random or self._random
        own = segment.own
        bin_edges = np.append(np.arange(own.start, own.stop, bin_steps), own.stop)
        edges = np.union1d(np.arange(0, segment.steps, self._window), [*bin_edges, segment.steps])
        # Bin 0 takes the spikes of the leading margin, and is dropped.
        closes = _closing(edges, bin_edges)
        # Tallies are not wanted, but would lose precision if they were left to grow.
        terms = np.where(np.arange(len(closes)) % 16, -1, 0)
        record, _ = self._run(segment, Schedule(edges, closes, terms, 0.0), itemised=False)
        mean = np.zeros(record.counts.shape[:2])
        drawn = np.zeros((*mean.shape, draws), dtype=np.float32)
        hop = max(1, round(self._lag / (segment.steps * self._step) * len(closes)))
        lines = np.zeros(self._blocks * LANES, dtype=np.int64)
        trace_back(record, closes, hop, self._random.random(len(closes)), lines, mean, drawn)
        counted = (edges[:-1] >= own.start) & (edges[:-1] < own.stop)
        return total_of(record.likelihood[counted]), mean[1:], drawn[1:]

    def _settle(self, observations: Observations) -> list[layout.State]:
        """Scatter the particles around the stated rates, or else the recorded ones."""
        initial = self._circuit.initial_rate[0].numpy()
        is_held = np.isfinite(initial)
        centre = np.where(is_held, initial, observations.population_rates(len(initial)))
        sd = np.where(is_held, _HELD_SCATTER, _FREE_SCATTER)
        scatter = self._random.standard_normal((self._blocks, len(initial), LANES))
        chance = np.minimum(self._step * centre[:, None] * np.exp(sd[:, None] * scatter), 1)
        inputs = self._random.standard_normal(
            (self._blocks, self._circuit.input_tau.shape[1], LANES)
        )
        free_steps = 0 if is_held.all() else round(_FREE_RUN / self._step)
        return start_states(self._models, chance, is_held, inputs, free_steps, self._random)

    def _run(
        self, segment: Segment, schedule: Schedule, *, itemised: bool = True
    ) -> tuple[Record, list[Run]]:
        """Only the leader keeps a tally for each follower, and only if `itemised`."""
        blocks, count, windows = self._blocks, self._blocks * LANES, len(schedule.bins)
        models = [with_spikes(model, segment, self._followers.train) for model in self._models]
        if itemised not in self._workspaces:
            self._workspaces[itemised] = self._new_workspace(itemised)
        particles, blank_runs = self._workspaces[itemised]
        particles.log_weights[:] = -np.log(count)
        runs = []
        for model, start, run in zip(models, self._starts, blank_runs, strict=True):
            for part, source in zip(run.state, start, strict=True):
                part[:] = source[:, : part.shape[1]]
            chance = self._own_chance[: len(model.units.first)]
            histories = layout.start_histories(model, chance, blocks, self._window)
            rises = np.zeros((schedule.terms.max() + 1, run.state.tallies.shape[1]), np.float32)
            runs.append(run._replace(histories=histories, rises=rises))
        record = Record(
            likelihood=np.zeros(windows),
            weights=allocate(windows, blocks),
            parents=np.tile(np.arange(count, dtype=np.int32), (windows, 1)),
            counts=allocate(schedule.bins.max() + 1, len(models[0].scheme.size), blocks),
            survivors=np.zeros(windows),
        )
        stimulus = self._observations.stimulus(self._circuit, segment)
        shared = (stimulus, int(self._random.integers(2**63)), particles, record)
        for first in range(0, windows, _CHUNK):
            where = (self._followers.observed, schedule, first, min(first + _CHUNK, windows))
            for model, run in zip(models, runs, strict=True):
                filter_windows(model, run, run is runs[0], *where, *shared)
        return record, runs

    def _new_workspace(self, itemised: bool) -> tuple[Particles, list[Run]]:
        """Arrays that serve every segment in turn. Short trials would spend their time on them."""
        blocks = self._blocks
        runs: list[Run] = []
        for model, start in zip(self._models, self._starts, strict=True):
            tallies = start.tallies if itemised and not runs else start.tallies[:, :1]
            state = layout.copy_state(start._replace(tallies=tallies))
            rows = tuple(part.reshape(blocks, part[0].size // LANES, LANES) for part in state)
            trace = layout.trace_for(model, self._window)
            felt = allocate(blocks, *trace.felt.shape[:-1])
            unset: Any = None
            runs.append(Run(state, rows, unset, trace, felt, unset))
        chunk = (blocks, _CHUNK * self._window, len(self._models[0].cohorts.size))
        offspring = np.zeros(blocks * LANES, dtype=np.int32)
        weights = allocate(blocks), allocate(blocks)
        return Particles(*weights, offspring, allocate(*chunk), allocate(*chunk)), runs


def _is_recurrent(circuit: Circuit, observations: Observations) -> bool:
    """Whether some population's usual activity moves another's log hazard by more than one."""
    rates = observations.population_rates(circuit.size.shape[1])
    weights = circuit.coupling[0] * (circuit.tau_mem / circuit.softness)[0, :, None]
    return bool((abs(weights.numpy()) * rates).max() > 1)


def _closing(edges: np.ndarray, ends: ArrayLike) -> np.ndarray:
    """For each window, the place in `ends` of the step at which it ends, or -1."""
    return np.where(np.isin(edges[1:], ends), np.searchsorted(ends, edges[1:]), -1)
