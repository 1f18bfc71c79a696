"""The example files and the code in the manual."""

import re
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import latentpop as lp

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "data"


def code_blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("path", sorted(DATA.glob("*.toml")), ids=lambda path: path.stem)
def test_example_models_run_at_plausible_rates(path):
    network = lp.Network.from_toml(path)
    middle = {name: (low + high) / 2 for name, (low, high) in network.unknowns.items()}
    level = "meso" if path.stem == "cortical-column" else "micro"
    activity = lp.simulate(network.fix(middle), 5, level=level).activity
    assert 2 < activity["rate"].mean() < 50


@pytest.mark.parametrize(("name", "duration"), [("winner-take-all", 10), ("up-and-down", 2)])
def test_example_recordings_belong_to_their_models(name, duration):
    recording = lp.read(DATA / name / "spikes.csv", duration=duration)
    model = lp.Network.from_toml(DATA / name / "model.toml")
    assert model == lp.Network.from_toml(DATA / f"{name}.toml")
    truth = pd.read_csv(DATA / name / "activity.csv")["rate"].mean()
    assert recording.rates.mean() == pytest.approx(truth, rel=0.1)


def test_the_manual_runs(tmp_path, monkeypatch):
    text = code_blocks("model.md", "toml")[0]
    assert list(lp.Network.from_dict(tomllib.loads(text)).unknowns) == ["J_I", "E.tau_mem"]

    shutil.copytree(DATA, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in code_blocks("model.md", "python") + code_blocks("simulation.md", "python"):
        exec(code, names)
    assert names["run"].recording.num_units == 9
    assert names["values"].grad.isfinite().all()
    assert names["counts"].grad.isfinite().all()
