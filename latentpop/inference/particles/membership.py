"""Which population each unit belongs to: clustering for a start, and then the likelihood.

`labels` (units,) hold each unit's stated population, or -1.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import logsumexp, softmax

from latentpop.inference.covariances import loadings
from latentpop.inference.particles.filter import ParticleFilter, UnitModels
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.transform import Estimate
from latentpop.recording import Recording
from latentpop.support.threads import in_threads

#: The rise in threshold (softnesses) that probes a unit's fit.
_PROBE = 0.25


def cluster(
    recording: Recording, labels: np.ndarray, count: int, random: np.random.Generator, starts: int
) -> np.ndarray:
    """Return each unit's cluster, by k-means on how units covary. Labelled units stay in place."""
    free = np.flatnonzero(labels < 0)
    unseen = np.setdiff1d(np.arange(count), labels)[: len(free)]
    if count == 1 or not len(free):
        return np.maximum(labels, 0)
    features = loadings(recording, count)

    def attempt() -> tuple[float, np.ndarray]:
        population = labels.copy()
        population[random.choice(free, len(unseen), replace=False)] = unseen
        used = np.unique(population[population >= 0])
        for _ in range(30):
            centres = np.array([features[population == k].mean(0) for k in used])
            distances = ((features[:, None] - centres) ** 2).sum(2)
            scores = np.full((len(labels), count), -np.inf)
            scores[:, used] = -distances
            population, previous = reassign(population, labels, scores), population
            if (population == previous).all():
                break
        return -scores[np.arange(len(labels)), population].sum(), population

    return min((attempt() for _ in range(starts)), key=lambda pair: pair[0])[1]


def reassign(population: np.ndarray, labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Move unlabelled units to their best `scores` (units, populations), emptying no population."""
    moved = population.copy()
    for unit in np.flatnonzero(labels < 0):
        if moved[unit] < 0 or np.count_nonzero(moved == moved[unit]) > 1:
            moved[unit] = scores[unit].argmax()
    return moved


def match_clusters(
    clusters: np.ndarray, labels: np.ndarray, count: int, score: Callable[[np.ndarray], float]
) -> np.ndarray:
    """Swap the populations of unlabelled clusters for as long as that raises the `score`."""
    rate = cache(lambda order: score(np.array(order)[clusters]))
    swaps = list(combinations(np.setdiff1d(np.arange(count), labels), 2))
    order = tuple(range(count))
    while swaps:
        others = [tuple({a: b, b: a}.get(k, k) for k in order) for a, b in swaps]
        best = max([order, *others], key=rate)
        if best == order:
            break
        order = best
    return np.array(order)[clusters]


def probabilities(
    problem: Problem, estimate: Estimate, labels: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """Return each unit's chance (units, populations) of each population, or None if none is open.

    A unit is scored against the activity that the other units imply, so that it cannot vouch for
    itself, and its threshold is integrated over the population's distribution.
    """
    transform, settings, free = problem.transform, problem.settings, np.flatnonzero(labels < 0)
    if (count := len(transform.network.populations)) == 1 or not len(free):
        return None
    circuit, sd = transform.circuit(estimate.point), transform.threshold_sd(estimate.point)
    softness, everyone = circuit.softness[0].numpy(), transform.unit_models(estimate.effects)
    segments, particles = problem.sample(settings.membership_batches), settings.membership_particles
    # Neighbours in this order share a population, so each fold takes few from any one.
    free = free[np.argsort(transform.population[free], kind="stable")]
    stride = settings.membership_folds
    folds = [free[first::stride] for first in range(min(stride, len(free)))]

    def score(task: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        fold, generator = task
        rest = np.setdiff1d(everyone.train, fold)
        unit, k, probe = map(np.ravel, np.meshgrid(fold, range(count), (0, _PROBE), indexing="ij"))
        offsets = np.zeros((len(unit), everyone.offsets.shape[1]))
        offsets[:, 0] = probe * softness[k]
        trains, homes = np.append(rest, unit), np.append(everyone.population[rest], k)
        units = UnitModels(trains, homes, np.vstack([everyone.offsets[rest], offsets]), len(rest))
        run = ParticleFilter(circuit, units, problem.observations, particles, generator, settings)
        totals = run.by_unit_model(segments)[len(rest) :]
        plain, raised = totals.reshape(len(fold), count, 2).transpose(2, 0, 1)
        spikes = np.array([[sum(s.count_spikes(u) for s in segments)] for u in fold])
        return _over_thresholds(plain, raised, spikes, sd / softness)

    chances = np.eye(count)[transform.population]
    tasks = zip(folds, random.spawn(len(folds)), strict=True)
    for fold, scores in zip(folds, in_threads(score, tasks), strict=True):
        chances[fold] = softmax(scores, axis=1)
    return chances


def _over_thresholds(
    plain: np.ndarray, raised: np.ndarray, spikes: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Return the log-likelihood (units, populations), averaged over normal thresholds of this `sd`.

    A threshold higher by x softnesses adds H (1 - exp(-x)) - x spikes, where H is the summed
    hazard. The `raised` likelihood reveals H.
    """
    hazard = np.maximum((raised - plain + _PROBE * spikes) / -np.expm1(-_PROBE), 1e-6)
    scores = np.linspace(-6, 6, 1201)[:, None, None]
    rise = scores * sd
    return plain + logsumexp(-hazard * np.expm1(-rise) - rise * spikes - scores**2 / 2, axis=0)
