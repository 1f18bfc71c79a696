"""What acts on the hazard directly: the input that switches, and recovery from the last spike.

Single neurons and subpopulations use one mechanism: an offset for each state, a lag behind the
path of states, and the jumps of their recovery.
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
    """Neurons' own values, in the model's units. Comments give the axes after the batch."""

    gain: Tensor  # (neurons,)
    latency: Tensor  # (neurons,)
    preference: Tensor  # (neurons, states)
    recovery_jump: Tensor  # (neurons, traces)


class Tuning(NamedTuple):
    """Constants of neurons or subpopulations. Comments give the axes after the batch."""

    offsets: Tensor  # (neurons, states) added to the log hazard; one state without [switching]
    lag: Tensor  # (neurons,) whole steps behind the path
    jump: Tensor  # (neurons, traces) recovery, in softnesses
    fading: Tensor  # (populations, traces) step / recovery_tau


def refuse_tuning(circuit: Circuit, what: str) -> None:
    """For code that covers neither [switching] nor recovery."""
    if circuit.has_switching_or_recovery:
        raise InputError(
            f"{what} covers neither [switching] nor recovery_jump. Remove them from the model, or "
            "use it with simulate or perturb."
        )


def levels_of(circuit: Circuit) -> tuple[Tensor, Tensor]:
    """Levels and profiles (batch, populations, states) in mV; one state of 0 without any."""
    if circuit.chain is None:
        return 0 * circuit.size[..., None], 0 * circuit.size[..., None]
    return circuit.state_level, circuit.state_profile


def traits_of(circuit: Circuit, sample: Sample) -> Traits:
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


def _build_tuning(circuit: Circuit, step: float, population: np.ndarray, traits: Traits) -> Tuning:
    """The constants of neurons in `population` (neurons,) that have these `traits`."""
    softness = circuit.softness[:, population, None]
    level, profile = (part[:, population] for part in levels_of(circuit))
    offsets = level + (traits.gain[..., None] - 1) * profile + traits.preference
    return Tuning(
        offsets=offsets / softness,
        lag=torch.round(traits.latency.detach() / step).long(),
        jump=traits.recovery_jump / softness,
        fading=step / circuit.recovery_tau,
    )


def sample_tuning(circuit: Circuit, step: float, sample: Sample) -> Tuning | None:
    """None for a circuit with neither [switching] nor recovery."""
    if not circuit.has_switching_or_recovery:
        return None
    return tune_sample(circuit, step, sample)


def tune_sample(circuit: Circuit, step: float, sample: Sample) -> Tuning:
    """The constants of these neurons, with their homeostatic shifts."""
    k = sample.population
    tuning = _build_tuning(circuit, step, k, traits_of(circuit, sample))
    raised = circuit.spread[:, k, 0] * circuit.size.new_tensor(sample.scores[:, 0])
    shift = _homeostatic_shift(circuit, k, raised, tuning)
    return tuning._replace(offsets=tuning.offsets + shift[..., None])


def occupancy_of(circuit: Circuit) -> Tensor:
    """The shares of the time (batch, states), stated or in the long run; one state without any."""
    if circuit.chain is None:
        return torch.ones_like(circuit.size[:, :1])
    if circuit.chain.shares is not None:
        return circuit.size.new_tensor(circuit.chain.shares).expand_as(circuit.state_dwell)
    shares = [circuit.chain.occupancy(np.array(dwell)) for dwell in circuit.state_dwell.tolist()]
    return circuit.size.new_tensor(np.array(shares))


def _homeostatic_shift(
    circuit: Circuit, population: np.ndarray, raised: Tensor, tuning: Tuning
) -> Tensor:
    """What homeostasis adds to the log hazards (batch, neurons) of neurons with this `tuning`.

    Their thresholds are `raised` (batch, neurons) mV above that of their `population` (neurons,).
    """
    shift = torch.zeros_like(raised)
    if not circuit.homeostasis.any():
        return shift
    levels, occupancy = levels_of(circuit)[0], occupancy_of(circuit)
    for index, k in circuit.homeostasis.nonzero().tolist():
        place, own = (index, k), (index, population == k)
        softness = circuit.softness[place]
        margin = circuit.resting_potential[place] - circuit.threshold[place] - raised[own][:, None]
        shift[own] = circuit.homeostasis[place] * balance(
            (margin + levels[place]) / softness,
            margin / softness + tuning.offsets[own],
            circuit.recovery_jump[place] / softness,
            tuning.jump[own],
            circuit.recovery_tau[place],
            occupancy[index],
        )
    return shift


class StateOffsets:
    """Looks up, in torch, what the state adds to each log hazard. `paths` has a run per batch."""

    def __init__(self, tuning: Tuning, paths: StatePaths) -> None:
        self._offsets, self._columns = tuning.offsets, paths.origin - tuning.lag
        self._states = torch.from_numpy(paths.states).to(tuning.lag.device)

    def at(self, now: int) -> Tensor:
        """The offsets (batch, neurons) in this step."""
        columns = (self._columns + now).clamp(0, self._states.shape[1] - 1)
        return self._offsets.gather(2, self._states.gather(1, columns).long()[..., None])[..., 0]
