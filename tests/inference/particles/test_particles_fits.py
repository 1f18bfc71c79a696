"""Whole fits against the neuron-level simulator and closed forms."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as distributions
import pytest
import torch
from scipy.stats import norm

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation

POISSON = {"size": 100, "tau_mem": 0.02, "resting_potential": 0}


def poisson_trains(rates, duration, seed=0):
    random = np.random.default_rng(seed)
    trains = [random.uniform(0, duration, random.poisson(rate * duration)) for rate in rates]
    return lp.Recording.from_trains(trains, duration=duration)


def test_a_fit_finds_the_parameters_and_the_units(fitted, circuit, quiet_fit):
    # In 20 s, the input's own mean and the sample of units leave the threshold a width of 0.9 mV.
    truth = lp.simulate(circuit(threshold_spread=0.5), 2, observe=10, trials=10, bin=0.02)
    fitted = quiet_fit(truth.recording, network=fitted.model, bin=0.02)
    found = fitted.parameters.set_index("name")
    true = pd.Series({"E.threshold": 2.5, "E.threshold_spread": 0.5, "E.gain.drive": 2})
    width = found["upper"] - found["lower"]
    assert fitted.converged
    assert (abs(found["estimate"] - true) < width).all()
    assert (width < 1.2).all()
    assert fitted.units["threshold"].corr(truth.units["threshold"]) > 0.9
    assert fitted.heterogeneity["verdict"].tolist() == ["varies"]


def test_a_fit_with_the_shipped_settings_finds_the_circuit_and_judges_it(circuit):
    truth = lp.simulate(circuit(), 4, observe=8, bin=0.02)
    network = circuit(gain={"low": 0, "high": 6}, threshold={"low": 0, "high": 8})
    fit = lp.fit(truth.recording, network=network, bin=0.02)
    assert fit.converged
    assert any("fitted by its likelihood" in note for note in fit.notes)
    found, true = fit.parameters.set_index("name"), {"E.threshold": 2.5, "E.gain.drive": 2}
    assert (abs(found["estimate"] - pd.Series(true)) < found["upper"] - found["lower"]).all()
    baseline = best_smoothing(truth.recording, truth.activity, 0.02).correlation
    assert correlation(fit.activity, truth.activity) > baseline
    assert fit.reference.set_index("quantity")["estimate"]["circuit_gain"] > 0


def test_the_activity_beats_smoothing_and_its_band_holds_the_truth(
    fitted, truth, circuit, quiet_fit
):
    # A sample of units errs in the level of all bins at once, so one recording's share is noisy.
    sizes = {"observe": 10, "trials": 5, "bin": 0.02}
    others = [lp.simulate(circuit(threshold_spread=0.5), 2, seed=seed, **sizes) for seed in (1, 2)]
    fits = [quiet_fit(run.recording, network=fitted.model, bin=0.02) for run in others]
    held = []
    for run, fit in zip([truth, *others], [fitted, *fits], strict=True):
        baseline = best_smoothing(run.recording, run.activity, 0.02).correlation
        assert correlation(fit.activity, run.activity) > baseline
        held.append(run.activity["rate"].between(fit.activity["lower"], fit.activity["upper"]))
    assert 0.8 < np.mean(held) < 0.98


def test_new_spikes_are_inferred_and_score_above_shuffled_ones(fitted, circuit):
    later = lp.simulate(circuit(threshold_spread=0.5), 4, observe=10, bin=0.02)
    spikes = later.recording
    assert correlation(fitted.infer(spikes), later.activity) > 0.75
    shifted = (spikes.times + 0.37 * spikes.unit_index) % 4
    assert fitted.score(spikes) > fitted.score(lp.Recording(shifted, spikes.unit_index, duration=4))


def test_infer_names_new_units_and_warns_of_missing_ones(fitted, truth):
    with pytest.raises(lp.InputError, match="never seen the unit 'x'"):
        fitted.infer(lp.Recording([0.1], ["x"]))
    with pytest.warns(lp.FitWarning, match="do not list the units 0, 1"):
        activity = fitted.infer(truth.recording.select(units=range(2, 10), trials=[3]), bin=0.5)
    assert activity[["trial", "time"]].values.tolist() == [[3, 0], [3, 0.5], [3, 1], [3, 1.5]]


def test_draws_simulate_and_export(fitted):
    row = fitted.draws.iloc[5]
    assert fitted.simulate(0.1, draw=5).network == fitted.model.fix(row)
    assert fitted.simulate(0.1).network == fitted.network
    with pytest.raises(lp.InputError, match="draw must be below"):
        fitted.simulate(1, draw=10_000)
    pytest.importorskip("arviz")
    exported = fitted.to_arviz().posterior["E.threshold"]
    np.testing.assert_array_equal(exported, fitted.draws[["E.threshold"]].T)


def test_the_score_of_poisson_units_is_the_closed_form(quiet_fit):
    recording = poisson_trains([3, 3], 8)
    network = lp.Network({"E": {**POISSON, "threshold": -np.log(3), "threshold_spread": 1e-4}})
    fit = quiet_fit(recording, network=network)
    assert fit.parameters.empty
    assert fit.activity["rate"].mean() == pytest.approx(3, rel=0.02)
    assert fit.score(recording) == pytest.approx(recording.num_spikes * np.log(3) - 48, abs=0.5)


def test_an_interval_is_the_closed_form_and_idle_unknowns_are_flagged(quiet_fit):
    recording = poisson_trains([8] * 4, 10)
    free = {"threshold": {"low": -5, "high": 2}, "tau_syn": {"low": 0, "high": 0.01}}
    cell = {**POISSON, **free, "threshold_spread": 1e-4, "delay": {"low": 0, "high": 0.002}}
    found = quiet_fit(recording, network=lp.Network({"E": cell})).parameters.set_index("name")
    centre, sd = -np.log(recording.rates.mean()), recording.num_spikes**-0.5
    interval = found.loc["E.threshold", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(interval, centre + 1.645 * sd * np.array([-1, 1]), atol=0.4 * sd)
    assert found["flag"].tolist() == ["", "at prior", "at prior"]


@pytest.mark.slow
def test_a_populations_threshold_is_only_as_sure_as_its_few_units_allow(quiet_fit):
    recording = poisson_trains([3, 8, 20, 50], 40)
    cell = {**POISSON, "threshold": {"low": -6, "high": 1}, "threshold_spread": 1}
    found = quiet_fit(recording, network=lp.Network({"E": cell})).parameters.iloc[0]
    assert found["estimate"] == pytest.approx(-np.log(recording.rates).mean(), abs=0.1)
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.645 / np.sqrt(4), rel=0.2)


def test_a_prior_pulls_and_a_bound_is_flagged(quiet_fit):
    recording = poisson_trains([8] * 4, 3)
    cell = {**POISSON, "threshold_spread": 1e-4}
    narrow = lp.Network({"E": {**cell, "threshold": {"low": -1.7, "high": 2}}})
    assert quiet_fit(recording, network=narrow).parameters["flag"].tolist() == ["at lower bound"]
    priors = {"E.threshold": distributions.Normal(-1.0, 0.01)}
    pulled = quiet_fit(recording, network=narrow, priors=priors, method="particle")
    assert pulled.parameters["estimate"].item() == pytest.approx(-1, abs=0.03)


@pytest.mark.slow
def test_a_minimum_rate_undoes_the_bias_of_selection(quiet_fit):
    # An even sample of the faster half of a population with threshold -1.5 and spread 0.8.
    thresholds = -1.5 + 0.8 * norm.ppf((np.arange(40) + 0.5) / 80)
    recording = poisson_trains(np.exp(-thresholds), 12)
    recording = recording.select(np.flatnonzero(recording.rates >= np.exp(1.5)).tolist())
    free = {"threshold": {"low": -4, "high": 0}, "threshold_spread": {"low": 0, "high": 1.5}}
    network = lp.Network({"E": {**POISSON, **free, "refractory": 0}})
    plain = quiet_fit(recording, network=network).parameters
    allowed = quiet_fit(recording, network=network, min_rate=np.exp(1.5)).parameters
    true = pd.Series([-1.5, 0.8])
    assert (plain["upper"] < true).all()
    assert true.between(allowed["lower"], allowed["upper"]).all()


def test_a_fit_that_stops_short_warns_and_can_go_on(quick_particles, circuit, truth, fitted):
    with pytest.warns(lp.FitWarning, match="did not converge by iteration 1.*--start-from"):
        short = lp.fit(truth.recording, network=fitted.model, max_iterations=1, bin=0.1)
    assert not short.converged
    assert "NOT converged" in short.summary()
    assert short.history["stage"].tolist() == ["start", "final"]
    with quick_particles(has_reference=False, usual_particles=256):
        resumed = lp.fit(truth.recording, start=short, bin=0.1)
        direct = lp.fit(truth.recording, network=fitted.model, bin=0.1).parameters
    assert resumed.converged
    assert set(resumed.history["stage"]) == {"final"}
    assert resumed.parameters["estimate"].between(direct["lower"], direct["upper"]).all()
    with pytest.raises(lp.InputError, match="fewer unknowns"):
        lp.fit(truth.recording, start=short, network=circuit(tau_mem={}))


def test_a_circuit_that_is_unstable_over_most_of_its_range_gives_no_confident_wrong_number(
    quiet_fit,
):
    def circuit(coupling, threshold):
        cell = {"size": 200, "tau_mem": 0.02, "resting_potential": 0, "refractory": 0.002}
        cell |= {"threshold": threshold, "tau_syn": {"low": 0.002, "high": 0.01}}
        return lp.Network({"E": cell}, {"E": {"E": coupling}})

    true = {"E.threshold": -1.2, "E.tau_syn": 0.005, "E.coupling.E": 3.0}
    network = circuit({"low": 0, "high": 300}, {"low": -4, "high": 1})
    fit = quiet_fit(lp.simulate(network.fix(true), 5, observe=6).recording, network=network)
    found = fit.parameters.set_index("name")
    errors = abs(found["estimate"] - pd.Series(true)) / (found["upper"] - found["lower"])
    unflagged = errors[found["flag"] == ""]
    assert fit.converged
    assert len(unflagged) > 0
    assert (unflagged < 1).all()


def test_a_seed_repeats_and_no_global_state_moves(quiet_fit, circuit, truth):
    recording = truth.recording.select(trials=[0])
    network = circuit(threshold={"low": 0, "high": 8})
    generator, threads = torch.get_rng_state(), torch.get_num_threads()
    first, second = (quiet_fit(recording, network=network, seed=3) for _ in range(2))
    pd.testing.assert_frame_equal(first.activity, second.activity, check_exact=True)
    assert torch.equal(generator, torch.get_rng_state())
    assert torch.get_num_threads() == threads
    assert not list(pyro.get_param_store())
