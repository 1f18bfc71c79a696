"""Starts on two thirds of the segments, and comparisons of models on the rest.

In the full model, each unit has preferences among the states. The plain model has none, and its
units have similar gains, so its states are mere levels. Weak data suit it better.
"""

from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.blocks import even_units
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.covariances import halves_correlation
from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.markov.likelihood import HMM
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.model import Covariates
from latentpop.inference.switching.optimise import Optimum, optimise
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.settings import Settings
from latentpop.inference.switching.starts import start_of
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads, is_helper


class Comparisons(NamedTuple):
    """These are the gains of one model over another on held-out spikes."""

    recovery: Gain  # over the shared input alone
    recurrence: Gain  # of the coupling, over those two
    preference: Gain  # of the full model, over the plain one
    sharing: Gain | None  # of the units together, over each alone

    def table(self) -> pd.DataFrame:
        """Return `Fit.dynamics`, in which the recovery's term is called "adaptation"."""
        rows = [("adaptation", *self.recovery[:2]), ("recurrence", *self.recurrence[:2])]
        return pd.DataFrame(rows, columns=["term", "bits_per_spike", "standard_error"])


class Run(NamedTuple):
    """A run of the optimiser goes on from a start, for so many iterations or until it converges."""

    stage: str
    density: Density
    start: Estimate
    iterations: int | None = None
    is_warm: bool = True  # whether the start is the end of an earlier run


class Exploration(NamedTuple):
    """This is what the search found: the best start, and models whose activities can be mixed."""

    estimate: Estimate  # from which the final fit starts
    comparisons: Comparisons
    hmms: list[HMM[np.ndarray]]  # three full models with the coupled first, then two plain ones


@dataclass
class Search:
    """A search runs the optimiser within a budget, and keeps the history and the checkpoints."""

    settings: Settings
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress = unreported
    runs: list[tuple[str, list[float]]] = field(default_factory=list)

    def run(self, *runs: Run) -> list[Optimum]:
        """Do the `runs` side by side. The history has them in this order, whichever ends first."""
        ends = in_threads(self._optimise, runs)
        self.runs += [(run.stage, end.history) for run, end in zip(runs, ends, strict=True)]
        return ends

    def _optimise(self, run: Run) -> Optimum:
        stage, density, start, iterations, is_warm = run
        budget = min(iterations or self.settings.max_iterations, self.settings.max_iterations)
        settings = replace(self.settings, max_iterations=budget)

        def report(done: int) -> None:
            share = done / budget if iterations else done / (done + settings.start_iterations)
            if not is_helper():
                self.progress(f"Fitting: {stage}", share)

        def compute() -> list[np.ndarray]:
            found, history, remaining = optimise(density, start, settings, is_warm, report)
            return [*found[:2], *found.covariates, np.array(history), np.array(remaining)]

        key = stage, settings, start.point, start.spreads, density.held
        point, spreads, *covariates, history, remaining = self.checkpoint.recall(key, compute)
        found = Estimate(point, spreads, Covariates(*covariates))
        return Optimum(found, history.tolist(), float(remaining))

    def full_start(
        self, stage: str, density: Density, width: float, by_unit: bool, random: np.random.Generator
    ) -> Run:
        """Plan a brief run of the full model without coupling, from what `start_of` gives."""
        density = density.uncoupled()
        start = start_of(density, width, by_unit, random)
        return Run(stage, density, start, self.settings.start_iterations, False)

    def plain_start(
        self, stage: str, density: Density, random: np.random.Generator, width: float = 1.5
    ) -> Run:
        """Plan a brief run of the plain model, from spikes that are smoothed over `width` steps."""
        places, spreads = density.design.places, density.design.spread_places
        density = density.uncoupled().holding(
            places.preference, spreads=[spreads.gain, spreads.switch]
        )
        start = start_of(density, width, False, random)
        # Left free, gains become a way to tell units apart rather than to follow what they share.
        start.spreads[spreads.gain], start.spreads[spreads.switch] = 0.2, 0.5
        return Run(stage, density, start, self.settings.plain_iterations, False)


def sharing_of(problem: Problem, estimates: list[Estimate], settings: Settings) -> Gain | None:
    """Return the total correlation of the held-out spikes, under the estimate that shows it best.

    That is log p(units) less the sum of log p(each unit). Bursts, drift and regularity of single
    units can pass for an input, but cannot raise it.
    """
    design, held_out = problem.design, problem.held_out
    if len(design.population) < 2:
        return None
    units, gains = even_units(design.population, design.rates, settings.sharing_units), []
    for hmm in (estimate.hmm(design) for estimate in estimates):
        together = held_out.by_step(hmm, units)
        apart = sum(held_out.by_step(hmm, unit) for unit in units[:, None])
        gains.append(gain_of(together - apart, int(held_out.intervals[units].sum())))
    return max(gains, key=lambda gain: (gain.shows_sharing, gain.value))


def plain_sharing(problem: Problem) -> float | None:
    """Return r between two halves' summed spikes, or None if it is unclear or there are stimuli.

    A unit on its own can use the states for its own ups and downs. Where those are large, they
    hide from `sharing_of` even an activity that is plain to see.
    """
    return None if problem.stimuli else halves_correlation(problem.trains.recording)


def explore(
    search: Search, problem: Problem, restarts: int, random: np.random.Generator
) -> Exploration:
    """Run the starts on the training segments, and compare nested models on the held-out ones."""
    design, places, settings = problem.design, problem.design.places, search.settings
    training = problem.density(problem.training)
    poisson = training.holding(places.recovery, places.unit_recovery).uncoupled()
    runs = [search.plain_start("no preferences", training, random)]
    # Each kind of start is a width of smoothing in steps, and whether units are kept apart or
    # pooled. A restart takes two kinds, so that even a single one tries both.
    kinds = cycle([(4.0, True), (1.5, False), (10.0, True), (2.0, True), (6.0, False)])
    for number in range(2 * restarts):
        runs.append(search.full_start(f"start {number + 1}", training, *next(kinds), random))
    runs.append(search.plain_start("no preferences or adaptation", poisson, random, width=3.0))
    plain, *starts, bare = search.run(*runs)
    best, second, *_ = (end.estimate for end in sorted(starts, key=lambda end: -end.history[-1]))

    # Three nested models get equal effort, and are scored on the held-out segments.
    rested = best._replace(point=best.point.copy())
    rested.point[places.recovery] = rested.point[places.unit_recovery] = 0
    nested = [
        Run("input alone", poisson, rested, settings.compared_iterations),
        Run("with adaptation", training.uncoupled(), best, settings.compared_iterations),
        Run("with recurrence", training, best, settings.compared_iterations),
    ]
    ends = [end.estimate for end in search.run(*nested[::-1])[::-1]]  # the slowest begins first
    # The coupled model stays among these whatever the held-out spikes say, as they are to test it.
    hmms = [end.hmm(design) for end in (ends[2], ends[0], second, plain.estimate, bare.estimate)]
    terms = [problem.held_out.by_step(end.hmm(design)) for end in ends]
    spikes = int(problem.held_out.intervals.sum())
    recovery, recurrence = (gain_of(change, spikes) for change in np.diff(terms, axis=0))
    preference = gain_of(terms[1] - problem.held_out.by_step(hmms[3]), spikes)
    sharing = sharing_of(problem, [ends[1], plain.estimate], settings)
    comparisons = Comparisons(recovery, recurrence, preference, sharing)
    return Exploration(ends[2 if recurrence.is_clear else 1], comparisons, hmms)
