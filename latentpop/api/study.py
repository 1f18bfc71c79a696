"""`study`: fit every preparation across its conditions, and pool their contrasts."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from latentpop.api.joint import JointFit, from_fields
from latentpop.api.planning import Plan, check_network, plan_fit, run_fit
from latentpop.api.results import save_files, warn_of
from latentpop.errors import FitWarning, InputError, suggest
from latentpop.inference import studies
from latentpop.inference.checkpoint import digest
from latentpop.inference.conditions import choose_varying
from latentpop.inference.pooling import notes_on, pool
from latentpop.recording.ids import as_text
from latentpop.results import storage
from latentpop.support import outputs
from latentpop.support.arguments import check_seed
from latentpop.support.files import check_folder, write_folder
from latentpop.support.notes import Note, gravest_first
from latentpop.support.processes import check_workers, run_tasks
from latentpop.support.progress import Progress, show_progress
from latentpop.support.wording import counted, listed, summary_text

_PASSED_ON = (
    *("populations", "bin", "priors", "stimuli", "excitatory", "inhibitory", "targets"),
    *("min_rate", "restarts", "max_iterations"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The contrasts of several preparations, each on its own and pooled. Make one with `study`.

    Attributes:
        reference: the condition with which the others are compared.
        contrasts: the pooled ones, with the columns of `JointFit.contrasts` but for `probability`.
            They add the number of `preparations`, in how many the value `rose`, and the `scatter`
            (sd) of their true contrasts, which is in the logarithm if the row has a `ratio`.
        preparation_contrasts: each `preparation`'s own.
        preparations: `preparation,state,message`; "converged", "not converged", or "failed" with
            the cause.
        notes: sentences on what changed, and on what needs care.
    """

    reference: str
    contrasts: pd.DataFrame
    preparation_contrasts: pd.DataFrame
    preparations: pd.DataFrame
    notes: tuple[Note, ...]

    def summary(self) -> str:
        """Return the pooled contrasts and the notes as text."""
        shown = ["condition", "name", "estimate", "lower", "upper", "ratio", "preparations", "rose"]
        title = f"Each condition less {self.reference}, pooled, with 90% intervals"
        return summary_text(repr(self), {title: self.contrasts[shown]}, self.notes)

    def report(self) -> str:
        """Return the text of report.html."""
        from latentpop.report.page import render_study

        return render_study(self)

    def __repr__(self) -> str:
        fitted = int((self.preparations["state"] != "failed").sum())
        return f"Study({fitted} of {counted(len(self.preparations), 'preparation')} fitted)"


def study(
    table: str | PathLike[str] | pd.DataFrame,
    out: str | PathLike[str],
    *,
    network: Any = None,
    vary: Any = None,
    reference: str | None = None,
    reading: Mapping[str, Any] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
    **options: Any,
) -> Study:
    """Fit each preparation across its conditions, and pool the contrasts over the preparations.

    Args:
        table: a table or its file, with the columns `preparation,condition,path[,duration][,well]`.
            Paths count from the file's folder. Each well of a plate is a preparation.
        out: the folder for the result. Each preparation's fit goes into a folder of its name there,
            and a later call reuses those that it would only repeat.
        network: the circuit, as for `fit`. Without one, only the statistics are contrasted.
        vary: its unknowns that may differ between conditions, as for `fit`.
        reference: the condition with which the others are compared; by default the first.
        reading: arguments of `read`, for every file.
        seed: the same seed and arguments give the same result, wherever the fits run.
        jobs: how many preparations are fitted at once; by default one for each core.
        scheduler: a Dask cluster to run them on, as an address or a client.
        progress: as for `fit`.
        options: further arguments of `fit`, such as `bin` or `stimuli`.

    Warns:
        FitWarning: if preparations failed or did not converge. The others are pooled.
    """
    check_workers(jobs, scheduler)
    for name in options.keys() - set(_PASSED_ON):
        raise InputError(f"A study takes no argument {name!r}. {suggest(name, _PASSED_ON)}")
    folder, seed = check_folder(out, outputs.STUDY), check_seed(seed)
    network = check_network(network)
    if network is not None and vary is not None:
        choose_varying(network, vary)
    rows, unused = studies.read_study(table)
    conditions = list(rows["condition"].unique())
    if (first := conditions[0] if reference is None else str(as_text(reference))) not in conditions:
        raise InputError(f"The study has no condition {first!r}. {suggest(first, conditions)}")
    with show_progress(progress) as report:
        report("Reading the recordings", 0.0)
        spikes = studies.read_preparations(rows, reading or {})
        asked = options | {"network": network, "vary": vary, "reference": first}
        outcomes = {name: _planned(own, asked) for name, own in spikes.items()}
        plans = {name: own for name, own in outcomes.items() if isinstance(own, Plan)}
        outcomes |= _fit_all(plans, folder, seed, report, jobs=jobs, scheduler=scheduler)
    found = _pooled(outcomes, first, conditions, unused)
    contents = found.contrasts, found.report(), found.preparations, found.preparation_contrasts
    save_files(folder, outputs.STUDY, contents)
    warn_of(note for note in found.notes if note.needs_care)
    return found


