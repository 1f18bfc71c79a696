"""The mean fields MFI to MFIII: ordinary differential equations for s and w, by Heun steps."""

import numpy as np

from latentpop.families.izhikevich.parameters import IzhikevichParameters
from latentpop.families.izhikevich.steady import Cell, settled_cell, steady
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run
from latentpop.families.stepping import stretches
from latentpop.families.volumes import compiled

_LARGEST_ERROR = 0.05  # of one step, relative to the variable and its jump at a spike


def solve(family: IzhikevichParameters, run: Run) -> Outcome:
    """The rate and the traces of s and the mean of w."""
    cell, groups = settled_cell(family), family.groups()
    state = np.append(np.full(groups.shape[1], family.w_start), family.s_start)
    traces = np.empty((run.steps, 3))
    for steps in stretches(run):
        part = traces[steps.start : steps.stop]
        done = _advance(cell, groups, family.equation == "mfii", state, run.step, part)
        time = (steps.start + done) * run.step
        run.check_finite(time, "the mean field", state)
        if done < len(steps):
            run.fail(time, "the step is too long for the mean field", "Use a shorter step.")
    rates, w, s = traces.T
    return Outcome(rates, states={"w": w, "s": s}, final={"w": state[:-1]})


@compiled
def slopes(
    cell: Cell, groups: np.ndarray, shared: bool, state: np.ndarray, out: np.ndarray
) -> float:
    """Put the derivative of `state`, each group's w and then s, in `out`. Returns the mean rate.

    `groups` is (3, groups) current, conductance and w_jump. With `shared`, all w move as one.
    """
    count, mean_rate, mean_slope = groups.shape[1], 0.0, 0.0
    for group in range(count):
        shunt = groups[1, group] * state[count]
        rate, mean = steady(cell, groups[0, group] - state[group] + shunt * cell.reversal, shunt)
        out[group] = (cell.b * mean - state[group]) / cell.tau_w + groups[2, group] * rate
        mean_rate += rate / count
        mean_slope += out[group] / count
    if shared:
        out[:count] = mean_slope
    out[count] = cell.s_jump * mean_rate - state[count] / cell.tau_syn
    return mean_rate


@compiled
def _advance(
    cell: Cell, groups: np.ndarray, shared: bool, state: np.ndarray, step: float, traces: np.ndarray
) -> int:
    """Fill `traces` (steps, 3) with rate, w and s. Returns how many steps were accurate."""
    count = groups.shape[1]
    first, second, guess = np.empty(count + 1), np.empty(count + 1), np.empty(count + 1)
    for index in range(len(traces)):
        traces[index, 1], traces[index, 2] = state[:count].mean(), state[count]
        rate = slopes(cell, groups, shared, state, first)
        for entry in range(count + 1):
            guess[entry] = state[entry] + step * first[entry]
        traces[index, 0] = (rate + slopes(cell, groups, shared, guess, second)) / 2
        for entry in range(count + 1):
            correction = step * (second[entry] - first[entry]) / 2
            state[entry] = guess[entry] + correction
            jump = groups[2, entry] + abs(cell.b) if entry < count else cell.s_jump
            if not abs(correction) <= _LARGEST_ERROR * (abs(guess[entry]) + jump):
                return index
    return len(traces)
