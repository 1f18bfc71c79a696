"""A fit by particles from end to end: find the posterior, and say what it means."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.optimize.scoring import Optimum
from latentpop.inference.options import Options
from latentpop.inference.particles import membership
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.search import search_leaky, search_model
from latentpop.inference.particles.setup import Setup
from latentpop.inference.particles.sharing import sharing
from latentpop.inference.particles.smoother import RUNS, Ensemble, infer_activity
from latentpop.inference.posterior.check import find_posterior
from latentpop.inference.problem import request
from latentpop.inference.problem.leaky_model import default_model, default_names
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.inference.reference import reference_for
from latentpop.inference.results import diagnostics, notes, tables
from latentpop.model.network import Network
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import on_all_cores

#: The batches on which a fit checks that its units share anything, or compares restarts.
_CHECKED_BATCHES = 4
#: The rows of `Fit.draws`, on which programs may count. The checked draws repeat to fill them.
_ROWS = 256


class _Found(NamedTuple):
    problem: Problem
    optimum: Optimum
    runs: list[tuple[str, list[float]]]  # each stage's history
    likelihood: float = 0.0  # on a sample of the data, where there are restarts


class _Plan(NamedTuple):
    """A model file, or else the default model's populations."""

    setup: Setup
    network: Network | None = None
    names: tuple[str, ...] = ()

    def search(self, random: np.random.Generator, progress: Progress) -> _Found:
        setup = replace(self.setup, progress=progress, runs=[])
        if self.network is not None:
            return _Found(*search_model(setup, self.network, random), setup.runs)
        return _Found(*search_leaky(setup, self.names, random), setup.runs)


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
        earlier=options.warm,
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


def _restart(plan: _Plan, task: tuple[int, np.random.Generator]) -> _Found:
    turn, random = task
    with threadpool_limits(1):
        varied = plan._replace(setup=replace(plan.setup, is_restart=turn > 0))
        found = varied.search(random, unreported)
        problem, estimates = found.problem, [found.optimum.quadratic.estimate] * 2
        heights = problem.likelihoods(estimates, problem.sample(_CHECKED_BATCHES), 256, random)
        return found._replace(likelihood=heights.mean())


def _search(
    plan: _Plan, options: Options, random: np.random.Generator, progress: Progress
) -> list[_Found]:
    """Where each restart ends, the likeliest first."""
    if options.restarts == 1:
        return [plan.search(random, progress)]
    ends: list[_Found] = []
    tasks = enumerate(random.spawn(options.restarts))
    progress("Searching from several starts", 0.0)
    for end in run_tasks(
        partial(_restart, plan), tasks, jobs=options.jobs, scheduler=options.scheduler
    ):
        ends.append(end)
        progress("Searching from several starts", len(ends) / options.restarts)
    return sorted(ends, key=lambda end: -end.likelihood)


@on_all_cores()
def fit_recording(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Result`, and those of its notes that deserve a warning."""
    recording, network, bin, min_rate = (
        options.recording,
        options.network,
        options.bin,
        options.min_rate,
    )
    plan = _plan(options, checkpoint)
    labels, shared = plan.setup.labels, None
    ends = _search(plan, options, random, progress)
    problem, optimum = replace(ends[0].problem, checkpoint=checkpoint), ends[0].optimum
    transform = problem.transform
    posterior = find_posterior(problem, optimum, min_rate, random, progress)
    estimate, draws = posterior.estimate, posterior.draws

    progress("Checking the fit", 0.0)
    names = transform.network.populations
    units = {
        "unit": pd.Index(recording.unit_ids),
        "population": pd.Index(names)[transform.population],
    }
    units |= diagnostics.unit_columns(transform, posterior)
    if (labels < 0).any() and len(names) > 1:
        chances = membership.probabilities(problem, estimate, labels, random)
        units["probability"] = chances[np.arange(len(chances)), transform.population]
        units |= {f"probability_{name}": chances[:, k] for k, name in enumerate(names)}
    if network is None and recording.num_units > 1:
        segments = problem.sample(_CHECKED_BATCHES)
        shared = sharing(problem, estimate, segments, random)

    ensemble = Ensemble(
        values=transform.values(torch.tensor(draws.points)).numpy()[
            np.arange(_ROWS) % len(draws.own)
        ],
        offsets=np.array([transform.offsets(own) for own in draws.own[:RUNS]]),
        population=transform.population,
        step=problem.observations.step,
        stimulus_times=plan.setup.stimulus_times,
    )
    fields = {
        "recording": recording,
        "model": transform.network,
        "bin": bin,
        "parameters": diagnostics.parameter_table(transform, posterior),
        "units": pd.DataFrame(units),
        "heterogeneity": diagnostics.heterogeneity_table(transform, posterior, random),
        "comparison": None,
        "history": tables.history_table(ends[0].runs),
        "converged": optimum.converged and posterior.is_checked,
        "_ensemble": ensemble,
        "is_default": network is None,
        "stimuli": options.stimuli,
        "priors": diagnostics.prior_curves(transform),
    }
    fields["activity"], too_close = infer_activity(
        transform.network, ensemble, recording, bin, random, progress, checkpoint=checkpoint
    )
    cautions = [
        *notes.on_convergence(optimum, posterior),
        *notes.on_restarts([end.likelihood for end in ends]),
        *notes.on_spikes(recording, too_close),
        *notes.on_units(recording, fields["units"], fields["parameters"]),
        *notes.on_free_running(problem, estimate, random),
    ]
    remarks = [
        *notes.on_parameters(fields["parameters"]),
        *notes.on_assumptions(recording, transform.network, is_default=network is None),
        *notes.on_sampling(recording, problem),
        *notes.on_stimuli(options.stimuli, is_default=network is None),
    ]
    if network is None:
        verdict, is_found = notes.on_sharing(recording, shared, has_stimuli=bool(options.stimuli))
        (remarks if is_found else cautions).insert(0, verdict)
    reference = reference_for(options, transform.network, ensemble, random, progress)
    fields["reference"] = reference.table
    cautions, remarks = [*cautions, *reference.cautions], [*remarks, *reference.remarks]
    return {**fields, "notes": (*cautions, *remarks)}, cautions
