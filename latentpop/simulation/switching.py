"""Paths of the shared input that switches, drawn before a run so that every back end can follow.

One step has the transition matrix expm(step Q), where Q[s, r] = (next[s, r] - I[s, r]) / dwell[s].
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from latentpop.model.circuit import Circuit
from latentpop.model.switching import Chain
from latentpop.simulation.protocol import plan_prelude

#: A path reaches this many sds of the latency beyond each end of its run.
LATENCY_REACH = 6
_SWITCHES_PER_DRAW = 256


class StatePaths(NamedTuple):
    """Paths give the state in each step of some runs. Beyond either end, the state stays."""

    states: np.ndarray  # (runs, steps) uint8
    origin: int  # the column of step 0

    def select(self, first: int, count: int) -> "StatePaths":
        """Return the paths of `count` runs, from the run `first`."""
        return StatePaths(self.states[first : first + count], self.origin)


def draw_paths(
    circuit: Circuit, steps: int, step: float, trials: int, random: np.random.Generator
) -> StatePaths:
    """Draw paths for `trials` runs of each parameter set in order, with their preludes.

    A circuit without [switching] stays in state 0, and takes nothing from `random`.
    """
    if circuit.chain is None:
        return StatePaths(np.zeros((len(circuit.size) * trials, 1), np.uint8), 0)
    prelude = plan_prelude(circuit, step)
    margin = math.ceil(LATENCY_REACH * float(circuit.latency_spread.detach().max()) / step)
    # With initial chances, the state of time 0 holds for all earlier times.
    is_stationary = circuit.chain.initial is None
    origin = prelude.held_steps + prelude.free_steps + margin if is_stationary else 0
    states = np.empty((len(circuit.size), trials, origin + steps + margin), np.uint8)
    for paths, dwell in zip(states, circuit.state_dwell.tolist(), strict=True):
        _fill_paths(paths, circuit.chain, np.array(dwell) / step, random)
    return StatePaths(states.reshape(-1, states.shape[-1]), origin)


def _fill_paths(
    paths: np.ndarray, chain: Chain, dwell: np.ndarray, random: np.random.Generator
) -> None:
    """Fill `paths` (trials, steps) with the chain as seen once a step; `dwell` is in steps.

    The chances over a whole step are exact, and bound the cost however short a state is.
    """
    first = chain.occupancy(dwell) if chain.initial is None else chain.initial
    others = 1 - np.eye(len(dwell))
    moves = expm((chain.next + others - 1) / dwell.clip(min=1e-9)[:, None]).clip(min=0) * others
    leaves = moves.sum(1).clip(1e-30, 1 - 1e-12)
    # Rounded up, an exponential time with this mean is the geometric number of steps in a state.
    means = (-1 / np.log1p(-leaves)).tolist()
    bounds = (moves.cumsum(1) / leaves[:, None])[:, :-1].tolist()
    for path in paths:
        state, now = int(random.choice(len(first), p=first)), 0
        while now < len(path):
            times = random.standard_exponential(_SWITCHES_PER_DRAW).tolist()
            for time, luck in zip(times, random.random(_SWITCHES_PER_DRAW).tolist(), strict=True):
                stop = min(now + math.ceil(time * means[state]), len(path))
                path[now:stop] = state
                state, now = bisect_right(bounds[state], luck), stop
