"""The population equation for all steps at once, when the counts are given.

Nothing is sequential then. A neuron that never fired has the free voltage, a linear filter of the
input. A cohort's voltage differs from it by a gap that opens at the reset and decays. Survival is
a running sum of hazards, and the pool of old cohorts is a linear recurrence.

This is `meso.PopulationEquation` with age bins of one step, for identical neurons and no shared
input, except that the pool has the free voltage. Series are (batch, populations, steps), and begin
with a steady lead-in. Tables are (batch, populations, ages, steps), with ages from 1.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtbsv
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.drive import Drive, hazard_of, push_of
from latentpop.simulation.joint import before_first_spike, score_units
from latentpop.simulation.scheme import (
    EMPTY,
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    Membranes,
    adaptation_by_age,
    build_membranes,
    discretise,
    sample_stimuli,
)
from latentpop.simulation.tuning import refuse_tuning


class Unrolled:
    """This is one parameter set, driven by `counts` (batch, steps, populations) of any real value.

    `ages` cohorts are kept apart. Before time 0 the share `chance` (batch, populations) of each
    population fires in every step.
    """

    def __init__(
        self, circuit: Circuit, counts: Tensor, chance: Tensor, step: float, ages: int
    ) -> None:
        refuse_tuning(circuit, "The unrolled population equation")
        self.scheme, self.ages, self.chance = discretise(circuit, step), ages, chance
        self.lead = ages + 2
        #: Whether running sums are products with a triangular matrix, which is faster for few ages.
        self.sums_by_matrix = ages <= 200
        self.size = circuit.size[..., None]
        count = counts.shape[-1]
        no_offsets = counts.new_zeros(1, count, len(VARYING))
        alike = build_membranes(circuit, step, np.arange(count), no_offsets)
        self.membranes = Membranes(*(part[..., None] for part in alike))
        steady = (chance[..., None] * self.size).expand(-1, -1, self.lead)
        self.counts = torch.cat([steady, counts.mT], -1)
        #: (1, populations, 1) the first age at which the voltage moves.
        self.release = (self.scheme.freedom == 0).sum(-1, keepdim=True)
        stimuli = counts.new_tensor(sample_stimuli(circuit, step, 0, counts.shape[1]))
        self.voltages = self._integrate(pad(stimuli.T, (self.lead, 0)))

    def _integrate(self, stimuli: Tensor) -> tuple[Tensor, Tensor]:
        """Return the free voltage, and its gap at release by the step after the spike, in mV."""
        scheme, membranes = self.scheme, self.membranes
        fired, steps = self.counts / self.size, self.counts.shape[-1]
        lag = 1 + (scheme.prompt + scheme.stored).argmax(-1, keepdim=True)
        now = torch.arange(steps + 1, device=fired.device)
        arrived = _pick(fired, now - 1 - lag)
        release, entering = scheme.release[..., None], scheme.stored.sum(-1, True) * arrived
        stored = recur(1 - release, entering[..., :-1], entering[..., :1] / release)
        flow = stored * release + scheme.prompt.sum(-1, True) * arrived[..., 1:]
        drive = Drive(scheme.coupling @ flow, scheme.stimulus_gain @ stimuli)
        push = push_of(membranes, drive, now.new_tensor(range(fired.shape[1])))

        reset = scheme.reset[..., None]
        free = recur(membranes.decay, push, reset)
        freedom = scheme.freedom.gather(-1, self.release)
        released = reset + freedom * ((membranes.decay - 1) * reset + push)
        return free, _pick(released - free, now - 1 + self.release)

    def _remembered(self, age: Tensor, population: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Return whether the voltage moves at each age, and the share of its gap that is left."""
        since = age - self.release[:, population]
        decay = self.membranes.decay[:, population].clamp(min=EMPTY)
        left = torch.exp((since.clamp(min=0) * decay.log()).clamp(min=LOWEST_EXPONENT))
        return since >= 0, left * (since >= 0)

    def _log_stays(self) -> tuple[Tensor, Tensor]:
        """Return the log chance of not firing: a table for the cohorts, a series for the pool."""
        scheme, (free, gap) = self.scheme, self.voltages
        steepness, reset = scheme.steepness[..., None], scheme.reset[..., None]
        age = torch.arange(1, self.ages + 1, device=free.device)
        moves, left = self._remembered(age, slice(None))
        rise, at_reset = steepness * (free - reset), steepness * reset + self.membranes.bias
        # Matrix products keep the tables that the gradient has to pass through few.
        by_age = torch.stack([moves.to(free), at_reset.expand_as(left)], -1)
        exponent = by_age @ torch.stack([rise, torch.ones_like(rise)], -2)
        exponent = exponent + _by_step((steepness * left)[..., None] @ gap[..., None, :])
        pooled = rise + at_reset
        if scheme.jump.shape[-1]:
            recent, tails = self._adaptation()
            exponent, pooled = exponent - recent - tails[..., None, :], pooled - tails
        exposure = _pick(scheme.exposure, age)[..., None]
        # As in `hazard_of`, but the gradient of hardtanh is much cheaper than that of clamp.
        hazard = torch.exp(hardtanh(exponent, LOWEST_EXPONENT, HIGHEST_EXPONENT))
        return hazard * -exposure, -hazard_of(pooled)

    def _adaptation(self) -> tuple[Tensor, Tensor]:
        """Return the adaptation in softnesses: a table within `ages`, and a series beyond."""
        scheme, steps = self.scheme, self.counts.shape[-1]
        last, earlier = (part[..., 1:, None] for part in adaptation_by_age(scheme, self.ages))
        births = pad(self.counts / self.size, (1, 0))[..., None, :]
        each = _by_step(earlier * births).triu()
        older = each.sum(-2, keepdim=True) - each - self._sum_younger(each)
        left = (scheme.jump * torch.exp(-scheme.fading * (self.ages + 1)))[..., None]
        before = (self.chance[..., None] * scheme.jump / scheme.fading)[..., None]
        leaving = pad(births, (self.ages, 0))[..., :steps]
        return last + older, recur(scheme.retention[..., None], left * leaving, before).sum(-2)

    def _sum_younger(self, table: Tensor) -> Tensor:
        if self.sums_by_matrix:
            return table.new_ones(*table.shape[:-2], self.ages, self.ages).tril(-1) @ table
        return pad(table, (0, 0, 1, -1)).cumsum(-2)

    def expected(self) -> Tensor:
        """Return the mean (batch, steps, populations) of each count, given those before it."""
        lead, steps = self.lead, self.counts.shape[-1]
        log_stay, pool_log_stay = self._log_stays()
        lived = _by_birth(log_stay)
        survival = _by_step(_survive(self._sum_younger(lived)))
        # All neurons begin in the pool, and each cohort joins it after the last age.
        outlived = _survive(lived.sum(-2))
        outlived = pad(outlived, (self.ages, 0), value=1.0)[..., :steps]
        first = self.size.expand(len(log_stay), -1, -1)
        joining = torch.cat([first, pad(self.counts, (self.ages, 0))], -1)
        pool_fire = -torch.expm1(pool_log_stay)
        pool_stay = _delayed(1 - pool_fire)

        # The circuit might not keep the lead-in's rate by itself, so the cohorts may not add up.
        early = slice(0, lead + 1)
        pooled = recur(pool_stay[..., early], joining[..., early] * outlived[..., early])[..., -1:]
        held = pooled + survival[..., lead].sum(-1, keepdim=True) * self.counts[..., :1]
        before, after = joining.split([self.ages + lead + 1, steps - lead], -1)
        joining = torch.cat([before * self.size / (held + EMPTY), after], -1)

        joined = joining[..., :steps] * outlived
        pool_mass = recur(pool_stay, joined)
        added = pool_stay * _delayed(pool_fire * pool_mass) + joined * (1 - outlived)
        pool_variance = recur(pool_stay**2, added)

        births = joining[..., None, self.ages :].expand(-1, -1, self.ages, -1)
        mass = survival * _by_step(births)
        variance, negative_fire = mass * (1 - survival), torch.expm1(log_stay)
        uncertain = (pool_fire * pool_variance - (negative_fire * variance).sum(-2)) / (
            variance.sum(-2) + pool_variance + 1e-9
        )
        expected = pool_fire * pool_mass - (negative_fire * mass).sum(-2)
        expected = expected + uncertain * (self.size - mass.sum(-2) - pool_mass)
        return torch.minimum(expected.clamp(min=0), self.size)[..., lead:].mT

    def score_spikes(self, spikes: Tensor, population: np.ndarray, expected: Tensor) -> Tensor:
        """Return the log-probability of each of `spikes`, boolean (batch, steps, units).

        `population` (units,) gives the units' populations, and `expected` is from `expected`.
        """
        scheme, fired = self.scheme, spikes.mT
        index = torch.tensor(population, device=spikes.device)
        now = torch.arange(fired.shape[-1], device=spikes.device)
        # The step that followed each unit's last spike; 0 before its first.
        born = _delayed((fired * (now + 1)).cummax(-1).values)
        is_first = born == 0
        age = torch.where(is_first, 2**30, now + 1 - born)
        moves, left = self._remembered(age, index)
        free, gap = (part[..., self.lead :].index_select(1, index) for part in self.voltages)
        reset = scheme.reset[:, index, None]
        voltage = torch.where(moves, free + left * gap.gather(-1, born), reset)
        exponent = scheme.steepness[:, index, None] * voltage + self.membranes.bias[:, index]
        if scheme.jump.shape[-1]:
            jump, retention = scheme.jump[:, index, :, None], scheme.retention[:, index, :, None]
            steady = self.chance[:, index, None, None] * jump / scheme.fading[:, index, :, None]
            traces = recur(retention, retention * jump * _delayed(fired)[:, :, None], steady)
            exponent = exponent - traces.sum(-2)
        exposure = _pick(scheme.exposure[:, index].expand(len(fired), -1, -1), age)
        chance = (expected.mT / self.size).index_select(1, index)
        membranes = Membranes(*(part[:, index] for part in self.membranes))
        waiting = before_first_spike(exponent, chance, membranes)
        return score_units(fired, torch.where(is_first, waiting, exponent), exposure).mT


