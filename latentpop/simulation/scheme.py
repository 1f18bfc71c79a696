"""The circuit in discrete time: the constants that every back end steps with.

Spikes are placed at the centres of steps. Synapses and membranes are propagated from one centre to
the next, and the hazard at a centre stands for its whole step. The error is of second order in the
step, and every constant is continuous in the delay and the refractory period.

    V <- decay V + rest + current_gain current + charge_gain charge
    log of the hazard per step = steepness V + bias - adaptation
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.model.stimuli import sample_signal
from latentpop.simulation.protocol import Sample

#: Bounds on the log of the hazard per step, which keep single precision finite and normal.
LOWEST_EXPONENT, HIGHEST_EXPONENT = -30.0, 4.0
#: Added to quantities that decay, so that none reaches zero or a slow, denormal number.
EMPTY = 1e-18
#: How sharply a shared input bends at its ceiling, per sd.
SHARPNESS = 4.0
#: The ratio of hazards from which a unit waits before its first spike; see `before_first_spike`.
RECOVERING = 1.5
#: Quadrature points for a population in which one value varies.
FIT_POINTS, SIMULATION_POINTS = 3, 5
#: With [switching] or recovery, groups of very few neurons fire many of the spikes. A count is then
#: drawn from at least this many lighter neurons. The published equation is biased for few.
FEWEST_CONSERVED, FEWEST_PUBLISHED = 1, 4

Array = TypeVar("Array", np.ndarray, Tensor)


class Scheme(NamedTuple):
    """A scheme holds the constants of each population. Comments give the axes after the batch."""

    size: Tensor  # (populations,)
    reset: Tensor  # (populations,) mV
    steepness: Tensor  # (populations,) 1 / softness
    release: Tensor  # (populations,) share of a synapse's charge that flows in a step
    prompt: Tensor  # (populations, lags) share of past spikes that flows at once
    stored: Tensor  # (populations, lags) share of past spikes that enters the synapse
    coupling: Tensor  # (targets, sources) mV
    exposure: Tensor  # (populations, ages) share of the step in which a neuron can fire
    freedom: Tensor  # (populations, ages) share of the step in which its voltage can move
    jump: Tensor  # (populations, traces) in softnesses
    fading: Tensor  # (populations, traces) step / adaptation_tau
    retention: Tensor  # (populations, traces) exp(-fading)
    use: Tensor  # (populations, 1) depression_use; the last axis is empty without depression
    refill: Tensor  # (populations, 1) share of the missing resources that returns in a step
    input_decay: Tensor  # (inputs,)
    input_kick: Tensor  # (inputs,) sd of the innovation
    input_ceiling: Tensor  # (inputs,)
    input_gain: Tensor  # (populations, inputs) mV
    stimulus_gain: Tensor  # (populations, stimuli) mV

    def steady_resources(self, chance: Array) -> Array:
        """Return the mean resources at the spikes of neurons that fire at random.

        That is 1 / (1 + use tau rate) for short steps, and 1 without depression. The `chance` per
        step is (batch, populations), or (..., populations, LANES) for a scheme packed into lanes.
        """
        axis = -1 if isinstance(chance, Tensor) else -2
        depletion: Any = (self.use * (1 - self.refill) / self.refill).sum(axis)
        return 1 / (1 + chance * depletion)


class Membranes(NamedTuple):
    """These are the constants (batch, neurons) of the formulas above, by neuron or by group."""

    decay: Tensor
    rest: Tensor
    current_gain: Tensor
    charge_gain: Tensor
    bias: Tensor
    excitability: Tensor  # the hazard over that of a neuron with the population's threshold


class Groups(NamedTuple):
    """Groups are subpopulations of identical neurons, which stand for a population's spread."""

    population: np.ndarray  # (groups,)
    size: Tensor  # (batch, groups)
    membranes: Membranes


