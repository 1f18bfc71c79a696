"""Deterministic integrate-and-fire neurons joined by instantaneous pulses (de Leeuw 2023).

Time is in membrane time constants, the reset is 0 and the threshold is 1. Between spikes
du/dt = f(u) + I, and a spike of neuron j moves neuron i by w_ij / N.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from latentpop.errors import InputError
from latentpop.families.family import Family
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share
from latentpop.families.pulse_coupled import density, network, sites
from latentpop.families.pulse_coupled.membrane import Membrane
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run

_STEADY = {"gradient": 0.0, "input_sd": 0.0}
_SYNCHRONISING = {**_STEADY, "currents": (0.65,), "weight": 0.1}


@dataclass(frozen=True, kw_only=True)
class PulseCoupled(Family):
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

    name = "pulse-coupled"
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "asynchronous": {**_STEADY, "currents": (0.8,), "cells": 1000},
        "synchronising": {**_SYNCHRONISING, "cells": 1000},
        "spatial": {**_SYNCHRONISING, "size": 100, "width": 0.2, "sites": 8},
        "exponential": {
            **_STEADY,
            "neuron": "exponential",
            "resting_potential": 0.17,
            "currents": (0.2,),
            "weight": 0.1,
        },
        "graded-sheet": {
            **_STEADY,
            "currents": (0.8,),
            "gradient": 0.4,
            "weight": -0.5,
            "width": 0.2,
            "sites": 8,
        },
        "learning": {
            **_STEADY,
            "size": 800,
            "currents": (0.9, 1.2),
            "weight": 0.0,
            "causal_change": -0.0015,
            "acausal_change": -0.0015,
            "weight_decay": 0.01,
        },
    }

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

    def default_step(self, level: str) -> float:
        highest = max(self.currents) + max(self.gradient, 0) + 5 * self.input_sd
        return min(0.025, Membrane(self).longest_step(highest) / 5)

    def memory(self, level: str) -> float:
        if level == "micro":
            return 200.0 * self.size + (0 if self.is_uniform else 24.0 * self.size**2)
        count = len(self.currents) * np.prod(sites.grid_shape(self), dtype=float)
        return count * (120 * self.cells * (1 - self.lowest_potential) + 48 * count)

    def simulate_neurons(self, run: Run) -> Outcome:
        return network.simulate(self, run)

    def solve_population(self, run: Run) -> Outcome:
        return density.solve(self, run)

    def stationary_rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The asynchronous state r = g(I + R) at the starting weights, without common input.

        Returns:
            The positions (sites, 2), and the rates (groups, sites) per membrane time constant.
        """
        return sites.stationary_rates(self)
