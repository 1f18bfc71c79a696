"""Which method a network gets, and what a fit by moments does with labels and poor recordings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference import choice

CELL = {"size": 500, "tau_mem": 0.01, "resting_potential": 5, "refractory": 0.002}
CELL |= {"threshold": {"low": 1, "high": 6}}
NOISE = {"drive": {"tau": 0.1, "gain": {"E": {"low": 0, "high": 3}}}}


def poisson(seconds, units=8, rate=5):
    trains = np.random.default_rng(0).uniform(0, seconds, (units, round(rate * seconds)))
    return lp.Recording.from_trains(trains, duration=seconds)


@pytest.fixture(scope="module")
def driven():
    network = lp.Network({"E": CELL}, shared_inputs=NOISE)
    truth = network.fix({"E.threshold": 3.5, "E.gain.drive": 1.2})
    return lp.simulate(truth, 2, trials=16, observe=8).recording


@pytest.mark.parametrize(
    ("recording", "options", "words"),
    [
        (poisson(4), {}, "since it has depression.*at least 10 s.*has 4 s"),
        (poisson(4), {"method": "moments"}, "^A fit by moments needs at least 10 s"),
        (poisson(20, units=1), {}, "two or more"),
        (poisson(20), {"priors": {"E.treshold": 1}}, "mean 'E.threshold'"),
        (poisson(20), {"network": "cortex", "inhibitory": "PV"}, "label|population"),
        (poisson(20), {"network": "cultures"}, '"culture" or "cortex"'),
    ],
)
def test_a_recording_that_cannot_be_fitted_is_refused_by_name(recording, options, words):
    with pytest.raises(lp.InputError, match=words):
        lp.fit(recording, **{"network": "culture"} | options)


def one_burst():
    spikes, random = poisson(40, rate=0.3), np.random.default_rng(1)
    times = np.append(spikes.times, random.uniform(20, 20.4, 400))
    return lp.Recording(times, np.append(spikes.unit_index, np.arange(400) % 8), duration=40)


@pytest.mark.parametrize(
    ("make", "flag"), [(lambda: poisson(30), "no shared activity"), (one_burst, "too few bursts")]
)
def test_a_recording_that_cannot_settle_a_circuit_flags_every_unknown(quick_fit, make, flag):
    fit = quick_fit(make(), network="culture")
    assert set(fit.parameters["flag"]) == {flag}
    assert "Do not rely on the circuit" in fit.report()
    assert not any("own dynamics" in note for note in fit.notes)


def test_cortex_hides_its_inhibition_unless_units_are_labelled_so(quick_fit, driven, tmp_path):
    table = driven.select(trials=range(6)).to_dataframe()
    table["population"] = np.where(table["unit"] < 2, "fast", "regular")
    spikes = lp.Recording.from_dataframe(table, duration=2)
    hidden = quick_fit(spikes, network="cortex")
    assert set(hidden.units["population"]) == {"E"}
    assert set(hidden.parameters["flag"]) == {"too short"}
    assert any("fast in E" in note for note in hidden.notes)
    inhibition = hidden.activity.query("population == 'I'")
    assert inhibition.eval("0 <= lower <= rate <= upper").all()
    assert (inhibition["upper"] > inhibition["lower"]).mean() > 0.5

    hidden.save(tmp_path)
    for name in ("activity", "hidden", "bursts"):
        pd.testing.assert_frame_equal(getattr(lp.load(tmp_path), name), getattr(hidden, name))
    labelled = quick_fit(spikes, network="cortex", inhibitory="fast")
    homes = labelled.units.set_index("unit")["population"]
    assert sorted(homes.index[homes == "I"]) == [0, 1]


def test_a_rejected_likelihood_is_not_the_answer(quick_fit, driven):
    steady = lp.Network({"E": CELL})
    fit = quick_fit(driven, network=steady)
    assert "by moments" in fit.notes[-1]
    assert "clearly worse than the default model" in fit.notes[-1]
    assert any(note.startswith("The circuit misses") for note in fit.notes)
    with pytest.raises(lp.InputError, match=r"since its likelihood.*10 s.*--method particle"):
        quick_fit(driven.select(trials=range(4)), network=steady)


def test_a_likelihood_that_breaks_down_ends_in_no_traceback(quick_fit, driven, monkeypatch):
    def break_down(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setitem(choice.METHODS, "particle", break_down)
    network = lp.Network({"E": CELL}, shared_inputs=NOISE)
    fit = quick_fit(driven, network=network, careful=True)
    assert "broke down" in fit.notes[-1]
    assert fit.parameters["estimate"].tolist() == pytest.approx([3.5, 1.2], abs=0.5)
    with pytest.raises(lp.InputError, match="Leave out the method"):
        quick_fit(driven, network=network, method="particle")

    again = quick_fit(driven, start=fit, max_iterations=1)
    assert "that was asked for" in again.notes[-1]
    assert not again.converged
    row = lp.compare(fit, again).set_index("fit").loc["fit 1"]
    assert row["log_likelihood"] + row["penalty"] == pytest.approx(fit.score(driven), abs=0.1)
    assert 2 * 8 < row["penalty"] < 6 * 8 + 2  # each unit has six values, and the circuit two


def test_a_free_run_with_another_fano_factor_rejects_a_likelihood():
    fit = lp.load(Path(__file__).parents[1] / "saved/version-4")
    runs = fit.bursts.filter(regex="statistic|recorded")
    runs = runs.rename(columns=lambda name: name.replace("recorded", "simulated"))
    assert choice._rejection(replace(fit, _free_runs=runs)) == ""
    runs.iloc[-1, 1:] /= 10
    assert "Fano factor by a factor of 10" in choice._rejection(replace(fit, _free_runs=runs))


def test_spikes_within_the_refractory_period_skip_the_likelihood(quick_fit, driven):
    table = driven.to_dataframe()
    doublets = table[::10].assign(time=lambda rows: rows["time"] + 0.001).query("time < 2")
    spikes = lp.Recording.from_dataframe(pd.concat([table, doublets]), duration=2)
    fit = quick_fit(spikes, network=lp.Network({"E": CELL}, shared_inputs=NOISE))
    assert "its refractory period rules out 9% of the spikes" in fit.notes[-1]


def test_a_stimulus_is_fitted_by_its_response(quick_fit):
    tone = {"events": [0.3], "lags": [0, 0.1], "gain": {"E": [{"low": -3, "high": 5}]}}
    network = lp.Network({"E": CELL}, stimuli={"tone": tone})
    truth = network.fix({"E.threshold": 3.5, "E.gain.tone.1": 2.0})
    spikes = lp.simulate(truth, 1, trials=30, observe=10).recording
    fit = quick_fit(spikes, network=network, method="moments", careful=True)
    assert fit.parameters["estimate"].tolist() == pytest.approx([3.5, 2.0], abs=0.4)
    times = fit.replicate(1, trials=20).recording.times
    assert np.mean((times > 0.3) & (times < 0.42)) > 0.3
