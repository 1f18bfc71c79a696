"""A proposal for the shared inputs that sees the coming spikes.

Left to their prior, few particles reach a sudden onset in time. So each window, a particle compares
the spikes of the next four membrane time constants with those that it expects, and its inputs drift
by a damped Newton step towards them. Its weight pays for the drift (Girsanov), so the filter stays
exact. Every second particle is left alone, in case the spikes have another cause.
"""

import math
from typing import NamedTuple

import numpy as np

from latentpop.inference.particles.segments import Segment
from latentpop.simulation.compiled import lanes
from latentpop.simulation.compiled.compiler import inline
from latentpop.simulation.compiled.functions import exp
from latentpop.simulation.compiled.lanes import LANES, Lanes, add, full, load, store
from latentpop.simulation.compiled.layout import DECAY, Model, State, Trace
from latentpop.simulation.scheme import SHARPNESS, Scheme

_IS_GUIDED = (np.arange(LANES) % 2).astype(np.float32)


class LookAhead(NamedTuple):
    """These are the coming spikes of each window, and how the inputs respond to them."""

    spikes: np.ndarray  # (windows, populations) of the observed units, within the horizon
    steps: np.ndarray  # (windows,) the horizon, less at the segment's end, and 0 before time 0
    pace: np.ndarray  # (inputs, populations) the drift per step for each unexpected spike
    overlap: np.ndarray  # (populations, populations) the log rates' covariance over the horizon
    patience: float  # the share of a drift's cost that is still owed a window later


def inputs_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs' decay per step (inputs,) and gain (populations, inputs) in softnesses."""
    parts = (model.scheme.input_decay, model.scheme.steepness, model.scheme.input_gain)
    decay, steepness, gain = (np.asarray(part)[..., 0].astype(float) for part in parts)
    return decay, steepness[:, None] * gain


def look_ahead(
    model: Model, segment: Segment, trains: np.ndarray, edges: np.ndarray, window: int
) -> LookAhead:
    """Count the coming spikes of these `trains` at the `edges`, about `window` steps apart."""
    (_, cohorts, units), (decay, gain) = model, inputs_of(model)
    membrane = -1 / math.log(max(cohorts.membranes[:, DECAY, 0].mean(), 1e-9))
    horizon = round(4 * max(membrane, window))
    variance, starts = 1 - decay ** (2 * horizon), edges[:-1]
    stops = np.where(starts < 0, starts, np.minimum(starts + horizon, segment.steps))
    spikes = np.zeros((len(starts), len(gain)))
    for unit in range(units.observed if len(decay) else 0):
        train = segment.train(trains[unit])
        spikes[:, units.population[unit]] += train.searchsorted(stops) - train.searchsorted(starts)
    # The step is made within half the horizon, so that the membrane has time to follow.
    pace, overlap = 2 * (gain * variance).T / horizon, abs(gain * variance @ gain.T)
    arrays = [np.ascontiguousarray(a, np.float32) for a in (spikes, stops - starts, pace, overlap)]
    return LookAhead._make([*arrays, math.exp(-window / horizon)])


@inline
def aim(
    scheme: Scheme, ahead: LookAhead, window: int, state: State, vector: int, trace: Trace
) -> None:
    """Set `trace.nudge` (inputs, LANES) to the drift per step of one vector in this window."""
    populations, inputs = len(scheme.size), len(scheme.input_decay)
    surplus, precision = trace.charge, trace.current
    for k in range(populations if inputs else 0):
        # With half a spike added, their logarithmic mean makes the step one in the log of the rate.
        found = full(ahead.spikes[window, k] + 0.5)
        due = load(state.due[vector, k]) * ahead.steps[window] + 0.5
        store(surplus[k], found - due)
        store(precision[k], lanes.sqrt(found * due) * (2 / 3) + (found + due) * (1 / 6) - 0.5)
    for i in range(inputs):
        store(trace.nudge[i], 0)
    for k in range(populations if inputs else 0):
        damping = full(1)
        for other in range(populations):
            damping += load(precision[other]) * ahead.overlap[k, other]
        for i in range(inputs):
            add(trace.nudge[i], load(surplus[k]) / damping * ahead.pace[i, k])
    for i in range(inputs):
        excess = (load(state.inputs[vector, i]) - load(scheme.input_ceiling[i])) * SHARPNESS
        passed = 1 / (1 + exp(lanes.minimum(lanes.maximum(excess, -30), 30)))
        store(trace.nudge[i], load(trace.nudge[i]) * passed * load(_IS_GUIDED))


@inline
def log_ratio(scheme: Scheme, before: np.ndarray, trace: Trace, steps: int) -> Lanes:
    """Return log(prior density / proposal's density) of the inputs' path from `before`."""
    ratio = full(0)
    for i in range(len(before)):
        decay, kick = load(scheme.input_decay[i]), load(scheme.input_kick[i])
        drift, level, moves = decay * load(trace.nudge[i]) / kick, load(before[i]), full(0)
        for row in range(steps):
            moves += load(trace.inputs[row, i]) - decay * level
            level = load(trace.inputs[row, i])
        ratio += drift * (drift * (steps / 2) - moves / kick)
    return ratio
