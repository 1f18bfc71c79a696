"""Homeostasis: against closed forms and numerical integration, and level against level."""

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import ndtri
from scipy.stats import qmc

import latentpop as lp
from latentpop.model.circuit import build_circuit
from latentpop.simulation.compiled import simulate as compiled
from latentpop.simulation.protocol import Sample, TraitScores, draw_neurons
from latentpop.simulation.renewal import mean_rate, shift_to_rate, trace_means
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.switching import draw_paths
from latentpop.simulation.tuning import tune_sample

CELL = {"size": 1000, "tau_mem": 0.005, "resting_potential": 0.0, "threshold": -1.5}
TUNED = {"threshold_spread": 0.5, "gain_spread": 0.5, "preference_spread": 1.0, "homeostasis": 1}
MODES = np.array([[1, 0, 0, 0], [-2, 2, 0, 0], [0, -2, 2, 0], [0, 0, -2, 2]])
RECOVERY = {
    "recovery_jump": [3, -1, 0.3, 0],
    "recovery_tau": [0.003, 0.015, 0.075, 0.4],
    "recovery_spread": [1, 1, 0.5, 0.3],
    "recovery_modes": MODES,
}
STATES = {"dwell": [0.3, 0.1, 0.1], "level": {"E": [-1, 0.5, 1.5]}}
OCCUPANCY, LEVEL = np.array([0.6, 0.2, 0.2]), np.array(STATES["level"]["E"])
AGES = np.concatenate([[0], np.geomspace(1e-6, 1e6, 4000)])


def network_of(switching=STATES, **keys):
    return lp.Network({"E": {**CELL, **keys}}, switching=switching)


def tuned(network, count, values=None):
    circuit = build_circuit(network, values)
    sample = draw_neurons([count], [0], np.random.default_rng(0), circuit)
    return sample, tune_sample(circuit, 0.001, sample)


def integrated_rate(log_hazards, jumps):
    """Hz, for log hazards (states,) and jumps (traces,) in softnesses."""
    raised = jumps @ np.exp(-AGES / np.array(RECOVERY["recovery_tau"])[:, None])
    exposure = cumulative_trapezoid(np.exp(log_hazards[:, None] - raised), AGES, initial=0)
    return OCCUPANCY @ (1 / trapezoid(np.exp(-exposure), AGES))


def test_without_recovery_the_shift_has_a_closed_form_and_each_set_takes_its_share():
    network = network_of(**TUNED | {"homeostasis": {}, "softness": 2})
    none, some, full = tuned(network, 50, [[0], [0.3], [1]])[1].offsets.numpy()
    shift = np.log(np.exp(LEVEL / 2) @ OCCUPANCY / (np.exp(none) @ OCCUPANCY))[:, None]
    assert full == pytest.approx(none + shift, abs=1e-3)
    assert some == pytest.approx(none + 0.3 * shift, abs=1e-3)


def test_stated_shares_of_the_time_take_the_place_of_the_long_run():
    shares = np.array([0.1, 0.2, 0.7])
    network = network_of(STATES | {"shares": shares}, **TUNED | {"threshold_spread": 0})
    offsets = tuned(network, 50)[1].offsets[0].numpy()
    assert np.exp(offsets) @ shares == pytest.approx(np.exp(LEVEL) @ shares, rel=2e-3)
    assert lp.Network.from_dict(network.to_dict()) == network


def test_a_bursty_neuron_has_the_integrated_rate_of_a_typical_one_with_its_threshold():
    sample, tuning = tuned(network_of(**TUNED, **RECOVERY, softness=1.5, resting_potential=1), 40)
    margins = (1 + 1.5 - 0.5 * sample.scores[:, 0]) / 1.5
    for margin, offsets, jumps in zip(margins, tuning.offsets[0], tuning.jump[0], strict=True):
        typical = integrated_rate(margin + LEVEL / 1.5, np.array(RECOVERY["recovery_jump"]) / 1.5)
        own = integrated_rate(margin + offsets.numpy(), jumps.numpy())
        assert own == pytest.approx(typical, rel=0.05)


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_the_shift_is_found_however_bursty_the_neuron(precision):
    random = np.random.default_rng(0)
    traces = trace_means(np.array(RECOVERY["recovery_tau"]))
    log_rate, recovery, occupancy, target = (
        torch.tensor(part, dtype=precision)
        for part in (
            2 * random.standard_normal((1000, 3)),
            3 * random.standard_normal((1000, 4)) @ MODES @ traces,
            OCCUPANCY,
            np.exp(random.uniform(-3, 4, 1000)),
        )
    )
    shift = shift_to_rate(log_rate, recovery, occupancy, target)
    reached = mean_rate(log_rate + shift[:, None], recovery, occupancy)
    np.testing.assert_allclose(reached, target, rtol=1e-3)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_the_listed_threshold_is_the_drawn_one_and_alone_sets_a_unit_s_rate(level):
    stays = {"dwell": [1e9, 1], "level": {"E": [1, 0]}}
    run = lp.simulate(network_of(stays, **TUNED, size=20), 50, observe=20, level=level)
    expected = 50 * np.exp(1 - run.units["threshold"])
    assert (abs(50 * run.recording.rates - expected) < 4 * expected**0.5 + 0.02 * expected).all()
    plain = network_of(stays, **TUNED | {"homeostasis": 0}, size=20)
    assert run.units.equals(lp.simulate(plain, 50, observe=20, level=level, step=0.01).units)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("level", ["micro", "meso"])
