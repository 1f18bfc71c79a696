"""Simulations of a recording under many circuits at once, with a different one in each lane.

The population equation gives the rate of each group of like neurons. Each simulation draws its own
units from those groups, and spikes from their rates, so its statistics scatter as those of another
recording of the same circuit would.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.bursts import BIN
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.moments.prior import Pickup, Prior
from latentpop.inference.moments.statistics import Counts, active_bins
from latentpop.inference.moments.target import Piece, Sampling, Target, triggers_of
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import Protocol, Resolution, Sweep
from latentpop.support.threads import in_threads


def sample_pieces(pieces: Sequence[Piece], bins: float) -> list[Piece]:
    """Evenly spaced trials, or their openings, that have about so many `bins` together."""
    share = bins / sum(piece.bins for piece in pieces)
    if share >= 1:
        return list(pieces)
    count = math.ceil(share * len(pieces))
    chosen = [pieces[int((place + 0.5) * len(pieces) / count)] for place in range(count)]
    kept = min(bins / sum(piece.bins for piece in chosen), 1)
    return [piece._replace(bins=math.ceil(kept * piece.bins)) for piece in chosen]


def lay_out(
    circuit: Circuit,
    stimulus_times: StimulusTimes,
    pieces: Sequence[Piece],
    bin: float,
    step: float,
) -> tuple[Protocol, np.ndarray]:
    """One run through all `pieces`, and the bins of that run in the order of the pieces.

    The run takes them in another order, since real trials need not follow each other in time.
    """
    order = np.argsort(np.arange(len(pieces)) * (5**0.5 - 1) / 2 % 1).tolist()
    lengths = np.array([pieces[place].bins for place in order])
    bins = np.split(np.arange(lengths.sum()), np.cumsum(lengths)[:-1])
    timed = [stimulus_times.apply(circuit, pieces[place].trial) for place in order]
    protocol = Protocol.of(timed, bin * lengths, step)
    return protocol, np.concatenate([bins[place] for place in np.argsort(order)])


def draw_units(
    rates: np.ndarray,
    shares: np.ndarray,
    pickup: Pickup,
    sampling: Sampling,
    random: np.random.Generator,
) -> Counts:
    """Record one population, whose groups fire at `rates` (sets, groups, bins) Hz.

    A unit is a neuron of a group that is drawn by the `shares` (sets, groups), scaled by what its
    electrode picks up. The halves' counts have the recorded means, since the statistics of a count
    depend on its level. The units' own counts keep the circuit's level.
    """
    sets, groups, bins = rates.shape
    means = rates.mean(2)
    odds = shares * (means >= sampling.min_rate) + 1e-9 * shares * means
    luck = random.random((sets, len(sampling.half), 1)) * odds.sum(1)[:, None, None]
    group = (luck > odds.cumsum(1)[:, None, :-1]).sum(2)
    scatter = pickup.scatter[:, None]
    neurons = pickup.neurons[:, None] * random.lognormal(-(scatter**2) / 2, scatter, group.shape)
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
    """What some circuits did."""

    misses: np.ndarray  # (sets, statistics) their statistics less those of the recording
    rates: np.ndarray  # (sets, populations) Hz, the mean of a neuron
    peak: np.ndarray  # (sets,) Hz, the highest activity of any population in a bin


class Simulator:
    """Simulates about `seconds` of the `target` under circuits of the `prior`."""

    def __init__(
        self,
        prior: Prior,
        target: Target,
        resolution: Resolution,
        seconds: float,
        checkpoint: Checkpoint,
    ) -> None:
        self.prior, self.target, self.resolution, self.seconds = prior, target, resolution, seconds
        self._checkpoint = checkpoint
        pieces = sample_pieces(target.pieces, seconds / BIN)
        self._triggers = triggers_of(target.signals, target.stimulus_times, pieces)
        self._protocol, self._order = lay_out(
            prior.circuit(prior.middle), target.stimulus_times, pieces, BIN, resolution.step
        )

    def __call__(self, places: np.ndarray, random: np.random.Generator) -> Simulated:
        """One simulation for each row of `places` (sets, dimension), on all cores."""
        blocks = np.split(places, range(LANES, len(places), LANES))
        own = random.spawn(len(blocks))

        def compute() -> list[np.ndarray]:
            found = in_threads(lambda task: self._run(*task), zip(blocks, own, strict=True))
            return [np.concatenate(part) for part in zip(*found, strict=True)]

        return Simulated(*self._checkpoint.recall((places, self.seconds, own[0]), compute))

    def sweep(self, circuit: Circuit, random: np.random.Generator) -> Sweep:
        """A run of up to LANES parameter sets through the simulated trials."""
        return Sweep(circuit, self.resolution, self._protocol, random)

    def _run(self, places: np.ndarray, random: np.random.Generator) -> Simulated:
        sweep, pickup = self.sweep(self.prior.circuit(places), random), self.prior.pickup(places)
        rates, counts = sweep.run(BIN)[..., self._order], []
        for sampling in self.target.samplings:
            own = sweep.population == sampling.population
            counts.append(draw_units(rates[:, own], sweep.shares[:, own], pickup, sampling, random))
        found = np.column_stack([s.values for s in self.target.measure(counts, self._triggers)])
        activity = sweep.by_population(rates)
        return Simulated(found - self.target.observed, activity.mean(2), activity.max((1, 2)))
