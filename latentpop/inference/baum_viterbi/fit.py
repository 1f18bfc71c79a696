"""Baum-Viterbi, stage by stage: check the request, maximise, and describe the result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference import notes, request
from latentpop.inference.baum_viterbi import optimise, start
from latentpop.inference.baum_viterbi.fitted import FittedPoint
from latentpop.inference.baum_viterbi.objective import check_model
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.markov.activity import in_bins
from latentpop.inference.options import Options
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.wording import listed

#: Random starts, since a single one often ends on a lesser peak.
RESTARTS = 5
_INSTEAD = ", or use the default method"


def fit_published(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the circuit by Baum-Viterbi, which gives one estimate and no posterior."""
    recording, network = options.recording, options.network
    given = options.given("max_iterations", "start", "min_rate", "priors", "stimuli")
    if given := given or "checkpoint" * bool(checkpoint.folder):
        raise InputError(f"The published method takes no {given}. Use the default method.")
    if network is None:
        raise InputError(f"Baum-Viterbi needs a model of the circuit. Give one{_INSTEAD}.")
    check_model(network, "Baum-Viterbi", _INSTEAD)
    population = _check_labels(recording, network)

    objective, shares, width, too_close = start.set_up(recording, network, population, settings)
    step, sizes, inside = objective.step, objective.sizes, objective.scored
    restarts = options.restarts or RESTARTS
    optima = optimise.maximise_from_starts(
        objective, shares * sizes, restarts, random, progress, options.jobs, options.scheduler
    )
    # Only the best start goes on. After more rounds, the one with the lowest activity would win.
    best = optimise.alternate(objective, optima[0], progress)

    values, rates = objective.values(best.point), best.counts / (sizes * step)
    thresholds = build_circuit(network, values).threshold[0].numpy()[population]
    homes = pd.Index(network.populations)[population]
    units = {"unit": pd.Index(recording.unit_ids), "population": homes}
    units |= {"threshold": thresholds, "threshold_lower": np.nan, "threshold_upper": np.nan}
    said = (
        *_on_convergence(best),
        *notes.on_spikes(recording, too_close),
        *_on_drift(network, rates[inside].mean(0), shares[inside].mean(0) / step),
        *_on_method(step, width * step, optima),
        *notes.on_counting(recording),
    )
    offsets = np.zeros((1, len(population), len(VARYING)))
    return Findings(
        recording=recording,
        bin=options.bin,
        activity=_activity(recording, network, rates, step, options.bin),
        parameters=objective.table(best.point),
        units=pd.DataFrame(units),
        converged=best.is_settled,
        notes=said,
        _fitted=FittedPoint(network, values[None], offsets, population, step, StimulusTimes()),
    )


def _check_labels(recording: Recording, network: Network) -> np.ndarray:
    """Return each unit's population (units,), and refuse units that the method cannot use."""
    if len(gaps := recording.gaps):
        raise InputError(
            f"Baum-Viterbi needs every unit to be observed throughout, but unit "
            f"{recording.unit_ids[gaps['unit'][0]]!r} is not. Select other units{_INSTEAD}."
        )
    labels = request.label_indices(recording, network.populations)
    labels = labels.clip(0) if len(network.populations) == 1 else labels
    if (labels < 0).any():
        lacking = listed(recording.unit_ids[unit] for unit in np.flatnonzero(labels < 0))
        raise InputError(
            f"Baum-Viterbi must be told each unit's population, but these have none: {lacking}. "
            f"Add a population column{_INSTEAD}."
        )
    if unseen := [name for k, name in enumerate(network.populations) if k not in labels]:
        raise InputError(
            f"Baum-Viterbi starts from each population's own spikes, but no unit is in "
            f"{listed(unseen)}. Add one{_INSTEAD}."
        )
    return labels


def _activity(
    recording: Recording, network: Network, rates: np.ndarray, step: float, bin: float
) -> pd.DataFrame:
    """Average `rates` (trials, steps, populations) within bins, which need not hold whole steps."""
    trials = in_bins(list(rates), recording, step, bin)
    empty = [np.full_like(trial, np.nan) for trial in trials]
    columns = {"rate": trials, "lower": empty, "upper": empty}
    return activity_table(recording.trial_ids, network.populations, bin, columns)


def _on_convergence(best: optimise.Optimum) -> Iterator[Note]:
    if not best.is_settled:
        yield notes.not_converged(
            "The fit did not converge: the joint probability was still changing after the last "
            "round. Compare with a fit from another seed. More rounds tend to lower the activity."
        )


def _on_method(step: float, smoothing: float, optima: list[optimise.Optimum]) -> Iterator[Note]:
    yield Note(
        "Baum-Viterbi gives no uncertainty: the activity and the parameters are single points, "
        "and their bounds are empty. infer and score treat these parameters as exact.",
        "no_uncertainty",
    )
    text = f"It took steps of {step:g} s, from spikes smoothed with an sd of {smoothing:.3g} s."
    yield Note(f"{text} {optimise.describe_starts(optima)}", "method")


def _on_drift(network: Network, inferred: np.ndarray, recorded: np.ndarray) -> Iterator[Note]:
    """Warn if a population's `inferred` mean rate is far from its units' `recorded` one (Hz).

    It tends to be too low, since fewer spikes have less entropy.
    """
    factor = 1.5
    for name, found, seen in zip(network.populations, inferred, recorded, strict=True):
        if not seen / factor <= found <= seen * factor:
            yield Note(
                f"The inferred activity of {name} averages {found:.3g} Hz, but its units fire at "
                f"{seen:.3g} Hz. Do not rely on its level.",
                "level_drifted",
                "alarm",
            )
