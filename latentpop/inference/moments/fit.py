"""The fit by moments, stage by stage.

A `search` lowers the loss of missing each condition's `target`, the `posterior` is learnt from
further simulations, and `single_trials` reduces the fitted circuit to a Markov chain that infers
the activity.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.bursts import BIN, bins_of
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.moments import notes
from latentpop.inference.moments.conditions import Conditions
from latentpop.inference.moments.posterior import Posterior, find_posterior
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
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores


def fit_by_moments(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the circuit to the slow statistics of the spikes."""
    if cause := obstacle(options):
        raise InputError(cause)
    complete, _ = complete_part(options.recording, options.unit_populations())
    pairs = [(options.recording, complete)]
    return fit_jointly(options, pairs, (), checkpoint, random, progress, settings=settings)[0][0]


@on_all_cores()
def fit_jointly(
    options: Options,
    recordings: Sequence[tuple[Recording, Recording]],
    varying: Sequence[str],
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> tuple[list[Findings], np.ndarray]:
    """Fit one circuit to all conditions, among which only the `varying` unknowns may differ.

    `recordings` has each condition's spikes, and the part of them that gives its statistics. The
    result is each condition's findings, and the `Conditions.changes` of the draws.
    """
    model, earlier = options.network, options.start and options.start_values()
    assert model is not None
    request.check_stimulus_times(
        StimulusTimes.from_tables(options.stimuli, options.recording), model
    )
    request.check_default_size(options.recording)
    check_priors(options.priors, model)
    prior = Prior(model, options.priors or {})
    settings = settings.within(options.restarts or 1, options.max_iterations)
    simulators = []
    for _, complete in recordings:
        timed = StimulusTimes.from_tables(options.stimuli, complete)
        population = request.labels_for_model(complete, model)
        target = Target(complete, population, model, timed, options.min_rate)
        simulators.append(Simulator.rough(prior, target, settings, checkpoint))

    conditions = Conditions(simulators, [list(model.unknowns).index(name) for name in varying])
    known = prior.places([earlier] if earlier else [])
    archive, searched = search(conditions, known, random, progress)
    ranked = archive.places[np.argsort(conditions.loss(archive.misses))]
    conditions = conditions.refined(ranked, random)
    posterior = find_posterior(conditions, archive, random, progress)

    losses = {"start": searched, "final": posterior.history}
    history = history_table([(name, [-x for x in run]) for name, run in losses.items()])
    findings, parts = [], zip(conditions.simulators, posterior.split(conditions), strict=True)
    for (recording, complete), (simulator, own) in zip(recordings, parts, strict=True):
        asked = options._replace(recording=recording)
        found = _describe(asked, complete, simulator, own, random, progress)
        findings.append(replace(found, history=history))
    return findings, conditions.changes(posterior.places)


def _describe(
    options: Options,
    complete: Recording,
    simulator: Simulator,
    posterior: Posterior,
    random: np.random.Generator,
    progress: Progress,
) -> Findings:
    """Infer one condition's single trials, run its circuit freely, and tabulate its posterior."""
    recording, prior, settings = options.recording, simulator.prior, simulator.settings
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    progress("Fitting each unit, and leaving units out", 0.0)
    fitted, units, correction = fit_single_trials(
        recording, options.unit_populations(), stimulus_times, simulator, posterior, random
    )
    flag, doubt = notes.doubt_about(simulator.target)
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
        priors=prior_curves(prior.network, options.priors or {}),
        correction=correction,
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
