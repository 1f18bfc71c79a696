"""The trust table: the default model fitted to each family of networks that is not the model."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from results import Choice, Figure, Row

import latentpop as lp
from latentpop import families

UNITS, SECONDS = (10, 50), 10
#: The words of the warnings that are against the activity, and not only against free runs.
AGAINST_ACTIVITY = (
    "not rely on the activity|worse than smoothing|not rely on the band|No shared activity"
)


def share_out(units: int, sizes: dict[str, int]) -> dict[str, int]:
    """`units` in all, as evenly as the populations allow."""
    parts = np.array_split(np.arange(units), len(sizes))
    return {name: min(len(part), sizes[name]) for name, part in zip(sizes, parts, strict=True)}


def row(name: str, runs: pd.DataFrame) -> Row:
    cells = {
        "Family": f"`{name}`",
        "Units": runs["units"].iloc[0],
        "r": runs["r"].mean(),
        "Smoothing": runs["smoothing"].mean(),
        "Band (%)": 100 * runs["band_coverage"].mean(),
        "Converged": f"{runs['converged'].sum()} of {len(runs)}",
        "Misled": runs["misleading"].sum(),
        "Warned": runs["warned"].sum(),
        "Warned against the activity": runs["against"].sum(),
    }
    return Row("families", cells)


def fits(choice: Choice) -> Iterator[Figure | Row]:
    """Three recordings of 10 s with 10 and with 50 units. --cases 0:N makes it N."""
    tables, repeats = [], len(choice.of(range(100), 3))
    for name in choice.names or families.names():
        family = families.get(*name.split(":"))
        observe = [share_out(units, family.populations) for units in UNITS]
        # Without `out` no fit is kept, so none can outlive the code that made it.
        with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
            runs = lp.validate(
                family, observe=observe, duration=SECONDS, repeats=repeats, progress=False
            ).runs
        said = runs["cautions"] + " " + runs["misfits"]
        tables.append(runs.assign(against=said.str.contains(AGAINST_ACTIVITY)))
        yield from (row(name, own) for _, own in tables[-1].groupby("units"))
    runs, tried = pd.concat(tables), len(tables) * len(UNITS) * repeats
    misled, sound = runs[runs["misleading"]], runs[~runs["misleading"]]
    yield Figure("Recordings that could not be fitted", tried - len(runs), 0, 0)
    yield Figure("Fits that converged (%)", 100 * runs["converged"].sum() / tried, 90)
    yield Figure("Fits that misled", len(misled))
    yield Figure("Of those, without any warning", (~misled["warned"]).sum(), 0, 0)
    yield Figure("Of those, without a warning against the activity", (~misled["against"]).sum())
    share = 100 * sound["against"].mean()
    yield Figure("Sound fits that warned against the activity (%)", share, high=100 / 3)


BENCHMARKS = (fits,)
