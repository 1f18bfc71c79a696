"""The posterior of a fit by particles: draws from the guide, each checked against the spikes.

The guide rests on a quadratic. Where few spikes leave gains, couplings and thresholds loose, their
products bend away from it, and a draw can be hundreds of nats worse than the quadratic says. So a
filter runs for every draw, as in rejection sampling. Its likelihood is too noisy to weigh draws by,
but it tells which fall clearly short. Those are replaced by preconditioned Crank-Nicolson moves
(Cotter et al. 2013) from the rest, which keep the guide's distribution and are checked in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from latentpop.inference.particles.optimise import Optimum
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.selection import Selection, describe_selection
from latentpop.inference.particles.smoother import RUNS
from latentpop.inference.particles.transform import Estimate
from latentpop.inference.particles.variational import Approximation
from latentpop.support.progress import Progress


class Posterior(NamedTuple):
    """These are the checked draws, with the approximation that they came from."""

    estimate: Estimate  # the mean of the draws if that passes too, and else the mode
    draws: Estimate  # all of which passed, unless too few did
    approximation: Approximation
    selection: Selection | None
    passed: float  # the share of the guide's first draws that passed
    is_checked: bool  # whether enough draws passed in the end


def find_posterior(
    problem: Problem,
    optimum: Optimum,
    min_rate: float | None,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """Fit the guide around the optimum, draw from it, and check the draws on the first batch."""
    progress("Finding the posterior", 0.0)
    mode, segments = optimum.quadratic.estimate, problem.batches[0]
    tangent, likelihood = optimum.quadratic.tangent, optimum.quadratic.likelihood()
    selection = describe_selection(problem, mode, min_rate) if min_rate else None
    approximation = Approximation(likelihood, problem.transform, selection, random)
    expected, size = optimum.first.likelihood(), len(optimum.first.gradient)
    particles = min(optimum.particles, problem.settings.draw_particles)

    repeats = 8  # filters at the mode, which give its likelihood and their noise
    at_mode = problem.log_likelihoods([mode] * repeats, segments, particles, random)
    # A filter that loses the activity gives an outlier, so its noise is measured robustly. Among
    # draws from the posterior itself, the log-likelihood has a variance of size / 2.
    variance = (1.48 * np.median(abs(at_mode - np.median(at_mode)))) ** 2 + size / 2
    least = np.median(at_mode) - 3 * math.sqrt(variance)

    def tried(straight: Estimate) -> tuple[Estimate, np.ndarray]:
        """Return draws in the straightened coordinates as plain ones, and which of them pass."""
        draws = straight._replace(point=optimum.coordinates.invert(tangent, straight.point))
        found = problem.log_likelihoods([*map(Estimate, *draws)], segments, particles, random)
        return draws, found - expected.gain(np.hstack(straight) - np.concatenate(mode)) > least

    normals = approximation.normals(problem.settings.draws, random)
    straight = approximation.transform(normals)
    draws, passes = tried(straight)
    passed, first = float(passes.mean()), Estimate._make(map(np.copy, draws))
    noises = (0.7, 0.45, 0.25)  # the sd of the new noise in each round; short moves pass more often
    for done, noise in enumerate(noises, 1):
        progress("Finding the posterior", done / (len(noises) + 1))
        if passes.mean() > 0.9:
            break
        (failed,) = np.nonzero(~passes)
        if passes.any():
            parents = random.choice(normals[passes], len(failed))
        else:  # only the mode is known to pass; the guide's centre may lie off the ridge
            parents = np.tile(approximation.normals_at(mode.point), (len(failed), 1))
        kicks = random.standard_normal(parents.shape)
        normals[failed] = math.sqrt(1 - noise**2) * parents + noise * kicks
        moved = approximation.transform(normals[failed])
        fresh, passes[failed] = tried(moved)
        for old, new in zip((*straight, *draws), (*moved, *fresh), strict=True):
            old[failed] = new

    if passes.sum() < RUNS:
        return Posterior(mode, first, approximation, selection, passed, False)
    # The mean is taken in the straightened coordinates, so that it stays on the curved ridge.
    mean, is_sound = tried(Estimate._make(part[passes].mean(0, keepdims=True) for part in straight))
    estimate = Estimate(mean.point[0], mean.effects[0]) if is_sound[0] else mode
    draws = Estimate._make(part[passes] for part in draws)
    return Posterior(estimate, draws, approximation, selection, passed, True)
