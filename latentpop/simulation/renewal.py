"""The steady rates of neurons whose hazard h depends on the time since their last spike alone.

1 / rate = mean interval = integral of S(age),    S(age) = exp(-integral of h up to that age)
"""

import numpy as np

from latentpop.support.deferred import Tensor, torch

#: Seconds. A recovery is given by its mean between these ages.
AGES = np.concatenate([[0], 0.0015 * 1.6 ** np.arange(15), [np.inf]])
#: The error in a log rate at which a shift is found, and the most steps towards it.
_PRECISION, _MOST_STEPS = 1e-4, 40
#: Neurons times states that are balanced at once, which bounds the memory.
_BATCH = 2**13


def trace_means(taus: np.ndarray) -> np.ndarray:
    """Return the means (..., ages) of exp(-age / tau) between the `AGES`, for `taus` (...) in s."""
    taus = taus[..., None]
    return -np.diff(np.exp(-AGES / taus)) * taus / np.diff(AGES)


def renewal_rate(log_rate: Tensor, recovery: Tensor) -> Tensor:
    """Return the steady rate (Hz) at the log hazard `log_rate` (...) + `recovery` (..., ages)."""
    hazard = torch.exp((log_rate[..., None] + recovery).clamp(-30, 15))
    used = hazard * hazard.new_tensor(np.diff(AGES).clip(max=1e12))
    survival = torch.exp(-torch.nn.functional.pad(used[..., :-1].cumsum(-1), (1, 0)))
    return 1 / (survival * -torch.expm1(-used) / hazard).sum(-1)


def mean_rate(log_rate: Tensor, recovery: Tensor, occupancy: Tensor) -> Tensor:
    """Average the rate (...) in Hz over the states of `log_rate` (..., states), by `occupancy`."""
    return (renewal_rate(log_rate, recovery[..., None, :]) * occupancy).sum(-1)


def shift_to_rate(log_rate: Tensor, recovery: Tensor, occupancy: Tensor, target: Tensor) -> Tensor:
    """Return what to add (...) to all of `log_rate` for its `mean_rate` to be the `target`.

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
        unshifted, *others = (part[is_open] for part in given)
        rate = mean_rate(unshifted + shift[is_open][:, None], *others)
        error = error.masked_scatter(is_open, (rate / target.expand_as(error)[is_open]).log())
        slope = torch.where(step != 0, (error - before) / step, slope).clamp(min=1e-3)
    return shift


def balance(
    typical: Tensor,
    actual: Tensor,
    typical_jump: Tensor,
    actual_jump: Tensor,
    taus: Tensor,
    occupancy: Tensor,
) -> Tensor:
    """Return shifts (neurons,) of their `actual` log hazards that give neurons the `typical` rate.

    Log hazards are (neurons, states). Jumps are in softnesses: `typical_jump` (traces,) and
    `actual_jump` (neurons, traces), with `taus` (traces,) in s. `occupancy` is (states,).
    """
    traces, shares = actual.new_tensor(trace_means(np.array(taus.tolist()))), occupancy.float()
    typical_recovery, count = (-typical_jump @ traces).float(), max(_BATCH // len(shares), 1)
    batches = (part.float().split(count) for part in (typical, actual, -actual_jump @ traces))
    shifts = [
        shift_to_rate(log_rate, recovery, shares, mean_rate(usual, typical_recovery, shares))
        for usual, log_rate, recovery in zip(*batches, strict=True)
    ]
    return torch.cat(shifts).to(actual)
