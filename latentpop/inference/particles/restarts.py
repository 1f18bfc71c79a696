"""The mode of a fit by particles, from one start or several."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.inference import request
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.inference.particles.optimise import Optimum
from latentpop.inference.particles.problem import CHECKED_BATCHES, Problem
from latentpop.inference.particles.search import search_model
from latentpop.inference.particles.setup import Earlier, Setup
from latentpop.inference.particles.smoother import Ensemble
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported


class Mode(NamedTuple):
    problem: Problem
    optimum: Optimum
    labels: np.ndarray  # (units,) each one's stated population, or -1
    runs: list[tuple[str, list[float]]]  # each stage's history
    likelihoods: tuple[float, ...] = ()  # of each restart on a sample, the highest first


class _Plan(NamedTuple):
    setup: Setup
    network: Network

    def search(self, random: np.random.Generator, progress: Progress) -> Mode:
        setup = replace(self.setup, progress=progress, runs=[])
        return Mode(*search_model(setup, self.network, random), setup.labels, setup.runs)


def _earlier(options: Options) -> Earlier | None:
    """Return where the fit that is given as the start ended. Another method's units are typical."""
    if (start := options.start) is None:
        return None
    values, fitted = options.start_values(), start._fitted
    if isinstance(fitted, Ensemble):
        return Earlier(values, fitted.offsets.mean(0), fitted.population)
    population = pd.Index(start.model.populations).get_indexer(start.units["population"])
    return Earlier(values, np.zeros((len(population), len(VARYING))), population)


def _plan(options: Options, checkpoint: Checkpoint) -> _Plan:
    """Check what is asked for."""
    recording, network = options.recording, options.network
    assert network is not None
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    request.check_stimulus_times(stimulus_times, network)
    request.check_size(recording, network)
    setup = Setup(
        recording,
        request.labels_for_model(recording, network),
        request.check_priors(options.priors, network),
        stimulus_times,
        checkpoint,
        options.max_iterations,
        _earlier(options),
    )
    return _Plan(setup, network)


def _restart(plan: _Plan, task: tuple[int, np.random.Generator]) -> Mode:
    turn, random = task
    with threadpool_limits(1):
        varied = plan._replace(setup=replace(plan.setup, is_restart=turn > 0))
        found = varied.search(random, unreported)
        problem, estimates = found.problem, [found.optimum.quadratic.estimate] * 2
        heights = problem.likelihoods(estimates, problem.sample(CHECKED_BATCHES), 256, random)
        return found._replace(likelihoods=(heights.mean(),))


def find_mode(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Mode:
    """That of the likeliest restart."""
    plan = _plan(options, checkpoint)
    if options.restarts is None or options.restarts == 1:
        return plan.search(random, progress)
    ends: list[Mode] = []
    tasks = enumerate(random.spawn(options.restarts))
    progress("Searching from several starts", 0.0)
    for end in run_tasks(
        partial(_restart, plan), tasks, jobs=options.jobs, scheduler=options.scheduler
    ):
        ends.append(end)
        progress("Searching from several starts", len(ends) / options.restarts)
    ends.sort(key=lambda end: -end.likelihoods[0])
    return ends[0]._replace(
        problem=replace(ends[0].problem, checkpoint=checkpoint),
        likelihoods=tuple(end.likelihoods[0] for end in ends),
    )
