"""Leaky-memory networks against their population equations and their stationary states."""

import numpy as np
import pytest
from scipy.signal import find_peaks

from latentpop import families
from latentpop.errors import FitWarning, InputError
from latentpop.families.simulation import simulate_family

STEP = 0.0005


def network(preset=None, **changes):
    return families.get("leaky-memory", preset, **changes)


def run(family, duration, level="micro", **options):
    return simulate_family(family, duration, level=level, **{"bin": STEP, "observe": 0, **options})


def late_means(result, start=2):
    """The activity and the field."""
    late = result.states["time"] >= start
    return result.activity["rate"][late].mean(), result.states["field"][late].mean()


def bursts(result):
    """The times of the volleys of each whole burst after 2 s."""
    volleys = find_peaks(result.states["field"], prominence=15)[0] * STEP
    groups = np.split(volleys, np.flatnonzero(np.diff(volleys) > 0.1) + 1)
    return [group for group in groups[:-1] if group[0] >= 2]


@pytest.fixture(scope="module")
def relaxation():
    return run(network("stationary"), 3, "meso")


def test_l1_weak_coupling_relaxes_to_the_stationary_state(relaxation):
    (state,) = network("stationary").stationary_states()
    assert state == pytest.approx((5.95, 5.95), rel=0.01)
    assert late_means(relaxation) == pytest.approx(state, rel=0.003)
    assert relaxation.states.query("time >= 2")["field"].std() < 0.01
    assert relaxation.final[0]["mass"].sum() == pytest.approx(1, abs=1e-10)
    # Spikes add `jump` to the memory as fast as it leaks.
    assert relaxation.states["memory"].iloc[-1] == pytest.approx(5.95 * 0.5 / 2, rel=0.01)


@pytest.mark.parametrize("size", [2000, pytest.param(20000, marks=pytest.mark.slow)])
def test_l1_the_network_has_the_stationary_rate(size):
    activity, _ = late_means(run(network("stationary", size=size), 5))
    assert activity == pytest.approx(5.95, rel=0.01)


@pytest.mark.slow
def test_l1_the_error_falls_with_the_root_of_the_size(relaxation):
    sizes, limit = [250, 1000, 4000, 16000], relaxation.states["field"][:2000].to_numpy()
    fields = [
        [run(network("stationary", size=size), 1, seed=seed).states["field"] for seed in range(8)]
        for size in sizes
    ]
    errors = np.sqrt(((fields - limit) ** 2).mean(axis=(1, 2)))
    assert -0.65 <= np.polyfit(np.log(sizes), np.log(errors), 1)[0] <= -0.35


@pytest.mark.parametrize(
    ("level", "seed"),
    [("micro", 0)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [("micro", 1), ("micro", 2), ("meso", 0)]
    ],
)
def test_l2_strong_coupling_gives_bursts(level, seed):
    found = bursts(run(network("bursting"), 5, level, seed=seed))
    assert {len(volleys) for volleys in found} == {5}
    assert np.diff([volleys[0] for volleys in found]).mean() == pytest.approx(0.4605, rel=0.02)


def test_l3_depression_has_the_published_stationary_state():
    (state,) = network("depression").stationary_states()
    assert state == pytest.approx((13.99, 3.266), rel=0.01)


@pytest.mark.parametrize("level", ["meso", pytest.param("micro", marks=pytest.mark.slow)])
def test_l3_depression_settles_there(level):
    means = late_means(run(network("depression", size=20000), 5, level))
    assert means == pytest.approx((13.99, 3.266), rel=0.01)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_l4_without_memory_the_network_oscillates(level):
    result = run(network("no-memory"), 3, level)
    peaks = find_peaks(result.states.query("time >= 1")["field"], prominence=15)[0] * STEP
    assert np.diff(peaks).max() < 0.1
    assert np.diff(peaks).mean() == pytest.approx(0.0465, rel=0.02)
    assert late_means(result, 1)[0] == pytest.approx(21.72, rel=0.02)


def test_both_levels_feel_the_same_common_input():
    family = network("depression", size=5000, input_sd=1.0)
    micro, meso = (run(family, 1, level, bin=0.02).activity["rate"] for level in ("micro", "meso"))
    assert np.std(micro - meso) < 0.3 * meso.std()


def test_an_erlang_kernel_of_order_one_is_adaptation():
    adapting = network(size=300)
    erlang = adapting.replace(variant="erlang", order=1, jump=-0.5)
    np.testing.assert_array_equal(run(adapting, 0.3).activity, run(erlang, 0.3).activity)


def test_an_erlang_memory_is_the_kernel_summed_over_spikes():
    result = run(network("erlang", size=1, order=3), 0.5, observe=1)
    ages = 0.5 - (result.recording.times - STEP / 2)
    assert len(ages) > 2
    expected = (-20 * ages**2 / 2 * np.exp(-10 * ages)).sum()
    assert result.final[0]["memory"][0, 0] == pytest.approx(expected)


def test_tsodyks_markram_without_facilitation_is_depression():
    depressing = network("depression", size=300, kept=0.75)
    plastic = depressing.replace(
        variant="tsodyks-markram", release=0.25, facilitation_tau=1e-5, recovery_tau=0.5
    ).replace(coupling=0.8)
    fields = [run(family, 0.3).states["field"] for family in (depressing, plastic)]
    np.testing.assert_allclose(fields[0] / 4, fields[1], rtol=1e-9)


def test_facilitation_follows_its_recursion_from_spike_to_spike():
    result = run(network("tsodyks-markram", size=1), 0.5, observe=1)
    usage, resource = 0.2, 1.0
    for gap in np.diff(result.recording.times - STEP / 2, append=0.5):
        usage, resource = usage + 0.2 * (1 - usage), (1 - usage) * resource
        usage = 0.2 + (usage - 0.2) * np.exp(-gap / 0.5)
        resource = 1 + (resource - 1) * np.exp(-gap / 0.2)
    assert usage > 0.3
    np.testing.assert_allclose(result.final[0]["memory"][0], [usage, resource])


def test_particles_solve_the_equation_whatever_the_size(relaxation):
    family = network("stationary", variant="erlang", order=1, jump=-0.5, size=1, particles=10000)
    field = run(family, 0.5, "meso").states["field"]
    assert np.sqrt(np.mean((field - relaxation.states["field"][:1000]) ** 2)) < 0.3


def test_stationary_states_of_poisson_neurons_solve_the_sigmoid_equation():
    family = network(jump=0, refractory_depth=0, bias=-5, coupling=0.02)
    rates = np.array([state.activity for state in family.stationary_states()])
    assert len(rates) == 3
    np.testing.assert_allclose(rates, 500 / (1 + np.exp(5 - 0.02 * rates)), rtol=1e-6)


def test_memory_at_the_top_of_the_grid_is_reported():
    family = network("stationary", highest_memory=1.2)
    with pytest.warns(FitWarning, match=r"At \S+ s.*grid's top.*Raise highest_memory"):
        run(family, 0.2, "meso")
    with pytest.raises(InputError, match="Raise highest_memory"):
        family.stationary_states()


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_a_long_step_is_refused(level):
    with pytest.raises(InputError, match=r"step is too long.*Set step to 0\.00198 s"):
        run(network(), 1, level, bin=0.01, step=0.01)


def test_what_a_variant_lacks_is_refused():
    with pytest.raises(InputError, match="jump of 0 or more"):
        network(jump=-1)
    with pytest.raises(InputError, match="known for adaptation and depression"):
        network("erlang").stationary_states()
