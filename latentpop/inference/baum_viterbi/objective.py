"""What the published fits maximise: the joint probability of counts and spikes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.errors import InputError
from latentpop.inference.baum_viterbi.unrolled import Unrolled, remembered_steps
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.simulation.joint import score_counts
from latentpop.support.memory import check_memory

#: Added to the Gaussian's variance, so that its density, like a probability, never exceeds 1.
#: Without it, silence would be infinitely likely.
_LEAST_VARIANCE = 1 / (2 * math.pi)
#: Bytes for each age of each count, over all the tables that a gradient keeps.
_BYTES = 120


class Trains(NamedTuple):
    spikes: np.ndarray  # (trials, steps, units) boolean
    population: np.ndarray  # (units,)


class Score(NamedTuple):
    """The two parts of the log joint probability, in nats."""

    counts: Tensor
    spikes: Tensor

    def total(self) -> Tensor:
        return self.counts + self.spikes


@dataclass(frozen=True)
class Objective:
    """A model and its data. A point gives each unknown as a share of its range."""

    network: Network
    step: float
    scored: np.ndarray  # (trials, steps) boolean; shorter trials are padded
    rates: np.ndarray  # (trials, populations) Hz before time 0, where the model does not say
    oldest: float = math.inf  # s; the greatest age that is kept apart
    trains: Trains | None = None

    @cached_property
    def ranges(self) -> np.ndarray:
        """(2, unknowns)"""
        return np.array(list(self.network.unknowns.values()), dtype=float).reshape(-1, 2).T

    def values(self, point: np.ndarray) -> np.ndarray:
        low, high = self.ranges
        return np.clip(low + point * (high - low), low, high)

    @cached_property
    def _affine(self) -> tuple[Circuit, dict[str, Tensor]]:
        """The circuit at the origin, and the slopes (unknowns, ...) of the fields that move."""
        count = self.ranges.shape[1]
        corners = self.values(np.vstack([np.zeros(count), np.eye(count)]))
        circuits = build_circuit(self.network, torch.tensor(corners, dtype=torch.float32))
        fields = {name: part for name, part in vars(circuits).items() if isinstance(part, Tensor)}
        slopes = {name: (part[1:] - part[:1]).nan_to_num() for name, part in fields.items()}
        return circuits.select(0), {name: slope for name, slope in slopes.items() if slope.any()}

    def circuit(self, point: Tensor | np.ndarray) -> Circuit:
        """Known fields stay out of the gradient, which spares it much of its work."""
        origin, slopes = self._affine
        shares = torch.as_tensor(point, dtype=torch.float32)
        moved: dict[str, Any] = {
            name: getattr(origin, name) + torch.tensordot(shares, slope, 1)
            for name, slope in slopes.items()
        }
        return replace(origin, **moved)

    def ages(self, point: np.ndarray) -> int:
        """The steps for which a neuron of this circuit remembers its last spike."""
        circuit = self.circuit(point)
        oldest = max(self.oldest, float(circuit.refractory.max())) / self.step + 2
        return int(min(remembered_steps(circuit, self.step), oldest))

    def check_size(self) -> None:
        """Refuse data whose tables would not fit, with every unknown at either end of its range."""
        ages = max(self.ages(np.full(self.ranges.shape[1], end)) for end in (0.0, 1.0))
        trials, steps = self.scored.shape
        check_memory(
            _BYTES * float(ages) * trials * (steps + ages) * self.rates.shape[1],
            f"Fitting {trials * steps:.3g} steps of {self.step:g} s at once",
            "Fit a shorter part, or take longer steps.",
        )

    def unroll(self, circuit: Circuit, counts: Tensor, ages: int) -> Unrolled:
        stated = circuit.initial_rate
        rates = torch.where(stated.isnan(), stated.new_tensor(self.rates), stated)
        return Unrolled(circuit, counts, self.step * rates, self.step, ages)

    def score(self, circuit: Circuit, counts: Tensor, ages: int, gaussian: bool = False) -> Score:
        """Of `counts` (trials, steps, populations), as binomial or as `gaussian`."""
        equation = self.unroll(circuit, counts, ages)
        expected = equation.expected()
        if gaussian:
            variance = expected + _LEAST_VARIANCE
            terms = -((counts - expected) ** 2 / variance + torch.log(2 * math.pi * variance)) / 2
        else:
            terms = score_counts(counts.double(), expected.double(), circuit.size.double())
        units = terms[..., :0]
        if self.trains is not None:
            spikes, population = self.trains
            units = equation.score_spikes(torch.tensor(spikes), population, expected)
        scored = torch.tensor(self.scored)
        return Score(*((part.sum(-1).double() * scored).sum() for part in (terms, units)))


def check_model(network: Network, method: str, instead: str) -> None:
    """Refuse what the published equation lacks. `instead` is a sentence's end, or empty."""
    if inputs := network.to_dict().get("shared_inputs"):
        raise InputError(
            f"{method} has no hidden input, but the model has [shared_inputs.{next(iter(inputs))}]"
            f". Remove it{instead}."
        )
    for slot in slots_of(network):
        if slot.array.endswith("_spread") and slot.factor:
            raise InputError(
                f"{method} assumes identical neurons, but {network.populations[slot.position[0]]} "
                f"has a {slot.array}. Remove it{instead}."
            )
        if slot.array == "depression_use" and slot.factor:
            raise InputError(
                f"{method} has no depression, but {network.populations[slot.position[0]]} has a "
                f"depression_use. Remove it{instead}."
            )
        if slot.array == "size" and slot.unknown:
            raise InputError(
                f"{method} counts spikes, so it needs to know the size of "
                f"{network.populations[slot.position[0]]}. Give a number{instead}."
            )


def stack_trials(trials: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Arrays (steps, columns) padded with zeros to one length, and which steps are their own."""
    lengths = np.array([len(trial) for trial in trials])
    is_own = np.arange(lengths.max()) < lengths[:, None]
    stacked = np.zeros((*is_own.shape, trials[0].shape[1]), trials[0].dtype)
    stacked[is_own] = np.concatenate(trials)
    return stacked, is_own
