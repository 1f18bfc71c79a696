"""The default model's posterior density, and its Laplace approximation at an estimate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from latentpop.inference.markov.likelihood import HMM, Likelihood
from latentpop.inference.switching import smoothness
from latentpop.inference.switching.expectations import expectations_of
from latentpop.inference.switching.information import Arrow, Covariance, information_of
from latentpop.inference.switching.model import Covariates, Design, hmm_of


class Estimate(NamedTuple):
    point: np.ndarray  # (dimension,) the `Parameters`
    spreads: np.ndarray  # (spreads,)
    covariates: Covariates

    def hmm(self, design: Design) -> HMM[np.ndarray]:
        hmm = hmm_of(design, design.split(torch.from_numpy(self.point)), self.covariates)
        return HMM._make(part.numpy() for part in hmm)


class Selection(NamedTuple):
    """Units that were kept for passing a least rate are a truncated sample of their population.

    So each one's likelihood is divided by the chance of passing, for a log-normal rate.
    """

    excess: np.ndarray  # (populations,) the units' mean log rate, less the log of the least

    def margins(self, design: Design, point: Tensor, spreads: Tensor) -> Tensor:
        """(populations,) by how many sds the typical neuron passes."""
        shares = torch.from_numpy(design.members / design.members.sum(0))
        typical = torch.from_numpy(self.excess) - design.split(point).rate @ shares
        return typical / design.split_spreads(spreads).rate

    def _at(self, design: Design, estimate: Estimate) -> np.ndarray:
        return self.margins(design, *map(torch.from_numpy, estimate[:2])).numpy()

    def slope(self, design: Design, estimate: Estimate) -> np.ndarray:
        """(populations,) what that division adds to the slope in the log of the rates' spread."""
        z = self._at(design, estimate)
        return design.members.sum(0) * z * np.exp(norm.logpdf(z) - norm.logcdf(z))

    def share(self, design: Design, estimate: Estimate) -> np.ndarray:
        """(populations,) the mean rate of all neurons, over that of those which pass."""
        z, sd = self._at(design, estimate), design.split_spreads(estimate.spreads).rate
        return np.exp(norm.logcdf(z) - norm.logcdf(z + sd))


class Laplace(NamedTuple):
    """What one E-step says of the posterior near an estimate."""

    arrows: list[Arrow]
    covariance: Covariance
    #: Added to `Density.log_joint`, this approximates the log marginal likelihood.
    log_volume: float


@dataclass(frozen=True, eq=False)
class Density:
    """A model and the spikes that it is fitted to. Parameters that are `held` do not move."""

    design: Design
    likelihood: Likelihood
    held: np.ndarray  # (dimension,)
    held_spreads: np.ndarray  # (spreads,)
    is_coupled: bool = True
    selection: Selection | None = None

    def holding(self, *places: np.ndarray) -> "Density":
        """With the parameters in these `places` held too."""
        held = self.held.copy()
        for part in places:
            held[part] = True
        return replace(self, held=held)

    def uncoupled(self) -> "Density":
        places = self.design.places
        return replace(self.holding(places.loop, places.synapse), is_coupled=False)

    def log_likelihood(self, point: Tensor, spreads: Tensor, covariates: Covariates) -> Tensor:
        """That of the spikes, with the parts of the prior that are not normal."""
        design, parameters = self.design, self.design.split(point)
        value = self.likelihood(hmm_of(design, parameters, covariates, self.is_coupled))
        value = value + smoothness.log_prior(parameters.stimulus_gain, design.roughness)
        if self.selection is None:
            return value
        margins = self.selection.margins(design, point, spreads)
        return value - torch.special.log_ndtr(margins) @ torch.from_numpy(design.members.sum(0))

    def precision(self, spreads: Tensor) -> Tensor:
        """(dimension,) of the prior, and next to infinite for what is held."""
        return torch.where(torch.from_numpy(self.held), 1e16, self.design.prior_sd(spreads) ** -2)

    def laplace(self, estimate: Estimate) -> Laplace:
        design, hmm = self.design, estimate.hmm(self.design)
        expected = expectations_of(self.likelihood, hmm)
        arrows = information_of(design, estimate.covariates, hmm, expected, self.likelihood)
        precision = self.precision(torch.from_numpy(estimate.spreads))
        covariance = Covariance(arrows, precision)
        volume = covariance.log_determinant() + precision.log().sum() / 2
        shares = estimate.spreads / design.spread_scale
        return Laplace(arrows, covariance, float(volume + (np.log(shares) - shares**2 / 2).sum()))
