"""The fit by moments from end to end."""

from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import notes as common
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
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.tables import correction_table, history_table
from latentpop.recording.presence import complete_part
from latentpop.simulation.sweep import STEPS, Resolution
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores

#: The shortest recording (s) that has slow statistics at all.
SHORTEST = 10.0
#: A simulation holds about this many bursts, and lasts no fewer and no more seconds than these.
_BURSTS, _SECONDS = 30, (60.0, 240.0)
#: The finer step is taken if neurons fire this fast (Hz) in a bin, or have a faster membrane (s).
_FAST_RATE, _FAST_MEMBRANE = 200.0, 0.004
#: The search's best circuits, by which the posterior's resolution is chosen.
_BEST = 16


def obstacle(options: Options) -> str:
    """Why the recording cannot be fitted by moments; or ""."""
    population = options.unit_populations()
    complete, kept = complete_part(options.recording, population)
    seconds, population = BIN * bins_of(complete).sum(), population[kept]
    if seconds < SHORTEST - BIN:
        return (
            f"A fit by moments needs at least {SHORTEST:g} s of spikes, and better some minutes, "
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
    request.check_priors(options.priors, model)
    prior = Prior(model, options.priors or {})
    complete, kept = complete_part(recording, population)
    timed = StimulusTimes.from_tables(options.stimuli, complete)
    target = Target(complete, population[kept], model, timed, options.min_rate)
    settings = settings.within(options.restarts or 1, options.max_iterations)

    seconds = float(np.clip(_BURSTS / target.burst_rate, *_SECONDS))
    rough = Resolution.of(prior.circuit(prior.middle), STEPS[0])
    simulator = Simulator(prior, target, rough, seconds / 2, checkpoint)
    known = prior.places([earlier] if earlier else [])
    archive, searched = search(simulator, settings, known, random, progress)

    best = archive.places[np.argsort(target.loss(archive.misses))[:_BEST]]
    is_fast = (
        np.median(simulator(best, random).peak) > _FAST_RATE
        or prior.circuit(best).tau_mem.median() < _FAST_MEMBRANE
    )
    resolution = Resolution.of(prior.circuit(np.median(best, 0)[None]), STEPS[int(is_fast)])
    # Twice the steps are paid for with a shorter run.
    seconds = min(seconds, _SECONDS[1] * (2 / 3 if is_fast else 1))
    simulator = Simulator(prior, target, resolution, seconds, checkpoint)
    posterior = find_posterior(simulator, archive, settings, random, progress)

    progress("Fitting each unit, and leaving units out", 0.0)
    fitted, units, effects = fit_single_trials(
        recording, population, stimulus_times, simulator, posterior, settings, random
    )
    flag, doubt = notes.doubt_about(target)
    runs = {"start": searched, "final": posterior.history}
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=infer_activity(fitted, recording, options.bin, progress),
        hidden=fitted.hidden(recording, options.bin, random),
        parameters=notes.parameter_table(simulator, posterior, flag),
        units=units,
        converged=posterior.converged,
        _fitted=fitted,
        stimuli=options.stimuli,
        priors=prior.curves(),
        correction=(correction := correction_table(model.populations, effects)),
        history=history_table([(name, [-x for x in run]) for name, run in runs.items()]),
    )

    progress("Running the circuit freely", 0.0)
    found = (
        *notes.on_convergence(posterior),
        *(
            [Note(doubt, flag.replace(" ", "_"), "alarm")]
            if doubt
            else notes.on_origin(simulator, posterior, random)
        ),
        *common.on_complete_part(recording, complete, "The circuit's statistics come from"),
        *notes.on_model(model),
        *notes.on_misses(target, posterior),
        *notes.on_share(correction),
        *notes.on_pickup(simulator, posterior),
        *common.on_parameters(result.parameters),
        *common.on_counting(recording),
        *common.on_stimuli(result.stimuli, is_default=False),
    )
    return replace(result, notes=found)._with_free_runs(16, 600.0, random)
