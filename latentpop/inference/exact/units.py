"""The units' part of the likelihood, in continuous time, and its gradient.

In a state, a unit's hazard is its rate there times its recovery, which is constant between set ages
since its last spike.
"""

import numpy as np

from latentpop.inference.exact.layout import Units, Workspace
from latentpop.inference.exact.pieces import Batch
from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.lanes import full, inline, kernel, load, store, total


@inline
def _step_at(time: float, steps: int) -> int:
    return min(int(time), steps - 1)


@inline
def _expose(batch: Batch, units: Units, unit: int, rows: np.ndarray) -> None:
    """Fill `rows[0]` with the integral of the unit's recovery over each step."""
    exposure, changes, ages, recovery = rows[0], rows[1], units.ages, units.recovery[unit]
    pieces = len(batch.lengths)
    for piece in range(pieces):
        first, steps = batch.rows[piece], batch.rows[piece + 1] - batch.rows[piece]
        for row in range(first, first + steps + 1):
            exposure[row] = changes[row] = 0
        spike, stop = batch.bounds[unit * pieces + piece], batch.bounds[unit * pieces + piece + 1]
        last, now, end, level, age = batch.previous[unit, piece], 0.0, batch.lengths[piece], 0.0, 0
        while last + ages[age + 1] <= 0:
            age += 1
        # The recovery is a step function, so each of its jumps is noted once and then summed up.
        while True:
            is_over = now >= end and spike == stop
            jump, step = (0 if is_over else recovery[age]) - level, _step_at(now, steps)
            exposure[first + step] += jump * (step + 1 - now)
            changes[first + step + 1] += jump
            level += jump
            if is_over:
                break
            following = batch.times[spike] if spike < stop else end
            if last + ages[age + 1] <= following:
                now, age = last + ages[age + 1], age + 1
            else:
                now, last, age, spike = following, following, 0, min(spike + 1, stop)
        level = 0.0
        for row in range(first, first + steps):
            level += changes[row]
            exposure[row] += level


@kernel
def expose_unit(batch: Batch, units: Units, unit: int, rows: np.ndarray) -> None:
    """Fill `rows[0]` (steps,) with the integral of the unit's recovery over each step."""
    _expose(batch, units, unit, rows)


@kernel
def gather_evidence(batch: Batch, units: Units, work: Workspace) -> None:
    """Fill `evidence`, `hazard` and `counts` from the units that are present."""
    pieces, length, blocks = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    for row in range(length):
        for k in range(work.counts.shape[1]):
            work.counts[row, k] = 0
            for b in range(blocks):
                store(work.hazard[row, k, b], 0)
        for b in range(blocks):
            store(work.evidence[row, b], 0)
    for unit in units.present:
        k, exposure = np.uint64(units.population[unit]), work.rows[0]
        _expose(batch, units, unit, work.rows)
        for b in range(blocks):
            rate = load(units.rate[unit, b])
            for row in range(length):
                add(work.hazard[row, k, b], rate * exposure[row])
        for piece in range(pieces):
            first, steps = batch.rows[piece], batch.rows[piece + 1] - batch.rows[piece]
            train = unit * pieces + piece
            for spike in range(batch.bounds[train], batch.bounds[train + 1]):
                row = first + _step_at(batch.times[spike], steps)
                work.counts[row, k] += 1
                for b in range(blocks):
                    add(work.evidence[row, b], load(units.log_rate[unit, b]))


@kernel
def unit_gradients(
    batch: Batch,
    units: Units,
    work: Workspace,
    by_log_rate: np.ndarray,
    by_rate: np.ndarray,
    by_recovery: np.ndarray,
) -> None:
    """Add the slopes of the log-likelihood in the three arrays of `units` to the last arguments.

    Without feedback, the first two are each unit's expected spikes in each state, and minus its
    expected exposure there.
    """
    pieces, length, blocks = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    ages, summed = units.ages, work.rows[1]
    for unit in units.present:
        k, exposure = np.uint64(units.population[unit]), work.rows[0]
        _expose(batch, units, unit, work.rows)
        for b in range(blocks):
            slope = full(0)
            for row in range(length):
                slope += load(work.hazard_slope[row, k, b]) * exposure[row]
            add(by_rate[unit, b], slope)
        # The slope in the recovery over any stretch is a difference of this running sum.
        running = summed[0] = 0.0
        for row in range(length):
            slope = full(0)
            for b in range(blocks):
                slope += load(work.hazard_slope[row, k, b]) * load(units.rate[unit, b])
            running += total(slope)
            summed[row + 1] = running

        for piece in range(pieces):
            first, steps = batch.rows[piece], batch.rows[piece + 1] - batch.rows[piece]
            train = unit * pieces + piece
            spike, stop = batch.bounds[train], batch.bounds[train + 1]
            last, end, age = batch.previous[unit, piece], batch.lengths[piece], 0
            while last + ages[age + 1] <= 0:
                age += 1
            reached = summed[first]
            while True:
                following = batch.times[spike] if spike < stop else end
                now = min(last + ages[age + 1], following)
                before, reached = reached, _running_sum(summed, first, steps, now)
                by_recovery[unit, age] += reached - before
                if last + ages[age + 1] <= following:
                    age += 1
                    continue
                if spike == stop:
                    break
                row = first + _step_at(now, steps)
                for b in range(blocks):
                    add(by_log_rate[unit, b], load(work.smoothed[row, b]))
                last, age, spike = now, 0, spike + 1


@inline
def _running_sum(summed: np.ndarray, first: int, steps: int, time: float) -> float:
    step = _step_at(time, steps)
    row = np.uint64(first + step)
    return summed[row] + (time - step) * (summed[row + np.uint64(1)] - summed[row])
