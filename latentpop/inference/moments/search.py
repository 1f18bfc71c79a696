"""The global search for circuits whose statistics are near those of the recording.

The statistics are noisy and change abruptly where a circuit begins to burst, so they have no useful
slopes. Many circuits are drawn from the prior, and CMA-ES (Hansen and Ostermeier 2001) goes on from
the best of them in several runs. After each stage, the half with the higher loss stops.
"""

from typing import NamedTuple

import numpy as np
from cmaes import CMA

from latentpop.inference.moments.conditions import Conditions
from latentpop.support.progress import Progress


class Archive(NamedTuple):
    """An archive holds every circuit that has been simulated, in order."""

    places: np.ndarray  # (sets, dimension)
    misses: np.ndarray  # (sets, statistics) the simulated ones less the recorded ones


def search(
    conditions: Conditions, known: np.ndarray, random: np.random.Generator, progress: Progress
) -> tuple[Archive, list[float]]:
    """Return the archive, and the best run's median loss in each generation.

    The `known` places (sets, dimension) are tried beside those from the prior.
    """
    settings, tried = conditions.settings, list[Archive]()

    def evaluate(places: np.ndarray) -> np.ndarray:
        """Return the losses. A place outside the cube is simulated at its edge, for a penalty."""
        inside, fine = places.clip(0, 1), 100.0
        tried.append(Archive(inside, conditions(inside, random).misses))
        penalty = fine * ((places - inside) ** 2).sum(1)
        return conditions.loss(tried[-1].misses) + penalty

    progress("Searching for the circuit", 0.0)
    drawn = np.vstack([*known, random.random((settings.candidates, conditions.dimension))])
    step, size = settings.first_step, settings.brood
    runs = [
        CMA(start, step, seed=int(random.integers(2**32)), population_size=size)
        for start in drawn[np.argsort(evaluate(drawn))[: settings.runs]]
    ]
    history: list[float] = []
    stage = max(round(settings.patience * conditions.dimension), 1)
    for generation in range(1, stage * settings.stages + 1):
        progress("Searching for the circuit", generation / (stage * settings.stages + 1))
        broods = np.array([[run.ask() for _ in range(size)] for run in runs])
        losses = evaluate(np.concatenate(broods)).reshape(len(runs), -1)
        for run, brood, loss in zip(runs, broods, losses, strict=True):
            run.tell(list(zip(brood, loss, strict=True)))
        medians = np.median(losses, 1)
        history.append(float(medians.min()))
        if generation % stage == 0:
            runs = [runs[place] for place in np.argsort(medians)[: -(-len(runs) // 2)]]
    return Archive._make(map(np.concatenate, zip(*tried, strict=True))), history
