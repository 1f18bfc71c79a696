"""`validate` and `check`: how far a fit can be trusted, on simulated and on real spikes."""

import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from latentpop import api
from latentpop.checks import check_seed, positive
from latentpop.errors import FitWarning, InputError
from latentpop.families import Family
from latentpop.files import check_folder, table_text, write_folder
from latentpop.inference import request, storage
from latentpop.model.network import Network
from latentpop.parallel import check_workers, run_tasks
from latentpop.report.progress import show_progress
from latentpop.simulating import read_model
from latentpop.validation import grid, heldout, recovery, review, truths

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from latentpop.recording import Recording

#: No other command writes files of these names, so they may share a folder with a fit.
VALIDATION_FILES = (
    "validation.txt",
    "validation.png",
    "validation.csv",
    "validation-runs.csv",
    "validation-populations.csv",
    "validation-parameters.csv",
)
CHECK_FILES = ("check.txt", "check.png", "check-folds.csv", "check-units.csv")


class Validation(recovery.Recovery):
    """How well fits recover a known truth. Make one with `validate`.

    Attributes:
        runs: one row for each fit: its size, `r`, `smoothing` and `band_coverage` (means over the
            observed populations), whether it `warned` or is `misleading`, and what it said.
        populations: the same three scores for each fit and population.
        parameters: `name,true,estimate,lower,upper,range` for each fit and unknown.
        target: the r that `advice` aims for.
        bin: seconds per bin of the scores.
        notes: sentences on what needs care and what the truth was.
    """

    def plot(self) -> "Figure":
        """r beside smoothing, the coverage, and each parameter's error, by size of recording."""
        from latentpop.report.validation_plots import plot_validation

        return plot_validation(self)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the summary, the figure and the tables as validation.*, all or none."""
        tables = (self.grid, self.runs, self.populations, self.parameters)
        _save(directory, VALIDATION_FILES, self, tables)


class Check(heldout.Assessment):
    """How well a model predicts spikes that its fit never saw. Make one with `check`.

    Attributes:
        prediction: co-smoothing in bits per spike, as `model` and `smoothing` with their standard
            errors; None with one unit or few spikes.
        folds: each fold's held-out `log_likelihood` (nats) beside that of a `constant_rate`, and
            its `cosmoothing` beside `smoothing`.
        units: each unit's time-rescaling test and its co-smoothing.
        rescaled: each unit's rescaled intervals, which are Exp(1) if the model is right.
        predictive: `rates`, `intervals`, `correlations`, `spectra` and `silences`, each with `x`,
            `observed` and `replicated`.
        scope: sentences on how the recording was split.
        warnings: a sentence for each clear misfit.
        notes: what the folds' fits warned of.
    """

    def plot(self) -> "Figure":
        """Co-smoothing, time rescaling and the five predictive checks."""
        from latentpop.report.check_plots import plot_checks

        return plot_checks(self)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the summary, the figure and the tables as check.*, all or none."""
        _save(directory, CHECK_FILES, self, (self.folds, self.units))


