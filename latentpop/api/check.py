"""`check`: how far a model can be trusted, on real spikes that its fit never saw."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from latentpop.api.fit import fit
from latentpop.api.fitted import Fit
from latentpop.api.joint import load_one
from latentpop.api.predict import Prediction, predict_protocol
from latentpop.api.results import save_files, warn_of
from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.notes import on_complete_part
from latentpop.inference.roles import Names, Roles
from latentpop.inference.stimuli.epochs import absent_stimuli
from latentpop.inference.stimuli.tables import check_stimuli
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.results import storage
from latentpop.results.forecast import Protocol
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, positive
from latentpop.support.processes import check_workers, run_tasks
from latentpop.support.progress import show_progress
from latentpop.support.wording import listed
from latentpop.validation import heldout, responses, review

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Check(review.Review):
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
        is_held_out: always true.
        notes: what the folds' fits warned of.
    """

    folds: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def likelihood_gain(self) -> float:
        """The held-out log-likelihood above that of constant rates, in bits per spike."""
        gain = (self.folds["log_likelihood"] - self.folds["constant_rate"]).sum()
        return float(gain / self.folds["test_spikes"].sum() / math.log(2))

    def summary(self) -> str:
        """Return the figures, the misfits and the notes as text."""
        tested, folds = self.units["p_value"].dropna(), self.folds
        lines = [
            self.scope,
            "",
            f"Held-out log-likelihood: {folds['log_likelihood'].sum():.1f} nats, against "
            f"{folds['constant_rate'].sum():.1f} for constant rates "
            f"({self.likelihood_gain:+.3f} bits per spike).",
            f"Left-out units (co-smoothing): {self.prediction or 'too few units or spikes'}.",
            f"Spike timing (time rescaling): {(tested < 0.05).sum()} of {len(tested)} units have "
            f"p < 0.05, and {self.units['misfit'].sum()} are clear misfits.",
            "",
            folds.to_string(index=False, float_format="%.5g", na_rep=""),
            "",
            *(f"Misfit: {text}" for text in self.warnings),
            *["No check found a clear misfit."] * (not self.warnings),
            *(f"- {note}" for note in self.notes),
        ]
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Plot co-smoothing, time rescaling and the five predictive checks."""
        from latentpop.report.check_plots import plot_checks

        return plot_checks(self)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the summary, the figure and the tables as check.*, all or none."""
        contents = self.summary() + "\n", self.plot(), self.folds, self.units
        save_files(directory, outputs.CHECK, contents)


def check(
    source: Fit | request.Spikes,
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
    seed = check_seed(seed)
    options: dict[str, Any] = {"network": network, "populations": populations, "stimuli": stimuli}
    options |= {"excitatory": excitatory, "inhibitory": inhibitory, "targets": targets}
    if not isinstance(source, str | PathLike) or storage.holds_fit(source):
        source = load_one(source)
    if isinstance(source, Fit):
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"A fit brings its own {given[0]}. Leave that out, or check fit.recording instead."
            )
        options, source = _options_of(source), source.recording
    whole = request.as_recording(source)
    recording = complete_part(whole, whole.populations)[0]
    warn_of(on_complete_part(whole, recording, "The check uses"))
    request.check_fittable(recording, None)
    request.check_bin(width := positive(bin, "bin"), recording, 1)
    options = {k: v for k, v in (options | {"priors": priors}).items() if v is not None}
    if hold_out is not None:
        prediction = _predict_held_out(recording, options, hold_out, width, seed, progress)
        warn_of(prediction.notes)
        return prediction
    if options.keys() & set(Roles._fields):
        raise InputError(
            "A circuit of cell types is tested by predicting stimuli that it has not seen. Name a "
            "trial that had them with hold_out= or --hold-out. To test its activity in single "
            "trials, which the default model infers, check the spikes without cell types."
        )
    tasks = heldout.plan(recording, options, folds, width, seed)
    evidence: list[heldout.Evidence] = []
    with show_progress(progress) as report:
        report(f"Tested 0 of {len(tasks)} folds", 0.0)
        run = partial(heldout.run_fold, fit)
        for fold in run_tasks(run, tasks, jobs=jobs, scheduler=scheduler):
            evidence.append(fold)
            report(f"Tested {len(evidence)} of {len(tasks)} folds", len(evidence) / len(tasks))
    found = Check(**heldout.combine(recording, evidence))
    warn_of((*found.warnings, *found.notes))
    return found


def _options_of(fitted: Fit) -> dict[str, Any]:
    """Return arguments that fit a part of the recording alike, but know nothing of the rest."""
    count = len(fitted.model.populations) if fitted.comparison is None else "auto"
    arguments = fitted._fitted.arguments(count if fitted.is_default else None)
    return arguments | {"stimuli": fitted.stimuli or None}


def _held_out(recording: Recording, stimulus_times: StimulusTimes, trials: Any) -> Protocol:
    """Find all trials that had the same stimuli as one of these."""
    places = {str(trial): place for place, trial in enumerate(recording.trial_ids)}
    named = [str(trial) for trial in np.ravel(np.array(trials, dtype=object))]
    if strangers := [trial for trial in named if trial not in places]:
        raise InputError(
            f"There is no trial {strangers[0]!r} to hold out. The trials are {listed(places)}."
        )
    wanted = [places[trial] for trial in named]
    groups = [g for g in stimulus_times.alike(recording.trial_ids) if np.isin(g, wanted).any()]
    if not groups:
        raise InputError("hold_out names no trial. Give one trial of each condition to hold out.")
    held = np.concatenate(groups)
    ids = [recording.trial_ids[place] for place in held]
    duration = float(recording.durations[held].max())
    return Protocol(ids, stimulus_times, stimulus_times.alike(ids), duration)


def _predict_held_out(
    recording: Recording,
    options: Mapping[str, Any],
    trials: Any,
    bin: float,
    seed: int,
    progress: bool | Callable[[str, float], None] | None,
) -> Prediction:
    """Fit without some conditions, and predict them beside a linear filter and a GLM."""
    if not (tables := check_stimuli(options.get("stimuli"), recording)):
        raise InputError(
            "Holding out a condition needs the stimuli of each trial. Give them with stimuli= or "
            "--stimulus."
        )
    stimulus_times = StimulusTimes.from_tables(tables, recording)
    protocol = _held_out(recording, stimulus_times, trials)
    kept = [trial for trial in recording.trial_ids if trial not in protocol.trial_ids]
    absent = absent_stimuli(recording.select(trials=kept), stimulus_times) if kept else tables
    for name in absent:
        raise InputError(
            f"No trial with {name!r} is left to fit, since all trials that had the same stimuli "
            "are held out together. Hold out fewer conditions."
        )
    training, test = (recording.select(trials=each) for each in (kept, protocol.trial_ids))
    fitted = fit(training, **options, seed=seed, progress=progress)
    homes, count = responses.homes_of(fitted, training), len(fitted.model.populations)
    rivals = responses.regressions(training, homes, count, stimulus_times, protocol, bin)
    recorded = responses.record_responses(fitted, test, protocol, bin)
    found = predict_protocol(fitted, protocol, bin, seed, 0, recorded, rivals)
    opening = f"Fitted to {len(kept)} trials, and tested on the other {test.num_trials}"
    return replace(found, description=f"{opening}: {found.description}")
