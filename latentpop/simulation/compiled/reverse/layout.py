"""The arrays of the reverse pass.

Several objectives go back through one tape together, each in a channel of its own.
"""

from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.simulation.compiled.lanes import allocate
from latentpop.simulation.compiled.layout import Model, state_shapes
from latentpop.simulation.scheme import Array, Groups, Membranes, Scheme


class Constants(NamedTuple, Generic[Array]):
    """These are the kernels' constants, or the slopes of an objective in them.

    Comments give the axes of those that are not as in `Scheme`. Values have a batch axis before
    these; slopes have the channels before and the lanes after.
    """

    size: Array
    reset: Array
    steepness: Array
    release: Array
    prompt: Array
    stored: Array
    coupling: Array
    log_exposure: Array
    freedom: Array
    jump: Array
    fading: Array
    use: Array
    refill: Array
    input_decay: Array
    input_kick: Array
    input_ceiling: Array
    input_gain: Array
    stimulus_gain: Array
    group_size: Array  # (groups,)
    log_held: Array  # (groups,) of the count at which a group is held before time 0
    groups: Array  # (groups, 6) as in `Membranes`
    units: Array  # (units, 6)


class Adjoint(NamedTuple):
    """These are the slopes in a particle's state. Comments give axes after (vectors, channels)."""

    cohorts: np.ndarray  # these seven as in `State`
    tails: np.ndarray
    synapses: np.ndarray
    recent: np.ndarray
    inputs: np.ndarray
    voltages: np.ndarray
    resources: np.ndarray
    traces: np.ndarray  # (units, traces) as in `Histories`
    drifts: np.ndarray  # (groups,) the running mean of a change in the count
    chance: np.ndarray  # (populations,) the expected share that fired in the step before
    past: np.ndarray  # (1,) the log-probability of the particle's path so far


class Pull(NamedTuple):
    """A pull says how the noise gives way to a change in the parameters. None biases the score."""

    counts: float  # the share of its recent change that a count gives back
    inputs: np.ndarray  # (inputs, populations) an input's fall for each rise in the chance to fire
    easing: np.ndarray  # (populations,) that fall is divided by 1 + easing * chance


class Sweep(NamedTuple):
    """A sweep is a reverse pass on its way, with its room to work in."""

    adjoint: Adjoint
    slopes: Constants[np.ndarray]
    faded: np.ndarray  # (populations, traces, ages) exp(-fading age), and 0 for the pool
    felt: np.ndarray  # (channels, steps, 3, populations, LANES) slopes in `Trace.felt`
    weights: np.ndarray  # (channels, LANES) of the units' log-likelihood in this window
    by_step: np.ndarray  # (steps, 6, LANES)
    by_cohort: np.ndarray  # (cohorts, 8, LANES)
    pull: Pull


def constants_of(
    scheme: Scheme, groups: Groups, units: Membranes, held: Tensor
) -> Constants[Tensor]:
    """Gather the constants. `held` (batch, populations) is each initial rate in Hz, or NaN."""
    counts = held.nan_to_num(1.0)[:, groups.population] * groups.size
    return Constants(
        **{name: getattr(scheme, name) for name in Constants._fields if name in Scheme._fields},
        log_exposure=scheme.exposure.clamp(min=1e-6).log(),
        group_size=groups.size,
        log_held=counts.clamp(min=1e-30).log(),
        groups=torch.stack(groups.membranes, -1),
        units=torch.stack(units, -1),
    )


def new_sweep(model: Model, vectors: int, channels: int, steps: int, pull: Pull) -> Sweep:
    """Return a sweep of zeros for a model whose lanes are alike, and windows of up to `steps`."""
    scheme, cohorts, units = model
    groups, cohort_count, unit_count = model.sizes
    like: dict[str, Any] = scheme._asdict() | {
        "log_exposure": scheme.exposure,
        "group_size": cohorts.size,
        "log_held": cohorts.size,
        "groups": cohorts.membranes,
        "units": units.membranes,
    }
    shapes = state_shapes(scheme, *model.sizes) | {
        "traces": (unit_count, scheme.jump.shape[1]),
        "drifts": (groups,),
        "chance": (len(scheme.size),),
        "past": (1,),
    }
    ages = np.arange(cohorts.latest.shape[1])
    faded = np.exp(-np.minimum(np.asarray(scheme.fading)[..., :1] * ages, 30)) * (ages > 0)
    return Sweep(
        Adjoint._make(allocate(vectors, channels, *shapes[name]) for name in Adjoint._fields),
        Constants._make(allocate(channels, *like[name].shape[:-1]) for name in Constants._fields),
        np.ascontiguousarray(faded, np.float32),
        allocate(channels, steps, 3, len(scheme.size)),
        allocate(channels),
        allocate(steps, 6),
        allocate(cohort_count, 8),
        pull,
    )
