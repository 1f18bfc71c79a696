"""Starts on two thirds of the pieces, and comparisons of models on the rest."""

from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.covariances import halves_correlation
from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.markov.likelihood import HMM, Likelihood
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.model import Covariates
from latentpop.inference.switching.optimise import Optimum, optimize
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.starts import start_of
from latentpop.support.progress import Progress, unreported

#: Iterations for a start, a simple model, a model of a comparison, and a move to more pieces.
#: The activity that a model infers changes little beyond them.
START, _SIMPLE, _COMPARED, _EXTENDED = 55, 35, 40, 20
#: The widths (steps) over which starts smooth the spikes, and whether they keep the units apart.
_STARTS = ((4.0, True), (1.5, False), (10.0, True), (2.0, True), (6.0, False))
#: The plain model's spreads of the gains and of the switches' log rates. Left free, gains become
#: a way to tell units apart rather than to follow what they share.
_PLAIN_GAIN, _PLAIN_SWITCH = 0.2, 0.5
#: The most units on which sharing is tested, each of which costs a pass.
_SHARING_UNITS = 40


class Comparisons(NamedTuple):
    """Gains on held-out spikes."""

    adaptation: Gain  # of the recovery, over the shared input alone
    recurrence: Gain  # of the coupling, over those two
    preference: Gain  # of the full model, over the plain one
    sharing: Gain | None  # of the units together, over each alone


class Exploration(NamedTuple):
    """No one model suits every recording, so the activity draws on several."""

    estimate: Estimate  # from which the final fit starts
    comparisons: Comparisons
    rich: list[HMM[np.ndarray]]  # with preferences, like the final one
    simple: list[
        HMM[np.ndarray]
    ]  # with fewer unknowns, for weak data; the first has no preferences


@dataclass
class Search:
    """Runs the optimiser within a budget, and keeps the history and the checkpoints."""

    max_iterations: int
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
        budget = min(iterations or self.max_iterations, self.max_iterations)

        def report(done: int) -> None:
            share = done / budget if iterations else done / (done + START)
            self.progress(f"Fitting: {stage}", share)

        def compute() -> list[np.ndarray]:
            found, history, remaining = optimize(density, estimate, budget, is_warm, report)
            return [*found[:2], *found.covariates, np.array(history), np.array(remaining)]

        point, spreads, *covariates, history, remaining = self.checkpoint.recall(
            (stage, budget, *estimate[:2], density.held), compute
        )
        self.runs.append((stage, history.tolist()))
        found = Estimate(point, spreads, Covariates(*covariates))
        return Optimum(found, history.tolist(), float(remaining))


def without_recovery(density: Density) -> Density:
    return density.holding(density.design.places.recovery, density.design.places.unit_recovery)


def from_start(
    search: Search,
    stage: str,
    density: Density,
    width: float,
    by_unit: bool,
    random: np.random.Generator,
) -> Optimum:
    """A short run without coupling, from a start that smooths the spikes over `width` steps."""
    density = density.uncoupled()
    return search.run(stage, density, start_of(density, width, by_unit, random), START, False)


def full_starts(
    search: Search, problem: Problem, count: int, random: np.random.Generator
) -> list[Estimate]:
    """The ends of `count` starts on the training pieces, from the likeliest down."""
    density = problem.density(problem.training)
    ends = [
        from_start(search, f"start {turn}", density, *start, random)
        for turn, start in zip(range(1, count + 1), cycle(_STARTS))
    ]
    return [end.estimate for end in sorted(ends, key=lambda end: -end.history[-1])]


def _plain(density: Density) -> Density:
    """The model whose units have no preferences and similar gains: its states are levels."""
    held, places = density.held_spreads.copy(), density.design.spread_places
    held[places.gain] = held[places.switch] = True
    return replace(density, held_spreads=held).uncoupled().holding(density.design.places.preference)


def plain_start(
    search: Search, stage: str, density: Density, random: np.random.Generator, width: float = 1.5
) -> Estimate:
    """A short run of the plain model, which weak data suit better than the full one."""
    density, places = _plain(density), density.design.spread_places
    start = start_of(density, width, False, random)
    start.spreads[places.gain], start.spreads[places.switch] = _PLAIN_GAIN, _PLAIN_SWITCH
    return search.run(stage, density, start, _SIMPLE, False).estimate


def sharing_of(problem: Problem, estimates: list[Estimate]) -> Gain | None:
    """The total correlation on the held-out pieces, under the estimate that shows it best.

    That is log p(units) less the sum of log p(each unit). Bursts, drift and regularity of single
    units can pass for an input, but cannot raise it.
    """
    design, held_out = problem.design, Likelihood(problem.held_out, problem.clock)
    if len(design.population) < 2:
        return None
    order = np.lexsort((design.rates, design.population))
    units, gains = (
        order[np.unique(np.linspace(0, len(order) - 1, _SHARING_UNITS).round().astype(int))],
        [],
    )
    for hmm in (estimate.hmm(design) for estimate in estimates):
        apart = sum(held_out.by_step(hmm, unit) for unit in units[:, None])
        gains.append(
            gain_of(held_out.by_step(hmm, units) - apart, int(held_out.intervals[units].sum()))
        )
    return max(gains, key=lambda gain: (gain.shows_sharing, gain.value))


def plain_sharing(problem: Problem) -> float | None:
    """r between the summed spikes of two halves of the units, if it is clear and no stimulus's.

    A unit on its own can use the states for its own ups and downs. Where those are large, they
    hide from `sharing_of` even an activity that is plain to see.
    """
    return None if problem.stimuli else halves_correlation(problem.trains.recording)


def explore(
    search: Search, problem: Problem, starts: int, random: np.random.Generator
) -> Exploration:
    """Everything before the final fit."""
    design, places = problem.design, problem.design.places
    training, sample = (
        problem.density(problem.training),
        problem.density(problem.sample).uncoupled(),
    )
    plain = plain_start(search, "no preferences", training, random)
    best, second, *_ = full_starts(search, problem, starts, random)

    # Three nested models get equal effort, and are scored on the held-out pieces.
    poisson = best.point.copy()
    poisson[places.recovery] = poisson[places.unit_recovery] = 0
    nested = {
        "input alone": (without_recovery(training).uncoupled(), best._replace(point=poisson)),
        "with adaptation": (training.uncoupled(), best),
        "with recurrence": (training, best),
    }
    ends = [search.run(stage, *model, _COMPARED).estimate for stage, model in nested.items()]
    held_out = Likelihood(problem.held_out, problem.clock)
    terms, spikes = [held_out.by_step(end.hmm(design)) for end in ends], held_out.intervals.sum()
    adaptation, recurrence = (gain_of(change, int(spikes)) for change in np.diff(terms, axis=0))
    preference = gain_of(terms[1] - held_out.by_step(plain.hmm(design)), int(spikes))
    sharing = sharing_of(problem, [ends[1], plain])
    comparisons = Comparisons(adaptation, recurrence, preference, sharing)

    def extended(stage: str, density: Density, estimate: Estimate) -> HMM[np.ndarray]:
        return search.run(f"{stage}, extended", density, estimate, _EXTENDED).estimate.hmm(design)

    rich = [
        extended("input alone", without_recovery(sample), ends[0]),
        extended("second best start", sample, second),
    ]
    bare = plain_start(
        search, "no preferences or adaptation", without_recovery(sample), random, 3.0
    )
    simple = [extended("no preferences", _plain(sample), plain), bare.hmm(design)]
    return Exploration(ends[-1], comparisons, rich, simple)
