"""The fit by particles, stage by stage.

The likelihood of the spikes sums over the hidden activity. A particle `filter` estimates it, and
`score` gives its slopes. With those, `search` finds the mode, and `posterior` draws around it. The
`smoother` infers the activity, and `reference` sets the circuit beside the default model.
"""

from dataclasses import replace

import numpy as np

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.options import Options
from latentpop.inference.particles import membership, tables
from latentpop.inference.particles.fitted import fitted_from
from latentpop.inference.particles.notes import notes_on
from latentpop.inference.particles.posterior import find_posterior
from latentpop.inference.particles.reference import reference_for
from latentpop.inference.particles.search import find_mode
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.smoother import infer_activity
from latentpop.inference.priors import prior_curves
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
    mode = find_mode(options, checkpoint, random, progress, settings)
    recording, problem, transform = options.recording, mode.problem, mode.problem.transform
    posterior = find_posterior(problem, mode.optimum, options.min_rate, random, progress)
    fitted = fitted_from(problem, *posterior.draws)

    progress("Checking the fit", 0.0)
    labels = options.unit_populations()
    chances = membership.probabilities(problem, posterior.estimate, labels, random)
    activity, dropped = infer_activity(fitted, recording, options.bin, random, progress, checkpoint)
    reference = reference_for(recording, fitted, random, progress)
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=activity,
        parameters=tables.parameter_table(transform, posterior),
        units=tables.unit_table(recording, transform, posterior, chances),
        heterogeneity=tables.heterogeneity_table(transform, posterior),
        converged=mode.optimum.converged and posterior.is_checked,
        _fitted=fitted,
        stimuli=options.stimuli,
        priors=prior_curves(transform.network, transform.priors),
        history=history_table(mode.histories),
        reference=reference.table,
    )._with_free_runs(count=8, seconds=60.0, random=random)
    return replace(result, notes=(*notes_on(result, mode, posterior, dropped), reference.note))
