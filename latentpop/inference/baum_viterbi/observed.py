"""The fit to activity that was observed in full, which is a single M-step."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from latentpop.errors import InputError, suggest
from latentpop.inference.baum_viterbi import start
from latentpop.inference.baum_viterbi.objective import Objective, check_model
from latentpop.inference.baum_viterbi.optimise import describe_starts, maximise_from_starts
from latentpop.inference.baum_viterbi.settings import Settings
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.simulation.tables import activity_table
from latentpop.support.arguments import whole
from latentpop.support.processes import check_workers
from latentpop.support.progress import Progress


def fit_observed(
    activity: pd.DataFrame,
    network: Network,
    random: np.random.Generator,
    progress: Progress,
    restarts: int,
    jobs: int | None,
    scheduler: Any,
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of an `ActivityFit`, and those of its notes that deserve a warning."""
    check_model(network, "A fit to observed activity", "")
    restarts = whole(restarts, "restarts", 1)
    check_workers(jobs, scheduler)
    trials, step = _read_table(activity, network.populations)
    middle = build_circuit(network, [np.mean(ends) for ends in network.unknowns.values()])
    start.check_step(step, middle, "bin")
    shares, inside = start.stack_trials([step * rates for rates in trials.values()])
    if shares.max() > 1 + 1e-6:
        raise InputError(
            f"A rate of {shares.max() / step:g} Hz is more than one spike per neuron in a bin of "
            f"{step:g} s. Give rates in Hz per neuron, not counts or sums."
        )
    # What went before a trial is unknown, so its opening only serves as the history of the rest.
    skipped = math.ceil(start.OPENING / step) if middle.initial_rate.isnan().any() else 0
    scored = inside & (np.arange(inside.shape[1]) >= skipped)
    if not scored.any():
        raise InputError(
            f"No trial lasts beyond the {start.OPENING:g} s that serve as its history. Give "
            "longer trials, or give each population an initial_rate."
        )
    sizes, before = middle.size[0].numpy(), start.opening_rates(shares, inside, step)
    objective = Objective(network, Settings(rounds=0), step, sizes, scored, before)
    objective.check_size()

    counts = shares.clip(max=1) * sizes
    optima = maximise_from_starts(objective, counts, restarts, random, progress, jobs, scheduler)
    best = optima[0]
    circuit, ages = objective.circuit(best.point), objective.ages(best.point)
    expected = objective.unroll(circuit, torch.tensor(counts).float(), ages).expected().numpy()
    rates = [trial[real] / (sizes * step) for trial, real in zip(expected, inside, strict=True)]

    cautions = list(_on_scatter(network, counts[scored], expected[scored], sizes))
    if not best.is_settled:
        cautions.append("The fit did not converge. Narrow the ranges or fix some values.")
    same_peak = 2.0  # nats within which two starts are taken to have reached the same peak
    if len(optima) > 1 and optima[1].log_joint < best.log_joint - same_peak:
        text = "Only one start reached the best peak, so there may be a better one."
        cautions.append(f"{text} Use more restarts.")
    if step > 1.001 * float(circuit.tau_mem.min()) / start.STEPS_PER_TAU_MEM:
        cautions.append(f"Bins of {step:g} s are long for these membranes, which biases the fit.")
    remark = f"The estimates come without intervals. {describe_starts(optima)}"
    return {
        "model": network,
        "parameters": objective.table(best.point),
        "expected": activity_table(list(trials), network.populations, step, {"rate": rates}),
        "log_likelihood": best.log_joint,
        "converged": best.is_settled,
        "notes": (*cautions, remark),
    }, cautions


def _read_table(table: pd.DataFrame, names: tuple[str, ...]) -> tuple[dict[Any, np.ndarray], float]:
    """Return the rates (bins, populations) of each trial, and the seconds per bin."""
    if missing := [column for column in ("time", "population", "rate") if column not in table]:
        raise InputError(
            f"The activity has no column {missing[0]!r}. It needs time, population, rate and "
            "perhaps trial, as in the activity of a simulation."
        )
    labels = {"trial": table.get("trial", 0), "population": table["population"].astype(str)}
    numbers = {name: pd.to_numeric(table[name], errors="coerce") for name in ("time", "rate")}
    rows = pd.DataFrame(labels | numbers)
    is_usable = np.isfinite(rows[["time", "rate"]].to_numpy(float, na_value=np.nan)).all(1)
    if len(bad := np.flatnonzero(~is_usable | (rows["rate"] < 0) | rows["trial"].isna())):
        raise InputError(
            f"Row {bad[0] + 1} of the activity needs a trial, a finite time and a finite rate of "
            f"0 or more, but has {table.iloc[bad[0]].to_dict()}."
        )
    seen = list(rows["population"].unique())
    if strangers := [name for name in seen if name not in names]:
        raise InputError(
            f"The activity has the population {strangers[0]!r}, which the model lacks. "
            f"{suggest(strangers[0], names)}"
        )
    if unseen := [name for name in names if name not in seen]:
        raise InputError(
            f"The activity lacks the population {unseen[0]!r}, and this fit needs them all. "
            "To infer hidden activity from spikes, use fit."
        )
    if rows.duplicated(["trial", "time", "population"]).any():
        raise InputError("The activity gives some bins twice. If it has trials, add that column.")
    wide = {
        trial: part.pivot(index="time", columns="population", values="rate").reindex(columns=names)
        for trial, part in rows.groupby("trial", sort=False)
    }
    longest = max(wide.values(), key=len)
    step = float(f"{np.ptp(longest.index) / max(len(longest) - 1, 1):.9g}")
    uneven = 0.01  # the share of a bin by which times may stray from an even grid
    for trial, rates in wide.items():
        strays = abs(rates.index - step * np.arange(len(rates))).max()
        if not strays < uneven * step or rates.isna().any(axis=None):
            raise InputError(
                f"Trial {trial!r} of the activity must give every population in even bins from "
                "time 0, with none missing, and all trials must have the same bins."
            )
    return {trial: rates.to_numpy(float) for trial, rates in wide.items()}, step


def _on_scatter(
    network: Network, counts: np.ndarray, expected: np.ndarray, sizes: np.ndarray
) -> Iterator[str]:
    """Warn if `counts` (steps, populations) scatter by a `factor` more or less than binomially."""
    factor = 1.5
    variance = (expected * (1 - expected / sizes)).sum(0)
    squares = ((counts - expected) ** 2).sum(0)
    for name, ratio in zip(network.populations, (squares + 10) / (variance + 10), strict=True):
        if not 1 / factor < ratio < factor:
            yield (
                f"The counts of {name} scatter with {ratio:.2g} times the variance that the fit "
                "expects. Check its size and the ranges, and that the activity is not smoothed."
            )
