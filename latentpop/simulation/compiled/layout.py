"""The arrays that the kernels work on.

The last axis of every float array is the lanes. A block is one set of lanes; in a particle
filter, particle i is lane i % LANES of block i // LANES.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.scheme import (
    Groups,
    Membranes,
    Scheme,
    adaptation_by_age,
    discretise,
    split_populations,
    steady_resources,
)
from latentpop.simulation.tuning import refuse_tuning

#: Rows of a membrane array, as in `Membranes`.
DECAY, REST, CURRENT_GAIN, CHARGE_GAIN, BIAS, EXCITABILITY = range(len(Membranes._fields))
#: What a cohort holds: expected neurons left, the variance of that, voltage, and neurons born.
#: A `Tape` also keeps its odds of firing.
MASS, VARIANCE, VOLTAGE, BIRTHS, ODDS = range(5)
#: What a population's neurons feel in a step, and the share of them that is expected to fire.
CURRENT, CHARGE, CHANCE = range(3)
#: Ends the list of a unit's spike steps; its negative starts the list.
NEVER = 2**40
#: In place of a given count: draw it, or take its expectation.
DRAWN, EXPECTED = -1.0, -2.0


class Cohorts(NamedTuple):
    """What the population equation needs beside the `Scheme`."""

    population: np.ndarray  # (groups,)
    size: np.ndarray  # (groups, LANES)
    membranes: np.ndarray  # (groups, 6, LANES)
    own: np.ndarray  # (populations, ages, LANES), see adaptation_by_age
    earlier: np.ndarray  # (populations, ages, LANES)
    merge: np.ndarray  # these three as in AgeBins
    age: np.ndarray
    overlap: np.ndarray
    step: float


class Units(NamedTuple):
    """Neurons whose spikes are known. Several may follow one train, with different values."""

    population: np.ndarray  # (units,)
    membranes: np.ndarray  # (units, 6, LANES)
    spikes: np.ndarray  # the steps of each train in turn, between -NEVER and NEVER
    first: np.ndarray  # (units,) where each unit's first spike is in `spikes`
    observed: int  # the first so many are the evidence; the rest steer nothing
    is_absent: np.ndarray = np.zeros((0, 0), bool)  # (units, steps) in a gap; no rows without any


class State(NamedTuple):
    """All that a particle carries. Comments give the axes between blocks and lanes."""

    cohorts: np.ndarray  # (groups, 4, cohorts)
    tails: np.ndarray  # (groups, traces) adaptation from spikes older than every cohort
    synapses: np.ndarray  # (populations,) charge still to flow
    recent: np.ndarray  # (populations, lags) resources released per neuron, newest first
    inputs: np.ndarray  # (inputs,)
    voltages: np.ndarray  # (units,)
    resources: np.ndarray  # (groups, cohorts), with no cohorts if there is no depression
    log_likelihoods: np.ndarray  # (units,), or (1,) for them all, since they were last cleared
    binned: np.ndarray  # (populations,) spikes so far in the current bin
    levels: np.ndarray  # (groups,) a running mean of the expected count
    due: np.ndarray  # (populations,) the observed units' mean hazard per step, summed over them
    owed: np.ndarray  # (1,) what a guided proposal has lately cost in log weight


class Histories(NamedTuple):
    """What follows from units' own spikes, and so is the same in every block."""

    cursor: np.ndarray  # (units,) the place of each unit's next spike
    traces: np.ndarray  # (units, traces, LANES)
    exponents: np.ndarray  # (blocks, steps, LANES) room to work in


