"""The density of the potentials, with w replaced by its mean in each group of like neurons.

Scharfetter-Gummel fluxes between finite volumes, and backward Euler steps.
"""

import math

import numpy as np

from latentpop.families.izhikevich.parameters import IzhikevichParameters
from latentpop.families.izhikevich.steady import Cell, adapting, cell_of, intrinsic
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run
from latentpop.families.stepping import check_rate, stretches
from latentpop.families.volumes import compiled, transport

_DEPTH = 0.75  # how far the grid reaches below the lowest start, in units of v_peak - v_reset


def solve(family: IzhikevichParameters, run: Run) -> Outcome:
    """The rate, the traces of s and the means of v and w, and the last density."""
    cell, groups = cell_of(family), family.groups()
    low, high = family.start_range
    width = (family.v_peak - family.v_reset) / family.cells
    below = math.ceil(_DEPTH * family.cells + max(family.v_reset - low, 0) / width)
    below *= not family.reflecting
    edges = family.v_reset + width * np.arange(-below, family.cells + 1)
    start = np.diff(np.interp(edges, [min(low, high - 1e-6 * width), high], [0, 1]))
    mass = np.repeat(start[:, None], groups.shape[1], axis=1)
    state = np.append(np.full(groups.shape[1], family.w_start), family.s_start)
    traces = np.empty((run.steps, 5))
    for steps in stretches(run):
        part, time = traces[steps.start : steps.stop], steps.stop * run.step
        _advance(cell, groups, edges, mass, state, run.step, part)
        check_rate(run, steps, part[:, 0].mean())
        run.check_mass(time, mass.sum() / mass.shape[1], "Use a shorter step.")
        if below:
            fix = "Set v_start lower, which extends the grid, or take the equation 'mfiii'."
            run.check_edge(time, part[:, 4].max(), "lowest potential", fix)
    final = {"v": edges[1:] - width / 2, "density": mass.mean(axis=1) / width, "w": state[:-1]}
    return Outcome(traces[:, 0], states=dict(zip("vws", traces.T[1:4], strict=True)), final=final)


@compiled
def _against(flow: float, diffusion: float, distance: float) -> float:
    """The speed of the flux against `flow` between two points; the speed along it adds `flow`."""
    if abs(flow) * distance >= 40 * diffusion:
        return max(-flow, 0.0)
    drift = flow * distance / diffusion
    return diffusion / distance if drift == 0 else flow / math.expm1(drift)


@compiled
def _advance(
    cell: Cell,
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
    width, diffusion = edges[1] - edges[0], cell.noise**2 / 2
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
                flow = intrinsic(cell, v) - w + groups[0, group] + shunt * (cell.reversal - v)
                against = _against(flow, diffusion, width / 2 if last else width)
                for column in range(2):
                    up[place, column] = max(against + flow, 0.0) * step / width
                    leaving[place, column] = up[place, column] + down[place, column]
                    if not last:
                        down[place + 1, column] = against * step / width
                pair[place, 0], pair[place, 1] = mass[place, group], place == cells - cell.cells
            transport(pair, up, down, leaving)
            fired = up[-1, 0] * pair[-1, 0] / (1 - up[-1, 1] * pair[-1, 1])
            mean = 0.0
            for place in range(cells):
                v = edges[place] + width / 2
                traces[index, 1] += mass[place, group] * v / count
                mean += mass[place, group] * adapting(cell, v)
                mass[place, group] = pair[place, 0] + fired * pair[place, 1]
            state[group] += step * (cell.b * mean - w) / cell.tau_w + groups[2, group] * fired
            traces[index, 0] += fired / (step * count)
            traces[index, 2] += w / count
            traces[index, 4] += mass[0, group] / count
        traces[index, 3] = s
        state[count] += step * (cell.s_jump * traces[index, 0] - s / cell.tau_syn)
