"""Variational EM: from the mode that EM found to draws from the posterior."""

from typing import NamedTuple

import numpy as np

from latentpop.inference.em import Outcome, expect, final_particles
from latentpop.inference.problem import Estimate, Problem, Progress, in_threads
from latentpop.inference.selection import Selection, describe_selection
from latentpop.inference.sites import Ridge, Site, estimate_of, marginalise, maximise
from latentpop.inference.variational import Approximation, Draws

DRAWS = 256
#: A draw is dropped if it cannot be placed on the ridge to within this many posterior sds.
_MISPLACED = 2.0
#: Nats by which a draw's likelihood may fall short, beyond what its many coordinates explain.
_STRAY = 15.0


class Posterior(NamedTuple):
    estimate: Estimate
    draws: Draws
    site: Site
    selection: Selection | None
    bound: float  # the evidence lower bound, relative to the likelihood at the site
    placed: float  # the share of the guide's draws that could be placed on the ridge


def place(problem: Problem, site: Site, ridge: Ridge, draws: Draws) -> Draws:
    """The draws as plain points, less those that the ridge would take out of their ranges."""
    halves = np.array_split(draws.points, 2 if len(draws.points) > 32 else 1)
    parts = in_threads(lambda half: ridge.place(site.bend, half), halves)
    points, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
    precision = marginalise(site, problem.space).precision
    kept = np.einsum("ni,ij,nj->n", errors, precision, errors) < _MISPLACED**2
    return Draws(points[kept], draws.own[kept])


def approximate(
    problem: Problem,
    outcome: Outcome,
    min_rate: float | None,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Fit the guide, repeat E-steps at draws from it, and fit it again.

    The bound needs the likelihood's slope and curvature averaged over the guide. Where the
    likelihood is not a quadratic, those differ from their values at the mode.
    """
    space, site, ridge, batches = problem.space, outcome.site, outcome.ridge, problem.batches()
    selection = describe_selection(problem, estimate_of(site), min_rate) if min_rate else None
    progress("Finding the posterior", 0.0)
    guide = Approximation(site, space, selection, random)
    if outcome.is_surveyed:
        draws = guide.draw(DRAWS, random)
        centre = Estimate(*(part.mean(0) for part in draws))
        return Posterior(centre, draws, site, selection, guide.bound, 1.0)
    wanted = int(np.clip(2 * (len(batches) // 2), 4, 8))
    probes = place(problem, site, ridge, guide.draw(16, random))
    visits = [list(sites) for sites in outcome.visits]
    for turn, (point, own) in enumerate(zip(*(part[:wanted] for part in probes), strict=True)):
        progress("Finding the posterior", (turn + 1) / (wanted + 2))
        index = turn // 2 % len(batches)
        bend = ridge.bend(np.clip(point, 2e-3, 1 - 2e-3))
        at = site._replace(information=site.information / len(batches)).moved_to(bend, own)
        likelihood, probe = expect(
            problem, ridge, at, batches[index], final_particles(ridge), random
        )
        # A typical draw loses half a nat for each coordinate. Far below, no quadratic holds.
        if likelihood > outcome.likelihoods[index] - len(site.gradient) - _STRAY:
            visits[index].append(probe)

    site = maximise(visits, site, space, ridge, 0.1)
    guide = Approximation(site, space, selection, random)
    straight = guide.draw(DRAWS, random)
    draws = place(problem, site, ridge, straight)
    placed = len(draws.points) / DRAWS
    if placed < 0.1:
        return Posterior(estimate_of(site), straight, site, selection, guide.bound, placed)
    # The plain mean of draws on a curved ridge lies off it, where the circuit fires too much or
    # too little.
    middle = place(problem, site, ridge, Draws(*(part.mean(0, keepdims=True) for part in straight)))
    estimate = Estimate([*middle.points, site.bend.point][0], draws.own.mean(0))
    return Posterior(estimate, draws, site, selection, guide.bound, placed)
