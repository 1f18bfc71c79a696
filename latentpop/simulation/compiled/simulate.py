"""Whole simulations on the compiled kernels, with the signatures of their torch twins."""

from collections.abc import Iterator
from operator import methodcaller

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.runs import NeuronRun, PopulationRun
from latentpop.simulation.compiled.tuning import pack_group_tuning
from latentpop.simulation.protocol import Sample, Simulated, plan_prelude
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.scheme import SIMULATION_POINTS, sample_stimuli
from latentpop.simulation.switching import StatePaths, draw_paths
from latentpop.simulation.tuning import Tuning
from latentpop.support.threads import map_threads


def simulate_neurons(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    given: tuple[np.ndarray, np.ndarray] | None = None,
    paths: StatePaths | None = None,
) -> Simulated:
    """See `simulation.micro.simulate_neurons`. Threads are trials."""
    sets, populations = circuit.size.shape
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    places = list(np.ndindex(sets, trials))

    def start() -> Iterator[NeuronRun]:
        for run, (index, _) in enumerate(places):
            own = (given[0][run], given[1][run]) if given else None
            path = paths.select(slice(run, run + 1))
            yield NeuronRun(circuit.select(index), sample, steps, step, random, path, own)

    counts, events = np.zeros((sets, trials, steps, populations), dtype=np.float32), []
    done = map_threads(methodcaller("advance", steps), start(), len(places))
    for place, stretch in zip(places, done, strict=True):
        counts[place] = stretch.counts[0, -steps:]
        events.append(np.column_stack([np.tile(place, (len(stretch.spikes), 1)), stretch.spikes]))
    return Simulated(counts, np.concatenate(events))


def pack_populations(
    circuit: Circuit, step: float, age_bins: AgeBins
) -> tuple[layout.Model, Tuning | None]:
    """The model of a `PopulationRun` for up to LANES parameter sets, and its groups' tuning."""
    groups, tuning = split_circuit(circuit, step, SIMULATION_POINTS)
    packed = layout.pack_groups(circuit, step, age_bins, groups)
    return layout.Model(*packed, layout.no_units()), tuning


def simulate_populations(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    conserve: bool = True,
    paths: StatePaths | None = None,
) -> Simulated:
    """See `simulation.meso.simulate_populations`. Lanes are trials, and threads take blocks."""
    sets, populations = circuit.size.shape
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    prelude, age_bins = plan_prelude(circuit, step), choose_age_bins(circuit, step)
    stimulus = sample_stimuli(circuit, step, -prelude.free_steps, steps)
    firsts = range(0, trials, LANES)

    def start() -> Iterator[PopulationRun]:
        for index in range(sets):
            model, tuning = pack_populations(circuit.select(index), step, age_bins)
            own = prelude._replace(chance=prelude.chance[index : index + 1])
            for first in firsts:
                lanes, run = min(LANES, trials - first), index * trials + first
                followed = paths.select(slice(run, run + lanes))
                packed = pack_group_tuning(tuning, followed, age_bins) if tuning else None
                yield PopulationRun(model, own, stimulus, lanes, random, packed, conserve)

    totals = np.zeros((sets, trials, len(stimulus), populations), dtype=np.float32)
    inputs = np.zeros((*totals.shape[:3], circuit.input_tau.shape[1]), dtype=np.float32)
    released = np.zeros_like(totals)
    blocks = [(index, slice(first, first + LANES)) for index in range(sets) for first in firsts]
    done = map_threads(methodcaller("advance", steps), start(), len(blocks))
    for block, stretch in zip(blocks, done, strict=True):
        totals[block], inputs[block], released[block] = stretch[:3]

    spikes = np.zeros((0, 4), dtype=np.int64)
    if len(sample.population):
        shares = released / circuit.size.numpy()[:, None, None]
        runs = (np.concatenate(list(shares)), np.concatenate(list(inputs)))
        spikes = simulate_neurons(circuit, sample, steps, step, trials, random, runs, paths).spikes
    return Simulated(totals[:, :, prelude.free_steps :], spikes)
