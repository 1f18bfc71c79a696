"""The parameters of the `leaky-memory` family, and what both levels derive from them."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from latentpop.errors import InputError
from latentpop.families.family import Family, Run
from latentpop.families.fields import Count, Limit, NonNegative, Positive, Share
from latentpop.families.stepping import common_input


@dataclass(frozen=True, kw_only=True)
class LeakyMemoryParameters(Family):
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


class Synapse:
    """This filters the activity twice to give X. `states` holds X and the input for each step."""

    def __init__(self, family: LeakyMemoryParameters, run: Run) -> None:
        longest = min(family.refractory_tau / 2, family.synapse_tau / 2, 1 / family.max_rate)
        run.check_step(0, longest, "refractory_tau, synapse_tau or max_rate")
        common = common_input(run, family.input_sd, family.input_tau)
        self.states = {"field": np.zeros(run.steps), "input": common}
        self._outside, self._coupling = (family.bias + common).tolist(), family.coupling
        self._share, self._step = -math.expm1(-run.step / family.synapse_tau), run.step
        self._rising = self._field = 0.0

    def drive(self, step: int) -> float:
        """Return the exponent of a neuron with no refractoriness and no memory."""
        return self._outside[step] + self._coupling * self._field

    def feed(self, step: int, released: float) -> None:
        """End a step whose spikes had the total efficacy `released` per neuron."""
        self.states["field"][step] = self._field
        self._rising += self._share * (released / self._step - self._rising)
        self._field += self._share * (self._rising - self._field)
