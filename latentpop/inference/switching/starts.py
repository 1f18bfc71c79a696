"""Starting values for the switching model, from k-means on the smoothed spikes."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import gaussian_filter1d

from latentpop.inference.markov.segments import Batch, count_spikes
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.model import Design, covariates_of

#: The entries of counts by step and unit that a start looks at, and the steps that k-means does.
_MOST_COUNTS, _MOST_POINTS = 6_000_000, 6000


def _k_means(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Label points by k-means++. Unlike scipy's, it accepts fewer distinct ones than clusters."""
    sample = points[random.permutation(len(points))[:_MOST_POINTS]]
    centres, nearest = np.empty((count, points.shape[1]), points.dtype), np.full(len(sample), 1e30)
    for k in range(count):
        centres[k] = sample[random.choice(len(sample), p=nearest / nearest.sum())]
        nearest = np.minimum(nearest, ((sample - centres[k]) ** 2).sum(1) + 1e-12)
    for _ in range(8):
        members = np.eye(count, dtype=points.dtype)[vq(sample, centres, check_finite=False)[0]]
        centres = (members.T @ sample + 1e-3 * centres) / (members.sum(0)[:, None] + 1e-3)
    return vq(points, centres, check_finite=False)[0]


def _filled_counts(batch: Batch, design: Design) -> np.ndarray:
    """Count the spikes (steps, units). In its gaps, a unit follows the rest of its population."""
    counts = count_spikes(batch, np.arange(len(design.rates)), len(design.rates))
    if not len(batch.presence):
        return counts
    due = (batch.presence.T * design.rates * design.step) @ design.members
    relative = (counts @ design.members + 1e-3) / (due + 1e-3)
    missed = (1 - batch.presence.T) * design.rates * design.step * relative[:, design.population]
    return counts + missed.astype(np.float32)


def start_of(
    density: Density, width: float, by_unit: bool, random: np.random.Generator
) -> Estimate:
    """Return a start whose states are clusters of the counts under a Gaussian of `width` steps.

    The counts are those of each population, or else `by_unit`.
    """
    design, batches = density.design, density.likelihood.batches
    home, states = design.population, design.states
    stride = -(-sum(batch.rows[-1] for batch in batches) * len(home) // _MOST_COUNTS)
    members = design.members.astype(np.float32)
    counts = np.concatenate([_filled_counts(batch, design) for batch in batches[::stride]])
    features = np.sqrt(gaussian_filter1d(counts if by_unit else counts @ members, width, axis=0))
    if by_unit:  # their principal components
        some = features[:: -(-len(features) // _MOST_POINTS)]
        axes = np.linalg.eigh(np.atleast_2d(np.cov(some.T)))[1]
        features = features @ axes[:, -states:].astype(np.float32)
    visits = np.eye(states, dtype=np.float32)[_k_means(features, states, random)]

    # A state's rates are those around its steps, since the steps were chosen for their own spikes.
    around = gaussian_filter1d(visits, width, axis=0)
    spikes, seconds = (counts.T @ around).astype(float), design.step * around.sum(0, dtype=float)
    rates = (spikes.sum(1) + 0.5) / seconds.sum()
    due = rates[:, None] * seconds
    level = np.log((members.T @ spikes + 1) / (members.T @ due + 1))

    point = np.zeros(design.dimension)
    p = design.split(point)
    p.log_rate[:] = np.log(rates) @ members / members.sum(0)
    p.rate[:] = np.log(rates) - p.log_rate[home]
    p.level[:] = level
    p.preference[:] = by_unit * np.log((spikes + 5) / (due * np.exp(level[home]) + 5))
    by_state = np.exp(level[home] + p.preference) * rates[:, None]
    covariates = covariates_of(design, by_state, seconds / seconds.sum())

    # The switches' log rates are regressed on the states' distances, and keep half of what is left.
    moves = visits[:-1].T @ visits[1:] + 1
    odds = np.log(moves / moves.diagonal()[:, None] / design.step)
    distances, is_move = covariates.distance, ~np.eye(states, dtype=bool)
    regressors = np.stack([is_move, -distances * is_move], -1)
    ridge = np.einsum("abi,abj->ij", regressors, regressors) + np.eye(2)
    p.mobility[:] = np.linalg.solve(ridge, np.einsum("abi,ab->i", regressors, odds))
    p.switch[:] = (odds * is_move - regressors @ p.mobility) / 2
    point[density.held] = 0
    return Estimate(point, 0.7 * design.spread_scale, covariates)  # near their priors' medians
