"""The circuit that cell types and targets describe, and its prior.

The prior is on what can be judged without knowing the neurons: each population's resting rate, and
the potential that each source contributes at rest. The resting potentials and the couplings follow
from those. Potentials are in softnesses above the reset, since spikes cannot tell another scale.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.basis import stimulus_table
from latentpop.inference.stimuli.epochs import peak_of
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording

#: Assumed. It is large enough to leave most of the shared fluctuations to the shared input.
SIZE = 4000
#: Seconds, as is usual. Bins of 10 ms cannot tell them from the time constants.
_REFRACTORY, _DELAY = 0.002, 0.001
#: A score is a standard normal, which is squashed to within so many sds.
_REACH = 3.0
#: Edges (s) of the time course of events, and of a stimulus that has no target.
_LAGS = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32)
#: Those of a signal with a target, whose current lags behind it as an opsin's does.
_OPSIN_LAGS = (0.0, 0.002, 0.006, 0.014, 0.03)
#: Seconds since the refractory period, on which the resting rate is solved for.
_AGES = np.append(0, np.geomspace(0.001, 100, 40))

Scale = Callable[[np.ndarray], np.ndarray]


def _linear(low: float, high: float) -> Scale:
    return lambda share: low + (high - low) * share


def _log(low: float, high: float) -> Scale:
    return lambda share: low * (high / low) ** share


def _signed(small: float, largest: float) -> Scale:
    """Linear up to about `small`, and logarithmic beyond, on both sides of 0."""
    return lambda share: small * np.sinh(np.arcsinh(largest / small) * (2 * share - 1))


#: Each spans what is known of cortical neurons, with a margin. Two thirds of a prior's mass lie in
#: the middle third of its range. The slow jump stands for its mean effect at rest.
_NEURON = {
    "tau_mem": _log(0.003, 0.06),
    "threshold": _linear(-4, 20),
    "tau_syn": _log(0.0005, 0.1),
    "threshold_spread": _log(0.05, 8),
    "adaptation_jump.1": _log(0.03, 30),
    "adaptation_tau.1": _log(0.01, 0.3),
    "adaptation_jump.2": _log(0.01, 10),
    "adaptation_tau.2": _log(0.2, 2),
}
#: The potential from a source at rest. Excitation alone becomes unstable near the middle of the
#: range, so the prior favours neither verdict on stabilisation.
_SIGNED_SOURCE, _FREE_SOURCE = _log(0.05, 50), _signed(1, 50)
#: At a stimulus's peak. An opsin may excite or inhibit, and a brief pulse needs a large current.
_TARGET_GAIN, _OTHER_GAIN, _GAIN_SPREAD = _signed(4, 800), _signed(2, 100), _log(0.05, 3)
_OPSIN_TAU = _log(0.0005, 0.03)
_INPUT_TAU, _INPUT_GAIN = _log(0.005, 2), _log(0.02, 10)
#: The factor by which a population's resting rate may differ from that of its recorded units.
_RATE_FACTOR = 5.0


class Model:
    """`rates` (populations,) are the recorded ones at rest, in Hz."""

    def __init__(
        self,
        names: Sequence[str],
        roles: Roles,
        rates: np.ndarray,
        stimulus_times: StimulusTimes,
        recording: Recording,
    ) -> None:
        self.names, self._scales = tuple(names), dict[str, Scale]()
        self._input = "input"
        while self._input in (*names, *stimulus_times.timings):
            self._input += "_"
        self._stimuli = {
            name: _timing_table(name, name in roles.targets, stimulus_times, recording)
            for name in stimulus_times.timings
        }
        self._opsins = [name for name in roles.targets if "values" in self._stimuli[name]]
        #: The value that is farthest from 0, of each signal with a target.
        self.strongest = {
            name: max(
                np.concatenate([t.values for t in stimulus_times.timings[name].values()]), key=abs
            )
            for name in self._opsins
        }
        self._reached = {name: roles.targets.get(name, names) for name in self._stimuli}
        self._signs = [(n in roles.excitatory) - (n in roles.inhibitory) for n in names]
        #: (populations,) whether each is a target, so that its neurons differ in their gain.
        self.is_target = np.isin(names, [n for each in roles.targets.values() for n in each])

        self._scales[f"{self._input}.tau"] = _INPUT_TAU
        for name, rate, is_target in zip(names, rates, self.is_target, strict=True):
            own = _NEURON | {"resting_potential": _log(rate / _RATE_FACTOR, rate * _RATE_FACTOR)}
            own |= {"input_spread": _GAIN_SPREAD} if is_target else {}
            own[f"gain.{self._input}"] = _INPUT_GAIN
            for source, sign in zip(names, self._signs, strict=True):
                own[f"coupling.{source}"] = _SIGNED_SOURCE if sign else _FREE_SOURCE
            self._scales |= {f"{name}.{key}": scale for key, scale in own.items()}
        self._peaks: dict[str, float] = {}
        for stimulus, timings in stimulus_times.timings.items():
            is_opsin = stimulus in self._opsins
            self._scales |= {f"{stimulus}.tau": _OPSIN_TAU} if is_opsin else {}
            for name in self._reached[stimulus]:
                for label in self._gains(name, stimulus)[: 1 if is_opsin else None]:
                    self._scales[label] = _TARGET_GAIN if stimulus in roles.targets else _OTHER_GAIN
                    self._peaks[label] = peak_of(*timings.values()) or 1.0
        self.dimension = len(self._scales)
        #: With ranges that serve only to name the unknowns.
        self.network = self.with_ranges(defaultdict(lambda: (0.5, 1.0)))

    def _gains(self, name: str, stimulus: str) -> list[str]:
        return [
            f"{name}.gain.{stimulus}.{j}" for j in range(1, len(self._stimuli[stimulus]["lags"]))
        ]

    def with_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> Network:
        def unknown(label: str) -> dict[str, float]:
            return dict(zip(("low", "high"), ranges[label], strict=True))

        populations: dict[str, dict[str, Any]] = {}
        for name, is_target in zip(self.names, self.is_target, strict=True):
            keys = ["resting_potential", *(key for key in _NEURON if "." not in key)]
            own: dict[str, Any] = {"size": SIZE, "refractory": _REFRACTORY, "delay": _DELAY}
            own |= {
                key: unknown(f"{name}.{key}") for key in keys + ["input_spread"] * int(is_target)
            }
            for key in ("adaptation_jump", "adaptation_tau"):
                own[key] = [unknown(f"{name}.{key}.{j}") for j in (1, 2)]
            populations[name] = own
        coupling = {
            name: {source: unknown(f"{name}.coupling.{source}") for source in self.names}
            for name in self.names
        }
        gain = {name: unknown(f"{name}.gain.{self._input}") for name in self.names}
        shared = {self._input: {"tau": unknown(f"{self._input}.tau"), "gain": gain}}
        stimuli = {}
        for stimulus, table in self._stimuli.items():
            gains = {n: [*map(unknown, self._gains(n, stimulus))] for n in self._reached[stimulus]}
            stimuli[stimulus] = table | {"gain": gains}
        return Network(populations, coupling, shared_inputs=shared, stimuli=stimuli)

    def values(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns (sets, dimension) in the network's order, and about their resting rates."""
        shares = (np.tanh(scores.T / _REACH) + 1) / 2
        found = {
            label: scale(share) / self._peaks.get(label, 1.0)
            for (label, scale), share in zip(self._scales.items(), shares, strict=True)
        }
        for stimulus in self._opsins:
            left = np.exp(
                -np.array([*_OPSIN_LAGS[:-1], np.inf])[:, None] / found[f"{stimulus}.tau"]
            )
            for name in self._reached[stimulus]:
                labels = self._gains(name, stimulus)
                found |= dict(zip(labels, -np.diff(left, axis=0) * found[labels[0]], strict=True))
        rates = np.array([found[f"{name}.resting_potential"] for name in self.names])
        for name, rate in zip(self.names, rates, strict=True):
            found[f"{name}.adaptation_jump.2"] /= found[f"{name}.adaptation_tau.2"] * rate
            drive = drive_for(rate, {key: found[f"{name}.{key}"] for key in _NEURON})
            for source, sign, firing in zip(self.names, self._signs, rates, strict=True):
                potential = (
                    (sign or 1) * found[f"{name}.coupling.{source}"] / self._signs.count(sign)
                )
                found[f"{name}.coupling.{source}"] = potential / (found[f"{name}.tau_mem"] * firing)
                drive -= potential
            found[f"{name}.resting_potential"] = drive
        return np.column_stack([found[label] for label in self.network.unknowns]), rates.T


