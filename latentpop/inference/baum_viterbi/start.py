"""Baum-Viterbi begins with the spikes on a grid of steps, and smooths them into counts."""

import math

import numpy as np
from scipy.signal import fftconvolve

from latentpop.errors import InputError
from latentpop.inference.baum_viterbi.objective import Objective
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.blocks import intervals_of, thin
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.timing import count_steps
from latentpop.support.memory import check_memory

#: Seconds at a trial's start whose mean activity is taken to have held before it.
OPENING = 0.1
#: A step should be this many times shorter than a membrane time constant.
STEPS_PER_TAU_MEM = 5


def set_up(
    recording: Recording, network: Network, population: np.ndarray, settings: Settings
) -> tuple[Objective, np.ndarray, float, np.ndarray]:
    """Put the spikes on steps and smooth them.

    Return the objective, the share (trials, steps, populations) of each population that fires, the
    sd of the smoothing in steps, and each unit's spikes that had to be left out.
    """
    ends = np.array(list(network.unknowns.values())).reshape(-1, 2)
    middle, lowest = build_circuit(network, ends.mean(1)), build_circuit(network, ends[:, 0])
    step = settings.step or choose_step(middle, recording)
    check_step(step, middle, "step")
    entries = recording.num_trials * recording.durations.max() / step * recording.num_units
    check_memory(200 * entries, f"Fitting in steps of {step:g} s", "Fit a shorter part.")

    refractory = lowest.refractory[0].numpy()
    spikes, inside, too_close = put_on_steps(recording, population, refractory, step)
    stated = settings.smoothing
    width = stated / step if stated else choose_width(spikes, population, inside)
    members = np.eye(population.max() + 1)[population]
    shares = smooth_units(spikes, inside, width)[0] @ (members / members.sum(0))
    # Cohorts matter for as long as units stay silent; one that hardly fires may always be so.
    silence = np.append(intervals_of(recording), 1 / max(recording.rates.min(), 1e-9)).max()
    sizes, rates = middle.size[0].numpy(), opening_rates(shares, inside, step)
    trains = spikes, population
    objective = Objective(network, settings, step, sizes, inside, rates, 1.5 * silence, trains)
    objective.check_size()
    return objective, shares, width, too_close


def check_step(step: float, circuit: Circuit, name: str) -> None:
    """Refuse a step that is too long for the circuit's membranes. The user calls it `name`."""
    tau_mem = float(circuit.tau_mem.min())
    if step > tau_mem / 2:
        raise InputError(
            f"A {name} of {step:g} s is too long for a membrane time constant of {tau_mem:g} s. "
            f"Use at most {tau_mem / 2:.3g} s, and better {tau_mem / 10:.3g} s."
        )


def opening_rates(shares: np.ndarray, inside: np.ndarray, step: float) -> np.ndarray:
    """Return mean rates (trials, populations) in Hz, from the `shares` that fire at the start."""
    first = slice(0, math.ceil(OPENING / step))
    return shares[:, first].sum(1) / (step * inside[:, first].sum(1, keepdims=True))


def stack_trials(trials: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Pad arrays (steps, columns) with zeros to one length. Also return which steps are real."""
    lengths = np.array([len(trial) for trial in trials])
    inside = np.arange(lengths.max()) < lengths[:, None]
    stacked = np.zeros((*inside.shape, trials[0].shape[1]), trials[0].dtype)
    stacked[inside] = np.concatenate(trials)
    return stacked, inside


def choose_step(circuit: Circuit, recording: Recording) -> float:
    """Find the longest step in which a neuron fires at most once and its voltage moves little."""
    shortest = 0.0005  # s, since memory grows with the inverse square of the step
    crowded = 0.01  # the share of the intervals that may be shorter than a step
    refractory, intervals = circuit.refractory[0].numpy(), intervals_of(recording)
    limits = [*refractory[refractory > 0], float(circuit.tau_mem.min()) / STEPS_PER_TAU_MEM]
    if len(intervals) and not refractory.all():
        limits.append(np.quantile(intervals, crowded))
    return float(f"{max(min(limits), shortest):.2g}")


def put_on_steps(
    recording: Recording, population: np.ndarray, refractory: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the spikes (trials, steps, units), which steps are real, and each unit's lost ones."""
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
    return *stack_trials(trials), too_close


def smooth_units(
    spikes: np.ndarray, inside: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's chance of firing per step, by a Gaussian with an sd of `width` steps.

    Also return what a spike adds to its own step, (trials, steps, 1).
    """
    reach = min(math.ceil(4 * width), spikes.shape[1] - 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)[None, :, None]
    both = np.concatenate([inside[..., None], spikes], -1).astype(float)
    weight, total = np.split(fftconvolve(both, kernel, "same", axes=1).clip(0), [1], -1)
    peak = inside[..., None] / weight.clip(1)
    return total * peak, peak


def choose_width(spikes: np.ndarray, population: np.ndarray, inside: np.ndarray) -> float:
    """Return the sd, in steps, with which the other units of its population best predict each unit.

    A unit that is alone in its population is predicted by its own other spikes.
    """
    others = (population[:, None] == population) & ~np.eye(len(population), dtype=bool)
    is_alone = ~others.any(0)
    weights = (others + np.diag(is_alone)) / np.maximum(others.sum(0), 1)
    mean = spikes[inside].mean(0) @ weights + 1e-12
    floors = np.array([0.01, 0.1, 0.3, 0.6])  # shares of the mean that may be mixed in

    def likelihood(width: float) -> float:
        smoothed, peak = smooth_units(spikes, inside, width)
        chance = (smoothed @ weights)[inside]
        at_spikes = (chance - (peak * spikes * is_alone)[inside]).clip(0)[spikes[inside]]
        usual = np.broadcast_to(mean, chance.shape)
        return max(
            np.log((1 - floor) * at_spikes + floor * usual[spikes[inside]]).sum()
            - ((1 - floor) * chance + floor * usual).sum()
            for floor in floors
        )

    widths = math.sqrt(2) ** np.arange(max(2 * math.log2(inside.shape[1] / 4), 1))
    return float(max(widths, key=likelihood))
