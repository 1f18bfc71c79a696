"""The EM loop.

The E-step runs particle filters over a batch of the data and returns the posterior mean of the
complete-data score, window by window. The scores' outer product is the observed information, so
the M-step is a Newton step rather than plain EM's crawl: a thousand hidden neurons hold far more
information than ten recorded ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.observations import Segment
from latentpop.inference.particles import Followers, ParticleFilter
from latentpop.inference.problem import Estimate, Problem, Progress, in_threads
from latentpop.inference.replay import Replay
from latentpop.inference.sites import (
    PRIOR_PRECISION,
    Ridge,
    Site,
    estimate_of,
    marginalise,
    maximise,
)

PARTICLES = 64
#: Nats by which a filter lies below its fellow, once it has lost the activity.
_LOST = 30.0
#: A twin differs by this many posterior sds, and a unit's shadow by this much of an offset.
_TWIN, _SHADOW = 0.03, 0.004
_CLIMB_STEPS, _SETTLE_STEPS = 25, 10
#: Converged when the remaining Newton step is below this many posterior sds, as an RMS.
TOLERANCE = 0.5


class Outcome(NamedTuple):
    site: Site  # all the data, about the final estimate
    visits: list[list[Site]]  # what went into it, batch by batch
    ridge: Ridge
    converged: bool
    remaining: float  # from where the E-steps ran to the estimate, RMS in posterior sds


def expect(
    problem: Problem,
    ridge: Ridge,
    at: Site,
    segments: Sequence[Segment],
    particles: int,
    random: np.random.Generator,
) -> tuple[float, Site]:
    """The E-step at the estimate of `at`, whose information sets how far the twins lie.

    Two independent filters run, and their difference measures their own noise.
    """
    space, count = problem.space, problem.space.count
    point, followers = at.bend.point, problem.followers(at.own)
    stiffness, axes = np.linalg.eigh(at.information[:count, :count])
    # Along the eigenvectors, a weakly fixed direction is not the small difference of large ones.
    lengths = _TWIN / np.sqrt(np.maximum(stiffness, 0) + 10 * PRIOR_PRECISION)
    # Twins step inwards, since a range may end where a value stops making sense.
    axes = axes * np.where(
        (0.5 - point[:count]) / (point[:count] * (1 - point[:count])) @ axes < 0, -1, 1
    )
    twins = [space.circuit(point[:count] + move) for move in (axes * lengths).T]

    unit, value = np.nonzero(space.own)
    shadows = followers.offsets[unit] + _SHADOW * np.eye(space.own.shape[1])[value]
    train = np.append(followers.train, unit)
    followers = Followers(
        train,
        followers.population[train],
        np.vstack([followers.offsets, shadows]),
        followers.observed,
    )
    circuit, ladder = space.circuit(point), problem.ladder(point)

    def run(generator: np.random.Generator) -> tuple[float, np.ndarray]:
        filtered = ParticleFilter(
            circuit, followers, problem.observations, ladder, particles, generator, twins
        ).filter(segments)
        own = (filtered.followers[:, followers.observed :] - filtered.followers[:, unit]) / _SHADOW
        unused = np.zeros((len(own), space.dimension - count))
        return filtered.likelihood.sum(), np.hstack(
            [filtered.twins / lengths @ axes.T, unused, own]
        )

    (first, one), (second, other) = in_threads(run, random.spawn(2))
    # A filter that has lost the activity says nothing about the slope.
    if abs(first - second) > _LOST:
        one = other = one if first > second else other
        first = second = max(first, second)
    mean, error = (one + other) / 2, (one - other) / 2
    return (first + second) / 2, Site(at.bend, at.own, mean.sum(0), mean.T @ mean, error.T @ error)


def find_ridge(
    problem: Problem, estimate: Estimate, segments: Sequence[Segment], random: np.random.Generator
) -> Ridge:
    """Take the posterior mean activity as the reference. Shared inputs leave no narrow ridge."""
    circuit, step = problem.space.circuit(estimate.point), problem.observations.step
    if circuit.input_tau.shape[1] or problem.space.count < 2:
        return Ridge()
    size, stride = circuit.size[0].numpy(), max(1, round(0.004 / step))
    smoother, activity, seconds = problem.particle_filter(estimate, 128, random), [], 0.0
    for segment in segments:
        whole = segment._replace(own=range(segment.steps))
        counts = np.repeat(smoother.smooth(whole, stride, 1)[1], stride, axis=0)[: segment.steps]
        activity.append((segment, counts / (size * stride * step)))
        seconds += segment.steps * step
        if seconds > 8:
            break
    nobody = problem.followers(estimate.own).first(0)
    return Ridge(
        Replay(problem.space, problem.observations, nobody, activity, 0.04),
        problem.ladder(estimate.point),
        size,
    )


def blank_site(estimate: Estimate, ridge: Ridge) -> Site:
    """A site with no evidence, but stiff where the ridge is, to place the first twins."""
    bend, size = ridge.bend(estimate.point), sum(map(len, estimate))
    information = np.zeros((size, size))
    split = len(estimate.point)
    information[:split, :split] = bend.slopes.T @ bend.slopes / 10 + 1e3 * np.eye(split)
    return Site(bend, estimate.own, np.zeros(size), information, 0 * information)


def climb(
    problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
) -> Estimate:
    """Newton steps on one batch, within a radius that shrinks when the likelihood falls."""
    segments = problem.batches()[0]
    ridge = find_ridge(problem, start, segments, random)
    best, site = expect(problem, ridge, blank_site(start, ridge), segments, PARTICLES, random)
    radius, history = 0.2, [best]
    for iteration in range(1, _CLIMB_STEPS + 1):
        progress("Climbing", iteration / _CLIMB_STEPS)
        proposal = maximise([[site]], site, problem.space, ridge, radius)
        promised = distance(site, proposal, problem) ** 2 * problem.space.dimension / 2
        likelihood, fresh = expect(problem, ridge, proposal, segments, PARTICLES, random)
        if likelihood < best - 8:
            radius = min(radius, float(np.linalg.norm(proposal.bend.point - site.bend.point))) / 2
            best -= 2  # It may have been a lucky draw.
        else:
            best, site, radius = likelihood, fresh, min(1.4 * radius, 0.5)
        history.append(best)
        if promised < 2 + problem.space.dimension / 3 and likelihood == best:
            break
        if len(history) > 6 and max(history[-4:]) < max(history[:-4]) + 1:
            break
    return estimate_of(site)


def distance(site: Site, other: Site, problem: Problem) -> float:
    """How far apart two estimates are, as an RMS in the first one's posterior sds."""
    move = site.bend.reach(other.bend)[0]
    return math.sqrt(move @ marginalise(site, problem.space).precision @ move / len(move))


