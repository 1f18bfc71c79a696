"""The switching model's likelihood and prior on given spikes, and their Laplace approximation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from latentpop.inference.markov.likelihood import HMM, Array, Likelihood
from latentpop.inference.switching import smoothness
from latentpop.inference.switching.information import Arrow, Covariance, information_of
from latentpop.inference.switching.model import Covariates, Design, hmm_of, library_of, slope_of


class Estimate(NamedTuple):
    """An estimate is one value of all that is fitted, such as the posterior's mode or a draw."""

    point: np.ndarray  # (dimension,) the `Parameters`
    spreads: np.ndarray  # (spreads,)
    covariates: Covariates

    def hmm(self, design: Design) -> HMM[np.ndarray]:
        """Return the hidden Markov model that it stands for."""
        return hmm_of(design, design.split(self.point), self.covariates)


class Selection(NamedTuple):
    """Units that were kept for passing a least rate are a truncated sample of their population.

    So each one's likelihood is divided by the chance of passing, for a log-normal rate.
    """

    excess: np.ndarray  # (populations,) the units' mean log rate, less the log of the least

    def _margins(self, design: Design, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Return by how many sds the typical neuron passes the least rate, and that sd."""
        mean = design.split(estimate.point).rate @ design.members / design.members.sum(0)
        sd = design.split_spreads(estimate.spreads).rate
        return (self.excess - mean) / sd, sd

    def division(self, design: Design, estimate: Estimate) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the nats that it adds, and their slopes in the rate effects and in log(sd)."""
        (z, sd), units = self._margins(design, estimate), design.members.sum(0)
        ratio = np.exp(-(z**2 + np.log(2 * np.pi)) / 2 - log_ndtr(z))
        return -units @ log_ndtr(z), (ratio / sd)[design.population], units * z * ratio

    def share(self, design: Design, estimate: Estimate) -> np.ndarray:
        """Return the mean rate (populations,) of all neurons, over that of those which pass."""
        z, sd = self._margins(design, estimate)
        return np.exp(log_ndtr(z) - log_ndtr(z + sd))


class Laplace(NamedTuple):
    """This is what one E-step says of the posterior near an estimate."""

    arrows: list[Arrow]
    covariance: Covariance[np.ndarray]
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

    def log_likelihood(self, estimate: Estimate) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the spikes' log-likelihood, plus the parts of the prior that are not normal.

        Its slopes in the parameters (dimension,) and in the logs of the spreads follow.
        """
        design, parameters = self.design, self.design.split(estimate.point)
        hmm = hmm_of(design, parameters, estimate.covariates, self.is_coupled)
        value, by_hmm = self.likelihood.value_and_gradient(hmm)
        slope = slope_of(design, parameters, estimate.covariates, hmm, by_hmm)
        prior, by_gain = smoothness.log_prior(parameters.stimulus_gain, design.roughness)
        slope[design.places.stimulus_gain] += by_gain
        added, by_spreads = 0.0, np.zeros(len(estimate.spreads))
        if self.selection is not None:
            added, by_rate, by_sd = self.selection.division(design, estimate)
            slope[design.places.rate] += by_rate
            by_spreads[design.spread_places.rate] = by_sd
        return value + prior + added, slope, by_spreads

    def precision(self, spreads: Array) -> Array:
        """Return the prior's precision (dimension,), which is next to infinite for what is held."""
        library = library_of(spreads)
        return library.where(library.asarray(self.held), 1e16, self.design.prior_sd(spreads) ** -2)

    def laplace(self, estimate: Estimate, arrows: list[Arrow] | None = None) -> Laplace:
        """Approximate the posterior at the `estimate` by a normal.

        That takes an E-step, unless its `arrows` are given. They do not depend on the spreads.
        """
        design, covariates = self.design, estimate.covariates
        arrows = arrows or information_of(design, covariates, estimate.hmm(design), self.likelihood)
        precision = self.precision(estimate.spreads)
        covariance = Covariance(arrows, precision)
        volume = covariance.log_determinant() + np.log(precision).sum() / 2
        shares = estimate.spreads / design.spread_scale
        return Laplace(arrows, covariance, float(volume + (np.log(shares) - shares**2 / 2).sum()))
