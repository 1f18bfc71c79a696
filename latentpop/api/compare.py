"""`compare`: which of several fits of the same spikes would predict new ones best."""

import math
import warnings
from collections.abc import Callable, Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.api.fitted import Fit
from latentpop.api.joint import JointFit, load_one
from latentpop.errors import FitWarning, InputError
from latentpop.inference import request
from latentpop.inference.blocks import Blocks, without_close_spikes
from latentpop.inference.fitted import Fitted
from latentpop.inference.gains import gain_of
from latentpop.inference.stimuli.tables import Stimuli
from latentpop.recording import Recording
from latentpop.support.arguments import check_seed
from latentpop.support.progress import Progress, show_progress
from latentpop.support.threads import on_all_cores
from latentpop.support.wording import listed

BEST, WORSE, UNDECIDED = "best", "worse", "cannot tell"
#: The error of an effective number of parameters, as a share of it.
_OPTIMISM_ERROR = 0.25
#: With fewer blocks of time, their scatter is no guide to the error.
_FEWEST_BLOCKS = 8
#: Seconds. Times that went through a text file may differ by this much.
_SAME_TIME = 1e-6


def compare(
    *fits: Fit | str | PathLike[str] | Mapping[str, Fit | str | PathLike[str]],
    spikes: request.Spikes | None = None,
    stimuli: Stimuli | None = None,
    seed: int = 0,
    progress: bool | Callable[[str, float], None] | None = None,
) -> pd.DataFrame:
    """Rank fits of the same spikes by their log-likelihood of spikes that they have not seen.

    Args:
        fits: two or more fits or their folders, or one dict from names to those.
        spikes: new spikes of the same units, to score on. Without them, each fit is scored on its
            own spikes, less its effective number of parameters.
        stimuli: their timing in the new trials, where it is not that given to the fits.
        seed: the same seed and arguments give the same result.
        progress: as for `fit`.

    Returns:
        One row per fit, the best first: its name as `fit`; its `log_likelihood` (nats), from which
        the `penalty` has been taken; its `difference` from the best with `difference_error`; the
        same two as `bits_per_spike` and `bits_per_spike_error`; and the `verdict`, which is "best",
        "worse" or "cannot tell".

    Warns:
        FitWarning: if spikes were left out because one of the circuits cannot produce them.
    """
    named, seed = _open(fits), check_seed(seed)
    recording = _spikes_to_score(named, spikes, stimuli)
    models: dict[str, Fitted] = {}
    for name, fit in named.items():
        try:
            timed = {key: times for key, times in (stimuli or {}).items() if _has(fit, key)}
            models[name] = fit._fitted_for(recording, timed or None, warn=not models)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    recording = _producible(models, recording)
    blocks, terms, penalties = Blocks(recording), {}, {}
    with show_progress(progress) as report, threadpool_limits(1), on_all_cores():
        for name, fit in named.items():
            report(stage := f"Scoring {name}", 0.0)
            shown = _renamed(report, stage)
            # A generator for each, so that a fit's score does not depend on the order of the fits.
            random = np.random.default_rng(seed)
            terms[name] = models[name].log_likelihoods(recording, blocks, random, shown)
            penalties[name] = fit._fitted.optimism(fit.recording) if spikes is None else 0.0
    return _rank(terms, penalties, recording.num_spikes)


def _open(given: tuple[Any, ...]) -> dict[str, Fit]:
    """Return the fits by name: a dict's key, a folder as it was written, or "fit 1" and so on."""
    if len(given) == 1 and isinstance(given[0], list | tuple):
        given = tuple(given[0])
    if len(given) == 1 and isinstance(given[0], Mapping):
        pairs = [(str(name), fit) for name, fit in given[0].items()]
    else:
        pairs = [
            (fspath(fit) if isinstance(fit, str | PathLike) else f"fit {place}", fit)
            for place, fit in enumerate(given, 1)
        ]
    for name, fit in pairs:
        if not isinstance(fit, Fit | JointFit | str | PathLike):
            raise InputError(
                f"{name} is a {type(fit).__name__}, not a fit. Give results of latentpop.fit or "
                "their folders, or one dict from names to those."
            )
    names = [name for name, _ in pairs]
    if len(names) < 2:
        found = f"only {names[0]} was given" if names else "none was given"
        raise InputError(f"A comparison needs two or more fits, but {found}. Add another.")
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each fit once.")
    return {name: load_one(fit) for name, fit in pairs}


