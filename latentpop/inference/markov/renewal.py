"""The units as renewal processes, and the activity of the population that they are drawn from.

A unit's recovery adds -sum_j jump[j] exp(-age / RECOVERY_TAUS[j]) to its log hazard.
"""

import numpy as np

from latentpop.simulation.renewal import renewal_rate, trace_means
from latentpop.support.deferred import torch

#: A few units cannot tell the size of a population, so it is assumed.
SIZE = 1000
#: Seconds: the recovery's traces, from refractoriness through bursts to adaptation.
RECOVERY_TAUS = np.array([0.003, 0.015, 0.075, 0.4])
#: Fast units are measured better, but are no more typical. So in a population's mean, a unit's
#: relative rate counts with this power of its mean rate, where 1 would pool the spikes.
RATE_POWER = 0.75
#: (traces, ages) the mean of each trace in each age bin.
TRACES = trace_means(RECOVERY_TAUS)
#: (modes, traces) the ways in which units' recoveries differ. Traces overlap, so their jumps vary
#: together. Each mode takes off the next faster trace, which leaves a bump of height 1 at one age.
MODES = np.diag([1, 1.87, 1.87, 1.84]) @ (np.eye(4) - np.eye(4, k=-1))


def unit_weights(
    population: np.ndarray, rates: np.ndarray, count: int, kept: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return the weights (units, populations) that sum the `kept` units' rates to activities."""
    members = np.eye(count)[population]
    weights = members * (rates ** (RATE_POWER - 1) * np.maximum(kept, 1e-9))[:, None]
    return weights * (rates @ members / members.sum(0).clip(1)) / (rates @ weights).clip(1e-300)


def steady_rates(log_rate: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """Return the rates (Hz) at `log_rate` (units, levels), with the `recovery` (units, ages)."""
    return renewal_rate(torch.tensor(log_rate), torch.tensor(recovery[:, None])).numpy()


def steady_slopes(
    log_rate: np.ndarray, recovery: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Return the slopes of sum(`weights` * `steady_rates`) in `log_rate` and in `recovery`."""
    log_rates, ages = (torch.tensor(part, requires_grad=True) for part in (log_rate, recovery))
    total = (renewal_rate(log_rates, ages[:, None]) * torch.from_numpy(weights)).sum()
    return [slope.numpy() for slope in torch.autograd.grad(total, (log_rates, ages))]
