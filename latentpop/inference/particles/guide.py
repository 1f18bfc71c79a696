"""The variational family for points in the unit cube.

A logit-normal would bend the straight, narrow ridges along which parameters trade off. Here each
coordinate is normal given the ones before it, and is cut off at the ends of its range. That keeps
every correlation, and includes the flat posterior and the one pressed against a bound.

A spread that few units show has a long upper tail, and the larger it is, the less they say of their
population. So the noise first passes through an autoregressive flow, which skews each coordinate
(Jones and Pewsey 2009) and lets its scale depend on others, with the spreads first.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.stats import norm, qmc, truncnorm
from torch import Tensor

#: Keeps a point off the ends of its range, where its logit is infinite.
_EDGE = 1e-6
#: This takes the effects' prior sds, the linear term of their likelihood and standard normals, all
#: (draws, effects). It returns draws of the effects and their log densities.
EffectGuide = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Guide:
    """A guide begins as the normal of this `centre` and `precision`, and `free` reshapes it."""

    def __init__(self, centre: np.ndarray, precision: np.ndarray, is_spread: np.ndarray) -> None:
        # The loosest coordinate comes first, since it is the first to meet its bounds.
        factor, pivots, _, _ = dpstrf(np.linalg.inv(precision), lower=True, tol=0.0)
        self._order, count = pivots - 1, len(centre)
        whitening = solve_triangular(np.tril(factor), np.eye(count), lower=True)
        self._centre, self._whitening = torch.tensor(centre[self._order]), torch.tensor(whitening)
        self._flow_order = np.argsort(~is_spread[self._order], kind="stable")
        #: Shears below the diagonal, log scales on it, and above it their slopes in the noise that
        #: comes earlier in the flow. Then a column of shifts, and one of skews.
        self.free = torch.zeros(count, count + 2, dtype=torch.float64, requires_grad=True)

    def _log_scales(self, normals: Tensor) -> Tensor:
        slopes = normals[..., self._flow_order] @ torch.triu(self.free[:, :-2], 1)
        return torch.tanh(slopes)[..., np.argsort(self._flow_order)]

    def _flow(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise after the flow, and its log density ratio (draws,) to plain normals."""
        skew, root = torch.tanh(self.free[:, -1]), torch.sqrt(1 + normals**2)
        log_scales = self._log_scales(normals)
        noise = (normals + skew * (root - 1)) * log_scales.exp()
        log_slopes = log_scales + torch.log1p(skew * normals / root)
        return noise, ((noise**2 - normals**2) / 2 - log_slopes).sum(1)

    def _scores(self) -> tuple[Tensor, Tensor]:
        """Return A and b, where A x + b is each coordinate's sds from its conditional mean."""
        count = len(self._centre)
        shear = torch.tril(self.free[:, :count], -1) + torch.eye(count)
        rows = torch.exp(-self.free.diagonal())[:, None] * shear @ self._whitening
        return rows, -rows @ self._centre - self.free[:, count]

    @torch.no_grad()
    def invert(self, point: np.ndarray) -> np.ndarray:
        """Return the standard normals (dimension,) that `transform` takes to this point."""
        rows, offset = (part.numpy() for part in self._scores())
        ordered, widths = point[self._order], rows.diagonal()
        low = offset + np.tril(rows, -1) @ ordered
        quantiles = truncnorm.cdf(low + widths * ordered, low, low + widths)
        noise = torch.tensor(norm.ppf(quantiles.clip(_EDGE, 1 - _EDGE)))
        normals, skews = torch.zeros_like(noise), self.free[:, -1]
        for i in self._flow_order.tolist():
            scaled = noise[i] / self._log_scales(normals)[i].exp()
            skewed = scaled * skews[i].cosh() + skews[i].sinh()
            normals[i] = torch.sinh(skewed.asinh() - skews[i])
        return normals.numpy()

    def transform(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Turn standard normals (draws, dimension) into points, and return their log densities."""
        count, (rows, offset) = len(self._centre), self._scores()
        # Column i holds how many sds coordinate i would lie from its mean if it were 0.
        lowest = offset.expand(len(normals), count)
        noise, density = self._flow(normals)
        quantiles, columns = torch.special.ndtr(noise), []
        for i in range(count):
            low, width = lowest[:, i], rows[i, i]
            score, log_mass = _truncated_normal(low, low + width, quantiles[:, i])
            columns.append(((score - low) / width).clamp(_EDGE, 1 - _EDGE))
            lowest = lowest + columns[-1][:, None] * rows[:, i]
            density = density - score**2 / 2 + torch.log(width) - log_mass
        points = torch.stack(columns, -1)[:, np.argsort(self._order)]
        return points, density - count * math.log(2 * math.pi) / 2


def _truncated_normal(low: Tensor, high: Tensor, quantile: Tensor) -> tuple[Tensor, Tensor]:
    """Return a quantile of the standard normal between two bounds, and the log mass there."""
    # Only the lower tail is represented precisely, so mirror intervals that lie in the upper one.
    mirrored = low + high > 0
    near = torch.where(mirrored, -low, high)
    far = torch.where(mirrored, -high, low)
    quantile = torch.where(mirrored, 1 - quantile, quantile).clamp(1e-9, 1 - 1e-9)
    log_near = torch.special.log_ndtr(near)
    ratio = torch.exp(torch.special.log_ndtr(far) - log_near).clamp(max=1 - 1e-12)
    log_share = torch.log(ratio + quantile * (1 - ratio))
    exact = torch.special.ndtri(torch.exp((log_near + log_share).clamp(-600, -1e-12)))
    # Beyond 30 sds the tail is exponential.
    score = torch.where(near < -30, near - log_share / near.clamp(max=-30), exact)
    return torch.where(mirrored, -score, score), log_near + torch.log1p(-ratio)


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


def even_normals(draws: int, dimension: int, random: np.random.Generator) -> Tensor:
    """Draw standard normals in opposite pairs, spread evenly, with exactly the unit covariance."""
    half = 2 ** math.ceil(math.log2(draws / 2))
    normals = norm.ppf(qmc.Sobol(dimension, rng=random).random(half).clip(1e-6, 1 - 1e-6))
    if half > 2 * dimension:
        root = np.linalg.cholesky(normals.T @ normals / half)
        normals = solve_triangular(root, normals.T, lower=True).T
    return torch.tensor(np.stack([normals, -normals], 1).reshape(-1, dimension)[:draws])
