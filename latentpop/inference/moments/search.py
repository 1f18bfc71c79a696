"""The global search for circuits whose statistics are near those of the recording.

The statistics are noisy and change abruptly where a circuit begins to burst, so they have no useful
slopes. Many circuits are drawn from the prior, and CMA-ES (Hansen and Ostermeier 2001) goes on from
the best of them in several runs, of which the worse half is dropped now and then. The loss is

    sum_j (nu + 1) / 2 log(1 + r_j^2 / (nu s_j^2))

for the misses r of the statistics. It is Student's t, so that one statistic which
no circuit can match does not spoil the others.
"""

from typing import NamedTuple

import numpy as np
from cmaes import CMA

from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulator
from latentpop.support.progress import Progress

#: The degrees of freedom nu, and the scale s of a statistic with a tolerance of 1.
_FREEDOM, _SCALE = 4, 0.2
#: The first step of a run, as a share of each range.
_FIRST_STEP = 0.17
#: A place outside the ranges is simulated at their edge, and pays this for its squared distance.
_OUTSIDE = 100.0


class Archive(NamedTuple):
    """Every circuit that has been simulated, in order."""

    places: np.ndarray  # (sets, dimension)
    misses: np.ndarray  # (sets, statistics) the simulated ones less the recorded ones


def loss(misses: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """The loss (...) above, for `misses` (..., statistics)."""
    squares = (misses / (_SCALE * tolerances)) ** 2
    return (_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM).sum(-1)


def search(
    simulator: Simulator,
    settings: Settings,
    known: np.ndarray,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Archive, list[float]]:
    """The archive, and the best run's median loss in each generation.

    The `known` places (sets, dimension) are tried beside those from the prior.
    """
    tried: list[Archive] = []

    def evaluate(places: np.ndarray) -> np.ndarray:
        inside = places.clip(0, 1)
        tried.append(Archive(inside, simulator(inside, random).misses))
        penalty = _OUTSIDE * ((places - inside) ** 2).sum(1)
        return loss(tried[-1].misses, simulator.target.tolerances) + penalty

    progress("Searching for the circuit", 0.0)
    drawn = random.random((settings.candidates, simulator.prior.dimension))
    drawn = np.vstack([known, drawn])
    runs = [
        CMA(start, _FIRST_STEP, seed=int(random.integers(2**32)), population_size=settings.brood)
        for start in drawn[np.argsort(evaluate(drawn))[: settings.runs]]
    ]
    history: list[float] = []
    for generation in range(1, settings.generations + 1):
        progress("Searching for the circuit", generation / (settings.generations + 1))
        broods = np.array([[run.ask() for _ in range(settings.brood)] for run in runs])
        losses = evaluate(np.concatenate(broods)).reshape(len(runs), -1)
        for run, brood, own in zip(runs, broods, losses, strict=True):
            run.tell(list(zip(brood, own, strict=True)))
        medians = np.median(losses, 1)
        history.append(float(medians.min()))
        if generation % settings.halving == 0:
            runs = [runs[place] for place in np.argsort(medians)[: -(-len(runs) // 2)]]
    return Archive._make(map(np.concatenate, zip(*tried, strict=True))), history
