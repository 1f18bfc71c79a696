"""Trials under way on the compiled kernels, which can be advanced piece by piece and copied.

A run takes all that it needs from its generator when it is made. Its course then depends neither
on how it is cut into pieces nor on the thread that advances it, and a copy meets the same noise.
"""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.signal import lfilter

from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.conserving import advance_conserving
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.neurons import Crowd, run_neurons
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.tuning import GroupTuning, pack_crowd_tuning
from latentpop.simulation.protocol import Prelude, Sample, first_ages, plan_prelude
from latentpop.simulation.scheme import Scheme, discretise, sample_membranes, sample_stimuli
from latentpop.simulation.switching import StatePaths
from latentpop.simulation.tuning import sample_tuning
from latentpop.support.threads import stop_if_abandoned

_CHUNK = 4096


class Push(NamedTuple):
    """An extra stimulus whose time course differs between the trials of a run."""

    gain: np.ndarray  # (populations,) mV
    signal: np.ndarray  # (steps, trials), from the run's present step


class Stretch(NamedTuple):
    """What a run did in some steps. Neurons give `spikes`, and the equation the two between."""

    counts: np.ndarray  # (trials, steps, populations)
    inputs: np.ndarray  # (trials, steps, inputs)
    released: np.ndarray  # (trials, steps, populations) the resources that those spikes released
    spikes: np.ndarray  # (spikes, 2) the step, from 0, and the index among the observed neurons


class NeuronRun:
    """One trial of the `sample`, which may last up to `steps`. `now` is its next step.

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
        ages = first_ages(prelude, sample.population.shape, random)
        self._scheme, self._observed = scheme, int(sample.is_observed.sum())
        self._crowd = _gather_crowd(circuit, scheme, sample, step, chance, ages)
        self._tuning = None
        if tuning := sample_tuning(circuit, step, sample):
            self._tuning = pack_crowd_tuning(tuning, paths, -before, *_seat(sample.population))
        self._state = layout.new_state(scheme, 0, 0, 0, 1)
        layout.steady_synapses(scheme, self._state, chance[None, :, None])

        shares = np.full((before + steps, len(chance)), layout.DRAWN, dtype=np.float32)
        if given:
            shares[prelude.held_steps :] = given[0]
            inputs = np.pad(given[1], ((prelude.held_steps, 0), (0, 0)), mode="edge")
        else:
            inputs = _diffuse(scheme, len(shares), random)
        steady = chance * layout.held_resources(scheme, chance[:, None])[:, 0]
        shares[: prelude.held_steps] = steady
        shares[:before, prelude.is_held] = steady[prelude.is_held]
        self._shares, self._inputs = shares, np.ascontiguousarray(inputs, dtype=np.float32)
        self._stimulus = sample_stimuli(circuit, step, -before, steps).astype(np.float32)
        self._key, self._first, self.now = int(random.integers(2**63)), -before, -before

    def fork(self) -> Self:
        """A copy that goes its own way."""
        twin, crowd = copy.copy(self), self._crowd
        twin._state = layout.copy_state(self._state)
        twin._crowd = Crowd._make(map(_aligned_copy, crowd))
        if tuning := self._tuning:
            offset, recovery = map(_aligned_copy, (tuning.offset, tuning.recovery))
            twin._tuning = tuning._replace(offset=offset, recovery=recovery)
        return twin

    def advance(self, until: int, push: Push | None = None) -> Stretch:
        """Run up to the step `until`."""
        rows = slice(self.now - self._first, until - self._first)
        scheme, stimulus = _add_push(self._scheme, self._stimulus[rows], push)
        series = (stimulus, self._inputs[rows], self._shares[rows])
        trace, counts = layout.new_trace(scheme, 0, 0, 0), np.zeros_like(self._shares[rows])
        events = [np.zeros((0, 2), dtype=np.int64)]
        for start, stop in _chunks(self.now, until):
            part = slice(start - self.now, stop - self.now)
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
        return Stretch(
            counts[None], counts[None, :, :0], counts[None, :, :0], np.concatenate(events)
        )


class PopulationRun:
    """Up to LANES trials of the population equation, side by side. `now` is their next step.

    `model` and `prelude` hold one parameter set, or one for each trial. `stimulus`
    (steps, stimuli) begins with the prelude's free steps, and sets how long the run may last.
    `tuning` holds the paths of the states, which a copy shares.
    """

    def __init__(
        self,
        model: layout.Model,
        prelude: Prelude,
        stimulus: np.ndarray,
        trials: int,
        random: np.random.Generator,
        tuning: GroupTuning | None,
        conserve: bool = True,
    ) -> None:
        scheme, cohorts, _ = model
        group, self._first = cohorts.population, -prelude.free_steps
        chance = prelude.chance[np.minimum(np.arange(LANES), len(prelude.chance) - 1)].T[None]
        steady = chance[:, group] * cohorts.size
        steady = np.where(prelude.is_held[group, None], steady, layout.DRAWN)
        self._steady = np.ascontiguousarray(steady, dtype=np.float32)
        inputs = random.standard_normal((1, len(scheme.input_decay), LANES))
        self._state = start_state(model, chance, inputs, random, self._first, tuning)
        self._tuning = tuning
        self._model, self._stimulus, self._conserve = model, stimulus.astype(np.float32), conserve
        self._key, self.trials, self.now = int(random.integers(2**63)), trials, self._first

    def fork(self) -> Self:
        """A copy that goes its own way."""
        twin = copy.copy(self)
        twin._state = layout.copy_state(self._state)
        if tuning := self._tuning:
            twin._tuning = tuning._replace(offset=allocate(), faded=_aligned_copy(tuning.faded))
        return twin

    def advance(self, until: int, push: Push | None = None) -> Stretch:
        """Run up to the step `until`."""
        return self.follow(self._stimulus[self.now - self._first : until - self._first], push)

    def follow(self, stimulus: np.ndarray, push: Push | None = None) -> Stretch:
        """Run through this `stimulus` (steps, stimuli), in place of the run's own."""
        (scheme, cohorts, _), until = self._model, self.now + len(stimulus)
        scheme, stimulus = _add_push(scheme, np.ascontiguousarray(stimulus, np.float32), push)
        group, state, key, tuning = cohorts.population, self._state, self._key, self._tuning
        members = np.eye(len(scheme.size), dtype=np.float32)[group]
        counts = np.empty((self.trials, len(stimulus), len(scheme.size)), dtype=np.float32)
        inputs = np.empty((*counts.shape[:2], len(scheme.input_decay)), dtype=np.float32)
        released = np.empty_like(counts) if scheme.use.shape[1] else counts
        trace = layout.trace_for(self._model, min(len(stimulus), _CHUNK))
        for start, stop in _chunks(self.now, until):
            given = self._steady if start < 0 else layout.all_free(len(group))
            part = slice(start - self.now, stop - self.now)
            span = (start, stop, stimulus[part])
            if self._conserve:
                advance_conserving(scheme, cohorts, state, *span, given[0], key, trace, tuning)
            else:
                advance(scheme, cohorts, state, 0, *span, given, key, trace, tuning)
            done = (slice(stop - start), slice(None), slice(self.trials))
            fired = np.moveaxis(trace.counts[done], -1, 0)
            counts[:, part] = fired if len(group) == len(scheme.size) else fired @ members
            if scheme.use.shape[1]:
                released[:, part] = fired * np.moveaxis(trace.spent[done], -1, 0) @ members
            inputs[:, part] = np.moveaxis(trace.inputs[done], -1, 0)
        self.now = until
        return Stretch(counts, inputs, released, np.zeros((0, 2), dtype=np.int64))


