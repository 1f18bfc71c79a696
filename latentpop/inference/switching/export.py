"""The fitted switching model as a `Network`, whose neurons draw their traits from the spreads."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from latentpop.inference.markov.likelihood import HMM
from latentpop.inference.markov.renewal import MODES, RECOVERY_TAUS, SIZE, TRACES
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.model import Design, coupling_of, tau_syn_of, transition_of
from latentpop.model.network import Network
from latentpop.simulation.renewal import mean_rate, renewal_rate, shift_to_rate

#: What the neurons of every population have in common.
NEURON = {
    "homeostasis": 1.0,
    "tau_mem": TAU_MEM,
    "resting_potential": 0.0,
    "recovery_tau": RECOVERY_TAUS.tolist(),
    "recovery_modes": MODES.tolist(),
}
#: The keys that lead to a value among the tables of a model file.
Keys = tuple[Any, ...]


class Values(NamedTuple):
    """These are the network's numbers, in its units. The first axes are draws and populations."""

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
def _even_normals(count: int, axes: int) -> np.ndarray:
    """Return standard normals (count, axes) that cover their space evenly, and never change."""
    engine = torch.quasirandom.SobolEngine(axes, scramble=True, seed=0)
    return ndtri(engine.draw(count, dtype=torch.float64).numpy())


def neuron_rates(
    design: Design, draw: Estimate, inputs: np.ndarray, occupancy: np.ndarray, count: int
) -> np.ndarray:
    """Return the steady rates (populations, count, states) in Hz of neurons that are drawn evenly.

    `inputs` (populations, states) are their mean log hazards.
    """
    p, s = design.split(draw.point), design.split_spreads(draw.spreads)
    scores = _even_normals(count, 2 + len(MODES) + design.states)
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


