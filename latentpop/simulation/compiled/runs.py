"""Trials under way on the compiled kernels, which can be advanced by segments and copied.

A run takes all that it needs from its generator when it is made. Its course then depends neither on
how it is cut into segments nor on the thread that advances it, and a copy meets the same noise.
"""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
import torch

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.conserving import advance_conserving
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.neurons import Crowd, run_neurons
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.tuning import pack_crowd_tuning, pack_group_tuning
from latentpop.simulation.protocol import Prelude, Sample, first_ages, plan_prelude
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.scheme import (
    SIMULATION_POINTS,
    Scheme,
    discretise,
    sample_membranes,
    sample_stimuli,
)
from latentpop.simulation.switching import StatePaths
from latentpop.simulation.tuning import tune_sample
from latentpop.support.threads import stop_if_abandoned

_SEGMENT_STEPS = 4096


class Push(NamedTuple):
    """A push is an extra stimulus whose time course differs between the trials of a run."""

    gain: np.ndarray  # (populations,) mV
    signal: np.ndarray  # (steps, trials), from the run's present step


class NeuronOutput(NamedTuple):
    """This is what single neurons did in some steps."""

    counts: np.ndarray  # (1, steps, populations)
    spikes: np.ndarray  # (spikes, 2) the step, from 0, and the index among the observed neurons


class PopulationOutput(NamedTuple):
    """This is what the population equation did in some steps."""

    counts: np.ndarray  # (trials, steps, populations)
    inputs: np.ndarray  # (trials, steps, inputs)
    released: np.ndarray  # (trials, steps, populations) the resources that those spikes released


