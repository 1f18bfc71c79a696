"""What every simulator shares: how a run begins, which neurons it has, and what it returns.

A prelude before time 0 lets the circuit forget its start. Its parts last max(1 s, 5 tau) each,
where tau is the slowest time constant.
"""

import math
from typing import NamedTuple

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING

#: The rate (Hz) from which a population without `initial_rate` is left to find its own.
_FIRST_RATE = 5.0
_SHORTEST_PRELUDE = 1.0


class Prelude(NamedTuple):
    """Before time 0, all populations are held steady, and then those not `is_held` run freely."""

    chance: np.ndarray  # (batch, populations) the share of neurons that fire per step while held
    is_held: np.ndarray  # (populations,)
    held_steps: int  # for single neurons, which start at random times within them
    free_steps: int


class TraitScores(NamedTuple):
    """These say how neurons differ under [switching] and in recovery, in sds of each spread."""

    gain: np.ndarray  # (neurons,)
    latency: np.ndarray  # (neurons,)
    preference: np.ndarray  # (neurons, states); one state without [switching]
    recovery: np.ndarray  # (neurons, traces)


class Sample(NamedTuple):
    """A sample holds single neurons of a circuit."""

    population: np.ndarray  # (neurons,) in rising order
    scores: np.ndarray  # (neurons, VARYING) offsets, in sds of the population's spread
    is_observed: np.ndarray  # (neurons,)
    traits: TraitScores | None = None  # for a circuit with [switching] or recovery

    def observed(self) -> "Sample":
        """Return the sample of the observed neurons alone."""
        seen = self.is_observed
        traits = self.traits and TraitScores(*(part[seen] for part in self.traits))
        return Sample(self.population[seen], self.scores[seen], seen[seen], traits)


class Simulated(NamedTuple):
    """This is what a simulator returns."""

    counts: np.ndarray  # (sets, trials, steps, populations) spikes per step
    spikes: np.ndarray  # (spikes, 4) the set, trial, step and index among the observed neurons


def prelude_seconds(circuit: Circuit) -> float:
    """Return how many seconds the circuit takes to forget where it began."""
    adapting = circuit.adaptation_tau[circuit.adaptation_jump != 0]
    recovers = (circuit.recovery_jump != 0) | circuit.recovery_scatter.any(2)
    recovering = circuit.recovery_tau[recovers]
    depressing = circuit.depression_tau[circuit.depression_use != 0]
    constants = (circuit.tau_mem, circuit.tau_syn, circuit.delay, adapting, recovering, depressing)
    slowest = max(value for part in constants for value in part.flatten().tolist())
    return max(5 * slowest, _SHORTEST_PRELUDE)


def plan_prelude(circuit: Circuit, step: float) -> Prelude:
    """Return the prelude, in which populations with an `initial_rate` stay held at that."""
    initial = circuit.initial_rate.detach().cpu().numpy()
    is_held = np.isfinite(initial[0])
    steps = math.ceil(prelude_seconds(circuit) / step)
    chance = np.minimum(step * np.where(is_held, initial, _FIRST_RATE), 1)
    return Prelude(chance, is_held, steps, 0 if is_held.all() else steps)


def draw_neurons(
    sizes: np.ndarray,
    observe: np.ndarray,
    random: np.random.Generator,
    circuit: Circuit | None = None,
) -> Sample:
    """Draw `sizes` neurons, of which `observe` are recorded. Both are (populations,).

    They get traits if the `circuit` has [switching] or recovery.
    """
    population = np.repeat(np.arange(len(sizes)), sizes)
    chosen = [random.permutation(size) < count for size, count in zip(sizes, observe, strict=True)]
    scores, traits = random.standard_normal((len(population), len(VARYING))), None
    if circuit is not None and circuit.has_switching_or_recovery:
        shapes = ((), (), (max(circuit.state_dwell.shape[1], 1),), circuit.recovery_jump.shape[2:])
        traits = TraitScores(*(random.standard_normal((len(population), *s)) for s in shapes))
    return Sample(population, scores, np.concatenate(chosen), traits)


def first_ages(prelude: Prelude, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Draw negative ages, which release neurons at random times so that they begin out of step."""
    return -random.integers(0, max(1, int(0.9 * prelude.held_steps)), shape)
