"""The steady rates of neurons whose hazard depends on the time since their last spike alone."""

import numpy as np
import torch
from torch import Tensor

#: Seconds. A recovery is given by its mean between these ages.
AGES = np.concatenate([[0], 0.0015 * 1.6 ** np.arange(15), [np.inf]])
_SECANT_STEPS = 6


def trace_means(taus: np.ndarray) -> np.ndarray:
    """(..., ages) the mean of exp(-age / tau) in each bin of `AGES`, for `taus` (...) in s."""
    taus = taus[..., None]
    return -np.diff(np.exp(-AGES / taus)) * taus / np.diff(AGES)


def renewal_rate(log_rate: Tensor, recovery: Tensor) -> Tensor:
    """The steady rate (Hz) at `log_rate` (...) with a `recovery` (..., ages) of the log hazard.

    It is one over the mean interval, which is the integral of the survival.
    """
    hazard = torch.exp((log_rate[..., None] + recovery).clamp(-30, 15))
    used = hazard * hazard.new_tensor(np.diff(AGES).clip(max=1e12))
    survival = torch.exp(-torch.nn.functional.pad(used[..., :-1].cumsum(-1), (1, 0)))
    return 1 / (survival * -torch.expm1(-used) / hazard).sum(-1)


def mean_rate(log_rate: Tensor, recovery: Tensor, occupancy: Tensor) -> Tensor:
    """Hz (...), from `log_rate` (..., states), `recovery` (..., ages) and the shares of the time."""
    return (renewal_rate(log_rate, recovery[..., None, :]) * occupancy).sum(-1)


def shift_to_rate(log_rate: Tensor, recovery: Tensor, occupancy: Tensor, target: Tensor) -> Tensor:
    """What must be added (...) to all of `log_rate` for its `mean_rate` to be the `target`."""
    shift, slope = torch.zeros_like(target), torch.ones_like(target)
    error = (mean_rate(log_rate, recovery, occupancy) / target).log()
    for _ in range(_SECANT_STEPS):
        step = (-error / slope).clamp(-2, 2)
        shift, before = shift + step, error
        error = (mean_rate(log_rate + shift[..., None], recovery, occupancy) / target).log()
        slope = torch.where(step.abs() > 1e-6, (error - before) / step, slope).clamp(0.1, 10)
    return shift
