"""The E-step: a particle filter and smoother for the hidden activity, at one set of values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.kernels import Particles, Record, filter_windows, trace_back
from latentpop.inference.observations import Observations, Segment
from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.ladder import Ladder
from latentpop.simulation.scheme import build_membranes, sample_stimuli

#: Seconds between weighings of the particles.
WINDOW = 0.004
#: Seconds of later spikes, at the least, that the smoother hears about each bin.
LAG = 0.4
_TALLY_MEMORY = 1.0
_FREE_RUN = 0.25


class Followers(NamedTuple):
    """Neurons that follow the recorded trains. The first `observed` are the evidence.

    The rest ask what a train's likelihood would be under other values, and steer nothing.
    """

    train: np.ndarray  # (followers,)
    population: np.ndarray  # (followers,)
    offsets: np.ndarray  # (followers, VARYING)
    observed: int


class Filtered(NamedTuple):
    """Sums over short windows, whose increments are uncorrelated if the model is right."""

    likelihood: np.ndarray  # (windows,) log p(the window's spikes | earlier spikes)
    tallies: np.ndarray  # (windows, followers) the rise in posterior mean log-likelihood


class ParticleFilter:
    """Particles in the circuit's state at time 0, which can be run through any segment."""

    def __init__(
        self,
        circuit: Circuit,
        followers: Followers,
        observations: Observations,
        ladder: Ladder,
        particles: int,
        seed: Sequence[int],
    ) -> None:
        self._circuit, self._followers, self._step = circuit, followers, observations.step
        self._random = np.random.default_rng(seed)
        self._scheme, self._cohorts = layout.pack_circuit(circuit, self._step, ladder)
        offsets = torch.tensor(followers.offsets[None])
        self._membranes = layout.pack_membranes(
            build_membranes(circuit, self._step, followers.population, offsets)
        )
        self._blocks = -(-particles // LANES)
        self._window = max(1, round(WINDOW / self._step))
        self._start = self._settle(observations)

    def filter(self, segments: Sequence[Segment]) -> Filtered:
        """Run through each segment from the start, and lay their own windows end to end."""
        parts = []
        for segment in segments:
            edges = np.union1d(np.arange(0, segment.own.stop, self._window), [segment.own.start, segment.own.stop])
            record = self._run(segment, edges, np.full(len(edges) - 1, -1))
            own = edges[:-1] >= segment.own.start
            parts.append((record.likelihood[own], record.tallies[own]))
        return Filtered(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def smooth(self, segment: Segment, bin_steps: int, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """The posterior of spike counts in the segment's own bins.

        Returns the mean (bins, populations) and draws (bins, populations, draws) of each bin.
        """
        own = segment.own
        bin_edges = np.append(np.arange(own.start, own.stop, bin_steps), own.stop)
        edges = np.union1d(np.append(np.arange(0, segment.steps, self._window), segment.steps), bin_edges)
        # Bin 0 takes the spikes of the leading margin, and is dropped.
        closes = np.where(np.isin(edges[1:], bin_edges), np.searchsorted(bin_edges, edges[1:]), -1)
        record = self._run(segment, edges, closes)
        mean = np.zeros(record.counts.shape[:2])
        drawn = np.zeros((*mean.shape, draws), dtype=np.float32)
        hop = max(1, round(LAG / (segment.steps * self._step) * len(closes)))
        lines = np.zeros(self._blocks * LANES, dtype=np.int64)
        trace_back(record, closes, hop, self._random.random(len(closes)), lines, mean, drawn)
        return mean[1:], drawn[1:]

    def _key(self) -> int:
        return int(self._random.integers(2**63))

    def _settle(self, observations: Observations) -> layout.State:
        """Scatter the particles around the recorded rates and let them run, unless told the rate."""
        initial = self._circuit.initial_rate[0].numpy()
        is_held = np.isfinite(initial)
        scatter = np.exp(0.5 * self._random.standard_normal((self._blocks, len(initial), LANES)))
        recorded = observations.population_rates(len(initial))[:, None] * scatter
        rates = np.where(is_held[:, None], initial[:, None], recorded)
        inputs = self._random.standard_normal((self._blocks, len(self._scheme.input_decay), LANES))
        units = layout.silent_units(self._followers.population, self._membranes)
        free_steps = 0 if is_held.all() else round(_FREE_RUN / self._step)
        chance = np.clip(rates * self._step, 0, 1)
        state = start_state(self._scheme, self._cohorts, units, chance, is_held, inputs, free_steps, self._key())
        state.traces[:] = layout.steady_traces(
            self._scheme, units.population, observations.rates[self._followers.train] * self._step
        )
        return state

    def _run(self, segment: Segment, edges: np.ndarray, closes: np.ndarray) -> Record:
        followers, blocks = self._followers, self._blocks
        count, windows, bins = blocks * LANES, len(closes), closes.max() + 1
        units = layout.Units(followers.population, self._membranes, segment.spikes, segment.first[followers.train])
        state = layout.copy_state(self._start)
        particles = Particles(
            rows=tuple(part.reshape(blocks, part[0].size // LANES, LANES) for part in state),
            log_weights=allocate(blocks) - np.float32(np.log(count)),
            weights=allocate(blocks),
            offspring=np.zeros(count, dtype=np.int32),
            cursors=np.tile(units.first, (blocks, 1)),
        )
        history = (windows if bins else 0, count)
        record = Record(
            likelihood=np.zeros(windows),
            tallies=np.zeros((windows, len(units.first)), dtype=np.float32),
            counts=allocate(bins, len(self._scheme.size), blocks),
            weights=np.zeros(history, dtype=np.float32),
            parents=np.zeros(history, dtype=np.int32),
        )
        groups, cohorts = len(self._cohorts.population), self._cohorts.age.shape[1]
        stimulus = sample_stimuli(self._circuit, self._step, segment.origin, segment.origin + segment.steps)
        filter_windows(
            self._scheme,
            self._cohorts,
            units,
            followers.observed,
            state,
            edges,
            closes,
            stimulus.astype(np.float32),
            layout.all_free(groups),
            np.exp(-self._window * self._step / _TALLY_MEMORY),
            self._key(),
            layout.new_trace(self._scheme, groups, cohorts, self._window),
            particles,
            allocate(blocks),
            record,
        )
        return record