class Trace(NamedTuple):
    """What one block did in a run of steps, and room for a step's intermediate values."""

    counts: np.ndarray  # (steps, groups, LANES)
    expected: np.ndarray  # (steps, groups, LANES)
    inputs: np.ndarray  # (steps, inputs, LANES)
    spent: np.ndarray  # (steps, groups, LANES) the mean resources of the neurons that fired
    felt: np.ndarray  # (steps, 3, populations, LANES)
    charge: np.ndarray  # (populations, LANES)
    current: np.ndarray  # (populations, LANES)
    chance: np.ndarray  # (populations, LANES) expected share of neurons that fire
    hazards: np.ndarray  # (cohorts, LANES)
    odds: np.ndarray  # (cohorts, LANES) a copy of those, where they are overwritten too soon
    nudge: np.ndarray  # (inputs, LANES) what a guided proposal adds before each step


class Tape(NamedTuple):
    """What the reverse pass needs of a stretch of steps. With no steps, nothing is recorded.

    Comments give the axes between (blocks, steps) and the lanes. States are those before the step.
    """

    origin: np.ndarray  # (1,) alone: the first step
    ages: np.ndarray  # (steps, units) alone: since the last spike, and negative where a unit fires
    traces: np.ndarray  # (steps, units, traces, LANES) alone: a unit's adaptation in the step
    cohorts: np.ndarray  # (groups, 5, cohorts)
    tails: np.ndarray  # (groups, traces)
    synapses: np.ndarray  # (populations,)
    recent: np.ndarray  # (populations, lags)
    resources: np.ndarray  # (groups, cohorts) as in `State`
    levels: np.ndarray  # (groups,)
    inputs: np.ndarray  # (3, inputs) before and after, and the nudge between
    counts: np.ndarray  # (2, groups) drawn and expected
    felt: np.ndarray  # (3, populations)
    units: np.ndarray  # (units, 2) the voltage, and the log of the hazard in the step
    weights: np.ndarray  # () the particles', in the first step of each window


class Model(NamedTuple):
    """The first three arguments of the kernels."""

    scheme: Scheme
    cohorts: Cohorts
    units: Units


def trace_for(model: Model, steps: int) -> Trace:
    return new_trace(model.scheme, len(model.cohorts.size), model.cohorts.age.shape[1], steps)


def to_lanes(values: Tensor) -> np.ndarray:
    """Move the batch axis (up to LANES long) to the lanes, repeating the last set to fill them."""
    sets = values.detach().cpu().numpy()
    packed = allocate(*sets.shape[1:])
    packed[..., : len(sets)] = np.moveaxis(sets, 0, -1)
    packed[..., len(sets) :] = sets[-1][..., None]
    return packed


def pack_membranes(membranes: Membranes) -> np.ndarray:
    return to_lanes(torch.stack(membranes, -1))


def pack_scheme(scheme: Scheme) -> Scheme:
    return Scheme(*map(to_lanes, scheme))  # type: ignore[arg-type]


def pack_circuit(
    circuit: Circuit, step: float, age_bins: AgeBins, points: int
) -> tuple[Scheme, Cohorts]:
    """The constants of up to LANES parameter sets; `points` is as in `split_populations`."""
    refuse_tuning(circuit, "The particle filter")
    return pack_groups(circuit, step, age_bins, split_populations(circuit, step, points))


def pack_groups(
    circuit: Circuit, step: float, age_bins: AgeBins, groups: Groups
) -> tuple[Scheme, Cohorts]:
    scheme = discretise(circuit, step)
    own, earlier = map(to_lanes, adaptation_by_age(scheme, age_bins.horizon))
    membranes = pack_membranes(groups.membranes)
    cohorts = Cohorts(
        groups.population,
        to_lanes(groups.size),
        membranes,
        own,
        earlier,
        *age_bins[:3],
        float(step),
    )
    return pack_scheme(scheme), cohorts


