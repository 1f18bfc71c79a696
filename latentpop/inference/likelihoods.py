"""Log-likelihoods of the same spike times under fits of either kind, block by block.

Each is a log density (nats) of times in seconds, given the earlier spikes of the trial, so any two
can be subtracted.
"""

from operator import methodcaller

import numpy as np
import torch
from scipy.special import logsumexp

from latentpop.inference.exact.fitted import MARGIN, Fitted
from latentpop.inference.exact.likelihood import HMM, Clock, Likelihood
from latentpop.inference.exact.pieces import Span, Trains, cut_trials, group_spans
from latentpop.inference.exact.problem import build_problem
from latentpop.inference.exact.template import stimuli_of
from latentpop.inference.particles.smoother import Effort, Ensemble, start_filters
from latentpop.inference.problem.segments import thin
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import with_spikes
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads

#: Seconds. Blocks are cut on this grid, which every step of the default model divides.
_GRID = 0.04
#: A short recording gets about this many blocks, and a longer one blocks of this many seconds.
_BLOCKS, _LONGEST_BLOCK = 24, 1.0
#: Nats for a block in which every filter overflowed: it loses any comparison, as NaN would not.
_OVERFLOWED = -1e9


class Blocks:
    """Stretches of time that cover every trial of a recording once, in order."""

    def __init__(self, recording: Recording) -> None:
        seconds = min(recording.durations.sum() / _BLOCKS, _LONGEST_BLOCK)
        spans = np.array(cut_trials(recording, _GRID, int(np.ceil(seconds / _GRID))))
        self.trial, self.start = spans[:, 0], _GRID * spans[:, 1]
        self.stop = np.minimum(_GRID * spans[:, 2], recording.durations[self.trial])
        self._firsts = np.searchsorted(self.trial, np.arange(recording.num_trials + 1))

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def place(self) -> np.ndarray:
        """(blocks,) each one's place within its trial."""
        return np.arange(len(self)) - self._firsts[self.trial]

    def first_steps(self, trial: int, step: float) -> np.ndarray:
        """The step with which each of a trial's blocks begins."""
        starts = self.start[self._firsts[trial] : self._firsts[trial + 1]]
        return np.round(starts / step).astype(np.int64)

    def containing(self, trial: int, steps: np.ndarray, step: float) -> np.ndarray:
        """The block of each of these steps of a trial."""
        places = np.searchsorted(self.first_steps(trial, step), steps, "right") - 1
        return self._firsts[trial] + places


def dead_times(model: Network, ensemble: Ensemble) -> np.ndarray:
    """(units,) s: the shortest interval that a circuit is sure to be able to produce."""
    circuits = build_circuit(model, ensemble.values[: len(ensemble.offsets)])
    return np.maximum(circuits.refractory.numpy().max(0), ensemble.step)[ensemble.population]


def without_close_spikes(recording: Recording, dead: np.ndarray) -> Recording:
    """Without the spikes that follow their unit's last kept one within its `dead` time (s).

    A particle filter leaves those out, so its rivals must not be charged for them either.
    """
    order = np.lexsort((recording.unit_index, recording.trial_index))
    times, unit = recording.times[order], recording.unit_index[order]
    cuts = np.flatnonzero((np.diff(unit) != 0) | (np.diff(recording.trial_index[order]) != 0)) + 1
    trains = np.split(np.arange(len(times)), cuts) if len(times) else []
    kept = np.concatenate([[], *(thin(times[t], t, dead[unit[t[0]]]) for t in trains)]).astype(bool)
    return with_spikes(recording, kept[np.argsort(order)])


def exact_terms(hmm: HMM[np.ndarray], clock: Clock, trains: Trains, blocks: Blocks) -> np.ndarray:
    """(blocks,) nats under a model of the default form."""

    def run(spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
        batch = trains.batch(spans, MARGIN)
        homes = [blocks.containing(trial, np.arange(*ends), clock.step) for trial, *ends in spans]
        covered, places = np.unique(np.concatenate(homes), return_inverse=True)
        return covered, np.bincount(places, Likelihood([batch], clock).by_step(hmm)[batch.owned])

    terms = np.zeros(len(blocks))
    for covered, sums in in_threads(run, group_spans(cut_trials(trains.recording, clock.step))):
        terms[covered] += sums
    return terms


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


def circuit_optimism(model: Network, values: np.ndarray) -> float:
    """The effective number of a circuit's unknowns: the nats that fitting adds to its score.

    Each unknown counts by the share of its prior's variance that the spikes removed from its draws,
    `values` (MacKay 1992). A single point has no variance, so all of its unknowns count in full.
    """
    pairs = zip(model.unknowns.values(), values.T, strict=True)
    return sum(max(1 - 12 * float(ends.share(draws).var()), 0.0) for ends, draws in pairs)


def particle_optimism(model: Network, ensemble: Ensemble) -> float:
    """The same with the recorded units' own values, in a fit by particles."""
    count = circuit_optimism(model, ensemble.values)
    # The units' own values have their population as their prior.
    for k in np.unique(ensemble.population):
        own = ensemble.offsets[:, ensemble.population == k]
        prior = (own**2).mean((0, 1))
        count += (1 - own.var(0)[:, prior > 0] / prior[prior > 0]).clip(0).sum()
    return float(count)


def exact_optimism(model: Network, fitted: Fitted, recording: Recording) -> float:
    """Likewise for the default model on its own spikes, from the Laplace approximation."""
    design, estimate = fitted.design, fitted.estimate
    problem = build_problem(
        recording,
        design.population,
        fitted.stimulus_times,
        step=design.step,
        stimuli=stimuli_of(model),
    ).with_design(design)
    density = problem.density(problem.everything)
    variances = density.laplace(estimate).covariance.variances()
    removed = 1 - variances * density.precision(torch.from_numpy(estimate.spreads))
    return float(removed.clip(0).sum())
