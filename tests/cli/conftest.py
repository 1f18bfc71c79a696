import contextlib
import io
from typing import NamedTuple

import pytest

from latentpop.cli import main

MODEL = """
[populations.E]
size = 100
tau_mem = 0.02
resting_potential = 14.4
threshold = {threshold}
refractory = 0.004
tau_syn = 0.003

[coupling.E]
E = -5.0
"""


class Outcome(NamedTuple):
    code: int
    out: str
    error: str


@pytest.fixture(scope="session")
def run():
    """Run the command line in this process."""

    def run(*arguments):
        out, error = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(error),
            pytest.raises(SystemExit) as end,
        ):
            main([str(argument) for argument in arguments])
        return Outcome(end.value.code, out.getvalue(), error.getvalue())

    return run


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """A folder with one small circuit as known.toml and, with its threshold unknown, free.toml."""
    folder = tmp_path_factory.mktemp("models")
    (folder / "known.toml").write_text(MODEL.format(threshold=7))
    (folder / "free.toml").write_text(MODEL.format(threshold="{ low = 2, high = 16 }"))
    return folder


@pytest.fixture(scope="session")
def simulated(run, models, tmp_path_factory):
    """The result of `simulate`: 3 s of 4 units."""
    folder = tmp_path_factory.mktemp("simulated")
    outcome = run(
        "simulate", models / "known.toml", "--duration", 3, "--observe", 4, "--out", folder
    )
    assert outcome.code == 0, outcome.error
    return folder
