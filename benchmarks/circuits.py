"""What circuits with many unknowns cost, and whether they are still found."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from commands import Ran, fit_command
from common import EXCITATORY, beside_smoothing, model
from own_reference import around
from places import ROOT
from results import Choice, Figure

import latentpop as lp

COLUMN = ROOT / "data" / "cortical-column.toml"


def timed(recording: lp.Recording, network: lp.Network) -> tuple[Ran, lp.Fit]:
    with TemporaryDirectory() as folder:
        network.to_toml(path := Path(folder) / "model.toml")
        return fit_command(recording, "--model", path)


def untied(choice: Choice) -> Iterator[Figure]:
    """20 s of winner-take-all, with nine couplings and six values of each population unknown."""
    circuit = model("winner-take-all")
    tables = circuit.to_dict()
    for name, cell in tables["populations"].items():
        cell |= {
            key: around(value) for key, value in (cell | {"softness": 1}).items() if key != "size"
        }
        row = tables["coupling"][name]
        for source in circuit.populations:
            row[source] = around(row[source]) if source in row else {"low": -5, "high": 10}
    free, rows = lp.Network.from_dict(tables), []
    assert len(free.unknowns) == 27
    for seed in choice.of(range(20), 2):
        truth = lp.simulate(circuit, 20, observe=3, seed=seed)
        tied = timed(truth.recording, model("winner-take-all-tied"))[0]
        ran, fit = timed(truth.recording, free)
        scores = beside_smoothing(fit, truth.activity, EXCITATORY)
        rows.append((tied.seconds, ran.seconds, fit.converged, *scores))
    tied, seconds, converged, r, smoothing = pd.DataFrame(rows).mean()
    yield Figure("Recordings", len(rows))
    yield Figure("With 8 unknowns (s)", tied)
    yield Figure("With 27, over that", seconds / tied, high=2)
    yield Figure("Those that converged (%)", 100 * converged, 100)
    yield Figure("Their mean r", r, round(smoothing + 0.012, 4), smoothing=smoothing)


def column(_: Choice) -> Iterator[Figure]:
    """10 neurons of each of the column's eight populations, for 20 s, with 16 unknowns."""
    circuit = lp.Network.from_toml(COLUMN)
    tables, true = circuit.to_dict(), {}
    for name, cell in tables["populations"].items():
        true[f"{name}.resting_potential"] = cell["resting_potential"]
        cell["resting_potential"] = around(cell["resting_potential"])
    pairs = [(target, source) for target, row in tables["coupling"].items() for source in row]
    for target, source in sorted(pairs, key=lambda p: -abs(tables["coupling"][p[0]][p[1]]))[:8]:
        true[f"{target}.coupling.{source}"] = tables["coupling"][target][source]
        tables["coupling"][target][source] = around(tables["coupling"][target][source])
    truth = lp.simulate(circuit, 20, observe=10)
    ran, fit = timed(truth.recording, lp.Network.from_dict(tables))
    found = fit.parameters.set_index("name")
    held = pd.Series(true)[found.index].between(found["lower"], found["upper"])
    yield Figure("Converged", fit.converged, 1, 1)
    yield Figure("Seconds", ran.seconds, high=600)
    yield Figure("Intervals that hold the truth, of 16", held.sum(), 12)
    yield Figure(
        "Unknowns that are flagged as left at the prior", (found["flag"] == "at prior").sum()
    )
    r, smoothing = beside_smoothing(fit, truth.activity)
    yield Figure("r", r, smoothing=smoothing)


BENCHMARKS = (untied, column)
