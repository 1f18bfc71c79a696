"""Binary networks against one update at a time, and against their mean fields."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from latentpop import families
from latentpop.errors import FitWarning, InputError
from latentpop.families.binary.network import update_in_order, wire
from latentpop.families.simulation import simulate_family

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*overstates the spike rate")


def network(preset="dense", **changes):
    """With times in mean intervals between updates."""
    return families.get("binary", preset, time_unit=1.0, **changes)


def balanced(degree, **changes):
    root = math.sqrt(degree)
    return network("balanced", in_degree=degree, coupling=-root, threshold=-0.305 * root, **changes)


def run(family, duration, level="micro", **options):
    return simulate_family(family, duration, level=level, **{"bin": 0.1, "observe": 0, **options})


def path(*arguments, **options):
    """The share that is on, or the overlap."""
    return run(*arguments, **options).states.iloc[:, 2].to_numpy()


def autocorrelation(values, lag):
    return np.corrcoef(values[:-lag], values[lag:])[0, 1]


@settings(max_examples=40)
@given(
    preset=st.sampled_from(["dense", "hopfield"]),
    links=st.sampled_from(["fixed", "independent"]),
    degree=st.integers(1, 11),
    turns=st.integers(1, 60),
    seed=st.integers(0, 1000),
)
def test_updates_in_a_block_equal_updates_one_at_a_time(preset, links, degree, turns, seed):
    random, off = np.random.default_rng(seed), -float(preset == "hopfield")
    graph = wire(network(preset, size=12, in_degree=degree, links=links), torch.ones(12), random)
    state = np.append(random.choice([1, off], 12), 0).astype(np.float32)
    chosen, bars = random.integers(12, size=turns), random.normal(degree / 2 * (1 + off), 1, turns)
    together = torch.tensor(state)
    before, after = update_in_order(
        together,
        graph,
        torch.tensor(chosen),
        lambda total: torch.where(total < torch.tensor(bars), 1.0, off),
    )
    for turn, neuron in enumerate(chosen):
        assert before[turn] == state[neuron]
        weights = 1 if graph.weights is None else graph.weights[neuron].numpy()
        total = (state[graph.partners[neuron].numpy()] * weights).sum()
        state[neuron] = 1 if total < bars[turn] else off
        assert after[turn] == state[neuron]
    np.testing.assert_array_equal(together, state)


def test_partners_are_distinct_and_never_oneself():
    graph = wire(network(size=30, in_degree=29), torch.ones(30), np.random.default_rng(0))
    for neuron, partners in enumerate(graph.partners.tolist()):
        assert sorted([*partners, neuron]) == list(range(30))


def test_uncoupled_neurons_relax_and_spike_as_a_two_state_chain():
    family, chance = network(coupling=0, size=20000, in_degree=1), expit(1)
    expected = chance + (0.9 - chance) * np.exp(-np.arange(30) / 10)
    np.testing.assert_allclose(path(family, 3, "meso"), expected, atol=1e-6)
    np.testing.assert_allclose(path(family, 3), expected, atol=0.012)
    rate = chance * (1 - chance - (0.9 - chance) * (1 - math.exp(-3)) / 3)
    assert run(family, 3, "meso").activity["rate"].mean() == pytest.approx(rate, rel=1e-5)
    assert run(family, 3).activity["rate"].mean() == pytest.approx(rate, rel=0.03)


@slow
def test_b1_the_error_falls_with_the_root_of_the_size():
    sizes, limit = [250, 1000, 4000, 16000], path(network(), 5, "meso")
    paths = [
        [path(network(size=size, in_degree=size // 10), 5, seed=seed) for seed in range(20)]
        for size in sizes
    ]
    errors = np.sqrt(((paths - limit) ** 2).mean(axis=(1, 2)))
    assert -0.65 <= np.polyfit(np.log(sizes), np.log(errors), 1)[0] <= -0.35


def test_b2_the_formulas_for_the_fluctuations():
    mean, variance, correlation_time, sample_variance = network().fluctuations()
    assert (mean, variance, sample_variance) == pytest.approx((0.3763, 0.1211, 0.2347), abs=1e-4)
    assert math.exp(-0.5 / correlation_time) == pytest.approx(0.379, abs=0.001)


@pytest.mark.parametrize(
    ("level", "duration", "bin"),
    [("meso", 4000, 0.5), pytest.param("micro", 10000, 0.1, marks=slow)],
)
def test_b2_the_mean_activity_fluctuates_as_predicted(level, duration, bin):
    family = network(finite_size=True, start=0.376)
    active = path(family, duration, level, bin=bin, step=bin)
    assert active.mean() == pytest.approx(0.3763, abs=0.002)
    assert 1000 * active.var() == pytest.approx(0.1211, rel=0.08)
    assert autocorrelation(active, round(0.5 / bin)) == pytest.approx(0.379, abs=0.03)


@slow
def test_b2_a_small_sample_does_not_feel_the_feedback():
    result = run(network(), 8, trials=100)
    samples = np.array([own["state"] for own in result.final]).reshape(-1, 20).mean(axis=1)
    assert 20 * samples.var() == pytest.approx(0.2347, rel=0.08)


BALANCED = {25: 0.3408, 100: 0.3266, 400: 0.3174}


@pytest.mark.parametrize("degree", BALANCED)
def test_b3_the_sparse_equation_of_the_balanced_network(degree):
    family = balanced(degree)
    assert family.stationary_state() == pytest.approx(BALANCED[degree], abs=1e-4)
    assert path(family, 10, "meso", bin=1, step=1)[-1] == pytest.approx(BALANCED[degree], abs=1e-4)


@slow
@pytest.mark.parametrize("degree", BALANCED)
def test_b3_the_balanced_network(degree):
    mean = path(balanced(degree), 105)[50:].mean()
    assert mean == pytest.approx(BALANCED[degree], abs=0.002)


def test_the_three_equations_differ_as_the_in_degree_says():
    assert network(in_degree=10, equation="sparse").stationary_state() == pytest.approx(
        0.3816, abs=1e-4
    )
    for links in ("fixed", "independent"):
        sparse, gaussian, dense = (
            network(in_degree=50, equation=equation, links=links).stationary_state()
            for equation in ("sparse", "gaussian", "dense")
        )
        assert abs(gaussian - sparse) < 0.1 * abs(dense - sparse)
    gaussian = balanced(400, equation="gaussian").stationary_state()
    assert gaussian == pytest.approx(BALANCED[400], abs=0.002)


@pytest.mark.parametrize(
    "family",
    [
        balanced(10, links="independent"),
        network(None, size=10000, in_degree=20, input_tau=2.0),
        network(size=10000, in_degree=20, coupling=-3, update="parallel", equation="sparse"),
        network("hopfield", size=20000, in_degree=10, patterns=2, links="independent"),
    ],
    ids=["independent", "common-input", "parallel", "hopfield-independent"],
)
def test_the_mean_field_follows_other_networks(family):
    np.testing.assert_allclose(path(family, 6), path(family, 6, "meso"), atol=0.025)


def test_the_hopfield_response_matches_enumeration():
    family, overlap, expected = network("hopfield", in_degree=3, patterns=3), 0.4, 0.0
    for signs in itertools.product([1, -1], repeat=9):
        chance = np.prod([(1 + overlap * sign) / 2 for sign in signs[:3]]) / 2**6
        expected += chance * math.tanh(4 * sum(signs) / 3)
    assert family.response(overlap) == pytest.approx(expected)


def test_b4_the_hopfield_equation():
    family = network("hopfield", update="parallel")
    steps = path(family, 4, "meso", bin=1)
    np.testing.assert_allclose(steps, [0.5, 0.649, 0.780, 0.866], atol=0.001)
    assert family.stationary_state() == pytest.approx(0.9338, abs=1e-4)
    assert family.replace(patterns=16).stationary_state() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("degree", "capacity"), [(20, 12), (100, 63)])
def test_the_capacity_at_zero_temperature(degree, capacity):
    family = network("hopfield", in_degree=degree, inverse_temperature=math.inf)
    slopes = [family.replace(patterns=capacity + more).response(1e-4) / 1e-4 for more in (0, 1)]
    assert slopes[0] > 1 > slopes[1]


@pytest.mark.parametrize("update", ["parallel", pytest.param("sequential", marks=slow)])
@pytest.mark.parametrize(
    ("patterns", "tolerance"), [(5, 0.025), pytest.param(16, 0.05, marks=slow)]
)
def test_b4_hopfield_retrieval(update, patterns, tolerance):
    family = network("hopfield", update=update, patterns=patterns)
    micro, meso = (path(family, 31, level, bin=1) for level in ("micro", "meso"))
    np.testing.assert_allclose(micro, meso, atol=tolerance)
    if patterns == 5:
        assert micro[20:].mean() == pytest.approx(0.9338, abs=0.005)


def test_the_equation_warns_where_it_overstates_the_spike_rate():
    family = balanced(25, size=2000)
    with pytest.warns(FitWarning, match="overstates the spike rate"):
        meso = run(family, 10, "meso").activity["rate"].mean()
    assert run(family, 10).activity["rate"].mean() < 0.8 * meso


@pytest.mark.filterwarnings("error")
def test_the_default_equation_gives_the_spike_rate():
    micro, meso = (run(network(None), 50, level).activity["rate"] for level in ("micro", "meso"))
    assert micro.mean() == pytest.approx(meso.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("dense", {"size": 200}, "in_degree smaller than size"),
        ("dense", {"rule": "step"}, "needs a smooth rule"),
        (None, {"rule": "hopfield"}, "no common input"),
        ("balanced", {"finite_size": True}, "known for rule 'logistic'"),
        ("hopfield", {"start_overlap": 2}, "from -1 to 1"),
    ],
)
def test_parameters_that_do_not_suit_each_other_are_refused(preset, changes, message):
    with pytest.raises(InputError, match=message):
        network(preset, **changes)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_a_long_step_is_refused(level):
    with pytest.raises(InputError, match="step is too long"):
        run(network(), 10, level, bin=5, step=5)
