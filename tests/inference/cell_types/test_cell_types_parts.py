"""The stages of a fit of cell types, each against something that is known without it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import theilslopes

import latentpop as lp
from latentpop.inference.cell_types import posterior, stabilisation
from latentpop.inference.cell_types.equations import COARSE_STEP, STEP, Equations, come_to_rest
from latentpop.inference.cell_types.model import drive_for
from latentpop.inference.cell_types.responses import WIDTHS, Measured
from latentpop.inference.cell_types.search import Corrected, Point, Target, correct
from latentpop.inference.cell_types.settings import Settings
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli import epochs
from latentpop.inference.stimuli.tables import check_stimuli
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.results import forecast
from latentpop.simulation.evoked import run_protocols
from latentpop.simulation.scheme import sample_stimuli

ROLES = Roles(["E"], ["I"], {"light": ["I"]})


def poisson(trials=20, duration=1.0, rate=10.0, units=6, seed=0):
    random, count = np.random.default_rng(seed), round(trials * duration * rate * units)
    unit = random.integers(units, size=count)
    table = {
        "time": random.uniform(0, duration, count),
        "unit": unit,
        "trial": random.integers(trials, size=count),
        "population": np.where(unit < units / 2, "E", "I"),
    }
    return lp.Recording.from_dataframe(pd.DataFrame(table), duration=duration)


def pulses(rows):
    """From (trial, onset, seconds, level)."""
    edges = [
        (t + lag, k, v) for k, t, length, level in rows for lag, v in ((0, level), (length, 0))
    ]
    return pd.DataFrame(edges, columns=["time", "trial", "value"])


def timed(recording, light):
    return StimulusTimes.from_tables(check_stimuli({"light": light}, recording), recording)


def test_pulses_at_any_times_are_pooled_by_their_waveform():
    recording = poisson(trials=1, duration=30)
    onsets = 1.3 * np.arange(1, 21) + np.random.default_rng(0).uniform(0, 0.3, 20)
    # A clock's jitter in the width must not split a condition.
    rows = [(0, t, 0.005 + 3e-5 * (j % 3), (1.0, 0.5)[j % 2]) for j, t in enumerate(onsets)]
    found = epochs.cut_epochs(recording, timed(recording, pulses(rows)))
    assert [each.epochs[0] for each in found.conditions] == [10, 10]
    weak, after = found.conditions[0], recording.times - onsets[1::2, None]
    assert weak.timings["light"].values.max() == 0.5
    assert np.array_equal(weak.counts.sum(1), np.histogram(after, 0.01 * np.arange(61))[0])
    assert (found.left_out, found.has_rest) == (0, True)


@given(st.lists(st.tuples(st.floats(0, 3.9), st.floats(0.001, 0.9)), min_size=1, max_size=4))
def test_every_bin_belongs_to_an_epoch_or_to_the_rest_and_none_to_both(spans):
    recording = poisson(trials=2, duration=4, seed=1)
    starts = np.cumsum([gap + length for gap, length in spans]) - [length for _, length in spans]
    rows = [(0, start + 1e-3 * j, spans[j][1], 1.0) for j, start in enumerate(starts)]
    found = epochs.cut_epochs(recording, timed(recording, pulses(rows)))
    bins = sum(map(len, found.rest)) + sum(each.epochs.sum() for each in found.conditions)
    assert 800 - 2 * len(spans) - 1 <= bins <= 800
    spikes = np.vstack([*found.rest, *(each.counts for each in found.conditions)]).sum()
    assert recording.num_spikes - 30 < spikes <= recording.num_spikes


def test_waveforms_beyond_the_budget_are_counted_and_the_repeated_ones_kept():
    recording = poisson(trials=60)
    levels = [1.0] * 10 + list(2 * 1.1 ** np.arange(50))
    light = pulses([(trial, 0.3, 0.005, level) for trial, level in enumerate(levels)])
    found = epochs.cut_epochs(recording, timed(recording, light))
    assert found.conditions[0].epochs[0] == 10
    assert found.left_out == pytest.approx(1 - (epochs.MOST_SECONDS + 9 * 0.6) / 36)


@pytest.mark.parametrize("step", [COARSE_STEP, STEP])
@pytest.mark.parametrize("length", [0.0001, 0.0007, 0.005])
def test_a_pulse_shorter_than_a_step_keeps_its_charge(length, step):
    recording = poisson()
    times = timed(recording, pulses([(trial, 0.3003, length, 2.0) for trial in range(20)]))
    model = Equations(recording, ROLES, times, Settings()).model
    circuit = times.apply(
        build_circuit(model.network, model.values(np.ones((1, model.dimension)))[0]), 0
    )
    gains = circuit.stimulus_gain[0].numpy()
    charge = step * (sample_stimuli(circuit, step, 0, 500) @ gains.T).sum(0)
    assert charge == pytest.approx(2 * length * gains.sum(1), rel=1e-6)
    assert (charge != 0).tolist() == [name == "I" for name in model.names]


def test_signs_follow_the_types_and_an_untyped_population_may_have_either():
    recording = poisson()
    model = Equations(recording, Roles([], ["I"], {}), StimulusTimes(), Settings()).model
    scores = np.random.default_rng(0).standard_normal((200, model.dimension))
    values = pd.DataFrame(model.values(scores)[0], columns=list(model.network.unknowns))
    assert (values[["E.coupling.I", "I.coupling.I"]] < 0).all().all()
    assert 0.3 < (values["I.coupling.E"] > 0).mean() < 0.7


@pytest.mark.parametrize(("threshold", "jump", "rate"), [(0, 0.03, 3), (8, 1, 10), (15, 4, 20)])
def test_the_drive_gives_its_rate_to_simulated_neurons(threshold, jump, rate):
    cell = {"tau_mem": 0.015, "threshold": threshold, "threshold_spread": 0.5}
    traces = {"adaptation_jump": [jump, 0.02], "adaptation_tau": [0.03, 0.3]}
    keys = cell | {f"{key}.{j + 1}": each[j] for key, each in traces.items() for j in (0, 1)}
    (drive,) = drive_for(np.array([rate]), {key: np.array([x]) for key, x in keys.items()})
    cell |= traces | {"size": 1000, "refractory": 0.002, "resting_potential": drive}
    simulated = lp.simulate(lp.Network({"E": cell}), 2, observe=0).activity["rate"].mean()
    assert simulated == pytest.approx(rate, rel=0.1)


def test_fluctuations_are_the_allan_variance_of_a_shared_rate_without_counting_noise():
    random, decay, variance = np.random.default_rng(0), 0.7, 0.05
    kicks = random.normal(0, np.sqrt(variance * (1 - decay**2)), (2000, 200))
    rates = 0.2 * np.maximum(1 + lfilter([1], [1, -decay], kicks), 0)
    rest = list(random.poisson(rates[..., None], (*rates.shape, 12)))
    recorded = Measured(epochs.Epochs([], rest, True, 0), np.arange(12) // 6, [[], []])
    for width, found in zip(WIDTHS, recorded.moments.fluctuations, strict=True):
        lags, weights = np.arange(2 * width), np.repeat([-1, 1], width) / width
        expected = weights @ (variance * decay ** abs(lags[:, None] - lags)) @ weights / 2
        # Counting noise is taken out of the estimate, but stays in its standard error.
        error = (expected + 1 / (6 * 0.2 * width)) * np.sqrt(3 * width / rates.size)
        assert found == pytest.approx(np.full((2, 2), expected), abs=3.5 * error)


def test_whitened_errors_are_standard_normal_and_only_a_misfit_widens_them():
    recording = poisson(trials=200)
    light = pulses([(trial, 0.35, 0.005, 1 + trial % 4) for trial in range(200)])
    recorded = Equations(recording, ROLES, timed(recording, light), Settings()).recorded
    true = np.full(recorded.moments.means.shape, 10.0)
    whiten = recorded.whitening(true)

    def residuals(means):
        return whiten(recorded.moments._replace(means=means).flat() - recorded.moments.flat())

    assert residuals(true)[: true.size].std() == pytest.approx(1, abs=0.12)
    assert posterior.dispersion_of(residuals(true)[: true.size]) == 1
    assert posterior.dispersion_of(residuals(1.5 * true)[: true.size]) > 3


def test_restarts_widen_the_search_and_max_iterations_bounds_every_stage():
    found = Settings(candidates=32, heats=((4, 2), (2, 9))).within(3, 5)
    assert (found.candidates, found.heats) == (96, ((12, 2), (6, 5)))
    assert (found.iterations, found.draw_iterations) == (5, 5)
    assert Settings().within(1, None) == Settings()


def circuit_with(loop_gain, inhibition=-2.0):
    """Neurons without a reset's effect, whose log rate at 5 Hz moves one for one with the input."""
    cell = {"size": 1000, "tau_mem": 0.004, "threshold": -np.log(5), "tau_syn": 0.002}
    gains = {"E": {"E": loop_gain, "I": inhibition}, "I": {"E": 2.5, "I": -1.0}}
    cells = {name: cell | {"resting_potential": -sum(row.values())} for name, row in gains.items()}
    cells["E"] |= {"tau_syn": 0.02}
    coupling = {name: {s: w / (5 * 0.004) for s, w in row.items()} for name, row in gains.items()}
    light = {"times": [0.1], "values": [1.0], "gain": {"I": 0.2}}
    return lp.Network(cells, coupling, stimuli={"light": light})


