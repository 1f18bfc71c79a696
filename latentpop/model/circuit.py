"""A network as tensors, with a leading axis over parameter sets."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from latentpop.errors import InputError
from latentpop.model import parameters as described
from latentpop.model.description import Slot
from latentpop.model.network import Network, chain_of, has_depression, signals_of, slots_of
from latentpop.model.parameters import VARYING
from latentpop.model.stimuli import Signal
from latentpop.model.switching import Chain
from latentpop.support.deferred import Tensor, torch


@dataclass(frozen=True)
class Circuit:
    """A circuit holds the values of a network, in the units of its description.

    Fields are (batch, populations) unless a comment gives the axes after the batch.
    """

    size: Tensor
    tau_mem: Tensor
    resting_potential: Tensor
    threshold: Tensor
    softness: Tensor
    reset: Tensor
    refractory: Tensor
    tau_syn: Tensor
    delay: Tensor
    initial_rate: Tensor  # NaN where the recording starts in mid-activity
    spread: Tensor  # (populations, VARYING)
    adaptation_jump: Tensor  # (populations, traces)
    adaptation_tau: Tensor  # (populations, traces)
    depression_use: Tensor
    depression_tau: Tensor
    recovery_jump: Tensor  # (populations, recovery traces)
    recovery_tau: Tensor  # (populations, recovery traces)
    recovery_spread: Tensor  # (populations, recovery traces)
    recovery_modes: Tensor  # (populations, modes, recovery traces)
    homeostasis: Tensor
    gain_spread: Tensor
    preference_spread: Tensor
    latency_spread: Tensor
    state_dwell: Tensor  # (states,); there are none without [switching]
    state_level: Tensor  # (populations, states)
    state_profile: Tensor  # (populations, states)
    chain: Chain | None  # no batch axis
    coupling: Tensor  # (targets, sources)
    input_tau: Tensor  # (inputs,)
    input_ceiling: Tensor  # (inputs,)
    input_gain: Tensor  # (populations, inputs)
    stimulus_gain: Tensor  # (populations, stimuli)
    stimuli: tuple[Signal, ...]  # no batch axis
    varies: np.ndarray  # (populations, VARYING), True where a spread is unknown or above 0
    scales_coupling: np.ndarray  # (populations,) False where a neuron's weight is on inputs alone
    has_depression: bool

    def repeated(self, times: int) -> "Circuit":
        """Repeat each parameter set this many times in a row."""
        return self._mapped(lambda values: values.repeat_interleave(times, 0))

    def select(self, index: int) -> "Circuit":
        """Return one parameter set, as a batch of one."""
        return self._mapped(lambda values: values[index : index + 1])

    def shifted(self, offsets: Tensor) -> "Circuit":
        """Move each population's values by `offsets` (batch, populations, VARYING)."""
        weight = offsets[..., 3:].exp()
        return replace(
            self,
            threshold=self.threshold + offsets[..., 0],
            resting_potential=self.resting_potential + offsets[..., 1],
            tau_mem=self.tau_mem * offsets[..., 2].exp(),
            coupling=self.coupling * self.on_coupling(slice(None), weight[..., 0])[..., None],
            input_gain=self.input_gain * weight,
            stimulus_gain=self.stimulus_gain * weight,
        )

    def on_coupling(self, population: np.ndarray | slice, weight: Tensor) -> Tensor:
        """Return the factor on the coupling of neurons with this `weight` (batch, neurons)."""
        scales = torch.tensor(self.scales_coupling[population], device=weight.device)
        return torch.where(scales, weight, 1.0)

    def _mapped(self, change: Callable[[Tensor], Any]) -> "Circuit":
        tensors = {k: v for k, v in vars(self).items() if isinstance(v, torch.Tensor)}
        return replace(self, **{name: change(values) for name, values in tensors.items()})

    @property
    def has_switching_or_recovery(self) -> bool:
        return self.chain is not None or self.recovery_jump.shape[-1] > 0

    @property
    def recovery_scatter(self) -> Tensor:
        """This is what one sd of a mode adds to the jumps: (batch, populations, modes, traces)."""
        return self.recovery_spread[..., None] * self.recovery_modes

    @property
    def offset_sd(self) -> Tensor:
        """This is the sd of the neurons' offsets, (batch, populations, VARYING).

        Offsets are in mV for the threshold and the resting potential, and are logarithms for the
        time constant and the weight, which are log-normal.
        """
        relative = torch.stack([self.spread[..., 2] / self.tau_mem, self.spread[..., 3]], -1)
        # The small constant keeps the square root's gradient finite at no spread.
        return torch.cat([self.spread[..., :2], (torch.log1p(relative**2) + 1e-24).sqrt()], -1)

    def own_values(self, population: np.ndarray, offsets: Tensor) -> Tensor:
        """Return the values of neurons in `population` (neurons,) that have these `offsets`.

        Offsets and result are (batch, neurons, VARYING).
        """
        means = [self.threshold, self.resting_potential, self.tau_mem, torch.ones_like(self.size)]
        mean = torch.stack(means, -1)[:, population]
        factor = torch.exp(offsets[..., 2:] - self.offset_sd[:, population, 2:] ** 2 / 2)
        return torch.cat([mean[..., :2] + offsets[..., :2], mean[..., 2:] * factor], -1)


