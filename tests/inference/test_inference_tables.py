"""The verdicts and the intervals that the methods share."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import poisson

import latentpop as lp
from latentpop.inference import tables
from latentpop.inference.markov.likelihood import Clock
from latentpop.inference.markov.smoother import Smoother, unit_levels


@pytest.mark.parametrize(
    ("odds", "verdict"),
    [
        (21, "varies"),
        (17, "probably varies"),
        (2, "cannot tell"),
        (1 / 2, "cannot tell"),
        (1 / 4, "no sign of a spread"),
    ],
)
def test_a_verdict_follows_the_odds_unless_no_two_units_can_be_compared(odds, verdict):
    for homes, said in (([0, 0, 1], verdict), ([0, 1], "too few units")):
        table = tables.heterogeneity_table({"gain": np.log(odds)}, np.array(homes))
        assert table["verdict"].tolist() == [said]


def test_a_band_of_counts_keeps_its_quantiles_and_has_room_for_one_rare_spike():
    means = np.array([0.01, 7.3])
    band = tables.count_band(10 * means, 10 * poisson.ppf([[0.05], [0.95]], means), spike=10)
    assert band.T.tolist() == [[0, 10], [30, 120]]


def mean_rates(counts, homes):
    """Those of units that fire these `counts` in one second."""
    trains = [(np.arange(count) + 0.5) / count for count in counts]
    levels = unit_levels(lp.Recording.from_trains(trains, duration=1), homes, homes.max() + 1)
    return Smoother.mean_rates(SimpleNamespace(**levels, clock=Clock(0.01, homes)))


@pytest.mark.parametrize("units", [3, 10])
def test_the_mean_rate_lies_in_its_interval_nine_times_in_ten(units):
    counts = 1 + np.random.default_rng(0).negative_binomial(4, 0.2, 500 * units)
    _, lower, upper = mean_rates(counts, np.arange(500).repeat(units))
    assert np.mean((lower < 17) & (upper > 17)) == pytest.approx(0.9, abs=0.04)


def test_one_unit_gives_its_mean_rate_no_interval():
    np.testing.assert_allclose(mean_rates([5], np.zeros(1, int)).ravel(), [5, np.nan, np.nan])
