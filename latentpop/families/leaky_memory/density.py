"""The population equation over age and memory, for adaptation and for depression.

Masses move along the characteristics, one age bin per step, so transport does not smear them.
The last bin holds every neuron whose refractoriness is over.
"""

import math

import numpy as np
from scipy.special import expit

from latentpop.families.leaky_memory.parameters import LeakyMemoryParameters
from latentpop.families.leaky_memory.synapse import Synapse
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run
from latentpop.support.memory import check_memory

_LOWEST_NODE, _NODE_RATIO = 0.01, 1.02
_LARGEST_EXPONENT = 200.0  # far past any effect on a sigmoid, and far from overflow


def solve(family: LeakyMemoryParameters, run: Run) -> Outcome:
    """One trial of the population equation."""
    synapse, bins = Synapse(family, run), math.ceil(family.oldest_age / run.step)
    check_memory(4e4 * bins, f"A density over {bins} ages", "Use a longer step.")
    ages = np.arange(1, bins + 2) * run.step
    refractory = family.refractory_depth * np.exp(-ages / family.refractory_tau)
    refractory[-1] = 0
    adapts = family.variant == "adaptation" and family.jump > 0
    population = (_Adapting if adapts else _Depressing)(family, run, refractory)
    rates, means = np.zeros(run.steps), []
    for step in range(run.steps):
        if step % run.steps_per_bin == 0:
            means.append(population.mean_memory())
        fired, released = population.advance(step, synapse.drive(step))
        rates[step] = fired / run.step
        synapse.feed(step, released)
    final = {"ages": ages, **population.describe()}
    run.check_mass(run.duration, final["mass"].sum(), "Use a shorter step.")
    return Outcome(rates, states={**synapse.states, "memory": means}, final=final)


def _grow_older(mass: np.ndarray, newborn: np.ndarray) -> None:
    """Move `mass` (ages, ...) on by one bin, in place."""
    mass[-1] += mass[-2]
    mass[1:-1] = mass[:-2]
    mass[0] = newborn


def share_between(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node below each value, and the share for the node above that keeps the value's mean."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    lower = np.minimum(place.astype(np.int64), len(nodes) - 2)
    return lower, place - lower


class _Depressing:
    """Where firing ignores the memory, each age's mass and summed memory obey closed equations.

    A population without memory is the case in which spikes use up nothing.
    """

    def __init__(self, family: LeakyMemoryParameters, run: Run, refractory: np.ndarray) -> None:
        self._refractory, self._most = refractory, family.max_rate * run.step
        self._kept = family.kept if family.variant == "depression" else 1.0
        self._decay = math.exp(-family.memory_rate * run.step)
        self._moments = np.zeros((len(refractory), 2))
        self._moments[-1, 0] = 1

    def advance(self, step: int, drive: float) -> tuple[float, float]:
        """The share that fires in this step, and its total efficacy."""
        chance = -np.expm1(-self._most * expit(drive - self._refractory))
        fired, used = chance @ self._moments
        self._moments *= 1 - chance[:, None]
        _grow_older(self._moments, np.array([fired, fired - self._kept * (fired - used)]))
        self._moments[:, 1] *= self._decay
        return fired, fired - used

    def mean_memory(self) -> float:
        return self._moments[:, 1].sum()

    def describe(self) -> dict[str, np.ndarray]:
        return {"mass": self._moments[:, 0], "summed_memory": self._moments[:, 1]}


class _Adapting:
    """Masses (ages, nodes) at a memory of 0 and at geometric nodes, which decay with the flow.

    When the nodes have decayed by their ratio, each hands its mass to the one below.
    """

    def __init__(self, family: LeakyMemoryParameters, run: Run, refractory: np.ndarray) -> None:
        run.check_step(0, 0.1 / family.memory_rate, "memory_rate")
        self._family, self._run = family, run
        fall = family.memory_rate * run.step
        self._period = max(round(math.log(_NODE_RATIO) / fall), 1)
        self._decay, self._ratio = math.exp(-fall), math.exp(self._period * fall)
        count = math.ceil(math.log(family.highest_memory / _LOWEST_NODE, self._ratio)) + 1
        self._fresh = np.append(0, family.highest_memory / self._ratio ** np.arange(count)[::-1])
        self._nodes = self._fresh
        self._refractory = refractory
        self._mass = np.zeros((len(refractory), len(self._nodes)))
        self._mass[-1, 0] = 1
        self._work = np.empty_like(self._mass)

    def advance(self, step: int, drive: float) -> tuple[float, float]:
        """The share that fires in this step, and its total efficacy."""
        family, mass, nodes = self._family, self._mass, self._nodes
        # The sigmoid's exponential is a product, and the grid is large: work in one buffer.
        by_age = np.exp(np.minimum(self._refractory - drive, _LARGEST_EXPONENT))
        work = np.multiply(by_age[:, None], np.exp(nodes), out=self._work)
        work += 1
        np.divide(-family.max_rate * self._run.step, work, out=work)
        np.expm1(work, out=work)
        work *= mass
        mass += work
        fired = -work.sum(axis=0)
        lower, upper_share = share_between(nodes, nodes + family.jump)
        newborn = np.bincount(lower, fired * (1 - upper_share), len(nodes))
        newborn += np.bincount(lower + 1, fired * upper_share, len(nodes))
        _grow_older(mass, newborn)
        if newborn[-1] > 0:
            self._run.check_edge(
                step * self._run.step, mass[:, -1].sum(), "top", "Raise highest_memory.", 1e-6
            )
        self._nodes = nodes * self._decay
        if (step + 1) % self._period == 0:
            lowest = mass[:, 1].copy()
            mass[:, 1:-1], mass[:, -1] = mass[:, 2:], 0
            mass[:, 1] += lowest / self._ratio
            mass[:, 0] += lowest * (1 - 1 / self._ratio)
            self._nodes = self._fresh
        return fired.sum(), fired.sum()

    def mean_memory(self) -> float:
        return self._mass.sum(axis=0) @ self._nodes

    def describe(self) -> dict[str, np.ndarray]:
        return {"mass": self._mass, "memories": self._nodes}
