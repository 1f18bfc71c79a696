"""The forward and the backward pass over the states of the shared input.

In the state s, population k fires at steady[k, s] exp(u), where u is its stimulus plus
sum_l coupling[k, l] (y_l - steady[l, s]), and y_l is the activity of l after its synapse. y depends
on the whole path of states. The filter keeps its mean given each state and the earlier spikes, as
an interacting-multiple-model filter does (Blom and Bar-Shalom 1988). Without coupling, this is the
forward algorithm of a hidden Markov model.

The backward pass is the filter's reverse-mode derivative, so one pass gives the whole gradient.
"""

import math

import numpy as np

from latentpop.inference.markov.layout import Dynamics, Workspace
from latentpop.inference.markov.segments import Batch
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.functions import exp
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    add,
    below,
    full,
    load,
    maximum,
    minimum,
    store,
    total,
    where,
)

#: No transition is rarer, which keeps single precision clear of zero and of slow, denormal numbers.
RAREST = 1e-7
#: A floor for divisors and a cap on log rates, which also keep single precision finite.
_TINY, _LARGEST_INPUT = 1e-20, 30.0


@inline
def _times(left: np.ndarray, matrix: np.ndarray, v: int) -> Lanes:
    """Return the vector v of `left` (vectors, LANES) times `matrix` (states, vectors, LANES)."""
    even = odd = full(0)
    for s in range(0, len(matrix) - 1, 2):
        even += load(matrix[s, v]) * left[s // LANES, s % LANES]
        odd += load(matrix[s + 1, v]) * left[s // LANES, s % LANES + 1]
    if len(matrix) % 2:
        s = len(matrix) - 1
        even += load(matrix[s, v]) * left[s // LANES, s % LANES]
    return even + odd


@inline
def _released(dynamics: Dynamics, work: Workspace, row: int, k: int, v: int) -> Lanes:
    """Return the synapse (Hz) of population k at the end of a step."""
    synapse = load(work.synapse[row, k, v])
    activity = load(dynamics.steady[k, v]) * load(work.factor[row, k, v])
    return synapse + (activity - synapse) * dynamics.release[k]


@kernel
def filter_states(batch: Batch, dynamics: Dynamics, work: Workspace, is_coupled: bool) -> None:
    """Run the forward pass, which fills `predicted`, `filtered`, `synapse`, `factor`, `terms`."""
    lowest = -32.0  # nats below the best state, at which the others are floored to avoid denormals
    states, vectors = dynamics.transition.shape[:2]
    populations, weighted, scores = len(dynamics.steady), work.scratch[0, 0], work.scratch[1, 0]
    for segment in range(len(batch.lengths)):
        for row in range(batch.rows[segment], batch.rows[segment + 1]):
            is_first = row == batch.rows[segment]
            for v in range(vectors):
                if is_first:
                    ahead = load(dynamics.start[np.int64(batch.opens[segment]), v])
                else:
                    ahead = _times(work.filtered[row - 1], dynamics.transition, v)
                store(work.predicted[row, v], ahead)
            for k in range(populations if is_coupled else 0):
                for v in range(vectors):
                    if is_first:
                        store(work.synapse[row, k, v], load(dynamics.steady[k, v]))
                    else:
                        released = _released(dynamics, work, row - 1, k, v)
                        store(weighted[v], load(work.filtered[row - 1, v]) * released)
                for v in range(0 if is_first else vectors):
                    mixed = _times(weighted, dynamics.transition, v)
                    store(work.synapse[row, k, v], mixed / (load(work.predicted[row, v]) + _TINY))

            for v in range(vectors):
                score = load(work.evidence[row, v])
                for k in range(populations):
                    u = full(work.drive[row, k])
                    for source in range(populations if is_coupled else 0):
                        synapse = load(work.synapse[row, source, v])
                        excess = synapse - load(dynamics.steady[source, v])
                        u += excess * dynamics.coupling[k, source]
                    factor = exp(minimum(maximum(u, -_LARGEST_INPUT), _LARGEST_INPUT))
                    store(work.factor[row, k, v], factor)
                    score += u * work.counts[row, k] - factor * load(work.hazard[k, v, row])
                store(scores[v], score)
            best = scores[0, 0]
            for s in range(1, states):
                best = max(best, scores[s // LANES, s % LANES])
            chance = np.float32(0)
            for v in range(vectors):
                relative = minimum(maximum(load(scores[v]) - best, lowest), 0)
                joint = load(work.predicted[row, v]) * exp(relative)
                store(work.filtered[row, v], joint)
                chance += total(joint)
            for v in range(vectors):
                store(work.filtered[row, v], load(work.filtered[row, v]) * (1 / chance))
            work.terms[row] = np.float64(best) + math.log(chance)


@kernel
def reverse_states(
    batch: Batch,
    dynamics: Dynamics,
    backward: np.ndarray,
    work: Workspace,
    slopes: Dynamics,
    by_coupling: np.ndarray,
    through_feedback: bool,
) -> None:
    """Fill `smoothed`, `hazard_slope` and `drive_slope`, and add the gradient to `slopes`.

    `backward` is the transposed transition matrix. The slope in the coupling goes to `by_coupling`
    (targets, sources, LANES), to be summed over its lanes. Unless the gradient is to go
    `through_feedback`, the recurrent input counts as given, and the pass is the usual smoother.
    """
    states, vectors = dynamics.transition.shape[:2]
    populations = len(dynamics.steady)
    fed = populations if through_feedback else 0
    cap = 0.999 * math.exp(_LARGEST_INPUT)
    # These hold the slopes of the log-likelihood in the workspace's arrays, for one step.
    filtered, predicted = work.scratch[0, 0], work.scratch[1, 0]
    synapse, inputs, weighted = work.scratch[2], work.scratch[3], work.scratch[4, 0]
    for segment in range(len(batch.lengths)):
        for v in range(vectors):
            store(filtered[v], 0)
            for k in range(fed):
                store(synapse[k, v], 0)
        for row in range(batch.rows[segment + 1] - 1, batch.rows[segment] - 1, -1):
            mean = np.float32(0)
            for v in range(vectors):
                mean += total(load(filtered[v]) * load(work.filtered[row, v]))
            for k in range(populations):
                work.drive_slope[row, k] = 0
            for v in range(vectors):
                smoothed = load(work.filtered[row, v]) * (load(filtered[v]) + (1 - mean))
                store(work.smoothed[row, v], smoothed)
                chance = load(work.predicted[row, v]) + _TINY
                slope = smoothed / chance
                for k in range(populations):
                    factor = load(work.factor[row, k, v])
                    store(work.hazard_slope[k, v, row], 0 - smoothed * factor)
                    spikes = work.counts[row, k]
                    by_input = smoothed * (spikes - factor * load(work.hazard[k, v, row]))
                    if through_feedback:
                        later, steady = load(synapse[k, v]), load(dynamics.steady[k, v])
                        gap = steady * factor - load(work.synapse[row, k, v])
                        slopes.release[k] += total(later * gap)
                        by_steady = later * factor * dynamics.release[k]
                        add(slopes.steady[k, v], by_steady)
                        by_input += by_steady * steady
                        store(synapse[k, v], later * (1 - dynamics.release[k]))
                    # Where the feedback has run away to the cap, it passes no slope on.
                    by_input = where(below(factor, cap), by_input, smoothed * spikes)
                    store(inputs[k, v], by_input)
                    work.drive_slope[row, k] += total(by_input)
                for source in range(fed):
                    mixed, returned = load(work.synapse[row, source, v]), full(0)
                    excess = mixed - load(dynamics.steady[source, v])
                    for k in range(populations):
                        add(by_coupling[k, source], load(inputs[k, v]) * excess)
                        returned += load(inputs[k, v]) * dynamics.coupling[k, source]
                    add(slopes.steady[source, v], 0 - returned)
                    returned += load(synapse[source, v])
                    if row == batch.rows[segment]:
                        add(slopes.steady[source, v], returned)
                    else:
                        store(synapse[source, v], returned / chance)
                        slope -= returned / chance * mixed
                store(predicted[v], slope)

            if row == batch.rows[segment]:
                for v in range(vectors):
                    add(slopes.start[np.int64(batch.opens[segment]), v], load(predicted[v]))
                break
            earlier = work.filtered[row - 1]
            for v in range(vectors):
                store(filtered[v], _times(predicted, backward, v))
                _add_outer(slopes.transition, v, earlier, load(predicted[v]), states)
            for k in range(fed):
                for v in range(vectors):
                    store(weighted[v], load(earlier[v]) * _released(dynamics, work, row - 1, k, v))
                for v in range(vectors):
                    _add_outer(slopes.transition, v, weighted, load(synapse[k, v]), states)
                for v in range(vectors):
                    store(weighted[v], _times(synapse[k], backward, v))
                for v in range(vectors):
                    add(filtered[v], load(weighted[v]) * _released(dynamics, work, row - 1, k, v))
                    store(synapse[k, v], load(weighted[v]) * load(earlier[v]))


@inline
def _add_outer(matrix: np.ndarray, v: int, left: np.ndarray, right: Lanes, states: int) -> None:
    for s in range(states):
        add(matrix[s, v], right * left[s // LANES, s % LANES])


@kernel
def sample_backward(
    batch: Batch, backward: np.ndarray, work: Workspace, luck: np.ndarray, path: np.ndarray
) -> None:
    """Fill `path` (steps,) with a draw of the states, from `filtered` and uniform `luck`."""
    states, vectors = backward.shape[:2]
    weights = work.scratch[0, 0]
    for segment in range(len(batch.lengths)):
        last = batch.rows[segment + 1] - 1
        for row in range(last, batch.rows[segment] - 1, -1):
            left = 0.0
            for v in range(vectors):
                leads = full(1) if row == last else load(backward[path[row + 1], v])
                store(weights[v], load(work.filtered[row, v]) * leads)
                left += luck[row] * total(load(weights[v]))
            state = 0
            while state < states - 1 and left >= weights[state // LANES, state % LANES]:
                left -= weights[state // LANES, state % LANES]
                state += 1
            path[row] = state
