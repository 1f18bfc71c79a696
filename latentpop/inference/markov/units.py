"""The units' part of the likelihood, in continuous time, and its gradient.

In a state, a unit's hazard is its rate there times its recovery, which is constant between set ages
since its last spike. It counts only while the unit is observed. Indices are unsigned, which spares
each access a test for a negative one.
"""

import numpy as np

from latentpop.inference.markov.layout import Units, Workspace
from latentpop.inference.markov.segments import Batch
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.lanes import add, full, load, store, total

_ONE = np.uint64(1)


@inline
def _row_at(time: float, last_row: int) -> np.uint64:
    """Return the step of a `time` that counts from the start of the batch."""
    return np.uint64(min(np.int64(time), last_row))  # type: ignore[arg-type]


@inline
def _first_age(ages: np.ndarray, since: float) -> np.uint64:
    """Return the age bin of a unit that fired `since` steps before."""
    age = np.uint64(0)
    while ages[age + _ONE] <= since:
        age += _ONE
    return age


@kernel
def expose_unit(batch: Batch, units: Units, unit: int, work: Workspace) -> None:
    """Fill the unit's row of `exposure` with the integral of its recovery over each step."""
    # The recovery is a step function, so each of its jumps is noted once, and then all are summed.
    partial, jumps, ages, recovery = work.rows[0], work.rows[1], units.ages, units.recovery[unit]
    segments, exposure = len(batch.lengths), work.exposure[unit]
    for step in range(batch.rows[-1]):
        partial[step] = jumps[step] = 0
    for segment in range(segments):
        first, last_row = batch.rows[segment], batch.rows[segment + 1] - 1
        train, previous = unit * segments + segment, batch.previous[unit, segment]
        last, age = first + previous, _first_age(ages, -previous)
        now, level = float(first), 0.0
        for spike in range(batch.bounds[train], batch.bounds[train + 1] + 1):
            is_spike = spike < batch.bounds[train + 1]
            following = first + (batch.times[spike] if is_spike else batch.lengths[segment])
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
def gather_evidence(batch: Batch, units: Units, work: Workspace) -> None:
    """Fill `exposure`, `evidence`, `hazard` and `counts` from the units that are present."""
    segments, length, vectors = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    for step in range(length):
        for home in range(work.counts.shape[1]):
            work.counts[step, home] = 0
            for v in range(vectors):
                store(work.hazard[home, v, step], 0)
        for v in range(vectors):
            store(work.evidence[step, v], 0)
    for unit in units.present:
        k, exposure = np.uint64(units.population[unit]), work.exposure[unit]
        expose_unit(batch, units, unit, work)
        for v in range(vectors):
            rate, hazard = load(units.rate[unit, v]), work.hazard[k, v]
            for step in range(length):
                add(hazard[step], rate * exposure[step])
        for segment in range(segments):
            first, last_row = batch.rows[segment], batch.rows[segment + 1] - 1
            train = unit * segments + segment
            for spike in range(batch.bounds[train], batch.bounds[train + 1]):
                row = _row_at(first + batch.times[spike], last_row)
                work.counts[row, k] += 1
                for v in range(vectors):
                    add(work.evidence[row, v], load(units.log_rate[unit, v]))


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
    segments, length, vectors = len(batch.lengths), batch.rows[-1], units.rate.shape[1]
    ages, slopes, summed = units.ages, work.rows[0], work.rows[1]
    for unit in units.present:
        k = np.uint64(units.population[unit])
        exposure, by_age = work.exposure[unit], by_recovery[unit]
        for step in range(length):
            slopes[step] = 0
        for v in range(vectors):
            rate, by_hazard, slope = load(units.rate[unit, v]), work.hazard_slope[k, v], full(0)
            for step in range(length):
                slope += load(by_hazard[step]) * exposure[step]
                slopes[step] += total(load(by_hazard[step]) * rate)
            add(by_rate[unit, v], slope)
        for step in range(length if len(batch.presence) else 0):
            slopes[step] *= batch.presence[unit, step]
        # The slope in the recovery over any interval is a difference of this running sum.
        running = 0.0
        for step in range(length):
            summed[step], running = running, running + slopes[step]

        for segment in range(segments):
            first, last_row = batch.rows[segment], batch.rows[segment + 1] - 1
            train, previous = unit * segments + segment, batch.previous[unit, segment]
            last, age = first + previous, _first_age(ages, -previous)
            reached = summed[first]
            for spike in range(batch.bounds[train], batch.bounds[train + 1] + 1):
                is_spike = spike < batch.bounds[train + 1]
                following = first + (batch.times[spike] if is_spike else batch.lengths[segment])
                while True:
                    now = min(last + ages[age + _ONE], following)
                    row = _row_at(now, last_row)
                    before, reached = reached, summed[row] + (now - row) * slopes[row]
                    by_age[age] += reached - before
                    if now == following:
                        break
                    age += _ONE
                last, age = following, np.uint64(0)
                for v in range(vectors if is_spike else 0):
                    add(by_log_rate[unit, v], load(work.smoothed[row, v]))
