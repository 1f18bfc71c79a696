"""What acts on the hazard directly: the input that switches, and recovery from the last spike.

Single neurons and subpopulations use one mechanism: an offset for each state, a lag behind the path
of states, and the jumps of their recovery.

    log hazard += offsets[state at (now - lag)] - sum(jump exp(-age / recovery_tau))
    offsets = (level + (gain - 1) profile + preference) / softness + homeostatic shift
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.errors import InputError
from latentpop.model.circuit import Circuit
from latentpop.simulation.protocol import Sample
from latentpop.simulation.renewal import balance
from latentpop.simulation.switching import StatePaths


class Traits(NamedTuple):
    """Traits are single neurons' values, in the model's units. Axes follow the batch."""

    gain: Tensor  # (neurons,)
    latency: Tensor  # (neurons,)
    preference: Tensor  # (neurons, states)
    recovery_jump: Tensor  # (neurons, traces)


class Tuning(NamedTuple):
    """A tuning holds the constants of neurons or groups. Axes follow the batch."""

    offsets: Tensor  # (neurons, states) added to the log hazard; one state without [switching]
    lag: Tensor  # (neurons,) whole steps behind the path
    jump: Tensor  # (neurons, traces) recovery, in softnesses
    fading: Tensor  # (populations, traces) step / recovery_tau


def refuse_tuning(circuit: Circuit, what: str) -> None:
    """Refuse a circuit with [switching] or recovery, which `what` does not cover."""
    if circuit.has_switching_or_recovery:
        raise InputError(
            f"{what} covers neither [switching] nor recovery_jump. Remove them from the model, or "
            "use it with simulate or perturb."
        )


def levels_of(circuit: Circuit) -> tuple[Tensor, Tensor]:
    """Return levels and profiles (batch, populations, states) in mV; without states, one of 0."""
    if circuit.chain is None:
        return 0 * circuit.size[..., None], 0 * circuit.size[..., None]
    return circuit.state_level, circuit.state_profile


def traits_of(circuit: Circuit, sample: Sample) -> Traits:
    """Return the traits of the neurons of a `sample`, from their scores."""
    if sample.traits is None:
        raise InputError(
            "The circuit has [switching] or recovery, but these neurons have no values for them. "
            "Pass the circuit to draw_neurons."
        )
    k = sample.population
    gain, latency, preference, recovery = map(circuit.size.new_tensor, sample.traits)
    return Traits(
        gain=1 + circuit.gain_spread[:, k] * gain,
        latency=circuit.latency_spread[:, k] * latency,
        preference=circuit.preference_spread[:, k, None] * preference,
        recovery_jump=circuit.recovery_jump[:, k]
        + (recovery[:, None] @ circuit.recovery_scatter[:, k])[..., 0, :],
    )


def tune_sample(circuit: Circuit, step: float, sample: Sample) -> Tuning:
    """Return the constants of these neurons, with their homeostatic shifts."""
    k, traits = sample.population, traits_of(circuit, sample)
    softness = circuit.softness[:, k, None]
    level, profile = (part[:, k] for part in levels_of(circuit))
    offsets = (level + (traits.gain[..., None] - 1) * profile + traits.preference) / softness
    jump = traits.recovery_jump / softness
    return Tuning(
        offsets=offsets + _homeostatic_shift(circuit, sample, offsets, jump)[..., None],
        lag=torch.round(traits.latency.detach() / step).long(),
        jump=jump,
        fading=step / circuit.recovery_tau,
    )


def occupancy_of(circuit: Circuit) -> Tensor:
    """Return the states' shares of the time (batch, states), as stated or else in the long run."""
    if circuit.chain is None:
        return torch.ones_like(circuit.size[:, :1])
    if circuit.chain.shares is not None:
        return circuit.size.new_tensor(circuit.chain.shares).expand_as(circuit.state_dwell)
    shares = [circuit.chain.occupancy(np.array(dwell)) for dwell in circuit.state_dwell.tolist()]
    return circuit.size.new_tensor(np.array(shares))


def _homeostatic_shift(circuit: Circuit, sample: Sample, offsets: Tensor, jump: Tensor) -> Tensor:
    """Return what homeostasis adds to the log hazards (batch, neurons) of these neurons."""
    raised = circuit.spread[:, sample.population, 0] * circuit.size.new_tensor(sample.scores[:, 0])
    shift = torch.zeros_like(raised)
    if not circuit.homeostasis.any():
        return shift
    levels, occupancy = levels_of(circuit)[0], occupancy_of(circuit)
    for index, k in circuit.homeostasis.nonzero().tolist():
        place, neurons = (index, k), (index, sample.population == k)
        softness = circuit.softness[place]
        margin = circuit.resting_potential[place] - circuit.threshold[place] - raised[neurons]
        shift[neurons] = circuit.homeostasis[place] * balance(
            (margin[:, None] + levels[place]) / softness,
            margin[:, None] / softness + offsets[neurons],
            circuit.recovery_jump[place] / softness,
            jump[neurons],
            circuit.recovery_tau[place],
            occupancy[index],
        )
    return shift


class StateOffsets:
    """This looks up what the state adds to each log hazard, with a path for each of the batch."""

    def __init__(self, tuning: Tuning, paths: StatePaths) -> None:
        self._offsets, self._columns = tuning.offsets, paths.origin - tuning.lag
        self._states = torch.from_numpy(paths.states).to(tuning.lag.device)

    def at(self, now: int) -> Tensor:
        """Return the offsets (batch, neurons) in this step."""
        columns = (self._columns + now).clamp(0, self._states.shape[1] - 1)
        return self._offsets.gather(2, self._states.gather(1, columns).long()[..., None])[..., 0]
