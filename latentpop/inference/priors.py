"""The priors of a circuit's unknowns: uniform on a range, or a density that is cut off there."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import distributions
from torch.distributions import Distribution

from latentpop.errors import InputError, suggest
from latentpop.model.network import Network
from latentpop.model.parameters import LogRange, Range

#: The shares of a prior at which its quantiles are tabulated.
SHARES = np.linspace(0, 1, 4001)


def check_priors(priors: Any, network: Network) -> dict[str, Distribution]:
    """Return the priors that are not uniform: the user's, and those of ranges on a log scale."""
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise InputError("priors must be a dict from a parameter's name to a Pyro distribution.")
    for name, prior in priors.items():
        if name not in network.unknowns:
            raise InputError(
                f"There is a prior for {name!r}, which is not an unknown of the model. "
                f"{suggest(str(name), network.unknowns)}"
            )
        if (
            not isinstance(prior, Distribution)
            or prior.batch_shape + prior.event_shape
            or prior.support is None
            or prior.support.is_discrete
        ):
            raise InputError(
                f"The prior for {name} must be a Pyro distribution of one continuous number, "
                f"such as Normal(10.0, 2.0), not {prior!r}."
            )
        (low, high), (start, stop) = network.unknowns[name], support_of(prior)
        if max(low, start) >= min(high, stop):
            raise InputError(
                f"The prior for {name} is zero throughout its range, {low:g} to {high:g}. "
                "Change the prior or the range."
            )
    ranges = network.unknowns.items()
    return {n: _log_uniform(r) for n, r in ranges if isinstance(r, LogRange)} | dict(priors)


def _log_uniform(ends: LogRange) -> Distribution:
    low, high = torch.tensor(ends, dtype=torch.float64).abs().log().sort().values
    uniform = distributions.Uniform(low, high, validate_args=False)
    sign = distributions.AffineTransform(0, np.sign(ends.low).item())
    transforms = [distributions.ExpTransform(), sign]
    return distributions.TransformedDistribution(uniform, transforms, validate_args=False)


def support_of(prior: Distribution) -> tuple[float, float]:
    """Return the ends of the interval on which a prior is not zero."""
    low = getattr(prior.support, "lower_bound", -np.inf)
    return float(low), float(getattr(prior.support, "upper_bound", np.inf))


def quantiles_of(ends: Range, density: Distribution | None) -> np.ndarray:
    """Tabulate the quantiles of a range's own prior, or of a `density` cut off at its ends."""
    if density is None:
        return ends.quantile(SHARES)
    grid = type(ends)(*np.clip(ends, *support_of(density))).quantile(SHARES)
    log_density = density.log_prob(torch.tensor((grid[1:] + grid[:-1]) / 2)).numpy()
    mass = np.append(0, np.cumsum(np.exp(log_density - log_density.max()) * np.diff(grid)))
    # Inside the ends, so that the tails of a narrow density do not stretch to those of the range.
    return np.interp(SHARES.clip(1e-5, 1 - 1e-5), mass / mass[-1], grid)


def prior_curves(
    network: Network, densities: Mapping[str, Distribution]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return values and the prior density at them, for each unknown that has one of `densities`."""
    mass = np.diff(SHARES[::20])
    edges = {n: quantiles_of(network.unknowns[n], each)[::20] for n, each in densities.items()}
    return {name: ((at[1:] + at[:-1]) / 2, mass / np.diff(at)) for name, at in edges.items()}
