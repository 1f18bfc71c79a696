"""The EM loop.

The E-step runs particle filters over a batch of the data and returns the posterior mean of the
complete-data score, window by window. The scores' outer product is the observed information, so
the M-step is a Newton step rather than plain EM's crawl: a thousand hidden neurons hold far more
information than ten recorded ones.
"""

import math
from collections.abc import Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from latentpop.inference.optimize.sites import (
    PRIOR_PRECISION,
    Ridge,
    Site,
    allow_for_noise,
    estimate_of,
    marginalise,
    maximise,
)
from latentpop.inference.particles.filter import (
    Filtered,
    Followers,
    ParticleFilter,
    lost_margin,
    total_of,
)
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.particles.replay import Replay
from latentpop.inference.problem.segments import Segment
from latentpop.inference.problem.transform import Space
from latentpop.model.network import slots_of
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

_PARTICLES = 64
#: Steps times twins times populations that an E-step may take, for each `_PARTICLES` particles.
_AFFORDABLE = 2e5
#: A twin differs by this many posterior sds, and a unit's shadow by this much of an offset.
_TWIN, _SHADOW = 0.03, 0.001
#: The two filters' twins and shadows lie on opposite sides. One side alone is biased by the
#: curvature for known noise, which can be a hundred times that of the likelihood.
_SHADOWS = (_SHADOW, -_SHADOW)
_STRETCH = 60.0  # s
_CLIMB_STEPS, PATIENCE = 25, 10
#: Converged when the squared Newton step, in posterior sds, is within the filters' noise and this
#: much more: in all, and for each coordinate.
_TOLERANCE, _TOLERANCE_EACH = 0.3, 0.04
#: The share of the likelihood that is kept while a start slides towards the middle of the ranges.
_FAINT = 0.02
#: No batch fixes an unknown to a hundred-thousandth of its range; twins that claim so have parted.
_CHAOTIC = 1e10


class Outcome(NamedTuple):
    site: Site  # all the data, about the final estimate
    visits: list[list[Site]]  # what went into it, batch by batch
    ridge: Ridge
    converged: bool
    remaining: float  # from where the E-steps ran to the estimate, in sds; inf if chaotic
    likelihoods: Sequence[float] = ()  # of each batch, at its last visit
    is_surveyed: bool = False  # by a direct search, in place of slopes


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
    # Twins stay within the ranges, which may end where a value stops making sense.
    axes = axes * np.where(
        (0.5 - point[:count]) / (point[:count] * (1 - point[:count])) @ axes < 0, -1, 1
    )
    has_room = (abs(point[:count, None] - axes * lengths - 0.5) < 0.5).all(0)
    reaches = (lengths, np.where(has_room, -lengths, lengths))

    unit = np.nonzero(space.own)[0]
    train, nudges = np.append(followers.train, unit), space.directions()
    circuit, ladder = space.circuit(point), problem.ladder(point)
    generators = random.spawn(2)

    def start(side: int) -> ParticleFilter:
        offsets = np.vstack([followers.offsets, followers.offsets[unit] + _SHADOWS[side] * nudges])
        shadowed = Followers(train, followers.population[train], offsets, followers.observed)
        seen = problem.observations
        twins = [space.circuit(point[:count] + move) for move in (axes * reaches[side]).T]
        return ParticleFilter(circuit, shadowed, seen, ladder, particles, generators[side], twins)

    def scores_of(filtered: Filtered, nudge: float, reach: np.ndarray) -> np.ndarray:
        own = (filtered.followers[:, followers.observed :] - filtered.followers[:, unit]) / nudge
        unused = np.zeros((len(own), space.dimension - count))
        # The slope of an unknown that reaches no unit is all noise, which would pass for evidence.
        return np.hstack(
            [filtered.twins / reach @ axes.T * space.heard, unused, space.centred(own)]
        )

    def compute() -> list[np.ndarray]:
        filters = in_threads(start, range(2))
        sums: list[np.ndarray] = []
        for stretch in _stretches(segments, problem.observations.step):
            runs = in_threads(methodcaller("filter", stretch), filters)
            fresh = _sum_scores(runs, [*map(scores_of, runs, _SHADOWS, reaches)])
            sums = [*map(np.add, sums, fresh)] if sums else fresh
        return sums

    places = [(segment.trial, segment.origin) for segment in segments]
    arguments = (point, at.own, lengths, axes, places, particles, *generators)
    likelihood, gradient, information, noise, overflows = problem.journal.recall(arguments, compute)
    information = information + _missing_curvature(space, point, gradient, information)
    return float(likelihood), Site(at.bend, at.own, gradient, information, noise, 1, int(overflows))


