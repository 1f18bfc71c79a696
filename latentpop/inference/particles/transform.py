"""The coordinates in which a fit moves: a point in the unit cube, and the units' effects.

A point has three parts. Its first `count` coordinates span the unknowns' ranges, on a log scale if
they must be positive. Voltages and weights stay linear, because the log hazard is linear in them.

A unit's *offsets* (VARYING,) are how far its values lie from its population's. The *effects* are
the list of those that are fitted: every threshold, and all else that has a spread. Where the model
gives thresholds no spread, the next coordinate is their *scatter*, an sd among the recorded units
that does not reach the hidden neurons.

N neurons that are drawn with a spread have a *sample mean*, which is off by spread / sqrt(N). That
can decide a competition between populations, and unless the population's own threshold is free to
take it up, the other unknowns would. So the last coordinates are those sample means.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from latentpop.inference.particles.filter import UnitModels, observed_units
from latentpop.inference.priors import support_of
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.model.parameters import SHARED_INPUT, VARYING

#: The standard errors that the coordinate of a sample mean spans, so that its ends never matter.
_MEAN_SPAN = 12.0
#: The coordinate of the scatter at a start, which is small.
_FIRST_SCATTER = 0.1


class Estimate(NamedTuple):
    """An estimate gives a value to all that is fitted. Draws have a further axis in front."""

    point: np.ndarray  # (dimension,)
    effects: np.ndarray  # (effects,)


class Transform:
    """A transform maps estimates to circuits, for units in these populations (units,)."""

    def __init__(
        self,
        network: Network,
        population: np.ndarray,
        priors: Mapping[str, Distribution] | None = None,
    ) -> None:
        self.network, self.population, self.priors = network, population, priors or {}
        self.names = list(network.unknowns)
        self.count = len(self.names)
        self._priors = {self.names.index(name): prior for name, prior in self.priors.items()}
        positive = {s.unknown for s in slots_of(network) if s.parameter.constraint == "positive"}
        ends = np.array(list(network.unknowns.values())).reshape(-1, 2)
        for index, prior in self._priors.items():
            ends[index] = ends[index].clip(*support_of(prior))
        self._ends = ends.copy()
        self._is_log = np.array([name in positive for name in self.names], bool) & (ends[:, 0] > 0)
        ends[self._is_log] = np.log(ends[self._is_log])
        self._low, self._width = ends[:, 0], ends[:, 1] - ends[:, 0]

        middle = build_circuit(network, self.values_at(np.full(self.count, 0.5)))
        varies = middle.varies[population]
        #: Which of the offsets (units, VARYING) are effects.
        self.is_effect = varies | (np.array(VARYING) == "threshold")
        self._is_scattered = self.is_effect & ~varies
        self._has_scatter = bool(self._is_scattered.any())
        self._widest_scatter = 3.0 * float(middle.softness.max())
        self._has_mean = middle.varies & ~_has_own_threshold(network)[:, None]
        first_mean = self.count + self._has_scatter
        self._means = slice(first_mean, first_mean + int(self._has_mean.sum()))
        # An idle coordinate spares every caller the case of none at all.
        self.dimension = max(self._means.stop, 1)

    @cached_property
    def heard(self) -> np.ndarray:
        """This says whether each coordinate can reach a unit, directly or through coupling."""
        slots, upstream = slots_of(self.network), set(self.population.tolist())
        links = [slot.position for slot in slots if slot.array == "coupling" and slot.factor]
        for _ in self.network.populations:
            upstream |= {source for target, source in links if target in upstream}
        names = {s.unknown for s in slots if s.array in SHARED_INPUT or s.position[0] in upstream}
        heard = np.zeros(self.dimension, dtype=bool)
        heard[: self.count] = [name in names for name in self.names]
        heard[self._means] = np.isin(np.nonzero(self._has_mean)[0], list(upstream))
        return heard

    def values(self, points: Tensor) -> Tensor:
        """Return the unknowns (..., count) at points (..., dimension), differentiably."""
        low, width = points.new_tensor(self._low), points.new_tensor(self._width)
        scaled, is_log = low + width * points[..., : self.count], torch.tensor(self._is_log)
        return torch.where(is_log, torch.exp(scaled * is_log), scaled)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """Return the `values` as a NumPy array."""
        return self.values(torch.tensor(points)).numpy()

    def middle(self) -> np.ndarray:
        """Return a point that knows nothing: mid-range, with short dead times and small spreads."""
        slots = slots_of(self.network)
        modest = {s.unknown for s in slots if s.array.endswith(("refractory", "_spread"))}
        return self._complete(np.array([0.15 if name in modest else 0.5 for name in self.names]))

    def point(self, values: np.ndarray) -> np.ndarray:
        """Return the point of these unknowns (count,), moved off the bounds."""
        values = np.clip(values, *self._ends.T)
        scaled = np.log(values, where=self._is_log, out=np.array(values, dtype=float))
        return self._complete(np.clip((scaled - self._low) / self._width, 0.01, 0.99))

    def _complete(self, coordinates: np.ndarray) -> np.ndarray:
        point = np.full(self.dimension, _FIRST_SCATTER)
        point[: self.count], point[self._means] = coordinates, 0.5
        return point

    def estimate(self, values: np.ndarray, offsets: np.ndarray) -> Estimate:
        """Return the estimate of these unknowns and offsets (units, VARYING), and their scatter."""
        point = self.point(values)
        if self._has_scatter:
            sd = np.sqrt(np.mean(offsets[self._is_scattered] ** 2))
            point[self.count] = np.clip(sd / self._widest_scatter, 0.01, 0.99)
        return Estimate(point, offsets[self.is_effect])

    def circuit(self, points: np.ndarray | Tensor) -> Circuit:
        """Build a circuit for each point, with its populations shifted by their sample means."""
        points = points if isinstance(points, Tensor) else torch.tensor(points)
        circuit = build_circuit(self.network, self.values(points))
        return circuit.shifted(self.mean_offsets(points)) if self._has_mean.any() else circuit

    def mean_offsets(self, points: Tensor) -> Tensor:
        """Return the sample means (batch, populations, VARYING) of the neurons' offsets."""
        circuit = build_circuit(self.network, self.values(points))
        scores = torch.zeros_like(circuit.spread)
        scores[:, torch.tensor(self._has_mean)] = _MEAN_SPAN * (points[..., self._means] - 0.5)
        return scores * circuit.offset_sd / circuit.size[..., None].sqrt()

    def offsets(self, effects: np.ndarray) -> np.ndarray:
        """Expand effects (..., effects) into offsets (..., units, VARYING), with 0 elsewhere."""
        offsets = np.zeros((*effects.shape[:-1], *self.is_effect.shape))
        offsets[..., self.is_effect] = effects
        return offsets

    def unit_models(self, effects: np.ndarray) -> UnitModels:
        """Return the recorded units with these effects, as a filter takes them."""
        return observed_units(self.population, self.offsets(effects))

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """These are the places of the effects that share a population and a kind of value."""
        unit, axis = np.nonzero(self.is_effect)
        codes = self.population[unit] * len(VARYING) + axis
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def effect_sd(self, points: Tensor) -> Tensor:
        """Return the prior sd (batch, effects) of the effects at points (batch, dimension)."""
        unit, axis = np.nonzero(self.is_effect)
        circuit = build_circuit(self.network, self.values(points))
        stated = circuit.offset_sd[:, self.population[unit], axis]
        scatter = self._widest_scatter * points[:, [min(self.count, self.dimension - 1)]]
        return torch.where(torch.tensor(self._is_scattered[self.is_effect]), scatter, stated)

    def threshold_sd(self, point: np.ndarray) -> np.ndarray:
        """Return the prior sd (populations,) of a unit's threshold, in mV."""
        circuit = self.circuit(point)
        share = point[self.count] if self._has_scatter else _FIRST_SCATTER
        scatter = self._widest_scatter * share
        return np.where(circuit.varies[:, 0], circuit.offset_sd[0, :, 0].numpy(), scatter)

    def log_prior(self, points: Tensor) -> Tensor:
        """Return each coordinate's log prior density (..., dimension), up to a constant."""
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
        return torch.stack(terms, -1)


def _has_own_threshold(network: Network) -> np.ndarray:
    """Return whether each population's threshold is an unknown that sets nothing else."""
    slots, result = slots_of(network), np.zeros(len(network.populations), dtype=bool)
    uses = Counter(slot.unknown for slot in slots)
    for slot in slots:
        if slot.array == "threshold" and slot.unknown:
            result[slot.position] = uses[slot.unknown] == 1
    return result
