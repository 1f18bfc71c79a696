"""The model-free test of sharing."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.covariances import halves_correlation


def poisson_units(rates, random):
    """Spikes at `rates` (units, bins of 100 ms) in Hz."""
    starts = 0.1 * np.arange(rates.shape[1])
    trains = [np.repeat(starts, counts) for counts in random.poisson(0.1 * rates)]
    trains = [np.sort(train + random.uniform(0.001, 0.099, len(train))) for train in trains]
    return lp.Recording.from_trains(trains, duration=0.1 * rates.shape[1])


def test_a_shared_rate_gives_the_correlation_of_theory():
    random = np.random.default_rng(0)
    recording = poisson_units(np.tile(random.choice([5.0, 15.0], 3000), (20, 1)), random)
    # A half's count has a shared variance of 25 and a Poisson variance of 10.
    assert halves_correlation(recording) == pytest.approx(25 / 35, abs=0.03)


@pytest.mark.parametrize("seed", range(10))
def test_independent_drifts_are_not_taken_for_sharing(seed):
    random = np.random.default_rng(seed)
    rates = 20 * np.exp(0.03 * random.standard_normal((4, 600)).cumsum(1))
    recording = poisson_units(rates, random)
    assert halves_correlation(recording) is None
