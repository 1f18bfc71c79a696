"""The posterior of a fit by particles: calibrate, emulate, sample (Cleary et al. 2021).

The optimiser has found the mode, where the quadratic is measured once more. In each round, the
`sampler` then draws from the `density` of an `emulator`, a filter runs for every draw, and the
emulator learns from all filters so far. With many unknowns, it starts from their `ridge`. A round's
error is measured in two ways:

- Its draws are weighed by how the emulator has changed. The round has *settled* if their effective
  sample is still large.
- A draw is *refuted* if its filter falls clearly short of what the emulator had predicted.

The result is the draws of settled rounds that were not refuted.
"""

from math import comb
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax

from latentpop.inference.particles.density import Density
from latentpop.inference.particles.emulator import Emulator, learn_bend
from latentpop.inference.particles.optimise import Optimum, maximise
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import Likelihood, Measurement, measure, pool
from latentpop.inference.particles.reparameterisation import Tangent
from latentpop.inference.particles.ridge import Ridge, trace_ridge
from latentpop.inference.particles.selection import describe_selection
from latentpop.inference.particles.smoother import RUNS
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.sampler import Effort, Sampler, sample
from latentpop.inference.tables import summary
from latentpop.support.progress import Progress

#: The sds, in the mean over directions, beyond which no particle of the sampler starts.
_FARTHEST = 4.0


class Posterior(NamedTuple):
    """These are the draws, with the density that they came from and its measured errors."""

    estimate: Estimate
    draws: Estimate  # none of which was refuted, unless too few were left
    density: Density
    sampler: Sampler
    log_evidence: float  # as the `sampler` found it
    effective: float  # the effective sample of the last round, as a share of its draws
    passed: float  # the share of them that were not refuted
    is_checked: bool  # whether that round settled, and enough draws are left


def sampler_about(
    likelihood: Likelihood, transform: Transform, draws: int, random: np.random.Generator
) -> Sampler:
    """Return a sampler that starts about the Laplace approximation of this likelihood."""
    (point, marginal), size = maximise(likelihood, transform, 0.25), transform.dimension
    covariance = np.linalg.inv(marginal.precision)
    least_sd = 0.1 * np.sqrt(covariance.diagonal().mean())  # leaves room for a ridge to curve
    # A spread has a long upper tail, and where the units are alike it may have any value.
    covariance += 0.2**2 * np.diag(marginal.sd_slopes.any(1))
    axes = np.linalg.cholesky(size * covariance).T
    known, effort = point + np.vstack([axes, -axes]), Effort(draws, size + 3, 5 * size + 15)
    return lambda log_density: sample(log_density, known, effort, random, least_sd, _FARTHEST)


