"""The commands that need no fit, and the refusals that come before one."""

import errno
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import latentpop as lp
from latentpop.cli.reading import Reader
from latentpop.support import outputs
from latentpop.support.files import RECORD, write_folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def spikes(tmp_path):
    path = tmp_path / "spikes.csv"
    path.write_text("unit,time,population\na,0.5,E\nb,1.5,\na,2.0,E\n")
    return path


@pytest.fixture
def no_work(monkeypatch):
    """Fail the test if a command gets as far as its long computation."""
    for name in ("fit", "load", "simulate"):
        monkeypatch.setitem(vars(lp), name, lambda *_, **__: pytest.fail("the work began"))


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["info", "spikes.csv"]])
def test_light_commands_load_neither_torch_nor_numba(spikes, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "latentpop", *arguments]
    process = subprocess.run(command, cwd=spikes.parent, capture_output=True, text=True, check=True)
    modules = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "typer" in modules
    assert not modules & {"torch", "numba", "matplotlib", "scipy", "h5py", "pooch"}
    assert ("pandas" in modules) == ("info" in arguments)  # it reads the table


def test_the_installed_script_refuses_without_a_traceback(tmp_path):
    script = shutil.which("latentpop", path=Path(sys.executable).parent)
    process = subprocess.run([script, "info", "x"], cwd=tmp_path, capture_output=True, text=True)
    assert (process.returncode, process.stdout) == (1, "")
    assert process.stderr == "Error: x: There is no such file. Check the path and its spelling.\n"


def test_a_label_that_the_console_cannot_show_is_escaped(spikes):
    spikes.write_text("unit,time,population\n1,0.5,é\n", encoding="utf-8")
    command = [sys.executable, "-m", "latentpop", "info", spikes]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert rb"\xe9 (1)" in output


def test_version(run):
    assert run("--version") == (0, f"latentpop {lp.__version__}\n", "")


def test_info_describes_the_file(run, spikes):
    assert run("info", spikes, "--duration", 4).out.splitlines() == [
        "Units        2",
        "Spikes       3",
        "Trials       1",
        "Duration     4 s",
        "Last spike   2 s",
        "Rates        0.25 to 0.5 Hz, median 0.375",
        "Populations  E (1), no label (1)",
    ]


def test_info_selects_and_counts_what_it_leaves_out(run, spikes):
    options = ("--units", "a", "--start", 0.25, "--stop", 1, "--trials", 0, "--sample-rate", 1)
    lines = run("info", spikes, *options).out.splitlines()
    assert lines[3:5] == ["Duration     0.75 s", "Start        0.25 s on the file's clock"]
    notes = [
        "Left out 1 unit (1 spike) that you did not select.",
        "Left out 1.25 s (1 spike) that you did not select.",
    ]
    assert lines[-2:] == [f"Note         {note}" for note in notes]
    assert json.loads(run("info", spikes, "--json", *options).out)["notes"] == notes


def test_other_commands_show_the_notes_of_reading(run, spikes, tmp_path):
    outcome = run("infer", tmp_path / "absent", spikes, "--units", "b", "--out", tmp_path / "new")
    assert outcome.error.startswith("Note: Left out 1 unit (2 spikes)")


def test_the_command_line_offers_every_argument_of_read():
    # `by` is an option of fit alone, which passes it on.
    assert {"path", "by", *vars(Reader())} == set(inspect.signature(lp.read).parameters)


def test_info_prints_one_json_object(run, spikes):
    summary = json.loads(run("info", spikes, "--json", "--time-unit", "ms").out)
    assert (summary["units"], summary["spikes"], summary["last_spike"]) == (2, 3, 0.002)


