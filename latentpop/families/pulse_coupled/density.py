"""The transport equation of the potentials' density at each site, and the weight equation.

    dp/dt + d/du [(f(u) + I + R) p] = r delta(u),    r = (f(1) + I + R) p(1),    R = mean of w r

Finite volumes with a van Leer limiter keep the fronts sharp. The solver picks its own steps.
"""

import math

import numpy as np
import torch

from latentpop.families.common_input import common_input
from latentpop.families.pulse_coupled.membrane import Membrane, weight_states
from latentpop.families.pulse_coupled.parameters import PulseCoupledParameters
from latentpop.families.pulse_coupled.sites import lay_out
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run

_COURANT = 0.4
_MOST_SUBSTEPS = 10**5  # in one step; beyond this the rate is diverging


def solve(family: PulseCoupledParameters, run: Run) -> Outcome:
    """One trial of the population equation."""
    sites, groups = lay_out(family), len(family.currents)
    reset, width = math.ceil(-family.lowest_potential * family.cells), 1 / family.cells
    edges = np.arange(-reset, family.cells + 1) * width
    drift = Membrane(family).drift(torch.from_numpy(edges[1:])).numpy()  # at the upper faces
    least_drift, most_drift = drift.min(), drift.max()
    below = (edges / max(family.start_spread, width)).clip(0, 1)
    density = np.tile(np.diff(below)[:, None] / width, len(sites.shares))  # (cells, sites)
    weights, traces = sites.weights, np.zeros(len(sites.shares))
    # Weights that are a fixed Gaussian times a negative number have no positive eigenvalue.
    may_ignite = family.learns or family.weight > 0
    common = common_input(run, family.input_sd, family.input_tau)
    rates, means = np.zeros((run.steps, groups)), []

    for step, shift in enumerate(common):
        left, spikes = run.step, np.zeros(len(traces))
        coupling, outside = weights * sites.shares, sites.currents + shift
        if family.learns and step % run.steps_per_bin == 0:
            means.append(weights.reshape(2 * (groups, len(traces) // groups)).mean(axis=(1, 3)))
        while left > 0:
            feedback = _feedback(coupling, density[-1], drift[-1] + outside, may_ignite)
            current = outside + feedback
            fastest = max(most_drift + current.max(), -least_drift - current.min())
            if not fastest * run.step < _MOST_SUBSTEPS * _COURANT * width:
                run.fail(
                    (step + 1) * run.step - left,
                    "a finite share of the neurons fires at once, and the density equation ends",
                    "Use level 'micro' to go on, or a lower weight.",
                )
            span = left / max(math.ceil(left * fastest / (_COURANT * width)), 1)
            courant = (drift[:, None] + current) * (span / width)
            spikes += _transport(density, courant, reset) * width
            left -= span
        rates[step] = spikes.reshape(groups, -1).mean(axis=1) / run.step
        if family.learns:
            weights, traces = _learn(family, weights, traces, spikes, run.step)
        run.check_edge(
            (step + 1) * run.step,
            density[0] @ sites.shares * width,
            "lowest potential",
            "Set lowest_potential lower.",
        )

    states = {"input": torch.from_numpy(common)}
    if means:
        states |= weight_states(family, torch.from_numpy(np.stack(means)))
    final = {"edges": edges, "density": density.T, "positions": sites.positions, "weights": weights}
    return Outcome(rates, states=states, final=final)


def _feedback(
    coupling: np.ndarray, top: np.ndarray, speed: np.ndarray, may_ignite: bool
) -> np.ndarray:
    """R (sites,) that solves R = coupling (top max(speed + R, 0)); infinite if spikes run away.

    `top` is the density at threshold, and `speed` is du/dt there without R.
    """
    firing = speed > 0
    for _ in range(len(top) + 1):
        loop = coupling * (top * firing)
        if may_ignite and np.abs(loop).sum(axis=1).max() >= 1:
            gains = np.linalg.eigvals(loop)
            if (gains.real[np.abs(gains.imag) < 1e-9] >= 1).any():
                return np.full(len(top), np.inf)
        feedback = np.linalg.solve(np.eye(len(top)) - loop, loop @ speed)
        assumed, firing = firing, speed + feedback > 0
        if (assumed == firing).all():
            break
    return feedback


def _transport(density: np.ndarray, courant: np.ndarray, reset: int) -> np.ndarray:
    """Move `density` (cells, sites) in place, and return the density (sites,) that fired.

    `courant` is the signed share of a cell that the flow covers at each cell's upper face.
    """
    rises = density[1:] - density[:-1]
    rises[reset - 1 : reset + 1] = 0  # the density jumps at the reset
    product, half_slope = rises[1:] * rises[:-1], np.zeros_like(density)
    np.divide(product, rises[1:] + rises[:-1], out=half_slope[1:-1], where=product > 0)
    up, down = np.maximum(courant, 0), np.minimum(courant[:-1], 0)
    flux = up * (density + (1 - up) * half_slope)
    flux[:-1] += down * (density[1:] - (1 + down) * half_slope[1:])
    density -= flux
    density[1:] += flux[:-1]
    density[reset] += flux[-1]
    return flux[-1]


def _learn(
    family: PulseCoupledParameters,
    weights: np.ndarray,
    traces: np.ndarray,
    spikes: np.ndarray,
    span: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the filtered rates after a `span` with `spikes` (sites,) per neuron."""
    rates, decay = spikes / span, family.window_rate * span
    mean_traces = rates - (traces - rates) * math.expm1(-decay) / decay
    pairs = np.outer(spikes, mean_traces)
    weights = (
        weights * np.exp(-family.weight_decay * spikes)[:, None]
        + family.causal_change * pairs
        + family.acausal_change * pairs.T
        + family.presynaptic_change * spikes
    )
    return weights, rates + (traces - rates) * math.exp(-decay)