class Translation:
    """A translation turns the model's parameters into the network's values, near their `centre`.

    The network there gets the steady activities and the switches of the best fit's `hmm`. The
    hidden neurons fire `hidden_share` (populations,) times as fast as its units. If the network
    `is_given`, its levels were fitted as they stand. `shares` (states,) are those of the recorded
    time, if trials open in states of their own. The network's trials then do so too.
    """

    def __init__(
        self,
        design: Design,
        centre: Estimate,
        hmm: HMM[np.ndarray],
        is_given: bool,
        hidden_share: np.ndarray | float = 1.0,
        shares: np.ndarray | None = None,
    ) -> None:
        self.design, self.centre, self.hmm = design, centre, hmm
        self._is_given, self._shares = is_given, shares
        self.activity = (hidden_share * hmm.steady.T).T
        self._switches = hmm.transition * (1 - np.eye(design.states)) + 1e-30
        self.occupancy = hmm.start[0] if shares is None else shares
        p = design.split(centre.point)
        inputs = p.log_rate[:, None] + p.level
        self._inputs = inputs if is_given else self._match_activity(inputs)

    def _match_activity(self, inputs: np.ndarray) -> np.ndarray:
        """Adjust the mean log hazards (populations, states) until the neurons have the activity.

        The states' activities are measured on the recorded units, which need not be log-normal. So
        it is the activities that the network is given, and not the units' mean log hazards.
        """
        neurons, iterations = 512, 6  # they are spread evenly, so few give the mean rate well
        step, error, slope = np.ones_like(inputs), None, np.ones_like(inputs)
        for _ in range(iterations):  # the secant method, in bounded steps
            rates = neuron_rates(self.design, self.centre, inputs, self.occupancy, neurons)
            before, error = error, np.log(rates.mean(1) / self.activity)
            if before is not None:
                slope = ((error - before) * step / (step**2 + 1e-12)).clip(0.4, 4)
            step = (-error / slope).clip(-2, 2)
            inputs = inputs + step
        return inputs

    def steady(self, draw: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw's mean log hazard and its rough activity (Hz), by population and state."""
        change = self.design.split(draw.point - self.centre.point)
        rise = change.log_rate[:, None] + change.level
        widening = self.design.split_spreads(draw.spreads**2 - self.centre.spreads**2).rate
        factor = np.exp((rise + widening[:, None] / 2).clip(-5, 1))
        return self._inputs + rise, self.activity * factor

    def _staying(self, draw: Estimate) -> np.ndarray:
        """Return the log odds (states,) of staying, up to a constant and to first order.

        In the exact odds, a normal draw would make far too much of switches that were never seen.
        """
        p = self.design.split(draw.point)
        logs = np.log(transition_of(p, draw.covariates.distance, self.design.step))
        return logs.diagonal() - np.average(logs, 1, self._switches)

    def values(self, draws: Sequence[Estimate], latency_spreads: np.ndarray) -> Values:
        """Return the values of the `draws`, with their `latency_spreads` (draws, populations)."""
        design, rows, usual_staying = self.design, [], self._staying(self.centre)
        odds = self.hmm.transition.diagonal() / self._switches.sum(1)
        for draw, latency_spread in zip(draws, latency_spreads, strict=True):
            p, s = design.split(draw.point), design.split_spreads(draw.spreads)
            inputs, activity = self.steady(draw)
            # Levels count from that at the usual spike, which makes the threshold unique.
            usual = np.average(inputs, axis=1, weights=self.activity * self.hmm.start[0])
            threshold = -p.log_rate if self._is_given else -usual
            coupling = coupling_of(p.loop, activity)
            row = Values(
                threshold=threshold,
                threshold_spread=s.rate,
                gain_spread=s.gain,
                preference_spread=s.preference,
                latency_spread=latency_spread,
                recovery_jump=p.recovery,
                recovery_spread=s.unit_recovery,
                tau_syn=tau_syn_of(p.synapse, design.step),
                coupling=coupling / TAU_MEM,
                stimulus_gain=p.stimulus_gain,
                level=inputs + threshold[:, None] - coupling @ activity,
                dwell=design.step * (1 + odds * np.exp(self._staying(draw) - usual_staying)),
            )
            rows.append(row)
        return Values._make(np.array(column) for column in zip(*rows, strict=True))

    def network(
        self, names: Sequence[str], stimuli: Mapping[str, Any], entries: Mapping[Keys, Any]
    ) -> Network:
        """Build the network with these `entries`, which are numbers or ranges."""
        tables: dict[str, Any] = {
            "populations": {name: {"size": SIZE, **NEURON} for name in names},
            "stimuli": {name: dict(table) for name, table in stimuli.items()},
        }
        if self.design.states > 1:
            profile = self.centre.covariates.profile
            rounded = [[float(f"{value:.5g}") for value in row] for row in profile]
            chain = tables["switching"] = {
                "next": _chances(self._switches),
                "profile": dict(zip(names, rounded, strict=True)),
            }
            if self._shares is not None:
                chain.update(initial=_chances(self.hmm.start[1]), shares=_chances(self._shares))
        for keys, entry in entries.items():
            table = tables
            for key, following in pairwise(keys):
                table = table.setdefault(key, [] if isinstance(following, int) else {})
            if isinstance(table, list):
                table.append(entry)
            else:
                table[keys[-1]] = entry
        return Network.from_dict(tables)


def _chances(values: np.ndarray) -> list[Any]:
    return (values / values.sum(-1, keepdims=True)).round(9).tolist()


def named_values(
    values: Values, names: Sequence[str], stimuli: Mapping[str, Any]
) -> dict[str, tuple[Keys, np.ndarray]]:
    """Return each value's keys in a model file and its draws, by its name as an unknown."""
    has_states = values.dwell.shape[1] > 1
    columns = [(name, j) for name, table in stimuli.items() for j in range(len(table["lags"]) - 1)]
    with_states = ["gain_spread", "preference_spread", "latency_spread", "tau_syn"] * has_states
    found: dict[str, tuple[Keys, np.ndarray]] = {}
    for k, name in enumerate(names):
        for key in ("threshold", "threshold_spread", *with_states):
            found[f"{name}.{key}"] = ("populations", name, key), getattr(values, key)[:, k]
        for key in ("recovery_jump", "recovery_spread"):
            for j, draws in enumerate(getattr(values, key)[:, k].T):
                found[f"{name}.{key}.{j + 1}"] = ("populations", name, key, j), draws
        for source, draws in zip(names, values.coupling[:, k].T, strict=True) if has_states else ():
            found[f"{name}.coupling.{source}"] = ("coupling", name, source), draws
        for (source, j), draws in zip(columns, values.stimulus_gain[:, k].T, strict=True):
            found[f"{name}.gain.{source}.{j + 1}"] = ("stimuli", source, "gain", name, j), draws
        for j, draws in enumerate(values.level[:, k].T if has_states else ()):
            found[f"{name}.level.{j + 1}"] = ("switching", "level", name, j), draws
    for j, draws in enumerate(values.dwell.T if has_states else ()):
        found[f"switching.dwell.{j + 1}"] = ("switching", "dwell", j), draws
    return found
