"""The commands that fit, or use a fit."""

import re
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.markov import chain, precompile
from latentpop.inference.markov.units import unit_gradients
from latentpop.support.files import RECORD
from latentpop.validation import demo


@pytest.fixture(scope="module")
def fitted(run, models, simulated, tmp_path_factory):
    """The folder of one small fit, and what the command printed."""
    folder = tmp_path_factory.mktemp("fitted")
    options = ["--model", models / "free.toml", "--duration", 3, "--bin", 0.02, "--out", folder]
    code, out, error = run("fit", simulated / "spikes.csv", *options)
    assert code == 0
    assert error.startswith("Units        4\n")  # what was read, and then the stages
    assert "Populations  E (4)\n\nFinding a start\n" in error
    return folder, out


def test_fit_writes_the_result_and_prints_its_summary(fitted):
    folder, out = fitted
    assert {path.name for path in folder.iterdir()} == {
        *("activity.csv", "parameters.csv", "units.csv", "model.toml", "fit.npz", "report.html"),
        RECORD,
    }
    assert out.startswith(lp.load(folder).summary())
    activity = pd.read_csv(folder / "activity.csv")
    assert list(activity) == ["trial", "time", "population", "rate", "lower", "upper"]
    assert len(activity) == 150
    parameters = pd.read_csv(folder / "parameters.csv").set_index("name")
    assert parameters["estimate"]["E.threshold"] == pytest.approx(7, abs=0.5)


def test_the_fitted_circuit_simulates_the_recorded_rate(run, fitted, simulated, tmp_path):
    assert run("simulate", fitted[0] / "model.toml", "--duration", 3, "--out", tmp_path).code == 0
    rate, true = (
        pd.read_csv(path / "activity.csv")["rate"].mean() for path in (tmp_path, simulated)
    )
    assert rate == pytest.approx(true, rel=0.1)


def test_infer_writes_what_the_python_call_returns(run, fitted, simulated, tmp_path):
    spikes = tmp_path / "later.csv"
    table = pd.read_csv(simulated / "spikes.csv").query("time < 1")
    table.assign(trial="probe").to_csv(spikes, index=False)
    options = ["--duration", 1, "--bin", 0.05, "--seed", 2, "--out", tmp_path / "out"]
    assert run("infer", fitted[0], spikes, *options).code == 0
    expected = lp.load(fitted[0]).infer(lp.read(spikes, duration=1), bin=0.05, seed=2)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "activity.csv"), expected)
    assert expected["trial"].tolist() == ["probe"] * 20


def test_infer_refuses_a_new_unit_and_a_folder_without_a_fit(run, fitted, simulated, tmp_path):
    spikes, out = tmp_path / "other.csv", tmp_path / "out"
    spikes.write_text("unit,time\nstranger,0.5\n")
    for folder, cause in ((fitted[0], "stranger"), (simulated, "fit.npz")):
        code, _, error = run("infer", folder, spikes, "--out", out)
        assert code == 1
        assert cause in error
    assert not out.exists()


def test_fit_refuses_a_population_that_the_model_lacks(run, models, tmp_path):
    spikes = tmp_path / "spikes.csv"
    spikes.write_text("unit,time,population\n1,0.5,basket\n")
    code, _, error = run("fit", spikes, "--model", models / "free.toml", "--out", tmp_path / "out")
    assert code == 1
    assert "basket" in error


@pytest.mark.parametrize(("text", "populations"), [("2", 2), ("auto", "auto")])
def test_fit_passes_on_its_options(
    run, fitted, simulated, tmp_path, monkeypatch, text, populations
):
    calls = []

    def fit(recording, **options):
        calls.append({"duration": recording.durations[0], **options})
        return lp.load(fitted[0])

    monkeypatch.setitem(vars(lp), "fit", fit)
    options = ["--populations", text, "--min-rate", 2, "--duration", 4, "--bin", 0.1, "--seed", 5]
    options += ["--max-iterations", 7, "--start-from", "earlier"]
    assert run("fit", simulated / "spikes.csv", *options, "--out", tmp_path).code == 0
    expected = {"network": None, "min_rate": 2, "duration": 4, "bin": 0.1, "seed": 5}
    expected |= dict.fromkeys(["stimuli", "restarts", "jobs", "scheduler", "method"])
    expected |= dict.fromkeys(["excitatory", "inhibitory", "targets", "by", "reference", "vary"])
    expected |= {"max_iterations": 7, "start": "earlier", "checkpoint": tmp_path / ".checkpoints"}
    assert calls == [{"populations": populations, "progress": True, **expected}]


def test_the_demo_finds_the_activity_and_leaves_its_files(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, error = run("demo")
    assert (code, error.splitlines()[0]) == (0, "Finding a start")
    score, baseline = map(float, re.search(r"E1 and E2 +(\S+) +(\S+)", out).groups())
    assert score > baseline > 0.5
    folder = tmp_path / "demo-results"
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert lp.Network.from_toml(folder / "demo-model.toml") == demo.read_model()
    assert lp.read(folder / "demo-spikes.csv").num_units == 9
    assert pd.read_csv(folder / "demo-truth.csv")["time"].nunique() == demo.DURATION / demo.BIN


def test_a_default_fit_and_its_inference_load_only_what_they_need(simulated, tmp_path):
    def loaded(*arguments):
        script = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
        script += "from latentpop.cli import main; main()"
        command = [sys.executable, "-c", script, *arguments, "--duration", "3"]
        return set(subprocess.check_output(command, text=True).splitlines()[-1].split())

    spikes, fit, out = simulated / "spikes.csv", tmp_path / "fit", tmp_path / "out"
    slow = {"scipy.stats", "scipy.signal", "torch._dynamo", "latentpop.inference.particles.fit"}
    fitting = loaded("fit", spikes, "--stimulus", "click=0.5,1.5", "--out", fit)
    assert fitting & {*slow, "torch"} == {"torch"}
    inferring = loaded("infer", fit, spikes, "--out", out)
    assert inferring & {*slow, "torch", "matplotlib", "numba"} == {"numba"}
    expected = lp.load(fit).infer(lp.read(spikes, duration=3))
    pd.testing.assert_frame_equal(pd.read_csv(out / "activity.csv"), expected)


def test_the_kernels_compiled_ahead_are_the_very_ones_that_a_default_fit_calls(simulated):
    precompile.compile_kernels()
    kernels = (chain.filter_states, chain.reverse_states, chain.sample_backward, unit_gradients)
    compiled = [set(kernel.signatures) for kernel in kernels]
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        lp.fit(lp.read(simulated / "spikes.csv", duration=3), max_iterations=2)
    assert [set(kernel.signatures) for kernel in kernels] == compiled
    assert not chain.filter_states.awaits_caching()
