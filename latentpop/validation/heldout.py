"""Cross-validation of a fit to real spikes, where there is no truth.

Each fold fits the training segments from scratch. Its test segments are then scored as a whole,
and a share of the units at a time is predicted from the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.errors import FitWarning, InputError
from latentpop.inference.bursts import bins_of
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results.record import Result
from latentpop.support.processes import collect_warnings
from latentpop.validation import cosmoothing, review, splits

#: The predictive checks of a fold simulate at most so many seconds and units.
_SIMULATED_SECONDS, _SIMULATED_UNITS = 100.0, 60
_BLOCKS = 10  # of a fold's test time, for the standard errors


class Task(NamedTuple):
    """All that one fold needs. The fit is given `training`, `options` and `seed`, and no more."""

    training: Recording
    test: Recording
    options: dict[str, Any]  # of the fit
    shown: tuple[int | str, ...]  # the units of the predictive checks
    bin: float
    seed: int


class Evidence(NamedTuple):
    """What one fold found."""

    row: dict[str, Any]  # of `Check.folds`
    gains: np.ndarray  # (2, blocks, units) bits, of the model and of smoothing
    spikes: np.ndarray  # (blocks, units)
    rescaled: list[np.ndarray]
    sample: Recording
    replicas: list[Recording]
    homes: list[str]  # the populations of the sample's units
    cautions: list[str]


def plan(
    recording: Recording, options: dict[str, Any], folds: int, bin: float, seed: int
) -> list[Task]:
    """Make a task for each fold. `options` are the arguments of the fit, beside the spikes."""
    random = np.random.default_rng(seed)
    parts = splits.split_time(recording, folds, random)
    chosen = splits.sample_units(recording.populations, _SIMULATED_UNITS, random)
    shown = tuple(recording.unit_ids[unit] for unit in chosen)
    # Cut once, so that a block has one id in all folds.
    segments = sorted(segment for part in parts for segment in part.test)
    if len(segments) > recording.num_trials:
        options = _for_blocks(options, recording)
        recording = splits.cut(recording, segments)
    ids = dict(zip(segments, recording.trial_ids, strict=True))
    tasks = []
    for number, part in enumerate(parts, 1):
        training, test = (recording.select(trials=[ids[one] for one in side]) for side in part)
        if not training.num_spikes:
            raise InputError(
                f"Fold {number} has no spikes to train on: all of them lie in its test part. "
                "Select the part of the recording in which the units fire."
            )
        if not all(bins_of(side, bin).any() for side in (training, test)):
            raise InputError(f"bin is {bin:g} s, longer than a fold's trials. Use a narrower bin.")
        tasks.append(Task(training, test, options, shown, bin, int(random.integers(2**32))))
    return tasks


def run_fold(fit_spikes: Callable[..., Result], task: Task) -> Evidence:
    """Fit the training part with `fit_spikes`, which is `latentpop.fit`, and test the fit."""
    training, test = task.training, task.test
    random = np.random.default_rng([task.seed, 1])
    with collect_warnings(FitWarning) as cautions, threadpool_limits(1):
        fit = fit_spikes(training, seed=task.seed, progress=False, **task.options)
        likelihood = fit.score(test, seed=task.seed)
        gains, spikes = cosmooth(fit, test, task.bin, random)
        rescaled = fit._fitted_for(test, warn=False).rescaled_intervals(test, random)
        sample = _sample(test.select(task.shown), _SIMULATED_SECONDS, random)
        replicas = fit._replicas(sample, review.REPLICAS, random)
    scored = spikes.sum() if test.num_units > 1 and spikes.any() else np.nan
    row = {
        "test_seconds": float(test.durations.sum()),
        "test_spikes": test.num_spikes,
        "log_likelihood": likelihood,
        "constant_rate": constant_rate_likelihood(training, test),
        "cosmoothing": gains[0].sum() / scored,
        "smoothing": gains[1].sum() / scored,
        "converged": fit.converged,
    }
    homes = dict(zip(training.unit_ids, fit.units["population"], strict=True))
    shown = [homes[unit] for unit in task.shown]
    return Evidence(row, gains, spikes, rescaled, sample, replicas, shown, cautions)


def constant_rate_likelihood(training: Recording, test: Recording) -> float:
    """Return the test spikes' log density (nats) if each unit is Poisson at its training rate."""
    # Half a spike is added, since a unit that was silent in training may yet fire.
    rates = training.rates + 0.5 / training.durations.sum()
    return float(np.log(rates[test.unit_index]).sum() - rates.sum() * test.durations.sum())


