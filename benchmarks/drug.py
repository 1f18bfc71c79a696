"""The study of ten cultures under bicuculline, as a whole command."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
from results import Choice, Figure, Row

import latentpop as lp

COUPLING = "E.coupling.E"


def run(out: Path, seconds: float = float("inf")) -> tuple[float, float]:
    """Return the time, and the peak GB of all processes together. Kill them after `seconds`."""
    words = ["study", lp.datasets.bicuculline_study(), "--model", "culture", "--out", out]
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "latentpop", *words]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        while process.poll() is None and time.perf_counter() - start < seconds:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.2)
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        elif process.returncode:
            raise RuntimeError("The study failed.")
    return time.perf_counter() - start, peak / 1e9


def files(folder: Path) -> dict[Path, bytes]:
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}


def bicuculline(choice: Choice) -> Iterator[Figure | Row]:
    """The 40 recordings, whole. Then two cultures are fitted again, across a kill."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes = run(out := Path(folder))
        names = ("contrasts", "preparation-contrasts", "preparations")
        pooled, each, states = (pd.read_csv(out / f"{name}.csv") for name in names)
        figures = ["condition", "name", "estimate", "lower", "upper"]
        figures += ["ratio", "ratio_lower", "ratio_upper"]
        for row in each.query("kind == 'circuit'")[["preparation", *figures]].to_dict("records"):
            yield Row("each", row)
        for row in pooled[[*figures, "rose"]].to_dict("records"):
            yield Row("pooled", row)
        found = pooled[pooled["name"] == COUPLING].set_index("condition")
        high, low = found.loc["10uM"], found.loc["0.1uM"]
        yield Figure("Cultures whose coupling rose at 10 µM, of 10", high["rose"], 8)
        yield Figure("Its pooled factor at 10 µM", high["ratio"])
        yield Figure("The lower end of that factor's interval", high["ratio_lower"], 1)
        yield Figure("The upper end", high["ratio_upper"])
        yield Figure("Its pooled factor at 0.1 µM", low["ratio"], high=high["ratio"])
        yield Figure("Fits that converged, of 10", (states["state"] == "converged").sum())
        yield Figure("Minutes", seconds / 60, high=60)
        yield Figure("Peak memory of all processes (GB)", gigabytes, high=3)
        whole = files(out)
        for name in states["preparation"][-2:]:
            shutil.rmtree(out / name)
        run(out, seconds=seconds / 20)
        run(out)
        yield Figure("Killed and resumed, it gives the same files", files(out) == whole, 1, 1)


BENCHMARKS = (bicuculline,)
