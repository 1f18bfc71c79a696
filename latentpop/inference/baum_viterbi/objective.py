"""The joint probability that the published fits maximise.

For the populations' counts n, the units' spikes y and the unknowns theta, it is

    sum_t log p(n_t | earlier n, theta) + sum_t log p(y_t | earlier y, earlier n, theta)
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from latentpop.errors import InputError
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.baum_viterbi.unrolled import Unrolled, remembered_steps
from latentpop.inference.tables import AT_HIGH, AT_LOW
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network, slots_of
from latentpop.simulation.joint import score_counts
from latentpop.support.memory import check_memory


@dataclass(frozen=True)
class Objective:
    """This is a model with its data. A *point* gives each unknown as a share of its range."""

    network: Network
    settings: Settings
    step: float  # s
    sizes: np.ndarray  # (populations,) neurons
    scored: np.ndarray  # (trials, steps) boolean; shorter trials are padded
    rates: np.ndarray  # (trials, populations) Hz before time 0, where the model does not say
    oldest: float = math.inf  # s; the greatest age that is kept apart
    #: The units' spikes, boolean (trials, steps, units), and their populations (units,).
    trains: tuple[np.ndarray, np.ndarray] | None = None

    def values(self, point: np.ndarray) -> np.ndarray:
        """Return the unknowns (..., unknowns) for which a `point` stands."""
        low, high = np.array(list(self.network.unknowns.values()), dtype=float).reshape(-1, 2).T
        return np.clip(low + point * (high - low), low, high)

    def table(self, point: np.ndarray) -> pd.DataFrame:
        """Tabulate a point as in `Fit.parameters`, with empty bounds."""
        flags = np.select([point < 1e-6, point > 1 - 1e-6], [AT_LOW, AT_HIGH], "no interval")
        table = {"name": list(self.network.unknowns), "estimate": self.values(point)}
        return pd.DataFrame({**table, "lower": np.nan, "upper": np.nan, "flag": flags.tolist()})

    @cached_property
    def _affine(self) -> tuple[Circuit, dict[str, Tensor]]:
        """This is the circuit at the origin, and the moving fields' slopes (unknowns, ...)."""
        count = len(self.network.unknowns)
        corners = self.values(np.vstack([np.zeros(count), np.eye(count)]))
        circuits = build_circuit(self.network, torch.tensor(corners, dtype=torch.float32))
        fields = {name: part for name, part in vars(circuits).items() if isinstance(part, Tensor)}
        slopes = {name: (part[1:] - part[:1]).nan_to_num() for name, part in fields.items()}
        return circuits.select(0), {name: slope for name, slope in slopes.items() if slope.any()}

    def circuit(self, point: Tensor | np.ndarray) -> Circuit:
        """Build a point's circuit. Known fields stay out of the gradient, to spare it work."""
        origin, slopes = self._affine
        shares = torch.as_tensor(point, dtype=torch.float32)
        moved: dict[str, Any] = {
            name: getattr(origin, name) + torch.tensordot(shares, slope, 1)
            for name, slope in slopes.items()
        }
        return replace(origin, **moved)

    def ages(self, point: np.ndarray) -> int:
        """Count the steps for which a neuron of this circuit remembers its last spike."""
        circuit = self.circuit(point)
        oldest = max(self.oldest, float(circuit.refractory.max())) / self.step + 2
        return int(min(remembered_steps(circuit, self.step), oldest))

    def check_size(self) -> None:
        """Refuse data whose tables would not fit, with every unknown at either end of its range."""
        ages = max(self.ages(np.full(len(self.network.unknowns), end)) for end in (0.0, 1.0))
        trials, steps = self.scored.shape
        each = 120  # bytes for each age of each count, over all the tables that a gradient keeps
        check_memory(
            each * float(ages) * trials * (steps + ages) * self.rates.shape[1],
            f"Fitting {trials * steps:.3g} steps of {self.step:g} s at once",
            "Fit a shorter part, or take longer steps.",
        )

    def unroll(self, circuit: Circuit, counts: Tensor, ages: int) -> Unrolled:
        """Set up the population equation for `counts` (trials, steps, populations)."""
        stated = circuit.initial_rate
        rates = torch.where(stated.isnan(), stated.new_tensor(self.rates), stated)
        return Unrolled(circuit, counts, self.step * rates, self.step, ages)

    def score(self, circuit: Circuit, counts: Tensor, ages: int, gaussian: bool = False) -> Tensor:
        """Return the log-probabilities (2,) of `counts` (binomial or `gaussian`) and of spikes."""
        equation = self.unroll(circuit, counts, ages)
        expected = equation.expected()
        if gaussian:
            # This keeps the density below 1. Without it, silence would be infinitely likely.
            variance = expected + 1 / (2 * math.pi)
            terms = -((counts - expected) ** 2 / variance + torch.log(2 * math.pi * variance)) / 2
        else:
            terms = score_counts(counts.double(), expected.double(), circuit.size.double())
        units = terms[..., :0]
        if self.trains is not None:
            spikes, population = self.trains
            units = equation.score_spikes(torch.tensor(spikes), population, expected)
        scored = torch.tensor(self.scored)
        return torch.stack([(part.sum(-1).double() * scored).sum() for part in (terms, units)])


def check_model(network: Network, method: str, instead: str) -> None:
    """Refuse what the published equation lacks. `instead` ends the advice in the message."""
    if inputs := network.to_dict().get("shared_inputs"):
        raise InputError(
            f"{method} has no hidden input, but the model has [shared_inputs.{next(iter(inputs))}]"
            f". Remove it{instead}."
        )
    for slot in slots_of(network):
        if slot.array.endswith("_spread") and slot.factor:
            fault = f"assumes identical neurons, but {{}} has a {slot.array}. Remove it"
        elif slot.array == "depression_use" and slot.factor:
            fault = "has no depression, but {} has a depression_use. Remove it"
        elif slot.array == "size" and slot.unknown:
            fault = "counts spikes, so it needs to know the size of {}. Give a number"
        else:
            continue
        name = network.populations[slot.position[0]]
        raise InputError(f"{method} {fault.format(name)}{instead}.")
