"""Single neurons in torch, for simulating them and for scoring their spikes."""

from typing import NamedTuple

import torch
from torch import Tensor

from latentpop.simulation.drive import Drive, push_of
from latentpop.simulation.scheme import Membranes, Scheme


class NeuronState(NamedTuple):
    voltage: Tensor  # (batch, neurons)
    age: Tensor  # (batch, neurons) steps since the last spike; below 1, the neuron is held at reset
    traces: Tensor  # (batch, neurons, traces) adaptation, in softnesses


class Neurons:
    """The constants of neurons in `population` (neurons,), with their own `membranes`."""

    def __init__(self, scheme: Scheme, population: Tensor, membranes: Membranes) -> None:
        self.population, self.membranes = population, membranes
        self.reset, self._steepness = scheme.reset[:, population], scheme.steepness[:, population]
        self._jump, self._retention = scheme.jump[:, population], scheme.retention[:, population]
        self._fading = scheme.fading[:, population]
        self._exposure, self._freedom = (
            scheme.exposure[:, population],
            scheme.freedom[:, population],
        )

    def start(self, age: Tensor, chance: Tensor) -> NeuronState:
        """At reset, adapted as if they had fired with `chance` (batch, neurons) in each step."""
        return NeuronState(self.reset, age, chance[..., None] * self._jump / self._fading)

    def integrate(self, state: NeuronState, drive: Drive) -> tuple[NeuronState, Tensor, Tensor]:
        """Move to this step. Also returns the log of the hazard, and the exposure to it."""
        age = state.age + 1
        column = age.clamp(0, self._freedom.shape[-1] - 1)[..., None]
        free = self.membranes.decay * state.voltage + push_of(
            self.membranes, drive, self.population
        )
        voltage = torch.lerp(state.voltage, free, self._freedom.gather(-1, column)[..., 0])
        traces = state.traces * self._retention
        exponent = self._steepness * voltage + self.membranes.bias - traces.sum(-1)
        exposure = self._exposure.gather(-1, column)[..., 0] * (age > 0)
        return NeuronState(voltage, age, traces), exponent, exposure

    def fire(self, state: NeuronState, fired: Tensor) -> NeuronState:
        """Reset the neurons that `fired` (batch, neurons)."""
        traces = state.traces + fired[..., None] * self._jump
        return NeuronState(
            torch.where(fired, self.reset, state.voltage), state.age * ~fired, traces
        )
