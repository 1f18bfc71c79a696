"""The particle filter against enumeration, and its slopes against finite differences."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.optimize import em
from latentpop.inference.optimize.sites import Ridge
from latentpop.inference.particles import filter as particles
from latentpop.inference.particles.filter import Followers, ParticleFilter, observed_units
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.problem.segments import observe, thin
from latentpop.inference.problem.transform import Space
from latentpop.model.circuit import build_circuit
from latentpop.simulation.joint import log_joint
from latentpop.simulation.ladder import choose_ladder

STEP, STEPS, SIZE = 0.002, 7, 3
CELL = {"size": SIZE, "tau_mem": 0.004, "resting_potential": 5, "threshold": 0.5, "initial_rate": 0}
TINY = build_circuit(lp.Network({"E": CELL}, {"E": {"E": 3}}))
LADDER, HOME = choose_ladder(TINY, STEP), np.zeros(2, int)
TRAINS = [np.array([1, 4, 6]), np.array([4])]
RECORDING = lp.Recording.from_trains([(t + 0.5) * STEP for t in TRAINS], duration=STEPS * STEP)
SEEN = observe(RECORDING, HOME, np.zeros(1), STEP)
COUNTS = torch.tensor(list(product(range(SIZE + 1), repeat=STEPS)), dtype=torch.float64)


def enumerate_joint(first_threshold=0.0):
    """The joint log-probability of every activity, and that of the activity alone."""
    spikes = torch.zeros(len(COUNTS), STEPS, 2, dtype=torch.bool)
    for unit, train in enumerate(TRAINS):
        spikes[:, train, unit] = True
    offsets = torch.zeros(len(COUNTS), 2, 4, dtype=torch.float64)
    offsets[:, 0, 0] = first_threshold
    joint = log_joint(TINY, COUNTS[..., None], spikes, HOME, STEP, offsets=offsets, ladder=LADDER)
    return joint.total(), joint.activity.sum((1, 2))


def test_likelihood_and_smoother_agree_with_enumeration():
    joint, prior = enumerate_joint()
    posterior = torch.softmax(joint, 0)
    mean = (posterior @ COUNTS).numpy()
    assert float(prior.logsumexp(0)) == pytest.approx(0, abs=1e-4)
    assert abs(mean - (prior.exp() @ COUNTS).numpy()).max() > 0.2  # the spikes do matter

    units = observed_units(HOME, np.zeros((2, 4)))
    run = ParticleFilter(TINY, units, SEEN, LADDER, 60_000, np.random.default_rng(0))
    likelihood, smoothed, drawn = run.smooth(SEEN.segments[0], 1, 4000)
    assert likelihood == pytest.approx(float(joint.logsumexp(0)), abs=0.04)
    np.testing.assert_allclose(smoothed[:, 0], mean, atol=0.03)
    silent = (posterior @ (COUNTS == 0).double()).numpy()
    np.testing.assert_allclose((drawn[:, 0] == 0).mean(1), silent, atol=0.04)


def test_a_units_slope_agrees_with_the_difference_of_enumerations():
    nudge = 0.01
    exact = (enumerate_joint(nudge)[0].logsumexp(0) - enumerate_joint()[0].logsumexp(0)) / nudge
    offsets = np.zeros((3, 4))
    offsets[2, 0] = nudge
    followers = Followers(np.array([0, 1, 0]), np.zeros(3, int), offsets, 2)
    run = ParticleFilter(TINY, followers, SEEN, LADDER, 60_000, np.random.default_rng(0))
    first, _, shadow = run.filter(SEEN.segments).followers.sum(0)
    assert (shadow - first) / nudge == pytest.approx(float(exact), rel=0.03)


@pytest.mark.parametrize("axis", range(4))
def test_twins_slopes_agree_with_differences_of_the_likelihood(axis, monkeypatch):
    monkeypatch.setattr(particles, "_SHORTEST_MEMORY", 1e6)
    monkeypatch.setattr(particles, "_MEMORY", 1e6)  # forgetting holds only on average
    free = {"low": -20, "high": 20}
    cell = {"size": 300, "tau_mem": 0.01, "resting_potential": 8, "initial_rate": 20}
    network = lp.Network(
        {"E": {**cell, "threshold": free, "tau_syn": 0.004}},
        {"E": {"E": free}},
        shared_inputs={"x": {"tau": {"low": 0.001, "high": 1}, "gain": {"E": free}}},
    )
    true = dict(zip(network.unknowns, (2.0, -8.0, 0.01, 3.0), strict=True))
    recording = lp.simulate(network.fix(true), 0.04, observe=8, trials=10).recording
    home, values = np.zeros(8, int), np.array([2.3, -6.0, 0.015, 2.5])
    move = np.eye(4)[axis] * [0.15, 1.5, 0.003, 0.3]
    seen, ladder = observe(recording, home, np.zeros(1), STEP), choose_ladder(TINY, STEP)

    def run(point, twins=()):
        units, random = observed_units(home, np.zeros((8, 4))), np.random.default_rng(1)
        twins = [build_circuit(network, twin) for twin in twins]
        circuit = build_circuit(network, point)
        filter_ = ParticleFilter(circuit, units, seen, ladder, 30_000, random, twins)
        trials = [filter_.filter([segment]) for segment in seen.segments]
        return np.array([(trial.twins if twins else trial.likelihood).sum() for trial in trials])

    # Trials are short, because the error of either estimate grows with their length.
    differences = (run(values + move) - run(values - move)) / 2
    slopes = run(values, [values + move / 50]) * 50
    assert np.linalg.norm(slopes - differences) < 0.1 * np.linalg.norm(differences)


def test_a_regular_units_slope_is_not_biased_by_its_curvature():
    cell = {"size": 100, "tau_mem": 0.02, "resting_potential": 20, "threshold": 8}
    network = lp.Network({"E": {**cell, "tau_mem_spread": 1e-5, "initial_rate": 45}})
    space = Space(network, np.zeros(1, int))
    problem = Problem.build(space, lp.simulate(network, 10, observe=1).recording, 0.001)
    at, segments = Estimate(space.middle(), np.zeros(2)), problem.observations.segments
    random = np.random.default_rng(0)
    _, site = em.expect(problem, Ridge(), em.blank_site(at, Ridge()), segments, 16, random)
    sides = [at._replace(own=np.array([0, side])) for side in (0.005, -0.005)]
    above, below = problem.likelihoods(sides, segments, 16, random)
    one_sided_bias = site.information[-1, -1] * em._SHADOW / 2
    assert site.gradient[-1] == pytest.approx((above - below) / 0.01, abs=one_sided_bias / 4)


@given(st.lists(st.integers(0, 400), max_size=40), st.integers(0, 30))
def test_thinning_keeps_a_spike_exactly_when_the_last_kept_one_allows(ticks, dead_ticks):
    ticks = np.sort(np.array(ticks, dtype=int))
    keep, last = thin(ticks * 1e-4, ticks // 10, dead_ticks * 1e-4), -1000
    for tick, is_kept in zip(ticks, keep, strict=True):
        assert is_kept == (tick - last >= dead_ticks and tick // 10 > last // 10)
        last = tick if is_kept else last


@given(st.floats(0.01, 45), st.integers(1, 40), st.integers(0, 100))
def test_segments_speak_for_every_step_and_spike_once(duration, grain, seed):
    times = np.append(np.random.default_rng(seed).uniform(0, duration, 50), [0, duration])
    recording = lp.Recording(times, np.arange(52) % 2, duration=duration)
    seen = observe(recording, HOME, np.zeros(1), STEP, grain)
    steps = [segment.origin + step for segment in seen.segments for step in segment.own]
    assert steps == list(range(len(steps)))
    assert len(steps) * STEP == pytest.approx(duration, abs=STEP)
    assert seen.count_spikes() + seen.too_close.sum() == 52
