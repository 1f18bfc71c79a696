"""What reaches a neuron in one step, in torch: synaptic charge, shared inputs and stimuli.

Tensors here and in `micro` and `meso` have one leading axis, over every pair of parameter set and
trial.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from latentpop.simulation.scheme import (
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    SHARPNESS,
    Membranes,
    Scheme,
    steady_resources,
)


class Synapses(NamedTuple):
    stored: Tensor  # (batch, populations) charge still to flow
    recent: Tensor  # (batch, populations, lags) resources released per neuron, newest first


class Drive(NamedTuple):
    """Both (batch, populations), in mV."""

    charge: Tensor
    current: Tensor


def steady_synapses(scheme: Scheme, chance: Tensor) -> Synapses:
    """For populations in which the share `chance` (batch, populations) fires in every step."""
    released = chance * steady_resources(scheme.use, scheme.refill, chance)
    stored = released * scheme.stored.sum(-1) / scheme.release
    return Synapses(stored, released[..., None].expand_as(scheme.stored))


def gather_drive(scheme: Scheme, synapses: Synapses, inputs: Tensor, stimulus: Tensor) -> Drive:
    """`inputs` is (batch, inputs) and `stimulus` is (stimuli,)."""
    flow = synapses.stored * scheme.release + (synapses.recent * scheme.prompt).sum(-1)
    excess = torch.nn.functional.softplus(inputs - scheme.input_ceiling, beta=SHARPNESS)
    current = (scheme.input_gain * (inputs - excess)[:, None]).sum(-1)
    return Drive(
        (scheme.coupling * flow[:, None]).sum(-1), current + scheme.stimulus_gain @ stimulus
    )


def feed_synapses(scheme: Scheme, synapses: Synapses, released: Tensor) -> Synapses:
    """End a step whose spikes `released` (batch, populations) so many resources per neuron."""
    stored = synapses.stored * (1 - scheme.release) + (synapses.recent * scheme.stored).sum(-1)
    return Synapses(stored, torch.cat([released[..., None], synapses.recent[..., :-1]], -1))


def diffuse_inputs(scheme: Scheme, inputs: Tensor, generator: torch.Generator | None) -> Tensor:
    """One step of the shared inputs' Ornstein-Uhlenbeck processes."""
    noise = torch.randn(inputs.shape, generator=generator, dtype=inputs.dtype, device=inputs.device)
    return scheme.input_decay * inputs + scheme.input_kick * noise


def push_of(membranes: Membranes, drive: Drive, population: Tensor) -> Tensor:
    """What a step adds to free voltages (batch, neurons), once they have decayed."""
    current = membranes.current_gain * drive.current[:, population]
    return membranes.rest + current + membranes.charge_gain * drive.charge[:, population]


def hazard_of(exponent: Tensor) -> Tensor:
    return torch.exp(exponent.clamp(LOWEST_EXPONENT, HIGHEST_EXPONENT))