def _planned(spikes: studies.Preparation, asked: Mapping[str, Any]) -> Any:
    """Return the `Plan` of a preparation's fit, or else say why there is none."""
    try:
        return spikes if isinstance(spikes, str) else plan_fit(spikes, **asked)
    except InputError as error:
        return str(error)


def _fit_all(
    plans: Mapping[str, Plan], folder: Path, seed: int, progress: Progress, **workers: Any
) -> dict[str, Any]:
    """Fit those that `folder` lacks. Return what is `_stored` of each, or else why it failed."""
    keys = {}
    for name, plan in plans.items():
        effort = plan.options.restarts, plan.options.max_iterations
        keys[name] = digest([plan.identity(), seed, plan.options.bin, effort])
    outcomes: dict[str, Any] = {name: _stored(folder / name, key) for name, key in keys.items()}
    missing = [name for name, found in outcomes.items() if found is None]
    tasks = [(plans[name], check_folder(folder / name, outputs.FIT)) for name in missing]

    def report(done: int) -> None:
        progress(
            f"Fitted {done} of {counted(len(plans), 'preparation')}", done / max(len(plans), 1)
        )

    report(reused := len(plans) - len(missing))
    for done, files in enumerate(run_tasks(partial(_fit, seed), tasks, **workers)):
        name = missing[done]
        if isinstance(files, dict):
            stamp = "\n".join([keys[name], *files])
            write_folder(folder / name, outputs.FIT, files | {outputs.STUDY_KEY: stamp})
        outcomes[name] = files if isinstance(files, str) else _stored(folder / name, keys[name])
        report(reused + done + 1)
    return outcomes


def _fit(seed: int, task: tuple[Plan, Path]) -> dict[str, str | bytes] | str:
    """Return the files of a preparation's fit, or else say why it failed."""
    plan, folder = task
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return run_fit(plan, seed, folder / ".checkpoints", False)._files()
    except Exception as error:  # whatever it is, the other preparations are not to be lost for it
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _stored(folder: Path, key: str) -> tuple[pd.DataFrame, bool] | None:
    """Return the contrasts in a folder and whether they converged, if that has the wanted fit."""
    with suppress(OSError, ValueError):
        stamp, *names = (folder / outputs.STUDY_KEY).read_text("utf-8").split("\n")
        if stamp == key and all((folder / name).is_file() for name in names):
            fit = from_fields(storage.unpack(folder))
            return (fit.contrasts, fit.converged) if isinstance(fit, JointFit) else None
    return None


def _pooled(
    outcomes: Mapping[str, Any], reference: str, order: list[str], unused: list[str]
) -> Study:
    failed = {name: cause for name, cause in outcomes.items() if isinstance(cause, str)}
    fitted = {name: found for name, found in outcomes.items() if name not in failed}
    if not fitted:
        name, cause = next(iter(failed.items()))
        raise InputError(f"No preparation could be fitted. {name}: {cause}")
    each = pd.concat({name: own for name, (own, _) in fitted.items()}, names=["preparation"])
    each = each.reset_index("preparation").reset_index(drop=True)
    pooled = pool(
        each.sort_values("condition", key=lambda own: own.map(order.index), kind="stable")
    )
    states = {name: "not " * (not own) + "converged" for name, (_, own) in fitted.items()}
    rows = [(name, states.get(name, "failed"), failed.get(name, "")) for name in outcomes]
    preparations = pd.DataFrame(rows, columns=["preparation", "state", "message"])
    notes = [
        Note(f"{n} failed, and is left out. {why}", "failed", "warning")
        for n, why in failed.items()
    ]
    notes += notes_on(pooled, each)
    notes += [Note(f"Did not use the columns {listed(unused)}.", "unused_columns")] * bool(unused)
    return Study(reference, pooled, each, preparations, gravest_first(notes))
