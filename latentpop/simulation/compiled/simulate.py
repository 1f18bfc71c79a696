"""Whole simulations on the compiled kernels, with the signatures of their torch twins."""

from itertools import pairwise

import numpy as np
import torch
from scipy.signal import lfilter

from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.conserving import advance_conserving
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.neurons import Crowd, run_neurons
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_states
from latentpop.simulation.ladder import choose_ladder
from latentpop.simulation.protocol import Prelude, Sample, Simulated, first_ages, plan_prelude
from latentpop.simulation.scheme import (
    SIMULATION_POINTS,
    Scheme,
    discretise,
    sample_membranes,
    sample_stimuli,
)

_CHUNK = 4096


def simulate_neurons(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    given: tuple[np.ndarray, np.ndarray] | None = None,
) -> Simulated:
    """See `simulation.micro.simulate_neurons`."""
    sets, populations = circuit.size.shape
    counts = np.zeros((sets, trials, steps, populations), dtype=np.float32)
    events = []
    for run, (index, trial) in enumerate(np.ndindex(sets, trials)):
        own = (given[0][run], given[1][run]) if given else None
        spikes = _run_trial(circuit.select(index), sample, step, random, own, counts[index, trial])
        events.append(np.column_stack([np.tile([index, trial], (len(spikes), 1)), spikes]))
    return Simulated(counts, np.concatenate(events))


def _run_trial(
    circuit: Circuit,
    sample: Sample,
    step: float,
    random: np.random.Generator,
    given: tuple[np.ndarray, np.ndarray] | None,
    counts: np.ndarray,
) -> np.ndarray:
    """Fill `counts` (steps, populations), and return the step and the unit of each spike."""
    scheme, prelude = layout.pack_scheme(discretise(circuit, step)), plan_prelude(circuit, step)
    chance, before = prelude.chance[0], prelude.held_steps + prelude.free_steps
    crowd = _gather_crowd(
        circuit, scheme, sample, step, chance, first_ages(prelude, sample.population.shape, random)
    )
    state = layout.new_state(scheme, 0, 0, 0, 1)
    layout.steady_synapses(scheme, state, chance[None, :, None])

    shares = np.full((before + len(counts), len(chance)), layout.DRAWN)
    if given:
        shares[prelude.held_steps :] = given[0]
        inputs = np.pad(given[1], ((prelude.held_steps, 0), (0, 0)), mode="edge")
    else:
        inputs = _diffuse(scheme, len(shares), random)
    shares[: prelude.held_steps] = chance
    shares[:before, prelude.is_held] = chance[prelude.is_held]
    series = (sample_stimuli(circuit, step, -before, len(counts)), inputs, shares)

    trace, key = layout.new_trace(scheme, 0, 0, 0), int(random.integers(2**63))
    all_counts, events = np.zeros(shares.shape, dtype=np.float32), []
    for start in range(0, len(shares), _CHUNK):
        rows = slice(start, start + _CHUNK)
        spikes = np.zeros((len(shares[rows]), sample.is_observed.sum()), dtype=bool)
        parts = (np.ascontiguousarray(part[rows], dtype=np.float32) for part in series)
        run_neurons(scheme, crowd, state, start, *parts, key, trace, all_counts[rows], spikes)
        events.append(np.argwhere(spikes) + np.array([start - before, 0]))
    counts[:] = all_counts[before:]
    spiked = np.concatenate(events)
    return spiked[spiked[:, 0] >= 0]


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
    skipped = np.cumsum(blocks * LANES - sizes) - (blocks * LANES - sizes)
    block, lane = np.divmod(np.arange(len(ages)) + skipped[sample.population], LANES)

    constants = torch.stack(sample_membranes(circuit, step, sample), -1)[0].numpy()
    crowd = Crowd(
        population=population,
        refractory=(circuit.refractory[0].numpy() / step)[population].astype(np.float32),
        membranes=allocate(len(population), constants.shape[1]),
        voltages=np.asarray(scheme.reset)[population],
        ages=np.full((len(population), LANES), -np.inf, dtype=np.float32),
        traces=layout.steady_traces(scheme, population, chance[population]).astype(np.float32),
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


def simulate_populations(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    conserve: bool = True,
) -> Simulated:
    """See `simulation.meso.simulate_populations`. Lanes are trials."""
    sets, populations = circuit.size.shape
    prelude, ladder = plan_prelude(circuit, step), choose_ladder(circuit, step)
    stimulus = sample_stimuli(circuit, step, -prelude.free_steps, steps).astype(np.float32)
    totals = np.zeros((sets, trials, len(stimulus), populations), dtype=np.float32)
    paths = np.zeros((*totals.shape[:3], circuit.input_tau.shape[1]), dtype=np.float32)

    for index in range(sets):
        packed = layout.pack_circuit(circuit.select(index), step, ladder, SIMULATION_POINTS)
        model = layout.Model(*packed, layout.no_units())
        own = prelude._replace(chance=prelude.chance[index : index + 1])
        for first in range(0, trials, LANES):
            block = (index, slice(first, first + LANES))
            _run_lanes(model, own, stimulus, random, conserve, totals[block], paths[block])

    spikes = np.zeros((0, 4), dtype=np.int64)
    if len(sample.population):
        shares = totals / circuit.size.numpy()[:, None, None]
        runs = (np.concatenate(list(shares)), np.concatenate(list(paths)))
        spikes = simulate_neurons(circuit, sample, steps, step, trials, random, runs).spikes
    return Simulated(totals[:, :, prelude.free_steps :], spikes)


def _run_lanes(
    model: layout.Model,
    prelude: Prelude,
    stimulus: np.ndarray,
    random: np.random.Generator,
    conserve: bool,
    totals: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Fill `totals` (trials, steps, populations) and `paths` (trials, steps, inputs).

    There are at most LANES trials, and the steps begin with the prelude's free ones.
    """
    scheme, cohorts, units = model
    group, first = cohorts.population, -prelude.free_steps
    members = np.eye(totals.shape[-1], dtype=np.float32)[group]
    chance = prelude.chance[..., None] * np.ones(LANES)
    steady = np.where(prelude.is_held[group, None], chance[:, group] * cohorts.size, layout.DRAWN)
    inputs = random.standard_normal((1, paths.shape[-1], LANES))
    (state,) = start_states([model], chance, prelude.is_held, inputs, 0, random, first)

    trace, key = layout.trace_for(model, _CHUNK), int(random.integers(2**63))
    last = first + len(stimulus)
    for start, stop in pairwise(sorted({*range(first, last, _CHUNK), 0, last})):
        given = steady.astype(np.float32) if start < 0 else layout.all_free(len(group))
        rows = slice(start - first, stop - first)
        span = (start, stop, stimulus[rows])
        if conserve:
            advance_conserving(scheme, cohorts, state, *span, given[0], key, trace)
        else:
            advance(*model, units.first, state, 0, *span, given, given[:0], key, trace)
        done = (slice(stop - start), slice(None), slice(len(totals)))
        totals[:, rows] = np.moveaxis(trace.counts[done], -1, 0) @ members
        paths[:, rows] = np.moveaxis(trace.inputs[done], -1, 0)
