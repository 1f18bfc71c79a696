"""The arrow's factor against dense algebra, the optimiser, and the guide against a sampler."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pyro.distributions import transforms
from pyro.infer import MCMC, NUTS
from scipy.optimize import minimize

import latentpop as lp
from latentpop.inference.markov.likelihood import HMM
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.information import Covariance
from latentpop.inference.switching.optimise import optimise
from latentpop.inference.switching.posterior import fit_guide, model
from latentpop.inference.switching.problem import build_problem
from latentpop.inference.switching.settings import Settings
from latentpop.inference.switching.starts import start_of


@pytest.fixture(scope="module")
def small():
    """Five units under two states, with their mean recovery alone."""
    cell = {"size": 5, "tau_mem": 0.005, "resting_potential": 0, "threshold": -2.5}
    network = lp.Network(
        {"E": cell | {"threshold_spread": 0.5, "gain_spread": 0.2}},
        switching={"dwell": [0.3, 0.3], "level": {"E": [-1.5, 0.5]}},
    )
    recording = lp.simulate(network, 12, step=0.001).recording
    problem = build_problem(recording, np.zeros(5, np.int64), StimulusTimes(), states=2)
    places, spreads = problem.design.places, problem.design.spread_places
    density = problem.density(problem.everything).uncoupled()
    density = density.holding(places.unit_recovery, places.preference, places.opening)
    held = ~np.isin(np.arange(len(density.held_spreads)), [spreads.rate, spreads.gain])
    density = replace(density, held_spreads=held)
    start = start_of(density, 3.0, False, np.random.default_rng(0))
    return density, optimise(density, start, Settings(max_iterations=300))


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_the_arrows_root_is_that_of_the_dense_matrix(small, array):
    density, (estimate, *_) = small
    density = replace(density, held=np.zeros_like(density.held))
    arrows, size = density.laplace(estimate).arrows, density.design.dimension
    dense = np.diag(density.precision(estimate.spreads))
    for arrow in arrows:
        for shared, information in zip(arrow.shared, arrow.on_shared, strict=True):
            dense[shared[:, None], shared] += information
        for member, local in enumerate(arrow.local):
            shared = arrow.shared[arrow.group[member].argmax()]
            dense[local[:, None], local] += arrow.on_local[member]
            dense[local[:, None], shared] += arrow.on_both[member]
            dense[shared[:, None], local] += arrow.on_both[member].T
    covariance = Covariance(arrows, density.precision(array(estimate.spreads)))
    axes, inverse = array(np.eye(size)), np.linalg.inv(dense)
    root = np.stack([covariance.colour(axis) for axis in axes], 1)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-8)
    np.testing.assert_allclose(np.stack([*map(covariance.whiten_gradient, axes)]), root, atol=1e-9)
    np.testing.assert_allclose(covariance.variances(), inverse.diagonal(), rtol=1e-7)
    assert covariance.log_determinant().item() == pytest.approx(-np.linalg.slogdet(dense)[1] / 2)


@pytest.mark.parametrize("is_coupled", [True, False])
def test_the_slopes_in_every_parameter_and_spread_are_those_of_finite_differences(is_coupled):
    """The kernels have single precision, so a function that is linear in the HMM stands in."""
    random = np.random.default_rng(0)
    recording = lp.Recording(random.uniform(0, 2, 200), random.integers(5, size=200), duration=2)
    click = {"click": {"events": [0.5], "lags": [0, 0.01, 0.03, 0.1]}}
    homes = np.array([0, 1, 0, 1, 1])
    problem = build_problem(recording, homes, StimulusTimes(), click, states=3, min_rate=10)
    design, density = problem.design, problem.density(problem.everything)
    start = start_of(density, 3.0, True, random)
    covariates = start.covariates._replace(slopes=random.normal(0, 0.3, (5, 7)))
    point = start.point + random.normal(0, 0.5, design.dimension)
    # Each of these is beyond the end at which its effect is cut off.
    p = design.split(point)
    p.preference[0, 0], p.unit_recovery[1, 0], p.synapse[0], p.opening[0] = -25, 40, 4, -30
    weights = HMM._make(random.normal(size=part.shape) for part in start.hmm(design))
    weights = weights._replace(release=weights.release * is_coupled)

    def linear(hmm):
        return sum(np.vdot(*pair) for pair in zip(hmm, weights, strict=True)), weights

    likelihood = SimpleNamespace(value_and_gradient=linear)
    density = replace(density, likelihood=likelihood, is_coupled=is_coupled)

    def at(flat):
        point, logs = np.split(flat, [design.dimension])
        return density.log_likelihood(Estimate(point, np.exp(logs), covariates))

    flat = np.append(point, np.log(start.spreads))
    wanted = [(at(flat + step)[0] - at(flat - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(flat))]
    np.testing.assert_allclose(np.append(*at(flat)[1:]), wanted, rtol=1e-5, atol=1e-6)


def test_a_converged_run_leaves_another_optimiser_nothing_to_gain(small):
    density, optimum = small
    estimate, sd = optimum.estimate, density.design.prior_sd(optimum.estimate.spreads)

    def loss(point):
        value, slope, _ = density.log_likelihood(estimate._replace(point=point))
        scores = (point - density.design.prior_mean) / sd
        return scores @ scores / 2 - value, (scores / sd - slope) * ~density.held

    assert optimum.converged
    gained = loss(estimate.point)[0] - minimize(loss, estimate.point, jac=True).fun
    assert gained < Settings().tolerance


def test_the_guide_agrees_with_a_sampler_on_the_same_model(small):
    count, (density, (estimate, *_)) = 400, small
    design, random = density.design, np.random.default_rng(0)
    draws = fit_guide(density, estimate, Settings(), random).draw(random)
    drawn, spreads = (np.array([draw[field] for draw in draws]) for field in (0, 1))

    # In the units of the guide's draws, the sampler needs little warming up. It stays exact.
    free = {"point": drawn[:, ~density.held], "spreads": spreads[:, ~density.held_spreads]}
    root = torch.linalg.cholesky(torch.tensor(np.cov(free["point"].T)))
    whiten = {
        "point": transforms.LowerCholeskyAffine(torch.tensor(free["point"].mean(0)), root).inv,
        "spreads": transforms.ComposeTransform(
            [transforms.AffineTransform(0, 0.5), transforms.ExpTransform()]
        ).inv,
    }
    first = {name: whiten[name](torch.tensor(values[0])) for name, values in free.items()}
    kernel = NUTS(
        partial(model, density, estimate),
        transforms=whiten,
        adapt_mass_matrix=False,
        max_tree_depth=4,
    )
    sampler = MCMC(kernel, count, 40, initial_params=first, disable_progbar=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        sampler.run()
    samples = {name: values.numpy() for name, values in sampler.get_samples().items()}
    points = np.tile(estimate.point, (count, 1))
    points[:, ~density.held] = samples["point"]

    def summaries(points, spreads):
        places = design.places
        levels = points[:, places.log_rate] + points[:, places.level[0]]
        effects = points[:, [*places.recovery[0], *places.rate, *places.gain]]
        return np.column_stack([levels, effects, spreads])

    ours, theirs = summaries(drawn, free["spreads"]), summaries(points, samples["spreads"])
    assert (abs(ours.mean(0) - theirs.mean(0)) < 0.5 * theirs.std(0)).all()
    np.testing.assert_allclose(np.log(ours.std(0) / theirs.std(0)), 0, atol=np.log(1.5))


def test_unstable_feedback_gives_a_low_likelihood_and_slopes_that_are_numbers(small):
    density, (estimate, *_) = small
    hmm = estimate.hmm(density.design)
    unstable = hmm._replace(steady=np.array([[3.0, 20]]), coupling=np.array([[-10.0]]))
    value, slopes = density.likelihood.value_and_gradient(unstable)
    assert -np.inf < value < density.likelihood.value_and_gradient(hmm)[0] - 1000
    assert all(np.isfinite(part).all() for part in slopes)
