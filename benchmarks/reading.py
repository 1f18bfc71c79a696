"""Reading: the cost of a large table, and what a fit loses when it is given counts for times."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import results
from commands import command
from common import quiet_fit
from real import infer
from recordings import cases, counts
from results import Choice, Figure, Row
from scores import correlations

import latentpop as lp

SPIKES, WIDTH, NAME = 10**7, 0.01, "awake"


def large_table(_: Choice) -> Iterator[Figure | Row]:
    """`latentpop info` on ten million spikes of 300 units in 1000 trials, in order of the units."""
    random = np.random.default_rng(0)
    columns = {
        "unit": random.integers(300, size=SPIKES),
        "trial": random.integers(1000, size=SPIKES),
    }
    table = pd.DataFrame(columns).assign(time=random.uniform(0, 3.6, SPIKES).round(6))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spikes.csv"
        table.sort_values(["unit", "trial", "time"]).to_csv(path, index=False)
        ran, start = command("info", path), time.perf_counter()
        pd.read_csv(path).sort_values(["trial", "time", "unit"])
        peer = time.perf_counter() - start
    yield Figure("Seconds", ran.seconds, high=10)
    yield Figure("That time over pandas', which also reads and sorts", ran.seconds / peer)
    yield Figure("Peak memory (bytes a spike)", 1e9 * ran.gigabytes / SPIKES, high=80)


def binned(choice: Choice) -> Iterator[Figure | Row]:
    """The default fit of the awake mouse, from its spike times and from counts in 10 ms."""

    def as_counts(spikes: lp.Recording) -> lp.Recording:
        return lp.Recording.from_counts(counts(spikes, WIDTH), WIDTH, unit_ids=spikes.unit_ids)

    peers, rows = pd.DataFrame(results.read()["peers"]["tables"]["draws"]), []
    for draw, case in enumerate(cases(NAME, choice.cases or slice(None))):
        row = {"Draw": draw}
        for name, convert in (("From times", lambda spikes: spikes), ("From counts", as_counts)):
            fit = quiet_fit(convert(case.training))
            row[name] = correlations(case, [infer(case, fit, convert(case.test))[0][..., 0]])["r"]
        own = peers.query("recording == @NAME and draw == @draw and method == 'Smoothing'")
        rows.append(row | {"Smoothing": own["r"].item()})
        yield Row("binned", rows[-1])
    means = pd.DataFrame(rows).mean()
    yield Figure(
        "r from counts",
        means["From counts"],
        means["From times"] - 0.01,
        smoothing=means["Smoothing"],
    )


BENCHMARKS = (large_table, binned)
