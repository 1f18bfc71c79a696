"""Conventions on which a binary network and its mean field must agree.

Both work with a share: of the neurons that are on or, in a Hopfield network, of those that agree
with the first pattern. Users see a Hopfield network's overlap instead.
"""

import math

from latentpop.families.binary.parameters import BinaryParameters
from latentpop.families.run import Run


def state_name(family: BinaryParameters) -> str:
    """The name of the mean state in a simulation's `states`."""
    return "overlap" if family.rule == "hopfield" else "active"


def as_share(family: BinaryParameters, state: float) -> float:
    """The share that a mean state stands for."""
    return (1 + state) / 2 if family.rule == "hopfield" else state


def as_state(family: BinaryParameters, share: float) -> float:
    """The inverse of `as_share`."""
    return 2 * share - 1 if family.rule == "hopfield" else share


def first_share(family: BinaryParameters) -> float:
    """The share at the start."""
    return as_share(family, family.start_overlap if family.rule == "hopfield" else family.start)


def plan_sweeps(run: Run) -> dict[int, float]:
    """The times of the parallel updates, by the step that holds each."""
    run.check_step(0, 1.0, "the interval between updates")
    times = (sweep + 0.5 for sweep in range(math.ceil(run.duration)))
    return {int(time / run.step): time for time in times}


def sharpness(family: BinaryParameters) -> float:
    """2 beta. A huge one stands for infinity, so that a field of 0 still gives even odds."""
    return 2 * min(family.inverse_temperature, 1e12)


def tie(family: BinaryParameters) -> float:
    """How far below 0 an input still counts as 0, so that rounding does not decide a step."""
    return 1e-12 * (abs(family.coupling) + abs(family.threshold))
