"""The variational posterior of a fit by particles, in Pyro.

The model is the priors, the units as draws from their populations, and the quadratic likelihood
that the optimiser left. The guide draws a point, and then the units' offsets from their normal
distribution given that point.
Its noise is fixed, so the bound is smooth and L-BFGS can maximise it.
Neither Pyro's parameter store nor torch's global generator is touched.
"""

from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro.infer import Trace_ELBO
from scipy.optimize import minimize
from torch import Tensor

from latentpop.inference.particles.guide import Guide, even_normals, exact_offsets, rescaled_offsets
from latentpop.inference.particles.quadratic import FARTHEST_OFFSET, Likelihood, marginalise
from latentpop.inference.particles.selection import Selection
from latentpop.inference.particles.transform import Transform

#: The draws of the bound, and the steps of L-BFGS, which starts at the Laplace approximation.
_DRAWS, _ITERATIONS = 128, 40
#: The sd of offsets that are taken not to vary.
_NO_SPREAD = 1e-5
#: In the guide's first sds: how far it may move, and the slope (nats) at which it has arrived.
_FARTHEST, _TOLERANCE = 12.0, 0.03
#: The most offsets for which every draw can afford a factorisation of its own.
_FEW = 64


class Draws(NamedTuple):
    points: np.ndarray  # (draws, dimension), in the likelihood's coordinates
    own: np.ndarray  # (draws, own)


class Approximation:
    """The best guide for a likelihood. Offsets that are `alike` (own,) are held at 0."""

    def __init__(
        self,
        likelihood: Likelihood,
        transform: Transform,
        selection: Selection | None,
        random: np.random.Generator,
        alike: np.ndarray | None = None,
    ) -> None:
        self.likelihood, (point, own) = likelihood, likelihood.origin
        self._transform, self._selection = transform, selection
        self._alike = torch.tensor(np.zeros(len(own), bool) if alike is None else alike)
        self._origin = torch.tensor(np.append(point, own))
        self._gradient, self._information = map(torch.tensor, likelihood[1:3])
        marginal = marginalise(likelihood, transform, point)
        is_spread = np.count_nonzero(marginal.sd_slopes[:, ~self._alike.numpy()], axis=1) > 0
        self._guide = Guide(point, marginal.precision, is_spread)
        (sd,) = self._offset_sd(torch.tensor(point[None]))
        block = self._information[transform.dimension :, transform.dimension :]
        self._draw_own = exact_offsets(block) if len(sd) <= _FEW else rescaled_offsets(block, sd)
        normals = self.normals(max(_DRAWS, 6 * transform.dimension), random)
        #: The evidence lower bound, relative to the likelihood at its origin.
        self.bound = self._maximise(torch.tensor(normals))

    def normals(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Standard normals (count, dimension + own), in opposite pairs."""
        own = random.standard_normal((count, len(self._alike)))
        own[1::2] = -own[:-1:2]
        return np.hstack([even_normals(count, self._transform.dimension, random).numpy(), own])

    def normals_at(self, point: np.ndarray) -> np.ndarray:
        """The normals (dimension + own,) of a point, with the offsets at their mean given it."""
        return np.append(self._guide.invert(point), np.zeros(len(self._alike)))

    def transform(self, normals: np.ndarray) -> Draws:
        with torch.no_grad():
            parts = [self._propose(part) for part in torch.tensor(normals).split(_DRAWS)]
            points, own = (torch.cat(column) for column in list(zip(*parts, strict=True))[:2])
            reach = FARTHEST_OFFSET * self._offset_sd(points)
        return Draws(points.numpy(), own.clamp(-reach, reach).numpy())

    def _offset_sd(self, points: Tensor) -> Tensor:
        return torch.where(self._alike, _NO_SPREAD, self._transform.offset_sd(points) + _NO_SPREAD)

    def _propose(self, normals: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Points, the offsets given them, and the log densities of both."""
        split = self._transform.dimension
        points, density = self._guide.transform(normals[:, :split])
        sd, block = self._offset_sd(points), self._information[split:, split:]
        pull = self._gradient[split:] + block @ self._origin[split:]
        pull = pull - (points - self._origin[:split]) @ self._information[:split, split:]
        own, own_density = self._draw_own(sd, pull, normals[:, split:])
        return points, own, density, own_density

    def _model(self, normals: Tensor) -> None:
        cube = distributions.Uniform(normals.new_zeros(self._transform.dimension), 1).to_event(1)
        with pyro.plate("draws", len(normals)):
            points = pyro.sample("point", cube)
            pyro.factor("prior", self._transform.log_prior(points).sum(-1))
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

    def _maximise(self, normals: Tensor) -> float:
        free, elbo = self._guide.free, Trace_ELBO(max_plate_nesting=1)

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            free.data = torch.tensor(values).reshape(free.shape)
            with torch.enable_grad():
                value = elbo.differentiable_loss(self._model, self._draw_from_guide, normals)
                (gradient,) = torch.autograd.grad(value, free)
            return value.item() / len(normals), gradient.numpy().ravel() / len(normals)

        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "gtol": _TOLERANCE}
        bounds = [(-_FARTHEST, _FARTHEST)] * free.numel()
        found = minimize(loss, np.zeros(free.numel()), jac=True, bounds=bounds, options=options)
        free.data = torch.tensor(found.x).reshape(free.shape)
        return -float(found.fun)