def _timing_table(
    name: str, is_targeted: bool, stimulus_times: StimulusTimes, recording: Recording
) -> dict[str, Any]:
    table = stimulus_table(name, stimulus_times, recording)
    longest = table.pop("lags")[-1]
    if is_targeted and "values" in table:
        return table | {"lags": list(_OPSIN_LAGS)}
    return table | {"lags": [0.0, *(end for start, end in pairwise(_LAGS) if start < longest)]}


def drive_for(rate: np.ndarray, neuron: Mapping[str, np.ndarray]) -> np.ndarray:
    """The steady input (sets,) that gives about this `rate`, by Newton's method.

    It is the renewal formula, with the adaptation from earlier spikes at the population's rate.
    """
    tau_mem, threshold, spread = (
        neuron[key][:, None, None] for key in ("tau_mem", "threshold", "threshold_spread")
    )
    widths, ages = np.diff(_AGES), (_AGES[1:] + _AGES[:-1]) / 2
    own = sum(
        neuron[f"adaptation_jump.{j}"][:, None]
        * np.exp(-(ages + _REFRACTORY) / neuron[f"adaptation_tau.{j}"][:, None])
        for j in (1, 2)
    )
    pieces = -np.expm1(-np.asarray(own)) * widths
    earlier = rate[:, None] * (pieces[:, ::-1].cumsum(1)[:, ::-1] - pieces / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    barrier = threshold + spread * nodes[:, None] + (own + earlier)[:, None]
    charged, weights = -np.expm1(-ages / tau_mem), weights / weights.sum()

    drive = neuron["threshold"] + np.log(rate) + earlier[:, 0] / 2
    for _ in range(7):
        hazard = widths * np.exp((drive[:, None, None] * charged - barrier).clip(-30, 12))
        lived = np.exp(hazard - hazard.cumsum(-1)) * -np.expm1(-hazard) / hazard * widths
        rates = 1 / (_REFRACTORY + lived.sum(-1))
        pushed = (hazard * charged).cumsum(-1) - hazard * charged * (1 - 1 / (2 + hazard))
        mean, slope = rates @ weights, (rates**2 * (lived * pushed).sum(-1)) @ weights
        drive = drive + np.log(rate / mean) / np.maximum(slope / mean, 0.05)
    return drive