def validate(
    source: api.Fit | Network | Family | str | PathLike[str],
    *,
    observe: int | Mapping[str, int] | Sequence[int | Mapping[str, int]] | None = None,
    duration: float | Sequence[float] | None = None,
    trials: int | Sequence[int] | None = None,
    repeats: int = 5,
    truth: Network | Mapping[str, float] | None = None,
    target: float = 0.8,
    bin: float | None = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> Validation:
    """Simulate recordings neuron by neuron, fit them, and compare the fits with the truth.

    `observe`, `duration` and `trials` each take one value or several, and every combination is
    tried. By default they follow a fit's recording, or else are 10 units and one trial of 10 s.

    Args:
        source: a fit, a model or a family; or a fit's folder, a model file or a family's name.
        observe: units per population, as one number or by population.
        duration: seconds per trial, which are rounded to whole bins.
        trials: the number of trials.
        repeats: recordings of each size. Each costs one fit.
        truth: for a model, the true circuit or the value of each unknown. By default the unknowns
            are drawn from their ranges.
        target: the r with the true activity that the advice aims for.
        bin: seconds per bin of the scores; by default a fit's own, or else 0.01.
        seed: the same seed and arguments give the same result, wherever the fits run.
        out: a folder for the result. Each finished fit is kept there, and a later call reuses it.
        jobs: how many fits run at once; by default one for each core.
        scheduler: a Dask cluster to run them on, as an address or a client.
        progress: as for `fit`.

    Warns:
        FitWarning: if fits failed, did not converge or misled.
    """
    check_workers(jobs, scheduler)
    if positive(target, "target") >= 1:
        raise InputError(f"target is a correlation, so it must be below 1, not {target!r}.")
    folder = None if out is None else check_folder(out, VALIDATION_FILES)
    if isinstance(source, str | PathLike):
        source = api.load(source) if holds_fit(source) else read_model(source)
    origin, like = _origin(source, truth), source if isinstance(source, api.Fit) else None
    usual = like.bin if like else request.DEFAULT_BIN
    width = positive(usual if bin is None else bin, "bin")
    sizes = {"observe": observe, "duration": duration, "trials": trials}
    cells = grid.lay_out(origin, like, **sizes, repeats=repeats, bin=width, seed=check_seed(seed))
    with show_progress(progress) as report:
        results = grid.run_cells(api.fit, cells, folder, report, jobs=jobs, scheduler=scheduler)
    tables = recovery.tabulate(cells, results)
    cautions = tables.pop("warnings")
    found = Validation(**tables, target=float(target), bin=width, notes=(*cautions, origin.note))
    if folder:
        found.save(folder)
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    return found


def check(
    source: "api.Fit | Recording | pd.DataFrame | str | PathLike[str]",
    *,
    network: Network | None = None,
    populations: int | Literal["auto"] | None = None,
    stimuli: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    folds: int = 3,
    bin: float = review.BIN,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> Check:
    """Test a model on real spikes that its fit never saw.

    Args:
        source: spikes, as for `fit`; or a fit or its folder, which gives the spikes, the model and
            the stimuli. Its estimates are not used.
        network: as for `fit`, as are `populations`, `stimuli` and `priors`.
        folds: into how many parts the trials, or the blocks of a long trial, are split. Each
            costs one fit.
        bin: seconds per bin of co-smoothing.
        seed: the same seed and arguments give the same result, wherever the fits run.
        jobs: how many folds run at once; by default one for each core.
        scheduler: a Dask cluster to run them on, as an address or a client.
        progress: as for `fit`.

    Warns:
        FitWarning: for each clear misfit, and for what the folds' fits warned of.
    """
    check_workers(jobs, scheduler)
    options = {"network": network, "populations": populations, "stimuli": stimuli}
    if isinstance(source, str | PathLike) and holds_fit(source):
        source = api.load(source)
    if isinstance(source, api.Fit):
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A fit brings its own {given[0]}. Leave that out, or check fit.recording instead."
            )
        options, source = _options_of(source), source.recording
    recording = request.as_recording(source)
    request.check_fittable(recording, None)
    request.check_bin(width := positive(bin, "bin"), recording, 1)
    options = {k: v for k, v in (options | {"priors": priors}).items() if v is not None}
    tasks = heldout.plan(recording, options, folds, width, check_seed(seed))
    evidence: list[heldout.Evidence] = []
    with show_progress(progress) as report:
        report(f"Tested 0 of {len(tasks)} folds", 0.0)
        run = partial(heldout.run_fold, api.fit)
        for fold in run_tasks(run, tasks, jobs=jobs, scheduler=scheduler):
            evidence.append(fold)
            report(f"Tested {len(evidence)} of {len(tasks)} folds", len(evidence) / len(tasks))
    found = Check(**heldout.combine(recording, evidence))
    for caution in (*found.warnings, *found.notes):
        warnings.warn(caution, FitWarning, stacklevel=2)
    return found


def holds_fit(source: str | PathLike[str]) -> bool:
    """Whether a path is that of a saved fit, rather than of spikes or a model."""
    path = Path(source).expanduser()
    return path.name == storage.NAME or (path / storage.NAME).is_file()


def _origin(source: Any, truth: Any) -> truths.Source:
    if isinstance(source, Network):
        return truths.from_model(source, truth)
    if not isinstance(source, api.Fit | Family):
        raise InputError(
            "source must be a fit, a Network or a family, or the path or name of one, not a "
            f"{type(source).__name__}. To test a model on real spikes, use check."
        )
    if truth is not None:
        raise InputError("truth goes with a model. A fit or a family is its own truth.")
    return truths.from_family(source) if isinstance(source, Family) else truths.from_fit(source)


def _options_of(fit: api.Fit) -> dict[str, Any]:
    """How to fit part of the same recording in the same way, but knowing nothing of the rest."""
    stimuli = fit.stimuli or None
    if not fit.is_default:
        return {"network": fit.model, "stimuli": stimuli}
    # The default model's ranges, and the count that "auto" chose, came from all of the spikes.
    count = len(fit.model.populations) if fit.comparison is None else "auto"
    options = {"populations": count, "stimuli": stimuli}
    return options if fit.history is not None else options | {"method": "particle"}


def _save(
    directory: str | PathLike[str],
    names: Sequence[str],
    found: Validation | Check,
    tables: Iterable,
) -> None:
    image = io.BytesIO()
    found.plot().savefig(image, format="png", dpi=130)
    contents: list[str | bytes] = [f"{found.summary()}\n", image.getvalue()]
    write_folder(directory, dict(zip(names, [*contents, *map(table_text, tables)], strict=True)))
