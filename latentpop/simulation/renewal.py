"""The steady rates of neurons whose hazard depends on the time since their last spike alone."""

import numpy as np
import torch
from torch import Tensor

#: Seconds. A recovery is given by its mean between these ages.
AGES = np.concatenate([[0], 0.0015 * 1.6 ** np.arange(15), [np.inf]])
#: The error in a log rate at which a shift is found, and the most steps towards it.
_PRECISION, _MOST_STEPS = 1e-4, 40
#: Neurons times states that are balanced at once, which bounds the memory.
_BLOCK = 2**13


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
    """Hz (...), from `log_rate` (..., states), `recovery` (..., ages) and the states' shares."""
    return (renewal_rate(log_rate, recovery[..., None, :]) * occupancy).sum(-1)


def shift_to_rate(log_rate: Tensor, recovery: Tensor, occupancy: Tensor, target: Tensor) -> Tensor:
    """What must be added (...) to all of `log_rate` for its `mean_rate` to be the `target`.

    A bursty neuron's rate leaps where its bursts begin to sustain themselves, and plain secant
    steps circle around that place. So a step that leaves the known bracket halves it instead.
    """
    error = (mean_rate(log_rate, recovery, occupancy) / target).log()
    shift, slope = torch.zeros_like(error), torch.ones_like(error)
    low, high = shift - torch.inf, shift + torch.inf
    given = [part.expand(*error.shape, -1) for part in (log_rate, recovery, occupancy)]
    for _ in range(_MOST_STEPS):
        is_open = error.abs() > _PRECISION
        if not is_open.any():
            break
        low, high = torch.where(error < 0, shift, low), torch.where(error > 0, shift, high)
        step = (-error / slope).clamp(-3, 3)
        is_inside = (low <= shift + step) & (shift + step <= high)
        step = torch.where(is_inside, step, (low + high) / 2 - shift).where(is_open, 0)
        shift, before = shift + step, error
        # Most neurons are done after a few steps, and cost nothing from then on.
        own, *others = (part[is_open] for part in given)
        rate = mean_rate(own + shift[is_open][:, None], *others)
        error = error.masked_scatter(is_open, (rate / target.expand_as(error)[is_open]).log())
        slope = torch.where(step != 0, (error - before) / step, slope).clamp(min=1e-3)
    return shift


def balance(
    typical: Tensor,
    own: Tensor,
    typical_jump: Tensor,
    own_jump: Tensor,
    taus: Tensor,
    occupancy: Tensor,
) -> Tensor:
    """The shifts (neurons,) of their `own` log hazards that give neurons the `typical` mean rate.

    Log hazards are (neurons, states). Jumps are in softnesses: `typical_jump` (traces,) and
    `own_jump` (neurons, traces), with `taus` (traces,) in s. `occupancy` is (states,).
    """
    # Single precision is ample, and faster.
    traces, shares = own.new_tensor(trace_means(np.array(taus.tolist()))), occupancy.float()
    recovery, count = (-typical_jump @ traces).float(), max(_BLOCK // len(shares), 1)
    blocks = (part.float().split(count) for part in (typical, own, -own_jump @ traces))
    shifts = [
        shift_to_rate(log_rate, own_recovery, shares, mean_rate(usual, recovery, shares))
        for usual, log_rate, own_recovery in zip(*blocks, strict=True)
    ]
    return torch.cat(shifts).to(own)
