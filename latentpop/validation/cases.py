"""The cases of a validation, each of which simulates a recording, fits it and scores the fit.

A case's result is plain data. It is stored under a digest of all its settings, so that a run
resumes where it stopped, and never takes a case that was made for other settings.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from latentpop.errors import FitWarning, InputError
from latentpop.inference.tables import INPUT_SUFFICES
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.results.record import Result
from latentpop.simulation.run import _count_observed
from latentpop.support.arguments import positive, whole
from latentpop.support.files import writing_to
from latentpop.support.processes import collect_warnings, run_tasks
from latentpop.support.progress import Progress
from latentpop.support.version import __version__
from latentpop.validation.baseline import best_smoothing, correlation
from latentpop.validation.review import review
from latentpop.validation.truths import Source, Truth

FOLDER = "validation-fits"
_ROUNDING = 1e-9  # Hz
DEFAULT_SECONDS = 10.0


class Case(NamedTuple):
    truth: Truth
    observe: dict[str, int]  # units of each population
    durations: tuple[float, ...]  # seconds of each trial, in whole bins
    bin: float
    repeat: int
    seed: int
    level: str  # of the simulation

    @property
    def size(self) -> dict[str, Any]:
        """Return the columns that place a case in the grid."""
        return {
            "units": sum(self.observe.values()),
            "seconds": round(sum(self.durations), 6),
            "trials": len(self.durations),
        }

    @property
    def key(self) -> str:
        """Return a digest of everything that the result depends on."""
        texts = [part and part.to_text() for part in (self.truth.network, self.truth.model)]
        settings = [__version__, *texts, self.truth.values, self.truth.labelled, *self[1:]]
        return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:24]


def lay_out(
    source: Source,
    like: Result | None,
    observe: Any,
    duration: Any,
    trials: Any,
    repeats: int,
    bin: float,
    seed: int,
    level: str,
) -> list[Case]:
    """List the cases, the smallest first. A size that is None follows the recording of `like`.

    A repeat has the same truth at every size, so that sizes are compared on equal terms. It also
    keeps that truth when the grid grows, so that earlier cases still count.
    """
    lengths = [
        _durations(like, seconds, count, bin)
        for seconds, count in product(_each(duration, "duration"), _each(trials, "trials"))
    ]
    laid = {}
    for repeat in range(whole(repeats, "repeats", 1)):
        random = np.random.default_rng([seed, repeat])
        own_seed, truth = int(random.integers(2**32)), source.draw(random)
        for count, durations in product(_each(observe, "observe"), lengths):
            observed = _observed(like, count, truth.sizes)
            case = Case(truth, observed, durations, bin, repeat, own_seed, level)
            laid[case.key] = case
    return sorted(laid.values(), key=lambda case: (case.size["seconds"], case.size["units"]))


def run_cases(
    fit_spikes: Callable[..., Result],
    laid: Sequence[Case],
    folder: Path | None,
    progress: Progress,
    **workers: Any,
) -> list[dict[str, Any]]:
    """Return every case's result. Those in `folder` are reused, and new ones are kept there."""
    results: list[Any] = [_stored(folder, case) if folder else None for case in laid]
    missing = [index for index, result in enumerate(results) if result is None]

    def report(done: int) -> None:
        progress(f"Fitted {done} of {len(laid)} simulated recordings", done / len(laid))

    report(reused := len(laid) - len(missing))
    tasks = [laid[index] for index in missing]
    for done, result in enumerate(run_tasks(partial(run_case, fit_spikes), tasks, **workers)):
        results[missing[done]] = result
        if folder:
            _store(folder, tasks[done], result)
        report(reused + done + 1)
    if all("error" in result for result in results):
        raise InputError(f"None of the simulated recordings could be fitted. {results[0]['error']}")
    return results


