"""Whole commands, in processes of their own, with their wall time and peak memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from places import ROOT
from results import Figure

import latentpop as lp

# A child's peak memory starts from that of its parent, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys, time; start = time.perf_counter(); "
    "code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode; "
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); "
    "sys.exit(code)"
)
_EXAMPLES = ROOT / "data"
_UNKNOWN = _EXAMPLES / "winner-take-all-unknown.toml"
_compiled: set[tuple[object, ...]] = set()


class Ran(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of the largest process


def command(*arguments: object, **settings: str) -> Ran:
    """Run `latentpop` with these arguments, and these `settings` in its environment."""
    return python("-m", "latentpop", *arguments, **settings)


def python(*arguments: object, **settings: str) -> Ran:
    """Run Python in the same way."""
    words = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | settings
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(f"python {' '.join(words[4:7])} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return Ran(seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def fit_command(recording: lp.Recording, *options: object) -> tuple[Ran, lp.Fit]:
    """Time `latentpop fit` on a CSV of these spikes, and load what it wrote.

    The first time that an option is named, an untimed command on an example compiles the code.
    """
    if (kind := options[::2]) not in _compiled:
        if "--model" in options:
            spikes = _EXAMPLES / "winner-take-all/spikes.csv"
            _fit(lp.read(spikes, stop=1), ("--model", _UNKNOWN, "--method", "particle"))
            _fit(lp.read(spikes, duration=10), ("--model", "culture", "--max-iterations", 1))
        else:
            _fit(lp.read(_EXAMPLES / "up-and-down/spikes.csv", stop=1), options)
        _compiled.add(kind)
    ran, fit = _fit(recording, options)
    # A CSV cannot list a silent unit or trial, and a fit without them would be of other data.
    for ids in ("unit_ids", "trial_ids"):
        if lost := set(getattr(recording, ids)) - set(getattr(fit.recording, ids)):
            raise ValueError(f"The command never saw the silent {ids} {sorted(lost)}.")
    return ran, fit


def limits(ran: Ran, fit: lp.Fit, seconds: float) -> Iterator[Figure]:
    """The targets of one large fit."""
    yield Figure("Converged", fit.converged, 1, 1)
    yield Figure("Seconds", ran.seconds, high=seconds)
    yield Figure("Peak memory (GB)", ran.gigabytes, high=2)


def _fit(recording: lp.Recording, options: tuple[object, ...]) -> tuple[Ran, lp.Fit]:
    with tempfile.TemporaryDirectory() as folder:
        spikes, out = Path(folder) / "spikes.csv", Path(folder) / "fit"
        recording.to_dataframe().to_csv(spikes, index=False)
        ran = command("fit", spikes, "--duration", recording.durations[0], *options, "--out", out)
        return ran, lp.load(out)
