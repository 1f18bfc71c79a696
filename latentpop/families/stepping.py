"""What the families' time-stepped simulators share."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from latentpop.families.run import Run

_STRETCH = 256  # steps between checks
_BUSIEST = 0.2  # spikes per neuron and step


def stretches(run: Run) -> Iterator[range]:
    """The run's steps in short ranges. Checks go between them, where they cost little."""
    for first in range(0, run.steps, _STRETCH):
        yield range(first, min(first + _STRETCH, run.steps))


def check_rate(run: Run, steps: range, rate: float) -> None:
    """Stop if the mean `rate` over `steps` leaves only a few steps from one spike to the next."""
    time = steps.stop * run.step
    run.check_finite(time, "the rate", rate)
    # In a short stretch, one volley alone would look like a high rate.
    if rate * run.step * len(steps) > _BUSIEST * max(len(steps), 16):
        run.fail(
            time,
            f"the rate ran away to {rate / run.family.time_unit:.3g} Hz, too high for the step",
            "Use a shorter step or weaker coupling.",
        )


def refine(run: Run, trace: np.ndarray) -> tuple[Run, np.ndarray]:
    """The run with steps that suit single neurons, and `trace` (steps, ...) on those steps.

    This serves the observed units at the level "meso", which the equation's solution drives.
    """
    parts = math.ceil(run.step / run.family.default_step("micro") * (1 - 1e-9))
    fine = replace(
        run, step=run.step / parts, steps=run.steps * parts, steps_per_bin=run.steps_per_bin * parts
    )
    return fine, trace.repeat(parts, axis=0)


def levels(count: int) -> np.ndarray:
    """The probabilities (count,) of equally weighted quantiles."""
    return (np.arange(count) + 0.5) / count
