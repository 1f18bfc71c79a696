"""Holding the guide's centre and draws to the true likelihood.

The guide rests on a quadratic. Where few spikes leave gains, coupling and thresholds loose, their
products bend away from it, and a point can be hundreds of nats worse than the quadratic says.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from latentpop.inference.particles import lost_margin
from latentpop.inference.problem import Estimate, Problem
from latentpop.inference.smoothing import RUNS
from latentpop.inference.variational import Draws

_PARTICLES, _HALVINGS = 64, 3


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
    moved = Estimate(*(p[0] for p in pull(alone, modes[heights.argmax()], heights.max() - noise)))
    # On the logit scale, the shift keeps every draw within the ranges.
    points = expit(logit(draws.points) + logit(moved.point) - logit(centre.point))
    shifted = Draws(points, draws.own + moved.own - centre.own)
    # A typical draw loses half a nat for each coordinate.
    pulled = pull(shifted, moved, heights.max() - noise - sum(map(len, centre)))
    return moved, pulled, float((pulled.points != points)[:RUNS].any(1).mean())
