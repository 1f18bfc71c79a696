"""The parameters of the `pulse-coupled` family, and what both levels derive from them."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from latentpop.errors import InputError
from latentpop.families.family import Family
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share

_LEAST_SPEED = 1e-200  # stands for "never gets there" without dividing by zero


@dataclass(frozen=True, kw_only=True)
class PulseCoupledParameters(Family):
    """Leaky or exponential neurons, coupled alike, by distance or through plastic synapses.

    Attributes:
        neuron: "leaky" has f = resting_potential - u; "exponential" adds
            slope_factor exp((u - soft_threshold) / slope_factor).
        currents: the input I of each of as many equal groups, which are the populations.
        gradient: I rises by this much from the left of the unit square to its right.
        input_sd, input_tau: the size and correlation time of a random input common to all.
        weight: w0, the value of every w_ij, or of the nearest when there is a `width`.
        width: the SD of a Gaussian by which weights fall with distance.
        start_spread: potentials start uniform between 0 and this.
        even_start: whether they are evenly spaced instead of random.
        causal_change, acausal_change: the areas of the two halves of the learning window, in
            which the presynaptic spike comes first or last.
        window_rate: the rate at which both halves decay.
        weight_decay: the share of a weight that each postsynaptic spike takes away.
        presynaptic_change: what each presynaptic spike adds to a weight.
        cells: the density's cells between reset and threshold.
        lowest_potential: where the density's grid ends.
        sites: the density's positions along each side of the square that matters.
    """

    time_unit: Positive = 0.02
    neuron: Literal["leaky", "exponential"] = "leaky"
    resting_potential: float = 0.37
    soft_threshold: Annotated[float, Limit("below 1", lambda value: value < 1)] = 0.45
    slope_factor: Positive = 0.19
    currents: tuple[float, ...] = (0.6,)
    gradient: float = 0.3
    input_sd: NonNegative = 0.1
    input_tau: Positive = 5.0
    weight: float = -0.1
    width: Positive | None = None
    start_spread: Annotated[float, Limit("0 or more and below 1", lambda u: 0 <= u < 1)] = 0.85
    even_start: bool = False
    causal_change: float = 0.0
    acausal_change: float = 0.0
    window_rate: Positive = 5.0
    weight_decay: Share = 0.0
    presynaptic_change: float = 0.0
    cells: Annotated[int, Limit("10 or more", lambda value: value >= 10)] = 100
    lowest_potential: Annotated[float, Limit("negative", lambda value: value < 0)] = -0.2
    sites: Count = 32

    def check(self) -> None:
        if not 1 <= len(self.currents) <= self.size:
            raise InputError(
                f"currents must hold one value for each group, so from 1 to size ({self.size}) "
                f"values, not {len(self.currents)}."
            )
        if self.width is None and self.weight * (self.size - 1) >= self.size:
            raise InputError(
                f"With a weight of {self.weight:g}, one volley can lift a neuron from reset to "
                "threshold, and a cascade need never end. Use a weight below 1."
            )
        if self.neuron == "exponential" and self.slope_factor * 20 < 1 - self.soft_threshold:
            raise InputError(
                f"A slope_factor of {self.slope_factor:g} makes the upswing too steep for any "
                f"practical step. Use at least {(1 - self.soft_threshold) / 20:.3g}, or leaky "
                "neurons."
            )

    @property
    def populations(self) -> dict[str, int]:
        groups = len(self.currents)
        if groups == 1:
            return {"all": self.size}
        return {f"group{index + 1}": (self.size + index) // groups for index in range(groups)}

    @property
    def learns(self) -> bool:
        """Whether spikes change the weights."""
        changes = (self.causal_change, self.acausal_change, self.presynaptic_change)
        return any(changes) or self.weight_decay > 0

    @property
    def is_uniform(self) -> bool:
        """Whether all weights are and stay equal, so that none need be stored."""
        return self.width is None and not self.learns

    def starting_weights(self, positions: Tensor) -> Tensor:
        """Return the symmetric w (places, places) between `positions` (places, 2)."""
        if self.width is None:
            return positions.new_full((len(positions), len(positions)), self.weight)
        distance = torch.cdist(positions, positions, compute_mode="donot_use_mm_for_euclid_dist")
        return distance.div_(self.width).square_().mul_(-0.5).exp_().mul_(self.weight)

    def weight_states(self, means: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Name each bin's mean weights between groups (postsynaptic, presynaptic), if any learn."""
        groups = list(enumerate(self.populations)) if self.learns else []
        return {
            f"weight_{source}_to_{target}": np.array([each[post, pre] for each in means])
            for post, target in groups
            for pre, source in groups
        }


class Membrane:
    """Between spikes, du/dt = f(u) + `current`. Times are in membrane time constants.

    Attributes:
        top_drift, top_slope: f and its derivative at threshold.
    """

    def __init__(self, family: PulseCoupledParameters) -> None:
        self._family, self._is_leaky = family, family.neuron == "leaky"
        self.top_drift = float(self.drift(torch.ones((), dtype=torch.float64)))
        upswing = self.top_drift - (family.resting_potential - 1)
        self.top_slope = -1.0 if self._is_leaky else upswing / family.slope_factor - 1

    def drift(self, potential: Tensor) -> Tensor:
        """Return f(u)."""
        family = self._family
        leak = family.resting_potential - potential
        if self._is_leaky:
            return leak
        upswing = ((potential - family.soft_threshold) / family.slope_factor).exp_()
        return leak.add_(upswing, alpha=family.slope_factor)

    def advance(self, potential: Tensor, current: Tensor, time: float | Tensor) -> Tensor:
        """Return the potentials `time` later: exact for leaky neurons, else by a midpoint step."""
        speed = self.drift(potential).add_(current)
        if self._is_leaky:
            expm1 = (-time).expm1() if isinstance(time, Tensor) else math.expm1(-time)
            return potential - speed.mul_(expm1)
        middle = speed.mul_(time / 2).add_(potential)
        return self.drift(middle).add_(current).mul_(time).add_(potential)

    def top_speed(self, current: Tensor) -> Tensor:
        """Return du/dt at threshold, or next to nothing where the flow points away from it."""
        return (current + self.top_drift).clamp_(min=_LEAST_SPEED)

    def longest_step(self, current: float) -> float:
        """Return a step within which f changes little and no neuron with this input fires twice."""
        fastest = max(self._family.resting_potential, self.top_drift) + current
        return 0.5 / max(1.0, self.top_slope, fastest)

    def gain(self, current: Tensor) -> Tensor:
        """Return the rate g(I) of a lone neuron, for each of `current` (sites,)."""
        if self._is_leaky:
            period = self.top_speed(current).reciprocal().log1p()
            return torch.where(current + self.top_drift > 0, 1 / period, 0)
        middles = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
        speed = self.drift(middles) + current[:, None]
        return torch.where(speed.amin(1) > 0, 1 / speed.reciprocal().mean(1), 0)