class NeuronRun:
    """This is one trial of the `sample`, which may last up to `steps`. `now` is its next step.

    `paths` and `given` are as in `simulation.micro.simulate_neurons`, for this trial.
    """

    trials = 1

    def __init__(
        self,
        circuit: Circuit,
        sample: Sample,
        steps: int,
        step: float,
        random: np.random.Generator,
        paths: StatePaths,
        given: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        scheme, prelude = layout.pack_scheme(discretise(circuit, step)), plan_prelude(circuit, step)
        chance, before = prelude.chance[0], prelude.held_steps + prelude.free_steps
        self._scheme, self._observed = scheme, int(sample.is_observed.sum())
        self._crowd, seats = _gather_crowd(circuit, scheme, sample, step, chance), _seat(sample)
        self._crowd.ages[seats] = first_ages(prelude, sample.population.shape, random)
        tuning = tune_sample(circuit, step, sample) if circuit.has_switching_or_recovery else None
        self._tuning = tuning and pack_crowd_tuning(tuning, paths, -before, *seats)
        self._state = layout.new_state(scheme, 0, 0, 0, 1)
        layout.steady_synapses(scheme, self._state, chance[None, :, None])

        shares = np.full((before + steps, len(chance)), layout.DRAWN, dtype=np.float32)
        if given:
            shares[prelude.held_steps :] = given[0]
            inputs = np.pad(given[1], ((prelude.held_steps, 0), (0, 0)), mode="edge")
        else:
            inputs = _diffuse(scheme, len(shares), random)
        steady = chance * scheme.steady_resources(chance[:, None])[:, 0]
        shares[: prelude.held_steps] = steady
        shares[:before, prelude.is_held] = steady[prelude.is_held]
        self._shares, self._inputs = shares, np.ascontiguousarray(inputs, dtype=np.float32)
        self._stimulus = sample_stimuli(circuit, step, -before, steps).astype(np.float32)
        self._key, self._first, self.now = int(random.integers(2**63)), -before, -before

    def fork(self) -> Self:
        """Return a copy that goes its own way."""
        twin = copy.copy(self)
        twin._state = layout.copy_state(self._state)
        twin._crowd = Crowd._make(map(layout.aligned_copy, self._crowd))
        if tuning := self._tuning:
            offset, recovery = map(layout.aligned_copy, (tuning.offset, tuning.recovery))
            twin._tuning = tuning._replace(offset=offset, recovery=recovery)
        return twin

    def advance(self, until: int, push: Push | None = None) -> NeuronOutput:
        """Run up to the step `until`."""
        rows = slice(self.now - self._first, until - self._first)
        scheme, stimulus = _add_push(self._scheme, self._stimulus[rows], push)
        series = (stimulus, self._inputs[rows], self._shares[rows])
        trace, counts = layout.new_trace(scheme, 0, 0, 0), np.zeros_like(self._shares[rows])
        events = [np.zeros((0, 2), dtype=np.int64)]
        for start, stop, part in _segments(self.now, until, _SEGMENT_STEPS):
            spikes = np.zeros((stop - start, self._observed), dtype=bool)
            run_neurons(
                *(scheme, self._crowd, self._state, start - self._first),
                *(values[part] for values in series),
                *(self._key, trace, counts[part], spikes, self._tuning),
            )
            if start >= 0 and self._observed:
                row, unit = np.divmod(np.flatnonzero(spikes), self._observed)
                events.append(np.column_stack([start + row, unit]))
        self.now = until
        return NeuronOutput(counts[None], np.concatenate(events))


class PopulationRun:
    """These are up to LANES trials of the population equation, one for each of the `paths`.

    `circuit` and `prelude` hold one parameter set, or one for each trial. `stimulus`
    (steps, stimuli) begins with the prelude's free steps, and `now` is the next step. `points` is
    as in `split_circuit`, which gives the `groups`.
    """

    def __init__(
        self,
        circuit: Circuit,
        step: float,
        age_bins: AgeBins,
        prelude: Prelude,
        paths: StatePaths,
        random: np.random.Generator,
        stimulus: np.ndarray,
        conserve: bool = True,
        points: int = SIMULATION_POINTS,
    ) -> None:
        self.groups, tuning = split_circuit(circuit, step, points)
        self.model = layout.pack_groups(circuit, step, age_bins, self.groups)
        self._tuning = tuning and pack_group_tuning(tuning, paths, age_bins)
        group, self._first = self.groups.population, -prelude.free_steps
        chance = layout.fill_lanes(prelude.chance).T[None]
        steady = chance[:, group] * self.model.cohorts.size
        steady = np.where(prelude.is_held[group, None], steady, layout.DRAWN)
        self._steady = np.ascontiguousarray(steady, dtype=np.float32)
        inputs = random.standard_normal((1, circuit.input_tau.shape[1], LANES))
        self._state = start_state(self.model, chance, inputs, random, self._first, self._tuning)
        self._stimulus, self._conserve = stimulus, conserve
        self._key = int(random.integers(2**63))
        self.trials, self.now = len(paths.states), self._first

    def fork(self) -> Self:
        """Return a copy that goes its own way."""
        twin = copy.copy(self)
        twin._state = layout.copy_state(self._state)
        if tuning := self._tuning:
            faded = layout.aligned_copy(tuning.faded)
            twin._tuning = tuning._replace(offset=allocate(), faded=faded)
        return twin

    def advance(self, until: int, push: Push | None = None) -> PopulationOutput:
        """Run up to the step `until`."""
        return self.follow(self._stimulus[self.now - self._first : until - self._first], push)

    def follow(self, stimulus: np.ndarray, push: Push | None = None) -> PopulationOutput:
        """Run through this `stimulus` (steps, stimuli), in place of the one that the run has."""
        scheme, group = self.model.scheme, self.groups.population
        members = np.eye(len(scheme.size), dtype=np.float32)[group]
        counts = np.empty((self.trials, len(stimulus), len(scheme.size)), dtype=np.float32)
        inputs = np.empty((*counts.shape[:2], len(scheme.input_decay)), dtype=np.float32)
        released = np.empty_like(counts) if scheme.use.shape[1] else counts
        for part, trace in self.traces(stimulus, _SEGMENT_STEPS, push):
            done = (slice(part.stop - part.start), slice(None), slice(self.trials))
            fired = np.moveaxis(trace.counts[done], -1, 0)
            counts[:, part] = fired if len(group) == len(scheme.size) else fired @ members
            if scheme.use.shape[1]:
                released[:, part] = fired * np.moveaxis(trace.spent[done], -1, 0) @ members
            inputs[:, part] = np.moveaxis(trace.inputs[done], -1, 0)
        return PopulationOutput(counts, inputs, released)

    def traces(
        self, stimulus: np.ndarray, length: int, push: Push | None = None
    ) -> Iterator[tuple[slice, layout.Trace]]:
        """Run through `stimulus` in segments of `length` steps; yield their rows and traces.

        Each trace is overwritten by the next.
        """
        (scheme, cohorts, _), state, tuning = self.model, self._state, self._tuning
        scheme, stimulus = _add_push(scheme, np.ascontiguousarray(stimulus, np.float32), push)
        trace = layout.trace_for(self.model, min(len(stimulus), length))
        no_tape = layout.new_tape(self.model)
        key, free = self._key, layout.all_free(len(cohorts.size))
        for start, stop, part in _segments(self.now, self.now + len(stimulus), length):
            given, segment = self._steady if start < 0 else free, (start, stop, stimulus[part])
            if self._conserve:
                advance_conserving(scheme, cohorts, state, *segment, given[0], key, trace, tuning)
            else:
                advance(scheme, cohorts, state, 0, *segment, given, key, trace, tuning, no_tape)
            self.now = stop
            yield part, trace


def _segments(first: int, end: int, length: int) -> Iterator[tuple[int, int, slice]]:
    """Yield the start, stop and rows of segments of steps, none of which crosses time 0."""
    for start, stop in pairwise(sorted({*range(first, end, length), min(max(0, first), end), end})):
        stop_if_abandoned()
        yield start, stop, slice(start - first, stop - first)


def _add_push(scheme: Scheme, stimulus: np.ndarray, push: Push | None) -> tuple[Scheme, np.ndarray]:
    """Make each trial's push one more stimulus, which reaches only that trial's lanes."""
    if push is None:
        return scheme, stimulus
    trials = push.signal.shape[1]
    lanes = np.eye(trials, LANES) if trials > 1 else np.ones((1, LANES))
    gains = [scheme.stimulus_gain, push.gain[:, None, None] * lanes]
    gain: Any = np.concatenate(gains, 1, dtype=np.float32)
    stimulus = np.ascontiguousarray(np.hstack([stimulus, push.signal]), dtype=np.float32)
    return scheme._replace(stimulus_gain=gain), stimulus


def _seat(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return the vector and the lane of each neuron, so that no vector mixes populations."""
    population = sample.population
    spare = -np.bincount(population) % LANES
    return np.divmod(np.arange(len(population)) + (spare.cumsum() - spare)[population], LANES)


def _gather_crowd(
    circuit: Circuit, scheme: Scheme, sample: Sample, step: float, chance: np.ndarray
) -> Crowd:
    """Return the neurons at reset and not yet released, after a steady `chance` per step."""
    vector, lane = _seat(sample)
    population = sample.population[lane == 0]
    constants = torch.stack(sample_membranes(circuit, step, sample), -1)[0].numpy()
    crowd = Crowd(
        population=population,
        refractory=(circuit.refractory[0].numpy() / step)[population].astype(np.float32),
        membranes=allocate(len(population), constants.shape[1]),
        voltages=np.asarray(scheme.reset)[population],
        ages=np.full((len(population), LANES), -np.inf, dtype=np.float32),
        traces=layout.steady_traces(scheme, population, chance[population]).astype(np.float32),
        resources=scheme.steady_resources(chance[:, None])[population].astype(np.float32),
        unit=np.full((len(population), LANES), -1),
    )
    crowd.membranes[vector, :, lane] = constants
    crowd.unit[vector, lane] = np.where(sample.is_observed, np.cumsum(sample.is_observed) - 1, -1)
    return crowd


def _diffuse(scheme: Scheme, steps: int, random: np.random.Generator) -> np.ndarray:
    """Draw stationary paths (steps, inputs) of the shared inputs."""
    paths = random.standard_normal((steps, len(scheme.input_decay)))
    paths[1:] *= np.asarray(scheme.input_kick)[:, 0]
    for path, decay in zip(paths.T, scheme.input_decay[:, 0], strict=True):
        path[:] = scipy.signal.lfilter([1], [1, -decay], path)
    return paths
