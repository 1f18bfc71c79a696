"""The default fit's populations: who is in which, and how many there are."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import latentpop as lp
from latentpop.inference.switching import membership
from latentpop.inference.switching.membership import Profiles
from latentpop.validation.baseline import best_smoothing, correlation

CELL = {"size": 100, "tau_mem": 0.01, "resting_potential": 3, "refractory": 0.002}


@pytest.fixture(scope="module")
def rivals():
    """Two populations of leaky neurons, which one smooth input drives in opposite directions."""
    cells = {"A": {**CELL, "threshold": 1}, "B": {**CELL, "threshold": 0}}
    inputs = {"x": {"tau": 0.15, "gain": {"A": 1.5, "B": -1}}}
    return lp.simulate(lp.Network(cells, shared_inputs=inputs), 12, observe=4)


def relabelled(recording, labels=None):
    return lp.Recording(recording.times, recording.unit_index, populations=labels, duration=12)


def test_auto_finds_two_populations_and_their_activities(rivals, quiet_fit):
    fit = quiet_fit(relabelled(rivals.recording), populations="auto")
    assert fit.comparison["populations"][fit.comparison["chosen"]].item() == 2
    assert fit.units["population"].tolist() == ["P1"] * 4 + ["P2"] * 4
    assert (fit.units["probability"] > 0.99).all()
    activity = fit.activity.replace({"population": {"P1": "A", "P2": "B"}})
    smoothing = best_smoothing(rivals.recording, rivals.activity, 0.01).correlation
    assert correlation(activity, rivals.activity) > smoothing - 0.01


def test_labels_hold_and_the_other_units_join_them(rivals, quiet_fit):
    spikes = relabelled(rivals.recording, {0: "B", 1: "A", 2: "A", 4: "B", 5: "B"})
    assert "".join(quiet_fit(spikes, max_iterations=20).units["population"]) == "BAAABBBB"


def test_independent_units_share_nothing(quiet_fit):
    intervals = np.random.default_rng(0).gamma([[1], [1], [4], [4]], size=(4, 150))
    trains = 12 * intervals.cumsum(1) / intervals.sum(1, keepdims=True)
    fit = quiet_fit(lp.Recording.from_trains(trains), populations="auto")
    assert fit.comparison["populations"][fit.comparison["chosen"]].item() == 0
    assert fit.notes[0].startswith("No shared activity was found")
    assert set(fit.network.to_dict()) == {"populations"}
    assert fit.simulate(2, observe=0).activity["rate"].mean() == pytest.approx(12.5, rel=0.15)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 20))
def test_distinct_profiles_are_told_apart_whatever_the_units_rates(seed, count):
    random = np.random.default_rng(seed)
    homes = random.permutation(np.arange(3 * count) % count)
    rates = random.uniform(3, 30, (len(homes), 1)) * random.gamma(1, size=(count, 32))[homes]
    profiles = Profiles(random.poisson(5 * rates), np.full(rates.shape, 5.0))
    labels = np.full(len(homes), -1)
    (merged,) = (one for one in membership.merges(profiles, labels) if one.max() + 1 == count)
    found = membership.reassign(profiles, merged, labels)
    assert np.count_nonzero(pd.crosstab(found, homes)) == count


def test_a_silent_unit_could_be_anywhere():
    spikes = np.array([[90, 10], [80, 9], [10, 90], [9, 80], [0, 0]])
    profiles, labels = Profiles(spikes, np.ones((5, 2))), np.array([0, 0, 1, 1, -1])
    chances = membership.probabilities(profiles, np.array([0, 0, 1, 1, 0]), labels)
    np.testing.assert_allclose(chances, [[1, 0], [1, 0], [0, 1], [0, 1], [0.5, 0.5]], atol=1e-6)