def discretise(circuit: Circuit, step: float) -> Scheme:
    """Return the constants for a step of this many seconds."""
    delay = (circuit.delay.clamp(min=0) / step)[..., None]
    whole = torch.floor(delay.detach() + 1e-9)
    arrives = torch.arange(int(whole.max()) + 1, device=delay.device) == whole
    synaptic_rate = step / circuit.tau_syn.clamp(min=1e-9)
    remains = torch.exp(-(1 - delay + whole) * synaptic_rate[..., None])

    refractory = (circuit.refractory.clamp(min=0) / step)[..., None]
    can_burst = circuit.recovery_jump.shape[-1] > 0
    dead_steps = max(math.ceil(refractory.detach().max()), can_burst)
    ages = torch.arange(dead_steps + 2, device=delay.device)
    past = (ages - refractory).clamp(-1, 1)
    # This is the chance that two spikes, each anywhere in its step, are far enough apart.
    apart = 0.5 + past - past * past.abs() / 2
    input_decay = torch.exp(-step / circuit.input_tau)
    depressing = (..., slice(int(circuit.has_depression)))
    return Scheme(
        size=circuit.size,
        reset=circuit.reset,
        steepness=1 / circuit.softness,
        release=-torch.expm1(-synaptic_rate),
        prompt=arrives * (1 - remains),
        stored=arrives * remains,
        coupling=circuit.coupling,
        # No neuron fires twice in a step. Where it can burst, the next step makes up for that.
        exposure=apart + apart[..., :1] * (ages == 1) * can_burst,
        freedom=past.clamp(min=0),
        jump=circuit.adaptation_jump / circuit.softness[..., None],
        fading=step / circuit.adaptation_tau,
        retention=torch.exp(-step / circuit.adaptation_tau),
        use=circuit.depression_use[..., None][depressing],
        refill=-torch.expm1(-step / circuit.depression_tau)[..., None][depressing],
        input_decay=input_decay,
        input_kick=torch.sqrt(1 - input_decay**2),
        input_ceiling=circuit.input_ceiling.clamp(max=1e3),
        input_gain=circuit.input_gain,
        stimulus_gain=circuit.stimulus_gain,
    )


def build_membranes(
    circuit: Circuit, step: float, population: np.ndarray, offsets: Tensor
) -> Membranes:
    """Return constants of neurons in `population` (neurons,), with `offsets` as in `own_values`."""
    threshold, rest, tau_mem, weight = circuit.own_values(population, offsets).unbind(-1)
    softness = circuit.softness[:, population]
    leak = -torch.expm1(-step / tau_mem)
    return Membranes(
        decay=1 - leak,
        rest=leak * rest,
        current_gain=leak * weight,
        charge_gain=torch.exp(-step / (2 * tau_mem)) * circuit.on_coupling(population, weight),
        bias=math.log(step) - threshold / softness,
        excitability=torch.exp((circuit.threshold[:, population] - threshold) / softness),
    )


def sample_membranes(circuit: Circuit, step: float, sample: Sample) -> Membranes:
    """Return the constants of the neurons of a `sample`."""
    offsets = circuit.offset_sd[:, sample.population] * circuit.size.new_tensor(sample.scores)
    return build_membranes(circuit, step, sample.population, offsets)


def quadrature(varies: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes (nodes, VARYING) and weights for standard normals along the axes that vary.

    One axis gets Gauss-Hermite `points`; several get two nodes each, exact to the third moment.
    """
    axes = np.eye(len(VARYING))[varies]
    if len(axes) == 0:
        return np.zeros((1, len(VARYING))), np.ones(1)
    if len(axes) == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        return nodes[:, None] * axes, weights / weights.sum()
    return math.sqrt(len(axes)) * np.vstack([-axes, axes]), np.full(2 * len(axes), 0.5 / len(axes))


def split_populations(circuit: Circuit, step: float, points: int) -> Groups:
    """Make one group of each homogeneous population, and else one of each `quadrature` node."""
    rules = [quadrature(varies, points) for varies in circuit.varies]
    population = np.repeat(np.arange(len(rules)), [len(weights) for _, weights in rules])
    nodes, weights = map(circuit.size.new_tensor, map(np.concatenate, zip(*rules, strict=True)))
    offsets = circuit.offset_sd[:, population] * nodes
    membranes = build_membranes(circuit, step, population, offsets)
    return Groups(population, circuit.size[:, population] * weights, membranes)


def adaptation_by_age(scheme: Scheme, horizon: int) -> tuple[Tensor, Tensor]:
    """Return what a spike adds to the threshold, as (batch, populations, ages) in softnesses.

    The first table is for a neuron's last spike. The second is for an earlier one, which the
    quasi-renewal approximation draws from the activity. Age 0 stands for the pool and adds nothing.
    """
    ages = torch.arange(horizon + 1, device=scheme.jump.device)
    traces = scheme.jump[..., None] * torch.exp(-scheme.fading[..., None] * ages)
    latest = traces.sum(2) * (ages > 0)
    return latest, -torch.expm1(-latest)


def sample_stimuli(circuit: Circuit, step: float, start: int, stop: int) -> np.ndarray:
    """Return each stimulus's mean (steps, stimuli) between the centres of neighbouring steps."""
    centres = (np.arange(start, stop + 1) - 0.5) * step
    sampled = np.zeros((stop - start, len(circuit.stimuli)))
    for column, signal in enumerate(circuit.stimuli):
        sampled[:, column] = sample_signal(signal, centres)
    return sampled
