"""A direct search, for one or two unknowns.

A circuit that locks into rhythms has a likelihood of narrow peaks between cliffs. Slopes do not
find those, and nearby paths part so fast that slopes cannot even be measured.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from latentpop.inference.particles.optimise import Optimum
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import marginalise, measure, pool
from latentpop.inference.particles.reparameterisation import Reparameterisation, Tangent
from latentpop.inference.particles.transform import Estimate
from latentpop.support.progress import Progress

#: The points that a box needs grow exponentially with the unknowns, so more cannot be searched.
MOST_UNKNOWNS = 2
#: Boxes, the points in each for each unknown, and the factor by which they shrink: the last is 0.5%
#: of the range. The best few points then give the peak a width.
_BOXES, _POINTS, _SHRINK, _BEST = 7, 16, 2.4, 8
#: Particles times steps for one point, and the particles that this may come to.
_BUDGET, _PARTICLES = 1e6, (128, 384)
#: Slopes are useless once their noise is this many times the curvature that the search implies.
_TOO_NOISY = 25.0
#: With this many particles, sound slopes are mostly signal: noise stays below this share.
_QUIET = 0.05
#: Nats. A point this far above the next stands alone, and its peak has not been resolved.
_ALONE = 40.0
#: Nats between filters, and the information about a whole range, that call for a search.
_UNSTEADY, _WILD = 10.0, 1e6


class Peak(NamedTuple):
    """The mean and the covariance of the best points found."""

    estimate: Estimate
    covariance: np.ndarray  # (unknowns, unknowns)
    likelihoods: np.ndarray  # of those points, rising


def search_if_rough(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> tuple[Estimate, Optimum | None]:
    """The best start for Fisher scoring, and the optimum itself if that has no slopes to use."""
    segments, count = problem.sample(), problem.transform.count
    if np.ptp(problem.likelihoods([start] * 4, segments, _PARTICLES[0], random)) < _UNSTEADY:
        found = measure(
            problem, Tangent.plain(start.point), start.own, segments, _PARTICLES[0], random
        )
        if found and found.quadratic.outer[:count, :count].trace() < _WILD:
            return start, None
    peak = _find_peak(problem, start, random, progress)
    return peak.estimate, _optimum_at(problem, peak, random)


def _find_peak(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> Peak:
    """Try points in ever smaller boxes around the best so far."""
    count, segments = problem.transform.count, problem.sample()
    particles = int(np.clip(_BUDGET / sum(segment.steps for segment in segments), *_PARTICLES))
    sampler = qmc.Sobol(count, rng=random)

    def estimate_at(point: np.ndarray) -> Estimate:
        return start._replace(point=np.append(point, start.point[count:]))

    points, likelihoods = np.zeros((0, count)), np.zeros(0)
    centre, radius = np.full(count, 0.5), 0.5

    def sample(box: np.ndarray) -> np.ndarray:
        nonlocal points, likelihoods
        fresh = problem.likelihoods([*map(estimate_at, box)], segments, particles, random)
        points, likelihoods = np.vstack([points, box]), np.append(likelihoods, fresh)
        return fresh

    sample(start.point[None, :count])
    for turn in range(_BOXES):
        progress("Searching", turn / _BOXES)
        low, high = np.maximum(centre - radius, 1e-3), np.minimum(centre + radius, 1 - 1e-3)
        fresh = sample(low + (high - low) * sampler.random(_POINTS * count))
        if likelihoods.max() - np.median(fresh) < 5:
            break
        # Shrinking around a point that nothing came near may shut the true peak out.
        if turn > 2 and likelihoods.max() - fresh.max() > _ALONE:
            sample(low + (high - low) * sampler.random(_POINTS * count))
        centre, radius = points[likelihoods.argmax()], radius / _SHRINK
    order = np.argsort(likelihoods)[-_BEST:]
    middle = points[order[_BEST // 2 :]].mean(0)
    scatter = points[order] - middle
    return Peak(estimate_at(middle), scatter.T @ scatter / _BEST, likelihoods[order])


def _optimum_at(problem: Problem, peak: Peak, random: np.random.Generator) -> Optimum | None:
    """None if slopes can be measured there. The units' own offsets have sound ones in any case."""
    count, (point, own) = problem.transform.count, peak.estimate
    tangent, shared = Tangent.plain(point), (slice(problem.transform.count),) * 2
    found = [
        measure(problem, tangent, own, batch, _PARTICLES[1], random) for batch in problem.batches
    ]
    measured = [[each] for each in found if each]
    whole = pool(measured, tangent, own)
    if len(measured) == len(found):
        first = measured[0][0].quadratic
        is_quiet = first.noise[shared].trace() < _QUIET * first.outer[shared].trace()
        is_wide = np.trace(first.outer[shared] @ peak.covariance) < _TOO_NOISY * count
        if is_quiet and is_wide and np.ptp(peak.likelihoods) < _ALONE:
            return None
    for part in whole[2:]:
        part[: len(point)] = part[..., : len(point)] = 0
    whole.outer[shared] = np.linalg.inv(peak.covariance)
    whole = whole.about(tangent, marginalise(whole.likelihood(), problem.transform, point).own)
    is_resolved = bool(peak.likelihoods[-1] - peak.likelihoods[-2] < _ALONE)
    history = [*map(float, peak.likelihoods)]
    return Optimum(
        whole, whole, Reparameterisation(), history, _PARTICLES[1], 0, 0, is_resolved, True
    )