def settle(
    problem: Problem,
    start: Estimate,
    random: np.random.Generator,
    progress: Progress,
    patience: int = _SETTLE_STEPS,
) -> Outcome:
    """Go round the batches, pooling each one's later sites, until the estimate stays put.

    It takes at most `patience` E-steps more than the fewest that visit every batch.
    """
    batches = problem.batches()
    count = len(batches)
    ridge = find_ridge(problem, start, batches[0], random)
    current = blank_site(start, ridge)
    visits: list[list[Site]] = [[] for _ in batches]
    # The first visits were made furthest from the answer, so they are made again.
    least = max(4, count + min(count, 8))
    for turn in range(1, least + patience + 1):
        progress("Converging", min((turn - 1) / (least + 1), 0.95))
        index = (turn - 1) % count
        at = current._replace(information=current.information / np.clip(turn - 1, 1, count))
        visits[index].append(expect(problem, ridge, at, batches[index], PARTICLES, random)[1])
        if turn < least and turn % (1 + turn // 16):
            continue
        kept = [sites[len(sites) // (2 if count > 1 else 3) :] for sites in visits]
        current = maximise(kept, current, problem.space, ridge, 0.15)
        # A quadratic holds for a few sds of its own batch, which is less sure than all together.
        moves = np.mean([current.bend.reach(site.bend)[0] for sites in kept for site in sites], 0)
        precision = marginalise(current, problem.space).precision
        remaining = math.sqrt(moves @ precision @ moves / len(moves) / math.sqrt(count))
        if turn >= least and remaining < TOLERANCE:
            break
    return Outcome(current, kept, ridge, bool(remaining < TOLERANCE), remaining)
