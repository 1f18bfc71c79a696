"""What reaches a neuron in one step, in torch: synaptic charge, shared inputs and stimuli.

    charge = coupling @ (release stored + sum(prompt recent))
    current = stimulus_gain @ stimulus + input_gain @ (inputs - softplus(inputs - ceiling))

Tensors here and in `micro` and `meso` have a leading axis over all parameter sets and trials.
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
)


class Synapses(NamedTuple):
    """Synapses hold what past spikes have yet to deliver."""

    stored: Tensor  # (batch, populations) charge still to flow
    recent: Tensor  # (batch, populations, lags) resources released per neuron, newest first


class Drive(NamedTuple):
    """A drive is a jump of the voltage and a shift of its rest, each (batch, populations) mV."""

    charge: Tensor
    current: Tensor


def steady_synapses(scheme: Scheme, chance: Tensor) -> Synapses:
    """Return the synapses if the share `chance` (batch, populations) fires in every step."""
    released = chance * scheme.steady_resources(chance)
    stored = released * scheme.stored.sum(-1) / scheme.release
    return Synapses(stored, released[..., None].expand_as(scheme.stored))


def gather_drive(scheme: Scheme, synapses: Synapses, inputs: Tensor, stimulus: Tensor) -> Drive:
    """Return this step's drive, for shared `inputs` (batch, inputs) and a `stimulus` (stimuli,)."""
    flow = synapses.stored * scheme.release + (synapses.recent * scheme.prompt).sum(-1)
    excess = torch.nn.functional.softplus(inputs - scheme.input_ceiling, beta=SHARPNESS)
    current = (scheme.input_gain * (inputs - excess)[:, None]).sum(-1)
    charge = (scheme.coupling * flow[:, None]).sum(-1)
    return Drive(charge, current + scheme.stimulus_gain @ stimulus)


def feed_synapses(scheme: Scheme, synapses: Synapses, released: Tensor) -> Synapses:
    """End a step whose spikes `released` (batch, populations) so many resources per neuron."""
    stored = synapses.stored * (1 - scheme.release) + (synapses.recent * scheme.stored).sum(-1)
    return Synapses(stored, torch.cat([released[..., None], synapses.recent[..., :-1]], -1))


def diffuse_inputs(scheme: Scheme, inputs: Tensor, generator: torch.Generator | None) -> Tensor:
    """Move the shared inputs one step along their Ornstein-Uhlenbeck processes."""
    noise = torch.randn(inputs.shape, generator=generator, dtype=inputs.dtype, device=inputs.device)
    return scheme.input_decay * inputs + scheme.input_kick * noise


def push_of(membranes: Membranes, drive: Drive, population: Tensor) -> Tensor:
    """Return what a step adds to free voltages (batch, neurons) in mV, once they have decayed."""
    current = membranes.current_gain * drive.current[:, population]
    return membranes.rest + current + membranes.charge_gain * drive.charge[:, population]


def hazard_of(exponent: Tensor) -> Tensor:
    """Return the hazard per step from its logarithm, within bounds that keep it finite."""
    return torch.exp(exponent.clamp(LOWEST_EXPONENT, HIGHEST_EXPONENT))
