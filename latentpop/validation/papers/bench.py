"""What an experiment is given, and what it gives back."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from latentpop.errors import FitWarning
from latentpop.inference.baum_viterbi import settings as published
from latentpop.inference.baum_viterbi.fit import fit_published
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results.record import Result
from latentpop.simulation.run import Simulation
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported
from latentpop.validation.baseline import best_smoothing, correlation


class Row(NamedTuple):
    """One figure, as text. A blank means that there is none."""

    figure: str
    ours: str
    published: str = ""
    smoothing: str = ""


class Series(NamedTuple):
    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dots", "reference", "backdrop"] = "line"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    is_log: bool = False


class Outcome(NamedTuple):
    rows: Sequence[Row]
    panels: Sequence[Panel]
    notes: Sequence[str] = ()

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)


class Settings(NamedTuple):
    """Seconds. The paper's step is also the bin of its scores."""

    step: float
    smoothing: float


@dataclass(frozen=True)
class Bench:
    """The size of an experiment, and the public calls that it needs from the layers above."""

    repeats: int
    random: np.random.Generator
    progress: Progress
    perturb: Callable[..., Any]
    fit: Callable[..., Result] | None  # None for the published algorithm
    jobs: int | None = None
    scheduler: Any = None

    def seed(self) -> int:
        return int(self.random.integers(2**32))

    def fit_all(
        self, recordings: Sequence[Recording | None], model: Network, settings: Settings
    ) -> list[Result]:
        tasks = [(recording, self.seed()) for recording in recordings]
        fit_one = partial(_fit_one, self.fit, model, settings)
        fits: list[Result] = []
        self.progress("Fitting", 0.0)
        for fit in run_tasks(fit_one, tasks, jobs=self.jobs, scheduler=self.scheduler):
            fits.append(fit)
            self.progress("Fitting", len(fits) / len(tasks))
        return fits


def _fit_one(
    fit: Callable[..., Result] | None, model: Network, settings: Settings, task: tuple[Any, int]
) -> Result:
    recording, seed = task
    if fit is not None:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # see `on_convergence`
            return fit(recording, network=model, bin=settings.step, seed=seed, progress=False)
    options, random = Options(recording, model, settings.step, jobs=1), np.random.default_rng(seed)
    own = published.Settings(settings.step, settings.smoothing)
    return Result(**vars(fit_published(options, Checkpoint(), random, unreported, own)))


def read_model(name: str) -> Network:
    return Network.from_toml(Path(__file__).with_name(f"{name}.toml"))


def rates_of(activity: pd.DataFrame, population: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and the rates of one population."""
    rows = activity[activity["population"] == population]
    return rows["time"].to_numpy(), rows["rate"].to_numpy()


def score_fits(
    fits: Sequence[Result], truths: Sequence[Simulation], populations: Sequence[str]
) -> np.ndarray:
    """Each fit's r with the true activity, and that of the best smoothing: (2, fits)."""
    return np.transpose(
        [
            (
                correlation(fit.activity, truth.activity, populations),
                best_smoothing(fit.recording, truth.activity, fit.bin, populations=populations)[1],
            )
            for fit, truth in zip(fits, truths, strict=True)
        ]
    )


def mean_and_sd(values: ArrayLike, digits: int) -> str:
    """
    >>> mean_and_sd([1, 2, 3], 1), mean_and_sd([2], 1)
    ('2.0 ± 1.0', '2.0')
    """
    sample = np.asarray(values, dtype=float)
    spread = f" ± {sample.std(ddof=1):.{digits}f}" if sample.size > 1 else ""
    return f"{sample.mean():.{digits}f}{spread}"


def on_convergence(fits: Sequence[Result]) -> list[str]:
    unsettled = sum(not fit.converged for fit in fits)
    return [f"{unsettled} of {len(fits)} fits did not converge."] * bool(unsettled)
