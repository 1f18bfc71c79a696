"""Every neuron of a leaky-memory network. With many, this is also the particle solver."""

import math

import numpy as np
import torch
from torch import Tensor

from latentpop.families.family import Outcome, Run
from latentpop.families.leaky_memory.model import LeakyMemoryParameters, Synapse
from latentpop.families.recorder import Recorder

_SIGN_IN_EXPONENT = {"adaptation": -1, "erlang": 1}


def simulate(family: LeakyMemoryParameters, run: Run) -> Outcome:
    """Simulate one trial of the network or, at level "meso", of the particles."""
    is_network = run.level == "micro"
    size = family.size if is_network else family.particles
    synapse, recorder, random = Synapse(family, run), Recorder(run), run.random("spikes")
    rest, flow = _relaxation(family)
    decay = torch.linalg.matrix_exp(flow * run.step)
    memory = rest.new_zeros(len(rest), size)  # measured from rest
    refractory, recovery = rest.new_zeros(size), math.exp(-run.step / family.refractory_tau)
    sign, most = _SIGN_IN_EXPONENT.get(family.variant, 0), family.max_rate * run.step
    # A neuron fires when its summed hazard passes an exponential draw. That is the chance
    # 1 - exp(-f dt) in each step, for one random number per spike.
    budget = torch.from_numpy(random.standard_exponential(size))
    counts, means = np.zeros(run.steps), []

    for step in range(run.steps):
        if step % run.steps_per_bin == 0:
            means.append(memory[0].mean().item() + rest[0].item())
        exponent = synapse.drive(step) - refractory
        if sign:
            exponent.add_(memory[0], alpha=sign)
        fired = (budget.sub_(exponent.sigmoid_(), alpha=most) < 0).nonzero()[:, 0]
        released = 0.0
        if len(fired):
            budget[fired] = torch.from_numpy(random.standard_exponential(len(fired)))
            refractory.index_fill_(0, fired, family.refractory_depth)
            after, released = _jump(family, memory[:, fired] + rest)
            memory[:, fired], counts[step] = after - rest, len(fired)
            if is_network:
                recorder.add(step, fired)
        memory = memory.mul_(decay) if len(rest) == 1 else decay @ memory
        refractory *= recovery
        synapse.feed(step, released / size)

    return Outcome(
        counts / (size * run.step),
        recorder.spikes() if is_network else None,
        states={**synapse.states, "memory": means},
        final={"memory": (memory + rest).T},
    )


def _relaxation(family: LeakyMemoryParameters) -> tuple[Tensor, Tensor]:
    """Return the memory at rest (dimensions, 1), and B in dm/dt = B (m - rest)."""
    if family.variant == "tsodyks-markram":
        rest = np.array([family.release, 1.0])
        flow = -np.diag([1 / family.facilitation_tau, 1 / family.recovery_tau])
    else:
        rest = np.zeros(family.order if family.variant == "erlang" else 1)
        flow = np.eye(len(rest), k=1) - family.memory_rate * np.eye(len(rest))
    return torch.from_numpy(rest[:, None]), torch.from_numpy(flow)


def _jump(family: LeakyMemoryParameters, before: Tensor) -> tuple[Tensor, float]:
    """Return the memories (dimensions, spikes) just after spikes, and their total efficacy."""
    if family.variant == "depression":
        return 1 - family.kept * (1 - before), (1 - before).sum().item()
    if family.variant == "tsodyks-markram":
        usage, resource = before
        after = torch.stack([usage + family.release * (1 - usage), (1 - usage) * resource])
        return after, (usage @ resource).item()
    before[-1].add_(family.jump)
    return before, float(before.shape[1])
