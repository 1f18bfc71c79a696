"""A fitted circuit of cell types, with the switching model that infers its single trials."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from latentpop.inference.fitted import Arrays, Fitted, Wording
from latentpop.inference.particles.fitted import FittedByParticles, ensemble_fields
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.model.network import Network


@dataclass(frozen=True, eq=False)
class FittedCellTypes(FittedByParticles):
    """The circuit scores spikes and makes replicas, but the activity is a switching model's.

    That is because moments leave open when a neuron fires, which a particle filter would rely on.
    """

    name = "cell-types"
    wording = Wording(
        model="A circuit of cell types",
        method="its mean responses and fluctuations",
        objective=(
            "The objective is the log posterior given the mean responses and the fluctuations of "
            "single trials. The start has no noise. A fit has converged when it has stopped "
            "improving, and the circuit with noise keeps its responses in most draws."
        ),
        replicas="the default model, which infers the activity beside the circuit",
    )

    roles: Roles
    default: FittedSwitching

    @property
    def of_trials(self) -> Fitted:
        return self.default

    def given(self, units: Sequence[int], stimulus_times: StimulusTimes) -> Self:
        default = self.default.given(units, stimulus_times)
        return replace(super().given(units, stimulus_times), default=default)

    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        return self.roles._asdict()

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The switching model's arrays have the prefix `default_`. Two more hold JSON."""
        texts = {"roles": self.roles._asdict(), "default_network": self.default.model.to_dict()}
        arrays = super().to_arrays() | {n: np.array(json.dumps(text)) for n, text in texts.items()}
        return arrays | {f"default_{n}": array for n, array in self.default.to_arrays().items()}

    @classmethod
    def from_arrays(
        cls, arrays: Arrays, model: Network, units: int, stimulus_times: StimulusTimes
    ) -> Self:
        inner = {n.removeprefix("default_"): arrays[n] for n in arrays if n.startswith("default_")}
        network = Network.from_dict(json.loads(inner["network"].item()))
        default = FittedSwitching.from_arrays(inner, network, units, stimulus_times)
        roles = Roles(**json.loads(arrays["roles"].item()))
        return cls(model, *ensemble_fields(arrays, model, units), stimulus_times, roles, default)
