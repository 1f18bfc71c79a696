"""The density of the posterior of a fit by particles, as a model in Pyro.

With the emulated likelihood L, a point x and the units' effects b have the joint density

    p(x) Normal(b; 0, sd(x)) L(x, b) / P(selection).

Given x, the effects have a normal posterior q. So the joint density over q(b | x), at any b, is the
density of the point alone. Neither Pyro's parameter store nor torch's global generator is touched.
"""

import numpy as np
import pyro
import pyro.distributions as distributions
import torch
from pyro import poutine
from torch import Tensor

from latentpop.inference.particles.effects import exact_effects, rescaled_effects
from latentpop.inference.particles.emulator import Emulator
from latentpop.inference.particles.quadratic import FARTHEST_EFFECT
from latentpop.inference.particles.selection import Selection
from latentpop.inference.particles.transform import Estimate, Transform


class Density:
    """This is the log density of points. Effects that are `alike` (effects,) stay at 0."""

    def __init__(
        self,
        emulator: Emulator,
        transform: Transform,
        selection: Selection | None,
        alike: np.ndarray | None = None,
    ) -> None:
        self.emulator, self.transform, self.selection = emulator, transform, selection
        (point, effects), split = emulator.likelihood.origin, transform.dimension
        self._alike = torch.tensor(np.zeros(len(effects), bool) if alike is None else alike)
        self._gradient, self._information = map(torch.tensor, emulator.likelihood[1:3])
        (sd,), among = self._effect_sd(torch.tensor(point[None])), self._information[split:, split:]
        is_few = len(sd) <= 64  # then every draw can afford a factorisation of its own
        self._guide = exact_effects(among) if is_few else rescaled_effects(among, sd)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the log density (sets,) of `points` (sets, dimension), up to a constant."""
        inside = points.clip(1e-6, 1 - 1e-6)
        moves, sd, effects, log_guide = self._given(inside, np.zeros(len(self._alike)))
        joint = poutine.condition(self._model, {"effects": effects})
        trace = poutine.trace(joint).get_trace(torch.tensor(inside), moves, sd)
        trace.compute_log_prob()
        log_joint = sum(trace.nodes[site]["log_prob"] for site in trace.observation_nodes)
        return (log_joint - log_guide).numpy()

    def with_effects(self, points: np.ndarray, random: np.random.Generator | None) -> Estimate:
        """Add a draw of the effects to each point, or without `random` their mean."""
        shape = (len(points), len(self._alike))
        normals = random.standard_normal(shape) if random else np.zeros(shape)
        _, sd, effects, _ = self._given(points, normals)
        return Estimate(points, effects.clamp(-FARTHEST_EFFECT * sd, FARTHEST_EFFECT * sd).numpy())

    def _effect_sd(self, points: Tensor, least: float = 1e-5) -> Tensor:
        return torch.where(self._alike, least, self.transform.effect_sd(points) + least)

    def _given(self, points: np.ndarray, normals: np.ndarray) -> tuple[Tensor, ...]:
        """Return the moves without effects, the effects' prior sds, the effects and their log q."""
        none = np.zeros((len(points), len(self._alike)))
        moves = torch.tensor(self.emulator.moves(Estimate(points, none)))
        split, sd = self.transform.dimension, self._effect_sd(torch.tensor(points))
        pull = self._gradient[split:] - moves @ self._information[:, split:]
        return moves, sd, *self._guide(sd, pull, torch.tensor(none + normals))

    def _model(self, points: Tensor, moves: Tensor, sd: Tensor) -> None:
        pyro.factor("prior", self.transform.log_prior(points).sum(-1))
        normal = distributions.Normal(0, sd, validate_args=False)
        effects = pyro.sample("effects", normal.to_event(1))
        moves = moves + torch.cat([0 * points, effects], 1)
        pyro.factor("spikes", ((self._gradient - moves @ self._information / 2) * moves).sum(1))
        if self.selection:
            pyro.factor("selection", -self.selection.log_chance(effects, sd))
