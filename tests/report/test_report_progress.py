import sys
import threading

import pytest

import latentpop as lp
from latentpop.support.progress import show_progress


def run(setting):
    with show_progress(setting) as report:
        report("Starting", 0.0)
        report("Fitting [/E]", 0.25)
        report("Fitting [/E]", 0.5)


@pytest.fixture(autouse=True)
def _outside_a_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def test_redirected_output_is_silent_by_default(capsys):
    run(None)
    assert capsys.readouterr() == ("", "")


def test_redirected_output_gets_a_line_per_stage_on_request(capsys):
    run(True)
    assert capsys.readouterr() == ("", "Starting\nFitting [/E]\n")


@pytest.mark.parametrize("is_notebook", [False, True])
def test_a_terminal_or_a_notebook_gets_a_bar_that_is_erased(monkeypatch, capsys, is_notebook):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: not is_notebook)
    if is_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    run(False)
    assert capsys.readouterr() == ("", "")
    run(None)
    out, error = capsys.readouterr()
    *shown, blank, rest = error.split("\r")
    assert any("25%" in line and "Fitting [/E]" in line for line in shown)
    assert (out, blank.strip(), rest) == ("", "", "")


def test_an_error_stops_the_bar(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), show_progress(None):
        raise KeyboardInterrupt
    assert set(threading.enumerate()) <= before


def test_a_callable_gets_every_report(capsys):
    reports = []
    run(lambda *report: reports.append(report))
    assert reports == [("Starting", 0.0), ("Fitting [/E]", 0.25), ("Fitting [/E]", 0.5)]
    assert capsys.readouterr() == ("", "")


def test_anything_else_is_refused():
    with pytest.raises(lp.InputError, match="progress must be True, False, None or a function"):
        show_progress("yes")
