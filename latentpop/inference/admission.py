"""What each method can be asked for, and the fit from which it may go on. No long work is done."""

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import notes, request
from latentpop.inference.markov.fitted import Smoother
from latentpop.inference.options import Options, ParticleStart
from latentpop.inference.stimuli.epochs import absent_stimuli
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fitted import Fitted
from latentpop.model.parameters import VARYING
from latentpop.results.record import Result


def admit_stimuli(options: Options) -> None:
    """Refuse a stimulus that never comes."""
    recording = options.recording
    for name in absent_stimuli(recording, StimulusTimes.from_tables(options.stimuli, recording)):
        raise InputError(
            f"The stimulus {name!r} never comes, or is 0, in all of the recorded time, so its "
            "effect cannot be fitted. Check its times, values and trial ids, or leave it out."
        )
    for name, table in options.stimuli.items():
        if options.network is None and recording.num_trials == 1 and "value" in table:
            times, values, _ = StimulusTimes.from_tables({name: table}, recording).timing(
                name, recording.trial_ids[0]
            )
            first, last = np.searchsorted(times, [0, recording.durations[0]], "right")
            if first and not np.ptp(values[first - 1 : last]):
                raise InputError(
                    f"The stimulus {name!r} never changes in the recorded time, so its effect "
                    "cannot be told from the units' rates. Check its times, or leave it out."
                )


def admit_network(options: Options, earlier: Result | None) -> Options:
    """Without a network, the model is that of the `earlier` fit."""
    if earlier is None:
        return options
    ensemble, names = earlier._ensemble, earlier.model.populations
    if isinstance(ensemble, Fitted):
        raise InputError(
            "start is a fit of the default model, so leave out the model and the method."
        )
    if options.network is None and options.populations not in (None, len(names)):
        raise InputError(f"start brings its own populations ({len(names)}). Leave those out.")
    check_same_data(options, earlier)
    values = dict(zip(earlier.parameters["name"], earlier.parameters["estimate"], strict=True))
    network = options.network or earlier.model
    if list(network.populations) != list(names) or not network.unknowns.keys() <= values.keys():
        raise InputError(
            "start was fitted with other populations or fewer unknowns than this model has. Give a "
            "fit of the same model; its ranges may differ."
        )
    method = options.method
    if isinstance(ensemble, Smoother):
        population, method = ensemble.clock.population, method or "moments"
        start = ParticleStart(values, np.zeros((len(population), len(VARYING))), population)
    else:
        start = ParticleStart(values, ensemble.offsets.mean(0), ensemble.population)
    return options._replace(network=network, populations=None, start=start, method=method)


def check_same_data(options: Options, earlier: Result) -> None:
    recording = options.recording
    if list(map(str, earlier.recording.unit_ids)) != list(map(str, recording.unit_ids)):
        raise InputError(
            f"start was fitted to the units {notes.listed(earlier.recording.unit_ids)}, but these "
            f"are {notes.listed(recording.unit_ids)}. Give the same units in the same order."
        )
    if set(options.stimuli) != set(earlier.stimuli):
        raise InputError(
            f"start was fitted with the stimuli {list(earlier.stimuli)}, but these are "
            f"{list(options.stimuli)}. Give the same ones."
        )
    request.check_stimulus_times(
        StimulusTimes.from_tables(options.stimuli, recording), earlier.model
    )
