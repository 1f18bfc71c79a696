"""What an experiment is given, and how it makes and scores its fits."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import FitWarning
from latentpop.inference.baum_viterbi.fit import fit_published
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results.record import Result
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported
from latentpop.validation.baseline import best_smoothing, correlation


class Paper(NamedTuple):
    """These are a paper's settings in seconds. Its step is also the bin of its scores."""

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
        self, recordings: Sequence[Recording | None], model: Network, paper: Paper
    ) -> list[Result]:
        tasks = [(recording, self.seed()) for recording in recordings]
        fit_one = partial(_fit_one, self.fit, model, paper)
        fits: list[Result] = []
        self.progress("Fitting", 0.0)
        for fit in run_tasks(fit_one, tasks, jobs=self.jobs, scheduler=self.scheduler):
            fits.append(fit)
            self.progress("Fitting", len(fits) / len(tasks))
        return fits


def _fit_one(
    fit: Callable[..., Result] | None, model: Network, paper: Paper, task: tuple[Any, int]
) -> Result:
    recording, seed = task
    if fit is not None:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # see `on_convergence`
            return fit(recording, network=model, bin=paper.step, seed=seed, progress=False)
    options, random = Options(recording, model, paper.step, jobs=1), np.random.default_rng(seed)
    stated = Settings(step=paper.step, smoothing=paper.smoothing)
    return Result(**vars(fit_published(options, Checkpoint(), random, unreported, stated)))


def read_model(name: str) -> Network:
    return Network.from_toml(Path(__file__).with_name(f"{name}.toml"))


def score_fits(fits: list[Result], truths: list[pd.DataFrame], names: Sequence[str]) -> np.ndarray:
    """Return (2, fits): each fit's r with these populations' true activity, and smoothing's."""
    scores = []
    for fit, truth in zip(fits, truths, strict=True):
        smoothing = best_smoothing(fit.recording, truth, fit.bin, populations=names)
        scores.append((correlation(fit.activity, truth, names), smoothing.correlation))
    return np.transpose(scores)


def on_convergence(fits: Sequence[Result]) -> list[str]:
    unsettled = sum(not fit.converged for fit in fits)
    return [f"{unsettled} of {len(fits)} fits did not converge."] * bool(unsettled)
