"""What all neurons share: the filtered activity X, and the part of the exponent that it sets."""

import math

import numpy as np

from latentpop.families.common_input import common_input
from latentpop.families.leaky_memory.parameters import LeakyMemoryParameters
from latentpop.families.run import Run


class Synapse:
    """Two exponential filters in series. `states` holds X and the input for each step."""

    def __init__(self, family: LeakyMemoryParameters, run: Run) -> None:
        longest = min(family.refractory_tau / 2, family.synapse_tau / 2, 1 / family.max_rate)
        run.check_step(0, longest, "refractory_tau, synapse_tau or max_rate")
        common = common_input(run, family.input_sd, family.input_tau)
        self.states = {"field": np.zeros(run.steps), "input": common}
        self._outside, self._coupling = (family.bias + common).tolist(), family.coupling
        self._share, self._step = -math.expm1(-run.step / family.synapse_tau), run.step
        self._rising = self._field = 0.0

    def drive(self, step: int) -> float:
        """The exponent of a neuron with no refractoriness and no memory."""
        return self._outside[step] + self._coupling * self._field

    def feed(self, step: int, released: float) -> None:
        """End a step whose spikes had the total efficacy `released` per neuron."""
        self.states["field"][step] = self._field
        self._rising += self._share * (released / self._step - self._rising)
        self._field += self._share * (self._rising - self._field)
