"""The variational M-step, in Pyro.

The model is the priors, the units as draws from their populations, and the likelihood that the
E-steps left as a site. The guide draws a point, and then the units' offsets from their normal
distribution given that point. Its noise is fixed, so the bound is smooth and L-BFGS can climb it.
Neither Pyro's parameter store nor torch's global generator is touched.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from latentpop.inference.optimize.sites import FARTHEST_OFFSET, Site, allow_for_noise, marginalise
from latentpop.inference.posterior.guide import Guide, even_normals, exact_offsets, rescaled_offsets
from latentpop.inference.posterior.selection import Selection
from latentpop.inference.problem.transform import Space

_DRAWS, _ITERATIONS = 128, 40
#: The sd of offsets that are taken not to vary.
_NO_SPREAD = 1e-5
_FARTHEST = 100.0
#: The most offsets for which every draw can afford a factorisation of its own.
_FEW = 64


class _Overflow(Exception):
    """The guide's free values have left the range in which it can be computed."""


class Draws(NamedTuple):
    points: np.ndarray  # (draws, dimension), in the site's straightened coordinates
    own: np.ndarray  # (draws, own)


class Approximation:
    """The best guide for a site. Offsets that are `alike` (own,) are held at their population's."""

    def __init__(
        self,
        site: Site,
        space: Space,
        selection: Selection | None,
        random: np.random.Generator,
        alike: np.ndarray | None = None,
    ) -> None:
        site = allow_for_noise(site)
        self._space, self._selection = space, selection
        self._alike = torch.tensor(np.zeros(len(site.own), bool) if alike is None else alike)
        self._origin = torch.tensor(np.append(site.bend.point, site.own))
        self._gradient, self._information = map(torch.tensor, (site.gradient, site.information))
        self._guide = Guide(site.bend.point, marginalise(site, space).precision)
        sd = self._offset_sd(self._origin[None, : space.dimension])[0].detach()
        block = self._information[space.dimension :, space.dimension :]
        self._draw_own = exact_offsets(block) if len(sd) <= _FEW else rescaled_offsets(block, sd)
        #: The evidence lower bound, relative to the likelihood at the site.
        self.bound = self._climb(self._normals(max(_DRAWS, 6 * space.dimension), random))

    def draw(self, count: int, random: np.random.Generator) -> Draws:
        """Draws in opposite pairs."""
        with torch.no_grad():
            parts = [self._propose(part) for part in self._normals(count, random).split(_DRAWS)]
            points, own = (torch.cat(column) for column in list(zip(*parts, strict=True))[:2])
            reach = FARTHEST_OFFSET * self._offset_sd(points)
        return Draws(points.numpy(), own.clamp(-reach, reach).numpy())

    def _normals(self, count: int, random: np.random.Generator) -> Tensor:
        own = torch.tensor(random.standard_normal((count, len(self._alike))))
        own[1::2] = -own[:-1:2]
        return torch.cat([even_normals(count, self._space.dimension, random), own], 1)

    def _offset_sd(self, points: Tensor) -> Tensor:
        return torch.where(self._alike, _NO_SPREAD, self._space.offset_sd(points) + _NO_SPREAD)

    def _propose(self, normals: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Points, the offsets given them, and the log densities of both."""
        split = self._space.dimension
        points, density = self._guide.transform(normals[:, :split])
        sd, block = self._offset_sd(points), self._information[split:, split:]
        pull = self._gradient[split:] + block @ self._origin[split:]
        pull = pull - (points - self._origin[:split]) @ self._information[:split, split:]
        own, own_density = self._draw_own(sd, pull, normals[:, split:])
        return points, own, density, own_density

    def _model(self, normals: Tensor) -> None:
        cube = distributions.Uniform(normals.new_zeros(self._space.dimension), 1).to_event(1)
        with pyro.plate("draws", len(normals)):
            points = pyro.sample("point", cube)
            pyro.factor("prior", self._space.log_prior(points).sum(-1))
            sd = self._offset_sd(points)
            own = pyro.sample("own", distributions.Normal(0, sd, validate_args=False).to_event(1))
            move = torch.cat([points, own], 1) - self._origin
            pyro.factor("spikes", ((self._gradient - move @ self._information / 2) * move).sum(1))
            if self._selection:
                pyro.factor("selection", -self._selection.log_chance(own, sd))

    def _draw_from_guide(self, normals: Tensor) -> None:
        points, own, *densities = self._propose(normals)
        with pyro.plate("draws", len(normals)):
            pyro.sample("point", distributions.Delta(points, densities[0], event_dim=1))
            pyro.sample("own", distributions.Delta(own, densities[1], event_dim=1))

    def _climb(self, normals: Tensor) -> float:
        free, elbo = self._guide.free, Trace_ELBO(max_plate_nesting=1)
        lowest, best = math.inf, free.detach().clone()

        def loss() -> Tensor:
            nonlocal lowest, best
            if not free.abs().max() < _FARTHEST:
                raise _Overflow
            value = elbo.differentiable_loss(self._model, self._draw_from_guide, normals)
            value = value / len(normals)
            (free.grad,) = torch.autograd.grad(value, free)
            if value < lowest:
                lowest, best = value.item(), free.detach().clone()
            return value.detach()

        # A step of the line search can overflow; the best guide so far then stands.
        with torch.enable_grad(), suppress(_Overflow):
            torch.optim.LBFGS(
                [free], max_iter=_ITERATIONS, tolerance_change=2e-3, line_search_fn="strong_wolfe"
            ).step(loss)
        free.data = best
        return -lowest
