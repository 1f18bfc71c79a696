"""The normal posterior of the units' effects, given a point."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: This takes the effects' prior sds, the linear term of their likelihood and standard normals, all
#: (draws, effects). It returns draws of the effects and their log densities.
EffectGuide = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def _factor(information: Tensor, sd: Tensor) -> Tensor:
    """Factorise the posterior precision in units of the prior sd, which may then go to zero."""
    identity = torch.eye(len(information))
    return torch.linalg.cholesky(sd[..., None] * information * sd[..., None, :] + identity)


def _log_density(normals: Tensor, scales: Tensor) -> Tensor:
    return (-torch.log(scales) - normals**2 / 2 - math.log(2 * math.pi) / 2).sum(1)


def exact_effects(information: Tensor) -> EffectGuide:
    """Return the normal posterior of effects whose likelihood has this `information`."""

    def draw(sd: Tensor, pull: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        root = _factor(information, sd)
        half = torch.linalg.solve_triangular(root, (sd * pull)[..., None], upper=False)
        whole = torch.linalg.solve_triangular(root.mT, half + normals[..., None], upper=True)
        return sd * whole[..., 0], _log_density(normals, sd / root.diagonal(dim1=1, dim2=2))

    return draw


def rescaled_effects(information: Tensor, usual: Tensor) -> EffectGuide:
    """Return the posterior at the `usual` sds, with each effect rescaled as if only its sd moved.

    That is exact at the usual sds, and at all others if the effects are independent.
    """
    identity = torch.eye(len(usual), dtype=usual.dtype)
    root = usual * torch.linalg.solve_triangular(_factor(information, usual), identity, upper=False)
    covariance = root.T @ root
    informed = (1 - covariance.diagonal() / usual**2).clamp(0, 1)

    def draw(sd: Tensor, pull: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        ratio = 1 / (informed + (1 - informed) * (usual / sd) ** 2)
        effects = ratio * (pull @ covariance) + ratio.sqrt() * (normals @ root)
        return effects, _log_density(normals, ratio.sqrt() * root.diagonal())

    return draw
