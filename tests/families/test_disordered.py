"""The disordered network against its rate network, its two reductions and a stored matrix."""

import numpy as np
import pytest
import torch

from latentpop import families
from latentpop.errors import InputError
from latentpop.families.disordered import _Averages
from latentpop.families.simulation import simulate_family

MEAN, VARIANCE = 6.7668, 159.14  # of the rate at a standard normal potential


def network(**changes):
    return families.get("disordered", "test-size", **changes)


def run(family, duration=2.1, level="micro", **options):
    options = {"bin": 0.001, "observe": {"undriven": 500}, **options}
    return simulate_family(family, duration, level=level, **options)


def potentials(result, start=100):
    return result.final[0]["unit_potentials"][start:]


def phi(potential):
    return (np.tanh(potential - 2) + 1) / 0.02


def coupling(result):
    patterns = result.units.filter(like="pattern").to_numpy()
    matrix = patterns @ (phi(patterns) - MEAN).T / (VARIANCE * len(patterns))
    np.fill_diagonal(matrix, 0)
    return patterns, matrix


def distance(family):
    return np.abs(potentials(run(family)) - potentials(run(family, level="meso"))).mean()


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_the_factors_act_like_the_stored_matrix(level):
    result = run(network(size=41, patterns=3), 0.1, level, observe={"driven": 20, "undriven": 21})
    (patterns, matrix), kept = coupling(result), np.exp(-0.1)
    own, signals = potentials(result, 0), result.final[0]["signals"]
    counts = np.zeros(own.shape)
    np.add.at(counts, ((result.recording.times * 1000).astype(int), result.recording.unit_index), 1)
    output = counts * 1000 if level == "micro" else phi(own)
    outside = (signals[1:] - kept * signals[:-1]) @ patterns.T * (np.arange(41) < 20)
    expected = kept * own[:-1] + (1 - kept) * output[:-1] @ matrix.T + outside
    assert counts.sum() > 20
    np.testing.assert_allclose(own[1:], expected, atol=2e-4)


def test_the_series_for_the_feedback_matches_a_double_integral():
    averages = _Averages(network())
    assert (averages.mean, averages.variance) == pytest.approx((MEAN, VARIANCE), rel=5e-5)
    latents = np.array([[0.3, -0.5, 0.1], [4.0, -2.0, 0.5], [0, 3.0, 0], [0, 0, 0]])
    nodes = np.linspace(-7, 7, 401)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    feedback = averages.respond(torch.from_numpy(latents))[1].numpy()
    for index, own in np.ndenumerate(latents):
        rest = np.sqrt((latents[index[0]] ** 2).sum() - own**2)
        inner = phi(own * nodes[:, None] + rest * nodes) @ weights
        expected = weights @ ((phi(nodes) - MEAN) * inner) / VARIANCE
        assert feedback[index] == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module")
def rate_network():
    return run(network(), level="meso")


def test_d1_spikes_follow_the_rate_network(rate_network):
    spiking = run(network())
    delta = np.abs(potentials(spiking) - potentials(rate_network)).mean()
    assert 2.8 <= delta / np.sqrt(20 / 20000) <= 3.9
    rates = [own.activity.groupby("population")["rate"].mean() for own in (spiking, rate_network)]
    np.testing.assert_allclose(*rates, rtol=0.05)


@pytest.mark.slow
def test_d1_the_distance_falls_with_the_root_of_the_load():
    sizes = np.array([2000, 20000, 200000])
    deltas, loads = np.array([distance(network(size=size)) for size in sizes]), 20 / sizes
    assert 0.42 <= np.polyfit(np.log(loads), np.log(deltas), 1)[0] <= 0.58
    assert all(2.8 <= ratio <= 3.9 for ratio in (deltas / np.sqrt(loads))[1:])


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    reason="with 100 neurons per pattern the ratio is 3.4 to 4.5 over ten draws, 4.0 on average",
)
def test_d1_the_smallest_network_has_the_same_ratio():
    assert 2.8 <= distance(network(size=2000)) / np.sqrt(20 / 2000) <= 3.9


def test_d2_the_size_of_the_potentials(rate_network):
    predicted = network().potential_sds()
    assert predicted == pytest.approx({"driven": 4.22, "undriven": 1.058}, rel=0.002)
    late = rate_network.states.query("time >= 0.1")
    assert 1.0 <= np.sqrt((late["undriven_sd"] ** 2).mean()) <= 1.35
    assert np.sqrt((late["driven_sd"] ** 2).mean()) == pytest.approx(predicted["driven"], rel=0.05)


def test_many_patterns_give_the_predicted_sds_at_another_setting():
    family = network(size=2, patterns=400, threshold=1.5, noise=0.8, equation="fixed-rank")
    late = run(family, 0.5, "meso", observe=0).states.query("time >= 0.1")
    for name, sd in family.potential_sds().items():
        assert np.sqrt((late[f"{name}_sd"] ** 2).mean()) == pytest.approx(sd, rel=0.05)


def test_d3_the_rows_of_the_coupling_have_the_predicted_norm():
    matrix = coupling(run(network(size=2000, patterns=50), 0.001, observe=1000))[1]
    norm = np.linalg.norm(matrix, axis=1).mean()
    assert norm == pytest.approx(np.sqrt(50 / 2000 / VARIANCE), rel=0.05)


@pytest.mark.slow
def test_d3_no_two_neurons_are_alike():
    correlations = np.corrcoef(potentials(run(network(size=10000, patterns=50), 20.1, "meso")).T)
    assert 0.9 <= 50 * correlations[np.triu_indices(500, 1)].var() <= 1.6


def fixed_rank_error(size, seed):
    family = network(size=size, patterns=5)
    both = [
        potentials(run(own, 0.5, "meso", seed=seed, observe=500), 0)
        for own in (family, family.replace(equation="fixed-rank"))
    ]
    return np.sqrt(np.mean((both[0] - both[1]) ** 2))


@pytest.mark.slow
def test_d4_the_rate_network_approaches_the_fixed_rank_equation():
    small, large = (
        np.mean([fixed_rank_error(size, seed) for seed in range(8)]) for size in (2000, 128000)
    )
    assert large < min(0.12, small / 2)


def test_the_fixed_rank_equation_gives_the_activity_and_the_units_rates():
    family = network(size=50000, patterns=2)
    large, limit = (
        run(own, 0.3, "meso", observe=1000)
        for own in (family, family.replace(equation="fixed-rank"))
    )
    assert np.std(large.activity["rate"] - limit.activity["rate"]) < 1
    expected = phi(potentials(limit, 0)).sum(axis=0) / 1000
    counts = np.bincount(limit.recording.unit_index, minlength=2000)
    assert counts.sum() == pytest.approx(expected.sum(), abs=4 * np.sqrt(expected.sum()))
    assert ((counts - expected) ** 2).sum() / expected.sum() == pytest.approx(1, abs=0.2)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(InputError, match=r"step is too long for tau.*Set step"):
        run(network(), bin=0.01, step=0.01)
    with pytest.raises(InputError, match="size must be 2 or more"):
        network(size=1)
