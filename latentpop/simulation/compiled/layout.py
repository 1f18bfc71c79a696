"""The arrays that the kernels work on.

The last axis of every float array is the lanes. A vector is one set of lanes; in a particle filter,
particle i is lane i % LANES of vector i // LANES.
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

Shape = tuple[int, ...]


class Cohorts(NamedTuple):
    """These are the constants that the population equation needs beside the `Scheme`."""

    population: np.ndarray  # (groups,)
    size: np.ndarray  # (groups, LANES)
    membranes: np.ndarray  # (groups, 6, LANES)
    latest: np.ndarray  # (populations, ages, LANES) the adaptation from a neuron's last spike
    earlier: np.ndarray  # (populations, ages, LANES) and from one before; see adaptation_by_age
    merge: np.ndarray  # these three as in AgeBins
    age: np.ndarray
    overlap: np.ndarray
    step: float


class Units(NamedTuple):
    """Units are neurons whose spikes are known. Several may follow one train of spikes."""

    population: np.ndarray  # (units,)
    membranes: np.ndarray  # (units, 6, LANES)
    spikes: np.ndarray  # the steps of each train in turn, between -NEVER and NEVER
    first: np.ndarray  # (units,) where each unit's first spike is in `spikes`
    observed: int  # the first so many are the evidence; the rest steer nothing
    is_absent: np.ndarray = np.zeros((0, 0), bool)  # (units, steps) in a gap; no rows without any


class State(NamedTuple):
    """A state is all that a particle carries. Comments give the axes between vectors and lanes."""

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
    """Histories hold what follows from the units' spikes, and so is the same in every vector."""

    cursor: np.ndarray  # (units,) the place of each unit's next spike
    traces: np.ndarray  # (units, traces, LANES)
    exponents: np.ndarray  # (vectors, steps, LANES) room to work in


class Trace(NamedTuple):
    """A trace holds what one vector did in some steps, and room for intermediate values."""

    counts: np.ndarray  # (steps, groups, LANES)
    expected: np.ndarray  # (steps, groups, LANES)
    inputs: np.ndarray  # (steps, inputs, LANES)
    spent: np.ndarray  # (steps, groups, LANES) the mean resources of the neurons that fired
    felt: np.ndarray  # (vectors, steps, 3, populations, LANES); one vector's room may serve all
    charge: np.ndarray  # (populations, LANES)
    current: np.ndarray  # (populations, LANES)
    chance: np.ndarray  # (populations, LANES) expected share of neurons that fire
    hazards: np.ndarray  # (cohorts, LANES)
    odds: np.ndarray  # (cohorts, LANES) a copy of those, where they are overwritten too soon
    nudge: np.ndarray  # (inputs, LANES) what a guided proposal adds before each step


class Tape(NamedTuple):
    """A tape records what the reverse pass needs. One with no steps records nothing.

    Comments give the axes between (vectors, steps) and the lanes. States are those before the step.
    """

    # These three are the same in every vector, and their comments give all their axes.
    origin: np.ndarray  # (1,) the first step
    ages: np.ndarray  # (steps, units) steps since the last spike; negative where a unit fires
    traces: np.ndarray  # (steps, units, traces, LANES) a unit's adaptation in the step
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
    """A model holds the constants that are the first three arguments of the kernels."""

    scheme: Scheme
    cohorts: Cohorts
    units: Units

    @property
    def sizes(self) -> tuple[int, int, int]:
        """These are the numbers of groups, of cohorts in each group, and of units."""
        return len(self.cohorts.size), self.cohorts.age.shape[1], len(self.units.first)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    """Copy an array, aligned as by `allocate` if it holds rows of lanes."""
    if values.dtype != np.float32 or values.ndim < 2:
        return values.copy()
    copied = allocate(*values.shape[:-1])
    copied[:] = values
    return copied


def fill_lanes(rows: np.ndarray) -> np.ndarray:
    """Repeat the last of up to LANES `rows` until there is one for each lane."""
    return rows[np.minimum(np.arange(LANES), len(rows) - 1)]


def to_lanes(values: Tensor) -> np.ndarray:
    """Move the batch axis (up to LANES long) to the lanes, repeating the last set to fill them."""
    sets = values.detach().cpu().numpy()
    packed = allocate(*sets.shape[1:])
    packed[..., : len(sets)] = np.moveaxis(sets, 0, -1)
    packed[..., len(sets) :] = sets[-1][..., None]
    return packed


def pack_membranes(membranes: Membranes) -> np.ndarray:
    """Return the constants as one array (neurons, 6, LANES)."""
    return to_lanes(torch.stack(membranes, -1))


def pack_scheme(scheme: Scheme) -> Scheme:
    """Return the scheme with arrays of lanes in place of its tensors."""
    return Scheme(*map(to_lanes, scheme))  # type: ignore[arg-type]


def pack_circuit(
    circuit: Circuit, step: float, age_bins: AgeBins, points: int
) -> tuple[Scheme, Cohorts]:
    """Pack the constants of up to LANES parameter sets. `points` is as in `split_populations`."""
    refuse_tuning(circuit, "The particle filter")
    return pack_groups(circuit, step, age_bins, split_populations(circuit, step, points))[:2]


