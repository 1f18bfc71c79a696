"""A circuit with draws of its unknowns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp

from latentpop.inference.blocks import Blocks, circuit_optimism
from latentpop.inference.fitted import Arrays, Fitted, Replica, Wording
from latentpop.inference.notes import on_spikes
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.smoother import (
    RUNS,
    Effort,
    Ensemble,
    infer_activity,
    start_filters,
)
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.simulate import simulate_populations
from latentpop.simulation.protocol import Sample
from latentpop.support.notes import Note
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads

#: Nats for a block in which every filter overflowed: it loses any comparison, as NaN would not.
_OVERFLOWED = -1e9


@dataclass(frozen=True, eq=False)
class FittedByParticles(Ensemble, Fitted):
    """Its activity and its likelihood come from a particle filter for each of several draws."""

    name = "particle"
    wording = Wording(
        model="A circuit",
        method="its likelihood, with particles",
        objective=(
            "The objective is a particle filter's log-likelihood of a sample of the spikes, so it "
            "wavers by a few nats. A fit has converged when its steps and its Monte Carlo error "
            "are small beside the posterior's width."
        ),
    )
    is_noisy = True

    @property
    def circuit_step(self) -> float:
        return self.step

    def activity(
        self, recording: Recording, bin: float, random: np.random.Generator, *, quick: bool = False
    ) -> tuple[pd.DataFrame, list[Note]]:
        # A mean needs far fewer particles than a band does.
        effort = Effort(runs=2, particles=96) if quick else None
        table, too_close = infer_activity(self, recording, bin, random, effort=effort)
        return table, [*on_spikes(recording, too_close)]

    def log_likelihoods(
        self, recording: Recording, blocks: Blocks, random: np.random.Generator, progress: Progress
    ) -> np.ndarray:
        return particle_terms(self, recording, blocks, random, None, progress)

    def dead_times(self) -> np.ndarray:
        circuits = build_circuit(self.model, self.values[: len(self.offsets)])
        return np.maximum(circuits.refractory.numpy().max(0), self.step)[self.population]

    def optimism(self, recording: Recording) -> float:
        """Add the effective number of the units' own values to that of the circuit's."""
        count = circuit_optimism(self.model, self.values)
        # The units' own values have their population as their prior.
        for k in np.unique(self.population):
            own = self.offsets[:, self.population == k]
            prior = (own**2).mean((0, 1))
            count += (1 - own.var(0)[:, prior > 0] / prior[prior > 0]).clip(0).sum()
        return float(count)

    def rescaled_intervals(
        self, recording: Recording, random: np.random.Generator
    ) -> list[np.ndarray]:
        """Place each spike at random within its step's share of the hazard."""
        (particles,), _, observations = start_filters(
            self, recording, self.step, 1, random, Effort(1, 128)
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

    def replicas(
        self, recording: Recording, count: int, random: np.random.Generator
    ) -> Iterator[Replica]:
        return (_run_draw(self, run % len(self.offsets), recording, random) for run in range(count))

    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        return {"network": self.model, "method": "particle"}

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            n: np.asarray(getattr(self, n)) for n in ("values", "offsets", "population", "step")
        }

    @classmethod
    def from_arrays(
        cls, arrays: Arrays, model: Network, units: int, stimulus_times: StimulusTimes
    ) -> Self:
        return cls(model, *ensemble_fields(arrays, model, units), stimulus_times)


def ensemble_fields(
    arrays: Arrays, model: Network, units: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the saved values, offsets, populations and step, if they suit the model."""
    values, offsets, population = (arrays[name] for name in ("values", "offsets", "population"))
    is_whole = (
        values.shape[1] == len(model.unknowns)
        and offsets.shape[1:] == (units, len(VARYING))
        and 0 < len(offsets) <= len(values)
        and population.shape == (units,)
        and np.isin(population, range(len(model.populations))).all()
        and arrays["step"] > 0
    )
    if not is_whole:
        raise ValueError("a posterior of another model")
    return values, offsets, population, float(arrays["step"])


def particle_terms(
    ensemble: Ensemble,
    recording: Recording,
    blocks: Blocks,
    random: np.random.Generator,
    effort: Effort | None = None,
    progress: Progress = unreported,
) -> np.ndarray:
    """(blocks,) nats under a circuit. Each block's likelihood is averaged over the draws."""
    step = ensemble.step
    filters, _, observations = start_filters(ensemble, recording, step, 1, random, effort)
    terms = np.zeros((len(filters), len(blocks)))
    for done, segment in enumerate(observations.segments):
        progress("Scoring a circuit", done / len(observations.segments))
        trial, origin, own = segment.trial, segment.origin, segment.own
        cuts = blocks.first_steps(trial, step) - origin
        ends = np.union1d(cuts.clip(own.start, own.stop), [own.start, own.stop])
        spikes = np.concatenate([segment.train(unit) for unit in range(recording.num_units)])
        # From the chance of a step to the density of a time.
        jacobian = -np.log(step) * np.diff(np.searchsorted(np.sort(spikes), ends))
        runs = np.array(in_threads(methodcaller("likelihoods", segment, ends), filters))
        terms[:, blocks.containing(trial, origin + ends[:-1], step)] += runs + jacobian
    terms = np.where(np.isfinite(terms), terms, _OVERFLOWED).clip(_OVERFLOWED)
    return logsumexp(terms, axis=0) - np.log(len(filters))


def _run_draw(
    ensemble: Ensemble, draw: int, recording: Recording, random: np.random.Generator
) -> Replica:
    order, step = np.argsort(ensemble.population, kind="stable"), ensemble.step
    population, circuit = (
        ensemble.population[order],
        build_circuit(ensemble.model, ensemble.values[draw]),
    )
    # Recorded units may differ where the hidden ones do not, and a score needs some spread.
    circuit = replace(circuit, spread=circuit.spread.clamp(min=1e-9))
    scores = ensemble.offsets[draw, order] / circuit.offset_sd[0].numpy()[population]
    sample, parts = Sample(population, scores, np.ones(len(order), bool)), []
    activity: dict[int, np.ndarray] = {}
    for trials in ensemble.stimulus_times.alike(recording.trial_ids):
        timed = ensemble.stimulus_times.apply(circuit, recording.trial_ids[trials[0]])
        steps = math.ceil(recording.durations[trials].max() / step)
        run = simulate_populations(timed, sample, steps, step, len(trials), random, False)
        _, trial, fired, unit = run.spikes.T
        parts.append(((fired + random.random(len(fired))) * step, order[unit], trials[trial]))
        activity.update(zip(trials, run.counts[0] / (step * circuit.size.numpy()), strict=True))
    times, unit, trial = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = times < recording.durations[trial]
    spikes = revise(recording, times=times[kept], unit_index=unit[kept], trial_index=trial[kept])
    return Replica(spikes, [activity[place] for place in range(recording.num_trials)], step)


def ensemble_of(problem: Problem, points: np.ndarray, own: np.ndarray) -> FittedByParticles:
    """From draws of the point (draws, dimension) and of the units' own offsets (draws, own)."""
    transform, observations = problem.transform, problem.observations
    values = transform.values(torch.tensor(points)).numpy()
    means = transform.mean_offsets(torch.tensor(points[:RUNS])).numpy()[:, transform.population]
    offsets = means + np.array([transform.offsets(each) for each in own[:RUNS]])
    known = (transform.population, observations.step, observations.stimulus_times)
    return FittedByParticles(transform.network, values, offsets, *known)
