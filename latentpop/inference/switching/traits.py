"""How the recorded units differ, and what that says of the hidden neurons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from latentpop.inference import tables
from latentpop.inference.gains import Gain
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.description import Draws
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
    traits = {"rate": recording.rates[None]}
    traits["threshold"] = tables.summary(draws.values.threshold[:, home] - points[:, places.rate])
    if design.states > 1:
        preference = np.sqrt(points[:, places.preference] ** 2 @ draws.translation.occupancy)
        traits["gain"] = tables.summary(1 + points[:, places.gain])
        traits["latency"] = latencies.mean + np.outer(ndtri([0.5, 0.05, 0.95]), latencies.sd)
        traits["preference"] = tables.summary(preference)
    chances = sorting.chances if sorting is not None and len(names) > 1 else None
    return tables.unit_table(recording.unit_ids, names, home, traits, chances)


def _describe_neurons(translation: Translation, draw: Estimate, count: int) -> np.ndarray:
    """Return (4, populations): three quantiles of the neurons' rates, and their median correlation.

    That is the correlation of a neuron's rate with its population's activity, over the states.
    """
    # The network's levels are matched to the units, whose chance preferences they then include.
    # Only the mean of that match is kept here, or neurons would seem to follow them too closely.
    p, occupancy = translation.design.split(draw.point), translation.occupancy
    inputs, weights = p.log_rate[:, None] + p.level, translation.activity * occupancy
    inputs += np.average(translation.steady(draw)[0] - inputs, 1, weights)[:, None]
    rates = neuron_rates(translation.design, draw, inputs, occupancy, count)
    activity = rates.mean(1)
    means = rates @ occupancy
    single, common = rates - means[..., None], (activity - (activity @ occupancy)[:, None])[:, None]
    scale = np.sqrt((single**2 @ occupancy) * (common**2 @ occupancy)) + 1e-30
    following = np.median((single * common) @ occupancy / scale, 1)
    return np.vstack([np.quantile(means, [0.05, 0.5, 0.95], 1, method="hazen"), following])


def trait_table(draws: Draws, names: Sequence[str], settings: Settings) -> pd.DataFrame:
    """Tabulate `population,trait,estimate,lower,upper` for the neurons that the network draws."""
    translation, design = draws.translation, draws.translation.design
    some = draws.estimates[: settings.trait_draws]
    found = np.array([_describe_neurons(translation, one, settings.trait_neurons) for one in some])
    # The states leave out what stimuli and the gain added, so the recorded level is put back.
    usual = design.rates @ design.members / design.members.sum(0)
    factor = usual / (translation.hmm.steady @ translation.occupancy)
    traits = {f"rate_{at}": factor * found[:, j] for j, at in enumerate(["5%", "median", "95%"])}
    if design.states > 1:
        traits["correlation"] = found[:, 3]
        for key in ("gain_spread", "preference_spread", "latency_spread"):
            traits[key] = getattr(draws.values, key)
    ends = {trait: tables.summary(values) for trait, values in traits.items()}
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
    return tables.heterogeneity_table(factors, design.population) if factors else None
