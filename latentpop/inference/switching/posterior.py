"""The switching model's posterior: a Pyro guide q that maximises E_q[log joint - log q].

The guide is normal in the logs of the spreads. Given those, it is normal in the parameters, and
begins as the Laplace approximation for those spreads. So a unit's effects shrink with their spread,
which lets the interval of a spread that the data hardly fix reach down to 0. Neither Pyro's
parameter store nor torch's global generator is touched.
"""

import math

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro.infer import Trace_ELBO
from scipy.special import logsumexp, ndtri
from torch import Tensor

from latentpop.inference.markov.likelihood import Array
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.information import Covariance
from latentpop.inference.switching.model import library_of
from latentpop.inference.switching.settings import Settings
from latentpop.support.progress import Progress, unreported


def _filled(values: np.ndarray, held: np.ndarray, free: Array) -> Array:
    filled = library_of(free).asarray(values, copy=True)
    filled[~held] = free
    return filled


def model(density: Density, estimate: Estimate) -> None:
    """Sample the priors and score the spikes. Covariates and held values are the `estimate`'s."""
    design, is_free = density.design, torch.from_numpy(~density.held)
    scale = torch.from_numpy(design.spread_scale[~density.held_spreads])
    free = pyro.sample("spreads", distributions.HalfNormal(scale, validate_args=False).to_event(1))
    spreads = _filled(estimate.spreads, density.held_spreads, free)
    mean, sd = torch.from_numpy(design.prior_mean)[is_free], design.prior_sd(spreads)[is_free]
    free = pyro.sample("point", distributions.Normal(mean, sd, validate_args=False).to_event(1))
    point = _filled(estimate.point, density.held, free)
    drawn = Estimate(point.detach().numpy(), spreads.detach().numpy(), estimate.covariates)
    value, *slopes = density.log_likelihood(drawn)
    linear = torch.cat([point, spreads.log()]) @ torch.from_numpy(np.concatenate(slopes))
    pyro.factor("spikes", value + (linear - linear.detach()))  # 0, but it hands torch the slopes


