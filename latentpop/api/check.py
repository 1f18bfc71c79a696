"""`check`: how far a model can be trusted, on real spikes that its fit never saw."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from latentpop.api.findings import save_findings
from latentpop.api.fit import Fit, fit, load
from latentpop.api.hold_out import hold_out_conditions
from latentpop.api.predict import Prediction
from latentpop.errors import FitWarning, InputError
from latentpop.inference import request
from latentpop.inference.notes import on_complete_part
from latentpop.inference.roles import Names, Roles
from latentpop.model.network import Network
from latentpop.recording.presence import complete_part
from latentpop.results import storage
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, positive
from latentpop.support.processes import check_workers, run_tasks
from latentpop.support.progress import show_progress
from latentpop.validation import heldout, review

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from latentpop.recording import Recording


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
        save_findings(directory, outputs.CHECK, self, (self.folds, self.units))


def check(
    source: "Fit | Recording | pd.DataFrame | str | PathLike[str]",
    *,
    network: Network | str | None = None,
    populations: int | Literal["auto"] | None = None,
    stimuli: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    excitatory: Names | None = None,
    inhibitory: Names | None = None,
    targets: Mapping[str, Names] | None = None,
    hold_out: int | str | Sequence[int | str] | None = None,
    folds: int = 3,
    bin: float = review.BIN,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> Check | Prediction:
    """Test a model on real spikes that its fit never saw.

    Args:
        source: spikes, as for `fit`; or a fit or its folder, which gives the spikes, the model and
            the stimuli. Its estimates are not used.
        network: as for `fit`, as are `populations`, `stimuli`, `priors`, `excitatory`,
            `inhibitory` and `targets`.
        hold_out: a trial, or several. All trials that had the same stimuli are then predicted by
            one fit to the others, beside a linear filter and a GLM. The result is a `Prediction`.
        folds: into how many parts the trials, or the blocks of a long trial, are split. Each
            costs one fit.
        bin: seconds per bin of co-smoothing, or of the prediction.
        seed: the same seed and arguments give the same result, wherever the fits run.
        jobs: how many folds run at once; by default one for each core.
        scheduler: a Dask cluster to run them on, as an address or a client.
        progress: as for `fit`.

    Warns:
        FitWarning: for each clear misfit, and for what the folds' fits warned of.
    """
    check_workers(jobs, scheduler)
    options: dict[str, Any] = {"network": network, "populations": populations, "stimuli": stimuli}
    options |= {"excitatory": excitatory, "inhibitory": inhibitory, "targets": targets}
    if isinstance(source, str | PathLike) and storage.holds_fit(source):
        source = load(source)
    if isinstance(source, Fit):
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A fit brings its own {given[0]}. Leave that out, or check fit.recording instead."
            )
        options, source = _options_of(source), source.recording
    whole = request.as_recording(source)
    recording = complete_part(whole, whole.populations)[0]
    for partial_use in on_complete_part(whole, recording, "The check uses"):
        warnings.warn(partial_use, FitWarning, stacklevel=2)
    request.check_fittable(recording, None)
    request.check_bin(width := positive(bin, "bin"), recording, 1)
    options = {k: v for k, v in (options | {"priors": priors}).items() if v is not None}
    if hold_out is not None:
        prediction = hold_out_conditions(
            recording, options, hold_out, width, check_seed(seed), progress
        )
        for note in prediction.notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        return prediction
    if options.keys() & set(Roles._fields):
        raise InputError(
            "A circuit of cell types is tested on whole conditions. Name a trial of each with "
            "hold_out= or --hold-out. Its activity in single trials is the default model's, which "
            "is checked by giving the spikes without cell types."
        )
    tasks = heldout.plan(recording, options, folds, width, check_seed(seed))
    evidence: list[heldout.Evidence] = []
    with show_progress(progress) as report:
        report(f"Tested 0 of {len(tasks)} folds", 0.0)
        run = partial(heldout.run_fold, fit)
        for fold in run_tasks(run, tasks, jobs=jobs, scheduler=scheduler):
            evidence.append(fold)
            report(f"Tested {len(evidence)} of {len(tasks)} folds", len(evidence) / len(tasks))
    found = Check(**heldout.combine(recording, evidence))
    for caution in (*found.warnings, *found.notes):
        warnings.warn(caution, FitWarning, stacklevel=2)
    return found


def _options_of(fitted: Fit) -> dict[str, Any]:
    """How to fit part of the same recording in the same way, but knowing nothing of the rest."""
    count = len(fitted.model.populations) if fitted.comparison is None else "auto"
    own = fitted._fitted.arguments(count if fitted.is_default else None)
    return own | {"stimuli": fitted.stimuli or None}
