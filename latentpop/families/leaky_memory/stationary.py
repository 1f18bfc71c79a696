"""Stationary states in continuous time: the fields X at which neurons give back the same X."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, exprel

from latentpop.errors import InputError
from latentpop.families.leaky_memory.density import share_between
from latentpop.families.leaky_memory.parameters import LeakyMemoryParameters

_AGES, _NODES, _SCAN = 400, 200, 60


class StationaryState(NamedTuple):
    """A constant solution of the population equation, in Hz."""

    activity: float
    field: float


def find_states(family: LeakyMemoryParameters) -> list[StationaryState]:
    """The states that a scan of the field from 0 to `max_rate` brackets."""
    if family.variant not in ("adaptation", "depression"):
        raise InputError(
            f"Stationary states are known for adaptation and depression, not {family.variant}. "
            "Simulate at level 'meso' instead."
        )
    adapts = family.variant == "adaptation" and family.jump > 0

    def respond(field: float) -> tuple[float, float, float]:
        drive = family.bias + family.coupling * field
        return (_adapted if adapts else _depressed)(family, drive)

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
    """The next interval after a spike that leaves each of `memories` (nodes,) in the exponent.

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
    """The activity and the field of renewal neurons, and no mass at the top of a grid."""
    chances, left, mean = _intervals(family, drive, np.zeros(1))
    kept, carried = family.kept if family.variant == "depression" else 1.0, chances[0] @ left
    return 1 / mean[0], (1 - carried) / (mean[0] * (1 - kept * carried)), 0.0


def _adapted(family: LeakyMemoryParameters, drive: float) -> tuple[float, float, float]:
    """The activity, the field and the top node's mass, from the chain of memories after spikes."""
    nodes = family.jump + family.highest_memory * np.linspace(0, 1, _NODES) ** 2
    chances, left, mean = _intervals(family, drive, nodes)
    lower, upper_share = share_between(nodes, nodes[:, None] * left + family.jump)
    entry = (lower * _NODES + np.arange(_NODES)[:, None]).ravel()
    moves = np.bincount(entry, (chances * (1 - upper_share)).ravel(), _NODES**2)
    moves += np.bincount(entry + _NODES, (chances * upper_share).ravel(), _NODES**2)
    # Adding the sum of the masses to every balance equation fixes that sum at 1.
    mass = np.linalg.solve(np.eye(_NODES) - moves.reshape(_NODES, _NODES) + 1, np.ones(_NODES))
    return 1 / (mass @ mean), 1 / (mass @ mean), mass[-1]
