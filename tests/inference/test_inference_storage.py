"""Saved fits open whole, and damaged ones are named."""

import io
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.choice import FITTED
from latentpop.inference.particles.settings import Settings
from latentpop.results.storage import VERSION

SAVED = Path(__file__).parent / "saved"
#: The method that fitted each saved example.
EXAMPLES = {
    "version-1": "particle",
    "version-2": "particle",
    "version-3": "switching",
    "version-3-baum-viterbi": "baum-viterbi",
    "version-3-cell-types": "cell-types",
    "version-3-leaky": "particle",
    "version-4": "moments",
    "version-5": "switching",
    "version-6": "switching",
}


@pytest.fixture(scope="module", params=EXAMPLES)
def example(request):
    """A saved fit, and the class of the method that fitted it."""
    return lp.load(SAVED / request.param), FITTED[EXAMPLES[request.param]]


def test_the_examples_are_all_listed_and_cover_every_method():
    assert {path.parent.name for path in SAVED.glob("*/fit.npz")} == set(EXAMPLES)
    assert set(EXAMPLES.values()) == set(FITTED)


def test_an_example_names_its_method(example):
    fit, kind = example
    assert type(fit._fitted) is kind
    assert f"{kind.wording.model}, fitted by {kind.wording.method}." in fit.summary()


def test_an_example_infers_and_simulates(example):
    fit, _ = example
    inferred, places = fit.infer(fit.recording), ["trial", "time", "population"]
    pd.testing.assert_frame_equal(inferred[places], fit.activity[places])
    assert inferred.eval("0 <= lower <= rate <= upper").all()
    assert inferred["rate"].mean() == pytest.approx(fit.activity["rate"].mean(), rel=0.1)
    rates = fit.simulate(1, level="meso").activity.groupby("population")["rate"].mean()
    assert set(rates.index) == set(fit.model.populations)
    assert rates.between(0, 1000, inclusive="neither").all()


def test_an_example_has_no_draw_twice(example):
    draws = example[0].draws
    assert list(draws) == example[0].parameters["name"].tolist()
    assert len(draws) > 0
    assert not draws.duplicated().any()


def test_a_fitted_model_round_trips_through_plain_arrays(example):
    fit, kind = example
    arrays, file = fit._fitted.to_arrays(), io.BytesIO()
    np.savez(file, **arrays)
    with np.load(io.BytesIO(file.getvalue()), allow_pickle=False) as read:
        again = kind.from_arrays(
            read, fit.model, fit.recording.num_units, fit._fitted.stimulus_times
        )
    np.testing.assert_equal(again.to_arrays(), arrays)
    trial = fit.recording.select(trials=fit.recording.trial_ids[0])
    assert replace(fit, _fitted=again).score(trial) == fit.score(trial)


def test_a_fit_round_trips_exactly(fitted, truth, tmp_path):
    fitted.save(tmp_path)
    loaded = lp.load(tmp_path)
    for name, value in vars(fitted).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, name), value, check_exact=True)
        elif not name.startswith("_"):
            assert getattr(loaded, name) == value
    spikes = truth.recording.select(trials=[1])
    # The tests' fit has a smaller budget than any that a user can make, and that is not saved.
    usual = replace(fitted, _fitted=replace(fitted._fitted, settings=Settings()))
    pd.testing.assert_frame_equal(loaded.infer(spikes), usual.infer(spikes), check_exact=True)
    assert lp.Network.from_toml(tmp_path / "model.toml") == fitted.network


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_version_opens_whole(version):
    folder = SAVED / f"version-{version}"
    fit = lp.load(folder)
    for name in ("activity", "parameters", "units"):
        written = pd.read_csv(folder / f"{name}.csv", keep_default_na=False)
        pd.testing.assert_frame_equal(getattr(fit, name), written, rtol=1e-12)
    assert fit.network == lp.Network.from_toml(folder / "model.toml")
    assert fit.recording.trial_ids == ("first", "second")
    assert fit.draws.shape == (162 if version == 4 else 256, len(fit.parameters))
    rate = fit.replicate(30, trials=2).recording.rates.mean()
    assert 1 / 2 < rate / fit.recording.rates.mean() < 2
    assert fit.infer(fit.recording)["rate"].corr(fit.activity["rate"]) > 0.95


def test_version_2_keeps_stimuli_priors_and_the_clock():
    fit = lp.load(SAVED / "version-2")
    assert fit.stimuli["tone"].to_dict("list") == {"time": [0.2, 0.3], "trial": ["first", "second"]}
    assert fit.stimulus_responses["lag"].tolist() == [0, 0.05]
    assert list(fit.priors) == ["E.threshold"]
    assert fit.recording.starts.tolist() == [0, 0]
    assert not fit.is_default


@pytest.mark.parametrize(
    ("name", "value"),
    [("times", np.nan), ("times", 99), ("unit_index", 99), ("trial_index", -1), ("population", 7)],
)
def test_values_outside_the_recording_count_as_damage(name, value, tmp_path):
    with np.load(SAVED / "version-2" / "fit.npz") as saved:
        arrays = dict(saved)
    arrays[name][0] = value
    np.savez(tmp_path / "fit.npz", **arrays)
    with pytest.raises(lp.InputError, match="damaged"):
        lp.load(tmp_path)


