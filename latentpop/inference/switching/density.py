"""The switching model's likelihood and prior on given spikes, and their Laplace approximation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from latentpop.inference.markov.likelihood import HMM, Likelihood
from latentpop.inference.switching import smoothness
from latentpop.inference.switching.information import Arrow, Covariance, information_of
from latentpop.inference.switching.model import Covariates, Design, hmm_of


class Estimate(NamedTuple):
    """An estimate is one value of all that is fitted, such as the posterior's mode or a draw."""

    point: np.ndarray  # (dimension,) the `Parameters`
    spreads: np.ndarray  # (spreads,)
    covariates: Covariates

    def hmm(self, design: Design) -> HMM[np.ndarray]:
        """Return the hidden Markov model that it stands for."""
        hmm = hmm_of(design, design.split(torch.from_numpy(self.point)), self.covariates)
        return HMM._make(part.numpy() for part in hmm)


class Selection(NamedTuple):
    """Units that were kept for passing a least rate are a truncated sample of their population.

    So each one's likelihood is divided by the chance of passing, for a log-normal rate.
    """

    excess: np.ndarray  # (populations,) the units' mean log rate, less the log of the least

    def margins(self, design: Design, point: Tensor, spreads: Tensor) -> Tensor:
        """Return by how many sds (populations,) the typical neuron passes the least rate."""
        shares = torch.from_numpy(design.members / design.members.sum(0))
        typical = torch.from_numpy(self.excess) - design.split(point).rate @ shares
        return typical / design.split_spreads(spreads).rate

    def _at(self, design: Design, estimate: Estimate) -> np.ndarray:
        return self.margins(design, *map(torch.from_numpy, estimate[:2])).numpy()

    def slope(self, design: Design, estimate: Estimate) -> np.ndarray:
        """Return what the division adds (populations,) to the slope in log(spread of the rate)."""
        z = self._at(design, estimate)
        return design.members.sum(0) * z * np.exp(norm.logpdf(z) - norm.logcdf(z))

    def share(self, design: Design, estimate: Estimate) -> np.ndarray:
        """Return the mean rate (populations,) of all neurons, over that of those which pass."""
        z, sd = self._at(design, estimate), design.split_spreads(estimate.spreads).rate
        return np.exp(norm.logcdf(z) - norm.logcdf(z + sd))


class Laplace(NamedTuple):
    """This is what one E-step says of the posterior near an estimate."""

    arrows: list[Arrow]
    covariance: Covariance
    log_volume: float  # added to the log joint density, it approximates the log marginal likelihood


@dataclass(frozen=True, eq=False)
class Density:
    """A density is a model with its spikes. Parameters and spreads that are held do not move."""

    design: Design
    likelihood: Likelihood
    held: np.ndarray  # (dimension,)
    held_spreads: np.ndarray  # (spreads,)
    is_coupled: bool = True
    selection: Selection | None = None

    def holding(self, *places: np.ndarray, spreads: Sequence[np.ndarray] = ()) -> "Density":
        """Return it with the parameters in these `places` held too, and these `spreads`."""
        held, held_spreads = self.held.copy(), self.held_spreads.copy()
        for part in places:
            held[part] = True
        for part in spreads:
            held_spreads[part] = True
        return replace(self, held=held, held_spreads=held_spreads)

    def uncoupled(self) -> "Density":
        """Return it without recurrence."""
        places = self.design.places
        return replace(self.holding(places.loop, places.synapse), is_coupled=False)

    def log_likelihood(self, point: Tensor, spreads: Tensor, covariates: Covariates) -> Tensor:
        """Return the spikes' log-likelihood, plus the parts of the prior that are not normal."""
        design, parameters = self.design, self.design.split(point)
        value = self.likelihood(hmm_of(design, parameters, covariates, self.is_coupled))
        value = value + smoothness.log_prior(parameters.stimulus_gain, design.roughness)
        if self.selection is None:
            return value
        margins = self.selection.margins(design, point, spreads)
        return value - torch.special.log_ndtr(margins) @ torch.from_numpy(design.members.sum(0))

    def precision(self, spreads: Tensor) -> Tensor:
        """Return the prior's precision (dimension,), which is next to infinite for what is held."""
        return torch.where(torch.from_numpy(self.held), 1e16, self.design.prior_sd(spreads) ** -2)

    def laplace(self, estimate: Estimate) -> Laplace:
        """Take an E-step at the `estimate`, and approximate the posterior there by a normal."""
        design, hmm = self.design, estimate.hmm(self.design)
        arrows = information_of(design, estimate.covariates, hmm, self.likelihood)
        precision = self.precision(torch.from_numpy(estimate.spreads))
        covariance = Covariance(arrows, precision)
        volume = covariance.log_determinant() + precision.log().sum() / 2
        shares = estimate.spreads / design.spread_scale
        return Laplace(arrows, covariance, float(volume + (np.log(shares) - shares**2 / 2).sum()))
