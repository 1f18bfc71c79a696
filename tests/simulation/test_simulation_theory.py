"""Both levels against closed forms, and against each other."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.signal import welch

import latentpop as lp

CELL = {"size": 200, "tau_mem": 0.02, "resting_potential": 20.0, "threshold": 10 - np.log(10)}
#: With so short a memory, the hazard is exp(input - threshold), here 20 Hz without input.
POISSON = {"size": 2000, "tau_mem": 0.0005, "resting_potential": 0.0, "threshold": -np.log(20)}
AGES = np.linspace(0, 1, 20_001)
SIMULATORS = pytest.mark.parametrize(
    "options",
    [{"level": "micro"}, {"level": "meso"}, {"level": "meso", "conserve": False}],
    ids=["micro", "meso", "published"],
)


def survival(tau_mem, resting_potential, threshold, softness=1, reset=0, refractory=0, size=None):
    free = np.maximum(AGES - refractory, 0)
    voltage = resting_potential + (reset - resting_potential) * np.exp(-free / tau_mem)
    hazard = np.exp((voltage - threshold) / softness) * (refractory <= AGES)
    return np.exp(-cumulative_trapezoid(hazard, AGES, initial=0))


def renewal_rate(**cell):
    return 1 / np.trapezoid(survival(**cell), AGES)


def rates(network, duration, **options):
    """(trials, bins, populations) in Hz."""
    activity = lp.simulate(network, duration, observe=0, **options).activity
    return (
        activity["rate"].to_numpy().reshape(options.get("trials", 1), -1, len(network.populations))
    )


@SIMULATORS
@pytest.mark.parametrize(
    "change", [{}, {"softness": 3}, {"reset": -8}, {"refractory": 0.0033}], ids=str
)
def test_uncoupled_neurons_fire_at_the_renewal_rate(options, change):
    cell = {**CELL, **change}
    found = rates(lp.Network({"P": cell}), 10, trials=16, **options).mean()
    assert found == pytest.approx(renewal_rate(**cell), rel=0.005)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_uncoupled_neurons_have_the_renewal_spectrum(level):
    activity = rates(lp.Network({"P": CELL}), 200, level=level, bin=0.001).ravel()
    frequencies, power = welch(activity, 1000, nperseg=1000, return_onesided=False)
    density = -np.gradient(survival(**CELL), AGES)
    for centre in (15, 46, 100, 300):
        near = abs(frequencies - centre) <= 6
        transform = np.trapezoid(
            density * np.exp(-2j * np.pi * frequencies[near, None] * AGES), AGES
        )
        theory = renewal_rate(**CELL) / 200 * (1 - abs(transform) ** 2) / abs(1 - transform) ** 2
        assert power[near].mean() == pytest.approx(theory.mean(), rel=0.1)


@SIMULATORS
def test_a_steady_source_shifts_the_rest_of_its_target(options):
    populations = {"source": {**POISSON, "tau_syn": 0.005, "delay": 0.0021}, "target": CELL}
    found = rates(lp.Network(populations, {"target": {"source": -10}}), 5, step=0.0005, **options)
    found = found.mean((0, 1))
    shifted = {**CELL, "resting_potential": 20 - 10 * found[0] * CELL["tau_mem"]}
    assert found == pytest.approx([20, renewal_rate(**shifted)], rel=0.012)


@SIMULATORS
@pytest.mark.parametrize("delay", [0.0, 0.0073])
def test_a_response_lags_by_the_delay_and_the_time_constants(options, delay):
    fast = {**POISSON, "size": 20_000, "tau_mem": 0.002, "initial_rate": 20}
    network = lp.Network(
        {"source": {**fast, "tau_syn": 0.003, "delay": delay}, "target": fast},
        {"target": {"source": 1}},
        stimuli={"pulse": {"times": [0.01, 0.015], "values": [1, 0], "gain": {"source": 3.5}}},
    )
    if options["level"] == "meso":
        network = network.fix({"source.size": 10**7, "target.size": 10**7})
    activity = rates(network, 0.1, bin=0.0005, step=0.0005, trials=8, **options).mean(0)
    excess = (activity - activity[130:].mean(0))[15:90]
    source, target = np.arange(75) * 0.0005 @ excess / excess.sum(0)
    tolerance = 0.0003 if options["level"] == "meso" else 0.0015
    assert target - source == pytest.approx(delay + 0.003 + 0.002, abs=tolerance)


@SIMULATORS
def test_a_stimulus_holds_each_value_until_the_next_time(options):
    steps = {"times": [1, 2], "values": [2, -1], "gain": {"P": 2}}
    activity = rates(lp.Network({"P": CELL}, stimuli={"steps": steps}), 3, bin=1, **options)
    expected = [renewal_rate(**{**CELL, "resting_potential": rest}) for rest in (20, 24, 18)]
    assert activity.ravel() == pytest.approx(expected, rel=0.02)


@SIMULATORS
@pytest.mark.parametrize("ceiling", [{}, {"ceiling": 0.0}], ids=str)
def test_a_shared_input_is_a_unit_normal_that_saturates(options, ceiling):
    noise = {"tau": 0.05, "gain": {"P": 0.8}, **ceiling}
    cell = {**POISSON, "size": 300, "threshold": -np.log(50)}
    network = lp.Network({"P": cell}, shared_inputs={"noise": noise})
    activity = rates(network, 60, step=0.001, trials=16, **options).ravel()
    level, weights = np.polynomial.hermite_e.hermegauss(60)
    level -= np.logaddexp(0, 4 * (level - ceiling.get("ceiling", np.inf))) / 4
    theory = np.average(-np.expm1(-0.05 * np.exp(0.8 * level)), weights=weights) / 0.001
    assert activity.mean() == pytest.approx(theory, rel=0.03)
    if not ceiling:
        logs = np.log(activity + 1)
        assert np.corrcoef(logs[5:], logs[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)


@pytest.mark.parametrize(
    "change",
    [
        {"threshold_spread": 1.0},
        {"resting_potential_spread": 1.0},
        {"tau_mem_spread": 0.004},
        {"weight_spread": 0.3},
        {"threshold_spread": 0.7, "tau_mem_spread": 0.004},
        {"adaptation_jump": [2.0, 0.2], "adaptation_tau": [0.05, 0.2]},
    ],
    ids=str,
)
def test_the_levels_agree_on_what_a_feature_does(change):
    """The source is steady and the neurons are below threshold, so that each feature matters."""
    cell = {**CELL, "size": 40_000, "resting_potential": 11, "threshold": 6}
    plain, changed = (
        lp.Network(
            {"source": {**POISSON, "size": 20_000}, "P": {**cell, **extra}}, {"P": {"source": -10}}
        )
        for extra in ({}, change)
    )
    micro, meso, without = (
        rates(network, 2, level=level, step=0.001)[..., 1].mean()
        for network, level in ((changed, "micro"), (changed, "meso"), (plain, "meso"))
    )
    assert meso == pytest.approx(micro, rel=0.03)
    assert abs(meso - micro) < abs(without - micro) / 2


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_few_regular_neurons_fire_at_the_renewal_rate(size):
    activity = rates(lp.Network({"P": {**CELL, "size": size}}), 10, level="meso", trials=16, bin=1)
    assert activity[:, 1:].mean() == pytest.approx(renewal_rate(**CELL), rel=0.01)


def test_a_spread_does_not_bias_a_small_population():
    small, large = (
        rates(lp.Network({"P": {**CELL, "size": size, "threshold_spread": 1}}), 20, level="meso")
        for size in (20, 20_000)
    )
    assert small.mean() == pytest.approx(large.mean(), rel=0.01)


@SIMULATORS
def test_initial_rate_sets_the_input_that_is_under_way_at_time_zero(options):
    source = {**POISSON, "size": 10, "threshold": 50, "delay": 0.1, "initial_rate": 10}
    network = lp.Network({"source": source, "P": {**CELL, "size": 2000}}, {"P": {"source": 20}})
    activity = rates(network, 0.5, bin=0.1, step=0.0005, **options)[0]
    assert (activity[:, 0] == 0).all()
    driven = renewal_rate(**{**CELL, "resting_potential": 24})
    assert activity[[0, -1], 1] == pytest.approx([driven, renewal_rate(**CELL)], rel=0.03)


@SIMULATORS
def test_a_fast_neuron_with_recovery_keeps_its_rate_at_a_long_step(options):
    """With one spike a step at most, it would lose half a step after each, and fire at 181 Hz."""
    cell = {"threshold": -np.log(200), "recovery_jump": [0.0], "recovery_tau": [0.003]}
    network = lp.Network({"E": POISSON | cell})
    activity = lp.simulate(network, 2, step=0.001, observe=0, **options).activity
    assert activity["rate"].mean() == pytest.approx(200, rel=0.02)