@pytest.mark.parametrize("loop_gain", [0.0, 0.8, 1.25, 2.0])
def test_stabilisation_begins_at_a_loop_gain_of_one_as_the_paradoxical_response_does(loop_gain):
    network, rates = circuit_with(loop_gain), np.full((1, 2), 5.0)
    found = stabilisation.stability_of(build_circuit(network), rates, np.array([True, False]))
    assert (found.is_steady[0], found.needs_inhibition[0]) == (True, loop_gain > 1)
    lit = come_to_rest(build_circuit(network), rates).run.follow(np.ones((300, 1)))[0, -1, 1]
    assert (lit < 5) == (loop_gain > 1)


def test_a_circuit_that_oscillates_or_a_fit_that_did_not_converge_gives_no_verdict():
    slow = circuit_with(2.0).fix({"E.tau_syn": 0.002, "I.tau_syn": 0.008})
    found = stabilisation.stability_of(
        build_circuit(slow), np.full((1, 2), 5.2), np.array([True, False])
    )
    assert not found.is_steady[0]
    yes, no = np.ones(40, bool), np.zeros(40, bool)
    judged = [
        stabilisation.judge(stabilisation.Stability(*draws), ROLES, converged=converged).verdict
        for *draws, converged in ((no, yes, True), (yes, yes, False), (yes, no, True))
    ]
    assert judged == ["cannot tell", "cannot tell", "not stabilised by inhibition"]


