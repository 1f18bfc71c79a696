"""The moments of a circuit, from the population equation without noise and with it.

Without noise they are quick to compute, and smooth in the unknowns. With noise they are what a
recording would show, and serve to correct the noise-free ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.model import Model
from latentpop.inference.cell_types.responses import WIDTHS, Measured, Moments, changes, spreads_of
from latentpop.inference.cell_types.settings import Settings
from latentpop.inference.request import label_indices, stated_names
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.epochs import BIN, cut_epochs
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.stimuli import Timing
from latentpop.recording import Recording
from latentpop.simulation.age_bins import build_ladder
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.evoked import run_protocols
from latentpop.simulation.noise_free import NoiseFreeRun
from latentpop.simulation.scheme import SIMULATION_POINTS, Groups, sample_stimuli, split_populations

#: Seconds per step without noise and with it. The second corrects the errors of the first.
COARSE_STEP, STEP = 0.002, 0.001
_BIN_STEPS = round(BIN / COARSE_STEP)
#: The same age bins for all parameter sets keep the moments smooth. They reach back 0.3 s.
_AGE_BINS = build_ladder((4, 3, 3, 2, 2, 2))
#: Bins for which a circuit's rest is watched, and for which a probe holds a stimulus.
_WATCHED, _HELD = 2 * WIDTHS[-1] + 8, 30


class Rested(NamedTuple):
    """These are noise-free circuits that have come to rest."""

    circuit: Circuit
    groups: Groups
    run: NoiseFreeRun

    @property
    def shares(self) -> np.ndarray:
        """This is each group's share (groups, populations) of its population."""
        parts, sizes = self.groups.size[0].numpy()[:, None], self.circuit.size[0].numpy()
        return np.eye(len(sizes))[self.groups.population] * (parts / sizes)


def come_to_rest(circuit: Circuit, rates: np.ndarray, groups: Groups | None = None) -> Rested:
    """Let up to LANES circuits settle, from `rates` (sets, populations) in Hz."""
    settling = 40  # bins
    groups = groups or split_populations(circuit, COARSE_STEP, SIMULATION_POINTS)
    run = NoiseFreeRun(circuit, groups, rates, COARSE_STEP, _AGE_BINS)
    run.rest(settling * _BIN_STEPS)
    return Rested(circuit, groups, run)


def vectors(count: int) -> list[slice]:
    """Cut so many parameter sets into the vectors of lanes that one run takes."""
    return [slice(first, min(first + LANES, count)) for first in range(0, count, LANES)]


def _binned(rates: np.ndarray) -> np.ndarray:
    return rates.reshape(len(rates), -1, _BIN_STEPS, rates.shape[-1]).mean(2).astype(float)


def _probe(circuit: Circuit, name: str, level: float, released: int = 25) -> np.ndarray:
    """Sample one stimulus (steps, signals) that holds `level`, and is then off for some bins."""
    timing = Timing(np.array([0, _HELD * BIN]), np.array([level, 0]), False)
    silence = timing._replace(values=timing.values * 0)
    alone = tuple(s._replace(timing=timing if s.name == name else silence) for s in circuit.stimuli)
    steps = (_HELD + released) * _BIN_STEPS
    return sample_stimuli(replace(circuit, stimuli=alone), COARSE_STEP, 0, steps)


