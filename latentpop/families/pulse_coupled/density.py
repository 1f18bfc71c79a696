"""The transport equation of the potentials' density at each site, and the weight equation.

    dp/dt + d/du [(f(u) + I + R) p] = r delta(u),    r = (f(1) + I + R) p(1),    R = mean of w r

Finite volumes with a van Leer limiter keep the fronts sharp. The solver picks its own steps.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from latentpop.errors import InputError
from latentpop.families.family import Outcome, Run
from latentpop.families.pulse_coupled.model import Membrane, PulseCoupledParameters
from latentpop.families.stepping import common_input, levels
from latentpop.support.memory import check_memory

_COURANT = 0.4
_MOST_SUBSTEPS = 10**5  # in one step; beyond this the rate is diverging
_MOST_ITERATIONS = 5000  # towards the stationary rates


class Sites(NamedTuple):
    """The sites of the first group, then those of the second, and so on."""

    positions: np.ndarray  # (sites, 2)
    currents: np.ndarray  # (sites,)
    shares: np.ndarray  # (sites,) of all neurons
    weights: np.ndarray  # (postsynaptic, presynaptic), at the start


def grid_shape(family: PulseCoupledParameters) -> tuple[int, int]:
    """Count the sites along each side. A side along which nothing changes needs only one."""
    is_spatial = family.width is not None
    return family.sites if is_spatial or family.gradient else 1, family.sites if is_spatial else 1


def _lay_out(family: PulseCoupledParameters) -> Sites:
    """Place sites in the middles of equal patches of the unit square."""
    sides = [levels(count) for count in grid_shape(family)]
    square = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)
    positions = np.tile(square, (len(family.currents), 1))
    currents = np.repeat(family.currents, len(square)) + family.gradient * positions[:, 0]
    shares = np.repeat(list(family.populations.values()), len(square)) / (family.size * len(square))
    weights = family.starting_weights(torch.from_numpy(positions)).numpy()
    return Sites(positions, currents, shares, weights)


def stationary_rates(family: PulseCoupledParameters) -> tuple[np.ndarray, np.ndarray]:
    """Iterate from silence to the asynchronous state r = g(I + R), without common input.

    Returns:
        The positions (sites, 2), and the rates (groups, sites) per membrane time constant, at the
        starting weights.
    """
    check_memory(family.memory("meso"), f"The state of {family.describe()}", "Use fewer sites.")
    sites, membrane = _lay_out(family), Membrane(family)
    rates, previous = np.zeros((2, len(sites.shares)))
    damping = np.full(len(rates), 0.5)
    for _ in range(_MOST_ITERATIONS):
        current = sites.currents + sites.weights @ (sites.shares * rates)
        residual = membrane.gain(torch.from_numpy(current)).numpy() - rates
        # The gain is infinitely steep where firing sets in, so no fixed damping is enough.
        damping = np.where(residual * previous < 0, damping / 2, np.minimum(1.1 * damping, 0.5))
        rates, previous = rates + damping * residual, residual
        if np.abs(damping * residual).max() < 1e-12:
            by_group = rates.reshape(len(family.currents), -1)
            return sites.positions[: by_group.shape[1]], by_group
        if rates.max() > 1e9:
            break
    raise InputError(f"The rates of {family.describe()} do not settle. Use a weight nearer to 0.")


def solve(family: PulseCoupledParameters, run: Run) -> Outcome:
    """Solve one trial of the population equation."""
    sites, groups = _lay_out(family), len(family.currents)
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
            substep = left / max(math.ceil(left * fastest / (_COURANT * width)), 1)
            courant = (drift[:, None] + current) * (substep / width)
            spikes += _transport(density, courant, reset) * width
            left -= substep
        rates[step] = spikes.reshape(groups, -1).mean(axis=1) / run.step
        if family.learns:
            weights, traces = _learn(family, weights, traces, spikes, run.step)
        run.check_edge(
            (step + 1) * run.step,
            density[0] @ sites.shares * width,
            "lowest potential",
            "Set lowest_potential lower.",
        )

    final = {"edges": edges, "density": density.T, "positions": sites.positions, "weights": weights}
    return Outcome(rates, states={"input": common, **family.weight_states(means)}, final=final)


def _feedback(
    coupling: np.ndarray, top: np.ndarray, speed: np.ndarray, may_ignite: bool
) -> np.ndarray:
    """Solve R = coupling (top max(speed + R, 0)) for R (sites,); infinite if spikes run away.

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
    step: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and filtered rates after a `step` with `spikes` (sites,) per neuron."""
    rates, decay = spikes / step, family.window_rate * step
    mean_traces = rates - (traces - rates) * math.expm1(-decay) / decay
    pairs = np.outer(spikes, mean_traces)
    weights = (
        weights * np.exp(-family.weight_decay * spikes)[:, None]
        + family.causal_change * pairs
        + family.acausal_change * pairs.T
        + family.presynaptic_change * spikes
    )
    return weights, rates + (traces - rates) * math.exp(-decay)
