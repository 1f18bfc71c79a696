"""The fit by moments, stage by stage.

A `search` lowers the loss of the `target`, the `posterior` is learnt from further simulations, and
`single_trials` reduces the fitted circuit to a Markov chain that infers the activity.
"""

from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.bursts import BIN, bins_of
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.moments import notes
from latentpop.inference.moments.posterior import find_posterior
from latentpop.inference.moments.prior import Prior
from latentpop.inference.moments.search import search
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulator
from latentpop.inference.moments.single_trials import fit_single_trials
from latentpop.inference.moments.target import Target
from latentpop.inference.options import Options
from latentpop.inference.priors import check_priors, prior_curves
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.tables import history_table
from latentpop.recording.presence import complete_part
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores


@on_all_cores()
def fit_by_moments(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the circuit to the slow statistics of the spikes."""
    recording, model = options.recording, options.network
    assert model is not None
    population, earlier = options.unit_populations(), options.start and options.start_values()
    if cause := obstacle(options):
        raise InputError(cause)
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    request.check_stimulus_times(stimulus_times, model)
    request.check_default_size(recording)
    check_priors(options.priors, model)
    prior = Prior(model, options.priors or {})
    complete, kept = complete_part(recording, population)
    timed = StimulusTimes.from_tables(options.stimuli, complete)
    target = Target(complete, population[kept], model, timed, options.min_rate)
    settings = settings.within(options.restarts or 1, options.max_iterations)

    simulator = Simulator.rough(prior, target, settings, checkpoint)
    known = prior.places([earlier] if earlier else [])
    archive, searched = search(simulator, known, random, progress)
    simulator = simulator.refined(archive.places[np.argsort(target.loss(archive.misses))], random)
    posterior = find_posterior(simulator, archive, random, progress)

    progress("Fitting each unit, and leaving units out", 0.0)
    fitted, units, correction = fit_single_trials(
        recording, population, stimulus_times, simulator, posterior, random
    )
    flag, doubt = notes.doubt_about(target)
    losses = {"start": searched, "final": posterior.history}
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=infer_activity(fitted, recording, options.bin, progress),
        hidden=fitted.hidden(recording, options.bin, random),
        parameters=notes.parameter_table(prior, posterior, flag),
        units=units,
        converged=posterior.converged,
        _fitted=fitted,
        stimuli=options.stimuli,
        priors=prior_curves(model, options.priors or {}),
        correction=correction,
        history=history_table([(name, [-x for x in run]) for name, run in losses.items()]),
    )

    progress("Running the circuit freely", 0.0)
    cause_of_bursts = doubt or notes.on_origin(simulator, posterior, random)
    said = notes.notes_on(result, complete, simulator, posterior, cause_of_bursts)
    runs, seconds = settings.free_runs, settings.free_seconds
    return replace(result, notes=tuple(said))._with_free_runs(runs, seconds, random)


def obstacle(options: Options) -> str:
    """Return why the recording cannot be fitted by moments, or "" if it can."""
    population = options.unit_populations()
    complete, kept = complete_part(options.recording, population)
    seconds, population = BIN * bins_of(complete).sum(), population[kept]
    shortest = 10.0  # s, below which a recording has no slow statistics at all
    if seconds < shortest - BIN:
        return (
            f"A fit by moments needs at least {shortest:g} s of spikes, and better some minutes, "
            f"but the recording has {seconds:.3g} s."
        )
    if (population < 0).any():
        return (
            "A fit by moments needs to know each unit's population. Add a population column, or "
            "set hidden = true for all populations but one."
        )
    if np.bincount(population).max() < 2:
        return "A fit by moments compares units, so it needs two or more of one population."
    return ""
