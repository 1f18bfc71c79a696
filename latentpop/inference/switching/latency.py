"""Each unit's lag behind its population, and the spread of those lags.

The full model describes who fires first by its states and preferences. So latencies are measured
under the model without preferences, by a step of Fisher scoring against the states that the other
units imply, with a sandwich error. A normal population is fitted to them, on a grid of its sd.
A unit that prefers the states of an onset leads too. The network's neurons already do that, so
the spread that they get is only what their preferences leave unexplained.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Batch, count_spikes
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.model import Design
from latentpop.inference.switching.problem import Problem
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


def _scores(
    hmm: HMM[np.ndarray], full: HMM[np.ndarray], clock: Clock, folds: np.ndarray, batch: Batch
) -> tuple[np.ndarray, np.ndarray]:
    """Return each latency's score (per step) and its Fisher information, as (2, blocks, units).

    Also return the scores' slopes (units, states) in the preferences of the `full` model.
    """
    block = 100  # steps, which a unit's own fluctuations should not outlast
    units, steps = np.arange(len(folds)), np.arange(batch.rows[-1])
    segment = np.searchsorted(batch.rows, steps, "right") - 1
    earlier = np.maximum(steps - 1, batch.rows[segment])
    later = np.minimum(steps + 1, batch.rows[segment + 1] - 1)
    counts, blocks = count_spikes(batch, units, len(units)), steps[::block]
    scores = np.zeros((2, len(blocks), len(units)))
    visits, pulls = Passes(full, clock).smooth(batch)[0].copy(), np.zeros_like(full.log_rate)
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
            steady = full.steady[clock.population[unit]]
            pulls[unit] = slope @ visits * steady * expected.sum() / (visits.sum(0) @ steady)
    return scores, pulls


def estimate_latencies(
    plain: HMM[np.ndarray], estimate: Estimate, problem: Problem, folds: np.ndarray
) -> Latencies:
    """Measure each unit's latency against the units outside its fold, and pool by population."""
    design = problem.design
    measure = partial(_scores, plain, estimate.hmm(design), problem.clock, folds)
    parts, pulls = zip(*in_threads(measure, problem.everything), strict=True)
    score, information = np.concatenate(parts, 1)
    # A latency is `found` by one step of Fisher scoring, and its variance is the sandwich's.
    total = information.sum(0) + 1e-9
    found = score.sum(0) / total
    variance = np.maximum(((score - information * found) ** 2).sum(0), total) / total**2
    preference = design.split_spreads(estimate.spreads).preference[design.population]
    implied = (preference * np.linalg.norm(sum(pulls), axis=1) / total) ** 2
    whole, beyond = (_pool(found, part, design) for part in (variance, variance + implied))
    return beyond._replace(mean=whole.mean, sd=whole.sd)


def _pool(found: np.ndarray, variance: np.ndarray, design: Design) -> Latencies:
    """Fit each population's spread to latencies (units,) in steps, which err by a `variance`."""

    def evidence(sd: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (populations, points) of the spreads `sd` (points,)."""
        wide = variance[:, None] + sd**2
        return -0.5 * design.members.T @ (np.log(wide) + found[:, None] ** 2 / wide)

    grid = SPREAD_SCALE * np.geomspace(0.002, 4, 120)  # from as good as none to the prior's far end
    joint = evidence(grid) + np.log(softmax(np.log(grid) - (grid / SPREAD_SCALE) ** 2 / 2))
    # Given a spread, a unit keeps a share of its latency. Both moments average over the spreads.
    chances, kept = softmax(joint, 1), grid**2 / (grid**2 + variance[:, None])
    shrinkage, second = ((chances[design.population] * kept**power).sum(1) for power in (1, 2))
    sd = np.sqrt(shrinkage * variance + (second - shrinkage**2).clip(0) * found**2)
    factor = logsumexp(joint, 1).sum() - evidence(np.zeros(1)).sum()
    step = design.step
    return Latencies(step * shrinkage * found, step * sd, step * grid, chances, float(factor))
