"""Two-dimensional neurons with escape noise (Aymard, Campillo and Veltz 2019).

    dv/dt = exp(v) - v - w + current,      dw/dt = (b v - w) / tau_w
    at the rate exp(v):  v -> v_reset,  w -> w + w_jump,  every other v -> v + coupling / size

The density of (v, w) obeys a transport equation that needs no closure.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from latentpop.errors import InputError
from latentpop.families.family import Family, Outcome, Presets, Run
from latentpop.families.fields import NonNegative, Positive
from latentpop.families.recorder import Recorder
from latentpop.families.stepping import add_driven_units, check_rate, segments
from latentpop.families.volumes import compiled, transport


@dataclass(frozen=True, kw_only=True)
class Stochastic2D(Family):
    """An all-to-all network of adapting neurons without a threshold. Values are dimensionless.

    Attributes:
        coupling: the rise of each potential when every neuron fires once.
        v_max: the potential at which a neuron fires for certain; the top of the grid.
        v_min, w_min, w_max: the grid's other edges, which are closed.
        cell: the width of the grid's cells along both axes.
        v_start, v_start_spread, w_start, w_start_spread: means and SDs of the Gaussian start.
    """

    name = "stochastic-2d"
    presets: ClassVar[Presets] = {
        "oscillating": {},
        "stationary": {"coupling": 1},
        "renewal": {"coupling": 1}
        | dict.fromkeys(("b", "w_jump", "w_start", "w_start_spread", "w_min", "w_max"), 0),
    }

    time_unit: Positive = 0.02
    current: float = 1.0
    coupling: float = 3.5
    v_reset: float = -1.0
    tau_w: Positive = 10.0
    w_jump: NonNegative = 0.5
    b: float = 0.1
    v_max: float = 6.0
    v_min: float = -8.0
    w_min: float = -1.0
    w_max: float = 11.0
    cell: Positive = 0.1
    v_start: float = -1.0
    v_start_spread: NonNegative = 0.5
    w_start: float = 1.0
    w_start_spread: NonNegative = 0.5

    def check(self) -> None:
        if not (self.v_min <= self.v_reset < self.v_max <= 50 and self.v_start < self.v_max):
            raise InputError(
                "The potentials must be in the order v_min <= v_reset < v_max <= 50, with v_start "
                "below v_max."
            )
        if not self.w_min <= self.w_start <= self.w_max:
            raise InputError(f"w_start ({self.w_start:g}) must lie from w_min to w_max.")

    def default_step(self, level: str) -> float:
        return 0.005 if level == "micro" else self.cell / 10

    def memory(self, level: str) -> float:
        cells = (self.v_max - self.v_min) / self.cell * ((self.w_max - self.w_min) / self.cell + 1)
        return super().memory(level) + 100 * cells * (level == "meso")

    def simulate_neurons(self, run: Run) -> Outcome:
        return _follow(self, run, np.arange(self.size))

    def solve_population(self, run: Run) -> Outcome:
        outcome = _solve(self, run)
        return add_driven_units(run, outcome, outcome.rates, partial(_follow, self))


def _follow(
    family: Stochastic2D, run: Run, numbers: np.ndarray, rates: np.ndarray | None = None
) -> Outcome:
    """Follow the neurons with these `numbers` by Euler steps, alone or under `rates` (steps,)."""
    run.check_step(0, min(1, family.tau_w) / 2, "the leak and tau_w")
    step, size, random = run.step, len(numbers), run.random("neurons")
    v = torch.from_numpy(random.normal(family.v_start, family.v_start_spread, size))
    w = torch.from_numpy(random.normal(family.w_start, family.w_start_spread, size))
    # A neuron fires when its integrated rate has used up an exponential draw. That is the same as
    # firing with probability 1 - exp(-rate step), for one draw per spike instead of per step.
    budget = torch.from_numpy(random.standard_exponential(size))
    v_max, zero, w_decay = v.new_tensor([family.v_max, 0, 1 - step / family.tau_w])
    recorder, states = Recorder(run), np.empty((2, run.bins))

    for steps in segments(run):
        spikes = 0
        for index in steps:
            if index % run.steps_per_bin == 0:
                states[:, index // run.steps_per_bin] = float(v.mean()), float(w.mean())
            hazard = v.exp()
            budget.sub_(hazard, alpha=step)
            flow = hazard.sub_(v).sub_(w)
            w.mul_(w_decay).add_(v, alpha=family.b * step / family.tau_w)
            v.add_(flow, alpha=step)
            fired = (budget < zero).logical_or_(v >= v_max).nonzero().ravel()
            count = fired.numel()
            share = count / size if rates is None else rates[index] * step
            v.add_(family.current * step + family.coupling * share)
            if count:
                v.index_fill_(0, fired, family.v_reset)
                w.index_add_(0, fired, w.new_full((count,), family.w_jump))
                budget.index_copy_(0, fired, torch.from_numpy(random.standard_exponential(count)))
                spikes += count
                recorder.add(index, numbers[fired.numpy()])
        run.check_finite(steps.stop * step, "the potentials", v, w)
        check_rate(run, steps, spikes / (size * len(steps) * step))
    means = dict(zip("vw", states, strict=True))
    return Outcome(recorder.rates(), recorder.spikes(), states=means, final={"v": v, "w": w})


class _Grid(NamedTuple):
    """What stays the same from step to step. Speeds are in cells per step."""

    v: np.ndarray  # (rows,) centres
    w: np.ndarray  # (columns,) centres
    v_speed: np.ndarray  # (rows, columns) at each cell's upper face, without the coupling
    w_speed: np.ndarray  # (rows, columns - 1) at the faces between columns
    loss: np.ndarray  # (rows,) the rate of firing, times the step
    reset: int  # the row of v_reset
    jump: float  # w_jump in cells
    coupling: float  # in cells


def _solve(family: Stochastic2D, run: Run) -> Outcome:
    cell, courant = family.cell, run.step / family.cell
    reset = round((family.v_reset - family.v_min) / cell)
    above = math.ceil((family.v_max - family.v_reset) / cell * (1 - 1e-9))
    v = family.v_reset + cell * np.arange(-reset, above)
    w = family.w_min + cell * np.arange(round((family.w_max - family.w_min) / cell) + 1)
    faces = v[:, None] + cell / 2
    grid = _Grid(
        v,
        w,
        (np.exp(faces) - faces - w + family.current) * courant,
        (family.b * v[:, None] - w[1:] + cell / 2) / family.tau_w * courant,
        np.exp(v) * run.step,
        reset,
        family.w_jump / cell,
        family.coupling / cell,
    )
    if grid.w_speed.any():
        run.check_step(0, run.step / abs(grid.w_speed).max(), "the flow along w on this grid")
    run.check_step(0, min(1, family.tau_w) / 2, "the leak and tau_w")
    mass = np.outer(
        _gaussian(v, cell, family.v_start, family.v_start_spread),
        _gaussian(w, cell, family.w_start, family.w_start_spread),
    )
    edges = {"v_min": "Lower v_min.", "w_min": "Lower w_min.", "w_max": "Raise w_max."}
    w_moves = family.b or family.w_jump or family.w_start or family.w_start_spread
    traces, fired = np.empty((run.steps, 6)), float(grid.loss @ mass.sum(axis=1))
    for steps in segments(run):
        part, time = traces[steps.start : steps.stop], steps.stop * run.step
        fired = _advance(grid, mass, fired, part)
        check_rate(run, steps, part[:, 0].mean() / run.step)
        run.check_mass(time, mass.sum(), "Use a shorter step.")
        for held, (edge, fix) in zip(part[:, 3:].max(axis=0), edges.items(), strict=True):
            if w_moves or edge == "v_min":
                run.check_edge(time, held, f"edge at {edge}", fix)
    return Outcome(
        traces[:, 0] / run.step,
        states={"v": traces[:, 1], "w": traces[:, 2]},
        final={"v": v, "w": w, "density": mass / cell**2},
    )


def _gaussian(centres: np.ndarray, cell: float, mean: float, spread: float) -> np.ndarray:
    """Return the mass in each cell. The outer cells also hold the tails."""
    inner = ndtr((centres[1:] - cell / 2 - mean) / max(spread, 1e-9 * cell))
    return np.diff(inner, prepend=0, append=1)


@compiled
def _advance(grid: _Grid, mass: np.ndarray, fired: float, traces: np.ndarray) -> float:
    """Step `mass` (rows, columns) in place. Takes and returns the share that fired last.

    Fills `traces` (steps, 6) with that share, the means of v and w, and the mass at three edges.
    """
    rows, columns = mass.shape
    up, down, leaving = np.empty_like(mass), np.zeros_like(mass), np.empty_like(mass)
    flux, lost = np.zeros(columns + 1), np.empty(columns)
    by_w, v_by_w = np.empty(columns), np.empty(columns)
    for index in range(len(traces)):
        by_w[:], v_by_w[:], lost[:] = 0.0, 0.0, 0.0
        pulse = grid.coupling * fired
        for row in range(rows):
            held, v, loss = mass[row], grid.v[row], grid.loss[row]
            for column in range(columns):
                by_w[column] += held[column]
                v_by_w[column] += held[column] * v
            # Along w, explicit upwind fluxes.
            for column in range(columns - 1):
                speed = grid.w_speed[row, column]
                flux[column + 1] = (
                    max(speed, 0.0) * held[column] + min(speed, 0.0) * held[column + 1]
                )
            for column in range(columns):
                moved = held[column] + flux[column] - flux[column + 1]
                held[column] = moved if moved > 1e-200 else 0.0  # subnormal numbers are slow
            # Along v, implicit ones: explicit steps would be limited by exp(v).
            for column in range(columns):
                up[row, column] = max(grid.v_speed[row, column] + pulse, 0.0)
            if row:
                for column in range(columns):
                    down[row, column] = max(-grid.v_speed[row - 1, column] - pulse, 0.0)
            for column in range(columns):
                leaving[row, column] = up[row, column] + down[row, column] + loss
        transport(mass, up, down, leaving)
        for row in range(rows):
            loss = grid.loss[row]
            for column in range(columns):
                lost[column] += loss * mass[row, column]

        fired, mean_w, cells = 0.0, 0.0, int(min(grid.jump, columns))
        for column in range(columns):
            lost[column] += up[-1, column] * mass[-1, column]  # passing v_max is a spike too
        for column in range(columns):
            further = lost[column] * (grid.jump % 1)
            mass[grid.reset, min(column + cells, columns - 1)] += lost[column] - further
            mass[grid.reset, min(column + cells + 1, columns - 1)] += further
            fired += lost[column]
            mean_w += by_w[column] * grid.w[column]
        trace = traces[index]
        trace[0], trace[1], trace[2] = fired, v_by_w.sum(), mean_w
        trace[3], trace[4], trace[5] = mass[0].sum(), by_w[0], by_w[-1]
    return fired
