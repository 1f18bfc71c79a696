"""A start for the optimiser, from the data alone.

Smoothed spikes stand in for the hidden activity. The circuit is fitted so that, driven by them, it
explains the units and gives that activity back. With the units' log-likelihood l, the smoothed
activity A, the circuit's answer A' to it and Q units in a population, the fit maximises

    l - 2 c sum over populations and windows of  Q (sqrt(A) - sqrt(A'))^2,

where A and A' are spikes per neuron and window, and c is a weight. No one width of smoothing suits
every circuit, so several are tried and the particle filter picks among the results.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.signal import fftconvolve

from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.replay import Activity, Replay, with_slopes
from latentpop.inference.particles.segments import Segment
from latentpop.inference.particles.transform import Estimate
from latentpop.support.threads import in_threads


class _Local(NamedTuple):
    """This is an objective about a point. Its derivatives cover only the unknowns' coordinates."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray


def find_start(
    problem: Problem, random: np.random.Generator, quick: bool = False
) -> tuple[Estimate, float]:
    """Return the likeliest of a guess and the fits to smoothed spikes, and its log-likelihood.

    A `quick` search tries only the two widest smoothings.
    """
    settings, guess = problem.settings, Estimate(problem.transform.middle(), first_effects(problem))
    # A state of the circuit that the sample lacks would be left wholly wrong, so it is a long one.
    segments = problem.sample(2)
    widths = settings.start_widths[-2 if quick else 0 :] if problem.transform.count else ()
    fits = in_threads(lambda width: _fit_to_smoothed(problem, guess, segments, width), widths)
    candidates = [guess, *(guess._replace(point=point) for point in fits)]
    found = problem.log_likelihoods(candidates, segments, settings.start_particles, random)
    return candidates[found.argmax()], found.max()


def first_effects(problem: Problem) -> np.ndarray:
    """Return effects that give Poisson neurons the units' rates, shrunk where spikes are few."""
    observations, transform = problem.observations, problem.transform
    softness = transform.circuit(np.full(transform.dimension, 0.5)).softness[0].numpy()
    log_counts = np.log(observations.rates * observations.seconds() + 1)
    offsets = np.zeros(transform.is_effect.shape)
    for k in np.unique(observations.population):
        members = observations.population == k
        offsets[members, 0] = softness[k] * (log_counts[members].mean() - log_counts[members])
    return offsets[transform.is_effect]


def _smoothed_rates(problem: Problem, segment: Segment, width: float) -> np.ndarray:
    """Smooth the spikes by a Gaussian, into Hz (steps, populations). Without units, that is NaN."""
    step, population = problem.observations.step, problem.observations.population
    reach = int(4 * width / step) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / width) ** 2)
    covered = fftconvolve(np.ones(segment.steps), kernel, mode="same")
    rates = np.full((segment.steps, len(problem.transform.network.populations)), np.nan)
    for k in np.unique(population):
        trains = [segment.train(unit) for unit in np.flatnonzero(population == k).tolist()]
        counts = np.bincount(np.concatenate(trains), minlength=segment.steps)
        smooth = np.maximum(fftconvolve(counts, kernel, mode="same"), 0)
        rates[:, k] = smooth / covered / (len(trains) * step)
    return rates


def _fit_to_smoothed(
    problem: Problem, guess: Estimate, segments: list[Segment], width: float
) -> np.ndarray:
    """Return the point that best suits the spikes, once they are smoothed with this sd (s)."""
    transform, count = problem.transform, problem.transform.count
    stimulus = partial(problem.observations.stimulus, transform.circuit(guess.point))
    given = [Activity(s, _smoothed_rates(problem, s, width), stimulus(s)) for s in segments]
    replay = Replay(problem, transform.unit_models(guess.effects), given, window=min(width, 0.02))
    members = np.bincount(transform.population, minlength=len(transform.network.populations))
    # A circuit can explain the units and yet be far from producing the activity. So giving it back
    # weighs as much as this many units, for each that there is.
    consistency = 4.0
    # On the square root, counting noise is the same at every rate.
    weight = 2 * np.sqrt(consistency * members[members > 0])
    target = np.sqrt(replay.given[:, members > 0] + 1e-4)

    def linearise(point: np.ndarray) -> _Local:
        log_likelihoods, chance = map(with_slopes, replay.run(replay.nudged(point)))
        chance = chance[..., members > 0]
        root = np.sqrt(np.maximum(chance[0], 0) + 1e-4)
        misfit = (weight * (target - root)).ravel()
        slopes = (weight * chance[1:] / (2 * root)).reshape(count, -1)
        scores, value = log_likelihoods[1:], log_likelihoods[0].sum() - misfit @ misfit / 2
        gradient = scores.sum(1) + slopes @ misfit
        # Far from the optimum a window's squared score overstates its curvature by its own loss.
        scaled = scores / np.sqrt(1 + np.maximum(-log_likelihoods[0] - 10, 0) / 3)
        return _Local(point, value, gradient, scaled @ scaled.T + slopes @ slopes.T)

    return _levenberg_marquardt(linearise, guess.point)


def _levenberg_marquardt(
    linearise: Callable[[np.ndarray], _Local], start: np.ndarray
) -> np.ndarray:
    """Climb from the point `start` towards the maximum, and return the point that was reached."""
    at, damping = linearise(start), 100.0
    count = len(at.gradient)
    inset = 0.02  # the share of each range that a start keeps clear of its ends
    close = 4.0  # the nats of expected gain at which a start is good enough
    for _ in range(40):
        point, value, gradient, curvature = at
        root = np.linalg.cholesky(curvature + damping * np.eye(count))
        bounds = (inset - point[:count], 1 - inset - point[:count])
        move = lsq_linear(root.T, np.linalg.solve(root, gradient), bounds, method="bvls").x
        if gradient @ move < close:
            break
        trial = linearise(np.append(point[:count] + move, point[count:]))
        if trial.value > value:
            at, damping = trial, damping / 3
        else:
            damping = 5 * damping + 10
    return at.point
