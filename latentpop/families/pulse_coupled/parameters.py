"""The parameters of the `pulse-coupled` family, and their checks."""

from dataclasses import dataclass
from typing import Annotated, Literal

from latentpop.errors import InputError
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share
from latentpop.families.parameters import Parameters


@dataclass(frozen=True, kw_only=True)
class PulseCoupledParameters(Parameters):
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
