"""Deterministic integrate-and-fire neurons joined by instantaneous pulses (de Leeuw 2023).

Time is in membrane time constants, the reset is 0 and the threshold is 1. Between spikes
du/dt = f(u) + I, and a spike of neuron j moves neuron i by w_ij / N.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from latentpop.families.family import Presets
from latentpop.families.pulse_coupled import density, network
from latentpop.families.pulse_coupled.model import Membrane, PulseCoupledParameters

_STEADY = {"gradient": 0.0, "input_sd": 0.0}
_SYNCHRONISING = {**_STEADY, "currents": (0.65,), "weight": 0.1}


@dataclass(frozen=True, kw_only=True)
class PulseCoupled(PulseCoupledParameters):
    __doc__ = PulseCoupledParameters.__doc__  # so that help() explains the fields

    name = "pulse-coupled"
    presets: ClassVar[Presets] = {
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
        count = len(self.currents) * np.prod(density.grid_shape(self), dtype=float)
        return count * (120 * self.cells * (1 - self.lowest_potential) + 48 * count)

    simulate_neurons = network.simulate
    solve_population = density.solve
    stationary_rates = density.stationary_rates
