"""The fit by particles, stage by stage."""

from dataclasses import replace

import numpy as np

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.options import Options
from latentpop.inference.particles import membership, smoother
from latentpop.inference.particles import notes as particle_notes
from latentpop.inference.particles.fitted import ensemble_of
from latentpop.inference.particles.posterior import find_posterior
from latentpop.inference.particles.reference import reference_for
from latentpop.inference.particles.restarts import find_mode
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.tables import (
    heterogeneity_table,
    parameter_table,
    prior_curves,
    unit_table,
)
from latentpop.inference.tables import history_table
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores


@on_all_cores()
def fit_by_particles(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the circuit by its likelihood, with Monte Carlo Fisher scoring."""
    mode = find_mode(options, checkpoint, random, progress)
    problem, transform, model = mode.problem, mode.problem.transform, mode.problem.transform.network
    posterior = find_posterior(problem, mode.optimum, options.min_rate, random, progress)
    ensemble = replace(ensemble_of(problem, *posterior.draws), settings=settings)

    progress("Checking the fit", 0.0)
    is_open = (mode.labels < 0).any() and len(model.populations) > 1
    chances = (
        membership.probabilities(problem, posterior.estimate, mode.labels, random)
        if is_open
        else None
    )
    activity, too_close = smoother.infer_activity(
        ensemble, options.recording, options.bin, random, progress, checkpoint=checkpoint
    )
    reference = reference_for(options.recording, ensemble, random, progress)
    result = Findings(
        recording=options.recording,
        bin=options.bin,
        activity=activity,
        parameters=parameter_table(transform, posterior),
        units=unit_table(options.recording, transform, posterior, chances),
        heterogeneity=heterogeneity_table(transform, posterior, random),
        converged=mode.optimum.converged and posterior.is_checked,
        _fitted=ensemble,
        stimuli=options.stimuli,
        priors=prior_curves(transform),
        history=history_table(mode.runs),
        reference=reference.table,
    )
    result = result._with_free_runs(8, 60.0, random)
    said = particle_notes.notes_on(result, mode, posterior, too_close)
    return replace(result, notes=(*said, reference.note))
