"""One cell of a validation: simulate a recording, fit it, and score the fit against the truth.

A cell's result is plain data. It is stored under a digest of all its settings, so that a run
resumes where it stopped, and never takes a cell that was made for other settings.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from latentpop.errors import FitWarning, InputError
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.results.record import Result
from latentpop.support.files import writing_to
from latentpop.support.processes import collect_warnings
from latentpop.support.version import __version__
from latentpop.validation.baseline import best_smoothing, correlation
from latentpop.validation.review import review
from latentpop.validation.truths import Truth

FOLDER = "validation-cells"
_ROUNDING = 1e-9  # Hz


class Cell(NamedTuple):
    truth: Truth
    observe: dict[str, int]  # units of each population
    durations: tuple[float, ...]  # seconds of each trial, in whole bins
    bin: float
    repeat: int
    seed: int

    @property
    def size(self) -> dict[str, Any]:
        """The columns that place a cell in the grid."""
        return {
            "units": sum(self.observe.values()),
            "seconds": round(sum(self.durations), 6),
            "trials": len(self.durations),
        }

    @property
    def key(self) -> str:
        """A digest of everything that the result depends on."""
        texts = [part and part.to_text() for part in (self.truth.network, self.truth.model)]
        settings = [__version__, *texts, self.truth.values, self.truth.labelled, *self[1:]]
        return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:24]


def run_cell(fit_spikes: Callable[..., Result], cell: Cell) -> dict[str, Any]:
    """Rows for a validation's tables, or the `error` of a recording that could not be fitted."""
    truth = cell.truth
    recording, activity = truth.record(cell.observe, cell.durations, cell.bin, cell.seed)
    homes = [str(label) for label in recording.populations]
    options: dict[str, Any] = {"network": truth.model}
    if truth.model is None:
        options = {"populations": len(set(homes)), "stimuli": truth.stimuli}
    spikes = recording if truth.labelled else revise(recording, populations=(None,) * len(homes))
    try:
        with collect_warnings(FitWarning):  # they are among the fit's notes
            # The fit's random numbers are not those of the simulation.
            fit = fit_spikes(spikes, bin=cell.bin, seed=cell.seed + 1, progress=False, **options)
            misfits = review(fit, cell.seed + 2).warnings
    except InputError as error:
        return {"error": str(error)}

    names = _match(fit, homes) if not truth.labelled else {}
    swapped = any(own != true for own, true in names.items())
    estimate = fit.activity.assign(
        population=fit.activity["population"].map(lambda n: names.get(n, n))
    )
    parameters = fit.parameters[fit.parameters["name"].isin([] if swapped else truth.values)]
    ranges = fit.model.unknowns
    return {
        "run": {
            "spikes": recording.num_spikes,
            "converged": bool(fit.converged),
            "swapped": swapped,
            # Nearly every recording has a few close spikes, so that note warns of no mismatch.
            "cautions": " ".join(n for n in fit.notes if n.needs_care and n.code != "close_spikes"),
            "misfits": " ".join(misfits),
        },
        "populations": score_activity(estimate, activity, recording, cell.bin),
        "parameters": [
            {
                "name": row.name,
                "true": float(truth.values[row.name]),
                **{key: float(getattr(row, key)) for key in ("estimate", "lower", "upper")},
                "range": float(np.ptp(ranges[row.name])),
            }
            for row in parameters.itertuples()
        ],
    }


def score_activity(
    estimate: pd.DataFrame, truth: pd.DataFrame, recording: Recording, bin: float
) -> list[dict[str, Any]]:
    """For each population: r, the best smoothing, and the share of bins whose band is right.

    A true activity that never varies has no r, and a population without units has no smoothing.
    """
    rows = []
    for name in estimate["population"].unique():
        own, true = (table[table["population"] == name] for table in (estimate, truth))
        rates = true["rate"].to_numpy()
        inside = (own["lower"] - _ROUNDING <= rates) & (rates <= own["upper"] + _ROUNDING)
        row = {"population": name, "observed": recording.populations.count(name)}
        row |= {"r": None, "smoothing": None, "band_coverage": float(inside.mean())}
        if np.ptp(rates):
            row["r"] = correlation(own, true)
            if row["observed"]:
                row["smoothing"] = best_smoothing(recording, true, bin).correlation
        rows.append(row)
    return rows


def store(directory: Path, cell: Cell, result: dict[str, Any]) -> None:
    """Keep a finished cell. A failure is tried again next time: its cause may be the machine."""
    if "error" not in result:
        with writing_to(path := directory / FOLDER / f"{cell.key}.json"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result, indent=1))


def stored(directory: Path, cell: Cell) -> dict[str, Any] | None:
    """The result that `store` kept for this cell, unless it is absent or damaged."""
    try:
        result = json.loads((directory / FOLDER / f"{cell.key}.json").read_bytes())
    except (OSError, ValueError):
        return None
    is_whole = isinstance(result, dict) and set(result) == {"run", "populations", "parameters"}
    return result if is_whole else None


def _match(fit: Result, homes: list[str]) -> dict[str, str]:
    """The true population that each fitted one stands for, going by the units that they share."""
    own, true = fit.model.populations, fit.model.populations
    if not set(homes) <= set(own):
        true = tuple(dict.fromkeys(homes))
    shared = 0.5 * np.equal.outer(own, true)  # a tie keeps the names
    for fitted, home in zip(fit.units["population"], homes, strict=True):
        shared[own.index(fitted), true.index(home)] += 1
    rows, columns = linear_sum_assignment(shared, maximize=True)
    return {own[row]: true[column] for row, column in zip(rows, columns, strict=True)}
