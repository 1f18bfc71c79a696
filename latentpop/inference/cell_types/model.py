"""The circuit that cell types and targets describe, and its prior.

The prior is on what can be judged without knowing the neurons: each population's resting rate, and
the potential that each source contributes at rest. The resting potentials and the couplings follow
from those. Potentials are in softnesses above the reset, since spikes cannot tell another scale.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from latentpop.inference.request import stated_names
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.basis import stimulus_table
from latentpop.inference.stimuli.epochs import peak_of
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.model.parameters import LogRange, Range
from latentpop.recording import Recording

#: The assumed neurons in a population: enough to leave most fluctuations to the shared input.
SIZE = 4000
#: Seconds. These usual values are assumed, as bins of 10 ms cannot tell them from time constants.
_REFRACTORY, _DELAY = 0.002, 0.001
#: Edges (s) of the time course of a signal with a target, whose current lags as an opsin's does.
_OPSIN_LAGS = (0.0, 0.002, 0.006, 0.014, 0.03)


class _SignedRange(NamedTuple):
    """This range is linear up to about `small` and logarithmic beyond, on both sides of 0."""

    small: float
    largest: float

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.small * np.sinh(np.arcsinh(self.largest / self.small) * (2 * share - 1))


#: Each spans what is known of cortical neurons, with a margin. Two thirds of a prior's mass lie in
#: the middle third of its range. The slow jump stands for its mean effect at rest.
_NEURON = {
    "tau_mem": LogRange(0.003, 0.06),
    "threshold": Range(-4, 20),
    "tau_syn": LogRange(0.0005, 0.1),
    "threshold_spread": LogRange(0.05, 8),
    "adaptation_jump.1": LogRange(0.03, 30),
    "adaptation_tau.1": LogRange(0.01, 0.3),
    "adaptation_jump.2": LogRange(0.01, 10),
    "adaptation_tau.2": LogRange(0.2, 2),
}


class Model:
    """A model maps *scores*, which are standard normal under the prior, to a network's unknowns.

    `rates` (populations,) are the recorded ones at rest, in Hz.
    """

    def __init__(
        self, recording: Recording, roles: Roles, stimulus_times: StimulusTimes, rates: np.ndarray
    ) -> None:
        self.names = names = tuple(stated_names(recording))
        self._input = "input"
        while self._input in (*names, *stimulus_times.timings):
            self._input += "_"
        self._stimuli = {
            name: _timing_table(name, name in roles.targets, stimulus_times, recording)
            for name in stimulus_times.timings
        }
        self._opsins = [name for name in roles.targets if "values" in self._stimuli[name]]
        #: The value that is farthest from 0, of each signal with a target.
        self.strongest = {}
        for name in self._opsins:
            values = np.concatenate([t.values for t in stimulus_times.timings[name].values()])
            self.strongest[name] = max(values, key=abs)
        self._reached = {name: roles.targets.get(name, names) for name in self._stimuli}
        self._signs = [(n in roles.excitatory) - (n in roles.inhibitory) for n in names]
        #: (populations,) whether each is a target, so that its neurons differ in their gain.
        self._is_target = np.isin(names, [n for each in roles.targets.values() for n in each])

        self._scales: dict[str, Any] = {f"{self._input}.tau": LogRange(0.005, 2)}
        for name, rate, is_target in zip(names, rates, self._is_target, strict=True):
            scales = self._population_scales(rate, is_target)
            self._scales |= {f"{name}.{key}": scale for key, scale in scales.items()}
        self._peaks: dict[str, float] = {}
        for stimulus, timings in stimulus_times.timings.items():
            if is_opsin := stimulus in self._opsins:
                self._scales[f"{stimulus}.tau"] = LogRange(0.0005, 0.03)
            # At the peak. An opsin may excite or inhibit, and a brief pulse needs a large current.
            gain = _SignedRange(4, 800) if stimulus in roles.targets else _SignedRange(2, 100)
            for name in self._reached[stimulus]:
                for label in self._gains(name, stimulus)[: 1 if is_opsin else None]:
                    self._scales[label] = gain
                    self._peaks[label] = peak_of(*timings.values()) or 1.0
        self.dimension = len(self._scales)
        #: With ranges that serve only to name the unknowns.
        self.network = self.with_ranges(defaultdict(lambda: (0.5, 1.0)))

    def _population_scales(self, rate: float, is_target: bool) -> dict[str, Any]:
        """Return the scales of a population whose recorded units rest at `rate` Hz.

        Its resting potential stands for its rate, and a coupling for the potential from a source.
        Excitation alone becomes unstable near the middle of that range, so the prior favours
        neither verdict on stabilisation.
        """
        resting = LogRange(rate / 5.0, rate * 5.0)  # the population may differ from its units
        scales: dict[str, Any] = _NEURON | {"resting_potential": resting}
        scales |= {"input_spread": LogRange(0.05, 3)} if is_target else {}
        scales[f"gain.{self._input}"] = LogRange(0.02, 10)
        for source, sign in zip(self.names, self._signs, strict=True):
            scales[f"coupling.{source}"] = LogRange(0.05, 50) if sign else _SignedRange(1, 50)
        return scales

    def _gains(self, name: str, stimulus: str) -> list[str]:
        edges = len(self._stimuli[stimulus]["lags"])
        return [f"{name}.gain.{stimulus}.{j}" for j in range(1, edges)]

    def with_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> Network:
        """Build the network in which each unknown has the given range."""

        def unknown(label: str) -> dict[str, float]:
            return dict(zip(("low", "high"), ranges[label], strict=True))

        populations, coupling = {}, {}
        for name, is_target in zip(self.names, self._is_target, strict=True):
            keys = ["resting_potential", *(key for key in _NEURON if "." not in key)]
            keys += ["input_spread"] if is_target else []
            neuron: dict[str, Any] = {"size": SIZE, "refractory": _REFRACTORY, "delay": _DELAY}
            neuron |= {key: unknown(f"{name}.{key}") for key in keys}
            for key in ("adaptation_jump", "adaptation_tau"):
                neuron[key] = [unknown(f"{name}.{key}.{j}") for j in (1, 2)]
            populations[name] = neuron
            coupling[name] = {source: unknown(f"{name}.coupling.{source}") for source in self.names}
        gain = {name: unknown(f"{name}.gain.{self._input}") for name in self.names}
        shared = {self._input: {"tau": unknown(f"{self._input}.tau"), "gain": gain}}
        stimuli = {}
        for stimulus, table in self._stimuli.items():
            gains = {n: [*map(unknown, self._gains(n, stimulus))] for n in self._reached[stimulus]}
            stimuli[stimulus] = table | {"gain": gains}
        return Network(populations, coupling, shared_inputs=shared, stimuli=stimuli)

    def values(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns (sets, unknowns), and about the resting rates (sets, populations)."""
        reach = 3.0  # sds within which a score is squashed
        shares = (np.tanh(scores.T / reach) + 1) / 2
        found = {
            label: scale.quantile(share) / self._peaks.get(label, 1.0)
            for (label, scale), share in zip(self._scales.items(), shares, strict=True)
        }
        for stimulus in self._opsins:
            edges = np.array([*_OPSIN_LAGS[:-1], np.inf])[:, None]
            left = np.exp(-edges / found[f"{stimulus}.tau"])
            for name in self._reached[stimulus]:
                labels = self._gains(name, stimulus)
                found |= dict(zip(labels, -np.diff(left, axis=0) * found[labels[0]], strict=True))
        rates = np.array([found[f"{name}.resting_potential"] for name in self.names])
        for name, rate in zip(self.names, rates, strict=True):
            found[f"{name}.adaptation_jump.2"] /= found[f"{name}.adaptation_tau.2"] * rate
            drive = drive_for(rate, {key: found[f"{name}.{key}"] for key in _NEURON})
            for source, sign, firing in zip(self.names, self._signs, rates, strict=True):
                label = f"{name}.coupling.{source}"
                potential = (sign or 1) * found[label] / self._signs.count(sign)
                found[label] = potential / (found[f"{name}.tau_mem"] * firing)
                drive -= potential
            found[f"{name}.resting_potential"] = drive
        return np.column_stack([found[label] for label in self.network.unknowns]), rates.T


