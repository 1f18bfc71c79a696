"""The variational posterior of a fit by particles, in Pyro.

The `guide` q draws a point x, and then the units' effects b from their normal distribution given x.
With L the quadratic likelihood that the optimiser left, it maximises the evidence lower bound

    E_q[log p(x) + log Normal(b; 0, sd(x)) + log L(x, b) - log P(selection) - log q(x, b)].

The same normals serve every evaluation, so L-BFGS can maximise the bound, from the Laplace
approximation. Neither Pyro's parameter store nor torch's global generator is touched.
"""

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro.infer import Trace_ELBO
from scipy.optimize import minimize
from torch import Tensor

from latentpop.inference.particles.guide import Guide, even_normals, exact_effects, rescaled_effects
from latentpop.inference.particles.quadratic import FARTHEST_EFFECT, Likelihood, marginalise
from latentpop.inference.particles.selection import Selection
from latentpop.inference.particles.transform import Estimate, Transform

#: The draws from which the bound is computed, at least.
_DRAWS = 128


class Approximation:
    """This is the best guide for a likelihood. Effects that are `alike` (effects,) stay at 0."""

    def __init__(
        self,
        likelihood: Likelihood,
        transform: Transform,
        selection: Selection | None,
        random: np.random.Generator,
        alike: np.ndarray | None = None,
    ) -> None:
        self.likelihood, (point, effects) = likelihood, likelihood.origin
        self._transform, self._selection = transform, selection
        self._alike = torch.tensor(np.zeros(len(effects), bool) if alike is None else alike)
        self._origin = torch.tensor(np.append(point, effects))
        self._gradient, self._information = map(torch.tensor, likelihood[1:3])
        marginal = marginalise(likelihood, transform, point)
        is_spread = np.count_nonzero(marginal.sd_slopes[:, ~self._alike.numpy()], axis=1) > 0
        self._guide = Guide(point, marginal.precision, is_spread)
        (sd,) = self._effect_sd(torch.tensor(point[None]))
        among = self._information[transform.dimension :, transform.dimension :]
        is_few = len(sd) <= 64  # then every draw can afford a factorisation of its own
        self._draw_effects = exact_effects(among) if is_few else rescaled_effects(among, sd)
        normals = self.normals(max(_DRAWS, 6 * transform.dimension), random)
        #: The evidence lower bound, relative to the likelihood at its origin.
        self.bound = self._maximise(torch.tensor(normals))

    def normals(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw standard normals (count, dimension + effects), in opposite pairs."""
        effects = random.standard_normal((count, len(self._alike)))
        effects[1::2] = -effects[:-1:2]
        return np.hstack([even_normals(count, self._transform.dimension, random).numpy(), effects])

    def normals_at(self, point: np.ndarray) -> np.ndarray:
        """Return the normals of a point, with the effects at their mean given that point."""
        return np.append(self._guide.invert(point), np.zeros(len(self._alike)))

    def transform(self, normals: np.ndarray) -> Estimate:
        """Turn standard normals (draws, dimension + effects) into draws from the guide."""
        with torch.no_grad():
            parts = [self._propose(part) for part in torch.tensor(normals).split(_DRAWS)]
            points, effects = (torch.cat(column) for column in list(zip(*parts, strict=True))[:2])
            reach = FARTHEST_EFFECT * self._effect_sd(points)
        return Estimate(points.numpy(), effects.clamp(-reach, reach).numpy())

    def _effect_sd(self, points: Tensor, least: float = 1e-5) -> Tensor:
        return torch.where(self._alike, least, self._transform.effect_sd(points) + least)

    def _propose(self, normals: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return points, the effects given them, and the log densities of both."""
        split = self._transform.dimension
        points, density = self._guide.transform(normals[:, :split])
        sd, among = self._effect_sd(points), self._information[split:, split:]
        pull = self._gradient[split:] + among @ self._origin[split:]
        pull = pull - (points - self._origin[:split]) @ self._information[:split, split:]
        effects, effect_density = self._draw_effects(sd, pull, normals[:, split:])
        return points, effects, density, effect_density

    def _model(self, normals: Tensor) -> None:
        cube = distributions.Uniform(normals.new_zeros(self._transform.dimension), 1).to_event(1)
        with pyro.plate("draws", len(normals)):
            points = pyro.sample("point", cube)
            pyro.factor("prior", self._transform.log_prior(points).sum(-1))
            sd = self._effect_sd(points)
            normal = distributions.Normal(0, sd, validate_args=False)
            effects = pyro.sample("effects", normal.to_event(1))
            move = torch.cat([points, effects], 1) - self._origin
            pyro.factor("spikes", ((self._gradient - move @ self._information / 2) * move).sum(1))
            if self._selection:
                pyro.factor("selection", -self._selection.log_chance(effects, sd))

    def _draw_from_guide(self, normals: Tensor) -> None:
        points, effects, *densities = self._propose(normals)
        with pyro.plate("draws", len(normals)):
            pyro.sample("point", distributions.Delta(points, densities[0], event_dim=1))
            pyro.sample("effects", distributions.Delta(effects, densities[1], event_dim=1))

    def _maximise(self, normals: Tensor, iterations: int = 40) -> float:
        free, elbo = self._guide.free, Trace_ELBO(max_plate_nesting=1)

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            free.data = torch.tensor(values).reshape(free.shape)
            with torch.enable_grad():
                value = elbo.differentiable_loss(self._model, self._draw_from_guide, normals)
                (gradient,) = torch.autograd.grad(value, free)
            return value.item() / len(normals), gradient.numpy().ravel() / len(normals)

        # The guide may move this many of its initial sds, and stops below this slope for each sd.
        farthest, tolerance = 12.0, 0.03
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "gtol": tolerance}
        bounds = [(-farthest, farthest)] * free.numel()
        found = minimize(loss, np.zeros(free.numel()), jac=True, bounds=bounds, options=options)
        free.data = torch.tensor(found.x).reshape(free.shape)
        return -float(found.fun)
