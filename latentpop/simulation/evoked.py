"""A circuit's mean response to stimuli, over trials of the finite-size population equation.

Each trial also runs as a control, with the same noise and no stimulus. In each bin,

    response = mean(evoked) - slope (mean(control) - usual rate),    slope = covariance / variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.runs import PopulationRun
from latentpop.simulation.protocol import Prelude
from latentpop.simulation.switching import draw_paths

#: Seconds of free running before time 0. A run begins at the circuit's usual rates, so its slow
#: adaptation is about right from the start.
_PRELUDE = 1.0
#: The age bins' resolution and their oldest age (s). A mean over trials needs no finer cohorts.
_RESOLUTION, _OLDEST = 0.8, 0.8
#: Bins over which the control variate's coefficient is averaged, since trials are few.
_POOLED = 5


class Trials(NamedTuple):
    """These are rates (trials, bins, populations) in Hz. A trial has the same noise in each."""

    evoked: list[np.ndarray]  # for each stimulus
    control: np.ndarray | None  # without any; None if the circuit has a time course of its own

    def means(self) -> list[np.ndarray]:
        """Return the means over trials. The control's mean moves by chance, which is taken off."""
        if self.control is None:
            return [evoked.mean(0) for evoked in self.evoked]
        means, rest = [], self.control.mean((0, 1))
        for evoked in self.evoked:
            control = self.control[:, : evoked.shape[1]]
            centred = control - control.mean(0)
            products = np.array([(centred * evoked).mean(0), (centred**2).mean(0)])
            covariance, variance = uniform_filter1d(products, _POOLED, axis=1)
            slope = np.maximum(covariance, 0) / (variance + 1e-12)
            means.append(np.maximum(evoked.mean(0) - slope * (control.mean(0) - rest), 0))
        return means


def run_protocols(
    circuit: Circuit,
    rates: np.ndarray,
    stimuli: Sequence[np.ndarray],
    steps: int,
    bin_steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
) -> Trials:
    """Run one parameter set through each of the `stimuli` (steps, signals), from time 0.

    Populations without an initial rate start from `rates` (populations,) Hz. The control lasts
    `steps`, and no stimulus may last longer. All lengths are whole bins.
    """
    initial = circuit.initial_rate.numpy()
    age_bins = choose_age_bins(circuit, step, _RESOLUTION, _OLDEST)
    is_held = np.isfinite(initial[0])
    is_steady = not is_held.any() and circuit.chain is None
    chance = np.minimum(step * np.where(is_held, initial, rates), 1)
    prelude = Prelude(chance, is_held, 0, 0 if is_held.all() else math.ceil(_PRELUDE / step))
    silence = np.zeros((prelude.free_steps + steps, len(circuit.stimuli)))
    onsets = [int(np.append(stimulus.any(1), True).argmax()) for stimulus in stimuli]
    per_hertz = bin_steps * step * circuit.size[0].numpy()

    def binned(counts: np.ndarray) -> np.ndarray:
        return counts.reshape(len(counts), -1, bin_steps, len(rates)).sum(2) / per_hertz

    vectors, controls = [], []
    for first in range(0, trials, LANES):
        lanes = min(LANES, trials - first)
        paths = draw_paths(circuit, steps, step, lanes, random)
        run = PopulationRun(circuit, step, age_bins, prelude, paths, random, silence)
        run.advance(0)
        # Until its onset, a protocol is the control.
        control, evoked = np.zeros((lanes, 0, len(rates))), {}
        for place in np.argsort(onsets).tolist():
            control = np.hstack([control, run.advance(onsets[place]).counts])
            rest = run.fork().follow(stimuli[place][onsets[place] :]).counts
            evoked[place] = binned(np.hstack([control, rest]))
        vectors.append([evoked[place] for place in range(len(stimuli))])
        if is_steady:
            controls.append(binned(np.hstack([control, run.advance(steps).counts])))
    evoked_rates = [*map(np.concatenate, zip(*vectors, strict=True))]
    return Trials(evoked_rates, np.concatenate(controls) if is_steady else None)
