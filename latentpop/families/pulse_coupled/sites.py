"""The population level's picture of space: a grid of sites for each group, and their rest state."""

from typing import NamedTuple

import numpy as np
import torch

from latentpop.errors import InputError
from latentpop.families.pulse_coupled.membrane import Membrane, starting_weights
from latentpop.families.pulse_coupled.parameters import PulseCoupledParameters
from latentpop.support.memory import check_memory

_MOST_ITERATIONS = 5000


class Sites(NamedTuple):
    """The sites of the first group, then those of the second, and so on."""

    positions: np.ndarray  # (sites, 2)
    currents: np.ndarray  # (sites,)
    shares: np.ndarray  # (sites,) of all neurons
    weights: np.ndarray  # (postsynaptic, presynaptic), at the start


def grid_shape(family: PulseCoupledParameters) -> tuple[int, int]:
    """Sites along each side. A side along which nothing changes needs only one."""
    is_spatial = family.width is not None
    return family.sites if is_spatial or family.gradient else 1, family.sites if is_spatial else 1


def lay_out(family: PulseCoupledParameters) -> Sites:
    """Sites in the middles of equal patches of the unit square."""
    sides = [(np.arange(count) + 0.5) / count for count in grid_shape(family)]
    square = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)
    positions = np.tile(square, (len(family.currents), 1))
    currents = np.repeat(family.currents, len(square)) + family.gradient * positions[:, 0]
    shares = np.repeat(list(family.populations.values()), len(square)) / (family.size * len(square))
    weights = starting_weights(family, torch.from_numpy(positions)).numpy()
    return Sites(positions, currents, shares, weights)


def stationary_rates(family: PulseCoupledParameters) -> tuple[np.ndarray, np.ndarray]:
    """Positions (sites, 2) and rates (groups, sites), by damped iteration from silence."""
    check_memory(family.memory("meso"), f"The state of {family.describe()}", "Use fewer sites.")
    sites, membrane = lay_out(family), Membrane(family)
    rates, previous = np.zeros((2, len(sites.shares)))
    damping = np.full(len(rates), 0.5)
    for _ in range(_MOST_ITERATIONS):
        current = sites.currents + sites.weights @ (sites.shares * rates)
        residual = membrane.gain(torch.from_numpy(current)).numpy() - rates
        # The gain is infinitely steep where firing sets in, so no fixed damping is enough.
        damping = np.where(residual * previous < 0, damping / 2, np.minimum(1.1 * damping, 0.5))
        rates, previous = rates + damping * residual, residual
        if np.abs(damping * residual).max() < 1e-12:
            by_group = rates.reshape(len(family.currents), -1)
            return sites.positions[: by_group.shape[1]], by_group
        if rates.max() > 1e9:
            break
    raise InputError(f"The rates of {family.describe()} do not settle. Use a weight nearer to 0.")
