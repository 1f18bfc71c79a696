"""Bringing an estimate's covariates up to date. Its effects make up for it, so no rate changes."""

import numpy as np
import torch

from latentpop.inference.markov.renewal import MODES, TRACES, steady_rates
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.model import covariates_of
from latentpop.simulation.renewal import mean_rate, shift_to_rate


def update_profiles(density: Density, estimate: Estimate) -> Estimate:
    """Describe the states as they now are."""
    design, hmm, old = density.design, estimate.hmm(density.design), estimate.covariates
    rates = steady_rates(hmm.log_rate, hmm.recovery)
    profile, distance, *_ = covariates_of(design, rates, hmm.start[0])
    point = estimate.point.copy()
    p = design.split(point)
    p.preference[:] += p.gain[:, None] * (old.profile - profile)[design.population]
    p.switch[:] += p.mobility[1] * (distance - old.distance)
    point[density.held] = estimate.point[density.held]
    return Estimate(point, estimate.spreads, old._replace(profile=profile, distance=distance))


def update_compensation(density: Density, estimate: Estimate) -> Estimate:
    """Make each unit's rate effect that of an otherwise typical neuron with its mean rate."""
    design, hmm, point = density.design, estimate.hmm(density.design), estimate.point.copy()
    p, home, old = design.split(point), design.population, estimate.covariates
    own = [torch.tensor(part, requires_grad=True) for part in (hmm.log_rate, hmm.recovery)]
    occupancy = torch.from_numpy(hmm.start[0])
    rates = mean_rate(own[0], own[1], occupancy)
    by_state, by_age = (part.numpy() for part in torch.autograd.grad(rates.log().sum(), own))
    slopes = np.hstack([by_state, -by_age @ (MODES @ TRACES).T]) / (by_state.sum(1)[:, None] + 1e-9)

    typical = torch.from_numpy((p.log_rate[:, None] + p.level)[home] + p.rate[:, None])
    recovery = torch.from_numpy(-p.recovery[home] @ TRACES)
    shift = shift_to_rate(typical, recovery, occupancy, rates.detach()).numpy()
    p.rate[:] += shift
    effects = np.hstack([p.gain[:, None] * old.profile[home] + p.preference, p.unit_recovery])
    compensation = old.compensation + shift + ((old.slopes - slopes) * effects).sum(1)
    return Estimate(point, estimate.spreads, old._replace(compensation=compensation, slopes=slopes))
