"""Baum-Viterbi from end to end: check the request, maximise, and describe the result."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference import notes, request
from latentpop.inference import tables as diagnostics
from latentpop.inference.baum_viterbi import start
from latentpop.inference.baum_viterbi.fitted import FittedPoint
from latentpop.inference.baum_viterbi.objective import Objective, check_model
from latentpop.inference.baum_viterbi.optimise import (
    ROUGH,
    THOROUGH,
    Optimum,
    alternate,
    maximise_from,
)
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.notes import not_converged
from latentpop.inference.options import Options
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table
from latentpop.support.arguments import positive
from latentpop.support.memory import check_memory
from latentpop.support.notes import Note
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress
from latentpop.support.wording import listed

#: Random starts, since a single one often ends on a lesser peak.
RESTARTS = 5
NO_INTERVAL = "no interval"
#: Seconds at a trial's start whose mean activity is taken to have held before it.
OPENING = 0.1
_METHOD, _INSTEAD = "Baum-Viterbi", ", or use the default method"
#: The factor by which an inferred mean rate may differ from the units' without a warning.
_DRIFT = 1.5


def fit_published(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the network by the published algorithm."""
    recording, network, bin = options.recording, options.network, options.bin
    step, smoothing, rounds = settings.step, settings.smoothing, settings.rounds
    given = options.given("max_iterations", "start", "min_rate", "priors", "stimuli")
    if given := given or "checkpoint" * bool(checkpoint.folder):
        raise InputError(f"The published method takes no {given}. Use the default method.")
    if network is None:
        raise InputError(f"{_METHOD} needs a model of the circuit. Give one{_INSTEAD}.")
    check_model(network, _METHOD, _INSTEAD)
    population = _check_labels(recording, network)
    ends = np.array(list(network.unknowns.values())).reshape(-1, 2)
    middle, lowest = build_circuit(network, ends.mean(1)), build_circuit(network, ends[:, 0])
    step = start.choose_step(middle, recording) if step is None else positive(step, "step")
    check_step(step, float(middle.tau_mem.min()), "step")
    width = None if smoothing is None else positive(smoothing, "smoothing") / step
    entries = recording.num_trials * recording.durations.max() / step * recording.num_units
    check_memory(200 * entries, f"Fitting in steps of {step:g} s", "Fit a shorter part.")

    refractory = lowest.refractory[0].numpy()
    trains, inside, too_close = start.put_on_steps(recording, population, refractory, step)
    width = width or start.choose_width(trains, inside)
    shares = start.smoothed_shares(trains, inside, width)
    # Cohorts matter for as long as units stay silent; one that hardly fires may always be so.
    silence = np.append(start.intervals_of(recording), 1 / max(recording.rates.min(), 1e-9)).max()
    objective = Objective(
        network, step, inside, opening_rates(shares, inside, step), 1.5 * silence, trains
    )
    objective.check_size()
    sizes = middle.size[0].numpy()
    maximise = partial(maximise_from, objective, shares * sizes, THOROUGH if rounds == 0 else ROUGH)
    optima = maximise_from_starts(
        maximise,
        len(ends),
        options.restarts or RESTARTS,
        random,
        progress,
        options.jobs,
        options.scheduler,
    )
    # Starts are compared on the same counts. Later, the one that had sunk furthest would win.
    best = alternate(objective, optima[0], rounds, progress)

    values, rates = objective.values(best.point), best.counts / (sizes * step)
    thresholds = build_circuit(network, values).threshold[0].numpy()[population]
    homes = pd.Index(network.populations)[population]
    units = {"unit": pd.Index(recording.unit_ids), "population": homes}
    units |= {"threshold": thresholds, "threshold_lower": np.nan, "threshold_upper": np.nan}
    said = (
        *_on_convergence(best),
        *notes.on_spikes(recording, too_close),
        *_on_drift(network, rates[inside].mean(0), shares[inside].mean(0) / step),
        Note(
            f"{_METHOD} gives no uncertainty: the activity and the parameters are single points, "
            "and their bounds are empty. infer and score treat these parameters as exact.",
            "no_uncertainty",
        ),
        Note(
            f"It took steps of {step:g} s, from spikes smoothed with an sd of {width * step:.3g} "
            f"s. {describe_starts(optima)}",
            "method",
        ),
        *notes.on_counting(recording),
    )
    offsets = np.zeros((1, len(population), len(VARYING)))
    return Findings(
        recording=recording,
        bin=bin,
        activity=_activity(recording, network, rates, step, bin),
        parameters=point_table(objective, best.point),
        units=pd.DataFrame(units),
        converged=best.is_settled,
        notes=said,
        _fitted=FittedPoint(network, values[None], offsets, population, step, StimulusTimes()),
    )


def check_step(step: float, tau_mem: float, name: str) -> None:
    if step > tau_mem / 2:
        raise InputError(
            f"A {name} of {step:g} s is too long for a membrane time constant of {tau_mem:g} s. "
            f"Use at most {tau_mem / 2:.3g} s, and better {tau_mem / 10:.3g} s."
        )


