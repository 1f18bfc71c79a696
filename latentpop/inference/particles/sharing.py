"""Whether the units share anything under a model that is fitted by particles."""

from collections.abc import Sequence

import numpy as np

from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.particles.filter import ParticleFilter, UnitModels
from latentpop.inference.particles.problem import Problem
from latentpop.inference.problem.segments import Segment
from latentpop.inference.problem.transform import Estimate
from latentpop.support.threads import in_threads

#: A filter's bias grows with its units, and so hides sharing unless particles are many. The windows
#: are ten for each stretch of `gain_of`.
_PARTICLES, _WINDOWS = 192, 240


def window_likelihoods(
    problem: Problem,
    estimate: Estimate,
    groups: Sequence[np.ndarray],
    segments: Sequence[Segment],
    random: np.random.Generator,
) -> np.ndarray:
    """The log-likelihood (groups, windows) of each group of units alone, from two filters each."""
    circuit, ladder = problem.transform.circuit(estimate.point), problem.ladder(estimate.point)
    everyone, parts = problem.unit_models(estimate.own), -(-_WINDOWS // len(segments))

    def run(task: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        units, generator = task
        group = UnitModels(units, everyone.population[units], everyone.offsets[units], len(units))
        particles = ParticleFilter(
            circuit, group, problem.observations, ladder, _PARTICLES, generator
        )
        ends = [
            np.unique(np.linspace(s.own.start, s.own.stop, parts + 1, dtype=int)) for s in segments
        ]
        return np.concatenate([*map(particles.likelihoods, segments, ends)])

    runs = in_threads(run, zip([*groups, *groups], random.spawn(2 * len(groups)), strict=True))
    return np.reshape(runs, (2, len(groups), -1)).mean(0)


def sharing(
    problem: Problem, estimate: Estimate, segments: Sequence[Segment], random: np.random.Generator
) -> Gain:
    """How much better one half of the units is predicted when the other half is known.

    That is log p(A, B) - log p(A) - log p(B). Bursts, drift and regularity of single units can
    pass for an input, but they cannot raise this.
    """
    order = np.lexsort((problem.observations.rates, problem.transform.population))
    groups = [order, order[0::2], order[1::2]]
    joint, *apart = window_likelihoods(problem, estimate, groups, segments, random)
    return gain_of(joint - sum(apart), sum(segment.count_spikes() for segment in segments))