def _spikes_to_score(
    named: Mapping[str, Fit], spikes: request.Spikes | None, stimuli: Stimuli | None
) -> Recording:
    (first, fitted), *others = ((name, fit.recording) for name, fit in named.items())
    for name, other in others:
        if difference := _difference(fitted, other):
            raise InputError(
                f"{first} and {name} are fits of different spikes: {difference}. Fit each model to "
                "the same recording, read with the same options. To learn what changed between two "
                "recordings, fit them together: latentpop fit FIRST SECOND."
            )
    if spikes is None:
        if stimuli is not None:
            raise InputError("Stimuli belong to new spikes. Give those too, or leave them out.")
        return fitted
    if stimuli is not None and not isinstance(stimuli, Mapping):
        raise InputError('stimuli must be a dict from a name to times, such as {"click": 0.5}.')
    for key in stimuli or ():
        if not any(_has(fit, key) for fit in named.values()):
            raise InputError(f"None of the fits has a stimulus {key!r}. Leave it out.")
    new = request.as_recording(spikes)
    if not new.num_spikes:
        raise InputError("The new recording has no spikes. Give one that has, or leave it out.")
    if new.num_spikes == fitted.num_spikes and _same_times(new, fitted):
        raise InputError(
            "The new spikes are those that were fitted, on which more parameters always win. "
            "Leave them out, and the comparison allows for that."
        )
    return new


def _has(fit: Fit, stimulus: str) -> bool:
    return stimulus in fit.model.to_dict().get("stimuli", {})


def _difference(one: Recording, other: Recording) -> str:
    """Say how two recordings differ, apart from their labels and their order, or else nothing."""
    for kind in ("unit", "trial"):
        ids = [set(map(str, getattr(part, f"{kind}_ids"))) for part in (one, other)]
        if odd := sorted(ids[0] ^ ids[1]):
            return f"only one of them has the {kind}{'s' * (len(odd) > 1)} {listed(odd)}"
    if one.num_spikes != other.num_spikes:
        return f"they have {one.num_spikes} and {other.num_spikes} spikes"
    lengths = [part.durations[np.argsort(_ranks(part.trial_ids))] for part in (one, other)]
    if (gaps := abs(lengths[0] - lengths[1])).max() > _SAME_TIME:
        short, long = sorted(part[gaps.argmax()] for part in lengths)
        return f"a trial lasts {short:.8g} s in one and {long:.8g} s in the other"
    return "" if _same_times(one, other) else "the times of the spikes differ"


def _ranks(ids: tuple[int | str, ...]) -> np.ndarray:
    return np.argsort(np.argsort([str(each) for each in ids]))


def _same_times(one: Recording, other: Recording) -> bool:
    """Tell whether two recordings with equally many spikes have the same ones."""

    def rows(part: Recording) -> np.ndarray:
        unit, trial = _ranks(part.unit_ids), _ranks(part.trial_ids)
        keys = np.array([part.times, unit[part.unit_index], trial[part.trial_index]])
        return keys[:, np.lexsort(keys)]

    return bool(abs(rows(one) - rows(other)).max() <= _SAME_TIME)


def _producible(models: Mapping[str, Fitted], recording: Recording) -> Recording:
    """Keep the spikes that every model can produce, so that all explain the same ones."""
    dead = {name: model.dead_times() for name, model in models.items()}
    kept = without_close_spikes(recording, np.max([*dead.values()], axis=0))
    if lost := recording.num_spikes - kept.num_spikes:
        strictest = max(dead, key=lambda name: dead[name].max())
        warnings.warn(
            f"{lost} of {recording.num_spikes} spikes came within a circuit's refractory period or "
            f"time step of their unit's previous spike, which is up to {dead[strictest].max():.3g} "
            f"s in {strictest}. They were left out for every fit, which favours that one.",
            FitWarning,
            stacklevel=3,
        )
    return kept


def _renamed(progress: Progress, stage: str) -> Progress:
    return lambda _, share: progress(stage, share)


def _rank(
    terms: Mapping[str, np.ndarray], penalties: Mapping[str, float], spikes: int
) -> pd.DataFrame:
    """Tabulate the fits from their nats (blocks,), less the nats by which those flatter each."""
    totals = {name: float(terms[name].sum() - penalties[name]) for name in terms}
    best, *others = sorted(totals, key=lambda name: -totals[name])
    rows, scale = [(best, 0.0, 0.0, BEST)], spikes * math.log(2)
    for name in others:
        lead = gain_of(terms[best] - terms[name], spikes)
        doubt = _OPTIMISM_ERROR * abs(penalties[best] - penalties[name])
        nats = totals[best] - totals[name]
        lead = lead._replace(value=nats / scale, error=math.hypot(lead.error, doubt / scale))
        is_worse = lead.is_clear and len(terms[name]) >= _FEWEST_BLOCKS
        rows.append((name, 0.0 - nats, lead.error * scale, WORSE if is_worse else UNDECIDED))
    table = pd.DataFrame(rows, columns=["fit", "difference", "difference_error", "verdict"])
    table.insert(1, "log_likelihood", table["fit"].map(totals))
    table.insert(2, "penalty", table["fit"].map(penalties))
    table.insert(5, "bits_per_spike", table["difference"] / scale)
    table.insert(6, "bits_per_spike_error", table["difference_error"] / scale)
    return table
