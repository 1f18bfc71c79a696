"""`check` with whole stimulus conditions held out, beside a linear filter and a GLM."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from latentpop.api.fit import fit
from latentpop.api.predict import Prediction, predict_protocol
from latentpop.errors import InputError
from latentpop.inference.stimuli.epochs import absent_stimuli
from latentpop.inference.stimuli.tables import check_stimuli
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.recording import Recording
from latentpop.results.forecast import Protocol
from latentpop.support.wording import listed
from latentpop.validation import responses


def _held_out(recording: Recording, stimulus_times: StimulusTimes, trials: Any) -> Protocol:
    """All trials that had the same stimuli as one of these."""
    places = {str(trial): place for place, trial in enumerate(recording.trial_ids)}
    named = [str(trial) for trial in np.ravel(np.array(trials, dtype=object))]
    if strangers := [trial for trial in named if trial not in places]:
        raise InputError(
            f"There is no trial {strangers[0]!r} to hold out. The trials are {listed(places)}."
        )
    wanted = [places[trial] for trial in named]
    groups = [g for g in stimulus_times.alike(recording.trial_ids) if np.isin(g, wanted).any()]
    if not groups:
        raise InputError("hold_out names no trial. Give one trial of each condition to hold out.")
    held = np.concatenate(groups)
    ids = [recording.trial_ids[place] for place in held]
    return Protocol(
        ids, stimulus_times, stimulus_times.alike(ids), float(recording.durations[held].max())
    )


def hold_out_conditions(
    recording: Recording,
    options: Mapping[str, Any],
    trials: Any,
    bin: float,
    seed: int,
    progress: bool | Callable[[str, float], None] | None,
) -> Prediction:
    """`options` are arguments of `fit`."""
    if not (tables := check_stimuli(options.get("stimuli"), recording)):
        raise InputError(
            "Holding out a condition needs the stimuli of each trial. Give them with stimuli= or "
            "--stimulus."
        )
    stimulus_times = StimulusTimes.from_tables(tables, recording)
    protocol = _held_out(recording, stimulus_times, trials)
    kept = [trial for trial in recording.trial_ids if trial not in protocol.trial_ids]
    absent = absent_stimuli(recording.select(trials=kept), stimulus_times) if kept else tables
    for name in absent:
        raise InputError(
            f"No trial with {name!r} is left to fit, since all trials that had the same stimuli "
            "are held out together. Hold out fewer conditions."
        )
    training, test = (recording.select(trials=each) for each in (kept, protocol.trial_ids))
    fitted = fit(training, **options, seed=seed, progress=progress)
    homes, count = responses.homes_of(fitted, training), len(fitted.model.populations)
    rivals = responses.regressions(training, homes, count, stimulus_times, protocol, bin)
    recorded = responses.record_responses(fitted, test, protocol, bin)
    found = predict_protocol(fitted, protocol, bin, seed, 0, recorded, rivals)
    opening = f"Fitted to {len(kept)} trials, and tested on the other {test.num_trials}"
    return replace(found, description=f"{opening}: {found.description}")
