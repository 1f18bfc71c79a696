"""The fitted default model as a `Network`, whose neurons draw their traits from the spreads."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc

from latentpop.inference.defaults import SIZE
from latentpop.inference.exact.density import Estimate
from latentpop.inference.exact.parameters import (
    RECOVERY_TAUS,
    TRACES,
    Design,
    coupling_of,
    renewal_rate,
    tau_syn_of,
    transition_of,
)
from latentpop.inference.exact.pieces import TAU_MEM
from latentpop.model.network import Network

#: What every population of the default model has in common.
CELL = {"tau_mem": TAU_MEM, "resting_potential": 0.0, "recovery_tau": RECOVERY_TAUS.tolist()}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
#: Log Hz at which a population's mean rate is tabulated, and its neurons' sets of recovery jumps.
_INPUTS, _JUMP_SETS = np.arange(-24.0, 16.0, 0.5), 256


class Values(NamedTuple):
    """The network's numbers, in its units. The first axis is the draws, the second the populations."""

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


def even_normals(count: int, axes: int) -> np.ndarray:
    """(count, axes) standard normals that cover their space evenly, and are always the same."""
    return ndtri(qmc.Sobol(axes, seed=0).random(count))


def offset_variance(design: Design, estimate: Estimate) -> np.ndarray:
    """(populations, states) of the neurons' log hazards."""
    s = design.split_spreads(estimate.spreads)
    gain = s.gain[:, None] * estimate.covariates.profile
    return (s.rate**2 + s.preference**2)[:, None] + gain**2


def inputs_for(design: Design, estimate: Estimate, activity: np.ndarray) -> np.ndarray:
    """(populations, states) the mean log hazard at which neurons fire at this steady `activity`.

    The states' activities are measured on the recorded units, which need not be log-normal. So it
    is the activities that the network is given, and not the units' mean log hazards.
    """
    p, s = design.split(estimate.point), design.split_spreads(estimate.spreads)
    scores, inputs = even_normals(_JUMP_SETS, len(TRACES)), np.zeros_like(activity)
    for k, sds in enumerate(np.sqrt(offset_variance(design, estimate))):
        excess = scores * s.unit_recovery[k]
        log_rate = _INPUTS[:, None] + excess @ design.baseline[k]
        recovery = -(p.recovery[k] + excess) @ TRACES
        table = renewal_rate(*map(torch.from_numpy, (log_rate, recovery))).numpy().mean(1)
        for state, sd in enumerate(sds):
            rates = np.exp(np.interp(_INPUTS[:, None] + sd * _NODES, _INPUTS, np.log(table)))
            curve = np.log(rates @ _WEIGHTS / _WEIGHTS.sum())
            inputs[k, state] = np.interp(np.log(activity[k, state]), curve, _INPUTS)
    return inputs


class Translation:
    """From the default model's parameters to the network's values, near one estimate.

    `activity` (populations, states) is the hidden neurons' at that estimate, in Hz. If the network
    `is_given`, its levels were fitted as they stand.
    """

    def __init__(
        self, design: Design, estimate: Estimate, activity: np.ndarray, is_given: bool = False
    ) -> None:
        self.design, self.estimate, self.activity = design, estimate, activity
        p, self._variance = design.split(estimate.point), offset_variance(design, estimate)
        self._inputs = p.log_rate[:, None] + p.level
        if not is_given:
            self._inputs = inputs_for(design, estimate, activity)
        if design.states == 1:  # with no level, the threshold alone sets the rate
            self._offset = self._inputs[:, 0] - p.log_rate
        else:
            self._offset = np.zeros_like(p.log_rate)

    def steady(self, draw: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The mean log hazard and, roughly, the activity (Hz); both (populations, states)."""
        change = self.design.split(draw.point - self.estimate.point)
        rise = change.log_rate[:, None] + change.level
        widening = offset_variance(self.design, draw) - self._variance
        return self._inputs + rise, self.activity * np.exp((rise + widening / 2).clip(-5, 1))

    def values(self, draw: Estimate, latency_spread: np.ndarray) -> list[np.ndarray]:
        """The fields of `Values` for one draw."""
        design, (inputs, activity) = self.design, self.steady(draw)
        p, s = design.split(draw.point), design.split_spreads(draw.spreads)
        tensors = design.split(torch.from_numpy(draw.point))
        coupling = coupling_of(tensors.loop, torch.from_numpy(activity)).numpy()
        transition = transition_of(tensors, draw.covariates.distance, design.step).numpy()
        return [
            *(
                -p.log_rate - self._offset,
                s.rate,
                s.gain,
                s.preference,
                latency_spread,
                p.recovery,
                s.unit_recovery,
            ),
            tau_syn_of(tensors.synapse, design.step).numpy(),
            coupling / TAU_MEM,
            p.stimulus_gain,
            inputs - p.log_rate[:, None] - coupling @ activity,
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
    is_time_locked: bool,
) -> Network:
    """The model with these `entries`, numbers or ranges, by their paths in `named_values`.

    The trials of one that `is_time_locked` begin in the states in which the recorded ones did.
    """
    tables: dict[str, Any] = {
        "populations": {
            name: {"size": SIZE, **CELL, "recovery_baseline": _rounded(baseline)}
            for name, baseline in zip(names, design.baseline, strict=True)
        },
        "stimuli": {name: dict(table) for name, table in stimuli.items()},
    }
    if design.states > 1:
        hmm, profiles = estimate.hmm(design), map(_rounded, estimate.covariates.profile)
        tables["switching"] = {
            "next": _chances(hmm.transition * (1 - np.eye(design.states))),
            "profile": dict(zip(names, profiles, strict=True)),
        }
        if is_time_locked:
            tables["switching"]["initial"] = _chances(hmm.start[1])
    for path, entry in entries.items():
        table = tables
        for key, following in zip(path, path[1:], strict=False):
            table = table.setdefault(key, [] if isinstance(following, int) else {})
        if isinstance(table, list):
            table.append(entry)
        else:
            table[path[-1]] = entry
    return Network.from_dict(tables)
