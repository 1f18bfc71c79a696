"""The arrays that the kernels work on.

States lie along two last axes (vectors, LANES). The comments give only the axes before those.
"""

import math
from typing import NamedTuple

import numpy as np

from latentpop.simulation.compiled.lanes import LANES, allocate


class Units(NamedTuple):
    """These are the recorded units' rates and recoveries."""

    present: np.ndarray  # the places of the units that are read
    population: np.ndarray  # (units,)
    ages: np.ndarray  # (ages + 1,) steps
    recovery: np.ndarray  # (units, ages) the factor on the hazard; no lanes
    rate: np.ndarray  # (units,) spikes per step, once recovered
    log_rate: np.ndarray  # (units,)


class Dynamics(NamedTuple):
    """These are the input's chain and the populations' feedback. A gradient has the same form."""

    transition: np.ndarray  # (states,) from a state to each lane
    start: np.ndarray  # (2,) in the middle of a trial, and at its opening
    steady: np.ndarray  # (populations,) the activity (Hz) that each state leads to
    coupling: np.ndarray  # (targets, sources) log hazard per Hz; no lanes
    release: np.ndarray  # (populations,) step / tau_syn, roughly; no lanes


class Workspace(NamedTuple):
    """These are one batch's intermediate values. The steps come first, unless they are named."""

    exposure: np.ndarray  # (units, steps) the integral of each one's recovery; no lanes
    evidence: np.ndarray  # the log rates of the units that fired, summed
    hazard: np.ndarray  # (populations, vectors, steps) the expected spikes, without any drive
    counts: np.ndarray  # (populations,) their spikes; no lanes
    drive: np.ndarray  # (populations,) log hazard from the stimuli; no lanes
    predicted: np.ndarray  # p(state | earlier spikes)
    filtered: np.ndarray  # p(state | spikes so far)
    synapse: np.ndarray  # (populations,) E[filtered activity | state, earlier spikes], Hz
    factor: np.ndarray  # (populations,) exp(drive + recurrent input)
    terms: np.ndarray  # log p(spikes of the step | earlier spikes), but for the recovery; no lanes
    smoothed: np.ndarray  # d log p / d evidence, which is p(state | all spikes) without feedback
    hazard_slope: np.ndarray  # d log p / d hazard, in its layout
    drive_slope: np.ndarray  # (populations,) d log p / d drive; no lanes
    rows: np.ndarray  # (2, steps) room for one unit; no lanes
    scratch: np.ndarray  # (5, populations) room for one step


def to_lanes(values: np.ndarray) -> np.ndarray:
    """Pack `values` (..., states) as (..., vectors, LANES), filled up with zeros."""
    packed = allocate(*values.shape[:-1], math.ceil(values.shape[-1] / LANES))
    packed.reshape(*values.shape[:-1], -1)[..., : values.shape[-1]] = values
    return packed


def from_lanes(packed: np.ndarray, states: int) -> np.ndarray:
    """Undo `to_lanes`."""
    return packed.reshape(*packed.shape[:-2], -1)[..., :states]


def new_workspace(steps: int, units: int, populations: int, states: int) -> Workspace:
    """Allocate a workspace of zeros for batches of up to so many `steps`."""
    vectors, each = math.ceil(states / LANES), (steps, populations)
    return Workspace(
        exposure=np.zeros((units, steps), np.float32),
        evidence=allocate(steps, vectors),
        hazard=allocate(populations, vectors, steps),
        counts=np.zeros(each, np.float32),
        drive=np.zeros(each, np.float32),
        predicted=allocate(steps, vectors),
        filtered=allocate(steps, vectors),
        synapse=allocate(*each, vectors),
        factor=allocate(*each, vectors),
        terms=np.zeros(steps),
        smoothed=allocate(steps, vectors),
        hazard_slope=allocate(populations, vectors, steps),
        drive_slope=np.zeros(each, np.float32),
        rows=np.zeros((2, steps)),
        scratch=allocate(5, populations, vectors),
    )
