"""Neurons whose firing depends on their age and on a memory that spikes change but do not reset.

After Schmutz (2022) and Fonte and Schmutz (2022). Time is in seconds. A neuron of age a fires at

    max_rate sigmoid(bias - refractory_depth exp(-a / refractory_tau) + memory's part + coupling X)

where X is the activity, weighted by each spike's efficacy and filtered by an alpha function.
"""

from dataclasses import dataclass
from typing import ClassVar

from latentpop.families.family import Outcome, Presets, Run
from latentpop.families.leaky_memory import density, network
from latentpop.families.leaky_memory.model import LeakyMemoryParameters


@dataclass(frozen=True, kw_only=True)
class LeakyMemory(LeakyMemoryParameters):
    __doc__ = LeakyMemoryParameters.__doc__  # so that help() explains the fields

    name = "leaky-memory"
    presets: ClassVar[Presets] = {
        "bursting": {"size": 20000},
        "stationary": {"coupling": 0.05},
        "driven": {"coupling": 0.05, "input_sd": 1.0},
        "depression": {"variant": "depression", "coupling": 0.2},
        "no-memory": {"size": 5000, "jump": 0.0, "synapse_tau": 0.003, "coupling": 0.3},
        "tsodyks-markram": {"variant": "tsodyks-markram", "coupling": 0.2},
        "erlang": {"variant": "erlang", "jump": -20.0, "memory_rate": 10.0, "coupling": 0.05},
    }

    def default_step(self, level: str) -> float:
        return min(self.refractory_tau / 20, self.synapse_tau / 6, 0.25 / self.max_rate)

    def memory(self, level: str) -> float:
        return (100.0 + 24 * self.order) * (self.size if level == "micro" else self.particles)

    def solve_population(self, run: Run) -> Outcome:
        if self.variant in ("adaptation", "depression"):
            return density.solve(self, run)
        return network.simulate(self, run)

    simulate_neurons = network.simulate
    stationary_states = density.stationary_states
