"""Judging models on data that they were not fitted to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.observations import Segment
from latentpop.inference.particles import Followers, ParticleFilter
from latentpop.inference.problem import Estimate, Problem, in_threads

_PARTICLES = 192
#: Errors are taken over this many stretches, which are long enough to be nearly independent.
_STRETCHES = 24
#: Nats that fitting can gain by chance, however steady the stretches are.
_LEAST_ERROR = 1.5
#: Bits per spike below which sharing is of no use and above which it is large, and the nats of a
#: likelihood ratio that chance does not give.
_NEGLIGIBLE, _LARGE, _DECISIVE = 0.003, 0.03, 15.0


class Gain(NamedTuple):
    """A difference in log-likelihood and its standard error, in bits per spike."""

    value: float
    error: float
    nats: float  # in all

    @property
    def is_clear(self) -> bool:
        return self.value > 2.5 * self.error

    @property
    def shows_sharing(self) -> bool:
        """For a gain from modelling units together, which independent ones cannot give.

        Rare, large events leave the error nearly as large as the gain, however sure they are.
        """
        is_large = self.value > max(_LARGE, 1.25 * self.error) and self.nats > _DECISIVE
        return is_large or (self.is_clear and self.value > _NEGLIGIBLE)

    def __str__(self) -> str:
        return f"{self.value:z.3f} ± {self.error:.3f} bits per spike"


def gain_of(differences: np.ndarray, spikes: int) -> Gain:
    """From the differences (nats) in consecutive windows."""
    parts = np.array_split(differences, min(_STRETCHES, len(differences)))
    sums, scale = np.array([part.sum() for part in parts]), max(spikes, 1) * math.log(2)
    error = sums.std(ddof=1) * math.sqrt(len(sums)) if len(sums) > 1 else abs(sums.sum())
    return Gain(
        float(sums.sum() / scale), math.hypot(error, _LEAST_ERROR) / scale, float(sums.sum())
    )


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
