"""The units' part of the likelihood, in continuous time, and its gradient.

In a state, a unit's hazard is its rate there times its recovery, which is constant between set ages
since its last spike. It counts only while the unit is observed. Indices are unsigned, which spares
each access a test for a negative one.
"""

import numpy as np

from latentpop.inference.markov.layout import Units, Workspace
from latentpop.inference.markov.segments import Batch
from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.lanes import full, inline, kernel, load, store, total

_ONE = np.uint64(1)


@inline
def _row_at(time: float, last_row: int) -> np.uint64:
    """The step of a `time` that counts from the start of the batch."""
    return np.uint64(min(int(time), last_row))


@inline
def _first_age(ages: np.ndarray, since: float) -> np.uint64:
    """The bin in which a piece finds a unit that fired `since` steps before."""
    age = np.uint64(0)
    while ages[age + _ONE] <= since:
        age += _ONE
    return age


@inline
def _expose(batch: Batch, units: Units, unit: int, work: Workspace) -> None:
    """Fill the unit's row of `exposure` with the integral of its recovery over each step."""
    # The recovery is a step function, so each of its jumps is noted once, and then all are summed.
    partial, jumps, ages, recovery = work.rows[0], work.rows[1], units.ages, units.recovery[unit]
    pieces, exposure = len(batch.lengths), work.exposure[unit]
    for step in range(batch.rows[-1]):
        partial[step] = jumps[step] = 0
    for piece in range(pieces):
        first, last_row, train = batch.rows[piece], batch.rows[piece + 1] - 1, unit * pieces + piece
        last, age = (
            first + batch.previous[unit, piece],
            _first_age(ages, -batch.previous[unit, piece]),
        )
        now, level = float(first), 0.0
        for spike in range(batch.bounds[train], batch.bounds[train + 1] + 1):
            is_spike = spike < batch.bounds[train + 1]
            following = first + (batch.times[spike] if is_spike else batch.lengths[piece])
            while now < following:
                row, jump, level = _row_at(now, last_row), recovery[age] - level, recovery[age]
                jumps[row] += jump
                partial[row] += jump * (row - now)
                age += _ONE
                now = last + ages[age]
            now, last, age = following, following, np.uint64(0)
        row = _row_at(now, last_row)
        jumps[row] -= level
        partial[row] -= level * (row - now)
    level = 0.0
    for step in range(batch.rows[-1]):
        level += jumps[step]
        exposure[step] = level + partial[step]
    for step in range(batch.rows[-1] if len(batch.presence) else 0):
        exposure[step] *= batch.presence[unit, step]


@kernel
def expose_unit(batch: Batch, units: Units, unit: int, work: Workspace) -> None:
    """Fill the unit's row of `exposure`, whether or not it is present."""
    _expose(batch, units, unit, work)


@kernel
def gather_evidence(batch: Batch, units: Units, work: Workspace) -> None:
    """Fill `exposure`, `evidence`, `hazard` and `counts` from the units that are present."""
    pieces, length, blocks = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    for step in range(length):
        for home in range(work.counts.shape[1]):
            work.counts[step, home] = 0
            for b in range(blocks):
                store(work.hazard[home, b, step], 0)
        for b in range(blocks):
            store(work.evidence[step, b], 0)
    for unit in units.present:
        k, exposure = np.uint64(units.population[unit]), work.exposure[unit]
        _expose(batch, units, unit, work)
        for b in range(blocks):
            rate, hazard = load(units.rate[unit, b]), work.hazard[k, b]
            for step in range(length):
                add(hazard[step], rate * exposure[step])
        for piece in range(pieces):
            first, last_row, train = (
                batch.rows[piece],
                batch.rows[piece + 1] - 1,
                unit * pieces + piece,
            )
            for spike in range(batch.bounds[train], batch.bounds[train + 1]):
                row = _row_at(first + batch.times[spike], last_row)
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

    The present units' exposures must be in the workspace. Without feedback, the first two slopes
    are each unit's expected spikes in each state, and minus its expected exposure there.
    """
    pieces, length, blocks = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    ages, slopes, summed = units.ages, work.rows[0], work.rows[1]
    for unit in units.present:
        k, exposure, by_age = (
            np.uint64(units.population[unit]),
            work.exposure[unit],
            by_recovery[unit],
        )
        for step in range(length):
            slopes[step] = 0
        for b in range(blocks):
            rate, by_hazard, slope = load(units.rate[unit, b]), work.hazard_slope[k, b], full(0)
            for step in range(length):
                slope += load(by_hazard[step]) * exposure[step]
                slopes[step] += total(load(by_hazard[step]) * rate)
            add(by_rate[unit, b], slope)
        for step in range(length if len(batch.presence) else 0):
            slopes[step] *= batch.presence[unit, step]
        # The slope in the recovery over any stretch is a difference of this running sum.
        running = 0.0
        for step in range(length):
            summed[step], running = running, running + slopes[step]

        for piece in range(pieces):
            first, last_row, train = (
                batch.rows[piece],
                batch.rows[piece + 1] - 1,
                unit * pieces + piece,
            )
            last, age = (
                first + batch.previous[unit, piece],
                _first_age(ages, -batch.previous[unit, piece]),
            )
            reached = summed[first]
            for spike in range(batch.bounds[train], batch.bounds[train + 1] + 1):
                is_spike = spike < batch.bounds[train + 1]
                following = first + (batch.times[spike] if is_spike else batch.lengths[piece])
                while True:
                    now = min(last + ages[age + _ONE], following)
                    row = _row_at(now, last_row)
                    before, reached = reached, summed[row] + (now - row) * slopes[row]
                    by_age[age] += reached - before
                    if now == following:
                        break
                    age += _ONE
                last, age = following, np.uint64(0)
                for b in range(blocks if is_spike else 0):
                    add(by_log_rate[unit, b], load(work.smoothed[row, b]))
