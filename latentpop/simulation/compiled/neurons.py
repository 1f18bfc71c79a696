"""Neuron-by-neuron simulation, with neurons as lanes; `simulation.micro` is its twin.

V <- V + freedom (decay V + push - V)
chance to fire = 1 - exp(-exposure exp(steepness V + bias - adaptation + tuning))
"""

from typing import NamedTuple

import numpy as np

from latentpop.simulation.compiled.compiler import kernel
from latentpop.simulation.compiled.drive import gather_drive, hazard_of, propagator
from latentpop.simulation.compiled.functions import odds_of_firing, scramble, uniform
from latentpop.simulation.compiled.lanes import (
    LANES,
    add,
    any_lane,
    below,
    load,
    maximum,
    minimum,
    store,
    total,
    where,
)
from latentpop.simulation.compiled.layout import BIAS, State, Trace
from latentpop.simulation.compiled.tuning import CrowdTuning, restart_recovery, tune_neurons
from latentpop.simulation.scheme import EMPTY, Scheme


class Crowd(NamedTuple):
    """A crowd holds vectors of neurons, each from one population, as (vectors, ..., LANES)."""

    population: np.ndarray  # (vectors,)
    refractory: np.ndarray  # (vectors,) in steps
    membranes: np.ndarray
    voltages: np.ndarray
    ages: np.ndarray  # as in NeuronState; a lane that holds no neuron is never released
    traces: np.ndarray
    resources: np.ndarray
    unit: np.ndarray  # index among the observed neurons, or -1


@kernel
def run_neurons(
    scheme: Scheme,
    crowd: Crowd,
    state: State,
    start: int,
    stimulus: np.ndarray,
    inputs: np.ndarray,
    given: np.ndarray,
    key: int,
    trace: Trace,
    counts: np.ndarray,
    spikes: np.ndarray,
    tuning: CrowdTuning | None,
) -> None:
    """Run from step `start`, filling `counts` (steps, populations) and `spikes` (steps, observed).

    `stimulus` and `inputs` have a row per step. Synapses receive the resources per neuron that are
    `given` (steps, populations), or the crowd's where that is negative.
    """
    for row in range(len(counts)):
        for i in range(inputs.shape[1]):
            store(state.inputs[0, i], inputs[row, i])
        gather_drive(scheme, state, stimulus[row], trace)
        step_key = scramble(key, start + row)
        for vector in range(len(crowd.population)):
            k, membrane = crowd.population[vector], crowd.membranes[vector]
            age = minimum(load(crowd.ages[vector]) + 1, 1e6)
            past = minimum(maximum(age - crowd.refractory[vector], -1), 1)
            exposure = (0.5 + past - past * maximum(past, 0 - past) * 0.5) * below(0, age)
            decay, push = propagator(membrane, trace, k)
            voltage = load(crowd.voltages[vector])
            voltage += maximum(past, 0) * (decay * voltage + push - voltage)
            exponent = load(scheme.steepness[k]) * voltage + load(membrane[BIAS])
            for j in range(crowd.traces.shape[1]):
                level = load(crowd.traces[vector, j]) * load(scheme.retention[k, j]) + EMPTY
                store(crowd.traces[vector, j], level)
                exponent -= level
            if tuning is not None:
                exponent += tune_neurons(tuning, vector, k, start + row)
                is_next = below(0, age) * below(age, 2)
                exposure = where(is_next, load(scheme.exposure[k, 1]), exposure)
            odds = odds_of_firing(hazard_of(exponent) * exposure)
            fired = below(uniform(step_key, vector) * (1 + odds), odds)
            store(crowd.voltages[vector], where(fired, load(scheme.reset[k]), voltage))
            store(crowd.ages[vector], where(fired, 0, age))
            resources = load(crowd.resources[vector])
            if scheme.use.shape[1]:
                resources += load(scheme.refill[k, 0]) * (1 - resources)
                store(crowd.resources[vector], resources * (1 - load(scheme.use[k, 0]) * fired))
            if any_lane(fired):
                counts[row, k] += total(fired)
                add(state.recent[0, k, 0], fired * resources)
                for j in range(crowd.traces.shape[1]):
                    add(crowd.traces[vector, j], fired * load(scheme.jump[k, j]))
                if tuning is not None:
                    restart_recovery(tuning, vector, fired)
                store(trace.chance[k], fired)
                for lane in range(LANES):
                    if trace.chance[k, lane] and crowd.unit[vector, lane] >= 0:
                        spikes[row, crowd.unit[vector, lane]] = True
        for k in range(counts.shape[1]):
            released = total(load(state.recent[0, k, 0])) / scheme.size[k, 0]
            store(state.recent[0, k, 0], released if given[row, k] < 0 else given[row, k])