def run_case(fit_spikes: Callable[..., Result], case: Case) -> dict[str, Any]:
    """Return rows for the tables, or the `error` of a recording that could not be fitted."""
    truth = case.truth
    recording, activity = truth.record(
        case.observe, case.durations, case.bin, case.seed, case.level
    )
    homes = [str(label) for label in recording.populations]
    options: dict[str, Any] = {"network": truth.model}
    if truth.model is None:
        options = {"populations": len(set(homes)), "stimuli": truth.stimuli}
    spikes = recording if truth.labelled else revise(recording, populations=(None,) * len(homes))
    try:
        with collect_warnings(FitWarning):  # they are among the fit's notes
            # The fit's random numbers are not those of the simulation.
            fit = fit_spikes(spikes, bin=case.bin, seed=case.seed + 1, progress=False, **options)
            misfits = review(fit, case.seed + 2).warnings
    except InputError as error:
        return {"error": str(error)}

    names = _match(fit, homes) if not truth.labelled else {}
    swapped = any(own != true for own, true in names.items())
    estimate = fit.activity.replace({"population": names})
    if fit.mean_rates is not None:
        estimate = _at_level(estimate, fit.mean_rates.replace({"population": names}), activity)
    scored = fit.parameters["name"].isin([] if swapped else truth.values)
    scored &= fit.parameters["flag"] != INPUT_SUFFICES  # its range would hold any truth
    parameters = fit.parameters.loc[scored, ["name", "estimate", "lower", "upper"]]
    parameters["true"] = parameters["name"].map(truth.values)
    parameters["rank"] = [(fit.draws[n] < truth.values[n]).mean() for n in parameters["name"]]
    parameters["range"] = [np.ptp(fit.model.unknowns[name]) for name in parameters["name"]]
    return {
        "run": {
            "spikes": recording.num_spikes,
            "converged": bool(fit.converged),
            "swapped": swapped,
            # Nearly every recording has a few close spikes, so that note warns of no mismatch.
            "cautions": " ".join(n for n in fit.notes if n.needs_care and n.code != "close_spikes"),
            "misfits": " ".join(misfits),
        },
        "populations": score_activity(estimate, activity, recording, case.bin),
        "parameters": parameters.to_dict("records"),
    }


def _at_level(estimate: pd.DataFrame, means: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Scale each band to the mean rate within the interval of `means` that is nearest the truth."""
    means, true = means.set_index("population"), truth.groupby("population")["rate"].mean()
    nearest = true.reindex(means.index).clip(means["lower"], means["upper"])
    factor = estimate["population"].map(nearest / means["estimate"])
    return estimate.assign(lower=factor * estimate["lower"], upper=factor * estimate["upper"])


def score_activity(
    estimate: pd.DataFrame, truth: pd.DataFrame, recording: Recording, bin: float
) -> list[dict[str, Any]]:
    """Compute each population's r, that of the best smoothing, and its band's coverage.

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


def _store(directory: Path, case: Case, result: dict[str, Any]) -> None:
    """Keep a finished case. A failure is tried again next time: its cause may be the machine."""
    if "error" not in result:
        with writing_to(path := directory / FOLDER / f"{case.key}.json"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result, indent=1))


def _stored(directory: Path, case: Case) -> dict[str, Any] | None:
    """Read the result that `_store` kept for this case, unless it is absent or damaged."""
    try:
        result = json.loads((directory / FOLDER / f"{case.key}.json").read_bytes())
    except (OSError, ValueError):
        return None
    is_whole = isinstance(result, dict) and set(result) == {"run", "populations", "parameters"}
    return result if is_whole else None


def _match(fit: Result, homes: list[str]) -> dict[str, str]:
    """Find the true population that each fitted one stands for, by the units that they share."""
    own, true = fit.model.populations, fit.model.populations
    if not set(homes) <= set(own):
        true = tuple(dict.fromkeys(homes))
    shared = 0.5 * np.equal.outer(own, true)  # a tie keeps the names
    for fitted, home in zip(fit.units["population"], homes, strict=True):
        shared[own.index(fitted), true.index(home)] += 1
    rows, columns = linear_sum_assignment(shared, maximize=True)
    return {own[row]: true[column] for row, column in zip(rows, columns, strict=True)}


def _each(values: Any, name: str) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        return [values]
    if not (listed := list(values)):
        raise InputError(f"{name} is empty. Give one value or several.")
    return listed


def _durations(like: Result | None, seconds: Any, trials: Any, bin: float) -> tuple[float, ...]:
    durations = np.array([DEFAULT_SECONDS]) if like is None else like.recording.durations
    count = len(durations) if trials is None else whole(trials, "trials", 1)
    durations = np.resize(durations if seconds is None else positive(seconds, "duration"), count)
    if durations.max() < 2 * bin:
        raise InputError(
            f"Trials of {durations.max():g} s are too short for bins of {bin:g} s. "
            "Use a longer duration or a narrower bin."
        )
    return tuple((np.maximum(np.round(durations / bin), 1) * bin).round(9).tolist())


def _observed(like: Result | None, count: Any, sizes: dict[str, int]) -> dict[str, int]:
    if count is None and like is not None:
        count = like.units["population"].value_counts().to_dict()
    counts = _count_observed(count, tuple(sizes), np.array(list(sizes.values())))
    if not counts.any():
        raise InputError("observe leaves no unit to record. Observe at least one.")
    return dict(zip(sizes, counts.tolist(), strict=True))
