"""Holding the guide's centre and draws to the true likelihood.

The guide rests on a quadratic. Where few spikes leave gains, coupling and thresholds loose, their
products bend away from it, and a point can be hundreds of nats worse than the quadratic says.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from latentpop.inference.particles.filter import lost_margin
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.particles.smoother import RUNS
from latentpop.inference.posterior.variational import Draws
from latentpop.model.network import slots_of

_PARTICLES, _MANY_PARTICLES, _HALVINGS = 64, 768, 3


def screen(
    problem: Problem,
    modes: Sequence[Estimate],
    centre: Estimate,
    draws: Draws,
    random: np.random.Generator,
) -> tuple[Estimate, Draws, float]:
    """Bring the centre, and the draws that describe the activity, to where they explain the spikes.

    The centre moves towards the likeliest of the `modes`, and takes all draws along. Also returns
    the share of the tried draws that then had to move towards it.
    """
    segments = problem.sample()
    noise = lost_margin(sum(segment.count_spikes() for segment in segments))

    def pull(strays: Draws, anchor: Estimate, least: float) -> Draws:
        points, own = (part.copy() for part in strays)
        rows = np.arange(min(RUNS, len(points)))
        for _ in range(_HALVINGS):
            estimates = [Estimate(points[row], own[row]) for row in rows]
            rows = rows[problem.likelihoods(estimates, segments, _PARTICLES, random) < least]
            points[rows] = (points[rows] + anchor.point) / 2
            own[rows] = (own[rows] + anchor.own) / 2
        return Draws(points, own)

    heights = problem.likelihoods(modes, segments, _PARTICLES, random)
    alone = Draws(centre.point[None], centre.own[None])
    mode = modes[int(heights.argmax())]
    moved = Estimate(*(part[0] for part in pull(alone, mode, heights.max() - noise)))
    shifted = _carry(draws, centre, moved)
    # A typical draw loses half a nat for each coordinate.
    pulled = pull(shifted, moved, heights.max() - noise - sum(map(len, centre)))
    return moved, pulled, float((pulled.points != shifted.points)[:RUNS].any(1).mean())


def level_thresholds(
    problem: Problem, centre: Estimate, draws: Draws, random: np.random.Generator
) -> tuple[Estimate, Draws]:
    """Move all thresholds together to the likelihood's peak, found with many particles.

    A higher input can stand in for a lower threshold, so the slopes are noisiest in that direction,
    and EM stops short in it.
    """
    space = problem.space
    names = {slot.unknown for slot in slots_of(space.network) if slot.array == "threshold"}
    direction = np.zeros(space.dimension)
    direction[: space.count] = [name in names for name in space.names]
    if not direction.any():
        return centre, draws
    # The scale is the sd of the thresholds when everything else is held.
    precision = np.linalg.pinv(np.cov(np.hstack([draws.points, draws.own]).T), hermitian=True)[
        : space.dimension
    ]
    stiffness = max(float(direction @ precision[:, : space.dimension] @ direction), 1.0)
    room = np.minimum(centre.point, 1 - centre.point)[direction > 0].min()
    moves = min(3 / np.sqrt(stiffness), room / 2) * np.linspace(-1, 1, 5)
    trials = [centre._replace(point=centre.point + move * direction) for move in moves]
    heights = problem.likelihoods(trials, problem.observations.segments, _MANY_PARTICLES, random)
    bend, slope, _ = np.polyfit(moves, heights, 2)
    if not bend < 0:
        return centre, draws
    move = np.clip(-slope / (2 * bend), moves[0], moves[-1])
    moved = centre._replace(point=centre.point + move * direction)
    return moved, _carry(draws, centre, moved)


def _carry(draws: Draws, old: Estimate, new: Estimate) -> Draws:
    """The draws about a new centre. On the logit scale, the shift keeps them within the ranges."""
    points = expit(logit(draws.points) + logit(new.point) - logit(old.point))
    return Draws(points, draws.own + new.own - old.own)
