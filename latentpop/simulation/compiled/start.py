"""The state of the population equation at time 0; `simulation.meso` has the same in torch."""

from itertools import product

import numpy as np

from latentpop.simulation.compiled.layout import (
    MASS,
    VARIANCE,
    VOLTAGE,
    Model,
    State,
    held_resources,
    new_state,
    new_tape,
    start_histories,
    steady_synapses,
    trace_for,
)
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.tuning import GroupTuning
from latentpop.simulation.compiled.units import score_units

_CHUNK = 512


def steady_state(model: Model, chance: np.ndarray, inputs: np.ndarray) -> State:
    """Synapses and adaptation of populations that fire steadily, with every neuron in the pool."""
    scheme, cohorts, units = model
    state = new_state(
        scheme, len(cohorts.size), cohorts.age.shape[1], len(units.first), len(chance)
    )
    state.cohorts[:, :, VOLTAGE] = np.asarray(scheme.reset)[cohorts.population, None]
    state.cohorts[:, :, MASS, -1] = cohorts.size
    state.inputs[:] = inputs
    steady_synapses(scheme, state, chance)
    state.resources[:] = held_resources(scheme, chance)[:, cohorts.population, None]
    tails = chance[:, :, None] * np.asarray(scheme.jump / scheme.fading)
    state.tails[:] = tails[:, cohorts.population]
    return state


def start_state(
    model: Model,
    chance: np.ndarray,
    inputs: np.ndarray,
    random: np.random.Generator | None,
    until: int = 0,
    tuning: GroupTuning | None = None,
) -> State:
    """Hold every population steady `until` a step, for long enough to fill its cohorts.

    `chance` (blocks, populations, LANES) is the steady share of neurons that fire per step, and
    `inputs` (blocks, inputs, LANES) the shared inputs' first values. Steady counts have counting
    noise if `random` is given. The model's units must have no spikes. `tuning` is that of a single
    block.
    """
    scheme, cohorts, units = model
    state, key = steady_state(model, chance, inputs), int(random.integers(2**63)) if random else 0
    origin = until - cohorts.own.shape[1]
    steps = min(until - origin, _CHUNK)
    trace, tape = trace_for(model, steps), new_tape(model, 1, 0)
    stimulus = np.zeros((1, scheme.stimulus_gain.shape[1]), dtype=np.float32)
    silent = start_histories(model, np.zeros(len(units.first)), 1, steps)
    for block, start in product(range(len(chance)), range(origin, until, _CHUNK)):
        mean, stop = chance[block, cohorts.population] * cohorts.size, min(start + _CHUNK, until)
        steady = random.poisson(mean, (stop - start, *mean.shape)) if random else mean[None]
        given = np.ascontiguousarray(steady, np.float32)
        advance(scheme, cohorts, state, block, start, stop, stimulus, given, key, trace, tuning)
        if len(units.first):
            own = State._make(part[block : block + 1] for part in state)
            score_units(scheme, units, silent, start, stop, trace.felt[None], own, tape)
    # The steady rate need not be one that the circuit would keep, so the cohorts may not add up.
    scale = cohorts.size / state.cohorts[:, :, MASS].sum(2)
    state.cohorts[:, :, MASS : VARIANCE + 1] *= scale[:, :, None, None]
    state.binned[:] = 0
    return state
