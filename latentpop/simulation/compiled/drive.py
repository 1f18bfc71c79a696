"""What reaches a neuron in one step, on lanes; `simulation.drive` is its twin.

charge = coupling @ (release synapses + sum(prompt recent))
current = stimulus_gain @ stimulus + input_gain @ (inputs - softplus(inputs - ceiling))
"""

import numpy as np

from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.compiler import inline
from latentpop.simulation.compiled.functions import exp, log, normal, scramble
from latentpop.simulation.compiled.lanes import (
    Lanes,
    add,
    any_lane,
    below,
    load,
    maximum,
    minimum,
    store,
)
from latentpop.simulation.compiled.layout import State, Trace
from latentpop.simulation.scheme import EMPTY, HIGHEST_EXPONENT, LOWEST_EXPONENT, SHARPNESS, Scheme


@inline
def diffuse_inputs(scheme: Scheme, state: State, vector: int, key: int) -> None:
    """Move each shared input one step along its Ornstein-Uhlenbeck process."""
    for i in range(len(scheme.input_decay)):
        kick = load(scheme.input_kick[i]) * normal(scramble(key, -1 - i))
        level = state.inputs[vector, i]
        store(level, load(scheme.input_decay[i]) * load(level) + kick)


@inline
def gather_drive(scheme: Scheme, state: State, stimulus: np.ndarray, trace: Trace) -> None:
    """Fill `trace.current` and `trace.charge` for a state of one vector."""
    gather_current(scheme, state, 0, stimulus, trace.current)
    gather_charge(scheme, state, 0, trace.charge)


@inline
def gather_charge(scheme: Scheme, state: State, vector: int, charge: np.ndarray) -> None:
    """Fill `charge` (populations, LANES), and make room for this step in `state.recent`."""
    populations, lags = scheme.prompt.shape[:2]
    synapses, recent = state.synapses[vector], state.recent[vector]
    for k in range(populations):
        store(charge[k], 0)
    for source in range(populations):
        flow = load(synapses[source]) * load(scheme.release[source])
        kept = load(synapses[source]) - flow + EMPTY
        for lag in range(lags - 1, -1, -1):
            fired = load(recent[source, lag])
            flow += fired * load(scheme.prompt[source, lag])
            kept += fired * load(scheme.stored[source, lag])
            if lag + 1 < lags:
                store(recent[source, lag + 1], fired)
        store(recent[source, 0], 0)
        store(synapses[source], kept)
        for k in range(populations):
            add(charge[k], load(scheme.coupling[k, source]) * flow)


@inline
def gather_current(
    scheme: Scheme, state: State, vector: int, stimulus: np.ndarray, current: np.ndarray
) -> None:
    """Fill `current` (populations, LANES) from the stimuli and the shared inputs."""
    for k in range(len(current)):
        store(current[k], 0)
        for s in range(len(stimulus)):
            add(current[k], load(scheme.stimulus_gain[k, s]) * stimulus[s])
    for i in range(len(scheme.input_decay)):
        level = load(state.inputs[vector, i])
        excess = maximum((level - load(scheme.input_ceiling[i])) * SHARPNESS, -60)
        if any_lane(below(-60, excess)):  # most inputs have no ceiling
            level -= log(1 + exp(minimum(excess, 80))) * (1 / SHARPNESS)
        for k in range(len(current)):
            add(current[k], load(scheme.input_gain[k, i]) * level)


@inline
def copy_rows(target: np.ndarray, source: np.ndarray) -> None:
    """Copy `source` (rows, LANES) to the first rows of `target`."""
    for row in range(len(source)):
        store(target[row], load(source[row]))


@inline
def propagator(membrane: np.ndarray, trace: Trace, population: int) -> tuple[Lanes, Lanes]:
    """Return the `decay` and `push` (mV) of this step, in which V <- decay V + push."""
    current, charge = load(trace.current[population]), load(trace.charge[population])
    return load(membrane[layout.DECAY]), push_of(membrane, current, charge)


@inline
def push_of(membrane: np.ndarray, current: Lanes, charge: Lanes) -> Lanes:
    """Return what a step adds to a free voltage (mV), once that has decayed."""
    from_outside = load(membrane[layout.REST]) + load(membrane[layout.CURRENT_GAIN]) * current
    return from_outside + load(membrane[layout.CHARGE_GAIN]) * charge


@inline
def hazard_of(exponent: Lanes) -> Lanes:
    """Return the hazard per step from its logarithm, within bounds that keep it finite."""
    return exp(minimum(maximum(exponent, LOWEST_EXPONENT), HIGHEST_EXPONENT))