def test_both_levels_and_back_ends_have_the_rate_of_the_thresholds_alone(level, device):
    """The second population has no homeostasis, and keeps the rate that its preferences add."""
    cell = {**CELL, "size": 10_000, "threshold_spread": 0.5, "preference_spread": 0.7}
    cell["initial_rate"] = 5  # which shortens the prelude
    network = lp.Network(
        {"E": {**cell, "homeostasis": 1, "latency_spread": 0.002}, "I": cell},
        switching={"dwell": [0.002] * 4},
    )
    run = lp.simulate(network, 1, step=0.001, observe=0, level=level, device=device)
    rates = run.activity.groupby("population")["rate"].mean().to_numpy()
    assert rates == pytest.approx(np.exp(1.5 + np.array([0.25, 0.25 + 0.49]) / 2), rel=0.03)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_a_perturbation_has_the_shifts_and_is_not_opposed_by_them(level):
    stays = {"dwell": [1e9, 1], "level": {"E": [0, 0]}}
    network = network_of(stays, **TUNED, size=5000, tau_mem=0.001)
    response = lp.perturb(network, target="E", amplitude=1, at=0.1, after=1, trials=2, level=level)
    late = response.activity[response.activity["time"] > 0.2]
    rates = late.groupby("amplitude")["rate"].mean().to_numpy()
    assert rates == pytest.approx(np.exp(1.5 + 0.25 / 2 + np.array([0, 1])), rel=0.05)


@pytest.mark.parametrize("states", [4, 32])
def test_the_levels_agree_in_every_state_of_a_coupled_circuit(states):
    size, step, steps = 2**13, 0.001, 10_000
    switching = {"dwell": [0.05] * states, "level": {"E": np.linspace(-2, 1.5, states)}}
    cell = {**CELL, **TUNED, **RECOVERY, "size": size, "tau_syn": 0.02}
    circuit = build_circuit(lp.Network({"E": cell}, {"E": {"E": -10}}, switching=switching))
    random = np.random.default_rng(0)
    paths = draw_paths(circuit, steps, step, 1, random)
    # Evenly spread neurons, since a random draw's mean rate would be several % off.
    scores = ndtri(qmc.Sobol(6 + states, seed=1).random(size))
    traits = TraitScores(scores[:, 1], np.zeros(size), scores[:, 6:], scores[:, 2:6])
    sample = Sample(np.zeros(size, int), scores[:, :1] * [1, 0, 0, 0], np.zeros(size, bool), traits)
    neurons, equation = (
        np.bincount(
            paths.states[0, paths.origin :][:steps],
            run(circuit, own, steps, step, 1, random, paths=paths).counts.ravel(),
        )
        for run, own in (
            (compiled.simulate_neurons, sample),
            (compiled.simulate_populations, sample.observed()),
        )
    )
    matters = neurons > 0.01 * neurons.sum()
    assert equation.sum() == pytest.approx(neurons.sum(), rel=0.03)
    assert equation[matters] == pytest.approx(neurons[matters], rel=0.1)


def test_the_sets_of_a_batch_share_nodes_and_have_their_own_spreads_and_shifts():
    network = network_of(**TUNED | {"threshold_spread": {}, "preference_spread": {}})
    circuit = build_circuit(network, [[0.4, 0.8], [0.7, 1.2]])
    groups, tuning = split_circuit(circuit, 0.001, 5)
    hazards = (groups.membranes.bias[..., None] + tuning.offsets).exp().numpy() / 0.001
    rates = (hazards @ OCCUPANCY * groups.size.numpy()).sum(1) / 1000
    expected = np.exp(1.5 + np.array([0.4, 0.7]) ** 2 / 2) * (np.exp(LEVEL) @ OCCUPANCY)
    assert rates == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("level", ["micro", "meso"])
@pytest.mark.parametrize("switching", [None, STATES], ids=["plain", "switching"])
def test_it_changes_nothing_where_only_the_thresholds_differ(level, switching):
    off, on = (
        lp.simulate(network_of(switching, threshold_spread=1, homeostasis=share), 0.2, level=level)
        for share in (0, 1)
    )
    assert on.activity.equals(off.activity)


@pytest.mark.parametrize("level", ["micro", "meso"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"threshold": 100},
        {"threshold": -100},
        {"recovery_spread": [30] * 4},
        {"softness": 0.02},
    ],
)
def test_extreme_neurons_run(level, keys):
    for network in (
        network_of(None, **RECOVERY | keys, homeostasis=1, size=50),
        network_of(**RECOVERY | TUNED | keys, size=50),
    ):
        run = lp.simulate(network, 0.05, step=0.005, level=level, observe=0)
        assert np.isfinite(run.activity["rate"]).all()
