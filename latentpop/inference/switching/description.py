"""From a default fit's posterior to its network, and the tables that describe that."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference import tables as diagnostics
from latentpop.inference.markov.renewal import RECOVERY_TAUS
from latentpop.inference.switching import traits, unknowns
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.expectations import expectations_of
from latentpop.inference.switching.export import Translation, Values, build_network, named_values
from latentpop.inference.switching.latency import Latencies
from latentpop.inference.switching.populations.number import Sorting
from latentpop.inference.switching.posterior import Draws, Guide
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.search import Comparisons
from latentpop.model.network import Network

#: Nats by which trials must open in states of their own for the network's trials to do so too.
_TIME_LOCKED = 10.0


class Described(NamedTuple):
    """The fields of a `Findings` that describe the circuit."""

    model: Network
    values: np.ndarray  # (draws, unknowns)
    parameters: pd.DataFrame
    priors: dict[str, tuple[np.ndarray, np.ndarray]]
    unit_columns: dict[str, np.ndarray]
    traits: pd.DataFrame
    heterogeneity: pd.DataFrame | None


def _draw_values(
    translation: Translation, draws: Draws, latencies: Latencies, random: np.random.Generator
) -> Values:
    """The estimate's, and then each draw's."""
    estimate, count = translation.estimate, len(draws.points)
    lags = latencies.spread(np.append(0.5, (random.permutation(count) + 0.5) / count)).T
    estimates = [
        estimate,
        *(Estimate(*draw, estimate.covariates) for draw in zip(*draws, strict=True)),
    ]
    rows = [translation.values(one, lag) for one, lag in zip(estimates, lags, strict=True)]
    return Values._make(np.array(column) for column in zip(*rows, strict=True))


def _time_scale(path: tuple[Any, ...]) -> float:
    """The seconds that spikes must resolve to tell about an unknown."""
    if path[0] == "populations" and path[2] in ("recovery_jump", "recovery_spread"):
        return RECOVERY_TAUS[path[3]]
    return 0.0 if path[-1] == "latency_spread" else np.inf


def _flags(
    paths: Mapping[str, tuple[Any, ...]],
    sizes: Mapping[str, float],
    comparisons: Comparisons,
    bin_width: float,
) -> dict[str, str]:
    flags = {}
    for name, path in paths.items():
        if path[0] == "populations" and path[2].endswith("_spread") and sizes[path[1]] < 2:
            flags[name] = diagnostics.ONE_UNIT
        elif (
            path[0] == "coupling" or path[-1] == "tau_syn"
        ) and not comparisons.recurrence.is_clear:
            flags[name] = diagnostics.INPUT_SUFFICES
        elif _time_scale(path) < bin_width:
            flags[name] = diagnostics.WITHIN_BIN
    return flags


def _locked_shares(density: Density, estimate: Estimate) -> np.ndarray | None:
    """The states' shares of the recorded time, if trials open in states of their own."""
    hmm = estimate.hmm(density.design)
    expected = expectations_of(density.likelihood, hmm)
    if expected.openings @ np.log(hmm.start[1] / hmm.start[0]) <= _TIME_LOCKED:
        return None
    steps = expected.openings + expected.transitions.sum(0)
    return steps / steps.sum()


def describe(
    problem: Problem,
    density: Density,
    estimate: Estimate,
    guide: Guide,
    latencies: Latencies,
    comparisons: Comparisons,
    names: Sequence[str],
    given: Network | None,
    random: np.random.Generator,
) -> Described:
    """The model is the `given` one, whose ranges then cut the draws off, or else is made here."""
    design, draws = problem.design, guide.draw(random)
    activity = estimate.hmm(design).steady * problem.hidden_share(estimate)[:, None]
    shares = _locked_shares(density, estimate)
    translation = Translation(design, estimate, activity, given is not None, shares)
    values = _draw_values(translation, draws, latencies, random)
    entries = list(named_values(values, names, problem.stimuli))
    paths, drawn = (
        {name: path for name, path, _ in entries},
        {name: row for name, _, row in entries},
    )
    priors = named_values(
        unknowns.prior_quantiles(design, values, activity), names, problem.stimuli
    )
    quantiles = {name: row for name, _, row in priors}
    sizes = dict(zip(names, design.members.sum(0), strict=True))
    flags = _flags(paths, sizes, comparisons, problem.trains.recording.bin_width or 0)

    ranges = {
        path: unknowns.range_of(name, drawn[name], quantiles[name]) for name, path in paths.items()
    }
    model = given or build_network(design, estimate, names, problem.stimuli, ranges, shares)
    for name, (low, high) in model.unknowns.items():
        if name not in flags and not low < drawn[name][0] < high:
            flags[name] = diagnostics.AT_LOW if drawn[name][0] <= low else diagnostics.AT_HIGH
    drawn = {name: drawn[name].clip(*ends) for name, ends in model.unknowns.items()}
    rates = problem.trains.recording.rates
    return Described(
        model=model,
        values=np.reshape([row[1:] for row in drawn.values()], (len(drawn), len(draws.points))).T,
        parameters=unknowns.parameter_table(drawn, quantiles, flags),
        priors=unknowns.prior_curves({name: quantiles[name] for name in drawn}),
        unit_columns=traits.unit_columns(translation, draws, values, latencies, rates),
        traits=traits.trait_table(translation, draws, values, names),
        heterogeneity=traits.heterogeneity_table(
            guide.conditional, density, estimate, latencies, comparisons.preference
        ),
    )


def unit_table(
    problem: Problem,
    names: Sequence[str],
    traits: Mapping[str, np.ndarray],
    sorting: Sorting | None,
) -> pd.DataFrame:
    """`unit,population`, the units' traits, and their chances of each population if inferred."""
    ids, population = problem.trains.recording.unit_ids, problem.design.population
    columns = {"unit": pd.Index(ids), "population": pd.Index(names)[population], **traits}
    if sorting is not None and len(names) > 1:
        columns["probability"] = sorting.chances[np.arange(len(ids)), population]
        columns |= {f"probability_{name}": sorting.chances[:, k] for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def dynamics_table(comparisons: Comparisons) -> pd.DataFrame:
    gains = {"adaptation": comparisons.adaptation, "recurrence": comparisons.recurrence}
    rows = [(term, gain.value, gain.error) for term, gain in gains.items()]
    return pd.DataFrame(rows, columns=["term", "bits_per_spike", "standard_error"])
