"""The protocol `Fitted` for a circuit with draws of its unknowns, by particle filters."""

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
from latentpop.inference.particles.smoother import RUNS, Ensemble, infer_activity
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
        effort = self.settings.quick_effort if quick else None
        table, too_close = infer_activity(self, recording, bin, random, effort=effort)
        return table, [*on_spikes(recording, too_close)]

    def log_likelihoods(
        self,
        recording: Recording,
        blocks: Blocks,
        random: np.random.Generator,
        progress: Progress = unreported,
        effort: tuple[int, int] | None = None,
    ) -> np.ndarray:
        """Average each block's likelihood over the draws, with the `effort` of `filters`."""
        step, filters = self.step, self.filters(recording, random, effort)
        segments, terms = filters[0].observations.segments, np.zeros((len(filters), len(blocks)))
        for done, segment in enumerate(segments):
            progress("Scoring a circuit", done / len(segments))
            trial, origin, core = segment.trial, segment.origin, segment.core
            cuts = blocks.first_steps(trial, step) - origin
            ends = np.union1d(cuts.clip(core.start, core.stop), [core.start, core.stop])
            spikes = np.concatenate([segment.train(unit) for unit in range(recording.num_units)])
            # This turns the chance of a step into the density of a time.
            jacobian = -np.log(step) * np.diff(np.searchsorted(np.sort(spikes), ends))
            runs = np.array(in_threads(methodcaller("log_likelihoods", segment, ends), filters))
            terms[:, blocks.containing(trial, origin + ends[:-1], step)] += runs + jacobian
        overflowed = -1e9  # nats, which lose any comparison, as NaN would not
        terms = np.where(np.isfinite(terms), terms, overflowed).clip(overflowed)
        return logsumexp(terms, axis=0) - np.log(len(filters))

    def dead_times(self) -> np.ndarray:
        circuits = build_circuit(self.model, self.values[: len(self.offsets)])
        return np.maximum(circuits.refractory.numpy().max(0), self.step)[self.population]

    def optimism(self, recording: Recording) -> float:
        """Add the effective number of the units' offsets to that of the circuit's."""
        count = circuit_optimism(self.model, self.values)
        # The offsets have their population as their prior.
        for k in np.unique(self.population):
            offsets = self.offsets[:, self.population == k]
            prior = (offsets**2).mean((0, 1))
            count += (1 - offsets.var(0)[:, prior > 0] / prior[prior > 0]).clip(0).sum()
        return float(count)

    def rescaled_intervals(
        self, recording: Recording, random: np.random.Generator
    ) -> list[np.ndarray]:
        """Place each spike at random within its step's share of the hazard."""
        (particles,) = self.filters(recording, random, (1, self.settings.fewest_run_particles))
        elapsed = np.zeros(recording.num_units)
        clocks: list[list[np.ndarray]] = [[np.zeros(1)] for _ in elapsed]
        for segment in particles.observations.segments:
            for unit, outcomes in enumerate(particles.outcomes(segment).T):
                steps = segment.train(unit) - segment.core.start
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
        return (self._run_draw(run % len(self.offsets), recording, random) for run in range(count))

    def _run_draw(self, draw: int, recording: Recording, random: np.random.Generator) -> Replica:
        order, step = np.argsort(self.population, kind="stable"), self.step
        population, circuit = self.population[order], build_circuit(self.model, self.values[draw])
        # Recorded units may differ where the hidden ones do not, and a score needs some spread.
        circuit = replace(circuit, spread=circuit.spread.clamp(min=1e-9))
        scores = self.offsets[draw, order] / circuit.offset_sd[0].numpy()[population]
        sample, parts = Sample(population, scores, np.ones(len(order), bool)), []
        activity: dict[int, np.ndarray] = {}
        for trials in self.stimulus_times.alike(recording.trial_ids):
            timed = self.stimulus_times.apply(circuit, recording.trial_ids[trials[0]])
            steps = math.ceil(recording.durations[trials].max() / step)
            run = simulate_populations(timed, sample, steps, step, len(trials), random, False)
            _, trial, fired, unit = run.spikes.T
            parts.append(((fired + random.random(len(fired))) * step, order[unit], trials[trial]))
            activity.update(zip(trials, run.counts[0] / (step * circuit.size.numpy()), strict=True))
        times, unit, trial = (np.concatenate(part) for part in zip(*parts, strict=True))
        ok = times < recording.durations[trial]
        spikes = revise(recording, times=times[ok], unit_index=unit[ok], trial_index=trial[ok])
        return Replica(spikes, [activity[place] for place in range(recording.num_trials)], step)

    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        return {"network": self.model, "method": "particle"}

    def to_arrays(self) -> dict[str, np.ndarray]:
        names = ("values", "offsets", "population", "step")
        return {name: np.asarray(getattr(self, name)) for name in names}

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


def fitted_from(problem: Problem, points: np.ndarray, effects: np.ndarray) -> FittedByParticles:
    """Return the fitted circuit with these draws, (draws, dimension) and (draws, effects)."""
    transform, seen = problem.transform, problem.observations
    means = transform.mean_offsets(torch.tensor(points[:RUNS])).numpy()[:, transform.population]
    values, offsets = transform.values_at(points), means + transform.offsets(effects[:RUNS])
    known = (transform.population, seen.step, seen.stimulus_times)
    return FittedByParticles(transform.network, values, offsets, *known, settings=problem.settings)
