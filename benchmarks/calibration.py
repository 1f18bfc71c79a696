"""Simulation-based calibration of the demo's circuit, on the population equation itself."""

import warnings
from collections.abc import Iterator

from results import Choice, Figure, Row

import latentpop as lp
from latentpop.validation import demo

TRUTHS, SECONDS = 60, 10


def ranks(choice: Choice) -> Iterator[Figure | Row]:
    """`latentpop validate --level meso`, for 60 truths from the prior and 10 s of each."""
    cases = choice.of(range(1000), TRUTHS)
    if cases.start:
        raise SystemExit("The calibration's cases begin at 0, as in --cases 0:20.")
    repeats = len(cases)
    sizes = {"observe": demo.OBSERVED, "duration": SECONDS, "bin": demo.BIN, "repeats": repeats}
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        found = lp.validate(demo.read_model(), level="meso", progress=True, **sizes)
    by_fit = found.parameters.pivot(index="repeat", columns="name", values=["true", "rank"])
    for run in found.runs.itertuples():
        cells = {f"{name}_{kind}": value for (kind, name), value in by_fit.loc[run.repeat].items()}
        yield Row("fits", {"spikes": run.spikes, "converged": run.converged, **cells})
    yield Figure(f"Fits that converged, of {repeats}", found.runs["converged"].sum())
    yield Figure(
        "Truths inside their intervals (%)", 100 * found.recovery["coverage"].mean(), 82, 97
    )
    for row in found.recovery.itertuples():
        yield Figure(f"`{row.name}`: truths inside their intervals (%)", 100 * row.coverage)
        yield Figure(f"`{row.name}`: p that the ranks are uniform", row.ranks_p_value, 0.01)


BENCHMARKS = (ranks,)
