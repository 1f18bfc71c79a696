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


class Exploration(NamedTuple):
    """This is what the search found: the best start, and further models for the activity."""

    estimate: Estimate  # from which the final fit starts
    comparisons: Comparisons
    rich: list[HMM[np.ndarray]]  # full models, like the final one
    plain: list[HMM[np.ndarray]]  # with recovery, and without


@dataclass
class Search:
    """A search runs the optimiser within a budget, and keeps the history and the checkpoints."""

    settings: Settings
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress = unreported
    runs: list[tuple[str, list[float]]] = field(default_factory=list)

    def run(
        self,
        stage: str,
        density: Density,
        estimate: Estimate,
        iterations: int | None = None,
        is_warm: bool = True,
    ) -> Optimum:
        """Optimise from an `estimate`, for so many `iterations` at most or until it converges."""
        budget = min(iterations or self.settings.max_iterations, self.settings.max_iterations)
        settings = replace(self.settings, max_iterations=budget)

        def report(done: int) -> None:
            share = done / budget if iterations else done / (done + settings.start_iterations)
            self.progress(f"Fitting: {stage}", share)

        def compute() -> list[np.ndarray]:
            found, history, remaining = optimise(density, estimate, settings, is_warm, report)
            return [*found[:2], *found.covariates, np.array(history), np.array(remaining)]

        key = stage, settings, estimate.point, estimate.spreads, density.held
        point, spreads, *covariates, history, remaining = self.checkpoint.recall(key, compute)
        self.runs.append((stage, history.tolist()))
        found = Estimate(point, spreads, Covariates(*covariates))
        return Optimum(found, history.tolist(), float(remaining))

    def full_start(
        self, stage: str, density: Density, width: float, by_unit: bool, random: np.random.Generator
    ) -> Optimum:
        """Run the full model briefly and without coupling, from the start that `start_of` gives."""
        density = density.uncoupled()
        start = start_of(density, width, by_unit, random)
        return self.run(stage, density, start, self.settings.start_iterations, False)

    def plain_start(
        self, stage: str, density: Density, random: np.random.Generator, width: float = 1.5
    ) -> Estimate:
        """Run the plain model briefly, from a start that smooths the spikes over `width` steps."""
        density, places = _plain(density), density.design.spread_places
        start = start_of(density, width, False, random)
        # Left free, gains become a way to tell units apart rather than to follow what they share.
        start.spreads[places.gain], start.spreads[places.switch] = 0.2, 0.5
        return self.run(stage, density, start, self.settings.plain_iterations, False).estimate


def _without_recovery(density: Density) -> Density:
    return density.holding(density.design.places.recovery, density.design.places.unit_recovery)


def _plain(density: Density) -> Density:
    places, spreads = density.design.places, density.design.spread_places
    return density.uncoupled().holding(places.preference, spreads=[spreads.gain, spreads.switch])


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
    """Run the starts, compare nested models, and fit those that help to infer the activity."""
    design, places, settings = problem.design, problem.design.places, search.settings
    training = problem.density(problem.training)
    plain = search.plain_start("no preferences", training, random)
    # Each kind of start is a width of smoothing in steps, and whether units are kept apart or
    # pooled. A restart takes two kinds, so that even a single one tries both.
    kinds = cycle([(4.0, True), (1.5, False), (10.0, True), (2.0, True), (6.0, False)])
    starts = [
        search.full_start(f"start {number + 1}", training, *next(kinds), random)
        for number in range(2 * restarts)
    ]
    best, second, *_ = (end.estimate for end in sorted(starts, key=lambda end: -end.history[-1]))

    # Three nested models get equal effort, and are scored on the held-out segments.
    poisson = best.point.copy()
    poisson[places.recovery] = poisson[places.unit_recovery] = 0
    nested = [
        ("input alone", _without_recovery(training).uncoupled(), best._replace(point=poisson)),
        ("with adaptation", training.uncoupled(), best),
        ("with recurrence", training, best),
    ]
    ends = [search.run(*model, settings.compared_iterations).estimate for model in nested]
    *terms, plain_terms = (problem.held_out.by_step(end.hmm(design)) for end in (*ends, plain))
    spikes = int(problem.held_out.intervals.sum())
    recovery, recurrence = (gain_of(change, spikes) for change in np.diff(terms, axis=0))
    preference = gain_of(terms[1] - plain_terms, spikes)
    sharing = sharing_of(problem, [ends[1], plain], settings)

    def extended(stage: str, density: Density, estimate: Estimate) -> HMM[np.ndarray]:
        end = search.run(f"{stage}, extended", density, estimate, settings.extended_iterations)
        return end.estimate.hmm(design)

    sample = problem.density(problem.sample).uncoupled()
    rich = [extended("input alone", _without_recovery(sample), ends[0])]
    rich.append(extended("second best start", sample, second))
    stage = "no preferences or adaptation"
    bare = search.plain_start(stage, _without_recovery(sample), random, width=3.0)
    simple = [extended("no preferences", _plain(sample), plain), bare.hmm(design)]
    comparisons = Comparisons(recovery, recurrence, preference, sharing)
    return Exploration(ends[-1], comparisons, rich, simple)
