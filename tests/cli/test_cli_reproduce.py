"""`reproduce`."""

import pandas as pd
import pytest


def test_without_a_name_it_lists_the_experiments(run):
    outcome = run("reproduce")
    assert outcome.code == 0
    assert [line.split()[0] for line in outcome.out.splitlines()][-2:] == ["spectrum", "extinction"]


def test_an_experiment_prints_and_writes_its_figures(run, tmp_path):
    outcome = run("reproduce", "spectrum", "--repeats", 1, "--out", tmp_path)
    assert outcome.code == 0, outcome.error
    assert "46.57" in outcome.out
    table = pd.read_csv(tmp_path / "reproduce-spectrum.csv", index_col="figure")
    assert float(table["ours"]["Rate (Hz), neurons"]) == pytest.approx(46.57, rel=0.005)
    assert (tmp_path / "reproduce-spectrum.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spectra"], "Did you mean 'spectrum'?"),
        (["pulses", "--repeats", 0], "--repeats must be"),
        (["pulses", "--jobs", 0], "jobs must be"),
    ],
)
def test_bad_arguments_leave_nothing_behind(run, tmp_path, arguments, message):
    outcome = run("reproduce", *arguments, "--out", tmp_path / "new")
    assert outcome.code == 1
    assert message in outcome.error
    assert not (tmp_path / "new").exists()


def test_an_experiment_needs_a_destination(run):
    assert "--out DIR" in run("reproduce", "spectrum").error
