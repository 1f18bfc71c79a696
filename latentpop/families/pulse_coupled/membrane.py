"""One neuron between spikes, and the weights between two places. Both levels use these."""

import math

import torch
from torch import Tensor

from latentpop.families.pulse_coupled.parameters import PulseCoupledParameters

_LEAST_SPEED = 1e-200  # stands for "never gets there" without dividing by zero


class Membrane:
    """du/dt = f(u) + I. Everywhere, `current` is I and times are in membrane time constants.

    Attributes:
        top_drift, top_slope: f and its derivative at threshold.
    """

    def __init__(self, family: PulseCoupledParameters) -> None:
        self._family, self._is_leaky = family, family.neuron == "leaky"
        self.top_drift = float(self.drift(torch.ones((), dtype=torch.float64)))
        upswing = self.top_drift - (family.resting_potential - 1)
        self.top_slope = -1.0 if self._is_leaky else upswing / family.slope_factor - 1

    def drift(self, potential: Tensor) -> Tensor:
        """f(u)."""
        family = self._family
        leak = family.resting_potential - potential
        if self._is_leaky:
            return leak
        upswing = ((potential - family.soft_threshold) / family.slope_factor).exp_()
        return leak.add_(upswing, alpha=family.slope_factor)

    def advance(self, potential: Tensor, current: Tensor, span: float | Tensor) -> Tensor:
        """The potentials `span` later: exact for leaky neurons, else by one midpoint step."""
        speed = self.drift(potential).add_(current)
        if self._is_leaky:
            expm1 = (-span).expm1() if isinstance(span, Tensor) else math.expm1(-span)
            return potential - speed.mul_(expm1)
        middle = speed.mul_(span / 2).add_(potential)
        return self.drift(middle).add_(current).mul_(span).add_(potential)

    def top_speed(self, current: Tensor) -> Tensor:
        """du/dt at threshold, or next to nothing where the flow points away from it."""
        return (current + self.top_drift).clamp_(min=_LEAST_SPEED)

    def longest_step(self, current: float) -> float:
        """The step in which a neuron with this input neither outruns f nor comes round again."""
        fastest = max(self._family.resting_potential, self.top_drift) + current
        return 0.5 / max(1.0, self.top_slope, fastest)

    def gain(self, current: Tensor) -> Tensor:
        """The rate g(I) of a lone neuron, for each of `current` (sites,)."""
        if self._is_leaky:
            period = self.top_speed(current).reciprocal().log1p()
            return torch.where(current + self.top_drift > 0, 1 / period, 0)
        middles = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
        speed = self.drift(middles) + current[:, None]
        return torch.where(speed.amin(1) > 0, 1 / speed.reciprocal().mean(1), 0)


def starting_weights(family: PulseCoupledParameters, positions: Tensor) -> Tensor:
    """The symmetric w (places, places) between `positions` (places, 2)."""
    if family.width is None:
        return positions.new_full((len(positions), len(positions)), family.weight)
    distance = torch.cdist(positions, positions, compute_mode="donot_use_mm_for_euclid_dist")
    return distance.div_(family.width).square_().mul_(-0.5).exp_().mul_(family.weight)


def weight_states(family: PulseCoupledParameters, means: Tensor) -> dict[str, Tensor]:
    """Name the mean weights between groups, (times, postsynaptic, presynaptic)."""
    groups = list(enumerate(family.populations))
    return {
        f"weight_{source}_to_{target}": means[:, post, pre]
        for post, target in groups
        for pre, source in groups
    }