def _chunks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Short spans of steps, none of which crosses time 0."""
    for span in pairwise(sorted({*range(start, stop, _CHUNK), min(max(0, start), stop), stop})):
        stop_if_abandoned()
        yield span


def _add_push(scheme: Scheme, stimulus: np.ndarray, push: Push | None) -> tuple[Scheme, np.ndarray]:
    """Make each trial's push one more stimulus, which reaches only that trial's lanes."""
    if push is None:
        return scheme, stimulus
    trials = push.signal.shape[1]
    lanes = np.eye(trials, LANES) if trials > 1 else np.ones((1, LANES))
    gain = [scheme.stimulus_gain, push.gain[:, None, None] * lanes]
    return (
        scheme._replace(stimulus_gain=np.concatenate(gain, 1, dtype=np.float32)),  # type: ignore[arg-type]
        np.ascontiguousarray(np.hstack([stimulus, push.signal]), dtype=np.float32),
    )


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    if values.dtype != np.float32 or values.ndim < 2:
        return values.copy()
    copied = allocate(*values.shape[:-1])
    copied[:] = values
    return copied


def _seat(population: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block and the lane of each neuron, so that no block mixes populations."""
    spare = -np.bincount(population) % LANES
    return np.divmod(np.arange(len(population)) + (spare.cumsum() - spare)[population], LANES)


def _gather_crowd(
    circuit: Circuit,
    scheme: Scheme,
    sample: Sample,
    step: float,
    chance: np.ndarray,
    ages: np.ndarray,
) -> Crowd:
    sizes = np.bincount(sample.population, minlength=len(chance))
    blocks = -(-sizes // LANES)
    population = np.repeat(np.arange(len(sizes)), blocks)
    block, lane = _seat(sample.population)

    constants = torch.stack(sample_membranes(circuit, step, sample), -1)[0].numpy()
    crowd = Crowd(
        population=population,
        refractory=(circuit.refractory[0].numpy() / step)[population].astype(np.float32),
        membranes=allocate(len(population), constants.shape[1]),
        voltages=np.asarray(scheme.reset)[population],
        ages=np.full((len(population), LANES), -np.inf, dtype=np.float32),
        traces=layout.steady_traces(scheme, population, chance[population]).astype(np.float32),
        resources=layout.held_resources(scheme, chance[:, None])[population].astype(np.float32),
        unit=np.full((len(population), LANES), -1),
    )
    crowd.membranes[block, :, lane] = constants
    crowd.ages[block, lane] = ages
    crowd.unit[block, lane] = np.where(sample.is_observed, np.cumsum(sample.is_observed) - 1, -1)
    return crowd


def _diffuse(scheme: Scheme, steps: int, random: np.random.Generator) -> np.ndarray:
    """Stationary paths (steps, inputs) of the shared inputs."""
    paths = random.standard_normal((steps, len(scheme.input_decay)))
    for path, decay, kick in zip(
        paths.T, scheme.input_decay[:, 0], scheme.input_kick[:, 0], strict=True
    ):
        path[1:] *= kick
        path[:] = lfilter([1], [1, -decay], path)
    return paths
