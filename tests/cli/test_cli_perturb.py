import shutil
from pathlib import Path

import pandas as pd

import latentpop as lp
from latentpop.support import outputs
from latentpop.support.files import RECORD

SAVED = Path(__file__).resolve().parents[1] / "inference" / "saved" / "version-1"


def test_perturb_writes_what_the_python_call_returns(run, models, tmp_path):
    model = models / "known.toml"
    outcome = run(
        *("perturb", model, "--target", "E", "--amplitude", 5, "--amplitude", -5),
        *("--duration", 0.01, "--when", "E > 5", "--after", 0.1, "--trials", 4, "--seed", 3),
        *("--out", tmp_path),
    )
    assert outcome.code == 0, outcome.error
    assert {path.name for path in tmp_path.iterdir()} == {*outputs.RESPONSE.names, RECORD}
    options = {"duration": 0.01, "when": "E > 5", "after": 0.1, "trials": 4, "seed": 3}
    response = lp.perturb(lp.Network.from_toml(model), "E", [5, -5], **options)
    written = pd.read_csv(tmp_path / "response-activity.csv")
    pd.testing.assert_frame_equal(written, response.activity)
    assert response.summary() in outcome.out


def test_perturb_samples_a_fit_and_leaves_its_folder_whole(run, tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "fit")
    target = lp.load(folder).model.populations[0]
    outcome = run(
        "perturb", folder, "--target", target, "--amplitude", 2, "--trials", 3, "--out", folder
    )
    assert outcome.code == 0, outcome.error
    assert pd.read_csv(folder / "response-onsets.csv")["draw"].nunique() == 3
    assert all(path.read_bytes() == (folder / path.name).read_bytes() for path in SAVED.iterdir())


def test_a_condition_that_never_holds_is_an_error_and_writes_nothing(run, models, tmp_path):
    outcome = run(
        *("perturb", models / "known.toml", "--target", "E", "--amplitude", 5, "--trials", 2),
        *("--when", "E > 500", "--wait", 0.5, "--out", tmp_path / "out"),
    )
    assert outcome.code == 1
    assert "never held" in outcome.error
    assert not (tmp_path / "out").exists()