def build_circuit(network: Network, values: Tensor | ArrayLike | None = None) -> Circuit:
    """Put `values` (batch, unknowns), in the order of `network.unknowns`, into the network.

    The result is differentiable in `values`, and has their floating-point type and their device.
    """
    names = list(network.unknowns)
    if not isinstance(values, torch.Tensor):
        values = torch.tensor(np.asarray([] if values is None else values, dtype=float))
    if names and not values.numel():
        shown = ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)
        raise InputError(
            f"The model has unknown values ({shown}). Give each a number, or fit the model first."
        )
    sets = torch.atleast_2d(values)
    if sets.ndim != 2 or sets.shape[1] != len(names):
        raise InputError(
            f"Expected values of shape (batch, {len(names)}), not {tuple(sets.shape)}."
        )

    slots, stimuli, count = slots_of(network), signals_of(network), len(network.populations)
    by_array: defaultdict[str, list[Slot]] = defaultdict(list)
    for slot in slots:
        by_array[slot.array].append(slot)
    inputs, states = len(by_array["tau"]), len(by_array["dwell"])
    # Every entry is a factor times one column of this, whose last column serves known values.
    columns = torch.cat([sets, sets.new_ones(len(sets), 1)], 1)
    places = {name: place for place, name in enumerate([*names, None])}

    def fill(array: str, shape: tuple[int, ...], default: float | None) -> Tensor:
        factor, column = np.full(shape, default or 0.0), np.full(shape, len(names))
        for slot in by_array[array]:
            factor[slot.position], column[slot.position] = slot.factor, places[slot.unknown]
        return sets.new_tensor(factor) * columns[:, torch.from_numpy(column)]

    single = [key for key in described.SINGLE if key not in described.ARRAYS]
    fields = {key: fill(key, (count,), described.SINGLE[key].default) for key in single}
    fields["spread"] = torch.stack([fields.pop(f"{key}_spread") for key in VARYING], -1)
    for keys in (described.ADAPTATION, described.RECOVERY):
        traces = max((slot.position[1] + 1 for slot in slots if slot.array in keys), default=0)
        for key, parameter in keys.items():
            fields[key] = fill(key, (count, traces), parameter.default)
    for key, parameter in described.SHARED_INPUT.items():
        fields[f"input_{key}"] = fill(key, (inputs,), parameter.default)

    varies = np.zeros((count, len(VARYING)), dtype=bool)
    for axis, key in enumerate(VARYING):
        for slot in by_array[f"{key}_spread"]:
            varies[slot.position[0], axis] = slot.factor != 0
    scales_coupling = np.ones(count, dtype=bool)
    for slot in by_array["weight_spread"]:
        scales_coupling[slot.position] = slot.parameter != described.POPULATION["input_spread"]
    levels, profiles = fill("level", (count, states), 0.0), fill("profile", (count, states), np.nan)
    modes = fill("modes", (count, *fields["recovery_jump"].shape[-1:] * 2), np.nan)
    return Circuit(
        **fields,
        recovery_modes=torch.where(modes.isnan(), torch.eye(modes.shape[-1]).to(modes), modes),
        state_dwell=fill("dwell", (states,), None),
        state_level=levels,
        state_profile=torch.where(profiles.isnan(), levels, profiles),
        chain=chain_of(network),
        coupling=fill("coupling", (count, count), 0.0),
        input_gain=fill("input_gain", (count, inputs), 0.0),
        stimulus_gain=fill("stimulus_gain", (count, len(stimuli)), 0.0),
        stimuli=stimuli,
        varies=varies,
        scales_coupling=scales_coupling,
        has_depression=has_depression(network),
    )
