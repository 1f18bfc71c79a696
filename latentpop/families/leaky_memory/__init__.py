"""Neurons whose firing depends on their age and on a memory that spikes change but do not reset.

After Schmutz (2022) and Fonte and Schmutz (2022). Time is in seconds. A neuron of age a fires at

    max_rate sigmoid(bias - refractory_depth exp(-a / refractory_tau) + memory's part + coupling X)

where X is the activity, weighted by each spike's efficacy and filtered by an alpha function.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from latentpop.families.family import Family
from latentpop.families.leaky_memory import density, network, stationary
from latentpop.families.leaky_memory.parameters import LeakyMemoryParameters
from latentpop.families.leaky_memory.stationary import StationaryState
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run


@dataclass(frozen=True, kw_only=True)
class LeakyMemory(LeakyMemoryParameters, Family):
    __doc__ = LeakyMemoryParameters.__doc__  # so that help() explains the fields

    name = "leaky-memory"
    presets: ClassVar[dict[str, dict[str, Any]]] = {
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

    def simulate_neurons(self, run: Run) -> Outcome:
        return network.simulate(self, run)

    def solve_population(self, run: Run) -> Outcome:
        if self.variant in ("adaptation", "depression"):
            return density.solve(self, run)
        return network.simulate(self, run)

    def stationary_states(self) -> list[StationaryState]:
        """The constant states of adaptation or depression, stable or not, by rising activity."""
        return stationary.find_states(self)