class Guide:
    """A guide starts at an estimate, from which `shift` and `log_scale` move it.

    Both are in white coordinates, with the free spreads first and then all parameters.
    """

    def __init__(self, density: Density, estimate: Estimate, settings: Settings) -> None:
        self.density, self.estimate, self._settings = density, estimate, settings
        design, is_free = density.design, ~density.held_spreads
        self._arrows, covariance, _ = density.laplace(estimate)
        self._excess = (estimate.point - design.prior_mean) * ~density.held
        self._precision = density.precision(estimate.spreads)
        owner, has_spread = design.spread_of, (design.spread_of >= 0) & ~density.held
        known = 1 - covariance.variances() / estimate.spreads[owner] ** 2
        # This is the Fisher information on the log of a spread, plus about 1 from its prior.
        information = 1 + 2 * np.bincount(owner[has_spread], known[has_spread] ** 2, len(is_free))
        self._sd = information[is_free] ** -0.5
        self.size = int(is_free.sum()) + design.dimension
        self.shift = torch.zeros(self.size, dtype=torch.float64, requires_grad=True)
        self.log_scale = torch.zeros(self.size, dtype=torch.float64, requires_grad=True)

    def _spreads(self, white: Array) -> tuple[Array, Array]:
        """Return the free spreads, and all of them."""
        library, spreads, held = library_of(white), self.estimate.spreads, self.density.held_spreads
        factor = library.exp(library.asarray(self._sd) * white[: len(self._sd)])
        free = (library.asarray(spreads[~held]) * factor).clip(1e-4, 30)
        return free, _filled(spreads, held, free)

    def _laplace_at(self, spreads: Array) -> tuple[Covariance[Array], Array]:
        """Return the covariance under other `spreads`, and the mode's move in white coordinates."""
        before, excess = map(library_of(spreads).asarray, (self._precision, self._excess))
        covariance = Covariance(self._arrows, precision := self.density.precision(spreads))
        return covariance, covariance.whiten_gradient((before - precision) * excess)

    def _point(self, covariance: Covariance[Array], move: Array, white: Array) -> Array:
        mode, is_free = map(library_of(white).asarray, (self.estimate.point, ~self.density.held))
        return mode + is_free * covariance.colour(move + white[len(self._sd) :])

    def __call__(self, normals: Tensor) -> None:
        """Give Pyro the draw that these standard `normals` (size,) make, with its log density."""
        white = self.shift + self.log_scale.exp() * normals
        # With the guide's own values held here, the gradient has no noise once the guide is exact
        # (Roeder, Wu and Duvenaud 2017).
        log_scale, is_free = self.log_scale.detach(), torch.from_numpy(~self.density.held)
        terms = -(((white - self.shift.detach()) / log_scale.exp()) ** 2) / 2 - log_scale
        free, spreads = self._spreads(white)
        covariance, move = self._laplace_at(spreads)
        of_spreads = (terms[: len(free)] - free.log()).sum() - np.log(self._sd).sum()
        of_point = terms[len(free) :][is_free].sum() - covariance.log_determinant()
        point = self._point(covariance, move, white)[is_free]
        pyro.sample("spreads", distributions.Delta(free, of_spreads, event_dim=1))
        pyro.sample("point", distributions.Delta(point, of_point, event_dim=1))

    def draw(self, random: np.random.Generator) -> list[Estimate]:
        """Draw estimates. The spreads are a Latin hypercube, so few draws give their quantiles."""
        count, rows = self._settings.spread_draws, []
        shares = np.tile((np.arange(count) + 0.5) / count, (len(self._sd), 1))
        for scores in ndtri(random.permuted(shares, axis=1)).T:
            normals = random.standard_normal((self._settings.draws_each, self.size))
            normals[1::2], normals[:, : len(scores)] = -normals[::2], scores
            whites = self.shift.detach().numpy() + self.log_scale.detach().exp().numpy() * normals
            spreads = self._spreads(whites[0])[1]
            covariance, move = self._laplace_at(spreads)
            points = [self._point(covariance, move, white) for white in whites]
            rows.append([Estimate(p, spreads, self.estimate.covariates) for p in points])
        # In this order, the first few draws all have different spreads.
        return [draw for column in zip(*rows, strict=True) for draw in column]

    def log_bayes_factor(self, places: np.ndarray) -> float:
        """Return the evidence for the spreads in `places` over none, by the Laplace approximation.

        They keep their fitted ratios, and their common size has the half-normal prior of one.
        """
        fitted, scale = self.estimate.spreads[places], self.density.design.spread_scale[places]
        ratios = fitted / np.sqrt(np.mean((fitted / scale) ** 2))

        def log_evidence(size: float) -> float:
            spreads = self.estimate.spreads.copy()
            spreads[places] = size * ratios
            covariance, move = self._laplace_at(spreads)
            precision = self.density.precision(spreads)
            fit = move @ move - precision @ self._excess**2 + np.log(precision).sum()
            return float(fit / 2 + covariance.log_determinant())

        sizes = np.geomspace(0.02, 3.5, 16)  # as shares of the prior's scale
        prior = np.log(sizes) - sizes**2 / 2
        joint = prior - logsumexp(prior) + np.array([log_evidence(size) for size in sizes])
        return float(logsumexp(joint) - log_evidence(1e-4))


def fit_guide(
    density: Density,
    estimate: Estimate,
    settings: Settings,
    random: np.random.Generator,
    progress: Progress = unreported,
) -> Guide:
    """Maximise the evidence lower bound. Each step takes one draw and one pass over the spikes."""
    steepest = 1000.0  # nats per sd; without this cap, one draw that runs away would stall Adam
    guide, elbo = Guide(density, estimate, settings), Trace_ELBO(max_plate_nesting=0)
    free, steps = [guide.shift, guide.log_scale], settings.guide_steps
    first, second = (torch.zeros(2, guide.size, dtype=torch.float64) for _ in range(2))
    normals = torch.zeros(guide.size, dtype=torch.float64)
    for step in range(1, steps + 1):
        progress("Finding the posterior", step / steps)
        # Each draw is followed by its opposite, which cancels most of its noise in the momentum.
        normals = torch.from_numpy(random.standard_normal(guide.size)) if step % 2 else -normals
        loss = elbo.differentiable_loss(lambda _: model(density, estimate), guide, normals)
        gradient = torch.stack(torch.autograd.grad(loss, free)).clamp(-steepest, steepest)
        # Adam, written out since importing torch's optimisers takes longer than this loop.
        first, second = first.lerp(gradient, 0.2), second.lerp(gradient**2, 0.05)
        move = first / (1 - 0.8**step) / ((second / (1 - 0.95**step)).sqrt() + 0.3)
        with torch.no_grad():
            for values, change in zip(free, move, strict=True):
                values -= settings.guide_rate * math.cos(math.pi / 2 * step / steps) * change
    return guide
