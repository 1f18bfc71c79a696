"""Run a family's trials, and turn its own time into seconds and its outcomes into tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from latentpop.errors import InputError
from latentpop.families.family import Family, Outcome, Run
from latentpop.recording.timing import count_steps
from latentpop.simulation.run import (
    DEFAULT_BIN,
    Simulation,
    _bin_counts,
    _count_observed,
    check_level,
    record_spikes,
    split_bin,
)
from latentpop.simulation.tables import activity_table, clean_times
from latentpop.support.arguments import check_seed, positive, whole
from latentpop.support.memory import check_memory


@dataclass(frozen=True, repr=False, eq=False)
class FamilySimulation(Simulation):
    """A `Simulation` whose `network` is a family. `save` leaves out the two further attributes.

    Attributes:
        units: `unit,population,neuron`, and each unit's own value of whatever varies.
        states: `trial,time` and the family's own variables at the start of each bin.
        final: for each trial, the family's arrays at its end, by name.
    """

    network: Family  # type: ignore[assignment]
    states: pd.DataFrame
    final: tuple[dict[str, np.ndarray], ...]


def simulate_family(
    family: Family,
    duration: float,
    *,
    level: str = "micro",
    observe: int | Mapping[str, int] | None = None,
    trials: int = 1,
    bin: float | None = None,
    step: float | None = None,
    seed: int = 0,
) -> FamilySimulation:
    """Simulate a family. The arguments are those of `latentpop.simulate`, in seconds."""
    check_level(level)
    duration, trials = positive(duration, "duration"), whole(trials, "trials", 1)
    bin = min(positive(DEFAULT_BIN if bin is None else bin, "bin"), duration)
    unit, names = family.time_unit, tuple(family.populations)
    longest = family.default_step(level) * unit if step is None else positive(step, "step")
    count = duration / min(longest, bin)
    check_memory(
        family.memory(level) + len(names) * (120 * count + 160 * trials * duration / bin),
        f"Simulating {family.describe()} for {count:.3g} steps",
        "Use fewer neurons, a shorter duration or wider bins.",
    )
    steps_per_bin, step = split_bin(bin, longest)
    steps = count_steps(duration, step)
    run = Run(family, level, step / unit, steps, steps_per_bin, np.empty(0), check_seed(seed))
    observed, homes = _choose_observed(run, observe)

    activity, spikes, states, final = [], [], [], []
    for trial in range(trials):
        run = replace(run, observed=observed, trial=trial)
        outcome = _run_trial(family, run)
        activity.append(_bin_counts(outcome.rates[None], duration / step, steps_per_bin)[0] / unit)
        times, neurons = outcome.spikes or _poisson_spikes(run, outcome.rates, homes)
        kept = np.isin(neurons, observed)
        places = observed.searchsorted(np.asarray(neurons)[kept])
        spikes.append((np.asarray(times)[kept] * unit, places, np.full(len(places), trial)))
        states.append(_tabulate_states(run, outcome, bin))
        final.append({name: np.asarray(value) for name, value in outcome.final.items()})

    varying = {name: np.asarray(values)[observed] for name, values in outcome.neurons.items()}
    labels = pd.Index(names)[homes]
    table = {"unit": np.arange(len(observed)), "population": labels, "neuron": observed, **varying}
    units, fired = pd.DataFrame(table), map(np.concatenate, zip(*spikes, strict=True))
    return FamilySimulation(
        recording=record_spikes(fired, units, trials, duration, step) if len(units) else None,
        activity=activity_table(range(trials), names, bin, {"rate": activity}),
        units=units,
        network=family,
        level=level,
        duration=duration,
        step=step,
        states=pd.concat(states, ignore_index=True),
        final=tuple(final),
    )


def _choose_observed(
    run: Run, observe: int | Mapping[str, int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the observed neurons. Return their rising numbers and populations, both (units,)."""
    populations = run.family.populations
    sizes = np.array(list(populations.values()))
    counts = _count_observed(observe, tuple(populations), sizes)
    random = run.random("observed", fixed=True)
    chosen = [
        end - size + np.sort(random.choice(size, count, replace=False))
        for size, end, count in zip(sizes, sizes.cumsum(), counts, strict=True)
    ]
    return np.concatenate(chosen), np.repeat(np.arange(len(sizes)), counts)


def _run_trial(family: Family, run: Run) -> Outcome:
    """Return the family's outcome, with rates (steps, populations) that are finite."""
    simulate = family.simulate_neurons if run.level == "micro" else family.solve_population
    # An overflow is reported with its time, here or by the family, and not by numpy.
    with torch.inference_mode(), np.errstate(over="ignore", invalid="ignore"):
        outcome = simulate(run)
    rates, shape = np.asarray(outcome.rates, dtype=float), (run.steps, len(family.populations))
    rates = rates[:, None] if rates.ndim == 1 else rates
    if rates.shape != shape:
        raise InputError(
            f"{family.name} returned rates of shape {rates.shape}, but (steps, populations) is "
            f"{shape}."
        )
    _check_series(run, "the activity", rates, 1)
    return replace(outcome, rates=rates)


def _check_series(run: Run, what: str, values: np.ndarray, steps_per_row: int) -> None:
    first = int(np.isfinite(values).reshape(len(values), -1).all(axis=1).argmin())
    run.check_finite(first * steps_per_row * run.step, what, values[first])


def _poisson_spikes(
    run: Run, rates: np.ndarray, homes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw times and neurons' numbers, for observed units that fire at their population's rate."""
    random = run.random("poisson")
    edges = np.arange(run.steps + 1) * run.step
    totals = np.pad(rates.clip(0).cumsum(axis=0) * run.step, ((1, 0), (0, 0)))
    counts = random.poisson(totals[-1, homes])
    times, sources = np.empty(counts.sum()), homes.repeat(counts)
    for home, total in enumerate(totals.T):
        here = sources == home
        times[here] = np.interp(random.uniform(0, total[-1], here.sum()), total, edges)
    return times, run.observed.repeat(counts)


def _tabulate_states(run: Run, outcome: Outcome, bin: float) -> pd.DataFrame:
    table = {
        "trial": np.full(run.bins, run.trial),
        "time": clean_times(np.arange(run.bins) * bin, bin),
    }
    for name, given in outcome.states.items():
        values = np.asarray(given, dtype=float)
        if values.shape not in ((run.steps,), (run.bins,)):
            raise InputError(
                f"{run.family.name} returned the state {name!r} with shape {values.shape}. Give "
                f"one value for each of the {run.bins} bins or of the {run.steps} steps."
            )
        table[name] = values if len(values) == run.bins else values[:: run.steps_per_bin]
        _check_series(run, f"the state {name!r}", table[name], run.steps_per_bin)
    return pd.DataFrame(table)
