"""The mode of a fit by particles, from one start or several."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.optimize.scoring import Optimum
from latentpop.inference.options import Options, ParticleStart
from latentpop.inference.particles.problem import CHECKED_BATCHES, Problem
from latentpop.inference.particles.search import search_leaky, search_model
from latentpop.inference.particles.setup import Setup
from latentpop.inference.problem import request
from latentpop.inference.problem.leaky_model import default_model, default_names
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.model.network import Network
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported


class Mode(NamedTuple):
    problem: Problem
    optimum: Optimum
    labels: np.ndarray  # (units,) each one's stated population, or -1
    runs: list[tuple[str, list[float]]]  # each stage's history
    likelihoods: tuple[float, ...] = ()  # of each restart on a sample, the highest first


class _Plan(NamedTuple):
    """A model file, or else the default model's populations."""

    setup: Setup
    network: Network | None = None
    names: tuple[str, ...] = ()

    def search(self, random: np.random.Generator, progress: Progress) -> Mode:
        setup = replace(self.setup, progress=progress, runs=[])
        if self.network is not None:
            return Mode(*search_model(setup, self.network, random), setup.labels, setup.runs)
        return Mode(*search_leaky(setup, self.names, random), setup.labels, setup.runs)


def _plan(options: Options, checkpoint: Checkpoint) -> _Plan:
    """Check what is asked for, and settle which model is to be fitted."""
    recording, network, priors = options.recording, options.network, options.priors
    stated = request.stated_names(recording)
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    setup = partial(
        Setup,
        recording,
        stimulus_times=stimulus_times,
        checkpoint=checkpoint,
        max_iterations=options.max_iterations,
        earlier=options.start if isinstance(options.start, ParticleStart) else None,
    )
    if network is not None:
        request.check_stimulus_times(stimulus_times, network)
        request.check_size(recording, network)
        labels = request.labels_for_model(recording, network)
        return _Plan(setup(labels, request.check_priors(priors, network)), network)

    count = request.check_count(options.populations, recording)
    # The names of the unknowns do not depend on where the units go.
    anywhere = np.arange(recording.num_units) % count
    names = default_names(stated if count >= len(stated) else [], count)
    labels = request.label_indices(recording, names) if count >= len(stated) else anywhere
    model = default_model(recording, anywhere, names, 0.001, "full", stimulus_times)[0]
    request.check_size(recording, model)
    return _Plan(setup(labels, request.check_priors(priors, model)), None, tuple(names))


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
    if options.restarts == 1:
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
