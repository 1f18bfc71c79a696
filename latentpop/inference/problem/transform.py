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

from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.model.parameters import SHARED_INPUT, VARYING

#: The largest sd of each of VARYING among units, where the model does not say: in softnesses for
#: the potentials, and on a log scale for the others.
_WIDEST_SCATTER = np.array([3.0, 6.0, 1.0, 1.5])
#: The standard errors that the coordinate of a sample mean spans, so that its ends never matter.
_MEAN_SPAN = 12.0


class Estimate(NamedTuple):
    point: np.ndarray  # (dimension,) in the Transform
    own: np.ndarray  # (own,) the units' own offsets


class Transform:
    """A point lies in the unit cube: each unknown's range, on a log scale if it must be positive.

    Voltages and weights stay linear, because the log hazard is linear in them. Units' own values
    are `offsets` from their population's. Every unit has its own threshold, and its own value of
    each of the `traits`. Where the model gives such a value no spread, one more coordinate is its
    sd among the recorded units, which does not reach the hidden neurons.

    N neurons that are drawn with a spread have a sample mean, which is off by spread / sqrt(N).
    That can decide a competition between populations, and unless the population's own threshold is
    free to take it up, the other unknowns would. So the last coordinates are those sample means.
    """

    def __init__(
        self,
        network: Network,
        population: np.ndarray,
        priors: Mapping[str, Distribution] | None = None,
        traits: Sequence[str] = (),
    ) -> None:
        self.traits = traits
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
        self.own = varies | np.isin(VARYING, ["threshold", *traits])
        self._is_scattered = self.own & ~varies
        #: The places in VARYING of the values whose sds follow the unknowns in a point.
        self.scattered = np.flatnonzero(self._is_scattered.any(0))
        softness = float(middle.softness.max())
        self._widest_scatter = _WIDEST_SCATTER * [softness, softness, 1, 1]
        self._sets_own_rate = _has_own_threshold(network)
        self._has_mean = middle.varies & ~self._sets_own_rate[:, None]
        self._first_mean = self.count + len(self.scattered)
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
        point, own = self.point(values), offsets.copy()
        own[:, 0] -= own[:, 1] * self._is_scattered[:, 1]
        for place, axis in enumerate(self.scattered, self.count):
            sd = np.sqrt(np.mean(own[self._is_scattered[:, axis], axis] ** 2))
            point[place] = np.clip(sd / self._widest_scatter[axis], 0.01, 0.99)
        return Estimate(point, own[self.own])

    def complete(self, coordinates: np.ndarray) -> np.ndarray:
        point = np.full(self.dimension, 0.2 if self.traits else 0.1)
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
        """All offsets (units, VARYING) from those that the units have of their own (own,).

        Traits are `centred`. As a trait, the resting potential takes the threshold with it. It
        then leaves the rate alone, and sets whether the reset holds a unit back or sends it into a
        burst.
        """
        offsets = np.zeros(self.own.shape)
        offsets[self.own] = self.centred(own)
        offsets[:, 0] += offsets[:, 1] * self._is_scattered[:, 1]
        return offsets

    def centred(self, own: np.ndarray) -> np.ndarray:
        """`own` (..., own) less each population's mean of each trait.

        Units that could all take a larger gain would leave the hidden neurons behind.
        """
        return _less_means(own, self._trait_groups)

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

    @cached_property
    def _trait_groups(self) -> list[np.ndarray]:
        is_trait = self._is_scattered[self.own] & (np.nonzero(self.own)[1] > 0)
        return [members for members in self.groups if is_trait[members[0]]]

    def directions(self) -> np.ndarray:
        """How each own offset moves its unit's offsets, (own, VARYING)."""
        unit, axis = np.nonzero(self.own)
        directions = np.eye(len(VARYING))[axis]
        directions[:, 0] += directions[:, 1] * self._is_scattered[unit, 1]
        return directions

    def offset_sd(self, points: Tensor) -> Tensor:
        """The prior sd (batch, own) of the units' own offsets at points (batch, dimension)."""
        unit, axis = np.nonzero(self.own)
        stated = self.circuit(points).offset_sd[:, self.population[unit], axis]
        column = np.minimum(self.count + np.searchsorted(self.scattered, axis), self.dimension - 1)
        scatter = points.new_tensor(self._widest_scatter[axis]) * points[:, column]
        return torch.where(torch.tensor(self._is_scattered[self.own]), scatter, stated)

    def threshold_sd(self, point: np.ndarray) -> np.ndarray:
        """The prior sd (populations,) of a unit's threshold."""
        circuit = self.circuit(point)
        scatter = self._widest_scatter[0] * (point[self.count] if 0 in self.scattered else 0.1)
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


def support_of(prior: Distribution) -> tuple[float, float]:
    """The ends of the interval on which a prior is not zero."""
    low = getattr(prior.support, "lower_bound", -np.inf)
    return float(low), float(getattr(prior.support, "upper_bound", np.inf))
