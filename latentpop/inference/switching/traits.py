"""How the recorded units differ, and what that says of the hidden neurons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from latentpop.inference import tables
from latentpop.inference.gains import Gain
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.description import Draws, with_interval
from latentpop.inference.switching.export import Translation, neuron_rates
from latentpop.inference.switching.latency import Latencies
from latentpop.inference.switching.populations import Sorting
from latentpop.inference.switching.posterior import Guide
from latentpop.inference.switching.settings import Settings
from latentpop.recording import Recording


def unit_table(
    recording: Recording,
    draws: Draws,
    latencies: Latencies,
    names: Sequence[str],
    sorting: Sorting | None,
) -> pd.DataFrame:
    """Tabulate each unit's rate, its traits with 90% intervals, and its population's chances."""
    design, points = draws.translation.design, np.array([draw.point for draw in draws.estimates])
    places, home = design.places, design.population
    traits = {"threshold": with_interval(draws.values.threshold[:, home] - points[:, places.rate])}
    if design.states > 1:
        lag, margin = latencies.mean, 1.645 * latencies.sd  # the normal score of a 90% interval
        occupancy = draws.estimates[0].hmm(design).start[0]
        preference = np.sqrt(points[:, places.preference] ** 2 @ occupancy)
        # The size of an uncertain offset exceeds that of its mode.
        preference[0] = np.median(preference[1:], 0)
        traits["gain"] = with_interval(1 + points[:, places.gain])
        traits["latency"] = [lag, lag - margin, lag + margin]
        traits["preference"] = with_interval(preference)
    columns = {"unit": pd.Index(recording.unit_ids), "population": pd.Index(names)[home]}
    columns["rate"] = recording.rates
    for trait, ends in traits.items():
        columns |= zip([trait, f"{trait}_lower", f"{trait}_upper"], ends, strict=True)
    if sorting is not None and len(names) > 1:
        columns["probability"] = sorting.chances[np.arange(len(home)), home]
        columns |= {f"probability_{name}": sorting.chances[:, k] for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def _describe_neurons(translation: Translation, draw: Estimate, count: int) -> np.ndarray:
    """Return (4, populations): three quantiles of the neurons' rates, and their median correlation.

    That is the correlation of a neuron's rate with its population's activity, over the states.
    """
    (inputs, activity), occupancy = translation.steady(draw), translation.occupancy
    rates = neuron_rates(translation.design, draw, inputs, occupancy, count)
    means = rates @ occupancy
    single, common = rates - means[..., None], (activity - (activity @ occupancy)[:, None])[:, None]
    scale = np.sqrt((single**2 @ occupancy) * (common**2 @ occupancy)) + 1e-30
    following = np.median((single * common) @ occupancy / scale, 1)
    return np.vstack([np.quantile(means, [0.05, 0.5, 0.95], axis=1), following])


def trait_table(draws: Draws, names: Sequence[str], settings: Settings) -> pd.DataFrame:
    """Tabulate `population,trait,estimate,lower,upper` for the neurons that the network draws."""
    translation, design = draws.translation, draws.translation.design
    some = draws.estimates[: 1 + settings.trait_draws]
    found = np.array([_describe_neurons(translation, one, settings.trait_neurons) for one in some])
    # The states leave out what stimuli and the gain added, so the recorded level is put back.
    usual = design.rates @ design.members / design.members.sum(0)
    factor = usual / (some[0].hmm(design).steady @ translation.occupancy)
    traits = {f"rate_{at}": factor * found[:, j] for j, at in enumerate(["5%", "median", "95%"])}
    if design.states > 1:
        traits["correlation"] = found[:, 3]
        for key in ("gain_spread", "preference_spread", "latency_spread"):
            traits[key] = getattr(draws.values, key)
    ends = {trait: np.array(with_interval(values)) for trait, values in traits.items()}
    rows = [(name, trait, *ends[trait][:, k]) for k, name in enumerate(names) for trait in ends]
    return pd.DataFrame(rows, columns=["population", "trait", "estimate", "lower", "upper"])


def heterogeneity_table(
    guide: Guide, latencies: Latencies, preference: Gain
) -> pd.DataFrame | None:
    """Tabulate the evidence for each trait's spread: `parameter,log_bayes_factor,verdict`."""
    design, places = guide.density.design, guide.density.design.spread_places
    traits = {
        "threshold": places.rate,
        "gain": places.gain,
        "preference": places.preference,
        "recovery": places.unit_recovery.ravel(),
    }
    factors = {
        trait: guide.log_bayes_factor(free)
        for trait, spreads in traits.items()
        if len(free := spreads[~guide.density.held_spreads[spreads]])
    }
    if "preference" in factors:
        # Spare states can shape themselves to chance differences between units, which flatters the
        # Laplace approximation. The held-out gain is a partial Bayes factor without that fault.
        factors["preference"] = min(factors["preference"], preference.nats)
    if design.states > 1:
        factors["latency"] = latencies.log_bayes_factor
    rows, has_pairs = [], design.members.sum(0).max() > 1
    for trait, factor in factors.items():
        verdict = tables.VARIES if factor > tables.EVIDENT else tables.NO_SIGN
        rows.append((trait, factor, verdict if has_pairs else tables.ONE_UNIT))
    columns = ["parameter", "log_bayes_factor", "verdict"]
    return pd.DataFrame(rows, columns=columns) if rows else None
