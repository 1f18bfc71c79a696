"""The derivative of `compiled.drive`.

Spikes pin a shared input down, so a change in the parameters that raises the activity mostly lowers
the input. A derivative that held the innovations would be all noise. Here they give way, as a
Kalman filter's would, and pay for that with their log-probability. With d for a change:

    input = decay input + kick innovation - fall,    fall = pull d(chance) / (1 + easing chance)
    d(log-probability) = fall innovation / kick
"""

import numpy as np

from latentpop.simulation.compiled.compiler import inline
from latentpop.simulation.compiled.functions import exp, log
from latentpop.simulation.compiled.lanes import add, full, load, maximum, minimum, store
from latentpop.simulation.compiled.layout import CHARGE, CURRENT, Tape
from latentpop.simulation.compiled.reverse.layout import Sweep
from latentpop.simulation.scheme import EMPTY, SHARPNESS, Scheme


@inline
def reverse_charge(
    scheme: Scheme, tape: Tape, vector: int, taped: int, row: int, channels: int, sweep: Sweep
) -> None:
    """Take the synapses back a step, which is row `taped` of the tape and `row` of its window."""
    adjoint, slopes = sweep.adjoint, sweep.slopes
    populations, lags = scheme.prompt.shape[:2]
    for source in range(populations):
        recent, release = tape.recent[vector, taped, source], load(scheme.release[source])
        synapse = load(tape.synapses[vector, taped, source])
        flow = synapse * release
        for lag in range(lags):
            flow += load(recent[lag]) * load(scheme.prompt[source, lag])
        for channel in range(channels):
            by_synapse = adjoint.synapses[vector, channel, source]
            by_flow, by_kept = full(EMPTY), load(by_synapse)
            for k in range(populations):
                by_charge = load(sweep.felt[channel, row, CHARGE, k])
                by_flow += by_charge * load(scheme.coupling[k, source])
                add(slopes.coupling[channel, k, source], by_charge * flow)
            add(slopes.release[channel, source], (by_flow - by_kept) * synapse)
            store(by_synapse, by_kept + (by_flow - by_kept) * release)
            by_recent = adjoint.recent[vector, channel, source]
            for lag in range(lags):
                add(slopes.prompt[channel, source, lag], by_flow * load(recent[lag]))
                add(slopes.stored[channel, source, lag], by_kept * load(recent[lag]))
                later = load(by_recent[lag + 1]) if lag + 1 < lags else full(0)
                later += by_flow * load(scheme.prompt[source, lag])
                store(by_recent[lag], later + by_kept * load(scheme.stored[source, lag]))


@inline
def reverse_current(
    scheme: Scheme,
    tape: Tape,
    vector: int,
    taped: int,
    row: int,
    channels: int,
    stimulus: np.ndarray,
    sweep: Sweep,
) -> None:
    """Take the stimuli and the shared inputs back a step, with rows as in `reverse_charge`."""
    adjoint, slopes, inputs = sweep.adjoint, sweep.slopes, tape.inputs[vector, taped]
    for s in range(len(stimulus)):
        for channel in range(channels if stimulus[s] else 0):
            for k in range(len(scheme.size)):
                by_current = load(sweep.felt[channel, row, CURRENT, k])
                add(slopes.stimulus_gain[channel, k, s], by_current * stimulus[s])
    for channel in range(channels if len(scheme.input_decay) else 0):
        for k in range(len(scheme.size)):
            store(adjoint.chance[vector, channel, k], 0)
    for i in range(len(scheme.input_decay)):
        before, after, nudge = load(inputs[0, i]), load(inputs[1, i]), load(inputs[2, i])
        decay, kick = load(scheme.input_decay[i]), load(scheme.input_kick[i])
        innovation = (after - decay * before) / kick
        guided = decay * nudge / kick
        excess = (after - load(scheme.input_ceiling[i])) * SHARPNESS
        odds = exp(minimum(maximum(excess, -30), 30))
        bent, passed = after - log(1 + odds) * (1 / SHARPNESS), 1 / (1 + odds)
        for channel in range(channels):
            by_bent = full(0)
            for k in range(len(scheme.size)):
                by_current = load(sweep.felt[channel, row, CURRENT, k])
                by_bent += by_current * load(scheme.input_gain[k, i])
                add(slopes.input_gain[channel, k, i], by_current * bent)
            add(slopes.input_ceiling[channel, i], by_bent * (1 - passed))
            by_input = load(adjoint.inputs[vector, channel, i]) + by_bent * passed + EMPTY
            add(slopes.input_decay[channel, i], by_input * before)
            add(slopes.input_kick[channel, i], by_input * innovation)
            store(adjoint.inputs[vector, channel, i], by_input * decay)
            # The newest term leaves out what is zero on average, but a guided drift is not.
            past = load(adjoint.past[vector, channel, 0])
            paid = (past * innovation + (load(sweep.weights[channel]) - past) * guided) / kick
            for k in range(len(scheme.size)):
                add(adjoint.chance[vector, channel, k], (paid - by_input) * sweep.pull.inputs[i, k])