def test_a_warning_is_one_plain_line_and_stays_out_of_the_json(run, spikes):
    spikes.write_bytes("unit,time\né,0.5\n".encode("cp1252"))
    code, out, error = run("info", spikes, "--json")
    assert (code, json.loads(out)["units"]) == (0, 1)
    assert error.startswith(f"Warning: {spikes} is not UTF-8")
    assert error.count("\n") == 1


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_simulate_writes_what_the_python_call_does(run, models, tmp_path, level):
    options = {"level": level, "duration": 0.5, "observe": 2, "trials": 2, "bin": 0.05, "seed": 3}
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert run("simulate", models / "known.toml", *flags, "--out", tmp_path / "cli").code == 0
    lp.simulate(lp.Network.from_toml(models / "known.toml"), **options).save(tmp_path / "python")
    assert contents(tmp_path / "cli") == contents(tmp_path / "python")
    assert set(contents(tmp_path / "cli")) == {*outputs.SIMULATION.names, RECORD}


def test_a_second_simulation_replaces_the_first_unless_it_fails(run, models, simulated, tmp_path):
    out = shutil.copytree(simulated, tmp_path / "out")
    code, _, error = run("simulate", models / "free.toml", "--duration", 1, "--out", out)
    assert code == 1
    assert "unknown values (E.threshold)" in error
    assert contents(out) == contents(simulated)
    assert run("simulate", models / "known.toml", "--duration", 1, "--out", out).code == 0
    assert pd.read_csv(out / "activity.csv")["time"].max() == 0.99


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit spikes.csv", "Missing option '--out'"),
        ("fit spikes.csv --out new --populations 0", "whole number, 1 or more, or auto"),
        ("fit spikes.csv --out new --populations 1.5", "whole number, 1 or more, or auto"),
        ("fit spikes.csv --out new --populations 1 --model model.toml", "not both"),
        ("fit spikes.csv --out new --duration 1", "duration"),
        ("fit spikes.csv --out new --duration nan", "finite"),
        ("fit spikes.csv --out new --model absent.toml", "Cannot read the model file"),
        ("fit spikes.csv --out new --model spikes.csv", "not valid TOML"),
        ("fit absent.csv --out new", "no such file"),
        ("fit spikes.csv --out spikes.csv", "is not a folder"),
        ("fit spikes.csv --out=", "must be the name of a folder"),
        ("fit spikes.csv --model model.toml --out .", "model.toml would be replaced"),
        ("fit spikes.csv --out simulation", "holds a simulation"),
        ("infer fit spikes.csv --out fit", "holds a fit"),
        ("infer fit spikes.csv --out simulation", "holds a simulation"),
        ("simulate model.toml --duration 1 --out fit", "holds a fit"),
        ("simulate model.toml --duration 1 --out .", "spikes.csv would be replaced"),
        ("fit spikes.csv --out new --keep copys", "Did you mean 'copies'"),
        ("fit spikes.csv --out new --exclude 2-1", "its start before its stop"),
        ("simulate model.toml --duration 1 --level macro --out new", "'macro' is not one of"),
        ("demo --out spikes.csv/new", "is not a folder"),
    ],
)
@pytest.mark.usefixtures("no_work", "spikes")
def test_a_refusal_comes_before_the_work_and_changes_nothing(
    run, models, tmp_path, monkeypatch, command, message
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(models / "known.toml", "model.toml")
    for folder, output in (("fit", outputs.FIT), ("simulation", outputs.SIMULATION)):
        write_folder(folder, output, dict.fromkeys(output.names, "earlier"))

    def snapshot():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = snapshot()
    code, out, error = run(*command.split())
    assert code != 0
    assert out == ""
    assert message in error
    assert snapshot() == before


@pytest.mark.parametrize(
    ("failure", "message"),
    [(OSError(errno.ENOSPC, "No space left"), "No space left"), (MemoryError(), "out of memory")],
)
def test_a_full_disk_or_memory_is_reported_plainly(run, spikes, monkeypatch, failure, message):
    def fail(*_, **__):
        raise failure

    monkeypatch.setitem(vars(lp), "read", fail)
    code, _, error = run("info", spikes)
    assert code == 1
    assert message in error
