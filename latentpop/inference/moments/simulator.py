"""Simulations of a recording under many circuits at once, with a different one in each lane.

The population equation gives the rate of each group of like neurons. Each simulation draws its own
units from those groups, and spikes from their rates, so its statistics scatter as those of another
recording of the same circuit would.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from latentpop.inference.bursts import BIN
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.moments.prior import Pickup, Prior
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.statistics import Counts, active_bins
from latentpop.inference.moments.target import Sampling, Target, TrialBins
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Protocol, Resolution, Sweep
from latentpop.support.threads import in_threads


def sample_trials(trials: TrialBins, bins: float) -> TrialBins:
    """Choose evenly spaced trials, or their openings, that have about so many `bins` together."""
    share = bins / sum(trials.values())
    if share >= 1:
        return trials
    ids, count = list(trials), math.ceil(share * len(trials))
    chosen = [ids[int((place + 0.5) * len(ids) / count)] for place in range(count)]
    kept = min(bins / sum(trials[trial] for trial in chosen), 1)
    return {trial: math.ceil(kept * trials[trial]) for trial in chosen}


def lay_out(
    circuit: Circuit, stimulus_times: StimulusTimes, trials: TrialBins, bin: float, step: float
) -> tuple[Protocol, np.ndarray]:
    """Return one run through all `trials`, and the bins of that run in the order of the trials.

    The run shuffles them by the golden ratio, since real trials need not follow each other in time.
    """
    ids, order = list(trials), np.argsort(np.arange(len(trials)) * (5**0.5 - 1) / 2 % 1).tolist()
    lengths = np.array([trials[ids[place]] for place in order])
    bins = np.split(np.arange(lengths.sum()), np.cumsum(lengths)[:-1])
    timed = [stimulus_times.apply(circuit, ids[place]) for place in order]
    protocol = Protocol.of(timed, bin * lengths, step)
    return protocol, np.concatenate([bins[place] for place in np.argsort(order)])


def draw_units(
    rates: np.ndarray,
    shares: np.ndarray,
    pickup: Pickup,
    sampling: Sampling,
    chooser: np.random.Generator,
    random: np.random.Generator,
) -> Counts:
    """Record one population, whose groups fire at `rates` (sets, groups, bins) Hz.

    A unit is a neuron of a group that the `chooser` draws by the `shares` (sets, groups), scaled by
    what its electrode picks up. The halves' counts have the recorded means, since the statistics of
    a count depend on its level. The units' own counts keep the circuit's level.
    """
    sets, groups, bins = rates.shape
    means = rates.mean(2)
    odds = shares * (means >= sampling.min_rate) + 1e-9 * shares * means
    luck = chooser.random((sets, len(sampling.half), 1)) * odds.sum(1)[:, None, None]
    group = (luck > odds.cumsum(1)[:, None, :-1]).sum(2)
    scatter = pickup.scatter[:, None]
    neurons = pickup.neurons[:, None] * chooser.lognormal(-(scatter**2) / 2, scatter, group.shape)
    weights = np.eye(groups)[group] * neurons[..., None]

    by_half = np.eye(2)[sampling.half].T @ weights
    by_half *= (sampling.means / (np.einsum("shg,sg->sh", by_half, means) + 1e-30))[..., None]
    events = random.poisson((by_half / sampling.cluster).astype(np.float32) @ rates)
    halves = events.astype(np.float32) * np.float32(sampling.cluster)

    active = rates @ active_bins(halves)[..., None].astype(np.float32) / bins
    by_time = np.concatenate([means[..., None] - active, active], 2).clip(0)
    spikes = random.poisson(weights @ by_time * sampling.seconds).swapaxes(1, 2)
    return Counts(halves, spikes, sampling.seconds)


class Simulated(NamedTuple):
    """This is what some circuits did when they were simulated."""

    misses: np.ndarray  # (sets, statistics) their statistics less those of the recording
    rates: np.ndarray  # (sets, populations) Hz, the mean of a neuron
    peak: np.ndarray  # (sets,) Hz, the highest activity of any population in a bin


@dataclass
class Simulator:
    """A simulator imitates about `seconds` of the `target` under circuits of the `prior`."""

    prior: Prior
    target: Target
    settings: Settings
    checkpoint: Checkpoint
    resolution: Resolution
    seconds: float

    def __post_init__(self) -> None:
        trials = sample_trials(self.target.trials, self.seconds / BIN)
        circuit, times = self.prior.circuit(self.prior.middle), self.target.stimulus_times
        self._triggers = self.target.triggers(trials)
        self._protocol, self._order = lay_out(circuit, times, trials, BIN, self.resolution.step)

    @classmethod
    def rough(
        cls, prior: Prior, target: Target, settings: Settings, checkpoint: Checkpoint
    ) -> Self:
        """Make the simulator of the search, which takes the coarse step and half the usual time."""
        seconds = np.clip(settings.bursts / target.burst_rate, settings.shortest, settings.longest)
        resolution = Resolution.of(prior.circuit(prior.middle), STEPS[0])
        return cls(prior, target, settings, checkpoint, resolution, float(seconds) / 2)

    def __call__(
        self, places: np.ndarray, random: np.random.Generator, units_seed: int | None = None
    ) -> Simulated:
        """Simulate each row of `places` (sets, dimension) once, on all cores.

        Calls with the same `units_seed` record the same units in each row.
        """
        vectors = np.split(places, range(LANES, len(places), LANES))
        choosers = streams = random.spawn(len(vectors))
        if units_seed is not None:
            choosers = np.random.default_rng(units_seed).spawn(len(vectors))

        def compute() -> list[np.ndarray]:
            tasks = zip(vectors, choosers, streams, strict=True)
            found = in_threads(lambda task: self._run(*task), tasks)
            return [np.concatenate(part) for part in zip(*found, strict=True)]

        return Simulated(*self.checkpoint.recall((places, self.seconds, streams[0]), compute))

    def sweep(self, circuit: Circuit, random: np.random.Generator) -> Sweep:
        """Set up a run of up to LANES parameter sets through the simulated trials."""
        return Sweep(circuit, self.resolution, self._protocol, random)

    def _run(
        self, places: np.ndarray, chooser: np.random.Generator, random: np.random.Generator
    ) -> Simulated:
        sweep, pickup = self.sweep(self.prior.circuit(places), random), self.prior.pickup(places)
        rates, counts = sweep.run(BIN)[..., self._order], []
        for sampling in self.target.samplings:
            is_member = sweep.population == sampling.population
            groups = rates[:, is_member], sweep.shares[:, is_member]
            counts.append(draw_units(*groups, pickup, sampling, chooser, random))
        found = np.column_stack([s.values for s in self.target.measure(counts, self._triggers)])
        activity = sweep.by_population(rates)
        return Simulated(found - self.target.observed, activity.mean(2), activity.max((1, 2)))
