"""Two-state neurons on a random directed graph: dense, balanced and diluted Hopfield networks.

After Stannat's lectures, van Vreeswijk and Sompolinsky (1998) and Derrida et al. (1987). The unit
of time is the mean interval between updates of one neuron. Turning on counts as a spike.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from latentpop.families.binary import mean_field, network, rules
from latentpop.families.binary.mean_field import Fluctuations
from latentpop.families.binary.parameters import BinaryParameters, Overlap
from latentpop.families.family import Family
from latentpop.families.fields import Share, checked
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run

_HOPFIELD = {"rule": "hopfield", "size": 50000, "in_degree": 20, "input_sd": 0.0}


@dataclass(frozen=True, kw_only=True)
class Binary(BinaryParameters, Family):
    __doc__ = BinaryParameters.__doc__  # so that help() explains the fields

    name = "binary"
    presets: ClassVar[dict[str, dict[str, Any]]] = {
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

    def simulate_neurons(self, run: Run) -> Outcome:
        return network.simulate(self, run)

    def solve_population(self, run: Run) -> Outcome:
        return mean_field.solve(self, run)

    def response(self, state: float) -> float:
        """F(m) in dm/dt = -m + F(m), for the share m that is on or for a Hopfield overlap m."""
        state = checked(state, Overlap if self.rule == "hopfield" else Share, "state")
        chance = mean_field.MeanField(self).chance(rules.as_share(self, state), 0.0)
        return rules.as_state(self, chance)

    def stationary_state(self) -> float:
        """The m at which dm/dt = -m + F(m) comes to rest from the start, without common input."""
        share = mean_field.MeanField(self).settle(rules.first_share(self))
        return rules.as_state(self, share)

    def fluctuations(self) -> Fluctuations:
        """The stationary finite-size noise of a dense network, without common input."""
        return mean_field.fluctuations(self)
