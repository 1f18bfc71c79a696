"""Sorting units into populations by their profiles over the states.

One population with preferences can describe any grouping of the units. Once it is fitted, units of
one true population fire in the same of its states. A profile counts a unit's spikes in the states
that the other units imply, so that it cannot vouch for itself. Throughout, `labels` (units,) hold
each unit's stated population, or -1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Batch
from latentpop.support.threads import in_threads


class Profiles(NamedTuple):
    """Both are (..., units, states), with the states of several fits side by side and averaged."""

    spikes: np.ndarray
    exposure: np.ndarray  # weighted by the unit's recovery and by the stimuli

    def total(self) -> "Profiles":
        """Sum them over the first axis."""
        return Profiles(self.spikes.sum(0), self.exposure.sum(0))


def profiles_of(
    hmms: Sequence[HMM[np.ndarray]], clock: Clock, batches: Sequence[Batch], folds: np.ndarray
) -> Profiles:
    """Return the profiles (batches, units, states), leaving out the units of each fold together."""
    left_out = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    kept = [np.flatnonzero(folds != fold) for fold in np.unique(folds)]
    models = [[Passes(hmm, clock, units) for units in kept] for hmm in hmms]

    def run(batch: Batch) -> np.ndarray:
        parts = []
        for by_fold in models:
            pairs = zip(by_fold, left_out, strict=True)
            slopes = [passes.slopes(batch, False, units)[1:3] for passes, units in pairs]
            parts.append(from_lanes(np.sum(slopes, 0, dtype=float), by_fold[0].states))
        return abs(np.concatenate(parts, -1)) / len(hmms)

    return Profiles(*np.swapaxes(in_threads(run, batches), 0, 1))


def _due(profiles: Profiles) -> np.ndarray:
    """Return the spikes (units, states) that each unit would fire there at its mean rate."""
    spikes, exposure = profiles
    rate = (spikes.sum(1) + 1e-3) / (exposure.sum(1) + 1e-12)
    return rate[:, None] * exposure + 1e-9


def merges(profiles: Profiles, labels: np.ndarray) -> Iterator[np.ndarray]:
    """Merge clusters by Poisson deviance, and yield each unit's cluster, with one fewer each time.

    Labelled units begin together, and two labels never merge. Clusters keep their labels' numbers.
    """
    apart = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    cluster = np.unique(apart, return_inverse=True)[1]
    stated, count = labels.max() + 1, cluster.max() + 1
    members = np.eye(count)[cluster]
    spikes, due = members.T @ profiles.spikes, members.T @ _due(profiles)

    def fit(spikes: np.ndarray, due: np.ndarray) -> np.ndarray:
        return xlogy(spikes, spikes / due).sum(-1)

    def losses(k: int) -> np.ndarray:
        loss = alone[k] + alone - fit(spikes[k] + spikes, due[k] + due)
        is_barred = is_merged | (others == k) | ((others < stated) & (k < stated))
        return np.where(is_barred, np.inf, loss)

    alone, is_merged, others = fit(spikes, due), np.zeros(count, bool), np.arange(count)
    table = np.array([losses(k) for k in range(count)])
    while True:
        yield np.unique(cluster, return_inverse=True)[1]
        if np.isinf(table.min()):
            return
        kept, gone = sorted(divmod(int(table.argmin()), count))
        spikes[kept], due[kept] = spikes[kept] + spikes[gone], due[kept] + due[gone]
        alone[kept], is_merged[gone] = fit(spikes[kept], due[kept]), True
        cluster = np.where(cluster == gone, kept, cluster)
        table[gone] = table[:, gone] = np.inf
        table[kept] = table[:, kept] = losses(kept)


def _candidates(profiles: Profiles, population: np.ndarray, unit: int) -> np.ndarray:
    """Return the unit's rates (populations, gains, states), were it to follow each one's others."""
    gains = np.geomspace(2 / 3, 3 / 2, 5)  # a much weaker or stronger one makes another population
    prior = 2.0  # spikes in each state, which shrink a population's profile to that of all units
    members = np.eye(population.max() + 1)[population]
    members[unit] = 0
    spikes, due = members.T @ profiles.spikes, members.T @ _due(profiles)
    usual = (spikes.sum(0) + prior) / (due.sum(0) + prior)
    shapes = ((spikes + prior) / (due + prior / usual))[:, None] ** gains[:, None]
    total = shapes @ profiles.exposure[unit] + 1e-12
    return shapes * ((profiles.spikes[unit].sum() + 0.5) / total)[..., None]


def _scores(profiles: Profiles, unit: int, rates: np.ndarray) -> np.ndarray:
    """Return the unit's expected log-likelihood under `rates` (..., states)."""
    spikes, exposure = (part[..., unit, :].T for part in profiles)
    return np.log(rates) @ spikes - rates @ exposure


def _evidence(profiles: Profiles, population: np.ndarray, unit: int) -> np.ndarray:
    """Return the unit's log-likelihood (populations,) in each, with its gain summed out."""
    return logsumexp(_scores(profiles, unit, _candidates(profiles, population, unit)), 1)


def reassign(profiles: Profiles, population: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move unlabelled units to the populations that predict them best, emptying none."""
    sweeps = 5  # this cap ends the cycles of units that suit two populations equally
    population = population.copy()
    for _ in range(sweeps):
        before = population.copy()
        for unit in np.flatnonzero(labels < 0).tolist():
            if np.count_nonzero(population == population[unit]) > 1:
                population[unit] = _evidence(profiles, population, unit).argmax()
        if (population == before).all():
            break
    return population


def probabilities(profiles: Profiles, population: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each unit's chance (units, populations) of belonging to each, given all others'."""
    chances = np.eye(population.max() + 1)[population]
    for unit in np.flatnonzero(labels < 0).tolist():
        chances[unit] = softmax(_evidence(profiles, population, unit))
    return chances


def held_out_gains(training: Profiles, held_out: Profiles, population: np.ndarray) -> np.ndarray:
    """Return the nats (batches,) by which populations predict `held_out` better than mean rates."""
    gains = np.zeros(len(held_out.spikes))
    for unit, home in enumerate(population):
        rates = _candidates(training, population, unit)[home]
        flat = (training.spikes[unit].sum() + 0.5) / (training.exposure[unit].sum() + 1e-12)
        chosen = softmax(_scores(training, unit, rates)) @ rates
        baseline = _scores(held_out, unit, np.full_like(chosen, flat))
        gains += _scores(held_out, unit, chosen) - baseline
    return gains
