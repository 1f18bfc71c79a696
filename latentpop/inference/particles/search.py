"""The way from a recording and a model file to the mode of the posterior.

1. Units without a label are clustered (`membership`), and the time step is chosen.
2. The circuit is fitted to smoothed spikes, which gives a `start`.
3. With one or two unknowns and a likelihood too rough for slopes, a `direct_search` ends the fit.
4. A rough fit on one batch approaches the mode (`optimise`). It is repeated for as long as units
   move to likelier populations. To save time, 2 and 4 use twice the time step, except where there
   are so few unknowns that 3 may be needed.
5. The final fit converges on all batches. A fit that goes on from an earlier one needs only this.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.inference import request
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.inference.particles import membership
from latentpop.inference.particles.direct_search import search_if_rough
from latentpop.inference.particles.optimise import Optimum, Stage, optimise
from latentpop.inference.particles.problem import Problem, choose_step
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.smoother import Ensemble
from latentpop.inference.particles.start import find_start, first_effects
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.priors import check_priors
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.parameters import VARYING
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported


class Mode(NamedTuple):
    """This is where a search ended, and how it came there."""

    problem: Problem
    optimum: Optimum
    histories: list[tuple[str, list[float]]]  # each stage's name and `Optimum.history`
    restarts: tuple[float, ...] = ()  # the log-likelihood of each on a sample, the highest first


def find_mode(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings,
) -> Mode:
    """Search once, or from several starts in other processes, and return the likeliest mode."""
    search = Search(options, checkpoint, settings)
    if options.restarts is None or options.restarts == 1:
        return search.run(random, progress)
    ends: list[tuple[float, Mode]] = []
    tasks = enumerate(random.spawn(options.restarts))
    progress("Searching from several starts", 0.0)
    for end in run_tasks(search.restart, tasks, jobs=options.jobs, scheduler=options.scheduler):
        ends.append(end)
        progress("Searching from several starts", len(ends) / options.restarts)
    log_likelihoods, modes = zip(*sorted(ends, key=lambda end: -end[0]), strict=True)
    return modes[0]._replace(restarts=log_likelihoods)


class Search:
    """A search holds a request once that is checked. It can be sent to another process."""

    def __init__(self, options: Options, checkpoint: Checkpoint, settings: Settings) -> None:
        assert options.network is not None
        self.recording, self.network = options.recording, options.network
        self.checkpoint, self.settings = checkpoint, settings
        self.max_iterations = options.max_iterations
        self.stimulus_times = StimulusTimes.from_tables(options.stimuli, self.recording)
        request.check_stimulus_times(self.stimulus_times, self.network)
        request.check_size(self.recording, self.network)
        self.labels = options.unit_populations()
        self.priors = check_priors(options.priors, self.network)
        self.earlier = _earlier_fit(options)

    def run(self, random: np.random.Generator, progress: Progress, jitter: float = 0.0) -> Mode:
        """Go the way from 1 to 5. `jitter` is the sd (ranges) by which the start is moved."""
        progress("Finding a start", 0.0)
        settings, count = self.settings, len(self.network.populations)
        starts = settings.clusterings
        population = membership.cluster(self.recording, self.labels, count, random, starts)
        step = choose_step(self._problem(population, settings.longest_step), self.recording)
        if self.earlier:
            values, offsets, population = self.earlier
            problem = self._problem(population, step)
            start = problem.transform.estimate(values, offsets)
            final = self._converge(problem, start, settings.usual_particles, random, progress)
            return Mode(problem, final, [("final", final.history)])

        has_few = 0 < len(self.network.unknowns) <= settings.direct_unknowns
        problem, start = self._start(population, step if has_few else 2 * step, random)
        if has_few:
            start, direct = search_if_rough(problem, start, random, progress)
            if direct:
                return Mode(problem, direct, [])
        if jitter:
            moved = start.point + jitter * random.standard_normal(len(start.point))
            start = start._replace(point=moved.clip(0.01, 0.99))
        population, rough = self._approach(problem, start, random, progress)
        problem, start = self._problem(population, step), rough[-1].quadratic.estimate
        particles = min(rough[-1].particles, settings.usual_particles)
        final = self._converge(problem, start, particles, random, progress)
        histories = [("start", each.history) for each in rough]
        return Mode(problem, final, [*histories, ("final", final.history)])

    def restart(self, task: tuple[int, np.random.Generator]) -> tuple[float, Mode]:
        """Run the search with this number, and return its log-likelihood on a sample and its mode.

        All but the first are moved far enough to leave a narrow peak, but seldom into instability.
        """
        number, random = task
        with threadpool_limits(1):
            mode = self.run(random, unreported, jitter=0.08 if number else 0.0)
            segments = mode.problem.sample(self.settings.restart_batches)
            estimate, particles = mode.optimum.quadratic.estimate, self.settings.restart_particles
            found = mode.problem.log_likelihoods([estimate] * 2, segments, particles, random)
        return found.mean(), mode

    def _problem(self, population: np.ndarray, step: float) -> Problem:
        transform = Transform(self.network, population, self.priors)
        return Problem(
            transform, self.recording, step, self.stimulus_times, self.checkpoint, self.settings
        )

    def _start(
        self, clusters: np.ndarray, step: float, random: np.random.Generator
    ) -> tuple[Problem, Estimate]:
        """Give each cluster of units the population that suits it best, and find a start."""

        def log_likelihood(population: np.ndarray) -> float:
            return find_start(self._problem(population, step), random, quick=True)[1]

        if (self.labels < 0).any():
            count = len(self.network.populations)
            clusters = membership.match_clusters(clusters, self.labels, count, log_likelihood)
        problem = self._problem(clusters, step)
        return problem, find_start(problem, random)[0]

    def _approach(
        self, problem: Problem, start: Estimate, random: np.random.Generator, progress: Progress
    ) -> tuple[np.ndarray, list[Optimum]]:
        """Fit roughly until no unit moves. Return the units' populations, and each fit's end."""
        settings, optima = self.settings, []
        while True:
            transform = problem.transform
            usual = settings.rough_iterations + transform.dimension + 2
            limit, particles = min(usual, self.max_iterations or usual), settings.fewest_particles
            stage = Stage("start", usual, limit, settings.rough_tolerance, particles, batches=1)
            optima.append(optimise(problem, start, stage, random, progress))
            if len(optima) > settings.reassignments:
                break
            estimate = optima[-1].quadratic.estimate
            chances = membership.probabilities(problem, estimate, self.labels, random)
            if chances is None:
                break
            population = membership.reassign(transform.population, self.labels, chances)
            if (population == transform.population).all():
                break
            problem = self._problem(population, problem.observations.step)
            point = problem.transform.point(transform.values_at(estimate.point))
            start = Estimate(point, first_effects(problem))
        return transform.population, optima

    def _converge(
        self,
        problem: Problem,
        start: Estimate,
        particles: int,
        random: np.random.Generator,
        progress: Progress,
    ) -> Optimum:
        settings = self.settings
        usual = settings.final_iterations + problem.transform.dimension + 2 * len(problem.batches)
        limit = self.max_iterations or usual
        stage = Stage("final", usual, limit, settings.final_tolerance, particles)
        return optimise(problem, start, stage, random, progress)


def _earlier_fit(options: Options) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the unknowns, the offsets (units, VARYING) and the populations of `options.start`.

    The units of a fit by another method begin without offsets.
    """
    if (start := options.start) is None or options.network is None:
        return None
    by_name = options.start_values()
    values = np.array([by_name[name] for name in options.network.unknowns])
    if isinstance(start._fitted, Ensemble):
        return values, start._fitted.offsets.mean(0), start._fitted.population
    population = pd.Index(start.model.populations).get_indexer(start.units["population"])
    return values, np.zeros((len(population), len(VARYING))), population
