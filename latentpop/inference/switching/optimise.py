"""Empirical Bayes by preconditioned L-BFGS: one loop, its stopping rule and its history.

A round takes an E-step for the Fisher information, moves the spreads up the Laplace
approximation of the marginal likelihood (MacKay 1992), and runs L-BFGS on the exact
gradient in coordinates that the information whitens (as Jamshidian and Jennrich 1997 speed up EM).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize

from latentpop.inference.markov.renewal import MODES, TRACES, steady_rates, steady_slopes
from latentpop.inference.switching.density import Density, Estimate, Laplace
from latentpop.inference.switching.model import covariates_of
from latentpop.inference.switching.settings import Settings
from latentpop.simulation.renewal import shift_to_rate


class Optimum(NamedTuple):
    """An optimum is where a run of the optimiser ended."""

    estimate: Estimate
    history: list[float]  # the approximate log marginal likelihood after each iteration
    remaining: float  # what the last round gained, as a multiple of the tolerance

    @property
    def converged(self) -> bool:
        """This says whether the last round gained no more than the tolerance."""
        return self.remaining <= 1


def _update_profiles(density: Density, estimate: Estimate) -> Estimate:
    """Bring the states' profiles up to date. The effects make up for it, so no rate changes."""
    design, hmm, old = density.design, estimate.hmm(density.design), estimate.covariates
    rates = steady_rates(hmm.log_rate, hmm.recovery)
    profile, distance, *_ = covariates_of(design, rates, hmm.start[0])
    point = estimate.point.copy()
    p = design.split(point)
    p.preference[:] += p.gain[:, None] * (old.profile - profile)[design.population]
    p.switch[:] += p.mobility[1] * (distance - old.distance)
    point[density.held] = estimate.point[density.held]
    return Estimate(point, estimate.spreads, old._replace(profile=profile, distance=distance))


def _update_compensation(density: Density, estimate: Estimate) -> Estimate:
    """Make each unit's rate effect that of an otherwise typical neuron with its mean rate."""
    design, hmm, point = density.design, estimate.hmm(density.design), estimate.point.copy()
    p, home, old = design.split(point), design.population, estimate.covariates
    rates = steady_rates(hmm.log_rate, hmm.recovery) @ hmm.start[0]
    by_state, by_age = steady_slopes(hmm.log_rate, hmm.recovery, hmm.start[0] / rates[:, None])
    slopes = np.hstack([by_state, -by_age @ (MODES @ TRACES).T]) / (by_state.sum(1)[:, None] + 1e-9)

    typical = (p.log_rate[:, None] + p.level)[home] + p.rate[:, None]
    neurons = typical, -p.recovery[home] @ TRACES, hmm.start[0], rates
    shift = shift_to_rate(*map(torch.from_numpy, neurons)).numpy()
    p.rate[:] += shift
    effects = np.hstack([p.gain[:, None] * old.profile[home] + p.preference, p.unit_recovery])
    compensation = old.compensation + shift + ((old.slopes - slopes) * effects).sum(1)
    return Estimate(point, estimate.spreads, old._replace(compensation=compensation, slopes=slopes))


def _update_spreads(density: Density, estimate: Estimate, laplace: Laplace) -> Estimate:
    """Take a bounded Newton step in the spreads' logs, up their marginal posterior."""
    design, spreads, longest = density.design, estimate.spreads, 0.7
    is_effect = (design.spread_of >= 0) & ~density.held
    owner, variances = design.spread_of[is_effect], laplace.covariance.variances()
    # The share of each effect that the data determine, rather than the prior.
    determined = 1 - variances[is_effect] / spreads[owner] ** 2
    squares = (estimate.point[is_effect] / spreads[owner]) ** 2
    prior = (spreads / design.spread_scale) ** 2
    slope, expected, observed = (
        np.bincount(owner, terms, len(spreads))
        for terms in (squares - determined, determined**2, determined * squares)
    )
    curvature = 2 * (np.maximum(expected, observed) + np.maximum(-slope, 0) + prior)
    slope = slope + 1 - prior
    if density.selection is not None:
        slope[design.spread_places.rate] += density.selection.division(design, estimate)[2]
    step = (slope / curvature).clip(-longest, longest)
    return estimate._replace(spreads=spreads * np.exp(step * ~density.held_spreads))


def _descend(
    density: Density, estimate: Estimate, laplace: Laplace, iterations: int
) -> tuple[Estimate, list[float]]:
    """Run L-BFGS, and return its end with the objective before it and after each iteration."""
    (_, covariance, log_volume), is_free = laplace, ~density.held
    precision = density.precision(estimate.spreads) * is_free
    values: list[float] = []

    def moved(white: np.ndarray) -> Estimate:
        return estimate._replace(point=estimate.point + is_free * covariance.colour(white))

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope, _ = density.log_likelihood(trial := moved(white))
        excess = trial.point - density.design.prior_mean
        value -= precision @ excess**2 / 2
        if not values:
            values.append(value)
        return -value, -covariance.whiten_gradient(slope * is_free - precision * excess)

    def record(intermediate_result: OptimizeResult) -> None:
        values.append(-intermediate_result.fun)

    options = {"maxiter": iterations, "maxcor": iterations, "ftol": 0, "gtol": 1e-3, "maxls": 8}
    start = np.zeros(len(precision))
    found = minimize(loss, start, jac=True, method="L-BFGS-B", callback=record, options=options)
    return moved(found.x), [v + log_volume for v in values]


def optimise(
    density: Density,
    estimate: Estimate,
    settings: Settings,
    is_warm: bool = False,
    report: Callable[[int], None] = lambda iterations: None,
) -> Optimum:
    """Run until a round gains next to nothing, or the iterations are used up.

    An estimate that `is_warm` comes from an earlier run, so its states' profiles are not updated.
    """
    rounds, spikes = settings.rounds, density.likelihood.intervals.sum()
    tolerance = settings.tolerance + settings.tolerance_per_spike * spikes
    history: list[float] = []
    remaining, done = np.inf, len(rounds) * is_warm
    while remaining > 1 and len(history) < settings.max_iterations:
        report(len(history))
        if 0 < done < len(rounds):
            estimate = _update_profiles(density, estimate)
        estimate = _update_compensation(density, estimate)
        laplace = density.laplace(estimate)
        if done > 1:  # the first effects are too rough to tell their spread
            estimate = _update_spreads(density, estimate, laplace)
            laplace = density.laplace(estimate, laplace.arrows)
        iterations = min(rounds[min(done, len(rounds) - 1)], settings.max_iterations - len(history))
        estimate, values = _descend(density, estimate, laplace, iterations)
        if iterations == rounds[-1]:
            remaining = (values[-1] - values[0]) / tolerance
        history += values[1:] or values
        done += 1
    return Optimum(estimate, history, remaining)
