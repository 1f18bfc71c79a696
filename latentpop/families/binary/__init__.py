"""Two-state neurons on a random directed graph: dense, balanced and diluted Hopfield networks.

After Stannat's lectures, van Vreeswijk and Sompolinsky (1998) and Derrida et al. (1987). The unit
of time is the mean interval between updates of one neuron. Turning on counts as a spike.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from latentpop.errors import InputError
from latentpop.families.binary import mean_field, network, rules
from latentpop.families.binary.mean_field import Fluctuations
from latentpop.families.family import Family
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share, checked
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run

Overlap = Annotated[float, Limit("from -1 to 1", lambda value: abs(value) <= 1)]
_HOPFIELD = {"rule": "hopfield", "size": 50000, "in_degree": 20, "input_sd": 0.0}


@dataclass(frozen=True, kw_only=True)
class Binary(Family):
    """At each update, a neuron is on with a chance f that its partners' states set.

    Attributes:
        rule: f is "logistic" in, or a "step" at 0 of, coupling (active partners) / in_degree -
            threshold; or it is that of a "hopfield" network, whose populations are the neurons
            that the first pattern has "on" and "off".
        in_degree: K, the number of partners.
        links: "fixed" gives each neuron exactly K; "independent" gives it K on average.
        update: one random neuron at a time ("sequential"), or all at once ("parallel") in the
            middle of each unit of time.
        start: the share that is on at first. A Hopfield network has `start_overlap` instead.
        input_sd, input_tau: the size and correlation time of a random input common to all.
        patterns, inverse_temperature: p and beta of the Hopfield network; beta may be infinite.
        equation: "sparse" sums over the number of active partners, "gaussian" takes that number
            as normal, and "dense" takes its mean.
        finite_size: whether the equation carries the fluctuations of `size` neurons.
    """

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

    time_unit: Positive = 0.01
    rule: Literal["logistic", "step", "hopfield"] = "logistic"
    in_degree: Count = 200
    links: Literal["fixed", "independent"] = "fixed"
    update: Literal["sequential", "parallel"] = "sequential"
    coupling: float = -4.0
    threshold: float = 1.5
    start: Share = 0.1
    input_sd: NonNegative = 1.0
    input_tau: Positive = 10.0
    patterns: Count = 5
    inverse_temperature: Annotated[float, Limit("positive", lambda beta: beta > 0, True)] = 4.0
    start_overlap: Overlap = 0.5
    equation: Literal["sparse", "gaussian", "dense"] = "sparse"
    finite_size: bool = False

    def check(self) -> None:
        if self.in_degree >= self.size:
            raise InputError(
                f"Each of {self.size} neurons cannot have {self.in_degree} partners. Make "
                "in_degree smaller than size."
            )
        if self.rule == "hopfield" and (self.input_sd or self.equation != "sparse"):
            raise InputError(
                "A Hopfield network has no common input and only the sparse equation. Set "
                "input_sd to 0 and equation to 'sparse', as the preset 'hopfield' does."
            )
        if self.rule == "step" and self.equation == "dense":
            raise InputError(
                "The dense equation needs a smooth rule. For a step, set equation to 'sparse' or "
                "'gaussian'."
            )
        if self.finite_size:
            mean_field.check_smooth(self)

    @property
    def populations(self) -> dict[str, int]:
        if self.rule == "hopfield":
            return {"on": self.size // 2, "off": self.size - self.size // 2}
        return {"all": self.size}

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
