"""Deterministic integrate-and-fire neurons joined by instantaneous pulses (de Leeuw 2023).

Time is in membrane time constants, the reset is 0 and the threshold is 1. Between spikes
du/dt = f(u) + I, and a spike of neuron j moves neuron i by w_ij / N.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from latentpop.families.family import Family
from latentpop.families.pulse_coupled import density, network, sites
from latentpop.families.pulse_coupled.membrane import Membrane
from latentpop.families.pulse_coupled.parameters import PulseCoupledParameters
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run

_STEADY = {"gradient": 0.0, "input_sd": 0.0}
_SYNCHRONISING = {**_STEADY, "currents": (0.65,), "weight": 0.1}


@dataclass(frozen=True, kw_only=True)
class PulseCoupled(PulseCoupledParameters, Family):
    __doc__ = PulseCoupledParameters.__doc__  # so that help() explains the fields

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
