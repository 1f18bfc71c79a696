"""What the families' time-stepped simulators share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from latentpop.families.family import Outcome, Run

_SEGMENT = 256  # steps between checks
_BUSIEST = 0.2  # spikes per neuron and step
_KNOTS_PER_TAU = 16  # of the common input


def segments(run: Run) -> Iterator[range]:
    """Yield the run's steps in short ranges. Checks go between them, where they cost little."""
    for first in range(0, run.steps, _SEGMENT):
        yield range(first, min(first + _SEGMENT, run.steps))


def check_rate(run: Run, steps: range, rate: float) -> None:
    """Stop if the mean `rate` over `steps` leaves only a few steps from one spike to the next."""
    time = steps.stop * run.step
    run.check_finite(time, "the rate", rate)
    # In a short segment, one volley alone would look like a high rate.
    if rate * run.step * len(steps) > _BUSIEST * max(len(steps), 16):
        run.fail(
            time,
            f"the rate ran away to {rate / run.family.time_unit:.3g} Hz, too high for the step",
            "Use a shorter step or weaker coupling.",
        )


def add_driven_units(
    run: Run, solution: Outcome, drive: np.ndarray, follow: Callable[..., Outcome]
) -> Outcome:
    """Add to an equation's `solution` the observed neurons' spikes under its `drive` (steps, ...).

    They come from `follow(run, numbers, drive)`, on shorter steps that suit single neurons.
    """
    if not len(run.observed):
        return solution
    parts = math.ceil(run.step / run.family.default_step("micro") * (1 - 1e-9))
    fine = replace(
        run, step=run.step / parts, steps=run.steps * parts, steps_per_bin=run.steps_per_bin * parts
    )
    units = follow(fine, run.observed, drive.repeat(parts, axis=0))
    return replace(solution, spikes=units.spikes, neurons=units.neurons)


def common_input(run: Run, sd: float, tau: float) -> np.ndarray:
    """Draw an input to all neurons (steps,): a stationary Ornstein-Uhlenbeck path, at mid-step.

    It is drawn on a grid of its own, so that a seed gives one path at any level, step or duration.
    """
    if not sd:
        return np.zeros(run.steps)
    run.check_step(0, tau, "input_tau")
    spacing, kept = tau / _KNOTS_PER_TAU, math.exp(-1 / _KNOTS_PER_TAU)
    kicks = run.random("common input").standard_normal(math.ceil(run.duration / spacing) + 1)
    kicks[1:] *= math.sqrt(1 - kept**2)
    path = sd * lfilter([1], [1, -kept], kicks)
    return np.interp((np.arange(run.steps) + 0.5) * run.step, np.arange(len(path)) * spacing, path)


def levels(count: int) -> np.ndarray:
    """Return the probabilities (count,) of equally weighted quantiles."""
    return (np.arange(count) + 0.5) / count