def opening_rates(shares: np.ndarray, inside: np.ndarray, step: float) -> np.ndarray:
    """Mean rates (trials, populations) in Hz, from the `shares` that fire in the first steps."""
    first = slice(0, math.ceil(OPENING / step))
    return shares[:, first].sum(1) / (step * inside[:, first].sum(1, keepdims=True))


def maximise_from_starts(
    maximise: Callable[[np.ndarray], Optimum],
    unknowns: int,
    restarts: int,
    random: np.random.Generator,
    progress: Progress,
    jobs: int | None,
    scheduler: Any,
) -> list[Optimum]:
    """Maximise from points drawn evenly from the model's ranges. The best comes first."""
    points = random.random((restarts if unknowns else 1, unknowns))
    optima: list[Optimum] = []
    progress("Searching from random starts", 0.0)
    for optimum in run_tasks(maximise, points, jobs=jobs, scheduler=scheduler):
        optima.append(optimum)
        progress("Searching from random starts", len(optima) / len(points))
    optima.sort(key=lambda optimum: -optimum.log_joint)
    if not math.isfinite(optima[0].log_joint):
        raise InputError(
            "The circuit overflowed from every start. Check that its values and ranges are in s "
            "and mV, and narrow any range that reaches extreme values."
        )
    return optima


def describe_starts(optima: list[Optimum]) -> str:
    reached = listed(f"{optimum.log_joint:.1f}" for optimum in optima)
    return f"Log-probability reached from each start, best first: {reached}."


def point_table(objective: Objective, point: np.ndarray) -> pd.DataFrame:
    """`name,estimate,lower,upper,flag`, with empty bounds."""
    flags = np.select(
        [point < 1e-6, point > 1 - 1e-6], [diagnostics.AT_LOW, diagnostics.AT_HIGH], NO_INTERVAL
    )
    table = {"name": list(objective.network.unknowns), "estimate": objective.values(point)}
    return pd.DataFrame({**table, "lower": np.nan, "upper": np.nan, "flag": flags.tolist()})


def _check_labels(recording: Recording, network: Network) -> np.ndarray:
    """Each unit's population, (units,)."""
    if len(gaps := recording.gaps):
        raise InputError(
            f"{_METHOD} needs every unit to be observed throughout, but unit "
            f"{recording.unit_ids[gaps['unit'][0]]!r} is not. Select other units{_INSTEAD}."
        )
    labels = request.label_indices(recording, network.populations)
    labels = labels.clip(0) if len(network.populations) == 1 else labels
    if (labels < 0).any():
        lacking = listed(recording.unit_ids[unit] for unit in np.flatnonzero(labels < 0))
        raise InputError(
            f"{_METHOD} must be told each unit's population, but these have none: {lacking}. "
            f"Add a population column{_INSTEAD}."
        )
    if unseen := [name for k, name in enumerate(network.populations) if k not in labels]:
        raise InputError(
            f"{_METHOD} starts from each population's own spikes, but no unit is in "
            f"{listed(unseen)}. Add one{_INSTEAD}."
        )
    return labels


def _activity(
    recording: Recording, network: Network, rates: np.ndarray, step: float, bin: float
) -> pd.DataFrame:
    """Mean `rates` (trials, steps, populations) within bins, which need not hold whole steps."""
    knots, trials = step * np.arange(rates.shape[1] + 1), []
    areas = np.pad(step * rates.cumsum(1, dtype=float), ((0, 0), (1, 0), (0, 0)))
    for area, duration in zip(areas, recording.durations, strict=True):
        edges = np.append(bin * np.arange(start.count_steps(duration, bin)), duration)
        reached = np.transpose([np.interp(edges, knots, column) for column in area.T])
        trials.append(np.diff(reached, axis=0).clip(0) / np.diff(edges)[:, None])
    empty = [np.full_like(trial, np.nan) for trial in trials]
    columns = {"rate": trials, "lower": empty, "upper": empty}
    return activity_table(recording.trial_ids, network.populations, bin, columns)


def _on_convergence(best: Optimum) -> Iterator[Note]:
    if not best.is_settled:
        yield not_converged(
            "The fit did not converge: the joint probability was still changing after the last "
            "round. Compare another seed; more rounds tend to lower the activity, not to mend it."
        )


def _on_drift(network: Network, inferred: np.ndarray, recorded: np.ndarray) -> Iterator[Note]:
    """Fewer spikes have less entropy, so the most probable activity is lower than the true one."""
    for name, found, seen in zip(network.populations, inferred, recorded, strict=True):
        if not seen / _DRIFT <= found <= seen * _DRIFT:
            yield Note(
                f"The inferred activity of {name} averages {found:.3g} Hz, but its units fire at "
                f"{seen:.3g} Hz. Do not rely on its level.",
                "level_drifted",
                "alarm",
            )
