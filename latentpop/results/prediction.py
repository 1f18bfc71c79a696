"""What a fit predicts of spikes, for the checks that compare it with a recording.

A `recording` here may hold any of the fitted units and any trials. Its gaps are ignored.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from latentpop.inference.bursts import simulated_table
from latentpop.inference.fitted import Replica
from latentpop.inference.markov import activity as exact
from latentpop.inference.markov import checks
from latentpop.inference.markov.fitted import Smoother
from latentpop.inference.moments import fitted as by_moments
from latentpop.inference.moments.fitted import FittedCircuit
from latentpop.inference.particles.fitted import _run_draw
from latentpop.inference.particles.smoother import Effort, infer_activity, start_filters
from latentpop.inference.switching.fitted import Fitted
from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt
from latentpop.recording.presence import complete_part
from latentpop.results.record import Result

#: A mean needs far fewer particles than a band does.
_QUICK = Effort(runs=2, particles=96)
#: The free runs of a table of bursts and their most seconds, for a fit by moments and by particles.
_COARSE_RUNS, _FINE_RUNS = (16, 600.0), (8, 60.0)


def quick_activity(
    fit: Result, recording: Recording, bin: float, random: np.random.Generator
) -> pd.DataFrame:
    """The activity by which a model is judged: a sound mean, but a rough band from few particles.

    For a fit by moments it is the circuit's alone, without smoothed spikes or a gain.
    """
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Smoother):
        own = ensemble.alone() if isinstance(ensemble, FittedCircuit) else ensemble
        return exact.infer_activity(fit.model, own, recording, bin, has_gain=own is ensemble)
    return infer_activity(fit.model, ensemble, recording, bin, random, effort=_QUICK)[0]


def rescaled_intervals(
    fit: Result, recording: Recording, random: np.random.Generator
) -> list[np.ndarray]:
    """Each unit's hazard, summed from spike to spike. If the model is right, these are Exp(1).

    Trials are laid end to end, since dropping the intervals that their ends cut would favour short
    ones. A spike falls at a random place within its step's share of the hazard.
    """
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Smoother):
        return checks.rescaled_intervals(fit.model, ensemble, recording)
    (particles,), _, observations = start_filters(
        fit.model, ensemble, recording, ensemble.step, 1, random, Effort(1, 128)
    )
    elapsed = np.zeros(recording.num_units)
    clocks: list[list[np.ndarray]] = [[np.zeros(1)] for _ in elapsed]
    for segment in observations.segments:
        for unit, outcomes in enumerate(particles.outcomes(segment).T):
            steps = segment.train(unit) - segment.own.start
            steps = steps[(steps >= 0) & (steps < len(outcomes))]
            hazards = -outcomes.astype(float)
            hazards[steps] = -np.log1p(-random.random(len(steps)) * np.exp(-hazards[steps]))
            clock = elapsed[unit] + np.cumsum(hazards)
            clocks[unit].append(clock[steps])
            elapsed[unit] = clock[-1]
    return [np.diff(np.concatenate(parts)) for parts in clocks]


def run_freely(
    fit: Result, recording: Recording, count: int, random: np.random.Generator
) -> Iterator[Replica]:
    """So many runs of the fitted model through the trials of `recording`, with its units."""
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Fitted):
        return replicate(fit.model, ensemble, recording, count, random)
    if isinstance(ensemble, FittedCircuit):
        return by_moments.replicate(fit.model, ensemble, recording, count, random)
    return (
        _run_draw(fit.model, ensemble, run % len(ensemble.offsets), recording, random)
        for run in range(count)
    )


def replicate(
    fit: Result, recording: Recording, count: int, random: np.random.Generator
) -> list[Recording]:
    """The spikes of `run_freely`."""
    return [replica.spikes for replica in run_freely(fit, recording, count, random)]


def opening_of(recording: Recording, seconds: float) -> Recording:
    """The first trials, or the start of the first, that last about so many `seconds` together."""
    count = max(int(np.searchsorted(np.cumsum(recording.durations), seconds, "right")), 1)
    lengths = np.minimum(recording.durations[:count], seconds)
    return excerpt(recording, range(count), np.outer(lengths, [0, 1]), recording.trial_ids[:count])


def free_runs(fit: Result, random: np.random.Generator) -> pd.DataFrame:
    """The table of bursts of the circuit running freely, as `bursts.simulated_table` gives it."""
    count, seconds = _COARSE_RUNS if isinstance(fit._ensemble, Smoother) else _FINE_RUNS
    runs = run_freely(fit, opening_of(complete_part(fit.recording)[0], seconds), count, random)
    return simulated_table(replica.spikes for replica in runs)
