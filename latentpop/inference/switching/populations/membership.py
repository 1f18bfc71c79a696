"""Sorting units into populations by their profiles over the states.

`labels` (units,) hold each unit's stated population, or -1.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from latentpop.inference.switching.populations.profiles import Profiles

#: A unit may follow its population's profile with any of these gains. A much weaker or stronger
#: response makes another population.
_GAINS = np.geomspace(2 / 3, 3 / 2, 5)
#: The spikes in each state with which a population's profile is shrunk to that of all units.
_PRIOR_SPIKES = 2.0
#: Sweeps over the units. The cap ends the cycles of units that suit two populations equally.
_SWEEPS = 5


def _due(profiles: Profiles) -> np.ndarray:
    """(units, states) the spikes that each unit would fire there at its mean rate."""
    spikes, exposure = profiles
    rate = (spikes.sum(1) + 1e-3) / (exposure.sum(1) + 1e-12)
    return rate[:, None] * exposure + 1e-9


def merges(profiles: Profiles, labels: np.ndarray) -> Iterator[np.ndarray]:
    """Agglomerative clustering by Poisson deviance: each unit's cluster, with one fewer each time.

    Labelled units begin together, and two labels never merge. Clusters keep their labels' numbers.
    """
    cluster = np.unique(
        np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels), return_inverse=True
    )[1]
    stated, count = labels.max() + 1, cluster.max() + 1
    members = np.eye(count)[cluster]
    spikes, due = members.T @ profiles.spikes, members.T @ _due(profiles)

    def fit(spikes: np.ndarray, due: np.ndarray) -> np.ndarray:
        return xlogy(spikes, spikes / due).sum(-1)

    def losses(k: int) -> np.ndarray:
        loss = own[k] + own - fit(spikes[k] + spikes, due[k] + due)
        is_barred = (
            is_merged | (np.arange(count) == k) | ((np.arange(count) < stated) & (k < stated))
        )
        return np.where(is_barred, np.inf, loss)

    own, is_merged = fit(spikes, due), np.zeros(count, bool)
    table = np.array([losses(k) for k in range(count)])
    while True:
        yield np.unique(cluster, return_inverse=True)[1]
        if np.isinf(table.min()):
            return
        kept, gone = sorted(divmod(int(table.argmin()), count))
        spikes[kept], due[kept] = spikes[kept] + spikes[gone], due[kept] + due[gone]
        own[kept], is_merged[gone] = fit(spikes[kept], due[kept]), True
        cluster = np.where(cluster == gone, kept, cluster)
        table[gone] = table[:, gone] = np.inf
        table[kept] = table[:, kept] = losses(kept)


def _candidates(profiles: Profiles, population: np.ndarray, unit: int) -> np.ndarray:
    """(populations, gains, states) the unit's rate if it followed each population's other units."""
    members = np.eye(population.max() + 1)[population]
    members[unit] = 0
    spikes, due = members.T @ profiles.spikes, members.T @ _due(profiles)
    usual = (spikes.sum(0) + _PRIOR_SPIKES) / (due.sum(0) + _PRIOR_SPIKES)
    shapes = ((spikes + _PRIOR_SPIKES) / (due + _PRIOR_SPIKES / usual))[:, None] ** _GAINS[:, None]
    total = shapes @ profiles.exposure[unit] + 1e-12
    return shapes * ((profiles.spikes[unit].sum() + 0.5) / total)[..., None]


def _scores(profiles: Profiles, unit: int, rates: np.ndarray) -> np.ndarray:
    """The unit's expected log-likelihood under `rates` (..., states)."""
    return (
        np.log(rates) @ profiles.spikes[..., unit, :].T - rates @ profiles.exposure[..., unit, :].T
    )


def _evidence(profiles: Profiles, population: np.ndarray, unit: int) -> np.ndarray:
    """(populations,) the log-likelihood of the unit in each, over its gain."""
    return logsumexp(_scores(profiles, unit, _candidates(profiles, population, unit)), 1)


def reassign(profiles: Profiles, population: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move unlabelled units to the populations that predict them best, emptying none."""
    population = population.copy()
    for _ in range(_SWEEPS):
        before = population.copy()
        for unit in np.flatnonzero(labels < 0).tolist():
            if np.count_nonzero(population == population[unit]) > 1:
                population[unit] = _evidence(profiles, population, unit).argmax()
        if (population == before).all():
            break
    return population


def probabilities(profiles: Profiles, population: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(units, populations) each unit's chance of belonging to each, given all other units'."""
    chances = np.eye(population.max() + 1)[population]
    for unit in np.flatnonzero(labels < 0).tolist():
        chances[unit] = softmax(_evidence(profiles, population, unit))
    return chances


def held_out_gains(training: Profiles, held_out: Profiles, population: np.ndarray) -> np.ndarray:
    """(pieces,) nats by which populations predict their `held_out` units better than mean rates."""
    gains = np.zeros(len(held_out.spikes))
    for unit, home in enumerate(population):
        rates = _candidates(training, population, unit)[home]
        flat = (training.spikes[unit].sum() + 0.5) / (training.exposure[unit].sum() + 1e-12)
        chosen = softmax(_scores(training, unit, rates)) @ rates
        gains += _scores(held_out, unit, chosen) - _scores(
            held_out, unit, np.full_like(chosen, flat)
        )
    return gains