def _stretches(segments: Sequence[Segment], step: float) -> list[Sequence[Segment]]:
    """Runs of segments that are short enough for their scores to be held in memory."""
    count = math.ceil(step * sum(segment.steps for segment in segments) / _STRETCH)
    each = math.ceil(len(segments) / count)
    return [segments[first : first + each] for first in range(0, len(segments), each)]


def _sum_scores(runs: Sequence[Filtered], scores: list[np.ndarray]) -> list[np.ndarray]:
    """The likelihood, gradient, information, noise and overflows, from two filters' scores."""
    likelihoods = np.array([total_of(run.likelihood) for run in runs])
    # A filter that has lost the activity says nothing about the slope.
    if np.ptp(likelihoods) > lost_margin(runs[0].spikes):
        likelihoods, scores = likelihoods.max(keepdims=True), [scores[likelihoods.argmax()]] * 2
    # A twin can overflow where the circuit is unstable; it then counts as telling nothing.
    overflows = np.count_nonzero(~np.isfinite(scores).all((0, 2)))
    one, other = (np.nan_to_num(part, posinf=0, neginf=0) for part in scores)
    mean, error = (one + other) / 2, (one - other) / 2
    return [likelihoods.mean(), mean.sum(0), mean.T @ mean, error.T @ error, np.array(overflows)]


