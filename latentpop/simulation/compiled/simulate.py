"""Whole simulations on the compiled kernels, with the signatures of their torch twins.

Runs are made in order in the calling thread, where they draw their random keys, and are then
advanced on all cores. So the result does not depend on the number of cores.
"""

from collections.abc import Iterator
from itertools import product
from operator import methodcaller

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.runs import NeuronRun, PopulationRun
from latentpop.simulation.protocol import Sample, Simulated, plan_prelude
from latentpop.simulation.scheme import SIMULATION_POINTS, sample_stimuli
from latentpop.simulation.switching import StatePaths, draw_paths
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
    """Do what `simulation.micro.simulate_neurons` does, with one trial in each thread."""
    sets, populations = circuit.size.shape
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    places = list(np.ndindex(sets, trials))

    def start() -> Iterator[NeuronRun]:
        for run, (index, _) in enumerate(places):
            driving = (given[0][run], given[1][run]) if given else None
            path = paths.select(run, 1)
            yield NeuronRun(circuit.select(index), sample, steps, step, random, path, driving)

    counts, events = np.zeros((sets, trials, steps, populations), dtype=np.float32), []
    done = map_threads(methodcaller("advance", steps), start(), len(places))
    for place, (fired, spikes) in zip(places, done, strict=True):
        counts[place] = fired[0, -steps:]
        events.append(np.column_stack([np.tile(place, (len(spikes), 1)), spikes]))
    return Simulated(counts, np.concatenate(events))


def simulate_populations(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    conserve: bool = True,
    paths: StatePaths | None = None,
    points: int = SIMULATION_POINTS,
) -> Simulated:
    """Do what `simulation.meso.simulate_populations` does, with LANES trials in each thread."""
    sets, populations = circuit.size.shape
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    prelude, age_bins = plan_prelude(circuit, step), choose_age_bins(circuit, step)
    stimulus = sample_stimuli(circuit, step, -prelude.free_steps, steps)
    vectors = list(product(range(sets), range(0, trials, LANES)))

    def start() -> Iterator[PopulationRun]:
        for index, first in vectors:
            one, held = circuit.select(index), prelude._replace(chance=prelude.chance[[index]])
            followed = paths.select(index * trials + first, min(LANES, trials - first))
            form = (conserve, points)
            yield PopulationRun(one, step, age_bins, held, followed, random, stimulus, *form)

    done = map_threads(methodcaller("advance", steps), start(), len(vectors))
    counts, inputs, released = map(np.concatenate, zip(*done, strict=True))
    spikes = np.zeros((0, 4), dtype=np.int64)
    if len(sample.population):
        given = (released / circuit.size.numpy().repeat(trials, 0)[:, None], inputs)
        spikes = simulate_neurons(circuit, sample, steps, step, trials, random, given, paths).spikes
    counts = counts.reshape(sets, trials, len(stimulus), populations)
    return Simulated(counts[:, :, prelude.free_steps :], spikes)
