"""The parameters of the `binary` family, and what both levels derive from them.

Both work with a share: of the neurons that are on or, in a Hopfield network, of those that agree
with the first pattern. Users see a Hopfield network's overlap instead.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from latentpop.errors import InputError
from latentpop.families.family import Family, Run
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share

Overlap = Annotated[float, Limit("from -1 to 1", lambda value: abs(value) <= 1)]


@dataclass(frozen=True, kw_only=True)
class BinaryParameters(Family):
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
            check_smooth(self)

    @property
    def populations(self) -> dict[str, int]:
        if self.rule == "hopfield":
            return {"on": self.size // 2, "off": self.size - self.size // 2}
        return {"all": self.size}

    @property
    def state_name(self) -> str:
        """The name of the mean state in a simulation's `states`."""
        return "overlap" if self.rule == "hopfield" else "active"

    @property
    def first_share(self) -> float:
        """The share at the start."""
        return (1 + self.start_overlap) / 2 if self.rule == "hopfield" else self.start

    @property
    def sharpness(self) -> float:
        """This is 2 beta, kept finite so that a field of 0 still gives even odds."""
        return 2 * min(self.inverse_temperature, 1e12)

    @property
    def tie(self) -> float:
        """How far below 0 an input still counts as 0, so that rounding does not decide a step."""
        return 1e-12 * (abs(self.coupling) + abs(self.threshold))

    def as_state(self, share: float) -> float:
        """Return the mean state that users see for a share."""
        return 2 * share - 1 if self.rule == "hopfield" else share


def plan_sweeps(run: Run) -> dict[int, float]:
    """Return the times of the parallel updates, by the step that holds each."""
    run.check_step(0, 1.0, "the interval between updates")
    times = (sweep + 0.5 for sweep in range(math.ceil(run.duration)))
    return {int(time / run.step): time for time in times}


def check_smooth(family: BinaryParameters) -> None:
    """Refuse a network to which the theory of fluctuations does not apply."""
    if family.rule != "logistic" or family.update != "sequential":
        raise InputError(
            "Finite-size fluctuations are known for rule 'logistic' with update 'sequential', not "
            f"for {family.rule!r} with {family.update!r}. Simulate at level 'micro' instead."
        )
