"""Empirical Bayes by preconditioned L-BFGS: one loop, its stopping rule and its history.

A round takes an E-step for the Fisher information, moves the spreads to where the Laplace
approximation of the marginal likelihood is stationary (MacKay 1992), and runs L-BFGS on the exact
gradient in coordinates that the information whitens (as Jamshidian and Jennrich 1997 speed up EM).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize

from latentpop.inference.exact.density import Density, Estimate, Laplace
from latentpop.inference.optimize.covariates import update_compensation, update_profiles

#: Iterations of L-BFGS in the first rounds and in the rest. The information soon stops changing.
_ROUNDS = (5, 10, 20)
#: A round that gains less than this many nats, plus so many per spike, is the last. The first is
#: a fraction of what one posterior sd costs, and the second far less than any held-out error.
TOLERANCE, TOLERANCE_PER_SPIKE = 0.3, 1e-4
#: As a share of its prior's scale. Less makes no difference, and would spoil the factorisation.
_LEAST_SPREAD = 0.003


class Optimum(NamedTuple):
    estimate: Estimate
    history: list[float]  # the approximate log marginal likelihood after each iteration
    remaining: float  # what the last round gained, as a multiple of the tolerance

    @property
    def converged(self) -> bool:
        return self.remaining <= 1


def update_spreads(density: Density, estimate: Estimate, laplace: Laplace) -> np.ndarray:
    """The spreads' mode under their half-normal priors, on a logarithmic scale."""
    design, scale = density.design, density.design.spread_scale
    owner = design.spread_of[has_spread := design.spread_of >= 0]
    variances = laplace.covariance.variances().numpy()[has_spread]
    is_free = ~density.held[has_spread]
    # How many of a spread's effects the data determine, rather than the prior.
    determined = np.bincount(owner, is_free * (1 - variances / estimate.spreads[owner] ** 2))
    squares = np.bincount(owner, is_free * estimate.point[has_spread] ** 2) / scale**2
    if density.selection is not None:
        determined[design.spread_places.rate] -= density.selection.slope(design, estimate)
    shares = np.sqrt((np.hypot(determined - 1, 2 * np.sqrt(squares)) - determined + 1) / 2)
    return np.where(density.held_spreads, estimate.spreads, scale * shares.clip(min=_LEAST_SPREAD))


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