def remembered_steps(circuit: Circuit, step: float) -> int:
    """Return the age by which every neuron of a circuit has all but forgotten its last spike."""
    forgotten = 0.05  # what that spike may still add to the log hazard
    softness, reset = circuit.softness, circuit.reset
    # Neurons fire within a few softnesses of the threshold, or else relax to about their rest.
    firing = circuit.threshold + 3 * softness
    gap = torch.maximum(abs(firing - reset), abs(circuit.resting_potential.minimum(firing) - reset))

    def fading(size: Tensor, tau: Tensor) -> Tensor:
        return tau * torch.log(size.clamp(min=forgotten) / forgotten)

    membrane = circuit.refractory + fading(gap / softness, circuit.tau_mem)
    traces = fading(abs(circuit.adaptation_jump) / softness[..., None], circuit.adaptation_tau)
    return math.ceil(torch.cat([membrane.flatten(), traces.flatten()]).max() / step) + 1


def recur(keep: Tensor, inflow: Tensor, before: Tensor | None = None) -> Tensor:
    """Solve x[t] = keep[t] x[t - 1] + inflow[t] along the last axis, from x[-1] = `before` or 0.

    >>> recur(torch.tensor([0.5]), torch.tensor([4.0, 0.0, 1.0])).tolist()
    [4.0, 2.0, 2.0]
    """
    if before is not None:
        inflow = inflow + pad(keep[..., :1] * before, (0, inflow.shape[-1] - 1))
    return _Recurrence.apply(keep.expand_as(inflow), inflow)


