"""The coordinates in which a fit moves."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from latentpop.inference.request import support_of
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.model.parameters import SHARED_INPUT, VARYING

#: The largest sd (softnesses) of the units' thresholds, where the model does not say.
_WIDEST_SCATTER = 3.0
#: The standard errors that the coordinate of a sample mean spans, so that its ends never matter.
_MEAN_SPAN = 12.0


class Estimate(NamedTuple):
    point: np.ndarray  # (dimension,) in the Transform
    own: np.ndarray  # (own,) the units' own offsets


class Transform:
    """A point lies in the unit cube: each unknown's range, on a log scale if it must be positive.

    Voltages and weights stay linear, because the log hazard is linear in them. Units' own values
    are `offsets` from their population's. Every unit has its own threshold. Where the model
    gives that no spread, one more coordinate is its sd among the recorded units, which does not
    reach the hidden neurons.

    N neurons that are drawn with a spread have a sample mean, which is off by spread / sqrt(N).
    That can decide a competition between populations, and unless the population's own threshold is
    free to take it up, the other unknowns would. So the last coordinates are those sample means.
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

        middle = build_circuit(network, self.values(torch.full((self.count,), 0.5).double()))
        varies = middle.varies[population]
        #: (units, VARYING), True for the values that a unit has of its own.
        self.own = varies | (np.array(VARYING) == "threshold")
        self._is_scattered = self.own & ~varies
        #: Whether the sd of the units' thresholds follows the unknowns in a point.
        self.has_scatter = bool(self._is_scattered.any())
        self._widest_scatter = _WIDEST_SCATTER * float(middle.softness.max())
        self._sets_own_rate = _has_own_threshold(network)
        self._has_mean = middle.varies & ~self._sets_own_rate[:, None]
        self._first_mean = self.count + self.has_scatter
        # An idle coordinate spares every caller the case of none at all.
        self.dimension = max(self._first_mean + int(self._has_mean.sum()), 1)

    @cached_property
    def heard(self) -> np.ndarray:
        """Whether each coordinate can reach a recorded unit, directly or through coupling."""
        slots, upstream = slots_of(self.network), set(self.population.tolist())
        links = [slot.position for slot in slots if slot.array == "coupling" and slot.factor]
        for _ in self.network.populations:
            upstream |= {source for target, source in links if target in upstream}
        names = {s.unknown for s in slots if s.array in SHARED_INPUT or s.position[0] in upstream}
        heard = np.zeros(self.dimension, dtype=bool)
        heard[: self.count] = [name in names for name in self.names]
        heard[self._means] = np.isin(np.nonzero(self._has_mean)[0], list(upstream))
        return heard

    @property
    def _means(self) -> slice:
        return slice(self._first_mean, self._first_mean + int(self._has_mean.sum()))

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

    def estimate(self, values: np.ndarray, offsets: np.ndarray) -> Estimate:
        """At these unknowns and `offsets` (units, VARYING), with the scatter that those have."""
        point = self.point(values)
        if self.has_scatter:
            sd = np.sqrt(np.mean(offsets[self._is_scattered] ** 2))
            point[self.count] = np.clip(sd / self._widest_scatter, 0.01, 0.99)
        return Estimate(point, offsets[self.own])

    def complete(self, coordinates: np.ndarray) -> np.ndarray:
        point = np.full(self.dimension, 0.1)
        point[: self.count], point[self._means] = coordinates, 0.5
        return point

    def circuit(self, points: np.ndarray | Tensor, *, homogeneous: bool = False) -> Circuit:
        """About its sample means, or else with neurons that are all alike."""
        points = points if isinstance(points, Tensor) else torch.tensor(points)
        circuit = build_circuit(self.network, self.values(points))
        if homogeneous:
            return replace(circuit, varies=np.zeros_like(circuit.varies))
        return circuit.shifted(self.mean_offsets(points)) if self._has_mean.any() else circuit

    def mean_offsets(self, points: Tensor) -> Tensor:
        """The sample means (batch, populations, VARYING) of the neurons' offsets."""
        circuit = build_circuit(self.network, self.values(points))
        scores = torch.zeros_like(circuit.spread)
        scores[:, torch.tensor(self._has_mean)] = _MEAN_SPAN * (points[..., self._means] - 0.5)
        return scores * circuit.offset_sd / circuit.size[..., None].sqrt()

    def offsets(self, own: np.ndarray) -> np.ndarray:
        """All offsets (units, VARYING) from those that the units have of their own (own,)."""
        offsets = np.zeros(self.own.shape)
        offsets[self.own] = own
        return offsets

    def contrasts(self, own: np.ndarray) -> np.ndarray:
        """`own` (..., own) less each population's mean, where that may hide an error in its rate.

        A population's own threshold takes such an error up. A lone unit keeps its offsets.
        """
        is_tied = ~self._sets_own_rate[self.population[np.nonzero(self.own)[0]]]
        return _less_means(own, [g for g in self.groups if len(g) > 1 and is_tied[g[0]]])

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The places in `own` of each population's offsets in each value."""
        unit, axis = np.nonzero(self.own)
        codes = self.population[unit] * len(VARYING) + axis
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def offset_sd(self, points: Tensor) -> Tensor:
        """The prior sd (batch, own) of the units' own offsets at points (batch, dimension)."""
        unit, axis = np.nonzero(self.own)
        stated = self.circuit(points).offset_sd[:, self.population[unit], axis]
        scatter = self._widest_scatter * points[:, [min(self.count, self.dimension - 1)]]
        return torch.where(torch.tensor(self._is_scattered[self.own]), scatter, stated)

    def threshold_sd(self, point: np.ndarray) -> np.ndarray:
        """The prior sd (populations,) of a unit's threshold."""
        circuit = self.circuit(point)
        scatter = self._widest_scatter * (point[self.count] if self.has_scatter else 0.1)
        return np.where(circuit.varies[:, 0], circuit.offset_sd[0, :, 0].numpy(), scatter)

    def log_prior(self, points: Tensor) -> Tensor:
        """Each coordinate's log prior density (..., dimension), up to a constant."""
        slopes, precisions = np.zeros((2, self.dimension))
        slopes[: self.count], precisions[self._means] = self._width * self._is_log, _MEAN_SPAN**2
        normal = points.new_tensor(precisions) * (points - 0.5) ** 2 / 2
        terms = list((points * points.new_tensor(slopes) - normal).unbind(-1))
        values = self.values(points)
        for index, prior in self._priors.items():
            low, high = self._ends[index]
            inset = 1e-6 * (high - low)
            inside = values[..., index].clamp(low + inset, high - inset)
            terms[index] = terms[index] + prior.log_prob(inside)
        return torch.stack(terms, -1) if terms else points


def _less_means(values: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    result = np.array(values, dtype=float)
    for members in groups:
        result[..., members] -= result[..., members].mean(-1, keepdims=True)
    return result


def _has_own_threshold(network: Network) -> np.ndarray:
    """(populations,) whether the threshold is an unknown that sets nothing else."""
    slots, own = slots_of(network), np.zeros(len(network.populations), dtype=bool)
    uses = Counter(slot.unknown for slot in slots)
    for slot in slots:
        if slot.array == "threshold" and slot.unknown:
            own[slot.position] = uses[slot.unknown] == 1
    return own
