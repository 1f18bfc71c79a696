"""The population equations, in which w is replaced by its mean in each group of like neurons.

The density of the potentials moves by Scharfetter-Gummel fluxes between finite volumes, in backward
Euler steps. The mean fields MFI to MFIII take it as settled, and follow s and w by Heun steps.
"""

import math

import numpy as np

from latentpop.families.family import Outcome, Run
from latentpop.families.izhikevich import steady
from latentpop.families.izhikevich.model import IzhikevichParameters
from latentpop.families.izhikevich.steady import Neuron, adapting, intrinsic
from latentpop.families.stepping import check_rate, segments
from latentpop.families.volumes import compiled, transport

_DEPTH = 0.75  # how far the grid reaches below the lowest start, in units of v_peak - v_reset
_LARGEST_ERROR = 0.05  # of one step, relative to the variable and its jump at a spike


def solve(family: IzhikevichParameters, run: Run) -> Outcome:
    """Solve one trial of the equation that the family names."""
    groups = family.groups()
    state = np.append(np.full(groups.shape[1], family.w_start), family.s_start)
    is_simple = family.equation == "auto" and family.noise > 0 and not family.heterogeneous
    solver = _solve_density if is_simple or family.equation == "density" else _solve_mean_field
    return solver(family, run, groups, state)


def _solve_density(
    family: IzhikevichParameters, run: Run, groups: np.ndarray, state: np.ndarray
) -> Outcome:
    """Return the rate, the traces of s and the means of v and w, and the last density."""
    neuron = steady.neuron_of(family)
    low, high = family.start_range
    width = (family.v_peak - family.v_reset) / family.cells
    below = math.ceil(_DEPTH * family.cells + max(family.v_reset - low, 0) / width)
    below *= not family.reflecting
    edges = family.v_reset + width * np.arange(-below, family.cells + 1)
    start = np.diff(np.interp(edges, [min(low, high - 1e-6 * width), high], [0, 1]))
    mass = np.repeat(start[:, None], groups.shape[1], axis=1)
    traces = np.empty((run.steps, 5))
    for steps in segments(run):
        part, time = traces[steps.start : steps.stop], steps.stop * run.step
        _advance_density(neuron, groups, edges, mass, state, run.step, part)
        check_rate(run, steps, part[:, 0].mean())
        run.check_mass(time, mass.sum() / mass.shape[1], "Use a shorter step.")
        if below:
            fix = "Set v_start lower, which extends the grid, or take the equation 'mfiii'."
            run.check_edge(time, part[:, 4].max(), "lowest potential", fix)
    final = {"v": edges[1:] - width / 2, "density": mass.mean(axis=1) / width, "w": state[:-1]}
    return Outcome(traces[:, 0], states=dict(zip("vws", traces.T[1:4], strict=True)), final=final)


@compiled
def _against(flow: float, diffusion: float, distance: float) -> float:
    """Return the speed at which mass moves down between two points. Upwards, `flow` is added."""
    if abs(flow) * distance >= 40 * diffusion:
        return max(-flow, 0.0)
    drift = flow * distance / diffusion
    return diffusion / distance if drift == 0 else flow / math.expm1(drift)


