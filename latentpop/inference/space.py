"""The coordinates in which a fit moves."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.model.parameters import SHARED_INPUT

#: The most by which units' thresholds differ (sd, in softnesses) where the model does not say.
_WIDEST_SCATTER = 3.0


class Space:
    """A point lies in the unit cube: each unknown's range, on a log scale if it must be positive.

    Voltages and weights stay linear, because the log hazard is linear in them. If some units'
    population has no threshold spread, one last coordinate is the sd of their thresholds, which
    does not reach the hidden neurons. Units' own values are `offsets` from their population's.
    """

    def __init__(
        self,
        network: Network,
        population: np.ndarray,
        priors: Mapping[str, Distribution] | None = None,
    ) -> None:
        self.network, self.population, self.priors = network, population, priors
        self.names = list(network.unknowns)
        self.count = len(self.names)
        self._priors = {self.names.index(name): prior for name, prior in (priors or {}).items()}
        positive = {s.unknown for s in slots_of(network) if s.parameter.constraint == "positive"}
        ends = np.array(list(network.unknowns.values())).reshape(-1, 2)
        for index, prior in self._priors.items():
            ends[index] = ends[index].clip(*support_of(prior))
        self._ends = ends.copy()
        self._is_log = np.array([name in positive for name in self.names], bool) & (ends[:, 0] > 0)
        ends[self._is_log] = np.log(ends[self._is_log])
        self._low, self._width = ends[:, 0], ends[:, 1] - ends[:, 0]

        middle = self.circuit(np.full(self.count, 0.5))
        varies = middle.varies[population]
        #: (units, VARYING), True for the values that a unit has of its own.
        self.own = varies | (np.arange(varies.shape[1]) == 0)
        self._is_scattered = self.own & ~varies
        self._widest_scatter = _WIDEST_SCATTER * float(middle.softness.max())
        # An idle coordinate spares every caller the case of none at all.
        self.dimension = self.count + int(self._is_scattered.any() or not self.count)

    def heard(self) -> np.ndarray:
        """Whether each unknown (count,) can reach a recorded unit, directly or through coupling."""
        slots, upstream = slots_of(self.network), set(self.population.tolist())
        links = [slot.position for slot in slots if slot.array == "coupling" and slot.factor]
        for _ in self.network.populations:
            upstream |= {source for target, source in links if target in upstream}
        names = {s.unknown for s in slots if s.array in SHARED_INPUT or s.position[0] in upstream}
        return np.array([name in names for name in self.names], dtype=bool)

    def values(self, points: Tensor) -> Tensor:
        """The unknowns (..., count) at points (..., dimension)."""
        scaled = (
            points.new_tensor(self._low)
            + points.new_tensor(self._width) * points[..., : self.count]
        )
        is_log = torch.tensor(self._is_log)
        return torch.where(is_log, torch.exp(scaled * is_log), scaled)

    def named_values(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.values(torch.tensor(point)).tolist(), strict=True))

    def middle(self) -> np.ndarray:
        """A start that knows nothing: mid-range, but with short dead times and small spreads."""
        modest = {
            slot.unknown
            for slot in slots_of(self.network)
            if slot.array == "refractory" or slot.array.endswith("_spread")
        }
        return self.complete(np.array([0.15 if name in modest else 0.5 for name in self.names]))

    def point(self, values: np.ndarray) -> np.ndarray:
        """A start at these unknowns, moved off the bounds, with a small scatter of the units."""
        values = np.clip(values, *self._ends.T)
        scaled = np.log(values, where=self._is_log, out=np.array(values, dtype=float))
        return self.complete(np.clip((scaled - self._low) / self._width, 0.01, 0.99))

    def complete(self, coordinates: np.ndarray) -> np.ndarray:
        return np.append(coordinates, np.full(self.dimension - len(coordinates), 0.1))

    def circuit(self, points: np.ndarray | Tensor, *, homogeneous: bool = False) -> Circuit:
        points = points if isinstance(points, Tensor) else torch.tensor(points)
        circuit = build_circuit(self.network, self.values(points))
        return replace(circuit, varies=np.zeros_like(circuit.varies)) if homogeneous else circuit

    def offsets(self, own: np.ndarray) -> np.ndarray:
        """All offsets (units, VARYING) from those that the units have of their own (own,)."""
        offsets = np.zeros(self.own.shape)
        offsets[self.own] = own
        return offsets

    def offset_sd(self, points: Tensor) -> Tensor:
        """The prior sd (batch, own) of the units' own offsets at points (batch, dimension)."""
        stated = self.circuit(points).offset_sd[:, self.population]
        if self.dimension > self.count:
            scatter = self._widest_scatter * points[:, -1, None, None]
            stated = torch.where(torch.tensor(self._is_scattered), scatter, stated)
        return stated[:, torch.tensor(self.own)]

    def threshold_sd(self, point: np.ndarray) -> np.ndarray:
        """The prior sd (populations,) of a unit's threshold."""
        circuit = self.circuit(point)
        scatter = self._widest_scatter * (point[-1] if self.dimension > self.count else 0.1)
        return np.where(circuit.varies[:, 0], circuit.offset_sd[0, :, 0].numpy(), scatter)

    def log_prior(self, points: Tensor) -> Tensor:
        """Each coordinate's log prior density (..., dimension), up to a constant."""
        terms = list(
            (points * points.new_tensor(self.complete(self._width * self._is_log))).unbind(-1)
        )
        terms[self.count :] = [0 * term for term in terms[self.count :]]
        values = self.values(points)
        for index, prior in self._priors.items():
            low, high = self._ends[index]
            inset = 1e-6 * (high - low)
            inside = values[..., index].clamp(low + inset, high - inset)
            terms[index] = terms[index] + prior.log_prob(inside)
        return torch.stack(terms, -1) if terms else points


def support_of(prior: Distribution) -> tuple[float, float]:
    """The ends of the interval on which a prior is not zero."""
    low = getattr(prior.support, "lower_bound", -np.inf)
    return float(low), float(getattr(prior.support, "upper_bound", np.inf))
