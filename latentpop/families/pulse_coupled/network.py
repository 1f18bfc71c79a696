"""Every neuron of a pulse-coupled network, with spike times that do not lie on the grid.

A plain reset at the end of a step would merge neurons for good. Stored weights are followed from
spike to spike. Equal weights allow a whole step's spikes to be ordered at once, at linear cost.

Near threshold f is taken as linear, which is exact for leaky neurons: with k = f'(1), a neuron
that is a distance d past it at speed v crossed log(1 + k d / v) / k ago. d / v is its "lead".
"""

import math

import numpy as np
import torch
from torch import Tensor

from latentpop.families.family import Outcome, Run
from latentpop.families.pulse_coupled.model import Membrane, PulseCoupledParameters
from latentpop.families.recorder import Recorder
from latentpop.families.stepping import common_input, levels


def simulate(family: PulseCoupledParameters, run: Run) -> Outcome:
    """Simulate one trial of the network."""
    positions = torch.from_numpy(run.random("positions", fixed=True).random((family.size, 2)))
    sizes = list(family.populations.values())
    steady = positions.new_tensor(family.currents).repeat_interleave(torch.tensor(sizes))
    steady += family.gradient * positions[:, 0]
    common = common_input(run, family.input_sd, family.input_tau)
    membrane, recorder = Membrane(family), Recorder(run)
    longest = membrane.longest_step(float(steady.max()) + common.max())
    run.check_step(0, longest, "the fastest neuron")

    if family.even_start:
        shares = np.concatenate([levels(size) for size in sizes])
    else:
        shares = run.random("start").random(family.size)
    potential = family.start_spread * torch.from_numpy(shares)
    synapses = None if family.is_uniform else Synapses(family, run, positions)
    means = []
    for step, shift in enumerate(common.tolist()):
        current = steady + shift
        if synapses is None:
            kick = family.weight / family.size
            potential = membrane.advance(potential, current, run.step)
            _fire_volleys(membrane, potential, current, kick, run, step, recorder)
            continue
        if family.learns and step % run.steps_per_bin == 0:
            synapses.check(step * run.step)
            means.append(synapses.group_means().numpy())
        potential = _follow_events(membrane, potential, current, synapses, run, step, recorder)

    run.check_finite(run.duration, "the potentials", potential)
    final = {"potential": potential}
    if synapses is not None:
        synapses.check(run.duration)
        final["weights"] = synapses.outgoing.T
    states = {"input": common, **family.weight_states(means)}
    neurons = {"current": steady, "x": positions[:, 0], "y": positions[:, 1]}
    return Outcome(recorder.rates(), recorder.spikes(), neurons, states, final)


def _fire_volleys(
    membrane: Membrane,
    potential: Tensor,
    current: Tensor,
    kick: float,
    run: Run,
    step: int,
    recorder: Recorder,
) -> None:
    """Put a step's spikes into the `potential` at its end, when every pulse is the same `kick`.

    The first round fires those that crossed by themselves, in the order of crossing, for as long
    as the pulses before them leave them above threshold. Later rounds fire those that pulses
    lifted, highest first.
    """
    slope, is_first = membrane.top_slope, True
    most_lead = math.expm1(slope * run.step) / slope
    while potential.max().item() >= 1:
        over = (potential >= 1).nonzero()[:, 0]
        excess, speed = potential[over] - 1, membrane.top_speed(current[over])
        rank, order = (-excess / speed if is_first else -excess).sort()
        # Tied neurons share both counts, and so do not feel each other.
        before, through = torch.searchsorted(rank, rank), torch.searchsorted(rank, rank, right=True)
        lead = excess[order].add_(before, alpha=kick).div_(speed[order]).cummin(0).values
        lead = lead[lead >= 0].clamp_(max=most_lead)
        fired = over[order[: len(lead)]]
        unused = (slope * lead).log1p_().div_(slope)
        pulses = (-unused).exp_().cumsum(0).mul_(kick)  # what the leak leaves of them
        restarted = membrane.advance(torch.zeros_like(unused), current[fired], unused)
        potential[fired] = restarted.sub_(pulses[through[: len(lead)] - 1])
        potential += pulses[-1]
        recorder.add_events(((step + 1) * run.step - unused.numpy()).clip(0), fired)
        most_lead, is_first = lead[-1].item(), False


