"""The default model in Pyro, over the likelihood itself, and its fit by variational inference.

The guide is normal in the logs of the spreads. Given those, it is normal in all else, and begins as
the Laplace approximation for those very spreads. So a unit's effects shrink with their spread, as
they must if the interval of a spread that the data hardly fix is to reach down to 0. Neither Pyro's
parameter store nor torch's global generator is touched.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro.infer import Trace_ELBO
from scipy.special import logsumexp, ndtri
from torch import Tensor

from latentpop.inference.switching.density import Density, Estimate, Laplace
from latentpop.inference.switching.information import Covariance

#: Steps of Adam, and its first learning rate, in sds of the guide. The guide starts close.
STEPS, _RATE = 80, 0.08
#: Nats per sd. A draw whose feedback runs away would otherwise stall Adam for all later steps.
_STEEPEST = 1000.0
#: Draws of the spreads, each of which costs a factorisation, and draws of the rest for each.
_SPREAD_DRAWS, _DRAWS_EACH = 64, 4
#: Spreads, as shares of their priors' scales, over which a Bayes factor is integrated.
_GRID = np.geomspace(0.02, 3.5, 16)


class Draws(NamedTuple):
    points: np.ndarray  # (draws, dimension)
    spreads: np.ndarray  # (draws, spreads)


def _filled(values: np.ndarray, held: np.ndarray, free: Tensor) -> Tensor:
    return torch.from_numpy(values).masked_scatter(torch.from_numpy(~held), free)


def model(density: Density, estimate: Estimate) -> None:
    """The priors and the spikes. The `estimate` gives the covariates and whatever is held."""
    design, is_free = density.design, torch.from_numpy(~density.held)
    scale = torch.from_numpy(design.spread_scale[~density.held_spreads])
    free = pyro.sample("spreads", distributions.HalfNormal(scale, validate_args=False).to_event(1))
    spreads = _filled(estimate.spreads, density.held_spreads, free)
    mean, sd = torch.from_numpy(design.prior_mean)[is_free], design.prior_sd(spreads)[is_free]
    free = pyro.sample("point", distributions.Normal(mean, sd, validate_args=False).to_event(1))
    point = _filled(estimate.point, density.held, free)
    pyro.factor("spikes", density.log_likelihood(point, spreads, estimate.covariates))


class Conditional:
    """The Laplace approximation at an estimate, carried over to other spreads."""

    def __init__(self, density: Density, estimate: Estimate, laplace: Laplace) -> None:
        self._density, self._arrows = density, laplace.arrows
        self._point = torch.from_numpy(estimate.point)
        self._excess = torch.from_numpy(
            (estimate.point - density.design.prior_mean) * ~density.held
        )
        self._precision = density.precision(torch.from_numpy(estimate.spreads))

    def at(self, spreads: Tensor) -> tuple[Covariance, Tensor]:
        """The covariance, and the mode's move from the estimate in its white coordinates."""
        precision = self._density.precision(spreads)
        covariance = Covariance(self._arrows, precision)
        return covariance, covariance.whiten_gradient((self._precision - precision) * self._excess)

    def log_evidence(self, spreads: Tensor) -> float:
        """The log marginal likelihood of the spreads, up to a constant."""
        (covariance, move), precision = self.at(spreads), self._density.precision(spreads)
        fit = move @ move - precision @ self._excess**2 + precision.log().sum()
        return float(fit / 2 + covariance.log_determinant())


