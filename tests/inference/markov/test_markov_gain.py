"""The activity follows the spikes beyond the fitted states, and stays where they do."""

import itertools

import numpy as np
import pytest
from scipy.stats import nbinom

import latentpop as lp
from latentpop.inference.markov import gain
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.likelihood import smooth_chain
from latentpop.inference.markov.segments import Segment, Stimulation, Trains


@pytest.fixture(scope="module")
def record(poisson_trains):
    def make(rate, seed=0, trial=None):
        """Ten units at this rate, in trials of so many seconds if that is given."""
        whole = lp.Recording.from_trains(poisson_trains(rate, 10, seed), duration=len(rate) / 1000)
        if trial is None:
            return whole
        trials, times = np.divmod(whole.times, trial)
        return lp.Recording(times, whole.unit_index, trials=trials, duration=trial)

    return make


@pytest.fixture(scope="module")
def fit(record, up_and_down, quiet_fit):
    return quiet_fit(record(up_and_down(40)))


def in_bins(rate):
    return rate.reshape(-1, 10).mean(1)


def test_the_chain_agrees_with_enumeration():
    random = np.random.default_rng(0)
    evidence, start = random.normal(0, 1, (4, 3)), random.dirichlet(np.ones(3))
    transition, expected = random.dirichlet(np.ones(3), 3), np.zeros((4, 3))
    for path in map(np.array, itertools.product(range(3), repeat=4)):
        chance = start[path[0]] * transition[path[:-1], path[1:]].prod()
        expected[range(4), path] += chance * np.exp(evidence[range(4), path].sum())
    trains = Trains(lp.Recording([0.01], [0], duration=0.04), 0.01, np.ones(1), Stimulation())
    found = smooth_chain(
        trains.batch([Segment(0, 0, 1), Segment(0, 1, 4)]), evidence, transition, start
    )
    assert found == pytest.approx(expected / expected.sum(1, keepdims=True), abs=1e-5)


def test_the_evidence_is_that_of_a_negative_binomial():
    counts, expected = np.array([0, 3, 60]), np.array([0.5, 0.5, 4])
    means = expected[:, None] * gain.LEVELS
    exact = nbinom.logpmf(counts[:, None], gain._SHAPES, gain._SHAPES / (gain._SHAPES + means))
    assert np.ptp(gain._evidence(counts, expected) - exact, axis=1).max() < 0.01


@pytest.mark.parametrize("factor", [0.25, 2, 8])
def test_it_follows_a_lasting_change_of_all_rates(fit, record, up_and_down, factor):
    rate = factor * up_and_down(40, 1)
    activity, truth = fit.infer(record(rate, 1)), in_bins(rate)
    assert activity["rate"].mean() == pytest.approx(rate.mean(), rel=0.1)
    realised = np.random.default_rng(0).poisson(10 * truth) / 10  # of 1000 neurons in 10 ms
    assert np.mean((activity["lower"] <= realised) & (realised <= activity["upper"])) > 0.8


@pytest.mark.parametrize(("seconds", "height"), [(4, 50), (0.2, 200)])
def test_it_follows_one_event(fit, record, up_and_down, seconds, height):
    rate, event = up_and_down(40, 2), slice(20_000, 20_000 + round(1000 * seconds))
    rate[event] = height
    activity = fit.infer(record(rate, 2))
    inside = activity[activity["time"].between(20, 20 + seconds, "left")]
    assert inside["rate"].mean() == pytest.approx(height, rel=0.15)
    assert np.mean((inside["lower"] <= height) & (height <= inside["upper"])) > 0.8
    assert activity.drop(inside.index)["rate"].quantile(0.99) < 16


def test_it_follows_a_click_in_the_trials_that_have_it(fit, record, up_and_down):
    rate = up_and_down(120, 3).reshape(120, -1)
    rate[::2, 500:510] = 80
    at_click = fit.infer(record(rate.ravel(), 3, trial=1)).query("time == 0.5")["rate"]
    assert at_click.iloc[::2].mean() == pytest.approx(80, rel=0.25)
    assert at_click.iloc[1::2].mean() < 15


def test_neither_usual_spikes_nor_one_units_bursts_move_it(fit, record, up_and_down):
    usual = record(up_and_down(40, 4), 4)
    bursts = (np.arange(0.5, 40, 2)[:, None] + 0.004 * np.arange(12)).ravel()
    bursting = lp.Recording(
        np.append(usual.times, bursts), np.append(usual.unit_index, 0 * bursts), duration=40
    )
    for spikes in (usual, bursting):
        free, held = (
            infer_activity(fit._fitted, spikes, 0.01, has_gain=has)["rate"] for has in (True, False)
        )
        assert (abs(free / held - 1) > 0.1).mean() < 0.005


def test_the_hidden_neurons_fire_as_the_recorded_ones_under_brief_surges(
    record, up_and_down, quiet_fit
):
    rate = (up_and_down(30, 5) + 3) * np.where(np.arange(30_000) % 2000 < 100, 5, 1)
    fit = quiet_fit(recording := record(rate, 5))
    median = fit.traits.set_index("trait").loc["rate_median", "estimate"]
    assert median == pytest.approx(recording.rates.mean(), rel=0.05)
    assert fit.replicate(2000).recording.rates.mean() == pytest.approx(
        recording.rates.mean(), rel=0.1
    )
