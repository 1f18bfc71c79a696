"""The moments of a circuit: quickly and smoothly without noise, and as they are with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.model import Model
from latentpop.inference.cell_types.responses import WIDTHS, Measured, Moments, changes, spreads_of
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
#: One ladder for all parameter sets keeps the moments smooth in them. It reaches back 0.3 s.
LADDER = build_ladder((4, 3, 3, 2, 2, 2))
#: Bins in which a noise-free run comes to rest, and for which its rest is then watched.
_SETTLING, _WATCHED = 40, 2 * WIDTHS[-1] + 8
#: The kick (sd) to the shared input that shows the circuit's linear response to it.
_KICK = 0.2
#: Bins for which the strongest recorded level is held, and for which its release is watched.
_HELD, _RELEASED = 30, 25
#: Trials with noise. Their control variate makes them worth several times as many recorded ones.
_TRIALS = 32
_BIN_STEPS = round(BIN / COARSE_STEP)


class Rested(NamedTuple):
    """Noise-free circuits that have come to rest."""

    circuit: Circuit
    groups: Groups
    run: NoiseFreeRun

    @property
    def shares(self) -> np.ndarray:
        """(groups, populations) each group's share of its population."""
        sizes = self.groups.size[0].numpy()[:, None]
        return np.eye(self.circuit.size.shape[1])[self.groups.population] * (
            sizes / self.circuit.size[0].numpy()
        )


def come_to_rest(circuit: Circuit, rates: np.ndarray, groups: Groups | None = None) -> Rested:
    groups = groups or split_populations(circuit, COARSE_STEP, SIMULATION_POINTS)
    run = NoiseFreeRun(circuit, groups, rates, COARSE_STEP, LADDER)
    run.rest(_SETTLING * _BIN_STEPS)
    return Rested(circuit, groups, run)


def lane_blocks(count: int) -> list[slice]:
    """So many parameter sets, in the blocks that one run takes."""
    return [slice(first, min(first + LANES, count)) for first in range(0, count, LANES)]


def _binned(rates: np.ndarray) -> np.ndarray:
    return rates.reshape(len(rates), -1, _BIN_STEPS, rates.shape[-1]).mean(2).astype(float)


class Equations:
    def __init__(self, model: Model, recorded: Measured) -> None:
        self.model, self.recorded = model, recorded
        circuit = build_circuit(model.network, np.ones(len(model.network.unknowns)))
        self._stimuli: dict[float, list[np.ndarray]] = {COARSE_STEP: [], STEP: []}
        for condition in recorded.epochs.conditions:
            times = StimulusTimes({name: {None: t} for name, t in condition.timings.items()})
            for step, sampled in self._stimuli.items():
                steps = len(condition.epochs) * round(BIN / step)
                sampled.append(sample_stimuli(times.apply(circuit, 0), step, 0, steps))
        self._probes = []
        for name, level in model.strongest.items():
            timing = Timing(np.array([0, _HELD * BIN]), np.array([level, 0]), False)
            alone = [
                s._replace(timing=timing._replace(values=timing.values * (s.name == name)))
                for s in circuit.stimuli
            ]
            steps = (_HELD + _RELEASED) * _BIN_STEPS
            self._probes.append(
                sample_stimuli(replace(circuit, stimuli=tuple(alone)), COARSE_STEP, 0, steps)
            )

    def group_means(self, rested: Rested) -> tuple[np.ndarray, np.ndarray]:
        """The groups' means (sets, rows, groups), and their rest (sets, bins, groups)."""
        rest = _binned(rested.run.fork().rest(_WATCHED * _BIN_STEPS))
        evoked = [_binned(rested.run.fork().follow(s)) for s in self._stimuli[COARSE_STEP]]
        return np.hstack([rest.mean(1, keepdims=True), *evoked]), rest

    def noise_free(self, scores: np.ndarray) -> np.ndarray:
        """The flat moments (sets, moments)."""
        values, rates = self.model.values(scores)
        blocks = lane_blocks(len(scores))
        return np.vstack([self._noise_free(values[b], rates[b]).flat() for b in blocks])

    def _noise_free(self, values: np.ndarray, rates: np.ndarray) -> Moments:
        rested = come_to_rest(build_circuit(self.model.network, values), rates)
        (by_group, rest), shares = self.group_means(rested), rested.shares
        means = by_group @ shares

        # The input is a sum of such kicks, whose variance in a bin is 2 BIN / tau.
        kicked = _binned(rested.run.fork(_KICK).rest(_WATCHED * _BIN_STEPS))
        response = (kicked - rest) @ shares / (_KICK * self.recorded.rates)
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
        return Moments(means, fluctuations, spreads, np.log(peaks / self.recorded.highest))

    def noisy(self, scores: np.ndarray, noise_free: np.ndarray, seed: int) -> np.ndarray:
        """The flat moments of one set, with the spreads of its `noise_free` ones."""
        values, rates = self.model.values(scores[None])
        circuit, stimuli = build_circuit(self.model.network, values), self._stimuli[STEP]
        bin_steps = round(BIN / STEP)
        steps = max([2 * _WATCHED * bin_steps, *map(len, stimuli)])
        random = np.random.default_rng(seed)
        trials = run_protocols(circuit, rates[0], stimuli, steps, bin_steps, STEP, _TRIALS, random)
        rest, usual = trials.control.mean((0, 1)), self.recorded.rates

        counting = np.diag(rest / (BIN * circuit.size[0].numpy() * usual**2))
        fluctuations = []
        for width in WIDTHS:
            step = changes(trials.control / usual, width).reshape(-1, len(rest))
            fluctuations.append(step.T @ step / (2 * len(step)) - counting / width)
        simulated = np.append(np.vstack([rest, *trials.means()]), fluctuations)
        return np.append(simulated, noise_free[len(simulated) :])


def build_equations(recording: Recording, roles: Roles, stimulus_times: StimulusTimes) -> Equations:
    names, stimulus_times = stated_names(recording), stimulus_times.of_trials(recording.trial_ids)
    aimed = [[s for s, reached in roles.targets.items() if name in reached] for name in names]
    recorded = Measured(
        cut_epochs(recording, stimulus_times), label_indices(recording, names), aimed
    )
    return Equations(Model(names, roles, recorded.rates, stimulus_times, recording), recorded)