def test_the_mean_response_is_that_of_simulated_neurons_and_its_control_variate_helps():
    tables = circuit_with(0.5).to_dict()
    tables["shared_inputs"] = {"noise": {"tau": 0.05, "gain": {"E": 0.6}}}
    tables["stimuli"]["light"]["gain"]["I"] = 1.0
    network = lp.Network.from_dict(tables)
    neurons = lp.simulate(network, 0.3, trials=200, observe=0, bin=0.05, step=STEP).activity
    true = neurons["rate"].to_numpy().reshape(200, 6, 2).mean(0)
    circuit, random = build_circuit(network), np.random.default_rng(0)
    stimulus = sample_stimuli(circuit, STEP, 0, 300)
    runs = [
        run_protocols(circuit, np.full(2, 5), [stimulus], 1000, 50, STEP, 16, random)
        for _ in range(20)
    ]
    means, plain = np.array([[run.means()[0], run.evoked[0].mean(0)] for run in runs]).swapaxes(
        0, 1
    )
    assert means.mean(0) == pytest.approx(true, rel=0.08)
    assert means.std(0).mean() < 0.75 * plain.std(0).mean()


def test_an_input_spread_scales_each_neurons_stimulus_and_not_its_coupling():
    cell = {"size": 300, "tau_mem": 0.004, "resting_potential": 0, "threshold": -3}
    light = {"times": [0], "values": [1.0], "gain": {"A": 0.5}}

    def slope(key, **inputs):
        network = lp.Network({"A": cell | {key: 0.6}}, **inputs)
        run = lp.simulate(network, 30, observe=300, step=0.001)
        # A median of slopes, since the few neurons with huge weights saturate.
        return theilslopes(np.log(run.recording.rates), run.units["weight"]).slope

    coupling = {"A": {"A": -8.0}}
    assert slope("input_spread", stimuli={"light": light}) == pytest.approx(0.5, abs=0.12)
    assert slope("input_spread", coupling=coupling) == pytest.approx(0, abs=0.04)
    assert slope("weight_spread", coupling=coupling) < -0.3
    with pytest.raises(lp.InputError, match="both weight_spread and input_spread"):
        lp.Network({"A": cell | {"weight_spread": 0.1, "input_spread": 0.1}})


def test_only_fast_firing_that_outlasts_the_stimulus_is_running_away():
    means, is_on = np.full((4, 1, 100, 1), 5.0), np.arange(100)[None] // 30 == 1
    means[1, :, 30:60] = 200  # driven
    means[2, :, 62:64] = 100  # a rebound
    means[3, :, 62:] = 100
    found = forecast.runs_away(means, is_on, np.array([5.0]), 0.01)
    assert found.tolist() == [False, False, False, True]
    assert "that of the other draws" in next(forecast.on_runaways(found))
    assert "Do not rely" in next(forecast.on_runaways(~found))


@pytest.mark.parametrize(("defect", "is_closed"), [(0.3, True), (100.0, False)])
def test_a_correction_for_a_circuit_that_noise_tips_over_is_not_closed(defect, is_closed):
    equations = SimpleNamespace(
        noise_free=np.tanh, noisy=lambda _, moments, __: moments + defect, settings=Settings()
    )
    target, start = Target(lambda errors: 10 * errors, np.zeros(2)), Point(np.zeros(2), np.zeros(2))
    assert correct(equations, target, 30, 0, Corrected(start, start.moments)).is_closed == is_closed