def _follow_events(
    membrane: Membrane,
    potential: Tensor,
    current: Tensor,
    synapses: "Synapses",
    run: Run,
    step: int,
    recorder: Recorder,
) -> Tensor:
    """Return the potentials at the end of a step, by going from each spike to the next."""
    now, end = step * run.step, (step + 1) * run.step
    slope, speed = membrane.top_slope, membrane.top_speed(current)
    while True:
        leads = (potential - 1).div_(speed)
        lead = leads.max().item()
        wait = -math.log1p(slope * min(lead, 0)) / slope if slope * min(lead, 0) > -1 else math.inf
        if not now + wait < end:
            return membrane.advance(potential, current, end - now)
        potential, now = membrane.advance(potential, current, wait), now + wait
        tied, fired = (leads == lead).nonzero()[:, 0].tolist(), []
        while tied:
            synapses.fire(tied, potential, now)
            fired += tied
            if len(fired) > len(potential):
                synapses.refuse(now)
            highest = potential.max().item()
            tied = (potential == highest).nonzero()[:, 0].tolist() if highest >= 1 else []
        recorder.add_events(now, fired)


class Synapses:
    """Stored weights and their plasticity. `outgoing` is (presynaptic, postsynaptic)."""

    def __init__(self, family: PulseCoupledParameters, run: Run, positions: Tensor) -> None:
        self._family, self._run = family, run
        self.outgoing = family.starting_weights(positions).fill_diagonal_(0)
        self._traces, self._last_spike = positions.new_zeros(family.size), 0.0
        self.check(0)

    def fire(self, tied: list[int], potential: Tensor, now: float) -> None:
        """Deliver the pulses of tied neurons to `potential`, reset them, and learn."""
        for neuron in tied:
            potential.add_(self.outgoing[neuron], alpha=1 / self._family.size)
        for neuron in tied:
            potential[neuron] = 0
        if self._family.learns:
            self._learn(tied, now)

    def _learn(self, tied: list[int], now: float) -> None:
        family, traces = self._family, self._traces
        traces *= math.exp(-family.window_rate * (now - self._last_spike))
        self._last_spike = now
        for neuron in tied:
            incoming = self.outgoing[:, neuron]
            incoming.mul_(1 - family.weight_decay).add_(traces, alpha=family.causal_change)
        for neuron in tied:
            outgoing = self.outgoing[neuron].add_(traces, alpha=family.acausal_change)
            outgoing.add_(family.presynaptic_change)[neuron] = 0
        # Only now, so that tied spikes do not count as a pair.
        for neuron in tied:
            traces[neuron].add_(family.window_rate)

    def group_means(self) -> Tensor:
        """Return the mean weight between groups, (postsynaptic, presynaptic)."""
        sizes = torch.tensor(list(self._family.populations.values()))
        members = torch.eye(len(sizes)).repeat_interleave(sizes, 0).to(self.outgoing)
        pairs = sizes.outer(sizes) - sizes.diag()
        return (members.T @ self.outgoing @ members).T / pairs.clamp(min=1)

    def check(self, now: float) -> None:
        """Stop if a neuron could fire twice in one cascade."""
        most = self.outgoing.clamp(min=0).sum(0).max().item()
        self._run.check_finite(now, "the weights", most)
        if most >= self._family.size:
            self.refuse(now)

    def refuse(self, now: float) -> None:
        """Stop because of too much excitation."""
        self._run.fail(
            now,
            "a neuron's excitatory pulses add up to the distance from reset to threshold, so a "
            "cascade need never end",
            "Use a lower weight, or learning that strengthens synapses less.",
        )
