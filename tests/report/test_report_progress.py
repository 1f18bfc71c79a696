import functools
import threading

import pytest
from rich.console import Console

import latentpop as lp
from latentpop.support import progress
from latentpop.support.progress import show_progress


def run(setting):
    with show_progress(setting) as report:
        report("Starting", 0.0)
        report("Fitting [/E]", 0.25)
        report("Fitting [/E]", 0.5)


@pytest.fixture
def console(monkeypatch):
    def use(**options):
        monkeypatch.setattr(progress, "Console", functools.partial(Console, **options))

    return use


def test_redirected_output_is_silent_by_default(console, capsys):
    console(force_interactive=False)
    run(None)
    assert capsys.readouterr() == ("", "")


def test_redirected_output_gets_a_line_per_stage_on_request(console, capsys):
    console(force_interactive=False)
    run(True)
    assert capsys.readouterr() == ("", "Starting\nFitting [/E]\n")


def test_a_terminal_gets_a_bar_unless_it_is_turned_off(console, capsys):
    console(force_terminal=True, force_interactive=True, _environ={"TERM": "xterm"})
    run(False)
    assert capsys.readouterr() == ("", "")
    run(None)
    out, error = capsys.readouterr()
    assert out == ""
    assert "Fitting [/E]" in error
    assert "50%" in error


def test_an_error_stops_the_bar(console):
    console(force_terminal=True, force_interactive=True, _environ={"TERM": "xterm"})
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), show_progress(None):
        raise KeyboardInterrupt
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert set(threading.enumerate()) <= before


def test_a_notebook_gets_one_line_that_is_erased_at_the_end(console, capsys):
    console(force_jupyter=True)
    run(None)
    *_, last, blank, rest = capsys.readouterr().out.split("\r")
    assert last.endswith("50% Fitting [/E]")
    assert (blank, rest) == (" " * len(last), "")


def test_a_callable_gets_every_report(capsys):
    reports = []
    run(lambda *report: reports.append(report))
    assert reports == [("Starting", 0.0), ("Fitting [/E]", 0.25), ("Fitting [/E]", 0.5)]
    assert capsys.readouterr() == ("", "")


def test_anything_else_is_refused():
    with pytest.raises(lp.InputError, match="progress must be True, False, None or a function"):
        show_progress("yes")