def _missing_curvature(
    space: Space, point: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """What the outer product misses for units that fire far less than expected, or never.

    It counts a unit's spikes, but the curvature in a threshold is the number expected, which the
    slope reveals. That bears on the population's threshold and the unit's offset together.
    """
    rows = space.dimension + np.flatnonzero(np.nonzero(space.own)[1] == 0)
    circuits = space.circuit(np.vstack([point, point + 1e-5 * np.eye(len(point))]))
    gap = (circuits.threshold - circuits.resting_potential).numpy()[:, space.population]
    directions = np.eye(len(gradient))[rows]
    directions[:, : space.dimension] = (gap[1:] - gap[0]).T / 1e-5
    softness = circuits.softness[0].numpy()[space.population]
    excess = np.maximum(gradient[rows] / softness - information[rows, rows], 0)
    return directions.T * excess @ directions


def has_ridge(space: Space) -> bool:
    """Shared inputs leave no narrow ridge."""
    return space.count > 1 and not has_inputs(space)


def has_inputs(space: Space) -> bool:
    return any(slot.array == "tau" for slot in slots_of(space.network))


def find_ridge(
    problem: Problem, estimate: Estimate, segments: Sequence[Segment], random: np.random.Generator
) -> Ridge:
    """Take the posterior mean activity as the reference."""
    circuit, step = problem.space.circuit(estimate.point), problem.observations.step
    if not has_ridge(problem.space):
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
    """Climb from `start`; on a ridge, climb again from nearer its middle and keep the better.

    Smoothed spikes favour weak coupling, and so start the climb at one end of the ridge. The
    likelihood can be so flat along it that the climb stalls there.
    """
    segments = problem.sample()
    ridge = find_ridge(problem, start, segments, random)
    first = _ascend(problem, ridge, start, random, progress)
    if ridge.is_straight:
        return estimate_of(first)
    faint = first._replace(gradient=0 * first.gradient, information=_FAINT * first.information)
    slid = faint
    for _ in range(3):
        slid = maximise([[faint]], slid, problem.space, ridge, 0.2)
    middle = Estimate(
        np.append(slid.bend.point[: problem.space.count], first.bend.point[problem.space.count :]),
        first.own,
    )
    second = _ascend(
        problem, find_ridge(problem, middle, segments, random), middle, random, progress
    )
    ends = [estimate_of(first), estimate_of(second)]
    likelihoods = problem.likelihoods(ends * 2, segments, 256, random).reshape(2, 2).mean(0)
    # The posterior has less room near a bound.
    room = [np.log(end.point * (1 - end.point))[: problem.space.count].sum() for end in ends]
    return ends[int(np.argmax(likelihoods + room))]


def _ascend(
    problem: Problem, ridge: Ridge, start: Estimate, random: np.random.Generator, progress: Progress
) -> Site:
    """Newton steps on one batch, within a radius that shrinks when the likelihood falls."""
    segments = problem.sample()
    best, site = expect(problem, ridge, blank_site(start, ridge), segments, _PARTICLES, random)
    radius, history = 0.2, [best]
    for iteration in range(1, _CLIMB_STEPS + 1):
        progress("Climbing", iteration / _CLIMB_STEPS)
        proposal = maximise([[site]], site, problem.space, ridge, radius)
        promised = distance(site, proposal, problem) ** 2 * problem.space.dimension / 2
        likelihood, fresh = expect(problem, ridge, proposal, segments, _PARTICLES, random)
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
    return site


def distance(site: Site, other: Site, problem: Problem) -> float:
    """How far apart two estimates are, as an RMS in the first one's posterior sds."""
    move = site.bend.reach(other.bend)[0]
    return math.sqrt(move @ marginalise(site, problem.space).precision @ move / len(move))


def final_particles(problem: Problem, ridge: Ridge) -> int:
    """The slope along a ridge is faint, and takes more particles to measure.

    Few particles lag behind a strong input, which biases the thresholds down. So a model with
    inputs gets as many as it can afford.
    """
    if not ridge.is_straight:
        return 3 * _PARTICLES // 2
    return _PARTICLES * (_affordable(problem) if has_inputs(problem.space) else 1)


def is_cheap(problem: Problem) -> bool:
    return _affordable(problem) > 1


def _affordable(problem: Problem) -> int:
    """How many times the usual particles an E-step can take."""
    steps = sum(segment.steps for segment in problem.batches[0])
    work = steps * (problem.space.count + 1) * len(problem.space.network.populations)
    return int(np.clip(_AFFORDABLE / work, 1, 4))


def settle(
    problem: Problem,
    start: Estimate,
    random: np.random.Generator,
    progress: Progress,
    patience: int = PATIENCE,
) -> Outcome:
    """Go round the batches, pooling each one's later sites, until the estimate stays put.

    It takes at most `patience` E-steps more than the fewest that visit every batch.
    """
    batches = problem.batches
    count = len(batches)
    ridge = find_ridge(problem, start, batches[0], random)
    current = blank_site(start, ridge)
    visits: list[list[Site]] = [[] for _ in batches]
    likelihoods = [0.0] * count
    # The first visits were made furthest from the answer, so they are made again.
    least = max(4, count + min(count, 8))
    for turn in range(1, least + patience + 1):
        progress("Converging", min((turn - 1) / (least + 1), 0.95))
        index = (turn - 1) % count
        at = current._replace(information=current.information / np.clip(turn - 1, 1, count))
        likelihoods[index], site = expect(
            problem, ridge, at, batches[index], final_particles(problem, ridge), random
        )
        visits[index].append(site)
        if turn < least and turn % (1 + turn // 16):
            continue
        kept = [sites[len(sites) // (2 if count > 1 else 3) :] for sites in visits]
        current = maximise(kept, current, problem.space, ridge, 0.2)
        remaining, allowed = _remaining_step(problem, current, kept)
        if turn >= least and remaining < allowed:
            break
    # Stopping is judged strictly, and the verdict in the wider sds that the fit will report.
    remaining = _remaining_step(problem, allow_for_noise(current), kept)[0]
    is_chaotic = current.information.diagonal()[: problem.space.count].sum() > _CHAOTIC * count
    converged = remaining < 1.5 * allowed and not is_chaotic
    return Outcome(
        current, kept, ridge, converged, math.inf if is_chaotic else remaining, likelihoods
    )


def _remaining_step(problem: Problem, current: Site, kept: list[list[Site]]) -> tuple[float, float]:
    """How far the estimate is from where the E-steps ran, and how far it may be (posterior sds)."""
    moves = [current.bend.reach(site.bend)[0] for sites in kept for site in sites]
    move, split = np.mean(moves, 0), problem.space.dimension
    precision = marginalise(current, problem.space).precision
    information = current.information[:split, :split] + PRIOR_PRECISION * np.eye(split)
    noise = np.trace(np.linalg.solve(information, current.noise[:split, :split]))
    allowed = _TOLERANCE + _TOLERANCE_EACH * split + noise / current.visits
    # A batch's quadratic holds further than the sd that all the batches together leave.
    return math.sqrt(move @ precision @ move), math.sqrt(allowed * math.sqrt(len(kept)))
