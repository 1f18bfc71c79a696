"""Single neurons in torch, to simulate or to score. The constants are defined in `scheme`.

V <- V + freedom (decay V + push - V),    log hazard = steepness V + bias - sum(traces)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from latentpop.simulation.drive import Drive, push_of
from latentpop.simulation.scheme import Membranes, Scheme


class NeuronState(NamedTuple):
    """This is all that single neurons carry from one step to the next."""

    voltage: Tensor  # (batch, neurons)
    age: Tensor  # (batch, neurons) steps since the last spike; below 1, the neuron is held at reset
    traces: Tensor  # (batch, neurons, traces) adaptation, in softnesses


class Neurons:
    """These are neurons in `population` (neurons,), each with its entry in `membranes`."""

    def __init__(self, scheme: Scheme, population: Tensor, membranes: Membranes) -> None:
        self.population, self.membranes = population, membranes
        self.reset, self._steepness = scheme.reset[:, population], scheme.steepness[:, population]
        self._jump, self._retention = scheme.jump[:, population], scheme.retention[:, population]
        self._fading = scheme.fading[:, population]
        self._exposure = scheme.exposure[:, population]
        self._freedom = scheme.freedom[:, population]

    def start(self, age: Tensor, chance: Tensor) -> NeuronState:
        """Return neurons at reset, adapted to firing with `chance` (batch, neurons) per step."""
        return NeuronState(self.reset, age, chance[..., None] * self._jump / self._fading)

    def integrate(self, state: NeuronState, drive: Drive) -> tuple[NeuronState, Tensor, Tensor]:
        """Move to this step, and also return the log of the hazard and the exposure to it."""
        age = state.age + 1
        column = age.clamp(0, self._freedom.shape[-1] - 1)[..., None]
        push = push_of(self.membranes, drive, self.population)
        free = self.membranes.decay * state.voltage + push
        voltage = torch.lerp(state.voltage, free, self._freedom.gather(-1, column)[..., 0])
        traces = state.traces * self._retention
        exponent = self._steepness * voltage + self.membranes.bias - traces.sum(-1)
        exposure = self._exposure.gather(-1, column)[..., 0] * (age > 0)
        return NeuronState(voltage, age, traces), exponent, exposure

    def fire(self, state: NeuronState, fired: Tensor) -> NeuronState:
        """Reset the neurons that `fired` (batch, neurons)."""
        traces = state.traces + fired[..., None] * self._jump
        voltage = torch.where(fired, self.reset, state.voltage)
        return NeuronState(voltage, state.age * ~fired, traces)
