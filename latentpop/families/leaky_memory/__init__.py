"""Neurons whose firing depends on their age and on a memory that spikes change but do not reset.

After Schmutz (2022) and Fonte and Schmutz (2022). Time is in seconds. A neuron of age a fires at

    max_rate sigmoid(bias - refractory_depth exp(-a / refractory_tau) + memory's part + coupling X)

where X is the activity, weighted by each spike's efficacy and filtered by an alpha function.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from latentpop.errors import InputError
from latentpop.families.family import Family
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share
from latentpop.families.leaky_memory import density, network, stationary
from latentpop.families.leaky_memory.stationary import StationaryState
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run


@dataclass(frozen=True, kw_only=True)
class LeakyMemory(Family):
    """One all-to-all population with adaptation, short-term plasticity or a self-kernel.

    Attributes:
        variant: what the memory m is. "adaptation": it rises by `jump` at a spike and lowers the
            exponent. "depression": a spike has efficacy 1 - m and leaves the share `kept` of that.
            "tsodyks-markram": facilitation and depression. "erlang": each spike adds
            jump t^(order - 1) exp(-memory_rate t) / (order - 1)! to the exponent.
        max_rate: Hz.
        coupling: seconds, since X is in Hz.
        memory_rate: the memory's decay, per second.
        release, facilitation_tau, recovery_tau: U, tau_F and tau_D of Tsodyks and Markram.
        input_sd, input_tau: the size and correlation time of a random term in every exponent.
        highest_memory: the top of the grid on which adaptation is solved.
        particles: the neurons that stand in for the density of the last two variants.
    """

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

    size: Count = 2000
    variant: Literal["adaptation", "depression", "tsodyks-markram", "erlang"] = "adaptation"
    max_rate: Positive = 500.0
    bias: float = -3.0
    refractory_depth: NonNegative = 100.0
    refractory_tau: Positive = 0.01
    synapse_tau: Positive = 0.008
    coupling: float = 0.4
    memory_rate: Positive = 2.0
    jump: float = 0.5
    kept: Share = 0.5
    release: Share = 0.2
    facilitation_tau: Positive = 0.5
    recovery_tau: Positive = 0.2
    order: Annotated[int, Limit("from 1 to 20", lambda value: 1 <= value <= 20)] = 2
    input_sd: NonNegative = 0.0
    input_tau: Positive = 0.1
    highest_memory: Annotated[float, Limit("from 1 to 300", lambda top: 1 <= top <= 300)] = 30.0
    particles: Count = 20000

    def check(self) -> None:
        if self.variant == "adaptation" and self.jump < 0:
            raise InputError(
                f"Adaptation needs a jump of 0 or more, not {self.jump:g}. For spikes that excite "
                "their own neuron, use variant 'erlang' with order 1 and a positive jump."
            )

    @property
    def oldest_age(self) -> float:
        """The age beyond which refractoriness is taken to be over."""
        return self.refractory_tau * max(12, 7 + math.log1p(self.refractory_depth))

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
