"""The fit by particles, stage by stage."""

from dataclasses import replace

import numpy as np

from latentpop.datasets.collection import tables
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.options import Options
from latentpop.inference.particles import membership, smoother
from latentpop.inference.particles import notes as particle_notes
from latentpop.inference.particles.posterior import find_posterior
from latentpop.inference.particles.reference import reference_for
from latentpop.inference.particles.restarts import find_mode
from latentpop.inference.particles.tables import (
    heterogeneity_table,
    parameter_table,
    prior_curves,
    unit_table,
)
from latentpop.results import prediction
from latentpop.results.record import Result
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores


@on_all_cores()
def fit_by_particles(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> tuple[Result, bool]:
    """A user's circuit, by Monte Carlo Fisher scoring; and whether its reference rejects it."""
    mode = find_mode(options, checkpoint, random, progress)
    problem, transform, model = mode.problem, mode.problem.transform, mode.problem.transform.network
    posterior = find_posterior(problem, mode.optimum, options.min_rate, random, progress)
    ensemble = smoother.ensemble_of(problem, *posterior.draws)

    progress("Checking the fit", 0.0)
    is_open = (mode.labels < 0).any() and len(model.populations) > 1
    chances = (
        membership.probabilities(problem, posterior.estimate, mode.labels, random)
        if is_open
        else None
    )
    activity, too_close = smoother.infer_activity(
        model, ensemble, options.recording, options.bin, random, progress, checkpoint=checkpoint
    )
    reference = reference_for(options, model, ensemble, random, progress)
    result = Result(
        recording=options.recording,
        model=model,
        bin=options.bin,
        activity=activity,
        parameters=parameter_table(transform, posterior),
        units=unit_table(options.recording, transform, posterior, chances),
        heterogeneity=heterogeneity_table(transform, posterior, random),
        comparison=None,
        converged=mode.optimum.converged and posterior.is_checked,
        notes=(),
        _ensemble=ensemble,
        stimuli=options.stimuli,
        priors=prior_curves(transform),
        history=tables.history_table(mode.runs),
        reference=reference.table,
    )
    result = replace(result, _free_runs=prediction.free_runs(result, random))
    said = particle_notes.notes_on(result, mode, posterior, too_close)
    return replace(result, notes=(*said, reference.note)), reference.is_rejected
