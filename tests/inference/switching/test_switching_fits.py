"""Whole default fits against the neuron-level simulator, and what a user can do with one."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as distributions
import pytest
import torch
from scipy.stats import kstest

import latentpop as lp
from latentpop.inference import checkpoint, choice
from latentpop.inference.switching.fit import fit_switching
from latentpop.inference.switching.settings import Settings
from latentpop.validation.baseline import best_smoothing, correlation

CELL = {"size": 1000, "tau_mem": 0.005, "resting_potential": 0, "threshold": -2}
TRAITS = {"threshold_spread": 0.5, "gain_spread": 0.3, "latency_spread": 0.008, "homeostasis": 1}
RECOVERY = {"recovery_jump": [3, 1], "recovery_tau": [0.003, 0.015]}
SWITCHING = {"dwell": [0.15, 0.1, 0.2], "level": {"E": [-2, -0.3, 0.6]}}
TRUE = lp.Network({"E": CELL | TRAITS | RECOVERY}, switching=SWITCHING)


@pytest.fixture(scope="module")
def truth():
    return lp.simulate(TRUE, 4, trials=12, observe=20, step=0.001, bin=0.02)


@pytest.fixture(scope="module")
def fit(truth):
    """The default fit as a user gets it, with the settings that ship."""
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        warnings.simplefilter("error", RuntimeWarning)
        return lp.fit(truth.recording, bin=0.02)


@pytest.fixture(scope="module")
def brief(truth, quiet_fit):
    """A few spikes, and a fit of them that stopped short."""
    spikes = truth.recording.select(units=range(6), trials=[0, 1])
    return spikes, quiet_fit(spikes, max_iterations=3)


def share_held(activity, true):
    """The share of the `true` rates in the band, once they are scaled to its mean."""
    scaled = pd.Series(true * activity["rate"].mean() / true.mean())
    return scaled.between(activity["lower"], activity["upper"]).mean()


def test_the_activity_beats_smoothing_and_its_band_holds_the_truth(fit, truth):
    smoothing = best_smoothing(truth.recording, truth.activity, 0.02).correlation
    assert fit.converged
    assert correlation(fit.activity, truth.activity) > smoothing + 0.02
    assert 0.83 < share_held(fit.activity, truth.activity["rate"]) < 0.95
    _, _, lower, upper = fit.mean_rates.iloc[0]
    assert lower < truth.activity["rate"].mean() < upper < 2 * lower
    assert fit.notes[0].startswith("The units share activity")


def test_the_report_finds_that_lead_in_held_out_spikes(fit):
    assert "The fit converged and beats smoothing." in fit.report()


def test_the_band_holds_the_truth_in_wide_bins_too(fit, truth):
    wide, true = fit.infer(truth.recording, bin=0.5), truth.activity["rate"].to_numpy()
    np.testing.assert_allclose(
        wide["rate"], fit.activity["rate"].to_numpy().reshape(-1, 25).mean(1), 1e-5
    )
    assert share_held(wide, true.reshape(-1, 25).mean(1)) > 0.8
    assert wide.eval("upper - lower").mean() < 0.8 * fit.activity.eval("upper - lower").mean()


def test_the_units_traits_and_their_spreads_are_found(fit, truth):
    for trait, least in (("threshold", 0.95), ("gain", 0.6), ("latency", 0.6)):
        assert fit.units[trait].corr(truth.units[trait]) > least
    found = fit.parameters.set_index("name")
    for name in ("threshold_spread", "gain_spread", "latency_spread"):
        estimate, lower, upper, _ = found.loc[f"E.{name}"]
        assert abs(estimate - TRAITS[name]) < upper - lower < 2 * TRAITS[name]
    verdicts = fit.heterogeneity.set_index("parameter")["verdict"]
    assert (verdicts[["threshold", "latency"]] == "varies").all()
    assert verdicts["recovery"] == "no sign of a spread"


def test_every_estimate_lies_well_inside_its_interval_and_is_the_networks(fit):
    measured = fit.parameters.query("flag != 'input explains as well'").set_index("name")
    assert len(measured) == len(fit.parameters) - 2  # the coupling and its time constant
    ranks = (fit.draws[measured.index] < measured["estimate"]).mean()
    np.testing.assert_allclose(ranks, 0.5, atol=0.01)
    for table in (measured, fit.traits, fit.mean_rates):
        assert table.eval("lower < estimate < upper").all()
    for trait in ("threshold", "gain", "latency", "preference"):
        assert fit.units.eval(f"{trait}_lower < {trait} < {trait}_upper").all()
    assert fit.activity.eval("lower <= rate < upper").all()
    neuron = fit.network.to_dict()["populations"]["E"]
    assert neuron["gain_spread"] == measured["estimate"]["E.gain_spread"]


def test_preferences_among_states_in_sequence_do_not_pass_for_latencies(quiet_fit):
    cycle = {"dwell": [0.1, 0.02, 0.05, 0.02], "next": np.roll(np.eye(4), 1, 1).tolist()}
    cell, levels = CELL | {"size": 20, "preference_spread": 0.8}, {"E": [-3, 0.5, 0.5, 0.5]}
    network = lp.Network({"E": cell}, switching=cycle | {"level": levels})
    fit = quiet_fit(lp.simulate(network, 60, observe=20, step=0.001).recording)
    verdicts = fit.heterogeneity.set_index("parameter")["verdict"]
    assert verdicts["preference"] == "varies"
    assert "varies" not in verdicts["latency"]
    _, _, lower, upper = fit.traits.set_index("trait").loc["preference_spread"]
    assert lower < 0.8 < upper


def test_identical_neurons_show_no_spread(quiet_fit):
    run = lp.simulate(lp.Network({"E": CELL}, switching=SWITCHING), 90, observe=15, step=0.001)
    fit = quiet_fit(run.recording)
    assert set(fit.heterogeneity["verdict"]) == {"no sign of a spread"}
    assert fit.parameters.set_index("name")["upper"]["E.threshold_spread"] < 0.15


def test_the_hidden_neurons_rates_are_those_of_the_true_ones(fit):
    rates = lp.simulate(TRUE, 60, observe=1000, step=0.002, seed=1).recording.rates
    found = fit.traits.set_index("trait").loc[["rate_5%", "rate_median", "rate_95%"]]
    errors = abs(found["estimate"] - np.quantile(rates, [0.05, 0.5, 0.95]))
    assert (errors < found["upper"] - found["lower"]).all()


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_the_fitted_circuit_runs_like_the_recording_and_can_be_perturbed(fit, truth, level):
    run = fit.simulate(3, trials=16, level=level, observe=0, bin=0.02, step=0.002).activity["rate"]
    assert run.mean() == pytest.approx(truth.recording.rates.mean(), rel=0.2)
    assert run.std() / run.mean() == pytest.approx(
        truth.activity["rate"].std() / truth.activity["rate"].mean(), rel=0.2
    )
    pushed = lp.perturb(fit, "E", 1.0, after=0.1, trials=4, level=level, step=0.002).activity
    means = pushed[pushed["time"] > 0.02].groupby("amplitude")["rate"].mean()
    assert 1.3 < means[1.0] / means[0.0] < 4


def test_recovery_is_found_and_an_absent_coupling_is_not_claimed(fit):
    gain, error = fit.dynamics.set_index("term").loc["adaptation"]
    assert gain > 3 * error
    estimate, lower, upper, flag = fit.parameters.set_index("name").loc["E.coupling.E"]
    assert (estimate, flag) == (0, "input explains as well")
    assert (lower, upper) == tuple(fit.model.unknowns["E.coupling.E"])
    assert lower < 0 < upper
    assert fit.network.to_dict()["coupling"] == {"E": {"E": 0}}
    assert not fit.draws["E.coupling.E"].any()
    free = fit.simulate(100, level="meso", observe=0, step=0.002).activity["rate"].mean()
    assert free == pytest.approx(fit.recording.rates.mean(), rel=0.1)
    (note,) = (note for note in fit.notes if note.code == "dynamics")
    assert f"recovery (the effect of a unit's last spike) adds {gain:.3f}" in note
    assert "coupling was not measured" in note


def test_the_states_are_those_of_the_network(fit, truth):
    states = fit.infer_states(truth.recording)
    chances = states.filter(like="state_").to_numpy()
    assert states[["trial", "time"]].equals(fit.activity[["trial", "time"]])
    np.testing.assert_allclose(chances.sum(1), 1, atol=1e-4)
    levels = np.exp(fit.network.to_dict()["switching"]["level"]["E"])
    assert np.corrcoef(chances @ levels, truth.activity["rate"])[0, 1] > 0.8


def test_new_spikes_score_above_shifted_ones_and_missing_units_are_named(fit, truth):
    spikes = truth.recording.select(trials=[3])
    shifted = lp.Recording(
        (spikes.times + 0.37 * spikes.unit_index) % 4, spikes.unit_index, duration=4
    )
    assert fit.score(spikes) > fit.score(shifted) + 20
    with pytest.warns(lp.FitWarning, match="do not list the units 0, 1"):
        some = fit.infer(spikes.select(units=range(19, 1, -1)))
    assert some["rate"].corr(fit.infer(spikes)["rate"]) > 0.95


def test_replicas_have_the_units_rates_and_rescale_to_exponentials(fit):
    random = np.random.default_rng(0)
    replicas = fit._replicas(fit.recording, 4, random)
    np.testing.assert_allclose(np.mean([r.rates for r in replicas], 0), fit.recording.rates, 0.25)
    intervals = np.concatenate(fit._fitted.rescaled_intervals(replicas[0], random))
    assert len(intervals) == replicas[0].num_spikes
    assert kstest(intervals, "expon").statistic < 0.03


def test_a_fit_that_stops_short_says_so_and_can_go_on(brief, quiet_fit, tmp_path):
    spikes, short = brief
    assert not short.converged
    assert short.history.groupby("stage").size().max() == 3
    assert "--start-from" in short.notes[0] + short.notes[1]
    short.save(tmp_path)
    resumed = quiet_fit(spikes, start=tmp_path)
    assert resumed.converged
    again = quiet_fit(spikes, start=resumed, max_iterations=20).history.query("stage == 'final'")
    assert np.ptp(again["objective"]) < 1
    with pytest.raises(lp.InputError, match="Give the same units"):
        lp.fit(spikes.select(units=range(5)), start=short)


def test_threads_and_interruptions_change_nothing_and_no_global_state_moves(
    brief, quiet_fit, tmp_path, monkeypatch
):
    def interrupt(stage, share):
        if stage == "Finding the posterior":
            raise KeyboardInterrupt

    (spikes, whole), generator, computed = brief, torch.get_rng_state(), []
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(spikes, max_iterations=3, checkpoint=tmp_path, progress=interrupt)
    recall = checkpoint.Checkpoint.recall
    monkeypatch.setattr(
        checkpoint.Checkpoint,
        "recall",
        lambda self, key, run: recall(self, key, lambda: computed.append(1) or run()),
    )
    monkeypatch.setenv("LATENTPOP_THREADS", "5")
    resumed = quiet_fit(spikes, max_iterations=3, checkpoint=tmp_path)
    for name in ("activity", "parameters", "units", "history"):
        pd.testing.assert_frame_equal(
            getattr(resumed, name), getattr(whole, name), check_exact=True
        )
    assert not computed
    for threads in ("1", "5"):
        monkeypatch.setenv("LATENTPOP_THREADS", threads)
        again = quiet_fit(spikes, max_iterations=3)
        np.testing.assert_equal(again._fitted.to_arrays(), whole._fitted.to_arrays())
        assert again.history.equals(whole.history)
    assert torch.equal(generator, torch.get_rng_state())
    assert not list(pyro.get_param_store())


def test_other_settings_apply_and_take_nothing_from_a_checkpoint(
    brief, quiet_fit, tmp_path, monkeypatch
):
    def interrupt(stage, share):
        if stage == "Finding the posterior":
            raise KeyboardInterrupt

    spikes, usual = brief
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(spikes, max_iterations=3, checkpoint=tmp_path, progress=interrupt)
    settings = Settings(rounds=(1, 2), guide_steps=4, spread_draws=5, draws_each=2)
    monkeypatch.setitem(choice.METHODS, "switching", partial(fit_switching, settings=settings))
    other = quiet_fit(spikes, max_iterations=3, checkpoint=tmp_path)
    assert len(other.draws.drop_duplicates()) == 10
    assert other.history["objective"][2] != usual.history["objective"][2]


def test_a_fit_round_trips_exactly(brief, tmp_path):
    spikes, fit = brief
    fit.save(tmp_path)
    loaded = lp.load(tmp_path)
    for name, value in vars(fit).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, name), value, check_exact=True)
    pd.testing.assert_frame_equal(loaded.infer(spikes), fit.activity, check_exact=True)
    assert lp.Network.from_toml(tmp_path / "model.toml") == fit.network
    np.testing.assert_equal(loaded._fitted.to_arrays(), fit._fitted.to_arrays())


def test_a_sample_of_a_long_trial_is_owned_up_to_and_its_segments_leave_no_seam(
    quiet_fit, monkeypatch
):
    sampling = partial(fit_switching, settings=Settings(most_steps=2400))
    monkeypatch.setitem(choice.METHODS, "switching", sampling)
    run = lp.simulate(TRUE, 50, observe=8, step=0.002)
    fit = quiet_fit(run.recording, max_iterations=20)
    assert any("even sample of 2" in note for note in fit.notes)
    # The trial is inferred in two segments, which meet at 25 s.
    times, units = run.recording.times, run.recording.unit_index
    middle = (times >= 15) & (times < 35)
    alone = fit.infer(lp.Recording(times[middle] - 15, units[middle], duration=20))
    np.testing.assert_allclose(alone["rate"][900:1100], fit.activity["rate"][2400:2600], rtol=0.02)


def test_leaving_units_out_restores_synchrony_that_is_finer_than_a_step(quiet_fit):
    network = lp.Network({"E": CELL}, switching={"dwell": [0.03, 0.002], "level": {"E": [-1, 3.5]}})
    run = lp.simulate(network, 8, observe=40, bin=0.0025, step=0.0005)
    fit = quiet_fit(run.recording, bin=0.0025, max_iterations=20)
    smoothing = best_smoothing(run.recording, run.activity, 0.0025).correlation
    assert correlation(fit.activity, run.activity) > smoothing - 0.01
    assert fit.correction["spike_weight"].item() > 0.5
    assert any(
        note.startswith("Leaving units out changed the activity of E by") for note in fit.notes
    )


def test_a_minimum_rate_undoes_the_bias_of_selection(quiet_fit):
    rates = lp.simulate(
        lp.Network({"E": CELL | {"threshold_spread": 0.8}}), 12, observe=80, step=0.002
    )
    spikes = rates.recording.select(np.flatnonzero(rates.recording.rates >= np.exp(2)).tolist())
    plain, allowed = (
        quiet_fit(spikes, min_rate=least, max_iterations=40) for least in (None, np.exp(2))
    )
    true = rates.activity["rate"].mean()
    assert abs(allowed.activity["rate"].mean() - true) < abs(plain.activity["rate"].mean() - true)
    upper = [
        fit.parameters.set_index("name")["upper"]["E.threshold_spread"] for fit in (plain, allowed)
    ]
    assert upper[0] < 0.8 < upper[1]


@pytest.mark.parametrize(
    "options", [{"method": "particle"}, {"priors": {"P1.tau_mem": distributions.Normal(0.02, 1)}}]
)
def test_what_needs_a_circuit_says_so(options):
    spikes = lp.Recording.from_trains([np.linspace(0.1, 0.9, 6) ** 1.1])
    with pytest.raises(lp.InputError, match=r"default model takes no .* culture or cortex"):
        lp.fit(spikes, **options)


def test_an_edited_default_model_is_fitted_as_it_stands(fit, truth, quiet_fit):
    tables = fit.model.to_dict()
    tables["populations"]["E"] |= {
        "size": 50,
        "gain_spread": 0,
        "threshold_spread": {"low": 0, "high": 0.2},
    }
    spikes = truth.recording.select(trials=range(4))
    edited = quiet_fit(spikes, network=lp.Network.from_dict(tables), bin=0.02)
    found, before = edited.parameters.set_index("name"), fit.activity.query("trial < 4")
    assert "E.gain_spread" not in found.index
    assert edited.network.to_dict()["coupling"] == {"E": {"E": 0}}
    assert not edited._fitted.hmms[0].coupling.any()
    assert tuple(found.loc["E.threshold_spread", ["estimate", "flag"]]) == (0.2, "at upper bound")
    np.testing.assert_allclose(edited.units["gain"], 1, atol=0.01)
    assert correlation(edited.activity, before) > 0.95
    assert edited.activity.eval("upper - lower").mean() > before.eval("upper - lower").mean()


def test_a_fitted_circuit_serves_new_units(fit, quiet_fit):
    run = lp.simulate(TRUE, 10, observe=8, step=0.002, bin=0.02, seed=5)
    again = quiet_fit(run.recording, network=fit.network, bin=0.02)
    assert again.parameters.empty
    assert again._fitted.rehearsal is None
    assert again.network == fit.network
    assert (
        correlation(again.activity, run.activity)
        > best_smoothing(run.recording, run.activity, 0.02).correlation
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iterations": 0}, "max_iterations"),
        ({"max_iterations": 9, "method": "baum-viterbi"}, "takes no method"),
        ({"start": 3}, "start must be a fit"),
        ({"start": "absent"}, "There is no"),
        ({"network": TRUE}, "E.recovery_tau must be"),
        ({"network": TRUE, "priors": {"E.threshold": 1}}, "takes no priors"),
        ({"network": TRUE, "method": "baum-viterbi"}, "switching"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(truth, options, cause):
    stages = []
    with pytest.raises(lp.InputError, match=cause):
        lp.fit(truth.recording, progress=lambda *report: stages.append(report), **options)
    assert not stages
