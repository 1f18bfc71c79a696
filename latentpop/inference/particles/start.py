"""A start for the optimiser, from the data alone.

Smoothed spikes stand in for the hidden activity. The circuit is fitted so that, driven by them, it
explains the units and gives that activity back. No one width of smoothing or strength of the prior
suits every circuit, so several are tried and the particle filter picks among the results.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.signal import fftconvolve

from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.replay import Piece, Replay, Response
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.inference.particles.transform import Estimate
from latentpop.support.threads import in_threads

#: Seconds: from single volleys, through rhythms, to the states of a circuit that switches.
_WIDTHS = (0.002, 0.02, 0.1, 0.25)
#: How many recorded units' worth of weight self-consistency gets, for each that there is. Without
#: it, a circuit can explain the units and yet be far from producing the activity.
_CONSISTENCY = 4.0
#: Smoothed spikes lack the fast fluctuations that show the coupling, so their likelihood is sure
#: of much that is wrong. A normal prior about the guess, this precise, steadies the fit.
_PULL = 300.0
#: Their noise also attenuates the couplings, as it does any regression's slopes, so the fit slides
#: to the weak end of a ridge, where narrow local modes lie. A second prior, this precise, holds the
#: directions that the spikes fix less well than that. On all directions it would leave the ridge.
_HOLD = 5000.0
#: A start keeps this share of each range clear of its ends, and is this many nats from its optimum.
_INSET, _CLOSE = 0.02, 4.0


class _Local(NamedTuple):
    """An objective about a point. Its derivatives cover the first coordinates, the circuit's."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    def with_prior(self, mean: np.ndarray, precision: np.ndarray) -> "_Local":
        centred = (self.point - mean)[: len(precision)]
        value, pull = self.value - centred @ precision @ centred / 2, precision @ centred
        return _Local(self.point, value, self.gradient - pull, self.curvature + precision)


def first_offsets(problem: Problem) -> np.ndarray:
    """Thresholds that would give Poisson neurons the units' rates, shrunk where spikes are few."""
    observations, transform = problem.observations, problem.transform
    softness = transform.circuit(np.full(transform.dimension, 0.5)).softness[0].numpy()
    log_counts = np.log(observations.rates * observations.seconds() + 1)
    offsets = np.zeros(transform.own.shape)
    for k in np.unique(observations.population):
        members = observations.population == k
        offsets[members, 0] = softness[k] * (log_counts[members].mean() - log_counts[members])
    return offsets[transform.own]


def smoothed_rates(
    observations: Observations, segment: Segment, populations: int, width: float
) -> np.ndarray:
    """Each population's observed spikes under a Gaussian, (steps, populations) in Hz, or NaN."""
    reach = int(4 * width / observations.step) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * observations.step / width) ** 2)
    covered = fftconvolve(np.ones(segment.steps), kernel, mode="same")
    rates = np.full((segment.steps, populations), np.nan)
    for k in np.unique(observations.population):
        members = np.flatnonzero(observations.population == k)
        counts = np.bincount(
            np.concatenate([segment.train(u) for u in members.tolist()]), minlength=segment.steps
        )
        smooth = np.maximum(fftconvolve(counts, kernel, mode="same"), 0)
        rates[:, k] = smooth / covered / (len(members) * observations.step)
    return rates


def fit_to_smoothed(
    problem: Problem, start: Estimate, segments: list[Segment], width: float
) -> list[np.ndarray]:
    """The points that best suit spikes smoothed with this sd (s), under each of the two priors."""
    observations, transform = problem.observations, problem.transform
    populations, count = len(transform.network.populations), transform.count
    circuit = transform.circuit(start.point)
    activity = [
        Piece(
            s,
            smoothed_rates(observations, s, populations, width),
            observations.stimulus(circuit, s),
        )
        for s in segments
    ]
    replay = Replay(
        transform, observations, problem.unit_models(start.own), activity, min(width, 0.02)
    )
    members = np.bincount(observations.population, minlength=populations)
    # On the square root, counting noise is the same at every rate.
    weight = 2 * np.sqrt(_CONSISTENCY * members[members > 0])
    target = np.sqrt(replay.given[:, members > 0] + 1e-4)

    def linearise(point: np.ndarray) -> _Local:
        response: Response = replay.respond(point)
        chance = response.chance[..., members > 0]
        root = np.sqrt(np.maximum(chance[0], 0) + 1e-4)
        misfit = (weight * (target - root)).ravel()
        slopes = (weight * chance[1:] / (2 * root)).reshape(count, -1)
        scores, value = response.likelihood[1:], response.likelihood[0].sum() - misfit @ misfit / 2
        gradient = scores.sum(1) + slopes @ misfit
        # Far from the optimum a window's squared score overstates its curvature by its own loss.
        scaled = scores / np.sqrt(1 + np.maximum(-response.likelihood[0] - 10, 0) / 3)
        return _Local(point, value, gradient, scaled @ scaled.T + slopes @ slopes.T)

    pull = _PULL * np.eye(count)
    free = _levenberg_marquardt(linearise, linearise(start.point), start.point, pull)
    curvatures, axes = np.linalg.eigh(free.curvature)
    if not (loose := axes[:, curvatures < _HOLD]).size:
        return [free.point]
    held = _levenberg_marquardt(linearise, free, start.point, pull + _HOLD * loose @ loose.T)
    return [free.point, held.point]


def _levenberg_marquardt(
    linearise: Callable[[np.ndarray], _Local], at: _Local, mean: np.ndarray, precision: np.ndarray
) -> _Local:
    """From `at` towards the maximum under a normal prior, which the result leaves out."""
    count, damping = len(precision), 100.0
    for _ in range(40):
        point, value, gradient, curvature = at.with_prior(mean, precision)
        root = np.linalg.cholesky(curvature + damping * np.eye(count))
        bounds = (_INSET - point[:count], 1 - _INSET - point[:count])
        move = lsq_linear(root.T, np.linalg.solve(root, gradient), bounds, method="bvls").x
        if gradient @ move < _CLOSE:
            break
        trial = linearise(np.append(point[:count] + move, point[count:]))
        if trial.with_prior(mean, precision).value > value:
            at, damping = trial, damping / 3
        else:
            damping = 5 * damping + 10
    return at


def find_start(
    problem: Problem, guess: Estimate, random: np.random.Generator, quick: bool = False
) -> tuple[Estimate, float]:
    """The likeliest of the `guess` and the fits to smoothed spikes, and its log-likelihood."""
    # A state of the circuit that the sample lacks would be left wholly wrong, so it is a long one.
    segments = problem.sample(2)
    widths = (_WIDTHS[2:] if quick else _WIDTHS) if problem.transform.count else ()
    fits = in_threads(lambda width: fit_to_smoothed(problem, guess, segments, width), widths)
    candidates = [guess, *(guess._replace(point=point) for points in fits for point in points)]
    likelihoods = problem.likelihoods(candidates, segments, 64, random)
    return candidates[likelihoods.argmax()], likelihoods.max()
