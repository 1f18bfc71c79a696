"""A direct search, for one or two unknowns.

A circuit that locks into rhythms has a likelihood of narrow peaks between cliffs. Slopes do not
find those, and twins part from their leader so fast that slopes cannot even be measured.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import qmc

from latentpop.inference.optimize.em import Outcome, blank_site, expect
from latentpop.inference.optimize.sites import Ridge, marginalise, pool
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.support.progress import Progress

MOST_UNKNOWNS = 2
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


def is_rough(problem: Problem, start: Estimate, random: np.random.Generator) -> bool:
    """Whether filters disagree about the likelihood here, or find wild slopes."""
    segments, ridge, count = problem.sample(), Ridge(), problem.space.count
    if np.ptp(problem.likelihoods([start] * 4, segments, _PARTICLES[0], random)) > _UNSTEADY:
        return True
    _, site = expect(problem, ridge, blank_site(start, ridge), segments, _PARTICLES[0], random)
    return bool(np.trace(site.information[:count, :count]) > _WILD)


def survey(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> Peak:
    """Try points in ever smaller boxes around the best so far."""
    count, segments = problem.space.count, problem.sample()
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


def settle_at_peak(problem: Problem, peak: Peak, random: np.random.Generator) -> Outcome | None:
    """The peak as the outcome if slopes cannot be measured there, or else None.

    The units' own values steer nothing, so their slopes are sound in any case.
    """
    count, ridge = problem.space.count, Ridge()
    precision, at = np.linalg.inv(peak.covariance), blank_site(peak.estimate, ridge)
    at.information[:count, :count] = precision
    first, *others = problem.batches
    sites = [expect(problem, ridge, at, first, _PARTICLES[1], random)[1] for _ in range(2)]
    information = np.mean([site.information[:count, :count] for site in sites], 0)
    noise = np.mean([site.noise[:count, :count] for site in sites], 0)
    is_smooth = np.ptp(peak.likelihoods) < _ALONE and noise.trace() < _QUIET * information.trace()
    if is_smooth and np.trace(information @ peak.covariance) < _TOO_NOISY * count:
        return None
    visits = [sites, *([expect(problem, ridge, at, b, _PARTICLES[0], random)[1]] for b in others)]
    site = pool(visits, at.bend, at.own)
    site = site._replace(
        gradient=np.append(np.zeros(count), site.gradient[count:]),
        information=block_diag(precision, site.information[count:, count:]),
        noise=block_diag(0 * precision, site.noise[count:, count:]),
    )
    site = site.moved_to(at.bend, marginalise(site, problem.space).own)
    is_resolved = bool(peak.likelihoods[-1] - peak.likelihoods[-2] < _ALONE)
    return Outcome(site, [[site]], ridge, is_resolved, remaining=0.0, is_surveyed=True)
