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
from latentpop.inference.particles.reparameterisation import Tangent
from latentpop.inference.particles.transform import Estimate
from latentpop.support.progress import Progress

#: The fewest and the most particles of a filter.
_PARTICLES = (128, 384)
#: Nats. A point this far above the next stands alone, and its peak has not been resolved.
_ALONE = 40.0


class Peak(NamedTuple):
    """A peak is the mean and the covariance of the best points found."""

    estimate: Estimate
    covariance: np.ndarray  # (unknowns, unknowns)
    log_likelihoods: np.ndarray  # of those points, rising


def search_if_rough(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> tuple[Estimate, Optimum | None]:
    """Return the best start for Fisher scoring, and the optimum itself if slopes are no use."""
    segments, count, particles = problem.sample(), problem.transform.count, _PARTICLES[0]
    # So many nats between filters, or so much information about a whole range, call for a search.
    unsteady, wild = 10.0, 1e6
    if np.ptp(problem.log_likelihoods([start] * 4, segments, particles, random)) < unsteady:
        tangent = Tangent.plain(start.point)
        found = measure(problem, tangent, start.effects, segments, particles, random)
        if found and found.quadratic.outer[:count, :count].trace() < wild:
            return start, None
    peak = _find_peak(problem, start, random, progress)
    return peak.estimate, _optimum_at(problem, peak, random)


def _find_peak(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> Peak:
    """Try points in ever smaller boxes around the best so far. The last is 0.5% of the range."""
    boxes, points_per_unknown, shrink, best = 7, 16, 2.4, 8
    budget = 1e6  # particles times steps for one point
    count, segments = problem.transform.count, problem.sample()
    particles = int(np.clip(budget / sum(segment.steps for segment in segments), *_PARTICLES))
    sampler = qmc.Sobol(count, rng=random)

    def estimate_at(point: np.ndarray) -> Estimate:
        return start._replace(point=np.append(point, start.point[count:]))

    points, log_likelihoods = np.zeros((0, count)), np.zeros(0)
    centre, radius = np.full(count, 0.5), 0.5

    def sample(box: np.ndarray) -> np.ndarray:
        nonlocal points, log_likelihoods
        fresh = problem.log_likelihoods([*map(estimate_at, box)], segments, particles, random)
        points, log_likelihoods = np.vstack([points, box]), np.append(log_likelihoods, fresh)
        return fresh

    sample(start.point[None, :count])
    for iteration in range(boxes):
        progress("Searching", iteration / boxes)
        low, high = np.maximum(centre - radius, 1e-3), np.minimum(centre + radius, 1 - 1e-3)
        fresh = sample(low + (high - low) * sampler.random(points_per_unknown * count))
        if log_likelihoods.max() - np.median(fresh) < 5:
            break
        # Shrinking around a point that nothing came near may shut the true peak out.
        if iteration > 2 and log_likelihoods.max() - fresh.max() > _ALONE:
            sample(low + (high - low) * sampler.random(points_per_unknown * count))
        centre, radius = points[log_likelihoods.argmax()], radius / shrink
    order = np.argsort(log_likelihoods)[-best:]
    middle = points[order[best // 2 :]].mean(0)
    scatter = points[order] - middle
    return Peak(estimate_at(middle), scatter.T @ scatter / best, log_likelihoods[order])


def _optimum_at(problem: Problem, peak: Peak, random: np.random.Generator) -> Optimum | None:
    """Return None if slopes can be measured at the peak. Those of the effects always can."""
    count, (point, effects) = problem.transform.count, peak.estimate
    tangent, shared = Tangent.plain(point), (slice(count),) * 2
    particles = _PARTICLES[1]
    found = [measure(problem, tangent, effects, b, particles, random) for b in problem.batches]
    measured = [[each] for each in found if each]
    whole = pool(measured, tangent, effects)
    if len(measured) == len(found):
        first = measured[0][0].quadratic
        # Sound slopes are mostly signal, and imply a curvature not far above the search's.
        quiet, too_sharp = 0.05, 25.0
        is_quiet = first.noise[shared].trace() < quiet * first.outer[shared].trace()
        is_wide = np.trace(first.outer[shared] @ peak.covariance) < too_sharp * count
        if is_quiet and is_wide and np.ptp(peak.log_likelihoods) < _ALONE:
            return None
    for part in whole[2:]:
        part[: len(point)] = part[..., : len(point)] = 0
    whole.outer[shared] = np.linalg.inv(peak.covariance)
    whole = whole.about(tangent, marginalise(whole.likelihood(), problem.transform, point).effects)
    is_resolved = bool(peak.log_likelihoods[-1] - peak.log_likelihoods[-2] < _ALONE)
    history = [*map(float, peak.log_likelihoods)]
    return Optimum(whole, history, particles, 0, 0, is_resolved, True)
