"""The particle filter against enumeration, and its guided proposal against the prior's."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.blocks import thin
from latentpop.inference.particles.filter import ParticleFilter, observed_units
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.proposal import look_ahead
from latentpop.inference.particles.segments import observe
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.model.circuit import build_circuit
from latentpop.simulation.joint import log_joint

STEP, STEPS, SIZE = 0.002, 7, 3
CELL = {"size": SIZE, "tau_mem": 0.004, "resting_potential": 5, "threshold": 0.5, "initial_rate": 0}
TINY = build_circuit(lp.Network({"E": CELL}, {"E": {"E": 3}}))
HOME = np.zeros(2, int)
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
    ages = SEEN.age_bins(TINY)
    joint = log_joint(TINY, COUNTS[..., None], spikes, HOME, STEP, offsets=offsets, age_bins=ages)
    return joint.total(), joint.activity.sum((1, 2))


def test_likelihood_and_smoother_agree_with_enumeration():
    joint, prior = enumerate_joint()
    posterior = torch.softmax(joint, 0)
    mean = (posterior @ COUNTS).numpy()
    assert float(prior.logsumexp(0)) == pytest.approx(0, abs=1e-4)
    assert abs(mean - (prior.exp() @ COUNTS).numpy()).max() > 0.2  # the spikes do matter

    units = observed_units(HOME, np.zeros((2, 4)))
    run = ParticleFilter(TINY, units, SEEN, 60_000, np.random.default_rng(0))
    likelihood, smoothed, drawn = run.smooth(SEEN.segments[0], 1, 4000)
    assert likelihood == pytest.approx(float(joint.logsumexp(0)), abs=0.04)
    np.testing.assert_allclose(smoothed[:, 0], mean, atol=0.03)
    silent = (posterior @ (COUNTS == 0).double()).numpy()
    np.testing.assert_allclose((drawn[:, 0] == 0).mean(1), silent, atol=0.04)


def test_a_units_slope_agrees_with_the_difference_of_enumerations():
    nudge = 0.01
    exact = (enumerate_joint(nudge)[0].logsumexp(0) - enumerate_joint()[0].logsumexp(0)) / nudge
    transform = Transform(lp.Network({"E": CELL}, {"E": {"E": 3}}), HOME)
    at, generators = Estimate(transform.middle(), np.zeros(2)), [np.random.default_rng(0)]
    (scores,) = Problem(transform, RECORDING, STEP).scores(at, SEEN.segments, 30_000, generators)
    assert scores.slopes[:, -2].sum() == pytest.approx(float(exact), rel=0.03)


def test_first_spikes_do_not_favour_hidden_neurons_that_are_like_the_recorded_ones():
    """Uncoupled units that fire regularly say nothing of their population's threshold."""
    cell = {"size": 200, "tau_mem": 0.02, "resting_potential": 14, "refractory": 0.004}
    truth = lp.Network({"E": {**cell, "threshold": 5}})
    recording = lp.simulate(truth, 0.2, observe=5, trials=40).recording
    transform = Transform(
        lp.Network({"E": {**cell, "threshold": {"low": 0, "high": 10}}}), np.zeros(5, int)
    )
    problem = Problem(transform, recording, STEP)
    alike = [transform.estimate([5 + own], np.tile([-own, 0, 0, 0], (5, 1))) for own in (-2, 0, 2)]
    segments, random = problem.observations.segments, np.random.default_rng(0)
    assert np.ptp(problem.log_likelihoods(alike, segments, 32, random)) < 0.1


def test_the_guided_proposal_keeps_the_likelihood_and_catches_onsets(monkeypatch):
    cell = {"size": 300, "tau_mem": 0.005, "resting_potential": 0, "threshold": -1}
    drive = {"x": {"tau": 0.5, "gain": {"E": 1.5}}}
    bursts = {
        "b": {"times": [0, 0.3, 0.4, 0.8, 0.9], "values": [0, 1, 0, 1, 0], "gain": {"E": 2.5}}
    }
    recording = lp.simulate(lp.Network({"E": cell}, stimuli=bursts), 1.2, observe=40).recording
    transform = Transform(lp.Network({"E": cell}, shared_inputs=drive), np.zeros(40, int))
    problem, at = Problem(transform, recording, STEP), Estimate(transform.middle(), np.zeros(40))

    def likelihoods(count, repeats):
        segments, random = problem.observations.segments, np.random.default_rng(0)
        return problem.log_likelihoods([at] * repeats, segments, count, random)

    guided, converged = likelihoods(64, 128), likelihoods(20_000, 1)[0]

    def without_drift(*arguments):
        ahead = look_ahead(*arguments)
        return ahead._replace(pace=0 * ahead.pace)

    monkeypatch.setattr("latentpop.inference.particles.filter.look_ahead", without_drift)
    blind = likelihoods(64, 128)
    assert likelihoods(20_000, 1)[0] == pytest.approx(converged, abs=1)
    assert 0 < converged - guided.mean() < (converged - blind.mean()) / 2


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
    steps = [segment.origin + step for segment in seen.segments for step in segment.core]
    assert steps == list(range(len(steps)))
    assert len(steps) * STEP == pytest.approx(duration, abs=STEP)
    assert sum(s.count_spikes() for s in seen.segments) + seen.too_close.sum() == 52