class Equations:
    """These give the moments of the `model` under the conditions that were `recorded`."""

    def __init__(
        self, recording: Recording, roles: Roles, stimulus_times: StimulusTimes, settings: Settings
    ) -> None:
        names, timed = stated_names(recording), stimulus_times.of_trials(recording.trial_ids)
        aimed = [[s for s, reached in roles.targets.items() if name in reached] for name in names]
        epochs = cut_epochs(recording, timed)
        self.recorded = Measured(epochs, label_indices(recording, names), aimed)
        self.model = Model(recording, roles, timed, self.recorded.rates)
        self.settings = settings
        circuit = build_circuit(self.model.network, np.ones(len(self.model.network.unknowns)))
        self._stimuli: dict[float, list[np.ndarray]] = {COARSE_STEP: [], STEP: []}
        for condition in epochs.conditions:
            times = StimulusTimes({name: {None: t} for name, t in condition.timings.items()})
            for step, sampled in self._stimuli.items():
                steps = len(condition.epochs) * round(BIN / step)
                sampled.append(sample_stimuli(times.apply(circuit, 0), step, 0, steps))
        self._probes = [_probe(circuit, *each) for each in self.model.strongest.items()]

    def group_means(self, rested: Rested) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups' means (sets, rows, groups) and rest (sets, bins, groups), in Hz."""
        rest = _binned(rested.run.fork().rest(_WATCHED * _BIN_STEPS))
        evoked = [_binned(rested.run.fork().follow(s)) for s in self._stimuli[COARSE_STEP]]
        return np.hstack([rest.mean(1, keepdims=True), *evoked]), rest

    def noise_free(self, scores: np.ndarray) -> np.ndarray:
        """Compute the flat moments (sets, moments) of `scores` (sets, dimension), without noise."""
        values, rates = self.model.values(scores)
        return np.vstack([self._noise_free(values[v], rates[v]) for v in vectors(len(scores))])

    def _noise_free(self, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        rested = come_to_rest(build_circuit(self.model.network, values), rates)
        (by_group, rest), shares = self.group_means(rested), rested.shares
        means = by_group @ shares

        # The shared input is a sum of small kicks, whose variance in a bin is 2 BIN / tau.
        kick = 0.2  # sds of the input; it shows the circuit's linear response
        kicked = _binned(rested.run.fork(kick).rest(_WATCHED * _BIN_STEPS))
        response = (kicked - rest) @ shares / (kick * self.recorded.rates)
        response = np.pad(response, [(0, 0), (2 * WIDTHS[-1], 0), (0, 0)])
        steps = [changes(response, width) for width in WIDTHS]
        fluctuations = np.stack([step.swapaxes(1, 2) @ step for step in steps], 1)
        fluctuations *= BIN / rested.circuit.input_tau.numpy()[..., None, None]

        variances = [
            spreads_of(by_group[:, 0], driven @ by_group, share)
            for driven, share in zip(self.recorded.driven.T, shares.T, strict=True)
        ]
        spreads = np.sqrt(np.maximum(np.stack(variances, -1), 0) + 1e-6)

        peaks = np.tile(self.recorded.highest, (len(values), 1))
        for probe in self._probes:
            released = _binned(rested.run.fork().follow(probe))[:, _HELD + 3 :] @ shares
            peaks = np.maximum(peaks, released.max(1))
        return Moments(means, fluctuations, spreads, np.log(peaks / self.recorded.highest)).flat()

    def noisy(self, scores: np.ndarray, noise_free: np.ndarray, seed: int) -> np.ndarray:
        """Simulate the flat moments of one set. The spreads and overshoots stay `noise_free`."""
        values, rates = self.model.values(scores[None])
        circuit, stimuli = build_circuit(self.model.network, values), self._stimuli[STEP]
        bin_steps = round(BIN / STEP)
        steps = max([2 * _WATCHED * bin_steps, *map(len, stimuli)])
        count, random = self.settings.trials, np.random.default_rng(seed)
        trials = run_protocols(circuit, rates[0], stimuli, steps, bin_steps, STEP, count, random)
        assert trials.control is not None  # this circuit has no time course of its own
        rest, usual = trials.control.mean((0, 1)), self.recorded.rates

        counting = np.diag(rest / (BIN * circuit.size[0].numpy() * usual**2))
        fluctuations = []
        for width in WIDTHS:
            step = changes(trials.control / usual, width).reshape(-1, len(rest))
            fluctuations.append(step.T @ step / (2 * len(step)) - counting / width)
        simulated = np.append(np.vstack([rest, *trials.means()]), fluctuations)
        return np.append(simulated, noise_free[len(simulated) :])
