"""The population equation over age and memory, for adaptation and for depression.

Masses move along the characteristics, one age bin per step, so transport does not smear them.
The last bin holds every neuron whose refractoriness is over. The stationary states are found in
continuous time, as the fields X at which neurons give back the same X.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, exprel

from latentpop.errors import InputError
from latentpop.families.family import Outcome, Run
from latentpop.families.leaky_memory.model import LeakyMemoryParameters, Synapse
from latentpop.support.memory import check_memory

_LOWEST_NODE, _NODE_RATIO = 0.01, 1.02
_LARGEST_EXPONENT = 200.0  # far past any effect on a sigmoid, and far from overflow
_AGES, _NODES, _SCAN = 400, 200, 60  # a stationary state's age bins and memories; fields scanned


def solve(family: LeakyMemoryParameters, run: Run) -> Outcome:
    """Solve one trial of the population equation."""
    synapse, bins = Synapse(family, run), math.ceil(family.oldest_age / run.step)
    check_memory(4e4 * bins, f"A density over {bins} ages", "Use a longer step.")
    ages = np.arange(1, bins + 2) * run.step
    refractory = family.refractory_depth * np.exp(-ages / family.refractory_tau)
    refractory[-1] = 0
    population = (_Adapting if _adapts(family) else _Depressing)(family, run, refractory)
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


def _adapts(family: LeakyMemoryParameters) -> bool:
    return family.variant == "adaptation" and family.jump > 0


def _grow_older(mass: np.ndarray, newborn: np.ndarray) -> None:
    """Move `mass` (ages, ...) on by one bin, in place."""
    mass[-1] += mass[-2]
    mass[1:-1] = mass[:-2]
    mass[0] = newborn


def _share_between(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the node below each value, and the share for the one above that keeps its mean."""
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
        """Take a step, and return the share that fires in it and that share's total efficacy."""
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
        """Take a step, and return the share that fires in it and that share's total efficacy."""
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
        lower, upper_share = _share_between(nodes, nodes + family.jump)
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


class StationaryState(NamedTuple):
    """A constant solution of the population equation, in Hz."""

    activity: float
    field: float


def stationary_states(family: LeakyMemoryParameters) -> list[StationaryState]:
    """Return the constant states, stable or not, by rising activity, from a scan of the field."""
    if family.variant not in ("adaptation", "depression"):
        raise InputError(
            f"Stationary states are known for adaptation and depression, not {family.variant}. "
            "Simulate at level 'meso' instead."
        )

    def respond(field: float) -> tuple[float, float, float]:
        drive = family.bias + family.coupling * field
        return (_adapted if _adapts(family) else _depressed)(family, drive)

    def surplus(field: float) -> float:
        return respond(field)[1] - field

    fields = family.max_rate * np.append(0, np.geomspace(1e-4, 1.001, _SCAN))
    rises = np.array([surplus(field) > 0 for field in fields])
    roots = [0.0] * (not rises[0]) + [
        brentq(surplus, fields[index], fields[index + 1])
        for index in np.flatnonzero(rises[:-1] != rises[1:])
    ]
    responses = [respond(root) for root in roots]
    if any(at_top > 1e-6 for _, _, at_top in responses):
        raise InputError(
            f"In a stationary state of {family.describe()}, the memory reaches the grid's top. "
            "Raise highest_memory."
        )
    return [StationaryState(float(activity), float(field)) for activity, field, _ in responses]


def _intervals(
    family: LeakyMemoryParameters, drive: float, memories: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Describe the interval after a spike that leaves `memories` (nodes,) in the exponent.

    Returns:
        The chance that it ends in each bin of age (nodes, ages), the share of the memory that is
        left by then (ages,), and its mean length (nodes,).
    """
    horizon = family.oldest_age + 20 / family.memory_rate
    shortest = min(family.refractory_tau, 1 / family.max_rate, 1 / family.memory_rate) / 10
    edges = np.append(0, np.geomspace(shortest, horizon, _AGES))
    ages, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    left = np.exp(-family.memory_rate * ages)
    refractory = family.refractory_depth * np.exp(-ages / family.refractory_tau)
    hazard = family.max_rate * expit(drive - refractory - memories[:, None] * left) * widths
    survival = np.exp(-np.pad(hazard.cumsum(axis=1), ((0, 0), (1, 0))))
    # Past the horizon the hazard is constant and nothing is remembered.
    tail = survival[:, -1] / max(family.max_rate * expit(drive), 1e-200)
    mean = (survival[:, :-1] * exprel(-hazard)) @ widths + tail
    return -np.diff(survival, axis=1, append=0), np.append(left, 0), mean


def _depressed(family: LeakyMemoryParameters, drive: float) -> tuple[float, float, float]:
    """Return the activity and the field of renewal neurons, and 0 for the top node's mass."""
    chances, left, mean = _intervals(family, drive, np.zeros(1))
    kept, carried = family.kept if family.variant == "depression" else 1.0, chances[0] @ left
    return 1 / mean[0], (1 - carried) / (mean[0] * (1 - kept * carried)), 0.0


def _adapted(family: LeakyMemoryParameters, drive: float) -> tuple[float, float, float]:
    """Return the activity, field and top node's mass, from the chain of memories after spikes."""
    nodes = family.jump + family.highest_memory * np.linspace(0, 1, _NODES) ** 2
    chances, left, mean = _intervals(family, drive, nodes)
    lower, upper_share = _share_between(nodes, nodes[:, None] * left + family.jump)
    entry = (lower * _NODES + np.arange(_NODES)[:, None]).ravel()
    moves = np.bincount(entry, (chances * (1 - upper_share)).ravel(), _NODES**2)
    moves += np.bincount(entry + _NODES, (chances * upper_share).ravel(), _NODES**2)
    # Adding the sum of the masses to every balance equation fixes that sum at 1.
    mass = np.linalg.solve(np.eye(_NODES) - moves.reshape(_NODES, _NODES) + 1, np.ones(_NODES))
    return 1 / (mass @ mean), 1 / (mass @ mean), mass[-1]
