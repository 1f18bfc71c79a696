"""The E-step: expected counts, and how much the spikes tell when the states are not seen.

The information that known states would give is far too high where the spikes hardly tell states
apart, and would shrink every spread to zero. So it comes from outer products of the scores. The
recurrent input counts as given.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import HMM, Likelihood, Passes
from latentpop.inference.markov.segments import Batch, spike_cells

#: Steps over which a switch's score is summed, since its time is uncertain.
_BLOCK = 32


class Expectations(NamedTuple):
    overlaps: np.ndarray  # (units, states, states) products of the states' chances at its spikes
    exposure: np.ndarray  # (units, states) s, weighted by the recovery and the drive
    transitions: np.ndarray  # (states, states) counts
    switch_scores: np.ndarray  # (states, states, states) products of each row's scores
    openings: np.ndarray  # (states,) counts of the trials' first states
    opening_scores: np.ndarray  # (states,) the squares of their scores


def _of_batch(passes: Passes, batch: Batch, step: float) -> list[np.ndarray]:
    hmm, steps, states = passes.hmm, int(batch.rows[-1]), passes.states
    by_rate = from_lanes(passes.slopes(batch, False)[2], states)
    work = passes.workspace(steps)
    smoothed, predicted, filtered = (
        from_lanes(part[:steps], states).astype(float)
        for part in (work.smoothed, work.predicted, work.filtered)
    )
    at_spikes = smoothed[spike_cells(batch, 1)]
    trains = np.split(at_spikes, batch.bounds[:: len(batch.lengths)][1:-1])

    # The chance of a move from s to r at a step is filtered[s] transition[s, r] arrivals[r].
    arrivals = smoothed / predicted
    arrivals[batch.rows[:-1]] = 0
    before, after = (
        np.pad(part, ((0, -len(part) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, states)
        for part in (filtered[:-1], arrivals[1:])
    )
    moves = before.swapaxes(1, 2) @ after * hmm.transition
    scores = moves - moves.sum(2, keepdims=True) * hmm.transition
    first = smoothed[batch.rows[:-1][batch.opens]]
    return [
        np.array([train.T @ train for train in trains]),
        abs(by_rate) * step,
        moves.sum(0).clip(0),
        scores.transpose(1, 2, 0) @ scores.swapaxes(0, 1),
        first.sum(0),
        ((first - hmm.start[1]) ** 2).sum(0),
    ]


def expectations_of(likelihood: Likelihood, hmm: HMM[np.ndarray]) -> Expectations:
    passes, step = Passes(hmm, likelihood.clock), likelihood.clock.step
    return Expectations._make(likelihood.summed(lambda batch: _of_batch(passes, batch, step)))