def pack_trains(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`spikes` and `first` of `Units`, from each unit's sorted spike steps."""
    framed = [np.concatenate([[-NEVER], train, [NEVER]]).astype(np.int64) for train in trains]
    first = np.cumsum([1, *map(len, framed)], dtype=np.int64)[:-1]
    return np.concatenate([np.zeros(0, np.int64), *framed]), first


def silent_units(population: np.ndarray, membranes: np.ndarray) -> Units:
    trains = pack_trains([np.zeros(0)] * len(population))
    return Units(population, membranes, *trains, len(population))


def no_units() -> Units:
    return silent_units(np.zeros(0, np.int64), allocate(0, len(Membranes._fields)))


def new_state(scheme: Scheme, groups: int, cohorts: int, units: int, blocks: int) -> State:
    populations, lags = scheme.prompt.shape[:2]
    traces = scheme.jump.shape[1]
    shapes = (
        (groups, 4, cohorts),
        (groups, traces),
        (populations,),
        (populations, lags),
        (len(scheme.input_decay),),
        (units,),
        (groups, cohorts * scheme.use.shape[1]),
        (max(units, 1),),
        (populations,),
        (groups,),
        (populations,),
        (1,),
    )
    return State(*(allocate(blocks, *shape) for shape in shapes))


def copy_state(state: State) -> State:
    copied = State(*(allocate(*part.shape[:-1]) for part in state))
    for target, source in zip(copied, state, strict=True):
        target[:] = source
    return copied


def new_trace(scheme: Scheme, groups: int, cohorts: int, steps: int) -> Trace:
    per_step = [allocate(steps, rows) for rows in (groups, groups, len(scheme.input_decay), groups)]
    per_step[-1][:] = 1
    scratch = [
        allocate(rows)
        for rows in (*[len(scheme.size)] * 3, cohorts, cohorts, len(scheme.input_decay))
    ]
    return Trace._make([*per_step, allocate(steps, 3, len(scheme.size)), *scratch])


def new_tape(model: Model, blocks: int, steps: int) -> Tape:
    (populations, lags), traces = model.scheme.prompt.shape[:2], model.scheme.jump.shape[1]
    groups, units = len(model.cohorts.size), len(model.units.first)
    shapes = (
        (groups, 5, model.cohorts.age.shape[1]),
        (groups, traces),
        (populations,),
        (populations, lags),
        (groups, model.cohorts.age.shape[1] * model.scheme.use.shape[1]),
        (groups,),
        (3, len(model.scheme.input_decay)),
        (2, groups),
        (3, populations),
        (units, 2),
        (),
    )
    shared = (
        np.zeros(1, np.int64),
        np.zeros((steps, units), np.int64),
        allocate(steps, units, traces),
    )
    return Tape._make([*shared, *(allocate(blocks, steps, *shape) for shape in shapes)])


def all_free(groups: int) -> np.ndarray:
    """The `given` counts that leave every group to fire by itself."""
    return np.full((1, groups, LANES), DRAWN, dtype=np.float32)


def steady_traces(scheme: Scheme, population: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Mean adaptation (neurons, traces, LANES) of neurons that fire with `chance` per step."""
    return np.asarray(scheme.jump / scheme.fading)[population] * chance[:, None, None]


def start_histories(model: Model, chance: np.ndarray, blocks: int, steps: int) -> Histories:
    """Before the first spike of units that fire with `chance` (units,) per step."""
    steady = steady_traces(model.scheme, model.units.population, chance)
    traces = allocate(*steady.shape[:-1])
    traces[:] = steady
    return Histories(model.units.first.copy(), traces, allocate(blocks, steps))


def held_resources(scheme: Scheme, chance: np.ndarray) -> np.ndarray:
    """`steady_resources` (..., populations, LANES) of populations that fire with this `chance`."""
    use, refill = (np.moveaxis(np.asarray(part), 1, -1) for part in (scheme.use, scheme.refill))
    return steady_resources(use, refill, chance)


def steady_synapses(scheme: Scheme, state: State, chance: np.ndarray) -> None:
    """Fill the synapses as if the share `chance` (blocks, populations, LANES) had always fired."""
    released = chance * held_resources(scheme, chance)
    state.recent[:] = released[:, :, None]
    state.synapses[:] = released * np.asarray(scheme.stored).sum(1) / scheme.release
