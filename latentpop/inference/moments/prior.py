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

#: The shares of a prior at which its quantiles are tabulated.
_SHARES = np.linspace(0, 1, 4001)


class Pickup(NamedTuple):
    """The pickup says how many neurons a unit stands for."""

    neurons: np.ndarray  # (sets,) the mean
    scatter: np.ndarray  # (sets,) the sd of its logarithm across units


def _quantiles(ends: Range, density: Distribution | None) -> np.ndarray:
    """Tabulate the quantiles of a range's own prior, or of a `density` cut off at its ends."""
    if density is None:
        return ends.quantile(_SHARES)
    grid = type(ends)(*np.clip(ends, *support_of(density))).quantile(_SHARES)
    log_density = density.log_prob(torch.tensor((grid[1:] + grid[:-1]) / 2)).numpy()
    mass = np.append(0, np.cumsum(np.exp(log_density - log_density.max()) * np.diff(grid)))
    # Inside the ends, so that the tails of a narrow density do not stretch to those of the range.
    return np.interp(_SHARES.clip(1e-5, 1 - 1e-5), mass / mass[-1], grid)


class Prior:
    """This is the prior of a network's unknowns. The user's `densities` replace some ranges."""

    def __init__(self, network: Network, densities: Mapping[str, Distribution]) -> None:
        self.network, self._densities = network, densities
        self.quantiles = {n: _quantiles(r, densities.get(n)) for n, r in network.unknowns.items()}
        self.dimension = len(self.quantiles) + len(Pickup._fields)
        self.middle = np.full((1, self.dimension), 0.5)

    def values(self, places: np.ndarray) -> np.ndarray:
        """Return the unknowns (sets, unknowns) for which `places` (sets, dimension) stand."""
        pairs = zip(places.T, self.quantiles.values(), strict=False)
        columns = [np.interp(shares, _SHARES, quantiles) for shares, quantiles in pairs]
        return np.reshape(columns, (-1, len(places))).T

    def circuit(self, places: np.ndarray) -> Circuit:
        """Build the parameter sets for which `places` stand."""
        return build_circuit(self.network, self.values(places))

    def pickup(self, places: np.ndarray) -> Pickup:
        """Return the pickup at `places`. Half of each prior is as good as for sorted neurons."""
        further_neurons, scatter = LogRange(0.003, 10.0), LogRange(0.01, 2.5)
        return Pickup(1 + further_neurons.quantile(places[:, -2]), scatter.quantile(places[:, -1]))

    def places(self, sets: Sequence[Mapping[str, float]]) -> np.ndarray:
        """Invert `values`, for unknowns by name. The pickup gets the middle of its prior."""
        places = self.middle.repeat(len(sets), 0)
        for column, (name, quantiles) in enumerate(self.quantiles.items()):
            places[:, column] = np.interp([each[name] for each in sets], quantiles, _SHARES)
        return places

    def curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return values and the density at them, for each prior that the user gave."""
        edges = {name: row[::20] for name, row in self.quantiles.items() if name in self._densities}
        mass = np.diff(_SHARES[::20])
        return {name: ((at[1:] + at[:-1]) / 2, mass / np.diff(at)) for name, at in edges.items()}