def pack_groups(circuit: Circuit, step: float, age_bins: AgeBins, groups: Groups) -> Model:
    """Return the model, without units, of up to LANES parameter sets with these `groups`."""
    scheme = discretise(circuit, step)
    latest, earlier = map(to_lanes, adaptation_by_age(scheme, age_bins.horizon))
    size, membranes = to_lanes(groups.size), pack_membranes(groups.membranes)
    cohorts = Cohorts(
        groups.population, size, membranes, latest, earlier, *age_bins[:3], float(step)
    )
    no_units = silent_units(np.zeros(0, np.int64), allocate(0, len(Membranes._fields)))
    return Model(pack_scheme(scheme), cohorts, no_units)


def pack_trains(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return `spikes` and `first` of `Units`, from each unit's sorted spike steps."""
    framed = [np.concatenate([[-NEVER], train, [NEVER]]).astype(np.int64) for train in trains]
    first = np.cumsum([1, *map(len, framed)], dtype=np.int64)[:-1]
    return np.concatenate([np.zeros(0, np.int64), *framed]), first


def silent_units(population: np.ndarray, membranes: np.ndarray) -> Units:
    """Return units in `population` (units,) that never fire."""
    trains = pack_trains([np.zeros(0)] * len(population))
    return Units(population, membranes, *trains, len(population))


def state_shapes(scheme: Scheme, groups: int, cohorts: int, units: int) -> dict[str, Shape]:
    """Return the axes between vectors and lanes for each field of a `State`."""
    populations, lags = scheme.prompt.shape[:2]
    return {
        "cohorts": (groups, 4, cohorts),
        "tails": (groups, scheme.jump.shape[1]),
        "synapses": (populations,),
        "recent": (populations, lags),
        "inputs": (len(scheme.input_decay),),
        "voltages": (units,),
        "resources": (groups, cohorts * scheme.use.shape[1]),
        "log_likelihoods": (max(units, 1),),
        "binned": (populations,),
        "levels": (groups,),
        "due": (populations,),
        "owed": (1,),
    }


def new_state(scheme: Scheme, groups: int, cohorts: int, units: int, vectors: int) -> State:
    """Return a state of zeros."""
    shapes = state_shapes(scheme, groups, cohorts, units)
    return State._make(allocate(vectors, *shapes[name]) for name in State._fields)


def copy_state(state: State) -> State:
    """Return a copy that shares no array with `state`."""
    return State._make(map(aligned_copy, state))


def new_trace(scheme: Scheme, groups: int, cohorts: int, steps: int, vectors: int = 1) -> Trace:
    """Return a trace with room for `steps`. Without depression, `spent` stays at 1."""
    populations, inputs = len(scheme.size), len(scheme.input_decay)
    per_step = [allocate(steps, rows) for rows in (groups, groups, inputs, groups)]
    per_step[-1][:] = 1
    scratch = map(allocate, (populations, populations, populations, cohorts, cohorts, inputs))
    return Trace._make([*per_step, allocate(vectors, steps, 3, populations), *scratch])


def trace_for(model: Model, steps: int, vectors: int = 1) -> Trace:
    """Return a trace with room for `steps` of this model."""
    return new_trace(model.scheme, *model.sizes[:2], steps, vectors)


def new_tape(model: Model, vectors: int = 1, steps: int = 0) -> Tape:
    """Return a tape with room for `steps`."""
    scheme, (groups, cohorts, units) = model.scheme, model.sizes
    shapes = state_shapes(scheme, groups, cohorts, units) | {
        "cohorts": (groups, 5, cohorts),
        "inputs": (3, len(scheme.input_decay)),
        "counts": (2, groups),
        "felt": (3, len(scheme.size)),
        "units": (units, 2),
        "weights": (),
    }
    ages, traces = np.zeros((steps, units), np.int64), allocate(steps, units, scheme.jump.shape[1])
    by_vector = (allocate(vectors, steps, *shapes[name]) for name in Tape._fields[3:])
    return Tape(np.zeros(1, np.int64), ages, traces, *by_vector)


def all_free(groups: int) -> np.ndarray:
    """Return the `given` counts that leave every group to fire by itself."""
    return np.full((1, groups, LANES), DRAWN, dtype=np.float32)


def steady_traces(scheme: Scheme, population: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the mean adaptation (neurons, traces, LANES) at a `chance` of firing per step."""
    return np.asarray(scheme.jump / scheme.fading)[population] * chance[:, None, None]


def start_histories(model: Model, chance: np.ndarray, vectors: int, steps: int) -> Histories:
    """Return the histories before any spike, for units with a `chance` (units,) per step."""
    traces = steady_traces(model.scheme, model.units.population, chance).astype(np.float32)
    return Histories(model.units.first.copy(), aligned_copy(traces), allocate(vectors, steps))


def steady_synapses(scheme: Scheme, state: State, chance: np.ndarray) -> None:
    """Fill the synapses as if the share `chance` (vectors, populations, LANES) had always fired."""
    released = chance * scheme.steady_resources(chance)
    state.recent[:] = released[:, :, None]
    state.synapses[:] = released * np.asarray(scheme.stored).sum(1) / scheme.release
