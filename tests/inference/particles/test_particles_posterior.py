"""The posterior's draws and evidence against closed forms and quadrature."""

import numpy as np
import pyro.distributions as distributions
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag

import latentpop as lp
from latentpop.inference.particles.density import Density
from latentpop.inference.particles.emulator import Emulator
from latentpop.inference.particles.posterior import sampler_about
from latentpop.inference.particles.quadratic import Likelihood
from latentpop.inference.particles.selection import Selection
from latentpop.inference.particles.transform import Estimate, Transform

CELL = {"size": 100, "tau_mem": 0.02, "resting_potential": 0, "threshold": 0}
UNIT = {"low": 0, "high": 1}


def draws_from(likelihood, transform, count=8192):
    random, density = np.random.default_rng(0), Density(Emulator(likelihood), transform, None)
    points = sampler_about(likelihood, transform, count, random)(density).points
    return density.with_effects(points, random)


def normal(cell, peak, precision, effects, effect_sd, priors=None):
    """A normal likelihood for the point, and one measurement of each unit's offset."""
    transform = Transform(lp.Network({"E": {**CELL, **cell}}), np.zeros(len(effects), int), priors)
    point = np.clip(peak, 0.05, 0.95)
    information = block_diag(precision, np.eye(len(effects)) / effect_sd**2)
    gradient = information @ np.append(peak - point, np.zeros(len(effects)))
    origin = Estimate(point, np.array(effects, float))
    return Likelihood(origin, gradient, information, 0 * information), transform


def approximate(*arguments):
    return draws_from(*normal(*arguments))


@pytest.mark.parametrize("spread", [0, 0.2, 0.6])
def test_the_evidence_for_a_spread_agrees_with_quadrature(spread):
    random = np.random.default_rng(0)
    effects = random.normal(0, np.hypot(spread, 0.2), 12)
    cell, flat = {"threshold_spread": UNIT}, 1e-6 * np.eye(2)
    likelihood, transform = normal(cell, np.array([0.3, 0.5]), flat, effects, 0.2)
    sampler = sampler_about(likelihood, transform, 1024, random)
    full, alike = (
        sampler(Density(Emulator(likelihood), transform, None, np.full(12, is_alike))).log_evidence
        for is_alike in (False, True)
    )
    sds = np.hypot(np.linspace(0, 1, 2001), 0.2)
    by_spread = stats.norm.logpdf(effects[:, None], 0, sds).sum(0)
    assert full - alike == pytest.approx(np.log(np.exp(by_spread - by_spread[0]).mean()), abs=0.2)


def test_correlations_survive():
    covariance = 0.002 * np.array([[1, 0.95], [0.95, 1]])
    cell = {"resting_potential": UNIT, "threshold": UNIT, "threshold_spread": 1}
    draws = approximate(cell, np.array([0.4, 0.6]), np.linalg.inv(covariance), [0], 1)
    np.testing.assert_allclose(draws.point.mean(0), [0.4, 0.6], atol=0.003)
    np.testing.assert_allclose(np.cov(draws.point.T), covariance, rtol=0.06)


def test_a_peak_beyond_a_bound_gives_a_truncated_normal():
    cell = {"threshold": UNIT, "threshold_spread": 1}
    draws = approximate(cell, np.array([-0.1]), np.array([[100.0]]), [0], 1)
    exact = stats.truncnorm(1, 11, -0.1, 0.1).ppf([0.05, 0.5, 0.95])
    np.testing.assert_allclose(np.quantile(draws.point, [0.05, 0.5, 0.95]), exact, atol=0.004)


def test_a_normal_prior_combines_as_in_the_conjugate_formula():
    cell, priors = {"threshold": UNIT, "threshold_spread": 1}, {}
    priors["E.threshold"] = distributions.Normal(0.3, 0.05)
    draws = approximate(cell, np.array([0.6]), np.array([[400.0]]), [2.0], 1, priors)
    assert draws.point.mean() == pytest.approx(0.45, abs=0.003)
    assert draws.point.std() == pytest.approx(800**-0.5, rel=0.05)
    assert (draws.effects.mean(), draws.effects.var()) == pytest.approx(
        (1, 0.5), rel=0.1
    )  # shrunk by half


def test_a_spread_agrees_with_quadrature():
    effects = np.random.default_rng(1).normal(0, 0.4, 30)
    # The second coordinate is the population's sample mean, of which this likelihood says nothing.
    draws = approximate(
        {"threshold_spread": UNIT}, np.array([0.3, 0.5]), 1e-6 * np.eye(2), effects, 0.2
    )
    grid = np.linspace(0, 1, 2001)
    density = np.exp(stats.norm.logpdf(effects[:, None], 0, np.hypot(grid, 0.2)).sum(0))
    exact = np.interp([0.05, 0.5, 0.95], density.cumsum() / density.sum(), grid)
    np.testing.assert_allclose(np.quantile(draws.point[:, 0], [0.05, 0.5, 0.95]), exact, atol=0.02)


@pytest.mark.parametrize("ranges", [(10, 2), (4, 20)])  # either can be the looser within its range
def test_nine_units_leave_an_inverse_chi_spread_and_a_students_t_threshold(ranges):
    measured = np.random.default_rng(2).normal(ranges[0] / 2, 0.3, 9)  # each unit's, almost exactly
    cell = {
        "threshold": {"low": 0, "high": ranges[0]},
        "threshold_spread": {"low": 0, "high": ranges[1]},
    }
    transform = Transform(lp.Network({"E": {**CELL, **cell}}), np.zeros(9, int))
    design = np.hstack([np.tile([ranges[0], 0], (9, 1)), np.eye(9)])
    mode = Estimate(
        np.array([measured.mean(), measured.std()]) / ranges, measured - measured.mean()
    )
    likelihood = Likelihood(mode, np.zeros(11), 1e4 * design.T @ design, np.zeros((11, 11)))
    points = draws_from(likelihood, transform).point

    levels, squares = np.array([0.05, 0.5, 0.95]), 9 * measured.var()
    threshold, spread = np.quantile(points * ranges, levels, axis=0).T
    np.testing.assert_allclose(spread, np.sqrt(squares / stats.chi2.isf(levels, 7)), rtol=0.08)
    width = 2 * stats.t.ppf(0.95, 7) * np.sqrt(squares / 9 / 7)
    assert np.ptp(threshold) == pytest.approx(width, rel=0.08)


def test_the_chance_of_passing_a_minimum_rate_is_the_normal_tail():
    # Two Poisson units 0.3 mV above a population whose median neuron fires at e times the cut.
    selection = Selection(-torch.ones(1, 2), torch.tensor([2.0]), torch.tensor([0.7]))
    chance = selection.log_chance(torch.full((1, 2), 0.3), torch.full((1, 2), 0.8))
    assert chance.item() == pytest.approx(2 * stats.norm.logcdf(1 / 0.8), rel=1e-3)
