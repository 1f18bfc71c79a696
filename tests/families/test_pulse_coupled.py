"""Pulse-coupled networks against closed forms, a plain event loop and their density equation."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from latentpop import families
from latentpop.errors import FitWarning, InputError
from latentpop.families.simulation import simulate_family


def network(preset="asynchronous", **changes):
    """With times in membrane time constants."""
    return families.get("pulse-coupled", preset, time_unit=1.0, **changes)


def run(family, duration, **options):
    return simulate_family(family, duration, **{"bin": 0.1, "observe": 0, **options})


def spikes_per_neuron(result):
    return result.activity["rate"].cumsum().to_numpy() * 0.1


def late_rate(result, start):
    return result.activity.query("time >= @start")["rate"].mean()


def spike_trains(result):
    recording = result.recording
    return [recording.times[recording.unit_index == unit] for unit in result.units["unit"]]


def event_loop(family, units, duration):
    """Leaky neurons from an even start, one spike at a time, with learning as sums over pairs."""
    size, target = family.size, family.resting_potential + units["current"].to_numpy()
    shares = [(np.arange(count) + 0.5) / count for count in family.populations.values()]
    potential = family.start_spread * np.concatenate(shares)
    place = units["x"].to_numpy() + 1j * units["y"].to_numpy()
    squares = np.abs(place[:, None] - place) ** 2
    weights = family.weight * np.exp(-squares / (2 * (family.width or np.inf) ** 2))
    now, trains = 0.0, [[] for _ in range(size)]
    while True:
        waits = np.where(potential == potential.max(), 0, math.inf)  # in a cascade
        if potential.max() < 1:
            waits = np.where(target > 1, np.log(abs((target - potential) / (target - 1))), math.inf)
        first = int(np.argmin(waits))
        now += waits[first]
        if now > duration:
            return trains, weights * (1 - np.eye(size))
        potential = target + (potential - target) * math.exp(-waits[first])
        potential += weights[:, first] / size
        potential[first] = 0
        rate = family.window_rate
        pairs = np.array([sum(rate * math.exp(rate * (t - now)) for t in own) for own in trains])
        weights[first] += family.causal_change * pairs - family.weight_decay * weights[first]
        weights[:, first] += family.acausal_change * pairs + family.presynaptic_change
        trains[first].append(now)


LEARNING = {
    "causal_change": 0.01,
    "acausal_change": -0.02,
    "weight_decay": 0.05,
    "presynaptic_change": 0.003,
    "window_rate": 2.0,
}


@settings(max_examples=12)
@given(
    weight=st.floats(-0.8, 0.6),
    width=st.sampled_from([0.3, 1e3]),
    learning=st.sampled_from([{}, LEARNING]),
    seed=st.integers(0, 100),
)
def test_stored_weights_give_the_spikes_of_a_plain_event_loop(weight, width, learning, seed):
    family = network(
        size=12, currents=(0.6, 0.9), gradient=0.2, weight=weight, width=width, even_start=True
    ).replace(**learning)
    result = run(family, 8, observe=6, seed=seed, step=0.1)
    trains, weights = event_loop(family, result.units, 8)
    for own, expected in zip(spike_trains(result), trains, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-8)
    np.testing.assert_allclose(result.final[0]["weights"], weights, atol=1e-9)


@pytest.mark.parametrize(("weight", "gradient"), [(-0.5, 0), (0.1, 0), (0.5, 0), (-0.5, 0.3)])
def test_equal_weights_give_the_spikes_of_a_plain_event_loop(weight, gradient):
    family = network(size=60, weight=weight, gradient=gradient, even_start=True)
    result = run(family, 8, observe=60)
    for own, expected in zip(
        spike_trains(result), event_loop(family, result.units, 8)[0], strict=True
    ):
        np.testing.assert_allclose(own, expected, atol=0.003)


@pytest.mark.parametrize("changes", [{}, {"width": 0.2}, {"causal_change": 0.1}])
def test_tied_neurons_fire_together_and_do_not_affect_each_other(changes):
    result = run(network(size=37, weight=-0.5, start_spread=0, **changes), 4, observe=37)
    period = math.log(1.17 / 0.17)
    np.testing.assert_allclose(spike_trains(result), [[period, 2 * period]] * 37, atol=1e-8)


def test_resets_do_not_merge_neurons():
    assert len(set(run(network(), 20).final[0]["potential"].round(12))) == 1000


@pytest.mark.parametrize("width", [None, 0.2])
def test_an_exponential_neuron_has_the_period_of_the_gain_integral(width):
    family = network("exponential", size=1, weight=0, start_spread=0, width=width, sites=1)
    period = integrate.quad(lambda u: 1 / (0.37 - u + 0.19 * math.exp((u - 0.45) / 0.19)), 0, 1)[0]
    assert 1 / family.stationary_rates()[1].item() == pytest.approx(period, rel=1e-5)
    assert run(family, 1.1 * period, observe=1).recording.times == pytest.approx([period], rel=1e-3)


def test_p1_the_asynchronous_state():
    assert network().stationary_rates()[1].item() == pytest.approx(0.45446, abs=1e-5)
    results = [run(network(), 40, seed=seed) for seed in range(5)]
    assert np.mean([late_rate(own, 20) for own in results]) == pytest.approx(0.454, abs=0.002)
    for result in results:
        potentials = result.final[0]["potential"]
        assert stats.kstest(potentials, lambda u: -0.454 * np.log(1 - u / 1.125)).statistic < 0.01


def test_the_density_settles_at_the_stationary_one():
    result = run(network(cells=100), 40, level="meso")
    edges, density = result.final[0]["edges"], result.final[0]["density"][0]
    assert late_rate(result, 30) == pytest.approx(0.45446, abs=0.002)
    assert density @ np.diff(edges) == pytest.approx(1, abs=1e-10)
    expected = -0.45446 * np.log(1 - edges[1:].clip(0) / 1.12455)
    np.testing.assert_allclose(density.cumsum() / 100, expected, atol=0.01)


@pytest.fixture(scope="module")
def density_counts():
    return spikes_per_neuron(run(network(), 10, level="meso"))


def test_p2_spike_counts_follow_the_density_equation(density_counts):
    counts = spikes_per_neuron(run(network(size=20000, even_start=True), 10))
    np.testing.assert_allclose(counts[[19, 49, 99]], [0.723, 2.014, 4.275], atol=0.002)
    np.testing.assert_allclose(density_counts, counts, atol=0.01)


@pytest.mark.slow
def test_p2_the_error_falls_with_the_root_of_the_size(density_counts):
    sizes = [100, 400, 1600, 6400]
    counts = [
        [spikes_per_neuron(run(network(size=size), 10, seed=seed)) for seed in range(20)]
        for size in sizes
    ]
    errors = np.sqrt(((counts - density_counts) ** 2).mean(axis=(1, 2)))
    assert -0.7 <= np.polyfit(np.log(sizes), np.log(errors), 1)[0] <= -0.35


@pytest.mark.parametrize("seed", range(5))
def test_p3_excitation_synchronises(seed):
    result = run(network("synchronising"), 60, observe=1000, seed=seed)
    times, sizes = np.unique(result.recording.times, return_counts=True)
    assert 2.14 <= times[0] <= 2.17
    assert set(sizes[times > 10]) == {1000}
    assert np.diff(times[times > 10]).mean() == pytest.approx(3.8288, abs=0.002)
    after_cascade = result.final[0]["potential"].var() * math.exp(2 * (60 - times[-1]))
    assert after_cascade == pytest.approx(0.1**2 / 12, rel=0.02)


def test_p3_the_density_equation_ends_at_the_first_cascade():
    with pytest.raises(InputError, match=r"fires at once.*weight = 0\.1") as error:
        run(network("synchronising"), 10, level="meso")
    time = float(re.match(r"At (\S+) s", str(error.value))[1])
    assert time == pytest.approx(math.log(8.5), abs=0.03)


@pytest.mark.parametrize("seed", range(10))
def test_p3_the_spatial_network_synchronises(seed):
    times = run(network("spatial"), 40, observe=100, seed=seed, step=0.1).recording.times
    assert np.unique(times, return_counts=True)[1].max() >= 90


def test_p4_the_sheet_has_the_reference_mean_rate():
    rates = network("graded-sheet", sites=40).stationary_rates()[1]
    assert rates.mean() == pytest.approx(0.689, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_p4_neurons_of_the_sheet_fire_at_the_predicted_rates(seed):
    family = network("graded-sheet", sites=40)
    positions, rates = family.stationary_rates()
    result = run(family, 220, observe=1000, seed=seed)
    squares = ((result.units[["x", "y"]].to_numpy()[:, None] - positions) ** 2).sum(axis=2)
    target = 0.37 + result.units["current"] - 0.5 * np.exp(-squares / 0.08) @ rates[0] / 1600
    measured = np.array([(train >= 20).sum() / 200 for train in spike_trains(result)])
    error = np.sqrt(np.mean((measured - 1 / np.log(target / (target - 1))) ** 2))
    assert error < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("level", "cells"), [("micro", 100), ("meso", 30)])
def test_p4_learning_reaches_its_fixed_point(level, cells):
    last = run(network("learning", cells=cells), 1000, level=level, bin=5, step=0.1).states.iloc[-1]
    for target in ("group1", "group2"):
        assert last[f"weight_group1_to_{target}"] == pytest.approx(-0.140, abs=0.01)
        assert last[f"weight_group2_to_{target}"] == pytest.approx(-0.251, abs=0.01)


def test_the_weight_equation_follows_the_mean_weights():
    # Learning is weak, since the equation leaves out how single weights follow relative phases.
    weak = {key: value / 100 for key, value in LEARNING.items() if key != "window_rate"}
    family = network("learning", size=200, cells=400, even_start=True, **{**LEARNING, **weak})
    micro, meso = (run(family, 10, level=level).states for level in ("micro", "meso"))
    assert micro.filter(like="weight").abs().max().max() > 4e-4
    np.testing.assert_allclose(meso, micro, atol=1e-5)


@pytest.mark.parametrize(
    "family",
    [
        network("exponential", size=2000, cells=200),
        network("graded-sheet", sites=5, cells=50),
        network(None, size=5000, input_sd=0.3, input_tau=1.0, sites=16),
    ],
    ids=["exponential", "sheet", "common-input"],
)
def test_the_density_equation_follows_other_networks(family):
    family = family.replace(even_start=True)
    micro, meso = (spikes_per_neuron(run(family, 5, level=level)) for level in ("micro", "meso"))
    assert micro[-1] > 1
    np.testing.assert_allclose(meso, micro, atol=0.03)


def test_strong_inhibition_holds_the_input_at_the_onset_of_firing():
    rate = network(currents=(0.65,), weight=-2.0).stationary_rates()[1].item()
    assert rate == pytest.approx(0.02 / 2, rel=1e-6)


def test_mass_at_the_bottom_of_the_grid_is_reported():
    with pytest.warns(FitWarning, match=r"At \S+ s.*lowest potential.*lowest_potential lower"):
        run(network(currents=(-1.0,), cells=50), 3, level="meso")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"weight": 1.2}, {}, "Use a weight below 1"),
        ({"weight": 9.0, "width": 0.2, "size": 100}, {}, "At 0 s.*need never end"),
        ({"presynaptic_change": 1.0, "size": 20}, {}, r"At [1-9].*need never end"),
        ({"currents": ()}, {}, "one value for each group"),
        ({"neuron": "exponential", "slope_factor": 0.001}, {}, "too steep"),
        ({"neuron": "exponential"}, {"step": 0.1}, "step is too long.*Set step"),
        ({"input_sd": 0.1, "input_tau": 0.001}, {}, "too long for input_tau"),
        ({"size": 10**7, "width": 0.2}, {}, "GB of memory"),
    ],
)
def test_what_cannot_be_simulated_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        run(network(**changes), 10, **options)