class _Recurrence(torch.autograd.Function):
    """This is `recur`. Its gradient is the same recurrence backwards, so no step is stored."""

    @staticmethod
    def forward(context: Any, keep: Tensor, inflow: Tensor) -> Tensor:
        result = _scan(keep, inflow)
        context.save_for_backward(keep, result)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        keep, result = context.saved_tensors
        total = _scan(_delayed(keep.flip(-1)), gradient.flip(-1)).flip(-1)
        return total * _delayed(result), total


def _scan(keep: Tensor, inflow: Tensor) -> Tensor:
    """Solve the recurrence of all series in one pass, as one bidiagonal system in BLAS."""
    bands = np.zeros((*inflow.shape, 2))
    bands[..., :-1, 1] = -keep[..., 1:].numpy(force=True)
    given = inflow.numpy(force=True).ravel()
    solved = dtbsv(1, bands.reshape(-1, 2).T, given, lower=True, diag=True)
    return inflow.new_tensor(solved).reshape(inflow.shape)


def _delayed(series: Tensor) -> Tensor:
    return pad(series, (1, -1))


def _pick(series: Tensor, index: Tensor) -> Tensor:
    """Pick entries along the last axis. The ends stand for whatever lies beyond them."""
    inside = index.clamp(0, series.shape[-1] - 1)
    return series.gather(-1, inside.expand(*series.shape[:-1], -1))


def _by_step(table: Tensor) -> Tensor:
    """Shear a table whose steps + 1 columns are cohorts, so that its columns are steps.

    Entries wrap around at the edges, which spoils only the lead-in.
    """
    ages, steps = table.shape[-2], table.shape[-1] - 1
    return table.flatten(-2)[..., : ages * steps].unflatten(-1, (ages, steps))


def _by_birth(table: Tensor) -> Tensor:
    """Undo `_by_step`."""
    ages, steps = table.shape[-2:]
    return pad(table.flatten(-2), (0, ages)).unflatten(-1, (ages, steps + 1))


def _survive(log_survival: Tensor) -> Tensor:
    return torch.exp(hardtanh(log_survival, LOWEST_EXPONENT, 1.0))
