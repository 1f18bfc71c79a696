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
from torch.distributions import Distribution

from latentpop.inference.priors import SHARES, quantiles_of
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import LogRange


class Pickup(NamedTuple):
    """The pickup says how many neurons a unit stands for."""

    neurons: np.ndarray  # (sets,) the mean
    scatter: np.ndarray  # (sets,) the sd of its logarithm across units


class Prior:
    """This is the prior of a network's unknowns. The user's `densities` replace some ranges."""

    def __init__(self, network: Network, densities: Mapping[str, Distribution]) -> None:
        self.network = network
        self.quantiles = {n: quantiles_of(r, densities.get(n)) for n, r in network.unknowns.items()}
        self.dimension = len(self.quantiles) + len(Pickup._fields)
        self.middle = np.full((1, self.dimension), 0.5)

    def values(self, places: np.ndarray) -> np.ndarray:
        """Return the unknowns (sets, unknowns) for which `places` (sets, dimension) stand."""
        pairs = zip(places.T, self.quantiles.values(), strict=False)
        columns = [np.interp(shares, SHARES, quantiles) for shares, quantiles in pairs]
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
            places[:, column] = np.interp([each[name] for each in sets], quantiles, SHARES)
        return places
