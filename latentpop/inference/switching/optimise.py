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

from latentpop.inference.switching.covariates import update_compensation, update_profiles
from latentpop.inference.switching.density import Density, Estimate, Laplace

#: Iterations of L-BFGS in the first rounds and in the rest. The information soon stops changing.
_ROUNDS = (5, 10, 20)
#: A round that gains less than this many nats, plus so many per spike, is the last. The first is
#: a fraction of what one posterior sd costs, and the second far less than any held-out error.
TOLERANCE, TOLERANCE_PER_SPIKE = 0.3, 1e-4
#: In the log of a spread.
_LONGEST_STEP = 0.7


class Optimum(NamedTuple):
    estimate: Estimate
    history: list[float]  # the approximate log marginal likelihood after each iteration
    remaining: float  # what the last round gained, as a multiple of the tolerance

    @property
    def converged(self) -> bool:
        return self.remaining <= 1


def update_spreads(density: Density, estimate: Estimate, laplace: Laplace) -> np.ndarray:
    """A cautious Newton step in their logs, on the approximate marginal likelihood and priors."""
    design, spreads = density.design, estimate.spreads
    is_effect = (design.spread_of >= 0) & ~density.held
    owner = design.spread_of[is_effect]
    # The share of each effect that the data determine, rather than the prior.
    determined = 1 - laplace.covariance.variances().numpy()[is_effect] / spreads[owner] ** 2
    squares, prior = (
        (estimate.point[is_effect] / spreads[owner]) ** 2,
        (spreads / design.spread_scale) ** 2,
    )
    slope, expected, observed = (
        np.bincount(owner, terms, len(spreads))
        for terms in (squares - determined, determined**2, determined * squares)
    )
    curvature = 2 * (np.maximum(expected, observed) + np.maximum(-slope, 0) + prior)
    slope = slope + 1 - prior
    if density.selection is not None:
        slope[design.spread_places.rate] += density.selection.slope(design, estimate)
    step = slope / curvature
    return spreads * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP) * ~density.held_spreads)


def _descend(
    density: Density, estimate: Estimate, laplace: Laplace, iterations: int
) -> tuple[np.ndarray, list[float]]:
    """The point after a run of L-BFGS, and the objective before it and after each iteration."""
    origin, spreads = map(torch.from_numpy, estimate[:2])
    mean, is_free = torch.from_numpy(density.design.prior_mean), torch.from_numpy(~density.held)
    precision, covariance = density.design.prior_sd(spreads) ** -2 * is_free, laplace.covariance
    values: list[float] = []

    def point_at(white: np.ndarray) -> torch.Tensor:
        return origin + is_free * covariance.colour(torch.from_numpy(white))

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        point = point_at(white).requires_grad_()
        value = density.log_likelihood(point, spreads, estimate.covariates)
        value = value - precision @ (point - mean) ** 2 / 2
        (gradient,) = torch.autograd.grad(value, point)
        if not values:
            values.append(value.item())
        return -value.item(), -covariance.whiten_gradient(gradient * is_free).numpy()

    def record(intermediate_result: OptimizeResult) -> None:
        values.append(-intermediate_result.fun)

    options = {"maxiter": iterations, "maxcor": iterations, "ftol": 0, "gtol": 1e-3, "maxls": 8}
    found = minimize(
        loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", callback=record, options=options
    )
    return point_at(found.x).numpy(), [value + laplace.log_volume for value in values]


def optimize(
    density: Density,
    estimate: Estimate,
    max_iterations: int,
    is_warm: bool = False,
    report: Callable[[int], None] = lambda iterations: None,
) -> Optimum:
    """Run until a round gains next to nothing, or the iterations are used up.

    An estimate that `is_warm` comes from an earlier run, and keeps its covariates.
    """
    tolerance = TOLERANCE + TOLERANCE_PER_SPIKE * density.likelihood.intervals.sum()
    history: list[float] = []
    remaining, turn = np.inf, len(_ROUNDS) * is_warm
    while remaining > 1 and len(history) < max_iterations:
        report(len(history))
        if 0 < turn < len(_ROUNDS):
            estimate = update_profiles(density, estimate)
        estimate = update_compensation(density, estimate)
        if turn > 1:  # the first effects are too rough to tell their spread
            spreads = update_spreads(density, estimate, density.laplace(estimate))
            estimate = estimate._replace(spreads=spreads)
        wanted = _ROUNDS[min(turn, len(_ROUNDS) - 1)]
        iterations = min(wanted, max_iterations - len(history))
        point, values = _descend(density, estimate, density.laplace(estimate), iterations)
        estimate = estimate._replace(point=point)
        if iterations == _ROUNDS[-1]:
            remaining = (values[-1] - values[0]) / tolerance
        history += values[1:] or values
        turn += 1
    return Optimum(estimate, history, remaining)
