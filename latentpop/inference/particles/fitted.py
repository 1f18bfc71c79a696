"""A circuit with draws of its unknowns."""

import math
from dataclasses import replace
from operator import methodcaller

import numpy as np
from scipy.special import logsumexp

from latentpop.inference.blocks import Blocks, circuit_optimism
from latentpop.inference.fitted import Replica
from latentpop.inference.particles.smoother import Effort, Ensemble, start_filters
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.simulate import simulate_populations
from latentpop.simulation.protocol import Sample
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads

#: Nats for a block in which every filter overflowed: it loses any comparison, as NaN would not.
_OVERFLOWED = -1e9


def dead_times(model: Network, ensemble: Ensemble) -> np.ndarray:
    """(units,) s: the shortest interval that a circuit is sure to be able to produce."""
    circuits = build_circuit(model, ensemble.values[: len(ensemble.offsets)])
    return np.maximum(circuits.refractory.numpy().max(0), ensemble.step)[ensemble.population]


def particle_terms(
    model: Network,
    ensemble: Ensemble,
    recording: Recording,
    blocks: Blocks,
    random: np.random.Generator,
    effort: Effort | None = None,
    progress: Progress = unreported,
) -> np.ndarray:
    """(blocks,) nats under a circuit. Each block's likelihood is averaged over the draws."""
    step = ensemble.step
    filters, _, observations = start_filters(model, ensemble, recording, step, 1, random, effort)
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


def particle_optimism(model: Network, ensemble: Ensemble) -> float:
    """The same with the recorded units' own values, in a fit by particles."""
    count = circuit_optimism(model, ensemble.values)
    # The units' own values have their population as their prior.
    for k in np.unique(ensemble.population):
        own = ensemble.offsets[:, ensemble.population == k]
        prior = (own**2).mean((0, 1))
        count += (1 - own.var(0)[:, prior > 0] / prior[prior > 0]).clip(0).sum()
    return float(count)


def _run_draw(
    model: Network, ensemble: Ensemble, draw: int, recording: Recording, random: np.random.Generator
) -> Replica:
    order, step = np.argsort(ensemble.population, kind="stable"), ensemble.step
    population, circuit = ensemble.population[order], build_circuit(model, ensemble.values[draw])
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
