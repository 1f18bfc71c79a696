"""The optimiser and the check of draws, on likelihoods that are known in closed form."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles.notes import on_convergence
from latentpop.inference.particles.optimise import Stage, maximise, optimise
from latentpop.inference.particles.posterior import find_posterior
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.quadratic import Likelihood, Quadratic, measure
from latentpop.inference.particles.reparameterisation import Tangent
from latentpop.inference.particles.score import Scores
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.support.progress import unreported

UNIT = {"low": 0, "high": 1}
CELL = {"size": 10, "tau_mem": 0.02, "resting_potential": UNIT, "threshold": UNIT}
NETWORK = lp.Network(
    {"E": {**CELL, "threshold_spread": 1}}, shared_inputs={"x": {"tau": 0.1, "gain": {"E": 1}}}
)
TRUE, START = np.array([0.4, 0.65, 0.0]), Estimate(np.array([0.85, 0.15]), np.zeros(1))


class Regression(Problem):
    """A linear regression in place of the filter, with Monte Carlo `noise` in its scores."""

    noise: float = 0.0
    scatter: float = 1.0  # of the residuals, where the model says 1
    bend: float = 0.0  # nats that the likelihood loses at a sd from its mode, in the fourth power
    curve: float = 0.0  # sds by which the ridge has turned aside at a sd from its mode

    def data(self, segments):
        random = np.random.default_rng([segment.trial for segment in segments])
        design = random.normal(0, 2, (400, 3))
        return design, design @ TRUE + self.scatter * random.standard_normal(400)

    def exact(self):
        """The least squares point and its sds."""
        design, targets = map(np.concatenate, zip(*map(self.data, self.batches), strict=True))
        return np.linalg.lstsq(design, targets)[0][:2], (design[:, :2] ** 2).sum(0) ** -0.5

    def scores(self, estimate, segments, particles, generators):
        design, targets = self.data(segments)
        residuals = targets - design @ np.concatenate(estimate)
        errors = (
            self.noise / particles**0.5 * each.normal(0, 2, design.shape) for each in generators
        )
        return [Scores(-(residuals**2) / 2, design * residuals[:, None] + e) for e in errors]

    def terms(self, estimates, batches, particles, random):
        design, targets = map(np.concatenate, zip(*map(self.data, batches), strict=True))
        (mode, sd), points = self.exact(), np.array([*map(np.concatenate, estimates)])
        scores = (points[:, :1] - mode[0]) / sd[0]
        points[:, 1:2] += self.curve * sd[1] * scores**2
        return -((targets - points @ design.T) ** 2) / 2 - self.bend * scores**4 / len(targets)


def regression(trials=1, **options):
    times = np.tile(np.arange(0, 10, 0.005), trials)
    recording = lp.Recording(times, 0 * times, trials=np.arange(trials).repeat(2000), duration=10)
    problem = Regression(Transform(NETWORK, np.zeros(1, int)), recording, 0.001)
    vars(problem).update(options)
    return problem


def optimum_of(problem, iterations=80, seed=0):
    stage = Stage("final", iterations, iterations, 0.3, problem.settings.fewest_particles)
    return optimise(problem, START, stage, np.random.default_rng(seed), unreported)


@pytest.mark.parametrize(
    "options", [{}, {"noise": 15}, {"trials": 6, "noise": 5}, {"scatter": 0.6}, {"scatter": 2}]
)
def test_the_mode_is_found_whether_or_not_the_information_is_the_curvature(options):
    problem = regression(**options)
    optimum, (mode, sd) = optimum_of(problem), problem.exact()
    assert optimum.converged
    assert optimum.history[-1] > optimum.history[0] + 100
    assert (abs(optimum.quadratic.estimate.point - mode) < 0.9 * sd).all()


def test_the_stated_monte_carlo_error_is_the_real_one_and_noise_calls_for_particles():
    problem = regression(noise=15)
    optima, (mode, sd) = [optimum_of(problem, seed=seed) for seed in range(20)], problem.exact()
    errors = [(optimum.quadratic.estimate.point - mode) / sd for optimum in optima]
    assert np.std(errors) == pytest.approx(np.mean([optimum.error for optimum in optima]), rel=0.4)
    assert min(optimum.particles for optimum in optima) > optimum_of(regression()).particles


def test_the_spread_of_effects_that_are_known_exactly_is_their_root_mean_square():
    cell = {**CELL, "resting_potential": 0, "threshold": 3, "threshold_spread": "spread"}
    network = lp.Network({"A": cell, "B": cell}, parameters={"spread": {"low": 0, "high": 4}})
    transform = Transform(network, np.arange(2).repeat(20))
    effects = np.random.default_rng(0).normal([[1], [-1]], 0.3, (2, 20))  # known almost exactly
    information = np.diag(1e4 * (np.arange(43) != transform.names.index("spread")))
    origin = Estimate(transform.middle(), effects.ravel())
    likelihood = Likelihood(origin, np.zeros(43), information, 0 * information)
    point, _ = maximise(likelihood, transform, 0.5)
    # The logit scale takes one more degree of freedom.
    expected = np.sqrt((effects**2).sum() / (effects.size - 1))
    spread = transform.values_at(point)[transform.names.index("spread")]
    assert spread == pytest.approx(expected, rel=0.02)


def test_an_optimiser_that_runs_out_says_so():
    optimum = optimum_of(regression(), iterations=2)
    assert (optimum.converged, len(optimum.history)) == (False, 2)
    assert optimum.moving > 3


def test_an_optimiser_whose_slopes_are_all_noise_gives_up_early_and_says_why():
    optimum = optimum_of(regression(noise=1e4))
    assert not optimum.converged
    assert len(optimum.history) < 10
    assert "too rough" in next(on_convergence(optimum, None))


def test_a_start_that_overflows_is_refused_by_name(monkeypatch):
    overflowed = Scores(np.full(1, np.nan), np.zeros((1, 3)))
    monkeypatch.setattr(Regression, "scores", lambda *_: [overflowed] * 2)
    with pytest.raises(lp.InputError, match=r"unstable.*narrow the couplings"):
        optimum_of(regression())


def test_noise_leaves_the_information_and_widens_the_likelihood():
    one = np.eye(1)
    tangent = optimum_of(regression(), 1).quadratic.tangent
    quadratic = Quadratic(tangent, None, np.ones(1), 500 * one, 100 * one, 40 * one)
    likelihood = quadratic.likelihood()
    assert 1 / likelihood.information.item() == pytest.approx(1 / 400 + 40 / 400**2, rel=1e-3)
    assert likelihood.gradient / likelihood.information[0] == pytest.approx(1 / 400, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_an_old_quadratic_that_is_mostly_noise_never_pushes_the_mode_further(seed):
    problem, random = regression(noise=200), np.random.default_rng(seed)
    here = Tangent.plain(TRUE[:2])
    old = measure(problem, here, TRUE[2:], problem.batches[0], 16, random).quadratic
    for move in random.normal(0, 0.1, (20, 3)):
        there = old.about(Tangent.plain(here.point + move[:2]), move[2:])
        assert (there.gradient - old.gradient) @ move < 1e-6


def posterior_of(problem):
    optimum, mode = optimum_of(problem), problem.exact()[0]
    # The filters at the mode define the best likelihood, so that is put at the true one.
    at = optimum.quadratic.about(Tangent.plain(mode), optimum.quadratic.effects)
    optimum = optimum._replace(quadratic=at)
    return optimum, find_posterior(problem, optimum, None, np.random.default_rng(0), unreported)


def test_the_draws_follow_a_curved_ridge_to_its_ends():
    problem = regression(curve=3)
    posterior, (mode, sd) = posterior_of(problem)[1], problem.exact()
    along, across = ((posterior.draws.point - mode) / sd).T
    assert posterior.is_checked
    assert posterior.passed > 0.9
    assert [along.std(), (across + 3 * along**2).std()] == pytest.approx([1, 1], abs=0.25)
    assert (across + 3 * along**2).mean() == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize(
    ("bend", "words"), [(0, None), (200, "far from normal"), (1e14, "Do not rely")]
)
def test_every_draw_explains_the_spikes_or_the_fit_says_otherwise(bend, words):
    problem = regression(bend=bend)
    (optimum, posterior), (mode, sd) = posterior_of(problem), problem.exact()
    said = list(on_convergence(optimum, posterior))
    assert [words in note for note in said] == [True] * bool(words)
    assert posterior.is_checked == (bend < 1e14)
    scores = (posterior.draws.point - mode) / sd
    if posterior.is_checked:
        assert scores[:, 1].std() == pytest.approx(1, abs=0.25)
        assert (bend * scores[:, 0] ** 4).max() < 6
