"""What a fit predicts of spikes, for the checks that compare it with a recording.

A `recording` here may hold any of the fitted units, and any trials.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from latentpop.inference.exact import checks
from latentpop.inference.exact import fitted as exact
from latentpop.inference.exact.fitted import Fitted
from latentpop.inference.particles.smoother import Effort, infer_activity, start_filters
from latentpop.inference.results.record import Result
from latentpop.model.circuit import build_circuit
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.simulate import simulate_populations
from latentpop.simulation.protocol import Sample

#: A mean needs far fewer particles than a band does.
_QUICK = Effort(runs=2, particles=96)


def quick_activity(
    fit: Result, recording: Recording, bin: float, random: np.random.Generator
) -> pd.DataFrame:
    """The activity from few particles: a sound mean, but a rough band."""
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Fitted):
        return exact.infer_activity(fit.model, ensemble, recording, bin)
    return infer_activity(fit.model, ensemble, recording, bin, random, effort=_QUICK)[0]


def rescaled_intervals(
    fit: Result, recording: Recording, random: np.random.Generator
) -> list[np.ndarray]:
    """Each unit's hazard, summed from spike to spike. If the model is right, these are Exp(1).

    Trials are laid end to end, since dropping the intervals that their ends cut would favour short
    ones. A spike falls at a random place within its step's share of the hazard.
    """
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Fitted):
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


def replicate(
    fit: Result, recording: Recording, count: int, random: np.random.Generator
) -> list[Recording]:
    """Recordings of the same units and trials, each from one draw of the circuit running freely."""
    ensemble = fit._ensemble_for(recording, warn=False)
    if isinstance(ensemble, Fitted):
        return checks.replicate(fit.model, ensemble, recording, count, random)
    order, step = np.argsort(ensemble.population, kind="stable"), ensemble.step
    population, replicas = ensemble.population[order], []
    for draw in np.arange(count) % len(ensemble.offsets):
        circuit = build_circuit(fit.model, ensemble.values[draw])
        # Recorded units may differ where the hidden ones do not, and a score needs some spread.
        circuit = replace(circuit, spread=circuit.spread.clamp(min=1e-9))
        scores = ensemble.offsets[draw, order] / circuit.offset_sd[0].numpy()[population]
        sample, parts = Sample(population, scores, np.ones(len(order), bool)), []
        for trials in ensemble.stimulus_times.alike(recording.trial_ids):
            timed = ensemble.stimulus_times.apply(circuit, recording.trial_ids[trials[0]])
            steps = math.ceil(recording.durations[trials].max() / step)
            run = simulate_populations(timed, sample, steps, step, len(trials), random, False)
            _, trial, fired, unit = run.spikes.T
            parts.append(((fired + random.random(len(fired))) * step, order[unit], trials[trial]))
        times, unit, trial = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = times < recording.durations[trial]
        replicas.append(
            revise(recording, times=times[kept], unit_index=unit[kept], trial_index=trial[kept])
        )
    return replicas