def find_posterior(
    problem: Problem,
    optimum: Optimum,
    min_rate: float | None,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Draw in rounds, until those that have settled leave enough draws."""
    progress("Finding the posterior", 0.0)
    transform, settings, mode = problem.transform, problem.settings, optimum.quadratic.estimate
    measured = _measure_at_mode(problem, optimum, random)
    emulator, expected = (
        Emulator(_likelihood_of(some, optimum))
        for some in (measured, measured[: settings.draw_batches])
    )
    measured = measured[: settings.draw_batches]
    batches = problem.batches[: len(measured) or 1]
    selection = describe_selection(problem, mode, min_rate) if min_rate else None
    ridge = Ridge(sampler_about(emulator.likelihood, transform, settings.sampled, random))
    teaching, rounds = 0, settings.rounds
    # A cubic bend in six unknowns has more terms than a round has draws.
    if measured and optimum.converged and comb(transform.count + 3, 3) > settings.draws:
        teaching, rounds = settings.rounds_for_many
        ridge = trace_ridge(problem, emulator.likelihood, ridge.sampler, random)
        emulator, expected = emulator._replace(bend=ridge.bend), expected._replace(bend=ridge.bend)
    particles = min(optimum.particles, settings.draw_particles)

    def filtered(draws: Estimate) -> np.ndarray:
        return problem.terms([*map(Estimate, *ridge.refine(draws))], batches, particles, random)

    tried = Estimate._make(np.tile(part, (8, 1)) for part in mode)
    terms = np.nan_to_num(filtered(tried), neginf=0)
    at_mode, least = terms.mean(0), _least_passing(terms, len(emulator.likelihood.gradient))
    prior = _prior_precision(transform, mode)

    kept: list[Estimate] = []
    for done in range(rounds):
        progress("Finding the posterior", (done + 1) / (done + 3))
        density = Density(emulator, transform, selection)
        points, log_evidence = ridge.sampler(density)
        draws = density.with_effects(_choose_evenly(points, settings.draws, random), random)
        found = filtered(draws)
        passes = found.sum(1) - expected.gain(draws) > least
        sound = np.isfinite(found).all(1)
        tried, terms = _joined([tried, _rows(draws, sound)]), np.vstack([terms, found[sound]])
        if measured:
            bend = learn_bend(measured, prior, tried, terms - at_mode, ridge.bend)
            emulator, expected = emulator._replace(bend=bend), expected._replace(bend=bend)
        judged = draws
        if teaching:  # with many unknowns, the emulator bends to the very draws that it has seen
            judged = density.with_effects(points[~np.isin(points[:, 0], draws.point)], random)
        weights = softmax(ridge.gain(emulator, judged) - ridge.gain(density.emulator, judged))
        effective = float(1 / (weights @ weights) / len(weights))
        is_settled = done >= teaching and effective > settings.least_effective[done > 0]
        kept = [*kept, _rows(draws, passes)] if is_settled else []
        if sum(len(each.point) for each in kept) > 0.85 * settings.draws:
            break

    is_checked = sum(len(each.point) for each in kept) >= RUNS
    draws = _joined(kept) if is_checked else _rows(draws, np.argsort(~passes, kind="stable"))
    centre = _centre(density, draws.point, settings.sampled // 2, random)
    if not filtered(centre).sum() - expected.gain(centre)[0] > least:
        centre = _rows(draws, [_distances(draws.point, draws.point).argmin()])
    centre, draws = ridge.refine(centre), ridge.refine(draws)
    estimate, errors = Estimate(centre.point[0], centre.effects[0]), (effective, passes.mean())
    return Posterior(estimate, draws, density, ridge.sampler, log_evidence, *errors, is_checked)


def _measure_at_mode(
    problem: Problem, optimum: Optimum, random: np.random.Generator
) -> list[Measurement]:
    """Measure every batch at the mode itself, or none if the slopes are no use there.

    The optimiser's quadratics come from nearby points, where a narrow ridge runs another way.
    """
    (point, effects), settings = optimum.quadratic.estimate, problem.settings
    particles = optimum.particles
    if len(problem.batches) <= settings.draw_batches and particles <= settings.usual_particles:
        particles *= 2  # which costs little here, and halves the score's bias
    tangent, batches = Tangent.plain(point), [] if optimum.is_direct else problem.batches
    found = [measure(problem, tangent, effects, batch, particles, random) for batch in batches]
    return [each for each in found if each] if all(found) else []


def _likelihood_of(measured: list[Measurement], optimum: Optimum) -> Likelihood:
    """Return the likelihood of these batches together, or without any the optimiser's."""
    if not measured:
        return optimum.quadratic.likelihood()
    return pool([[each] for each in measured], *measured[0].quadratic[:2]).likelihood()


def _least_passing(terms: np.ndarray, size: int, sds: float = 3.0) -> float:
    """Return the log-likelihood, less its expected gain, below which a draw is refuted.

    The filters at the mode have these `terms` (filters, terms). Among draws from a posterior with
    `size` dimensions, the log-likelihood itself has a further variance of size / 2.
    """
    return float(np.median(terms.sum(1)) - sds * np.sqrt(terms.var(0, ddof=1).sum() + size / 2))


def _prior_precision(transform: Transform, mode: Estimate) -> np.ndarray:
    """Return the prior precision of the point, which is uniform, and of the effects at the mode."""
    sd = transform.effect_sd(torch.tensor(mode.point[None]))[0].numpy()
    return np.append(np.full(transform.dimension, 12.0), 1 / (sd**2 + 0.01))


def _rows(draws: Estimate, rows: np.ndarray | list) -> Estimate:
    return Estimate._make(part[rows] for part in draws)


def _joined(parts: list[Estimate]) -> Estimate:
    return Estimate._make(map(np.vstack, zip(*parts, strict=True)))


def _choose_evenly(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Return the `count` points, of many random choices, whose intervals are most like all's."""
    distinct = np.unique(points, axis=0, return_index=True)[1]
    choices = random.permuted(np.tile(distinct, (500, 1)), axis=1)[:, :count]
    errors = (summary(points[choices.T]) - summary(points)[:, None]) / (points.std(0) + 1e-12)
    return points[choices[(errors**2).sum((0, 2)).argmin()]]


def _distances(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the squared distances (sets,) of `points` from the draws' medians, in their sds."""
    return (((points - np.median(draws, 0)) / (draws.std(0) + 1e-12)) ** 2).sum(1)


def _centre(
    density: Density, draws: np.ndarray, count: int, random: np.random.Generator, sd: float = 0.2
) -> Estimate:
    """Return the mean of the posterior within about `sd` of the draws' medians, as one row.

    The medians themselves can lie off a curved ridge, and their circuit would then not work.
    """
    middle, size = np.median(draws, 0), draws.shape[1]

    def near(points: np.ndarray) -> np.ndarray:
        return density(points) - _distances(points, draws) / (2 * sd**2)

    known, effort = middle + sd * (draws - middle), Effort(count, size + 3, size + 3)
    points = sample(near, known, effort, random, 1e-4, _FARTHEST).points
    return density.with_effects(points.mean(0, keepdims=True), None)
