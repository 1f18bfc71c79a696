"""`Fit.replicate`: a free run of a fitted model, with new spikes of the recorded units."""

import numpy as np
from threadpoolctl import threadpool_limits

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.markov.activity import bin_edges, bin_means
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.results.record import Result
from latentpop.simulation.run import Simulation
from latentpop.simulation.tables import activity_table
from latentpop.support.arguments import check_seed, positive, whole
from latentpop.support.memory import check_memory


def replicate(
    fit: Result, duration: float, trials: int, bin: float | None, seed: int
) -> Simulation:
    """The arguments are those of `Fit.replicate`."""
    duration, trials = positive(duration, "duration"), whole(trials, "trials", 1)
    width, recorded = min(request.check_width(bin), duration), fit.recording
    # Rough bytes a second for the run, the activity table and the spikes.
    each = len(fit.model.populations) * (1e5 + 400 / width) + 150 * recorded.rates.sum()
    check_memory(
        duration * trials * each,
        f"Simulating {duration * trials:.3g} s",
        "Check that the duration is in seconds, and ask for less time or wider bins.",
    )
    has_own_stimuli = any(None not in own for own in fit._fitted.stimulus_times.timings.values())
    if has_own_stimuli and trials > recorded.num_trials:
        raise InputError(
            f"The fit knows the stimuli of {recorded.num_trials} trials. Ask for no more than "
            "that, or use predict for a new protocol."
        )
    ids = list(recorded.trial_ids[:trials] if has_own_stimuli else range(trials))
    has_trials = trials > 1 or has_own_stimuli
    blank = Recording(
        [],
        [],
        trials=[] if has_trials else None,
        populations=dict(zip(recorded.unit_ids, fit.units["population"], strict=True)),
        duration=duration,
        unit_ids=recorded.unit_ids,
        trial_ids=ids if has_trials else None,
    )
    # The stimuli come as they did in the first recorded trials.
    places = np.arange(trials) * has_own_stimuli
    clock = {name: getattr(recorded, name)[places] for name in ("starts", "_zeros")}
    blank = revise(
        blank, **clock, _parents=[recorded._parents[p] for p in places], is_screened=True
    )
    with threadpool_limits(1):
        random = np.random.default_rng(check_seed(seed))
        (run,) = fit._fitted_for(blank).replicas(blank, 1, random)
    rates = [bin_means(trial, bin_edges(duration, width) / run.step) for trial in run.activity]
    activity = activity_table(ids, fit.model.populations, width, {"rate": rates})
    spikes = revise(run.spikes, starts=np.zeros(trials), _zeros=np.zeros(trials), _parents=ids)
    return Simulation(spikes, activity, fit.units, fit.network, "meso", duration, run.step)
