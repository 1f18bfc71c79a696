"""A validation's tables, and what they say in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.stats import binom, kstest

from latentpop.support.wording import counted, listed
from latentpop.validation.cases import Case

SIZE = ["units", "seconds", "trials"]
_RUN = [*SIZE, "repeat"]
_SCORES = ["r", "smoothing", "band_coverage"]
#: A parameter counts as found if its interval is at most this share of its range.
_FOUND = 0.25
#: A fit misleads if its 90% band covers less than this, or its r is this far below smoothing's.
_POOR_COVERAGE, _POOR_R = 0.7, 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Recovery:
    """The fields of `latentpop.Validation`, which describes them."""

    runs: pd.DataFrame
    populations: pd.DataFrame
    parameters: pd.DataFrame
    target: float
    bin: float
    notes: tuple[str, ...]

    @property
    def grid(self) -> pd.DataFrame:
        """One row for each size of recording, with the means over its fits."""
        sizes = self.runs.groupby(SIZE)
        table = sizes.agg(
            fits=("converged", "size"),
            r=("r", "mean"),
            r_error=("r", "sem"),
            smoothing=("smoothing", "mean"),
            band_coverage=("band_coverage", "mean"),
        )
        if len(self.parameters):
            intervals = _with_errors(self.parameters).groupby(SIZE)
            table["interval_coverage"] = intervals["covered"].mean()
            table["interval_width"] = intervals["share"].median()
        return table.join(sizes[["converged", "warned"]].sum()).reset_index()

    @property
    def recovery(self) -> pd.DataFrame:
        """For each size and parameter: its error, its interval and a test of its ranks."""
        groups = _with_errors(self.parameters).groupby([*SIZE, "name"], sort=False)
        table = groups.agg(
            bias=("error", "mean"),
            rms_error=("error", lambda errors: (errors**2).mean() ** 0.5),
            width=("width", "mean"),
            share_of_range=("share", "mean"),
            coverage=("covered", "mean"),
            ranks_p_value=("rank", lambda ranks: kstest(ranks, "uniform").pvalue),
        )
        return table.reset_index()

    @property
    def advice(self) -> str:
        """How much needs to be recorded, as far as the sizes that were tried can tell."""
        grid = self.grid.dropna(subset="r")
        if grid.empty:
            return "The true activity never varied, so there was nothing to follow."
        return " ".join([*self._on_activity(grid), *_on_growth(grid), *self._on_parameters()])

    def __repr__(self) -> str:
        r, smoothing, coverage = self.runs[_SCORES].mean()
        return (
            f"Validation({len(self.runs)} fits; r {r:.2f}, smoothing {smoothing:.2f}; "
            f"band coverage {coverage:.0%})"
        )

    def _on_activity(self, grid: pd.DataFrame) -> Iterator[str]:
        enough = grid[grid["r"] >= self.target]
        if enough.empty:
            best = grid.loc[grid["r"].idxmax()]
            yield (
                f"No size that was tried follows the activity with r of {self.target:g}. The best "
                f"is {_size(best)}: {_score(best)}. Try more units, or wider bins."
            )
            return
        least = enough.loc[(enough["units"] * enough["seconds"]).idxmin()]
        yield f"For r of {self.target:g}, {_size(least)} are enough: {_score(least)}."
        if not least["r"] - 2 * least["r_error"] >= self.target:
            yield "Chance could explain that margin; more repeats would tell."
        if least["units"] == grid["units"].min() and least["seconds"] == grid["seconds"].min():
            yield "Nothing smaller was tried, so less may do."

    def _on_parameters(self) -> Iterator[str]:
        table = self.recovery
        # A narrow interval counts only if the estimates are that close to the truth, too.
        is_found = (table["share_of_range"] <= _FOUND) & (table["rms_error"] <= table["width"] / 2)
        found = table[is_found].assign(cost=lambda rows: rows["units"] * rows["seconds"])
        first = found.sort_values("cost", kind="stable").drop_duplicates("name")
        for _, rows in first.groupby(SIZE, sort=False):
            yield f"{_size(rows.iloc[0])} pin {listed(rows['name'])} to a quarter of the range."
        if never := [name for name in table["name"].unique() if name not in set(first["name"])]:
            yield f"No size that was tried pins {listed(never)} to a quarter of the range."


def tabulate(cases: Sequence[Case], results: Sequence[dict[str, Any]]) -> tuple[dict, list[str]]:
    """Return the tables of a `Recovery` by name, and the warnings that they call for."""
    rows: dict[str, list[dict[str, Any]]] = {"run": [], "populations": [], "parameters": []}
    for case, result in zip(cases, results, strict=True):
        if "error" not in result:
            for name, own in (result | {"run": [result["run"]]}).items():
                rows[name] += [{**case.size, "repeat": case.repeat, **row} for row in own]
    populations = pd.DataFrame(rows["populations"]).astype(dict.fromkeys(_SCORES, float))
    columns = [*_RUN, "name", "true", "estimate", "lower", "upper", "rank", "range"]
    parameters = pd.DataFrame(rows["parameters"], columns=columns)
    means = populations[populations["observed"] > 0].groupby(_RUN)[_SCORES].mean()
    runs = pd.DataFrame(rows["run"]).join(means, on=_RUN)
    runs["warned"] = (runs["cautions"] + runs["misfits"]) != ""
    is_behind = runs["r"] < runs["smoothing"] - _POOR_R
    runs["misleading"] = is_behind | (runs["band_coverage"] < _POOR_COVERAGE)
    texts = ["cautions", "misfits"]
    runs = runs[[*runs.columns.drop(texts), *texts]]
    errors = [result["error"] for result in results if "error" in result]
    tables = {"runs": runs, "populations": populations, "parameters": parameters}
    return tables, list(_warnings(runs, parameters, errors))


def _warnings(runs: pd.DataFrame, parameters: pd.DataFrame, errors: list[str]) -> Iterator[str]:
    if errors:
        yield (
            f"{len(errors)} of {len(errors) + len(runs)} simulated recordings could not be fitted "
            f"and are in no table. The first: {errors[0]}"
        )
    if count := runs["misleading"].sum():
        yield (
            f"{count} of {len(runs)} fits mislead: the band covers under {_POOR_COVERAGE:.0%} of "
            f"the truth, or r is more than {_POOR_R:g} below smoothing's. "
            f"{(runs['misleading'] & ~runs['warned']).sum()} of those gave no warning."
        )
    covered = _with_errors(parameters)["covered"]
    if len(covered) and binom.cdf(covered.sum(), len(covered), 0.9) < 0.01:
        yield (
            f"Only {covered.sum()} of {len(covered)} intervals hold the true value, where 90% "
            "should. The parameters' intervals are too narrow or misplaced for this circuit."
        )
    if count := (~runs["converged"]).sum():
        yield f"{count} of {len(runs)} fits did not converge. They count in the tables."
    if count := runs["swapped"].sum():
        yield (
            f"In {count} of {len(runs)} fits the populations came out under each other's names. "
            "Their activity is scored after matching, and their parameters are not scored."
        )


def _with_errors(parameters: pd.DataFrame) -> pd.DataFrame:
    true, lower, upper = parameters["true"], parameters["lower"], parameters["upper"]
    return parameters.assign(
        error=parameters["estimate"] - true,
        width=upper - lower,
        share=(upper - lower) / parameters["range"],
        covered=(lower <= true) & (true <= upper),
    )


def _on_growth(grid: pd.DataFrame) -> Iterator[str]:
    """Say what more units bring at the longest time, and more time with the most units."""
    for axis, other, noun in (("units", "seconds", "units"), ("seconds", "units", "s")):
        line = grid[grid[other] == grid[other].max()].sort_values(axis)
        low, high = line.iloc[0], line.iloc[-1]
        if high[axis] > low[axis]:
            yield (
                f"Going from {low[axis]:g} to {high[axis]:g} {noun} takes r from {low['r']:.2f} "
                f"to {high['r']:.2f}."
            )


def _size(row: pd.Series) -> str:
    trials = f" in {row['trials']:g} trials" * bool(row["trials"] > 1)
    return f"{counted(int(row['units']), 'unit')} and {row['seconds']:g} s{trials}"


def _score(row: pd.Series) -> str:
    error = "" if pd.isna(row["r_error"]) else f" ± {row['r_error']:.2f}"
    return f"r = {row['r']:.2f}{error}, against {row['smoothing']:.2f} for the best smoothing"
