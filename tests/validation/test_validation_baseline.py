import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation, smooth


@pytest.fixture
def recording():
    random = np.random.default_rng(0)
    return lp.Recording(
        random.uniform(0, 4, 300),
        random.integers(3, size=300),
        populations={0: "E", 1: "I", 2: "E"},
        duration=4,
    )


def test_away_from_the_ends_smoothing_is_a_gaussian_filter_of_the_pooled_rate(recording):
    counts, _ = np.histogram(recording.times[recording.unit_index != 1], 400, (0, 4))
    expected = gaussian_filter1d(counts / (2 * 0.01), 5)
    rates = smooth(recording, 0.01, 0.05).query("population == 'E'")["rate"]
    np.testing.assert_allclose(rates[20:-20], expected[20:-20], atol=1e-9)


@pytest.mark.parametrize("width", [0, 0.1, 100])
def test_a_steady_rate_stays_steady_at_the_ends_and_in_a_cut_bin(width):
    steady = lp.Recording.from_trains([np.arange(105) / 100], duration=1.05)
    np.testing.assert_allclose(smooth(steady, 0.1, width, ["E"])["rate"], [100] * 11)


def test_edges_open_a_bin_and_the_end_closes_the_last():
    spikes = lp.Recording.from_trains([[0, 0.3, 0.5]], duration=0.5)
    assert smooth(spikes, 0.1, 0, ["E"])["rate"].round().tolist() == [10, 0, 0, 10, 10]


def test_nothing_leaks_between_trials():
    spikes = lp.Recording([0.99], [1], trials=["a"], duration={"a": 1, "b": 0.5})
    rates = smooth(spikes, 0.1, 0.3, ["E"]).groupby("trial")["rate"]
    assert rates.size().to_dict() == {"a": 10, "b": 5}
    assert rates.max()["b"] == 0 < rates.min()["a"]


def test_correlation_matches_rows_whatever_their_order(recording):
    narrow, wide = smooth(recording, 0.01, 0.02), smooth(recording, 0.01, 0.2)
    shuffled = narrow.sample(frac=1, random_state=0)
    assert correlation(shuffled, wide) == pytest.approx(narrow["rate"].corr(wide["rate"]))
    own = wide["population"] == "I"
    expected = narrow["rate"][own].corr(wide["rate"][own])
    assert correlation(shuffled, wide, ["I"]) == pytest.approx(expected)


def test_a_flat_estimate_scores_zero(recording):
    truth = smooth(recording, 0.01, 0.1)
    assert correlation(truth.assign(rate=0.1), truth) == 0


def test_the_best_width_is_the_one_that_made_the_truth(recording):
    best = best_smoothing(recording, smooth(recording, 0.01, 0.05), 0.01)
    assert best == (0.05, pytest.approx(1))


def test_what_cannot_be_compared_is_refused(recording):
    truth = smooth(recording, 0.01, 0.1)
    with pytest.raises(lp.InputError, match="same bin for both"):
        correlation(smooth(recording, 0.02, 0.1), truth)
    with pytest.raises(lp.InputError, match="lacks the population 'X'"):
        correlation(truth, truth, ["X"])
    with pytest.raises(lp.InputError, match="never varies"):
        correlation(truth, truth.assign(rate=1.0))
    with pytest.raises(lp.InputError, match="not finite"):
        correlation(truth.assign(rate=np.nan), truth)
    with pytest.raises(lp.InputError, match="a population for each of the 3 units"):
        smooth(recording, 0.01, 0.1, ["E", None, "E"])
    with pytest.raises(lp.InputError, match="widths is empty"):
        best_smoothing(recording, truth, 0.01, widths=[])


def test_the_winner_take_all_baseline_has_its_known_value(shared):
    scores = []
    for folder in sorted((shared / "benchmarks" / "winner-take-all").iterdir()):
        truth = pd.read_csv(folder / "true-activity.csv.gz").assign(trial=0)
        truth = truth.melt(["trial", "time"], var_name="population", value_name="rate")
        estimate = smooth(lp.read(folder / "spikes.csv", duration=10), 0.004, 0.2)
        scores.append(correlation(estimate, truth, ["E1", "E2"]))
    assert np.mean(scores) == pytest.approx(0.797, abs=0.001)
