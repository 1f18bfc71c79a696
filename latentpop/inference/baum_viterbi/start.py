"""Where Baum-Viterbi begins: spikes on a grid of steps, smoothed into counts."""

import math

import numpy as np
from scipy.signal import fftconvolve

from latentpop.inference.baum_viterbi.objective import Trains, stack_trials
from latentpop.inference.blocks import count_steps, thin
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording

#: The step (s) resolves the membrane, but memory grows with its inverse square.
_SHORTEST_STEP, _STEPS_PER_TAU_MEM = 0.0005, 5
#: The share of intervals that may be shorter than a step.
_CROWDED = 0.01
#: The shares of the mean rate that may be mixed into a smoothed one, to judge its width.
_FLOORS = np.array([0.01, 0.1, 0.3, 0.6])


def intervals_of(recording: Recording) -> np.ndarray:
    """Seconds between the successive spikes of each unit, within trials."""
    train = recording.trial_index * recording.num_units + recording.unit_index
    order = np.argsort(train, kind="stable")
    return np.diff(recording.times[order])[np.diff(train[order]) == 0]


def choose_step(circuit: Circuit, recording: Recording) -> float:
    """The longest step in which a neuron fires at most once, and its voltage moves little."""
    refractory, intervals = circuit.refractory[0].numpy(), intervals_of(recording)
    limits = [*refractory[refractory > 0], float(circuit.tau_mem.min()) / _STEPS_PER_TAU_MEM]
    if len(intervals) and not refractory.all():
        limits.append(np.quantile(intervals, _CROWDED))
    return float(f"{max(min(limits), _SHORTEST_STEP):.2g}")


def put_on_steps(
    recording: Recording, population: np.ndarray, refractory: np.ndarray, step: float
) -> tuple[Trains, np.ndarray, np.ndarray]:
    """The trains, the steps (trials, steps) within trials, and the spikes left out (units,)."""
    too_close, trials = np.zeros(recording.num_units, dtype=np.int64), []
    bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
    for duration, first, last in zip(recording.durations, bounds[:-1], bounds[1:], strict=True):
        spikes = np.zeros((count_steps(duration, step), recording.num_units), dtype=bool)
        for unit, home in enumerate(population):
            times = recording.times[first:last][recording.unit_index[first:last] == unit]
            steps = np.minimum((times / step + 1e-6).astype(np.int64), len(spikes) - 1)
            keep = thin(times, steps, refractory[home])
            spikes[steps[keep], unit] = True
            too_close[unit] += np.count_nonzero(~keep)
        trials.append(spikes)
    stacked, inside = stack_trials(trials)
    return Trains(stacked, population), inside, too_close


def smooth_units(
    spikes: np.ndarray, inside: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's chance of firing per step, by a Gaussian with an sd of `width` steps.

    Also returns what a spike adds to its own step, (trials, steps, 1).
    """
    reach = min(math.ceil(4 * width), spikes.shape[1] - 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)[None, :, None]
    both = np.concatenate([inside[..., None], spikes], -1).astype(float)
    weight, total = np.split(fftconvolve(both, kernel, "same", axes=1).clip(0), [1], -1)
    own = inside[..., None] / weight.clip(1)
    return total * own, own


def smoothed_shares(trains: Trains, inside: np.ndarray, width: float) -> np.ndarray:
    """The share of each population that fires per step, (trials, steps, populations)."""
    members = np.eye(trains.population.max() + 1)[trains.population]
    return smooth_units(trains.spikes, inside, width)[0] @ (members / members.sum(0))


def choose_width(trains: Trains, inside: np.ndarray) -> float:
    """The sd, in steps, with which the other units of its population best predict each unit.

    A unit that is alone in its population is predicted by its own other spikes.
    """
    spikes, population = trains
    others = (population[:, None] == population) & ~np.eye(len(population), dtype=bool)
    is_alone = ~others.any(0)
    weights = (others + np.diag(is_alone)) / np.maximum(others.sum(0), 1)
    mean = spikes[inside].mean(0) @ weights + 1e-12

    def likelihood(width: float) -> float:
        smoothed, own = smooth_units(spikes, inside, width)
        chance = (smoothed @ weights)[inside]
        at_spikes = (chance - (own * spikes * is_alone)[inside]).clip(0)[spikes[inside]]
        usual = np.broadcast_to(mean, chance.shape)
        return max(
            np.log((1 - floor) * at_spikes + floor * usual[spikes[inside]]).sum()
            - ((1 - floor) * chance + floor * usual).sum()
            for floor in _FLOORS
        )

    widths = math.sqrt(2) ** np.arange(max(2 * math.log2(inside.shape[1] / 4), 1))
    return float(max(widths, key=likelihood))
