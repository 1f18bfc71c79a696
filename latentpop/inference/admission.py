"""What each method can be asked for, and the fit from which it may go on. No long work is done."""

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.exact import template
from latentpop.inference.exact.fitted import Fitted, Smoother
from latentpop.inference.moments.epochs import BIN, absent_stimuli
from latentpop.inference.options import DefaultFit, Options, ParticleStart
from latentpop.inference.problem import request
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.inference.results import notes
from latentpop.inference.results.record import Result
from latentpop.model.parameters import VARYING

#: The couplings, and with them the cost, grow with the square of the number of populations.
_MOST_TYPES = 6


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


def admit_exact(options: Options, earlier: Result | None) -> Options:
    """Refuse what forward-backward cannot do."""
    recording, network = options.recording, options.network
    if options.method:
        raise InputError(
            f"method={options.method!r} covers neither [switching] nor recovery. Leave the method "
            "out, and the model is fitted by its exact likelihood."
        )
    if options.is_auto:
        request.check_comparable(recording)
    elif network is None:
        request.check_count(options.populations, recording)
    elif options.priors:
        raise InputError(
            "A model with [switching] or recovery takes no priors. Narrow its ranges instead."
        )
    else:
        template.check_template(network, request.labels_for_model(recording, network))
        request.check_stimulus_times(StimulusTimes.from_tables(options.stimuli, recording), network)
    request.check_default_size(recording)
    if earlier is None:
        return options
    if not isinstance(earlier._ensemble, Fitted) or not earlier.is_default:
        raise InputError("start must be a fit of the same model, or its folder.")
    count = len(earlier.model.populations)
    if network is not None or options.populations not in (None, count):
        raise InputError(f"start brings its own model and populations ({count}). Leave those out.")
    _check_same_data(options, earlier)
    return options._replace(start=DefaultFit(earlier.model, earlier._ensemble))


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
    _check_same_data(options, earlier)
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


def admit_evoked(options: Options) -> Options:
    """Refuse what cell types and targets cannot be fitted with."""
    recording, names = options.recording, request.stated_names(options.recording)
    if options.populations not in (None, len(names)):
        raise InputError(
            f"With cell types or targets, the populations are those of the labels "
            f"({notes.listed(names)}). Leave out populations."
        )
    if len(names) > _MOST_TYPES:
        raise InputError(
            f"The labels name {len(names)} populations, and with cell types or targets the limit "
            f"is {_MOST_TYPES}. Join some of them, or give a model file."
        )
    if recording.durations.max() < 2 * BIN:
        raise InputError(
            f"The longest trial lasts {recording.durations.max():g} s, too short to hold a "
            "response. Check that times are in seconds, and state the duration."
        )
    request.check_default_size(recording)
    return options


def _check_same_data(options: Options, earlier: Result) -> None:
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
