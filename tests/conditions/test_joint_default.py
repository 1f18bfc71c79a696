"""The default model across conditions, and the ways in which its results leave."""

import warnings

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.cli import main

TRIALS, STEPS = 60, 60
#: A response from 0.2 to 0.4 s, which only a hit has.
RESPONSE = 15.0 * np.outer(np.arange(TRIALS) % 2 == 0, np.arange(STEPS) // 20 == 1)[..., None]


def run(*words):
    with pytest.raises(SystemExit) as stopped:
        main([*map(str, words)])
    return stopped.value.code


@pytest.fixture(scope="module")
def spikes(spikes_of, telegraph):
    random = np.random.default_rng(0)
    rates = [12 + 9 * telegraph(TRIALS, STEPS, 0.1, random) + RESPONSE for _ in range(2)]
    recording = spikes_of(np.dstack(rates).repeat(5, 2), random, ["V1"] * 5 + ["=LGN"] * 5)
    return recording.with_trial_labels({"outcome": np.resize(["hit", "<miss>"], TRIALS)})


@pytest.fixture(scope="module")
def folder(spikes, tmp_path_factory):
    root = tmp_path_factory.mktemp("joint")
    spikes.to_dataframe().to_csv(root / "spikes.csv", index=False)
    words = "--by", "outcome", "--reference", "<miss>", "--duration", 0.6, "--max-iterations", 40
    assert run("fit", root / "spikes.csv", *words, "--bin", 0.05, "--out", root / "fit") == 0
    return root / "fit"


@pytest.fixture(scope="module")
def fit(folder):
    return lp.load(folder)


def test_the_files_say_what_changed(spikes, folder, fit):
    contrasts = pd.read_csv(folder / "contrasts.csv")
    assert list(contrasts)[:5] == ["condition", "name", "estimate", "lower", "upper"]
    assert set(contrasts["condition"]) == {"hit"}
    rate = contrasts.set_index("name").loc["rate"]
    rates = spikes.to_dataframe()["outcome"].value_counts() / (10 * 0.6 * TRIALS / 2)
    assert 0 < rate["lower"] < rate["estimate"] == pytest.approx(rates["hit"] - rates["<miss>"])
    activity = pd.read_csv(folder / "activity.csv")
    assert list(activity) == ["trial", "time", "population", "rate", "lower", "upper", "condition"]
    assert ((activity["trial"] % 2 == 0) == (activity["condition"] == "hit")).all()
    assert (fit.conditions, fit.changes) == (("<miss>", "hit"), None)
    page = (folder / "report.html").read_text("utf-8")
    assert "What changed from &lt;miss&gt;" in page
    assert "<miss>" not in page
    assert "passing of time" not in page  # the trials are interleaved


def test_the_areas_share_a_response_and_nothing_else(folder):
    table = pd.read_csv(folder / "interactions.csv")
    assert table[["source", "target"]].to_numpy().tolist() == [["V1", "'=LGN"]] * 2
    assert table["correlation"].abs().max() < 0.25


def test_the_averages_hold_each_conditions_true_mean(fit):
    averages = fit.average()
    truth = 12 + 15 * ((averages["condition"] == "hit") & averages["time"].between(0.19, 0.39))
    assert set(averages["trials"]) == {TRIALS / 2}
    assert truth.between(averages["lower"], averages["upper"]).mean() > 0.8
    assert (averages["upper"] - averages["lower"]).mean() < 8
    pd.testing.assert_frame_equal(fit.condition().average("outcome"), averages)


def test_a_condition_is_simulated_as_it_was_recorded(folder, tmp_path):
    words = "--duration", 0.6, "--trials", 200, "--out", tmp_path
    assert run("simulate", folder, "--condition", "<miss>", *words) == 0
    assert lp.read(tmp_path / "spikes.csv", duration=0.6).rates.mean() == pytest.approx(12, rel=0.1)


def test_xarray_and_pynapple_get_the_activity_at_its_trial_and_time(fit):
    pytest.importorskip("xarray"), pytest.importorskip("pynapple")
    row = fit.activity.query("trial == 3 and time == 0.25 and population == 'V1'").iloc[0]
    cell = fit.to_xarray().sel(trial=3, time=0.25, population="V1")
    assert (cell["rate"], cell["upper"], cell["outcome"]) == (row["rate"], row["upper"], "<miss>")
    frame = fit.to_pynapple("lower")
    assert frame.time_support.values == pytest.approx(
        fit.recording.to_pynapple().time_support.values
    )
    assert frame["V1"].get(frame.time_support.start[3] + 0.275) == row["lower"]


def test_the_nwb_file_is_valid_and_holds_the_activity(folder, fit, tmp_path, capsys):
    pynwb, path = pytest.importorskip("pynwb"), tmp_path / "activity.nwb"
    assert run("export", folder, path) == run("export", folder, path) == 0
    assert pynwb.validate(path=str(path)) == []
    with pynwb.NWBHDF5IO(path) as reader:
        module = (file := reader.read()).processing["latentpop"]
        assert module["upper"].data[:].ravel() == pytest.approx(fit.activity["upper"])
        assert module["upper"].timestamps[12] == pytest.approx(file.trials["start_time"][1] + 0.025)
        assert list(module["populations"]["population"][:]) == ["V1", "=LGN"]
        assert tuple(file.trials["outcome"][:]) == fit.recording.trial_labels["outcome"]
    path.write_bytes(b"the lab's own spikes")
    assert run("export", folder, path) == 1
    assert "would be replaced" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "result"}, "no label 'result'"),
        ({"by": "rig"}, "'rig' has only one value, A"),
        ({"by": "clock"}, "60 values .* limit is 16"),
        ({"by": "outcome", "reference": "hits"}, "no condition 'hits'. Did you mean 'hit'"),
        ({"by": "outcome", "vary": "V1.threshold"}, "this model is the same in all"),
        ({"by": "outcome", "network": "culture", "vary": "E.couplingE"}, "mean 'E.coupling.E'"),
        ({"by": "outcome", "network": "culture", "method": "particle"}, "fitted by moments"),
        ({"by": "early", "network": "culture"}, "fails in True. .* at least 10 s"),
        ({"network": "culture", "vary": "E.threshold"}, "needs conditions"),
        ({"reference": "hit"}, "needs conditions"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_work(spikes, options, message):
    clock = np.arange(TRIALS)
    spikes = spikes.with_trial_labels({"rig": ["A"] * TRIALS, "clock": clock, "early": clock < 5})
    with pytest.raises(lp.InputError, match=message):
        lp.fit(spikes, **options, progress=lambda *_: pytest.fail("The work began."))


def test_conditions_need_a_unit_in_common(spikes):
    with pytest.raises(lp.InputError, match=r"no unit in common .* before has 0, 1; after has 2"):
        lp.fit({"before": spikes.select([0, 1]), "after": spikes.select([2])})


def test_units_may_be_absent_from_a_condition(spikes):
    named = {
        "before": spikes.select(range(4), range(20)),
        "after": spikes.select([1, 2, 3, 4], range(20, 40)),
    }
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        fit = lp.fit(named, max_iterations=10)
    assert fit.units["unit"].tolist() == [0, 1, 2, 3, 4]
    assert {"common_units", "passing_time"} <= {note.code for note in fit.notes}
    assert np.isfinite(fit.condition("after").activity["rate"]).all()
