"""Cell types and a targeted stimulus from end to end, on a circuit simulated neuron by neuron."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop import plots
from latentpop.cli import main
from latentpop.inference.cell_types.fit import fit_cell_types
from latentpop.inference.cell_types.settings import Settings
from latentpop.inference.choice import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::latentpop.FitWarning", "error::RuntimeWarning")
TRIALS = 100
ROLES = {"excitatory": "E", "inhibitory": "I", "targets": {"light": "I"}}
STEP = pd.DataFrame({"time": [0.2, 0.5], "value": [0.1, 0.0]})


def circuit(light, gain=50.0):
    """Its loop gain of excitation is about 1.8."""
    cell = {"threshold": 12, "softness": 3, "refractory": 0.003, "threshold_spread": 1.5}
    e = {"size": 800, "tau_mem": 0.02, "tau_syn": 0.008, "resting_potential": 18.5}
    i = {
        "size": 300,
        "tau_mem": 0.008,
        "tau_syn": 0.004,
        "resting_potential": 16,
        "input_spread": 0.4,
    }
    timing = {"times": list(light["time"]), "values": list(light["value"]), "gain": {"I": gain}}
    return lp.Network(
        {"E": cell | e, "I": cell | i},
        {"E": {"E": 60, "I": -35}, "I": {"E": 190, "I": -50}},
        shared_inputs={"noise": {"tau": 0.05, "gain": {"E": 0.5}}},
        stimuli={"light": timing},
    )


def run(*arguments):
    with pytest.raises(SystemExit) as end:
        main([str(argument) for argument in arguments])
    return end.value.code


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("light")


@pytest.fixture(scope="module")
def pulsed(folder):
    light = pd.DataFrame({"time": [0.3, 0.308], "value": [1.0, 0.0]})
    truth = lp.simulate(circuit(light), 0.7, trials=TRIALS, observe=20, step=0.0005)
    truth.recording.to_dataframe().to_csv(folder / "spikes.csv", index=False)
    light.to_csv(folder / "light.csv", index=False)
    return truth, light


@pytest.fixture(scope="module")
def stepped():
    return lp.simulate(circuit(STEP), 0.7, trials=TRIALS, observe=40, step=0.0005)


@pytest.fixture(scope="module")
def fit(pulsed, folder):
    types = ("--excitatory", "E", "--inhibitory", "I", "--target", "light=I")
    given = ("--duration", 0.7, "--stimulus", f"light={folder / 'light.csv'}")
    assert run("fit", folder / "spikes.csv", *given, *types, "--out", folder / "fit") == 0
    return lp.load(folder / "fit")


@pytest.fixture(scope="module")
def prediction(fit, stepped):
    return fit.predict({"light": STEP}, 0.7, spikes=stepped.recording, trials=50)


def test_a_step_is_predicted_from_pulses(fit, prediction, stepped):
    assert fit.converged
    both = prediction.activity.set_index(["population", "time"])
    both["true"] = stepped.activity.groupby(["population", "time"])["rate"].mean()
    rate, true = (
        both.loc["E", key].to_numpy() / both.loc["E", key].iloc[:20].mean()
        for key in ("rate", "true")
    )
    assert ((rate - true) ** 2).sum() < 0.2 * ((true - 1) ** 2).sum()
    assert both["true"].between(both["lower"], both["upper"]).mean() > 0.6
    assert prediction.scores.set_index("population").loc["E", "circuit"] > 0.7


def test_the_paradoxical_circuit_is_called_stabilised(fit, folder):
    # Too weak to silence E, after which I would follow its input again.
    weak = lp.simulate(
        circuit(pd.DataFrame({"time": [15], "value": [0.03]})), 30, bin=15, step=0.0005
    )
    dark, lit = weak.activity.query("population == 'I'")["rate"]
    assert lit < dark - 0.25  # Hz; a mean over 15 s is good to 0.1
    assert fit.stabilisation.verdict == "stabilised by inhibition"
    page = (folder / "fit" / "report.html").read_text("utf-8")
    assert "The circuit is stabilised by inhibition" in page
    assert page.count("Plot: Condition") == 1


def test_the_model_has_the_signs_and_the_target_and_follows_the_recorded_means(fit):
    tables = fit.network.to_dict()
    assert list(tables["stimuli"]["light"]["gain"]) == ["I"]
    assert (fit.draws.filter(regex=r"coupling\.E") > 0).all().all()
    assert (fit.draws.filter(regex=r"coupling\.I") < 0).all().all()
    for _, rows in fit.evoked.groupby("population"):
        assert np.corrcoef(rows["recorded"], rows["rate"])[0, 1] > 0.8
    assert len(plots.plot_evoked(fit).lines) == 4


def test_the_units_own_gains_and_thresholds_are_found(fit, pulsed):
    both = fit.units.merge(pulsed[0].units, on=["unit", "population"]).set_index("population")
    assert both.loc["I", "weight_x"].corr(both.loc["I", "weight_y"]) > 0.8
    assert both.loc["E", "threshold_x"].corr(both.loc["E", "threshold_y"]) > 0.8


def test_the_saved_fit_infers_and_simulates(fit, pulsed):
    assert np.allclose(fit.infer(pulsed[0].recording)["rate"], fit.activity["rate"])
    free = (
        fit.simulate(0.3, trials=4, observe=0, step=0.0005)
        .activity.groupby("population")["rate"]
        .mean()
    )
    assert np.allclose(
        free, pulsed[0].activity.query("time < 0.3").groupby("population")["rate"].mean(), rtol=0.35
    )
    assert np.isfinite(fit.score(pulsed[0].recording.select(trials=[0])))


def test_single_trials_scatter_about_the_mean(prediction):
    single = prediction.single_trials.groupby(["time", "population"], sort=False)["rate"]
    assert single.size().eq(50).all()
    assert np.corrcoef(single.mean(), prediction.activity["rate"])[0, 1] > 0.98
    assert single.std().median() > 0


def test_a_prediction_is_not_saved_over_its_fit(prediction, folder):
    with pytest.raises(lp.InputError, match="holds a fit"):
        prediction.save(folder / "fit")


def test_a_protocol_far_beyond_the_fitted_one_warns(fit):
    with pytest.warns(
        lp.FitWarning, match="reaches -2, where the fitted one reached 0.*times as much"
    ):
        fit.predict({"light": pd.DataFrame({"time": [0.02, 0.08], "value": [-2.0, 0.0]})}, 0.1)
    with warnings.catch_warnings(action="error"):
        fit.predict({"light": pd.DataFrame({"time": [0.02, 0.03], "value": [0.9, 0.0]})}, 0.1)


def test_the_command_predicts_each_trial_id_and_replaces_its_result_whole(fit, folder, capsys):
    rows = [
        (t, trial, v)
        for trial, level in (("b", 1), (7, 1), ("=a", 0.3))
        for t, v in ((0.05, level), (0.055, 0))
    ]
    pd.DataFrame(rows, columns=["time", "trial", "value"]).to_csv(folder / "new.csv", index=False)
    words = (
        "predict",
        folder / "fit",
        "--stimulus",
        f"light={folder / 'new.csv'}",
        "--duration",
        0.1,
    )
    assert run(*words, "--trials", 2, "--bin", 0.02, "--out", folder / "new") == 0
    table = pd.read_csv(folder / "new" / "activity.csv")
    assert list(table.columns) == ["trial", "time", "population", "rate", "lower", "upper"]
    peaks = table.groupby("trial", sort=False)["rate"].max()
    assert list(peaks.index) == ["7", "'=a", "b"]
    assert peaks["7"] == peaks["b"] > peaks["'=a"]
    assert len(pd.read_csv(folder / "new" / "prediction-trials.csv")) == 2 * len(table)
    assert run(*words, "--out", folder / "new") == 0
    assert not (folder / "new" / "prediction-trials.csv").exists()
    assert run(*words, "--out", folder / "fit") == 1
    assert "holds a fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stimuli", "message"),
    [
        ({"lihgt": STEP}, "never had a stimulus 'lihgt'. Did you mean 'light'"),
        ({"light": 0.2}, "modelled as a sampled signal"),
        ({"light": STEP + 5}, "after the trials' end"),
        ({}, "at least one stimulus"),
        (STEP, "must be a dict"),
    ],
)
def test_a_protocol_that_cannot_be_predicted_is_refused(fit, stimuli, message):
    with pytest.raises(lp.InputError, match=message):
        fit.predict(stimuli, 1)


def test_spikes_of_other_trials_are_refused(fit, stepped):
    with pytest.raises(lp.InputError, match="name none of the spikes' trials"):
        fit.predict({"light": STEP.assign(trial="x")}, 0.7, spikes=stepped.recording)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"excitatory": "Exc"}, "No unit is in the population 'Exc'"),
        ({"targets": {"light": "PV"}}, "No unit is in the population 'PV'"),
        ({"excitatory": ["E", "I"]}, "'I' is named both excitatory and inhibitory"),
        ({"stimuli": None}, "target for 'light', but no stimulus"),
        ({"stimuli": {"light": STEP.assign(trial=999)}}, "names none of the recording's trials"),
        ({"stimuli": {"light": STEP.assign(value=0.0)}}, "never comes, or is 0"),
        ({"targets": "I"}, "targets must be a dict"),
        ({"inhibitory": 3}, "must be a population's name"),
        ({"populations": 3}, "those of the labels"),
        ({"network": circuit(STEP)}, "takes no network"),
        ({"method": "particle"}, "takes no method"),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused_before_any_work(pulsed, changes, message):
    options = {"stimuli": {"light": pulsed[1]}, **ROLES, **changes}
    with pytest.raises(lp.InputError, match=re.escape(message)):
        lp.fit(pulsed[0].recording, **options, progress=lambda *_: pytest.fail("work began"))


@pytest.fixture
def little_work(monkeypatch):
    """For tests that do not look at the circuit. The fixture `fit` has the settings that ship."""
    settings = Settings(candidates=32, heats=((4, 1),), rounds=1, draws=8, filter_draws=8)
    monkeypatch.setitem(METHODS, "cell-types", partial(fit_cell_types, settings=settings))


@pytest.mark.usefixtures("little_work")
def test_without_a_stimulus_there_is_no_verdict_and_a_short_budget_says_so(pulsed):
    recording = pulsed[0].recording.select(trials=range(20), stop=0.3)
    with pytest.warns(lp.FitWarning) as caught:
        fit = lp.fit(recording, excitatory="E", inhibitory="I", max_iterations=1)
    assert fit.stabilisation == ("cannot tell", None)
    assert any("No stimulus came" in str(each.message) for each in caught)
    assert fit.converged == (not any("not converge" in note for note in fit.notes))
    with pytest.raises(lp.InputError, match="The fit had no stimulus"):
        fit.predict({"light": STEP}, 1)


def test_check_holds_out_a_whole_condition_of_a_users_circuit(pulsed, quick_particles):
    truth, light = pulsed
    later = lp.simulate(circuit(STEP), 0.7, trials=TRIALS, observe=20, step=0.0005).recording
    steps = later.to_dataframe().assign(trial=lambda rows: rows["trial"] + TRIALS)
    spikes = pd.concat([truth.recording.to_dataframe().query("trial < 12"), steps])
    recording = lp.Recording.from_dataframe(spikes, duration=0.7)
    tables = [
        (light if trial < TRIALS else STEP).assign(trial=trial) for trial in recording.trial_ids
    ]
    options = {"network": circuit(light), "stimuli": {"light": pd.concat(tables)}}
    with quick_particles(has_reference=False, draw_particles=16):
        found = lp.check(recording, **options, hold_out=TRIALS + 3)
    assert found.description.startswith(f"Fitted to 12 trials, and tested on the other {TRIALS}")
    scores = found.scores.set_index("population").loc["E"]
    assert scores["circuit"] > max(0.6, scores["linear_filter"], scores["glm"])
    assert len(found.plot().axes) == 3
    for held, message in (([0, TRIALS], "No trial with 'light' is left"), (999, "no trial '999'")):
        with pytest.raises(lp.InputError, match=message):
            lp.check(recording, **options, hold_out=held)
    with pytest.raises(lp.InputError, match="tested by predicting stimuli"):
        lp.check(recording, stimuli=options["stimuli"], **ROLES)


@pytest.mark.usefixtures("little_work")
def test_a_lost_unit_has_no_part_in_the_responses(pulsed):
    truth, light = pulsed
    seen = pd.DataFrame({"unit": 0, "start": 0, "stop": 1, "trial": [0, 1]})
    spikes = truth.recording.select(trials=range(30)).with_observed(seen)
    with pytest.warns(lp.FitWarning) as said:
        fit = lp.fit(spikes, stimuli={"light": light}, targets={"light": "I"}, max_iterations=1)
    assert any("to only the 39 of 40 units" in str(each.message) for each in said)
    assert fit.units["threshold"].isna().tolist() == [True] + [False] * 39
    assert "<html" in fit.report()


def test_the_estimate_is_inside_the_intervals_and_rests_at_the_recorded_rates(fit, pulsed):
    assert fit.parameters.eval("lower < estimate < upper").all()
    runs = (pulsed[0], fit.simulate(0.3, trials=16, level="meso", observe=0))
    true, free = (
        r.activity.query("time < 0.29").groupby("population")["rate"].mean() for r in runs
    )
    np.testing.assert_allclose(free, true, rtol=0.25)