def _timing_table(
    name: str, is_targeted: bool, stimulus_times: StimulusTimes, recording: Recording
) -> dict[str, Any]:
    """Return a stimulus's table for the network, with the lags of its time course in seconds."""
    table = stimulus_table(name, stimulus_times, recording)
    longest = table.pop("lags")[-1]
    if is_targeted and "values" in table:
        return table | {"lags": list(_OPSIN_LAGS)}
    lags = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32)
    return table | {"lags": [0.0, *(end for start, end in pairwise(lags) if start < longest)]}


def drive_for(rate: np.ndarray, neuron: Mapping[str, np.ndarray]) -> np.ndarray:
    """Find the steady input (sets,) that gives about this `rate` (Hz), by Newton's method.

    It is the renewal formula, with the adaptation from earlier spikes at the population's rate.
    """
    keys = ("tau_mem", "threshold", "threshold_spread")
    tau_mem, threshold, spread = (neuron[key][:, None, None] for key in keys)
    edges = np.append(0, np.geomspace(0.001, 100, 40))  # s since the refractory period
    widths, ages = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    last = sum(
        neuron[f"adaptation_jump.{j}"][:, None]
        * np.exp(-(ages + _REFRACTORY) / neuron[f"adaptation_tau.{j}"][:, None])
        for j in (1, 2)
    )
    areas = -np.expm1(-np.asarray(last)) * widths
    earlier = rate[:, None] * (areas[:, ::-1].cumsum(1)[:, ::-1] - areas / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    barrier = threshold + spread * nodes[:, None] + (last + earlier)[:, None]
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
