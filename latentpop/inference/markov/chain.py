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
from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.functions import exp
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    below,
    full,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    store,
    total,
    where,
)

#: No transition is rarer, and no state's likelihood counts as lower beside the best one's. Together
#: they keep single precision clear of zero and of slow, denormal numbers.
RAREST, _LOWEST = 1e-7, -32.0
#: A floor for divisors and a cap on log rates, which also keep single precision finite.
_TINY, _LARGEST_INPUT = 1e-20, 30.0
_CAPPED = 0.999 * math.exp(_LARGEST_INPUT)


@inline
def _times(vector: np.ndarray, matrix: np.ndarray, block: int) -> Lanes:
    """One block of `vector` (blocks, LANES) times `matrix` (states, blocks, LANES)."""
    even = odd = full(0)
    for s in range(0, len(matrix) - 1, 2):
        even += load(matrix[s, block]) * vector[s // LANES, s % LANES]
        odd += load(matrix[s + 1, block]) * vector[s // LANES, s % LANES + 1]
    if len(matrix) % 2:
        s = len(matrix) - 1
        even += load(matrix[s, block]) * vector[s // LANES, s % LANES]
    return even + odd


@inline
def _released(dynamics: Dynamics, work: Workspace, row: int, k: int, b: int) -> Lanes:
    """The synapse of population k at the end of a step."""
    synapse = load(work.synapse[row, k, b])
    activity = load(dynamics.steady[k, b]) * load(work.factor[row, k, b])
    return synapse + (activity - synapse) * dynamics.release[k]


@kernel
def filter_states(batch: Batch, dynamics: Dynamics, work: Workspace, is_coupled: bool) -> None:
    """Fill `predicted`, `filtered`, `synapse`, `factor` and `terms`."""
    states, blocks = dynamics.transition.shape[:2]
    populations, weighted, scores = len(dynamics.steady), work.scratch[0, 0], work.scratch[1, 0]
    for piece in range(len(batch.lengths)):
        for row in range(batch.rows[piece], batch.rows[piece + 1]):
            is_first = row == batch.rows[piece]
            for b in range(blocks):
                if is_first:
                    store(work.predicted[row, b], load(dynamics.start[int(batch.opens[piece]), b]))
                else:
                    ahead = _times(work.filtered[row - 1], dynamics.transition, b)
                    store(work.predicted[row, b], ahead)
            for k in range(populations if is_coupled else 0):
                for b in range(blocks):
                    if is_first:
                        store(work.synapse[row, k, b], load(dynamics.steady[k, b]))
                    else:
                        released = _released(dynamics, work, row - 1, k, b)
                        store(weighted[b], load(work.filtered[row - 1, b]) * released)
                for b in range(0 if is_first else blocks):
                    mixed = _times(weighted, dynamics.transition, b)
                    store(work.synapse[row, k, b], mixed / (load(work.predicted[row, b]) + _TINY))

            for b in range(blocks):
                score = load(work.evidence[row, b])
                for k in range(populations):
                    u = full(work.drive[row, k])
                    for source in range(populations if is_coupled else 0):
                        excess = load(work.synapse[row, source, b]) - load(
                            dynamics.steady[source, b]
                        )
                        u += excess * dynamics.coupling[k, source]
                    factor = exp(minimum(maximum(u, -_LARGEST_INPUT), _LARGEST_INPUT))
                    store(work.factor[row, k, b], factor)
                    score += u * work.counts[row, k] - factor * load(work.hazard[k, b, row])
                store(scores[b], score)
            best = scores[0, 0]
            for s in range(1, states):
                best = max(best, scores[s // LANES, s % LANES])
            chance = np.float32(0)
            for b in range(blocks):
                relative = minimum(maximum(load(scores[b]) - best, _LOWEST), 0)
                joint = load(work.predicted[row, b]) * exp(relative)
                store(work.filtered[row, b], joint)
                chance += total(joint)
            for b in range(blocks):
                store(work.filtered[row, b], load(work.filtered[row, b]) * (1 / chance))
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
    states, blocks = dynamics.transition.shape[:2]
    populations = len(dynamics.steady)
    fed = populations if through_feedback else 0
    # Each holds the slope of the log-likelihood in what it names.
    filtered, predicted = work.scratch[0, 0], work.scratch[1, 0]
    synapse, inputs, weighted = work.scratch[2], work.scratch[3], work.scratch[4, 0]
    for piece in range(len(batch.lengths)):
        for b in range(blocks):
            store(filtered[b], 0)
            for k in range(fed):
                store(synapse[k, b], 0)
        for row in range(batch.rows[piece + 1] - 1, batch.rows[piece] - 1, -1):
            mean = np.float32(0)
            for b in range(blocks):
                mean += total(load(filtered[b]) * load(work.filtered[row, b]))
            for k in range(populations):
                work.drive_slope[row, k] = 0
            for b in range(blocks):
                smoothed = load(work.filtered[row, b]) * (load(filtered[b]) + (1 - mean))
                store(work.smoothed[row, b], smoothed)
                chance = load(work.predicted[row, b]) + _TINY
                slope = smoothed / chance
                for k in range(populations):
                    factor = load(work.factor[row, k, b])
                    store(work.hazard_slope[k, b, row], 0 - smoothed * factor)
                    by_input = smoothed * (
                        work.counts[row, k] - factor * load(work.hazard[k, b, row])
                    )
                    if through_feedback:
                        later, steady = load(synapse[k, b]), load(dynamics.steady[k, b])
                        gap = steady * factor - load(work.synapse[row, k, b])
                        slopes.release[k] += total(later * gap)
                        by_steady = later * factor * dynamics.release[k]
                        add(slopes.steady[k, b], by_steady)
                        by_input += by_steady * steady
                        store(synapse[k, b], later * (1 - dynamics.release[k]))
                    # Where the feedback has run away to the cap, it passes no slope on.
                    by_input = where(
                        below(factor, _CAPPED), by_input, smoothed * work.counts[row, k]
                    )
                    store(inputs[k, b], by_input)
                    work.drive_slope[row, k] += total(by_input)
                for source in range(fed):
                    mixed, returned = load(work.synapse[row, source, b]), full(0)
                    excess = mixed - load(dynamics.steady[source, b])
                    for k in range(populations):
                        add(by_coupling[k, source], load(inputs[k, b]) * excess)
                        returned += load(inputs[k, b]) * dynamics.coupling[k, source]
                    add(slopes.steady[source, b], 0 - returned)
                    returned += load(synapse[source, b])
                    if row == batch.rows[piece]:
                        add(slopes.steady[source, b], returned)
                    else:
                        store(synapse[source, b], returned / chance)
                        slope -= returned / chance * mixed
                store(predicted[b], slope)

            if row == batch.rows[piece]:
                for b in range(blocks):
                    add(slopes.start[int(batch.opens[piece]), b], load(predicted[b]))
                break
            earlier = work.filtered[row - 1]
            for b in range(blocks):
                store(filtered[b], _times(predicted, backward, b))
                _add_outer(slopes.transition, b, earlier, load(predicted[b]), states)
            for k in range(fed):
                for b in range(blocks):
                    store(weighted[b], load(earlier[b]) * _released(dynamics, work, row - 1, k, b))
                for b in range(blocks):
                    _add_outer(slopes.transition, b, weighted, load(synapse[k, b]), states)
                for b in range(blocks):
                    store(weighted[b], _times(synapse[k], backward, b))
                for b in range(blocks):
                    add(filtered[b], load(weighted[b]) * _released(dynamics, work, row - 1, k, b))
                    store(synapse[k, b], load(weighted[b]) * load(earlier[b]))


@inline
def _add_outer(matrix: np.ndarray, block: int, left: np.ndarray, right: Lanes, states: int) -> None:
    for s in range(states):
        add(matrix[s, block], right * left[s // LANES, s % LANES])


@kernel
def sample_backward(
    batch: Batch, backward: np.ndarray, work: Workspace, luck: np.ndarray, path: np.ndarray
) -> None:
    """Fill `path` (steps,) with a draw of the states, from `filtered` and uniform `luck`."""
    states, blocks = backward.shape[:2]
    weights = work.scratch[0, 0]
    for piece in range(len(batch.lengths)):
        last = batch.rows[piece + 1] - 1
        for row in range(last, batch.rows[piece] - 1, -1):
            left = 0.0
            for b in range(blocks):
                leads = full(1) if row == last else load(backward[path[row + 1], b])
                store(weights[b], load(work.filtered[row, b]) * leads)
                left += luck[row] * total(load(weights[b]))
            state = 0
            while state < states - 1 and left >= weights[state // LANES, state % LANES]:
                left -= weights[state // LANES, state % LANES]
                state += 1
            path[row] = state