class Guide:
    """`shift` and `log_scale` move it from its start; the spreads come first in both."""

    def __init__(self, density: Density, estimate: Estimate, laplace: Laplace) -> None:
        self._density, self._estimate = density, estimate
        self.conditional = Conditional(density, estimate, laplace)
        design, is_free = density.design, ~density.held_spreads
        owner, has_spread = design.spread_of, (design.spread_of >= 0) & ~density.held
        known = 1 - (laplace.covariance.variances().numpy() / estimate.spreads[owner] ** 2)
        # The Fisher information on the log of a spread, and about that of its prior.
        information = 1 + 2 * np.bincount(owner[has_spread], known[has_spread] ** 2, len(is_free))
        self._sd = torch.from_numpy(information[is_free] ** -0.5)
        self._centre = torch.from_numpy(np.log(estimate.spreads[is_free]))
        self.size = int(is_free.sum()) + design.dimension
        self.shift = torch.zeros(self.size, dtype=torch.float64, requires_grad=True)
        self.log_scale = torch.zeros(self.size, dtype=torch.float64, requires_grad=True)

    def _spreads(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The free spreads, and all of them."""
        free = torch.exp(self._centre + self._sd * white[: len(self._sd)]).clamp(1e-4, 30)
        return free, _filled(self._estimate.spreads, self._density.held_spreads, free)

    def _point(self, covariance: Covariance, move: Tensor, white: Tensor) -> Tensor:
        step = covariance.colour(move + white[len(self._sd) :])
        return torch.from_numpy(self._estimate.point) + step * torch.from_numpy(~self._density.held)

    def __call__(self, normals: Tensor) -> None:
        white = self.shift + self.log_scale.exp() * normals
        # With the guide's own values held here, the gradient has no noise once the guide is exact
        # (Roeder, Wu and Duvenaud 2017).
        log_scale, is_free = self.log_scale.detach(), torch.from_numpy(~self._density.held)
        terms = -(((white - self.shift.detach()) / log_scale.exp()) ** 2) / 2 - log_scale
        free, spreads = self._spreads(white)
        covariance, move = self.conditional.at(spreads)
        of_spreads = (terms[: len(free)] - free.log() - self._sd.log()).sum()
        of_point = terms[len(free) :][is_free].sum() - covariance.log_determinant()
        point = self._point(covariance, move, white)[is_free]
        pyro.sample("spreads", distributions.Delta(free, of_spreads, event_dim=1))
        pyro.sample("point", distributions.Delta(point, of_point, event_dim=1))

    @torch.no_grad()
    def draw(self, random: np.random.Generator) -> Draws:
        """The spreads are a Latin hypercube, so that few draws give their quantiles."""
        shares = np.tile((np.arange(_SPREAD_DRAWS) + 0.5) / _SPREAD_DRAWS, (len(self._sd), 1))
        points, spreads = [], []
        for scores in ndtri(random.permuted(shares, axis=1)).T:
            normals = random.standard_normal((_DRAWS_EACH, self.size))
            normals[1::2], normals[:, : len(scores)] = -normals[::2], scores
            whites = self.shift + self.log_scale.exp() * torch.from_numpy(normals)
            drawn = self._spreads(whites[0])[1]
            covariance, move = self.conditional.at(drawn)
            points += [self._point(covariance, move, white).numpy() for white in whites]
            spreads += [drawn.numpy()] * _DRAWS_EACH
        order = np.arange(len(points)).reshape(-1, _DRAWS_EACH).T.ravel()
        return Draws(np.array(points)[order], np.array(spreads)[order])


def fit_guide(
    density: Density,
    estimate: Estimate,
    random: np.random.Generator,
    report: Callable[[float], None] = lambda share: None,
    steps: int = STEPS,
) -> Guide:
    """Maximise the evidence lower bound, with one draw and one pass over the spikes a step."""
    guide, elbo = (
        Guide(density, estimate, density.laplace(estimate)),
        Trace_ELBO(max_plate_nesting=0),
    )
    free = [guide.shift, guide.log_scale]
    first, second = (torch.zeros(2, guide.size, dtype=torch.float64) for _ in range(2))
    normals = torch.zeros(guide.size, dtype=torch.float64)
    for step in range(1, steps + 1):
        report(step / steps)
        # Opposite draws in turn cancel most of each other's noise in the momentum.
        normals = torch.from_numpy(random.standard_normal(guide.size)) if step % 2 else -normals
        loss = elbo.differentiable_loss(lambda _: model(density, estimate), guide, normals)
        gradient = torch.stack(torch.autograd.grad(loss, free)).clamp(-_STEEPEST, _STEEPEST)
        # Adam, written out since importing torch's optimisers takes longer than this loop.
        first, second = first.lerp(gradient, 0.2), second.lerp(gradient**2, 0.05)
        move = first / (1 - 0.8**step) / ((second / (1 - 0.95**step)).sqrt() + 0.3)
        with torch.no_grad():
            for values, change in zip(free, move, strict=True):
                values -= _RATE * math.cos(math.pi / 2 * step / steps) * change
    return guide


def log_bayes_factor(
    conditional: Conditional, density: Density, estimate: Estimate, places: np.ndarray
) -> float:
    """For the spreads in `places` over none, by the Laplace approximation.

    They keep their fitted ratios, and their common size has the half-normal prior of one of them.
    """
    scale = density.design.spread_scale[places]
    ratios = estimate.spreads[places] / np.sqrt(np.mean((estimate.spreads[places] / scale) ** 2))

    def evidence(share: float) -> float:
        spreads = estimate.spreads.copy()
        spreads[places] = share * ratios
        return conditional.log_evidence(torch.from_numpy(spreads))

    prior = np.log(_GRID) - _GRID**2 / 2
    joint = prior - logsumexp(prior) + np.array([evidence(share) for share in _GRID])
    return float(logsumexp(joint) - evidence(1e-4))
