"""Judging models on data that they were not fitted to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.observations import Segment
from latentpop.inference.particles import Followers, ParticleFilter
from latentpop.inference.problem import Estimate, Problem, in_threads
from latentpop.recording import Recording
from latentpop.recording.ids import Id

_PARTICLES = 192
#: Seconds in a piece of a split, and the spikes and seconds beyond which pieces are left out.
_PIECE, _ENOUGH_SPIKES, _ENOUGH_SECONDS = 5.0, 30_000, 450.0
#: Errors are taken over this many stretches, which are long enough to be nearly independent.
_STRETCHES = 24
#: Nats that fitting can gain by chance, however steady the stretches are.
_LEAST_ERROR = 1.5


class Gain(NamedTuple):
    """A difference in log-likelihood and its standard error, in bits per spike."""

    value: float
    error: float

    @property
    def is_clear(self) -> bool:
        return self.value > 2.5 * self.error

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f} bits per spike"


def gain_of(differences: np.ndarray, spikes: int) -> Gain:
    """From the differences (nats) in consecutive windows."""
    parts = np.array_split(differences, min(_STRETCHES, len(differences)))
    sums, scale = np.array([part.sum() for part in parts]), max(spikes, 1) * math.log(2)
    error = sums.std(ddof=1) * math.sqrt(len(sums)) if len(sums) > 1 else abs(sums.sum())
    return Gain(float(sums.sum() / scale), math.hypot(error, _LEAST_ERROR) / scale)


def split(recording: Recording) -> tuple[Recording, Recording, list[tuple[int, Id, float]]]:
    """Cut a recording into pieces, and return two in three for training and the rest for testing.

    A long recording gives an even sample of its pieces. Also returns each piece's id, its trial and
    its start there.
    """
    seconds = recording.durations.sum()
    cuts = np.ceil(recording.durations / min(_PIECE, seconds / 6) - 1e-9).astype(np.int64)
    lengths = recording.durations / cuts
    trial = recording.trial_index
    within = np.minimum(recording.times // lengths[trial], cuts[trial] - 1).astype(np.int64)
    piece, durations = (np.cumsum(cuts) - cuts)[trial] + within, np.repeat(lengths, cuts)
    pieces = Recording(
        np.clip(recording.times - within * lengths[trial], 0, lengths[trial]),
        recording.unit_index,
        trials=piece,
        duration=list(durations),
        unit_ids=range(recording.num_units),
        trial_ids=range(len(durations)),
    )
    share = min(1, _ENOUGH_SPIKES / recording.num_spikes, _ENOUGH_SECONDS / seconds)
    kept = np.linspace(0, len(durations) - 1, max(6, round(share * len(durations)))).round()
    is_test = np.arange(len(kept)) % 3 == 1
    training, test = (kept[mask].astype(int).tolist() for mask in (~is_test, is_test))
    origins = [
        (trial_id, part * length)
        for trial_id, length, parts in zip(recording.trial_ids, lengths, cuts, strict=True)
        for part in range(parts)
    ]
    places = [(place, *origins[place]) for place in (*training, *test)]
    return pieces.select(trials=training), pieces.select(trials=test), places


def window_likelihoods(
    problem: Problem,
    estimate: Estimate,
    groups: Sequence[np.ndarray],
    segments: Sequence[Segment],
    random: np.random.Generator,
) -> np.ndarray:
    """The log-likelihood (groups, windows) of each group of units alone, from two filters each."""
    circuit, ladder = problem.space.circuit(estimate.point), problem.ladder(estimate.point)
    everyone = problem.followers(estimate.own)

    def run(task: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        units, generator = task
        group = Followers(units, everyone.population[units], everyone.offsets[units], len(units))
        particles = ParticleFilter(
            circuit, group, problem.observations, ladder, _PARTICLES, generator
        )
        return particles.filter(segments).likelihood

    runs = in_threads(run, zip([*groups, *groups], random.spawn(2 * len(groups)), strict=True))
    return np.reshape(runs, (2, len(groups), -1)).mean(0)


def sharing(
    problem: Problem, estimate: Estimate, segments: Sequence[Segment], random: np.random.Generator
) -> Gain:
    """How much better one half of the units is predicted when the other half is known.

    That is log p(A, B) - log p(A) - log p(B). Bursts, drift and regularity of single units can
    pass for an input, but they cannot raise this.
    """
    order = np.lexsort((problem.observations.rates, problem.space.population))
    groups = [order, order[0::2], order[1::2]]
    joint, *apart = window_likelihoods(problem, estimate, groups, segments, random)
    return gain_of(joint - sum(apart), sum(segment.count_spikes() for segment in segments))
