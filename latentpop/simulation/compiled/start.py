"""The state of the population equation at time 0; `simulation.meso.start_state` is its twin."""

import numpy as np

from latentpop.simulation.compiled.layout import (
    DRAWN,
    MASS,
    VARIANCE,
    VOLTAGE,
    Cohorts,
    State,
    Units,
    new_state,
    new_trace,
)
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.scheme import Scheme

_CHUNK = 1024


def start_state(
    scheme: Scheme,
    cohorts: Cohorts,
    units: Units,
    chance: np.ndarray,
    is_held: np.ndarray,
    inputs: np.ndarray,
    free_steps: int,
    key: int,
) -> State:
    """Hold every population steady until its cohorts are filled, then let it run up to step 0.

    `chance` (blocks, populations, LANES) is the steady share of neurons that fire per step, and
    `inputs` (blocks, inputs, LANES) the shared inputs' first values. Populations that `is_held`
    stay steady in the `free_steps` too. `units` must have no spikes.
    """
    blocks, (groups, count) = len(chance), (len(cohorts.population), cohorts.age.shape[1])
    population = cohorts.population
    state = new_state(scheme, groups, count, len(units.population), blocks)
    state.cohorts[:, :, VOLTAGE] = np.asarray(scheme.reset)[population, None]
    state.cohorts[:, :, MASS, -1] = cohorts.size
    state.inputs[:] = inputs
    state.recent[:] = chance[:, :, None]
    state.synapses[:] = chance * np.asarray(scheme.stored).sum(1) / scheme.release
    state.tails[:] = (chance[:, :, None] * np.asarray(scheme.jump / scheme.fading))[:, population]

    trace = new_trace(scheme, groups, count, _CHUNK)
    no_stimulus = np.zeros((1, scheme.stimulus_gain.shape[1]), dtype=np.float32)

    def run(start: int, stop: int, given: np.ndarray) -> None:
        for block in range(blocks):
            counts = np.ascontiguousarray(given[block, None], dtype=np.float32)
            for first in range(start, stop, _CHUNK):
                last, cursor = min(first + _CHUNK, stop), units.first.copy()
                advance(scheme, cohorts, units, cursor, state, block, first, last, no_stimulus, counts, key, trace)

    held = chance[:, population] * cohorts.size
    run(-free_steps - cohorts.own.shape[1], -free_steps, held)
    # The steady rate need not be one that the circuit would keep, so the cohorts may not add up.
    scale = cohorts.size / state.cohorts[:, :, MASS].sum(2)
    state.cohorts[:, :, MASS : VARIANCE + 1] *= scale[:, :, None, None]
    run(-free_steps, 0, np.where(is_held[population, None], held, DRAWN))
    state.tallies[:] = state.binned[:] = 0
    return state