def test_a_changed_byte_is_named_or_harmless(tmp_path):
    whole, original = (SAVED / "version-2" / "fit.npz").read_bytes(), lp.load(SAVED / "version-2")
    refused = 0
    # The archive's directory is at its end, and is not covered by any checksum.
    for place in range(len(whole) - 300, len(whole)):
        changed = bytearray(whole)
        changed[place] ^= 0x21
        (tmp_path / "fit.npz").write_bytes(changed)
        try:
            assert lp.load(tmp_path).activity.equals(original.activity)
        except lp.InputError:
            refused += 1
    assert refused > 50


def test_other_files_get_their_cause_named(tmp_path):
    path, whole = tmp_path / "fit.npz", (SAVED / "version-1" / "fit.npz").read_bytes()
    with pytest.raises(lp.InputError, match="There is no"):
        lp.load(tmp_path)
    for content in (b"", b"unit,time\n", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(lp.InputError, match="damaged"):
            lp.load(tmp_path)
    np.savez(path, version=99)
    with pytest.raises(lp.InputError, match="newer latentpop"):
        lp.load(tmp_path)
    np.savez(path, version=1, description=np.array([print], dtype=object))
    with pytest.raises(lp.InputError, match="damaged"):
        lp.load(tmp_path)


def test_a_saved_fit_of_cell_types_still_infers_and_predicts():
    fit = lp.load(SAVED / "version-3-cell-types")
    assert fit.infer(fit.recording)["rate"].corr(fit.activity["rate"]) > 0.95
    assert fit.stabilisation.verdict
    pulse = pd.DataFrame({"time": [0.02, 0.03], "value": [1.0, 0.0]})
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        rates = fit.predict({"light": pulse}, 0.03).activity.query("population == 'I'")["rate"]
    assert rates.iloc[2] > 2 * rates.iloc[0]


def test_a_saved_fit_of_the_leaky_model_still_infers_and_simulates():
    folder = SAVED / "version-3-leaky"
    fit = lp.load(folder)
    assert fit.network == lp.Network.from_toml(folder / "model.toml")
    assert fit.infer(fit.recording)["rate"].corr(fit.activity["rate"]) > 0.95
    rate = fit.simulate(20, level="meso").activity["rate"].mean()
    # 6.4 Hz is the mean of three runs in the release that saved it.
    assert rate == pytest.approx(6.4, rel=0.3)
    with pytest.raises(lp.InputError, match="no input that switches"):
        fit.infer_states(fit.recording)


def test_version_5_keeps_gaps_the_stimuli_of_cropped_trials_and_the_notes_codes():
    fit = lp.load(SAVED / "version-5")
    assert fit.recording.observed == pytest.approx([7, 7, 7, 3.5])
    assert fit.recording.starts.tolist() == [0.5, 0.5]
    assert "stimulus_clock" in [note.code for note in fit.notes]
    inferred, band = fit.infer(fit.recording), ["lower", "upper"]
    assert inferred["rate"].to_numpy() == pytest.approx(fit.activity["rate"], rel=1e-2)
    # The saved band also held the error of the level. A gamma's 90% span about 3.29 sds.
    now, saved = (np.diff(table[band]).ravel() / 3.29 for table in (inferred, fit.activity))
    level = fit.recording.rates.std(ddof=1) / fit.recording.rates.mean() / 2 * inferred["rate"]
    assert np.hypot(now, level).to_numpy() == pytest.approx(saved, rel=0.05)


@pytest.mark.parametrize(
    ("note", "code", "severity"),
    [
        ("No shared activity was found: it gains nothing.", "uncoded", "alarm"),
        ("The posterior did not converge. Do not rely on the draws.", "not_converged", "alarm"),
        ("The fit did not converge in 3 iterations.", "not_converged", "warning"),
        ("The circuit misses the mean responses.", "misses", "remark"),
        ("Beside the default model, this circuit achieves 99%.", "reference", "remark"),
    ],
)
def test_an_earlier_note_keeps_what_it_meant_to_the_verdict(tmp_path, note, code, severity):
    with np.load(SAVED / "version-3" / "fit.npz") as saved:
        arrays = dict(saved)
    description = json.loads(arrays["description"].tobytes()) | {"notes": [note]}
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(tmp_path / "fit.npz", **arrays)
    (loaded,) = lp.load(tmp_path).notes
    assert (loaded, loaded.code, loaded.severity) == (note, code, severity)


def test_an_earlier_default_fit_can_be_saved_again_and_started_from(tmp_path, quiet_fit):
    old = lp.load(SAVED / "version-3")
    old.save(tmp_path)
    again = quiet_fit(old.recording, start=tmp_path, stimuli=old.stimuli, bin=old.bin)
    assert again.activity["rate"].corr(old.activity["rate"]) > 0.9
