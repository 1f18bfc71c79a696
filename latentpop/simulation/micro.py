"""Neuron-by-neuron simulation in torch.

In each step a neuron fires with the chance 1 - exp(-exposure hazard). It passes on its resources x,
which fall to (1 - use) x, and which refill towards 1 between spikes.
"""

import numpy as np
import torch
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.simulation.drive import (
    diffuse_inputs,
    feed_synapses,
    gather_drive,
    hazard_of,
    steady_synapses,
)
from latentpop.simulation.neurons import Neurons
from latentpop.simulation.protocol import Sample, Simulated, first_ages, plan_prelude
from latentpop.simulation.scheme import discretise, sample_membranes, sample_stimuli
from latentpop.simulation.switching import StatePaths, draw_paths
from latentpop.simulation.tuning import StateOffsets, tune_sample


@torch.no_grad()
def simulate_neurons(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    given: tuple[Tensor, Tensor] | None = None,
    paths: StatePaths | None = None,
) -> Simulated:
    """Simulate the `sample` under each parameter set of the circuit, on the circuit's device.

    The sample is the whole network, unless `given` says what the network did: the resources that
    each population released per neuron, and the shared inputs, both (batch, free steps + steps,
    ...). The states follow `paths`, or else new ones.
    """
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    sets, like = len(circuit.size), circuit.size
    circuit = circuit.repeated(trials)
    scheme, prelude = discretise(circuit, step), plan_prelude(circuit, step)
    population = torch.tensor(sample.population, device=like.device)
    neurons = Neurons(scheme, population, sample_membranes(circuit, step, sample))
    members = torch.nn.functional.one_hot(population, len(prelude.is_held)).to(like)
    observed = torch.tensor(np.flatnonzero(sample.is_observed), device=like.device)
    generator = torch.Generator(like.device).manual_seed(int(random.integers(2**63)))

    chance = like.new_tensor(prelude.chance)
    is_held = torch.tensor(prelude.is_held, device=like.device)
    ages = first_ages(prelude, (sets * trials, len(population)), random)
    state = neurons.start(torch.tensor(ages, device=like.device), chance[:, population])
    synapses = steady_synapses(scheme, chance)
    steady = scheme.steady_resources(chance)
    resources = steady[:, population]
    use, refill = scheme.use.sum(-1)[:, population], scheme.refill.sum(-1)[:, population]
    inputs = like.new_tensor(random.standard_normal(scheme.input_decay.shape))
    first = -prelude.held_steps - prelude.free_steps
    stimuli = like.new_tensor(sample_stimuli(circuit, step, first, steps))
    counts = like.new_zeros(sets * trials, steps, len(is_held))
    spikes = torch.zeros(sets * trials, steps, len(observed), dtype=torch.bool, device=like.device)
    tuning = tune_sample(circuit, step, sample) if circuit.has_switching_or_recovery else None
    if tuning:
        offsets, recovery = StateOffsets(tuning, paths), torch.zeros_like(tuning.jump)
        retention = torch.exp(-tuning.fading)[:, population]

    for now in range(first, steps):
        row = now + prelude.free_steps
        inputs = given[1][:, max(row, 0)] if given else diffuse_inputs(scheme, inputs, generator)
        drive = gather_drive(scheme, synapses, inputs, stimuli[now - first])
        state, exponent, exposure = neurons.integrate(state, drive)
        if tuning:
            recovery = recovery * retention
            exponent = exponent + offsets.at(now) - recovery.sum(-1)
        luck = torch.rand(exponent.shape, generator=generator, dtype=like.dtype, device=like.device)
        fired = luck < -torch.expm1(-hazard_of(exponent) * exposure)
        state, count = neurons.fire(state, fired), fired.to(like) @ members
        if tuning:
            recovery = torch.where(fired[..., None], tuning.jump, recovery)
        resources = resources + refill * (1 - resources)
        share = given[0][:, max(row, 0)] if given else fired * resources @ members / scheme.size
        resources = resources * (1 - use * fired)
        if now < 0:
            share = torch.where(is_held | (row < 0), chance * steady, share)
        else:
            counts[:, now], spikes[:, now] = count, fired[:, observed]
        synapses = feed_synapses(scheme, synapses, share)
    events = spikes.unflatten(0, (sets, trials)).nonzero()
    return Simulated(counts.unflatten(0, (sets, trials)).cpu().numpy(), events.cpu().numpy())
