"""How the recorded units differ, and what that says of the hidden neurons."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from latentpop.inference import tables as diagnostics
from latentpop.inference.gains import Gain
from latentpop.inference.switching.density import Density, Estimate
from latentpop.inference.switching.export import Translation, Values, neuron_rates
from latentpop.inference.switching.latency import Latencies
from latentpop.inference.switching.posterior import Conditional, Draws, log_bayes_factor

#: The draws, and the neurons in each, from which the hidden neurons are described. Each neuron
#: costs a pass over the activity.
_DRAWS, _NEURONS = 48, 64
#: Nine in ten, as quantiles and as a normal score.
_ENDS, _SCORE = (0.05, 0.95), 1.645


def _with_interval(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """From the estimate and then the draws, along the first axis."""
    lower, upper = diagnostics.interval(values[1:])
    return {
        name: values[0],
        f"{name}_lower": np.minimum(lower, values[0]),
        f"{name}_upper": np.maximum(upper, values[0]),
    }


def unit_columns(
    translation: Translation, draws: Draws, values: Values, latencies: Latencies, rates: np.ndarray
) -> dict[str, np.ndarray]:
    """Each unit's recorded `rates` (Hz), and its traits with their 90% intervals."""
    design, estimate = translation.design, translation.estimate
    points, places = np.vstack([estimate.point, draws.points]), design.places
    thresholds = values.threshold[:, design.population] - points[:, places.rate]
    columns = {"rate": rates} | _with_interval("threshold", thresholds)
    if design.states == 1:
        return columns
    lag, margin = latencies.mean, _SCORE * latencies.sd
    preference = np.sqrt(points[:, places.preference] ** 2 @ estimate.hmm(design).start[0])
    # The size of an uncertain offset exceeds that of its mode.
    preference[0] = np.median(preference[1:], 0)
    return (
        columns
        | _with_interval("gain", 1 + points[:, places.gain])
        | {"latency": lag, "latency_lower": lag - margin, "latency_upper": lag + margin}
        | _with_interval("preference", preference)
    )


def _describe_neurons(
    translation: Translation, draw: Estimate, occupancy: np.ndarray
) -> np.ndarray:
    """(populations, 4) three quantiles of the neurons' mean rates, and their median correlation."""
    inputs, activity = translation.steady(draw)
    rates = neuron_rates(translation.design, draw, inputs, occupancy, _NEURONS)
    means = rates @ occupancy
    own, common = rates - means[..., None], (activity - (activity @ occupancy)[:, None])[:, None]
    scale = np.sqrt((own**2 @ occupancy) * (common**2 @ occupancy)) + 1e-30
    following = np.median((own * common) @ occupancy / scale, 1)
    return np.column_stack([*np.quantile(means, [_ENDS[0], 0.5, _ENDS[1]], axis=1), following])


def trait_table(
    translation: Translation, draws: Draws, values: Values, names: Sequence[str]
) -> pd.DataFrame:
    """`population,trait,estimate,lower,upper`, for the neurons that the fitted circuit draws."""
    design, estimate = translation.design, translation.estimate
    occupancy = translation.occupancy
    some = zip(draws.points[:_DRAWS], draws.spreads, strict=False)
    estimates = [estimate, *(Estimate(*draw, estimate.covariates) for draw in some)]
    described = np.array([_describe_neurons(translation, one, occupancy) for one in estimates])
    # The states leave out what stimuli and the gain added, so the recorded level is put back.
    usual = design.rates @ design.members / design.members.sum(0)
    described[..., :3] *= (usual / (estimate.hmm(design).steady @ occupancy))[:, None]
    traits = dict(
        zip(("rate_5%", "rate_median", "rate_95%"), np.moveaxis(described, 2, 0), strict=False)
    )
    if design.states > 1:
        traits["correlation"] = described[..., 3]
        traits |= {key: getattr(values, key) for key in Values._fields[2:5]}
    ends = {trait: list(_with_interval(trait, rows).values()) for trait, rows in traits.items()}
    return pd.DataFrame(
        [
            (name, trait, *(end[k] for end in ends[trait]))
            for k, name in enumerate(names)
            for trait in ends
        ],
        columns=["population", "trait", "estimate", "lower", "upper"],
    )


def heterogeneity_table(
    conditional: Conditional,
    density: Density,
    estimate: Estimate,
    latencies: Latencies,
    preference: Gain,
) -> pd.DataFrame | None:
    """`parameter,log_bayes_factor,verdict`: the evidence for each trait's spread over none."""
    design, places = density.design, density.design.spread_places
    traits = {
        "threshold": places.rate,
        "gain": places.gain,
        "preference": places.preference,
        "recovery": places.unit_recovery.ravel(),
    }
    factors = {
        trait: log_bayes_factor(conditional, density, estimate, free)
        for trait, spreads in traits.items()
        if len(free := spreads[~density.held_spreads[spreads]])
    }
    if "preference" in factors:
        # Spare states can shape themselves to chance differences between units, which flatters the
        # Laplace approximation. The held-out gain is a partial Bayes factor without that fault.
        factors["preference"] = min(factors["preference"], preference.nats)
    if design.states > 1:
        factors["latency"] = latencies.log_bayes_factor

    def verdict(factor: float) -> str:
        if design.members.sum(0).max() < 2:
            return diagnostics.ONE_UNIT
        return diagnostics.VARIES if factor > diagnostics.EVIDENT else diagnostics.NO_SIGN

    rows = [(trait, factor, verdict(factor)) for trait, factor in factors.items()]
    return (
        pd.DataFrame(rows, columns=["parameter", "log_bayes_factor", "verdict"]) if rows else None
    )
