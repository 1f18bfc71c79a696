"""The arrow's factor against dense algebra, the optimiser, and the guide against a sampler."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from pyro.distributions import transforms
from pyro.infer import MCMC, NUTS
from scipy.optimize import minimize

import latentpop as lp
from latentpop.inference.stimuli.times import StimulusTimes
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


def test_the_arrows_root_is_that_of_the_dense_matrix(small):
    density, (estimate, *_) = small
    density = replace(density, held=np.zeros_like(density.held))
    laplace, size = density.laplace(estimate), density.design.dimension
    dense = torch.diag(density.precision(torch.tensor(estimate.spreads)))
    for arrow in laplace.arrows:
        for shared, information in zip(arrow.shared, arrow.on_shared, strict=True):
            dense[shared[:, None], shared] += information
        for member, local in enumerate(arrow.local):
            shared = arrow.shared[arrow.group[member]]
            dense[local[:, None], local] += arrow.on_local[member]
            dense[local[:, None], shared] += arrow.on_both[member]
            dense[shared[:, None], local] += arrow.on_both[member].T
    covariance, axes = laplace.covariance, torch.eye(size, dtype=torch.float64)
    root = torch.stack([covariance.colour(axis) for axis in axes], 1)
    np.testing.assert_allclose(root @ root.T, dense.inverse(), atol=1e-8)
    np.testing.assert_allclose(
        torch.stack([*map(covariance.whiten_gradient, axes)]), root, atol=1e-9
    )
    np.testing.assert_allclose(covariance.variances(), dense.inverse().diagonal(), rtol=1e-7)
    assert covariance.log_determinant().item() == pytest.approx(-dense.logdet().item() / 2)


def test_a_converged_run_leaves_another_optimiser_nothing_to_gain(small):
    density, optimum = small
    design, estimate, is_free = density.design, optimum.estimate, torch.tensor(~density.held)
    spreads = torch.tensor(estimate.spreads)

    def loss(values):
        point = torch.tensor(values, requires_grad=True)
        scores = (point - torch.tensor(design.prior_mean)) / design.prior_sd(spreads)
        value = scores @ scores / 2 - density.log_likelihood(point, spreads, estimate.covariates)
        return value.item(), (torch.autograd.grad(value, point)[0] * is_free).numpy()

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
