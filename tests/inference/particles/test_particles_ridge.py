"""The ridge of a circuit with many unknowns, against a closed form and the particle filter."""

from pathlib import Path

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles.density import Density
from latentpop.inference.particles.emulator import Emulator
from latentpop.inference.particles.posterior import sampler_about
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import Likelihood, measure
from latentpop.inference.particles.reparameterisation import Tangent
from latentpop.inference.particles.ridge import Ridge, sheared, trace_ridge
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.sampler import Effort, sample

DATA = Path(__file__).parents[3] / "data"


def test_draws_from_the_traced_ridge_explain_the_spikes_where_straight_ones_do_not():
    tables, true = lp.Network.from_toml(DATA / "winner-take-all.toml").to_dict(), {}
    values = {"tau_mem": 0.02, "resting_potential": 14.4, "threshold": 3.7}
    for name, cell in tables["populations"].items():
        true |= {f"{name}.{key}": value for key, value in values.items()}
        cell |= {key: {"low": 0.4 * value, "high": 2 * value} for key, value in values.items()}
    network, random = lp.Network.from_dict(tables), np.random.default_rng(0)
    recording = lp.simulate(network.fix(true), 5, observe=3, seed=0).recording
    transform = Transform(network, np.arange(9) // 3)
    problem = Problem(transform, recording, 0.001)
    point = transform.point(np.array([true[name] for name in network.unknowns]))
    found = measure(problem, Tangent.plain(point), np.zeros(9), problem.batches[0], 64, random)
    likelihood = found.quadratic.likelihood()

    def lost_nats(ridge):
        density = Density(Emulator(likelihood, ridge.bend), transform, None)
        draws = density.with_effects(random.permutation(ridge.sampler(density).points)[:24], random)
        draws = ridge.refine(draws)
        filtered = problem.log_likelihoods([*map(Estimate, *draws)], problem.batches[0], 32, random)
        return np.quantile(found.value - filtered, 0.75)

    plain = sampler_about(likelihood, transform, 256, random)
    assert lost_nats(trace_ridge(problem, likelihood, plain, random)) < 20 < lost_nats(Ridge(plain))


def test_a_sheared_sampler_fills_a_thin_curved_ridge():
    # Eight values are normal, and the ninth follows their squares to a ten-thousandth of its range.
    sds, origin, random = (
        np.append(np.full(8, 0.12), 1e-4),
        np.full(9, 0.5),
        np.random.default_rng(0),
    )

    def bend(moves):
        return np.outer((moves[:, :8] ** 2).sum(1) / 2, np.eye(9)[8])

    def log_density(points):
        return -(((points - origin + bend(points - origin)) / sds) ** 2).sum(1) / 2

    def plain(density):
        known = origin + 3 * np.vstack([np.diag(sds), -np.diag(sds)])
        return sample(density, known, Effort(1024, 12, 60), random, least_sd=0.01)

    points = sheared(plain, bend, origin)(log_density).points
    np.testing.assert_allclose(points[:, :8].std(0), 0.12, rtol=0.1)
    assert points[:, 8].mean() == pytest.approx(0.5 - 8 * 0.12**2 / 2, abs=0.004)
    assert log_density(points).mean() == pytest.approx(-9 / 2, abs=0.3)


def test_a_shift_across_the_ridge_does_not_change_the_gain():
    # With the second value at its best, a normal likelihood has the first one's marginal precision.
    information, origin = np.array([[5.0, 40], [40, 400]]), Estimate(np.zeros(2), np.zeros(0))
    likelihood = Likelihood(origin, np.zeros(2), information, 0 * information)
    ridge = Ridge(None, stiff=np.array([[0.0], [1]]))
    draws = Estimate(np.array([[0.5, 0.1], [-2, 0.3]]), np.zeros((2, 0)))
    for bend in (None, lambda moves: moves**2 @ [[0, 3], [0, 0]]):
        gains = ridge.gain(Emulator(likelihood, bend), draws)
        np.testing.assert_allclose(gains, -(5 - 40**2 / 400) * draws.point[:, 0] ** 2 / 2)
