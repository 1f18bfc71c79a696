"""The correlation and the lag between populations, against the rates that made the spikes."""

import numpy as np
import pandas as pd
import pytest

from latentpop.inference.interactions import interaction_table
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal, Timing


@pytest.fixture
def between(spikes_of):
    """Measures two populations of six units, from their rates (trials, steps, 1)."""

    def measure(first, second, random, labels=None, signals=()):
        spikes = spikes_of(np.dstack([first, second]).repeat(6, 2), random)
        spikes, population = spikes.with_trial_labels(labels or {}), np.arange(12) // 6
        return interaction_table(spikes, "AB", population, signals, StimulusTimes()).iloc[0]

    return measure


@pytest.mark.parametrize("truth", [-0.6, 0.0, 0.8])
def test_the_correlation_is_that_of_the_rates_and_not_of_the_noisy_counts(
    between, telegraph, truth
):
    random, rows = np.random.default_rng(0), []
    for _ in range(20):
        x, z = (telegraph(60, 150, 0.1, random) for _ in range(2))
        rows.append(between(10 + 7 * x, 10 + 7 * (truth * x + (1 - truth**2) ** 0.5 * z), random))
    table = pd.DataFrame(rows)
    assert table["correlation"].mean() == pytest.approx(truth, abs=0.03)
    assert ((table["lower"] < truth) & (truth < table["upper"])).sum() >= 16


@pytest.mark.parametrize(("lag", "sign"), [(0.04, 1), (-0.02, 1), (0.07, -1)])
def test_a_positive_lag_means_that_the_source_leads(between, telegraph, lag, sign):
    random = np.random.default_rng(0)
    x = telegraph(1, 30_000, 0.08, random)
    row = between(12 + 10 * x, 12 + 10 * sign * np.roll(x, round(100 * lag), 1), random)
    assert row["lag"] == pytest.approx(lag, abs=0.005)
    assert row["lag_upper"] - row["lag_lower"] < 0.015


def test_a_common_response_is_no_interaction_even_if_it_depends_on_a_label(between, telegraph):
    random = np.random.default_rng(0)
    strength = random.integers(3, size=1200)
    response = 20 * np.outer(strength, np.arange(100) // 30 == 1)[..., None]
    rates = [10 + 7 * telegraph(1200, 100, 0.1, random) + response for _ in range(2)]
    labels = {"strength": strength, "clock": np.arange(1200) * 1.7}
    assert between(*rates, random)["lower"] > 0.4
    assert between(*rates, random, labels)["correlation"] == pytest.approx(0, abs=0.06)


def test_nor_is_a_common_response_to_events_in_one_long_trial(between, telegraph):
    random = np.random.default_rng(0)
    events = np.cumsum(random.integers(60, 140, 1200))
    response = 40 * np.convolve(np.bincount(events, minlength=125_000), np.ones(14))[:125_000]
    rates = [10 + 7 * telegraph(1, 125_000, 0.1, random) + response[:, None] for _ in range(2)]
    click = Signal("click", Timing(0.01 * events, np.ones(1200), True), (0.0, 0.14))
    assert between(*rates, random)["lower"] > 0.5
    assert between(*rates, random, signals=[click])["correlation"] == pytest.approx(0, abs=0.06)


def test_units_that_share_nothing_get_no_confident_correlation(between, telegraph):
    random = np.random.default_rng(0)
    x = 10 + 7 * telegraph(1, 6000, 0.1, random)
    table = pd.DataFrame([between(x, 0 * x + 10, random) for _ in range(10)])
    assert ((table["lower"] < 0) & (table["upper"] > 0)).sum() >= 8
    assert table["correlation"].abs().median() < 0.3
