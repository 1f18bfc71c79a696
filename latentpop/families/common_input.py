"""A slow random input to every neuron, which makes a family's activity vary over time."""

import math

import numpy as np
from scipy.signal import lfilter

from latentpop.families.run import Run

_KNOTS_PER_TAU = 16


def common_input(run: Run, sd: float, tau: float) -> np.ndarray:
    """A stationary Ornstein-Uhlenbeck path in the middle of each step, (steps,).

    It is drawn on a grid of its own, so that a seed gives one path at any level, step or duration.
    """
    if not sd:
        return np.zeros(run.steps)
    run.check_step(0, tau, "input_tau")
    spacing, kept = tau / _KNOTS_PER_TAU, math.exp(-1 / _KNOTS_PER_TAU)
    kicks = run.random("common input").standard_normal(math.ceil(run.duration / spacing) + 1)
    kicks[1:] *= math.sqrt(1 - kept**2)
    path = sd * lfilter([1], [1, -kept], kicks)
    return np.interp((np.arange(run.steps) + 0.5) * run.step, np.arange(len(path)) * spacing, path)
