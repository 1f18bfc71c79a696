"""The input that switches, and recovery, on lanes; `simulation.tuning` has the constants.

    log hazard += offsets[state at (now - lag)] - sum(jump exp(-age / recovery_tau))

Kernels take these tuples or None. Numba compiles the two cases apart, so that a circuit without
them runs none of this.
"""

from typing import NamedTuple

import numpy as np

from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled.compiler import inline
from latentpop.simulation.compiled.functions import exp
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    add,
    allocate,
    load,
    minimum,
    store,
    where,
)
from latentpop.simulation.compiled.layout import fill_lanes, to_lanes
from latentpop.simulation.scheme import EMPTY
from latentpop.simulation.switching import StatePaths
from latentpop.simulation.tuning import Tuning


class CrowdTuning(NamedTuple):
    """This is the tuning of a `Crowd` in one trial. Lanes are neurons."""

    path: np.ndarray  # (steps,)
    switches: np.ndarray  # (steps,) how many the path has had
    columns: np.ndarray  # (vectors, LANES) the place in the path that each sees in the first step
    reach: np.ndarray  # (vectors, 2) the least and the greatest of those
    offsets: np.ndarray  # (vectors, states, LANES)
    jump: np.ndarray  # (vectors, traces, LANES)
    retention: np.ndarray  # (populations, traces, LANES)
    offset: np.ndarray  # (vectors, LANES) the present one; changes in a run
    recovery: np.ndarray  # (vectors, traces, LANES) changes in a run


class GroupTuning(NamedTuple):
    """This is the tuning of the groups of the population equation. Lanes are trials."""

    paths: np.ndarray  # (LANES, steps)
    columns: np.ndarray  # (groups, LANES) the place in its path that each sees in step 0
    offsets: np.ndarray  # (groups, states, LANES)
    jump: np.ndarray  # (groups, traces, LANES)
    fading: np.ndarray  # (populations, traces, LANES)
    age: np.ndarray  # (period, cohorts), see AgeBins.mean_age
    offset: np.ndarray  # (LANES,) room to work in
    faded: np.ndarray  # (traces, cohorts, LANES) room to work in


def pack_crowd_tuning(
    tuning: Tuning, paths: StatePaths, first: int, vector: np.ndarray, lane: np.ndarray
) -> CrowdTuning:
    """Pack one parameter set and path from step `first`. Neuron i is `lane[i]` of `vector[i]`."""
    vectors = int(vector.max(initial=-1)) + 1
    offsets, jump = (allocate(vectors, part.shape[-1]) for part in (tuning.offsets, tuning.jump))
    offsets[vector, :, lane], jump[vector, :, lane] = tuning.offsets[0], tuning.jump[0]
    columns = np.full((vectors, LANES), paths.origin + first)
    columns[vector, lane] -= tuning.lag[0].numpy()
    (path,) = paths.states
    return CrowdTuning(
        path=path,
        switches=np.cumsum(np.diff(path, prepend=path[:1]) != 0),
        columns=columns,
        reach=np.column_stack([columns.min(1), columns.max(1)]),
        offsets=offsets,
        jump=jump,
        retention=to_lanes((-tuning.fading).exp()),
        offset=allocate(vectors),
        recovery=allocate(*jump.shape[:2]),
    )


def pack_group_tuning(tuning: Tuning, paths: StatePaths, age_bins: AgeBins) -> GroupTuning:
    """Pack up to LANES parameter sets and paths. The last of each fills the other lanes."""
    return GroupTuning(
        paths=fill_lanes(paths.states),
        columns=np.ascontiguousarray(paths.origin - fill_lanes(tuning.lag.numpy()).T),
        offsets=to_lanes(tuning.offsets),
        jump=to_lanes(tuning.jump),
        fading=to_lanes(tuning.fading),
        age=age_bins.mean_age,
        offset=allocate(),
        faded=allocate(tuning.jump.shape[-1], age_bins.age.shape[1]),
    )


@inline
def _inside(column: int, steps: int) -> int:
    return min(max(column, 0), steps - 1)


@inline
def tune_neurons(tuning: CrowdTuning, vector: int, population: int, row: int) -> Lanes:
    """Move a vector's recovery to step `row` of the run, and return the log hazards' shift."""
    steps = len(tuning.path)
    earliest = _inside(tuning.reach[vector, 0] + row - 1, steps)
    latest = _inside(tuning.reach[vector, 1] + row, steps)
    # Looking up lane by lane is slow, and needed only while a switch passes through the vector.
    if row == 0 or tuning.switches[earliest] != tuning.switches[latest]:
        for lane in range(LANES):
            state = tuning.path[_inside(tuning.columns[vector, lane] + row, steps)]
            tuning.offset[vector, lane] = tuning.offsets[vector, state, lane]
    shift = load(tuning.offset[vector])
    for j in range(tuning.jump.shape[1]):
        level = load(tuning.recovery[vector, j]) * load(tuning.retention[population, j]) + EMPTY
        store(tuning.recovery[vector, j], level)
        shift -= level
    return shift


@inline
def restart_recovery(tuning: CrowdTuning, vector: int, fired: Lanes) -> None:
    """Set the recovery of the neurons that `fired` to their jumps."""
    for j in range(tuning.jump.shape[1]):
        level = load(tuning.recovery[vector, j])
        store(tuning.recovery[vector, j], where(fired, load(tuning.jump[vector, j]), level))


@inline
def tune_cohorts(
    tuning: GroupTuning, population: np.ndarray, group: int, step: int, hazards: np.ndarray
) -> None:
    """Add the state's offset to the cohorts' log `hazards`, and take their recovery off.

    Groups must come in order, since those of a `population` (groups,) share their decay.
    """
    k, ages = population[group], tuning.age[step & (len(tuning.age) - 1)]
    if group == 0 or population[group - 1] != k:
        for j in range(tuning.jump.shape[1]):
            for c in range(len(ages)):
                faded = exp(0 - minimum(load(tuning.fading[k, j]) * ages[c], 40))
                store(tuning.faded[j, c], faded)
    for lane in range(LANES):
        column = _inside(tuning.columns[group, lane] + step, tuning.paths.shape[1])
        tuning.offset[lane] = tuning.offsets[group, tuning.paths[lane, column], lane]
    offset = load(tuning.offset)
    for c in range(len(ages)):
        add(hazards[c], offset)
    for j in range(tuning.jump.shape[1]):
        jump, decays = load(tuning.jump[group, j]), tuning.faded[j]
        for c in range(len(ages)):
            store(hazards[c], load(hazards[c]) - jump * load(decays[c]))
