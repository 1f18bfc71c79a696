"""Two-state neurons on a random directed graph: dense, balanced and diluted Hopfield networks.

After Stannat's lectures, van Vreeswijk and Sompolinsky (1998) and Derrida et al. (1987). The unit
of time is the mean interval between updates of one neuron. Turning on counts as a spike.
"""

from dataclasses import dataclass
from typing import ClassVar

from latentpop.families.binary import mean_field, network
from latentpop.families.binary.model import BinaryParameters
from latentpop.families.family import Presets

_HOPFIELD = {"rule": "hopfield", "size": 50000, "in_degree": 20, "input_sd": 0.0}


@dataclass(frozen=True, kw_only=True)
class Binary(BinaryParameters):
    __doc__ = BinaryParameters.__doc__  # so that help() explains the fields

    name = "binary"
    presets: ClassVar[Presets] = {
        "dense": {"threshold": -1.0, "input_sd": 0.0, "start": 0.9, "equation": "dense"},
        "balanced": {
            "rule": "step",
            "size": 10000,
            "in_degree": 100,
            "coupling": -10.0,
            "threshold": -3.05,
            "input_sd": 0.0,
            "start": 0.3,
        },
        "hopfield": _HOPFIELD,
        "hopfield-overloaded": {**_HOPFIELD, "patterns": 16},
    }

    def default_step(self, level: str) -> float:
        return 0.1

    def memory(self, level: str) -> float:
        widest = self.in_degree + (self.links == "independent") * (8 * self.in_degree**0.5 + 8)
        if level == "micro":
            return self.size * (24.0 * widest + 4 * self.patterns + 100)
        return 40.0 * widest * (widest * self.patterns if self.rule == "hopfield" else 10)

    simulate_neurons = network.simulate
    solve_population = mean_field.solve
    response = mean_field.response
    stationary_state = mean_field.stationary_state
    fluctuations = mean_field.fluctuations
