"""`validate`: how far a fit can be trusted, on simulated spikes."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from latentpop.api.fit import fit
from latentpop.api.fitted import Fit
from latentpop.api.joint import load_one
from latentpop.api.results import save_files, warn_of
from latentpop.api.simulate import read_model
from latentpop.errors import InputError
from latentpop.families import Family
from latentpop.inference import request
from latentpop.model.network import Network
from latentpop.results import storage
from latentpop.simulation.run import check_level
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, check_type, positive
from latentpop.support.files import check_folder
from latentpop.support.processes import check_workers
from latentpop.support.progress import show_progress
from latentpop.support.wording import summary_text
from latentpop.validation import cases, recovery, truths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Validation(recovery.Recovery):
    """How well fits recover a known truth. Make one with `validate`.

    Attributes:
        runs: one row for each fit: its size, `r`, `smoothing` and `band_coverage` (means over the
            observed populations), whether it `warned` or is `misleading`, and what it said.
        populations: the same three scores for each fit and population.
        parameters: `name,true,estimate,lower,upper,rank,range` for each fit and unknown. `rank` is
            the share of the posterior's draws that lie below the true value.
        target: the r that `advice` aims for.
        bin: seconds per bin of the scores.
        notes: sentences on what needs care and what the truth was.
    """

    def summary(self) -> str:
        """Return the advice, the tables and the notes as text."""
        title = f"Activity in {1000 * self.bin:g} ms bins, and the coverage of 90% intervals"
        tables = {title: self.grid, "Parameters": self.recovery}
        return summary_text(f"How much to record: {self.advice}", tables, self.notes)

    def plot(self) -> "Figure":
        """Plot r beside smoothing's, the coverage, the ranks and each parameter's error."""
        from latentpop.report.validation_plots import plot_validation

        return plot_validation(self)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the summary, the figure and the tables as validation.*, all or none."""
        tables = (self.grid, self.runs, self.populations, self.parameters)
        save_files(directory, outputs.VALIDATION, [self.summary() + "\n", self.plot(), *tables])


def validate(
    source: Fit | Network | Family | str | PathLike[str],
    *,
    observe: int | Mapping[str, int] | Sequence[int | Mapping[str, int]] | None = None,
    duration: float | Sequence[float] | None = None,
    trials: int | Sequence[int] | None = None,
    repeats: int = 5,
    truth: Network | Mapping[str, float] | None = None,
    level: Literal["micro", "meso"] | str = "micro",
    target: float = 0.8,
    bin: float | None = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> Validation:
    """Simulate recordings, fit them, and compare the fits with the truth.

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
        level: "micro" simulates each neuron. "meso" simulates the equation that is fitted, so that
            any fault in the ranks is the posterior's and not the equation's.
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
    check_level(level)
    if positive(target, "target") >= 1:
        raise InputError(f"target is a correlation, so it must be below 1, not {target!r}.")
    folder = None if out is None else check_folder(out, outputs.VALIDATION)
    is_model = isinstance(source, str | PathLike) and not storage.holds_fit(source)
    source = read_model(source) if is_model else load_one(source)  # type: ignore[arg-type]
    origin, like = _origin(source, truth), source if isinstance(source, Fit) else None
    usual = like.bin if like else request.DEFAULT_BIN
    width = positive(usual if bin is None else bin, "bin")
    sizes = observe, duration, trials, repeats
    laid = cases.lay_out(origin, like, *sizes, width, check_seed(seed), level)
    with show_progress(progress) as report:
        results = cases.run_cases(fit, laid, folder, report, jobs=jobs, scheduler=scheduler)
    tables, cautions = recovery.tabulate(laid, results)
    found = Validation(**tables, target=float(target), bin=width, notes=(*cautions, origin.note))
    if folder:
        found.save(folder)
    warn_of(cautions)
    return found


def _origin(source: Any, truth: Any) -> truths.Source:
    if isinstance(source, Network):
        return truths.from_model(source, truth)
    demand = "source must be a fit, a Network or a family, or the path or name of one"
    check_type(source, Fit | Family, demand, "To test a model on real spikes, use check.")
    if truth is not None:
        raise InputError("truth goes with a model. A fit or a family is its own truth.")
    return truths.from_family(source) if isinstance(source, Family) else truths.from_fit(source)