def combine(recording: Recording, folds: Sequence[Evidence]) -> dict[str, Any]:
    """Pool what the folds found, into the fields of `latentpop.Check`."""
    gains = np.concatenate([fold.gains for fold in folds], axis=1)
    spikes = np.concatenate([fold.spikes for fold in folds])
    rescaled = tuple(map(np.concatenate, zip(*(fold.rescaled for fold in folds), strict=True)))
    units, prediction = review.rescaling_table(recording.unit_ids, rescaled), None
    if recording.num_units > 1:
        prediction = review.summarize(gains[0].sum(1), gains[1].sum(1), spikes.sum(1))
        per_spike = gains.sum(1) / np.where(spikes.any(0), spikes.sum(0), np.nan)
        units = units.assign(cosmoothing=per_spike[0], smoothing=per_spike[1])
    samples = [fold.sample for fold in folds]
    replicas = list(zip(*(fold.replicas for fold in folds), strict=True))
    checks, misfits = review.check_replicas(samples, replicas, folds[0].homes)
    table = pd.DataFrame([{"fold": number, **fold.row} for number, fold in enumerate(folds, 1)])
    scope = (
        f"{len(folds)} folds of {'trials' if recording.num_trials >= len(folds) else 'blocks'}. "
        "Each was tested with a fit that saw only the others."
    )
    seconds, shown = sum(fold.sample.durations.sum() for fold in folds), len(folds[0].homes)
    if shown < recording.num_units or seconds < 0.999 * recording.durations.sum():
        scope += f" The predictive checks use a sample of {shown} units and {seconds:.4g} s."
    numbers: dict[str, list[str]] = {}
    for number, fold in enumerate(folds, 1):
        for text in fold.cautions:
            numbers.setdefault(text, []).append(str(number))
    notes = tuple(f"Fold {', '.join(where)}: {text}" for text, where in numbers.items())
    warnings = (*review.on_prediction(prediction), *review.on_rescaling(units), *misfits)
    found = review.Review(prediction, units, rescaled, checks, scope, warnings, is_held_out=True)
    return vars(found) | {"folds": table, "notes": notes}


def _for_blocks(options: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """Adapt the fit's options to blocks that start in the middle of a trial."""
    if options.get("network") is None:
        return options
    tables = options["network"].to_dict()
    if tables.get("stimuli", {}).keys() - options.get("stimuli", {}).keys():
        raise InputError(
            "The model's stimuli are timed from the start of a trial, so trials cannot be cut "
            f"into blocks, and {recording.num_trials} is too few for the folds. Use fewer "
            "folds, or give the stimuli's times to the fit instead of the model."
        )
    for keys in tables["populations"].values():
        keys.pop("initial_rate", None)
    return options | {"network": Network.from_dict(tables)}


def _sample(recording: Recording, seconds: float, random: np.random.Generator) -> Recording:
    """Sample about `seconds` of the recording, under the same trial ids."""
    return splits.cut(recording, splits.sample_time(recording, seconds, random, openings=True))


def cosmooth(
    fit: Result,
    test: Recording,
    bin: float,
    random: np.random.Generator,
    *,
    unit_folds: int = 4,
    inferences: int = 4,
    readout_seconds: float = 300.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains (2, blocks, units) in bits of the model and of smoothing, and the spikes.

    Each of `unit_folds` shares of the units is predicted from the rest, by a readout that is
    trained on `readout_seconds` of the fitted spikes. A noisy method's activity is the mean of
    several `inferences`, since the noise of a single one costs the model a tenth of its gain.
    """
    training = _sample(fit.recording, readout_seconds, random)
    seen, new = (cosmoothing.count_spikes(part, bin) for part in (training, test))
    gains, groups = np.zeros((2, _BLOCKS, test.num_units)), fit.units["population"].to_numpy()
    repeats = inferences if fit._fitted.is_noisy else 1

    def infer(part: Recording) -> np.ndarray:
        tables = (review.quick_activity(fit, part, bin, random) for _ in range(repeats))
        return np.mean([cosmoothing.activity_features(one, part, bin) for one in tables], axis=0)

    for out in splits.split_units(groups, unit_folds, random) if test.num_units > 1 else ():
        kept = np.setdiff1d(np.arange(test.num_units), out)
        past, future = (part.select([test.unit_ids[k] for k in kept]) for part in (training, test))
        methods = (
            [cosmoothing.log_rates(infer(past), infer(future))],
            cosmoothing.smoothing_candidates(past, future, bin, groups[kept]),
        )
        for method, candidates in enumerate(methods):
            expected = cosmoothing.cosmooth(candidates, seen[:, out])
            by_bin = cosmoothing.gains(expected, new[:, out])
            gains[method][:, out] = review.in_blocks(by_bin, _BLOCKS)
    return gains, review.in_blocks(new, _BLOCKS)