@compiled
def _advance_density(
    neuron: Neuron,
    groups: np.ndarray,
    edges: np.ndarray,
    mass: np.ndarray,
    state: np.ndarray,
    step: float,
    traces: np.ndarray,
) -> None:
    """Step `mass` (cells, groups) and `state` (each w, then s) in place.

    Fills `traces` (steps, 5) with the rate, v, w, s and the mass in the lowest cell.
    """
    cells, count = mass.shape
    width, diffusion = edges[1] - edges[0], neuron.noise**2 / 2
    # Column 0 moves the mass, and column 1 a unit put in at the reset. A multiple of the second
    # then returns what left within the same step.
    pair, up = np.empty((cells, 2)), np.empty((cells, 2))
    down, leaving = np.zeros((cells, 2)), np.empty((cells, 2))
    for index in range(len(traces)):
        s = state[count]
        traces[index] = 0.0
        for group in range(count):
            w, shunt = state[group], groups[1, group] * s
            for place in range(cells):
                v, last = edges[place + 1], place == cells - 1
                flow = intrinsic(neuron, v) - w + groups[0, group] + shunt * (neuron.reversal - v)
                against = _against(flow, diffusion, width / 2 if last else width)
                for column in range(2):
                    up[place, column] = max(against + flow, 0.0) * step / width
                    leaving[place, column] = up[place, column] + down[place, column]
                    if not last:
                        down[place + 1, column] = against * step / width
                pair[place, 0], pair[place, 1] = mass[place, group], place == cells - neuron.cells
            transport(pair, up, down, leaving)
            fired = up[-1, 0] * pair[-1, 0] / (1 - up[-1, 1] * pair[-1, 1])
            mean = 0.0
            for place in range(cells):
                v = edges[place] + width / 2
                traces[index, 1] += mass[place, group] * v / count
                mean += mass[place, group] * adapting(neuron, v)
                mass[place, group] = pair[place, 0] + fired * pair[place, 1]
            state[group] += step * (neuron.b * mean - w) / neuron.tau_w + groups[2, group] * fired
            traces[index, 0] += fired / (step * count)
            traces[index, 2] += w / count
            traces[index, 4] += mass[0, group] / count
        traces[index, 3] = s
        state[count] += step * (neuron.s_jump * traces[index, 0] - s / neuron.tau_syn)


def _solve_mean_field(
    family: IzhikevichParameters, run: Run, groups: np.ndarray, state: np.ndarray
) -> Outcome:
    """Return the rate and the traces of s and the mean of w."""
    neuron = steady.settled_neuron(family)
    traces = np.empty((run.steps, 3))
    for steps in segments(run):
        part = traces[steps.start : steps.stop]
        done = _advance_mean_field(neuron, groups, family.equation == "mfii", state, run.step, part)
        time = (steps.start + done) * run.step
        run.check_finite(time, "the mean field", state)
        if done < len(steps):
            run.fail(time, "the step is too long for the mean field", "Use a shorter step.")
    rates, w, s = traces.T
    return Outcome(rates, states={"w": w, "s": s}, final={"w": state[:-1]})


@compiled
def slopes(
    neuron: Neuron, groups: np.ndarray, shared: bool, state: np.ndarray, out: np.ndarray
) -> float:
    """Put the derivative of `state`, each group's w and then s, in `out`. Returns the mean rate.

    `groups` is (3, groups) current, conductance and w_jump. With `shared`, all w move as one.
    """
    count, mean_rate, mean_slope = groups.shape[1], 0.0, 0.0
    for group in range(count):
        shunt = groups[1, group] * state[count]
        drive = groups[0, group] - state[group] + shunt * neuron.reversal
        rate, mean = steady.steady(neuron, drive, shunt)
        out[group] = (neuron.b * mean - state[group]) / neuron.tau_w + groups[2, group] * rate
        mean_rate += rate / count
        mean_slope += out[group] / count
    if shared:
        out[:count] = mean_slope
    out[count] = neuron.s_jump * mean_rate - state[count] / neuron.tau_syn
    return mean_rate


@compiled
def _advance_mean_field(
    neuron: Neuron,
    groups: np.ndarray,
    shared: bool,
    state: np.ndarray,
    step: float,
    traces: np.ndarray,
) -> int:
    """Fill `traces` (steps, 3) with rate, w and s. Returns how many steps were accurate."""
    count = groups.shape[1]
    first, second, guess = np.empty(count + 1), np.empty(count + 1), np.empty(count + 1)
    for index in range(len(traces)):
        traces[index, 1], traces[index, 2] = state[:count].mean(), state[count]
        rate = slopes(neuron, groups, shared, state, first)
        for entry in range(count + 1):
            guess[entry] = state[entry] + step * first[entry]
        traces[index, 0] = (rate + slopes(neuron, groups, shared, guess, second)) / 2
        for entry in range(count + 1):
            correction = step * (second[entry] - first[entry]) / 2
            state[entry] = guess[entry] + correction
            jump = groups[2, entry] + abs(neuron.b) if entry < count else neuron.s_jump
            if not abs(correction) <= _LARGEST_ERROR * (abs(guess[entry]) + jump):
                return index
    return len(traces)
