"""Each unit's lag behind its population, and the spread of those lags.

The full model describes who fires first by its states and preferences. So latencies are measured
under the model without preferences, by a step of Fisher scoring against the states that the other
units imply, with a sandwich error. A normal population is fitted to them, on a grid of its sd.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Batch, count_spikes
from latentpop.support.threads import in_threads

#: Steps: the scale of the half-normal prior on the spread.
SPREAD_SCALE = 2.0


class Latencies(NamedTuple):
    """This is the posterior of the units' latencies and of their spreads, in seconds."""

    mean: np.ndarray  # (units,) of each one's posterior
    sd: np.ndarray  # (units,)
    grid: np.ndarray  # (points,) values of the spread
    chances: np.ndarray  # (populations, points) its posterior
    log_bayes_factor: float  # of a spread over none

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Return the spreads' posterior quantiles (populations, ...) at `shares` (...)."""
        below = self.chances.cumsum(1) - self.chances / 2
        return np.array([np.interp(shares, row, self.grid) for row in below])


def _scores(hmm: HMM[np.ndarray], clock: Clock, folds: np.ndarray, batch: Batch) -> np.ndarray:
    """Return each latency's score (per step) and its Fisher information, as (2, blocks, units)."""
    block = 100  # steps, which a unit's own fluctuations should not outlast
    units, steps = np.arange(len(folds)), np.arange(batch.rows[-1])
    segment = np.searchsorted(batch.rows, steps, "right") - 1
    earlier = np.maximum(steps - 1, batch.rows[segment])
    later = np.minimum(steps + 1, batch.rows[segment + 1] - 1)
    counts, blocks = count_spikes(batch, units, len(units)), steps[::block]
    scores = np.zeros((2, len(blocks), len(units)))
    for fold in np.unique(folds):
        passes = Passes(hmm, clock, units[folds != fold])
        chances, factors = passes.smooth(batch)
        for unit in units[folds == fold]:
            rates = clock.step * np.exp(hmm.log_rate[unit]).astype(np.float32)
            rate = (chances * factors[:, clock.population[unit]]) @ rates + 1e-12
            expected = rate * passes.exposure(batch, unit)
            slope = np.log(rate[earlier] / rate[later]) / 2
            terms = [(counts[:, unit] - expected) * slope, expected * slope**2]
            scores[:, :, unit] = np.add.reduceat(terms, blocks, axis=1)
    return scores


def estimate_latencies(
    hmm: HMM[np.ndarray], clock: Clock, batches: list[Batch], folds: np.ndarray
) -> Latencies:
    """Measure each unit's latency against the units outside its fold, and pool by population."""
    parts = in_threads(lambda batch: _scores(hmm, clock, folds, batch), batches)
    score, information = np.concatenate(parts, 1)
    # A latency is `found` by one step of Fisher scoring, and its variance is the sandwich's.
    total = information.sum(0) + 1e-9
    found = score.sum(0) / total
    variance = np.maximum(((score - information * found) ** 2).sum(0), total) / total**2
    members = np.eye(len(hmm.steady))[clock.population]

    def evidence(sd: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (populations, points) of the spreads `sd` (points,)."""
        wide = variance[:, None] + sd**2
        return -0.5 * members.T @ (np.log(wide) + found[:, None] ** 2 / wide)

    grid = SPREAD_SCALE * np.geomspace(0.002, 4, 120)  # from as good as none to the prior's far end
    joint = evidence(grid) + np.log(softmax(np.log(grid) - (grid / SPREAD_SCALE) ** 2 / 2))
    # Given a spread, a unit keeps a share of its latency. Both moments average over the spreads.
    chances, kept = softmax(joint, 1), grid**2 / (grid**2 + variance[:, None])
    shrinkage, second = ((chances[clock.population] * kept**power).sum(1) for power in (1, 2))
    sd = np.sqrt(shrinkage * variance + (second - shrinkage**2).clip(0) * found**2)
    factor = logsumexp(joint, 1).sum() - evidence(np.zeros(1)).sum()
    step = clock.step
    return Latencies(step * shrinkage * found, step * sd, step * grid, chances, float(factor))
