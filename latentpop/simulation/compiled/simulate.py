"""Whole simulations on the compiled kernels, with the signatures of their torch twins."""

import numpy as np
import torch
from scipy.signal import lfilter

from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.neurons import Crowd, run_neurons
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_states
from latentpop.simulation.ladder import choose_ladder
from latentpop.simulation.protocol import Sample, Simulated, first_ages, plan_prelude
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
        group = model.cohorts.population
        members = np.eye(populations, dtype=np.float32)[group]
        chance = prelude.chance[index][None, :, None] * np.ones(LANES)
        steady = np.where(
            prelude.is_held[group, None], chance[:, group] * model.cohorts.size, layout.DRAWN
        )
        trace = layout.trace_for(model, _CHUNK)
        for first in range(0, trials, LANES):
            inputs = random.standard_normal((1, paths.shape[-1], LANES))
            (state,) = start_states(
                [model], chance, prelude.is_held, inputs, 0, random, -prelude.free_steps
            )
            key, lanes = int(random.integers(2**63)), min(LANES, trials - first)
            starts = np.union1d(np.arange(-prelude.free_steps, steps, _CHUNK), [0, steps])
            for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
                given = steady.astype(np.float32) if start < 0 else layout.all_free(len(group))
                rows = slice(start + prelude.free_steps, stop + prelude.free_steps)
                advance(
                    *model,
                    model.units.first,
                    state,
                    0,
                    start,
                    stop,
                    stimulus[rows],
                    given,
                    given[:0],
                    key,
                    trace,
                )
                counts, inputs = (
                    np.moveaxis(part[: stop - start], -1, 0)[:lanes]
                    for part in (trace.counts, trace.inputs)
                )
                totals[index, first : first + lanes, rows] = counts @ members
                paths[index, first : first + lanes, rows] = inputs

    spikes = np.zeros((0, 4), dtype=np.int64)
    if len(sample.population):
        shares = totals / circuit.size.numpy()[:, None, None]
        runs = (
            shares.reshape(sets * trials, *shares.shape[2:]),
            paths.reshape(sets * trials, *paths.shape[2:]),
        )
        spikes = simulate_neurons(circuit, sample, steps, step, trials, random, runs).spikes
    return Simulated(totals[:, :, prelude.free_steps :], spikes)
