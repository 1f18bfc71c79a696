"""The prior of a circuit's unknowns, as a map from the unit cube.

The search and the sampler move among *places*, whose coordinates are uniform between 0 and 1 under
the prior. The coordinate u stands for the value below which the share u of its unknown's prior
lies. For a range on a log scale that is linear in the logarithm, so a product of unknowns that the
data fix, such as a loop's gain, is a flat sheet in the cube.

Two more coordinates follow those of the circuit. An electrode, or a poorly sorted unit, picks up
further neurons beside its nearest one, and some electrodes pick up far more spikes than others.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from latentpop.inference.request import support_of
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import LogRange, Range

#: The further neurons that a unit picks up, and the sd of the logarithm of what units pick up. For
#: sorted neurons both are 0, and half of each prior is as good as that.
_FURTHER_NEURONS, _SCATTER = LogRange(0.003, 10.0), LogRange(0.01, 2.5)
#: The shares of a prior at which its quantiles are tabulated.
_SHARES = np.linspace(0, 1, 4001)


class Pickup(NamedTuple):
    """How many neurons a unit stands for."""

    neurons: np.ndarray  # (sets,) the mean
    scatter: np.ndarray  # (sets,) the sd of its logarithm across units


def quantiles_of(ends: Range, density: Distribution | None) -> np.ndarray:
    """The quantiles at `_SHARES` of a range's own prior, or of a `density` cut off at its ends."""
    if density is None:
        return ends.quantile(_SHARES)
    grid = type(ends)(*np.clip(ends, *support_of(density))).quantile(_SHARES)
    log_density = density.log_prob(torch.tensor((grid[1:] + grid[:-1]) / 2)).numpy()
    mass = np.append(0, np.cumsum(np.exp(log_density - log_density.max()) * np.diff(grid)))
    # Inside the ends, so that the tails of a narrow density do not stretch to those of the range.
    return np.interp(_SHARES.clip(1e-5, 1 - 1e-5), mass / mass[-1], grid)


class Prior:
    """That of the unknowns of `network`, with the user's `densities` in place of some ranges."""

    def __init__(self, network: Network, densities: Mapping[str, Distribution]) -> None:
        self.network, self._densities = network, densities
        self.quantiles = [
            quantiles_of(ends, densities.get(name)) for name, ends in network.unknowns.items()
        ]
        self.dimension = len(self.quantiles) + len(Pickup._fields)
        self.middle = np.full((1, self.dimension), 0.5)

    def values(self, places: np.ndarray) -> np.ndarray:
        """The unknowns (sets, unknowns) for which `places` (sets, dimension) stand."""
        pairs = zip(places.T, self.quantiles, strict=False)
        columns = [np.interp(shares, _SHARES, quantiles) for shares, quantiles in pairs]
        return np.reshape(columns, (-1, len(places))).T

    def circuit(self, places: np.ndarray) -> Circuit:
        """The parameter sets for which `places` stand."""
        return build_circuit(self.network, self.values(places))

    def pickup(self, places: np.ndarray) -> Pickup:
        return Pickup(
            1 + _FURTHER_NEURONS.quantile(places[:, -2]), _SCATTER.quantile(places[:, -1])
        )

    def places(self, sets: Sequence[Mapping[str, float]]) -> np.ndarray:
        """The inverse of `values`, for values by name, with the middle of the pickup's prior."""
        places = self.middle.repeat(len(sets), 0)
        for column, name in enumerate(self.network.unknowns):
            values = [each[name] for each in sets]
            places[:, column] = np.interp(values, self.quantiles[column], _SHARES)
        return places

    def curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Values and the density there, for each prior that the user gave."""
        shares = _SHARES[::20]
        return {
            name: ((row[1:] + row[:-1]) / 2, np.diff(shares) / np.diff(row))
            for name, row in zip(
                self.network.unknowns, (q[::20] for q in self.quantiles), strict=True
            )
            if name in self._densities
        }
