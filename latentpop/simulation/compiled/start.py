"""The state of the population equation at time 0; `simulation.meso` has the same in torch."""

from collections.abc import Sequence

import numpy as np

from latentpop.simulation.compiled.layout import (
    DRAWN,
    MASS,
    VARIANCE,
    VOLTAGE,
    Model,
    State,
    new_state,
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
    tails = chance[:, :, None] * np.asarray(scheme.jump / scheme.fading)
    state.tails[:] = tails[:, cohorts.population]
    return state


def start_states(
    models: Sequence[Model],
    chance: np.ndarray,
    is_held: np.ndarray,
    inputs: np.ndarray,
    free_steps: int,
    random: np.random.Generator | None,
    until: int = 0,
    tuning: GroupTuning | None = None,
) -> list[State]:
    """Hold every population steady until its cohorts are filled, then let it run `until` a step.

    `chance` (blocks, populations, LANES) is the steady share of neurons that fire per step, and
    `inputs` (blocks, inputs, LANES) the shared inputs' first values. Populations that `is_held`
    stay steady in the `free_steps` too. Steady counts have counting noise if `random` is given.
    Models after the first replay its noise. Their units must have no spikes. `tuning` is that of
    a single model in a single block.
    """
    states = [steady_state(model, chance, inputs) for model in models]
    leader = models[0].cohorts
    key = int(random.integers(2**63)) if random else 0
    lead, other = trace_for(models[0], _CHUNK), trace_for(models[0], _CHUNK)
    stimulus = np.zeros((1, models[0].scheme.stimulus_gain.shape[1]), dtype=np.float32)

    def run(block: int, start: int, stop: int, holds: np.ndarray) -> None:
        mean = chance[block, leader.population] * leader.size
        steady = random.poisson(mean, (stop - start, *mean.shape)) if random else mean[None]
        given = np.where(holds[:, None], steady, DRAWN).astype(np.float32)
        trace, reference = lead, lead.expected[:0]
        for model, state in zip(models, states, strict=True):
            if trace is other and not holds.all():
                given, reference = lead.counts, lead.expected
            span = (block, start, stop, stimulus)
            advance(*model[:2], state, *span, given, reference, key, trace, tuning)
            if len(model.units.first):
                own = (part[block : block + 1] for part in (state.voltages, state.tallies))
                silent = start_histories(model, np.zeros(len(model.units.first)), 1, _CHUNK)
                score_units(model.scheme, model.units, silent, start, stop, trace.felt[None], *own)
            trace = other

    def run_all(start: int, stop: int, holds: np.ndarray) -> None:
        for block in range(len(chance)):
            for first in range(start, stop, _CHUNK):
                run(block, first, min(first + _CHUNK, stop), holds)

    released = until - free_steps
    run_all(released - leader.own.shape[1], released, np.ones(len(leader.size), dtype=bool))
    # The steady rate need not be one that the circuit would keep, so the cohorts may not add up.
    for model, state in zip(models, states, strict=True):
        scale = model.cohorts.size / state.cohorts[:, :, MASS].sum(2)
        state.cohorts[:, :, MASS : VARIANCE + 1] *= scale[:, :, None, None]
    run_all(released, until, is_held[leader.population])
    for state in states:
        state.tallies[:] = state.binned[:] = 0
    return states
