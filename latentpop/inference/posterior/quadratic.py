"""Variational EM: from the mode that EM found to draws from the posterior."""

from typing import NamedTuple

import numpy as np

from latentpop.inference.optimize.em import Outcome, expect, final_particles, has_inputs, is_cheap
from latentpop.inference.optimize.sites import Ridge, Site, estimate_of, marginalise, maximise
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.posterior.screening import level_thresholds, screen
from latentpop.inference.posterior.selection import Selection, describe_selection
from latentpop.inference.posterior.variational import Approximation, Draws
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

DRAWS = 256
#: E-steps at the posterior, after those at the mode.
FEWEST_VISITS = 4
#: A draw is dropped if it cannot be placed on the ridge to within this many posterior sds.
_MISPLACED = 2.0
#: Nats by which a draw's likelihood may fall short, beyond what its many coordinates explain.
_STRAY = 15.0
#: A draw with this many times the mode's information is an unstable circuit, and is not pooled.
_STIFFER = 10.0
#: Below this share of placed draws, the unplaced ones are the better summary.
_FEWEST_PLACED = 0.1
_STAGE = "Finding the posterior"


class Posterior(NamedTuple):
    estimate: Estimate
    draws: Draws
    site: Site
    selection: Selection | None
    bound: float  # the evidence lower bound, relative to the likelihood at the site
    placed: float  # the share of the guide's draws that could be placed on the ridge
    strayed: float = 0.0  # the share of the screened draws that had to move inwards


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
    """Fit the guide, repeat E-steps where it says the posterior lies, and fit it again."""
    space, site, ridge = problem.space, outcome.site, outcome.ridge
    selection = describe_selection(problem, estimate_of(site), min_rate) if min_rate else None
    progress(_STAGE, 0.0)
    guide = Approximation(site, space, selection, random)
    if not outcome.is_surveyed:
        revisit = _visit_draws if ridge.is_straight else _visit_centre
        visits = revisit(problem, outcome, guide.draw(32, random), random, progress)
        site = maximise(visits, site, space, ridge, 0.1)
        guide = Approximation(site, space, selection, random)

    straight = guide.draw(DRAWS, random)
    draws = place(problem, site, ridge, straight)
    placed = len(draws.points) / DRAWS
    draws = draws if placed >= _FEWEST_PLACED else straight
    centre, strayed = _centre(problem, site, ridge, straight), 0.0
    if has_inputs(space) and not outcome.is_surveyed:
        modes = [estimate_of(outcome.site), estimate_of(site)]
        centre, draws, strayed = screen(problem, modes, centre, draws, random)
        if len(problem.batches) == 1 and is_cheap(problem):
            centre, draws = level_thresholds(problem, centre, draws, random)
    return Posterior(centre, draws, site, selection, guide.bound, placed, strayed)


def _centre(problem: Problem, site: Site, ridge: Ridge, straight: Draws) -> Estimate:
    """The draws' mean, on the ridge. Off it, the circuit would fire too much or too little."""
    mean = Draws(*(part.mean(0, keepdims=True) for part in straight))
    return Estimate([*place(problem, site, ridge, mean).points, site.bend.point][0], mean.own[0])


def _count_visits(batches: int) -> int:
    return int(np.clip(2 * (batches // 2), FEWEST_VISITS, 8))


def _expect_at(
    problem: Problem, outcome: Outcome, estimate: Estimate, batch: int, random: np.random.Generator
) -> tuple[float, Site]:
    site, ridge, batches = outcome.site, outcome.ridge, problem.batches
    share = site._replace(information=site.information / len(batches))
    at = share.moved_to(ridge.bend(np.clip(estimate.point, 2e-3, 1 - 2e-3)), estimate.own)
    return expect(problem, ridge, at, batches[batch], final_particles(problem, ridge), random)


def _visit_draws(
    problem: Problem,
    outcome: Outcome,
    draws: Draws,
    random: np.random.Generator,
    progress: Progress,
) -> list[list[Site]]:
    """Add sites at opposite pairs of draws, which averages slope and curvature over the guide."""
    visits = [list(sites) for sites in outcome.visits]
    wanted = _count_visits(len(visits))
    for turn in range(wanted):
        progress(_STAGE, (turn + 1) / (wanted + 2))
        batch, draw = turn // 2 % len(visits), Estimate(draws.points[turn], draws.own[turn])
        likelihood, site = _expect_at(problem, outcome, draw, batch, random)
        # A typical draw loses half a nat for each coordinate. Far below, no quadratic holds.
        is_near = likelihood > outcome.likelihoods[batch] - len(site.gradient) - _STRAY
        usual = outcome.visits[batch][-1].information.trace()
        if is_near and site.information.trace() < _STIFFER * usual:
            visits[batch].append(site)
    return visits


def _visit_centre(
    problem: Problem,
    outcome: Outcome,
    draws: Draws,
    random: np.random.Generator,
    progress: Progress,
) -> list[list[Site]]:
    """Replace sites by ones at the guide's centre.

    Sites from different places on a narrow ridge never line up exactly, and their sum would claim
    information along the ridge that none of them has.
    """
    centre, count = _centre(problem, outcome.site, outcome.ridge, draws), len(outcome.visits)
    fresh: list[list[Site]] = [[] for _ in range(count)]
    wanted = _count_visits(count)
    for turn in range(wanted):
        progress(_STAGE, (turn + 1) / (wanted + 2))
        fresh[turn % count].append(_expect_at(problem, outcome, centre, turn % count, random)[1])
    return [new or old for new, old in zip(fresh, outcome.visits, strict=True)]
