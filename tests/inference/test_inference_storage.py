"""Saved fits open whole, and damaged ones are named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentpop as lp

SAVED = Path(__file__).parent / "saved"


def test_a_fit_round_trips_exactly(fitted, truth, tmp_path):
    fitted.save(tmp_path)
    loaded = lp.load(tmp_path)
    for name, value in vars(fitted).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, name), value, check_exact=True)
        elif not name.startswith("_"):
            assert getattr(loaded, name) == value
    spikes = truth.recording.select(trials=[1])
    pd.testing.assert_frame_equal(loaded.infer(spikes), fitted.infer(spikes), check_exact=True)
    assert lp.Network.from_toml(tmp_path / "model.toml") == fitted.network


def test_version_1_opens_whole():
    folder = SAVED / "version-1"
    fit = lp.load(folder)
    for name in ("activity", "parameters", "units"):
        written = pd.read_csv(folder / f"{name}.csv", keep_default_na=False)
        pd.testing.assert_frame_equal(getattr(fit, name), written, rtol=1e-12)
    assert fit.network == lp.Network.from_toml(folder / "model.toml")
    assert fit.recording.trial_ids == ("first", "second")
    assert fit.draws.shape == (256, len(fit.parameters))
    assert fit.infer(fit.recording)["rate"].corr(fit.activity["rate"]) > 0.95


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
