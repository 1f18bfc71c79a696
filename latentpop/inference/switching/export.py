"""The fitted default model as a `Network`, whose neurons draw their traits from the spreads."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from latentpop.inference.markov.renewal import MODES, RECOVERY_TAUS, SIZE, TRACES
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.model import Design, coupling_of, tau_syn_of, transition_of
from latentpop.model.network import Network
from latentpop.simulation.renewal import mean_rate, renewal_rate, shift_to_rate

#: What every population of the default model has in common.
CELL = {
    "homeostasis": 1.0,
    "tau_mem": TAU_MEM,
    "resting_potential": 0.0,
    "recovery_tau": RECOVERY_TAUS.tolist(),
    "recovery_modes": MODES.tolist(),
}
#: The neurons that stand for a population, and the rounds in which their inputs are adjusted. They
#: are spread evenly, so few give the mean rate well.
_NEURONS, _ROUNDS = 512, 6


class Values(NamedTuple):
    """The network's numbers, in its units. The first axes are the draws and the populations."""

    threshold: np.ndarray
    threshold_spread: np.ndarray
    gain_spread: np.ndarray
    preference_spread: np.ndarray
    latency_spread: np.ndarray
    recovery_jump: np.ndarray  # (traces,)
    recovery_spread: np.ndarray  # (traces,)
    tau_syn: np.ndarray
    coupling: np.ndarray  # (sources,)
    stimulus_gain: np.ndarray  # (signals,)
    level: np.ndarray  # (states,)
    dwell: np.ndarray  # (draws, states)


@cache
def even_normals(count: int, axes: int) -> np.ndarray:
    """(count, axes) standard normals that cover their space evenly, and are always the same."""
    return ndtri(qmc.Sobol(axes, seed=0).random(count))


def neuron_rates(
    design: Design, draw: Estimate, inputs: np.ndarray, occupancy: np.ndarray, count: int
) -> np.ndarray:
    """(populations, count, states) the steady rates (Hz) of neurons that are drawn evenly.

    `inputs` (populations, states) are their mean log hazards.
    """
    p, s = design.split(draw.point), design.split_spreads(draw.spreads)
    scores = even_normals(count, 2 + len(MODES) + design.states)
    rate, gain, modes, preference = np.split(scores, [1, 2, 2 + len(MODES)], axis=1)
    shares, rates = torch.from_numpy(occupancy), []
    for k, profile in enumerate(draw.covariates.profile):
        typical = inputs[k] + s.rate[k] * rate
        tuning = (s.gain[k] * gain * profile + s.preference[k] * preference) * (design.states > 1)
        jumps = p.recovery[k] + modes * s.unit_recovery[k] @ MODES
        usual = torch.from_numpy(-p.recovery[k] @ TRACES)
        target = mean_rate(torch.from_numpy(typical), usual, shares)
        log_rate, recovery = map(torch.from_numpy, (typical + tuning, -jumps @ TRACES))
        shift = shift_to_rate(log_rate, recovery, shares, target)
        rates.append(renewal_rate(log_rate + shift[:, None], recovery[:, None]).numpy())
    return np.array(rates)


def inputs_for(
    design: Design, estimate: Estimate, activity: np.ndarray, occupancy: np.ndarray
) -> np.ndarray:
    """(populations, states) the mean log hazards at which neurons have this steady `activity`.

    The states' activities are measured on the recorded units, which need not be log-normal. So it
    is the activities that the network is given, and not the units' mean log hazards.
    """
    p = design.split(estimate.point)
    inputs, step, error = p.log_rate[:, None] + p.level, np.ones_like(activity), None
    for _ in range(_ROUNDS):
        reached = neuron_rates(design, estimate, inputs, occupancy, _NEURONS).mean(1)
        before, error = error, np.log(reached / activity)
        slope = 1 if before is None else ((error - before) * step / (step**2 + 1e-12)).clip(0.4, 4)
        step = (-error / slope).clip(-2, 2)
        inputs = inputs + step
    return inputs


