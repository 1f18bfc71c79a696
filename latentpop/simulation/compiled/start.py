"""The state of the population equation at time 0; `meso.PopulationEquation.hold` is its twin.

All neurons begin in the pool. Each group is then made to fire about `chance * size` spikes in every
step, until those have filled all its cohorts.
"""

from itertools import product

import numpy as np

from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.layout import MASS, VARIANCE, VOLTAGE, Model, State
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.tuning import GroupTuning
from latentpop.simulation.compiled.units import score_units

_CHUNK = 512


def start_state(
    model: Model,
    chance: np.ndarray,
    inputs: np.ndarray,
    random: np.random.Generator | None,
    until: int = 0,
    tuning: GroupTuning | None = None,
) -> State:
    """Return the state at the step `until`, after every population has been held steady.

    `chance` (vectors, populations, LANES) is the steady share of neurons that fire per step, and
    `inputs` (vectors, inputs, LANES) the shared inputs' first values. Steady counts have counting
    noise if `random` is given. The model's units must have no spikes. `tuning` is for one vector.
    """
    scheme, cohorts, units = model
    state = layout.new_state(scheme, *model.sizes, len(chance))
    state.cohorts[:, :, VOLTAGE] = np.asarray(scheme.reset)[cohorts.population, None]
    state.cohorts[:, :, MASS, -1] = cohorts.size
    state.inputs[:] = inputs
    layout.steady_synapses(scheme, state, chance)
    state.resources[:] = scheme.steady_resources(chance)[:, cohorts.population, None]
    tails = chance[:, :, None] * np.asarray(scheme.jump / scheme.fading)
    state.tails[:] = tails[:, cohorts.population]

    key = int(random.integers(2**63)) if random else 0
    origin = until - cohorts.latest.shape[1]
    steps = min(until - origin, _CHUNK)
    trace, tape = layout.trace_for(model, steps), layout.new_tape(model)
    stimulus = np.zeros((1, scheme.stimulus_gain.shape[1]), dtype=np.float32)
    silent = layout.start_histories(model, np.zeros(len(units.first)), 1, steps)
    for vector, start in product(range(len(chance)), range(origin, until, _CHUNK)):
        mean, stop = chance[vector, cohorts.population] * cohorts.size, min(start + _CHUNK, until)
        steady = random.poisson(mean, (stop - start, *mean.shape)) if random else mean[None]
        given = np.ascontiguousarray(steady, np.float32)
        course = (start, stop, stimulus, given, key)
        advance(scheme, cohorts, state, vector, *course, trace, tuning, tape)
        if len(units.first):
            view = State._make(part[vector : vector + 1] for part in state)
            score_units(scheme, units, silent, start, stop, trace.felt, view, tape)
    # The steady rate need not be one that the circuit would keep, so the cohorts may not add up.
    scale = cohorts.size / state.cohorts[:, :, MASS].sum(2)
    state.cohorts[:, :, MASS : VARIANCE + 1] *= scale[:, :, None, None]
    state.binned[:] = 0
    return state