class Translation:
    """From the default model's parameters to the network's values, near one estimate.

    `activity` (populations, states) is the hidden neurons' at that estimate, in Hz. If the network
    `is_given`, its levels were fitted as they stand. `shares` (states,) are those of the recorded
    time, if they are not the chain's in the long run.
    """

    def __init__(
        self,
        design: Design,
        estimate: Estimate,
        activity: np.ndarray,
        is_given: bool = False,
        shares: np.ndarray | None = None,
    ) -> None:
        self.design, self.estimate, self.activity = design, estimate, activity
        p = design.split(estimate.point)
        self.occupancy = estimate.hmm(design).start[0] if shares is None else shares
        self._inputs = p.log_rate[:, None] + p.level
        if not is_given:
            self._inputs = inputs_for(design, estimate, activity, self.occupancy)
        self._shares = activity * estimate.hmm(design).start[0]
        self._is_given = is_given

    def threshold(self, draw: Estimate) -> np.ndarray:
        """(populations,) mV. Levels count from that at the usual spike, which makes it unique."""
        if self._is_given:
            return -self.design.split(draw.point).log_rate
        return -np.average(self.steady(draw)[0], axis=1, weights=self._shares)

    def steady(self, draw: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The mean log hazard and, roughly, the activity (Hz); both (populations, states)."""
        change = self.design.split(draw.point - self.estimate.point)
        rise = change.log_rate[:, None] + change.level
        widening = self.design.split_spreads(draw.spreads**2 - self.estimate.spreads**2).rate
        return self._inputs + rise, self.activity * np.exp(
            (rise + widening[:, None] / 2).clip(-5, 1)
        )

    def values(self, draw: Estimate, latency_spread: np.ndarray) -> list[np.ndarray]:
        """The fields of `Values` for one draw."""
        design, (inputs, activity) = self.design, self.steady(draw)
        p, s = design.split(draw.point), design.split_spreads(draw.spreads)
        tensors, threshold = design.split(torch.from_numpy(draw.point)), self.threshold(draw)
        coupling = coupling_of(tensors.loop, torch.from_numpy(activity)).numpy()
        transition = transition_of(tensors, draw.covariates.distance, design.step).numpy()
        spreads = (s.rate, s.gain, s.preference, latency_spread)
        return [
            *(threshold, *spreads, p.recovery, s.unit_recovery),
            tau_syn_of(tensors.synapse, design.step).numpy(),
            coupling / TAU_MEM,
            p.stimulus_gain,
            inputs + threshold[:, None] - coupling @ activity,
            design.step / (1 - transition.diagonal()).clip(min=1e-9),
        ]


def named_values(
    values: Values, names: Sequence[str], stimuli: Mapping[str, Mapping[str, Any]]
) -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]:
    """Each value's name, its path among the tables of a model file, and its draws."""
    has_states = values.dwell.shape[1] > 1
    columns = [(name, j) for name, table in stimuli.items() for j in range(len(table["lags"]) - 1)]
    single = Values._fields[:5] + Values._fields[7:8] if has_states else Values._fields[:2]
    for k, name in enumerate(names):
        for key in single:
            yield f"{name}.{key}", ("populations", name, key), getattr(values, key)[:, k]
        for key in ("recovery_jump", "recovery_spread"):
            for j, draws in enumerate(getattr(values, key)[:, k].T):
                yield f"{name}.{key}.{j + 1}", ("populations", name, key, j), draws
        for source, draws in zip(
            names if has_states else (), values.coupling[:, k].T, strict=False
        ):
            yield f"{name}.coupling.{source}", ("coupling", name, source), draws
        for (source, j), draws in zip(columns, values.stimulus_gain[:, k].T, strict=True):
            yield f"{name}.gain.{source}.{j + 1}", ("stimuli", source, "gain", name, j), draws
        for j, draws in enumerate(values.level[:, k].T if has_states else ()):
            yield f"{name}.level.{j + 1}", ("switching", "level", name, j), draws
    for j, draws in enumerate(values.dwell.T if has_states else ()):
        yield f"switching.dwell.{j + 1}", ("switching", "dwell", j), draws


def _rounded(values: np.ndarray) -> list[Any]:
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()


def _chances(values: np.ndarray) -> list[Any]:
    return (values / values.sum(-1, keepdims=True)).round(9).tolist()


def build_network(
    design: Design,
    estimate: Estimate,
    names: Sequence[str],
    stimuli: Mapping[str, Mapping[str, Any]],
    entries: Mapping[tuple[Any, ...], Any],
    shares: np.ndarray | None,
) -> Network:
    """The model with these `entries`, numbers or ranges, by their paths in `named_values`.

    With the states' `shares` of the recorded time, trials begin as the recorded ones did.
    """
    tables: dict[str, Any] = {
        "populations": {name: {"size": SIZE, **CELL} for name in names},
        "stimuli": {name: dict(table) for name, table in stimuli.items()},
    }
    if design.states > 1:
        hmm, profiles = estimate.hmm(design), map(_rounded, estimate.covariates.profile)
        tables["switching"] = {
            "next": _chances(hmm.transition * (1 - np.eye(design.states))),
            "profile": dict(zip(names, profiles, strict=True)),
        }
        if shares is not None:
            tables["switching"] |= {"initial": _chances(hmm.start[1]), "shares": _chances(shares)}
    for path, entry in entries.items():
        table = tables
        for key, following in pairwise(path):
            table = table.setdefault(key, [] if isinstance(following, int) else {})
        if isinstance(table, list):
            table.append(entry)
        else:
            table[path[-1]] = entry
    return Network.from_dict(tables)
