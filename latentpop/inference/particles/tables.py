"""The tables of a fit by particles."""

import numpy as np
import pandas as pd
import torch

from latentpop.inference.particles.posterior import Posterior
from latentpop.inference.particles.transform import Transform
from latentpop.inference.particles.variational import Approximation
from latentpop.inference.tables import EVIDENT, NO_SIGN, ONE_UNIT, VARIES, flag_of, interval
from latentpop.model.network import slots_of
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording


def parameter_table(transform: Transform, posterior: Posterior) -> pd.DataFrame:
    """Return the table `name,estimate,lower,upper,flag` of the unknowns, with 90% intervals."""
    values = transform.values_at(posterior.draws.point)
    estimate = transform.values_at(posterior.estimate.point)
    lower, upper = _interval_around(estimate, values)
    columns = {"name": transform.names, "estimate": estimate, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"flag": _flags(transform, values)})


def _interval_around(estimate: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = interval(draws)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def _flags(transform: Transform, values: np.ndarray) -> list[str]:
    """Flag each unknown whose draws (draws, unknowns) stay at the prior or press on a bound."""
    grid = (np.arange(1000)[:, None] + np.full(transform.dimension, 0.5)) / 1000
    densities = torch.softmax(transform.log_prior(torch.tensor(grid)), 0).numpy()
    grid = transform.values_at(grid)
    members = np.bincount(transform.population, minlength=len(transform.network.populations))
    flags = []
    for index, (name, ends) in enumerate(transform.network.unknowns.items()):
        slots = [slot for slot in slots_of(transform.network) if slot.unknown == name]
        is_spread = all(slot.array.endswith("_spread") for slot in slots)
        # On the range's own scale, and between the ends that a prior leaves of it.
        share, density = type(ends)(*grid[[0, -1], index]).share, densities[:, index]
        mean = density @ share(grid[:, index])
        sd = np.sqrt(density @ (share(grid[:, index]) - mean) ** 2)
        is_alone = is_spread and max(members[slot.position[0]] for slot in slots) < 2
        flags.append(ONE_UNIT if is_alone else flag_of(share(values[:, index]), mean, sd))
    return flags


def unit_table(
    recording: Recording, transform: Transform, posterior: Posterior, chances: np.ndarray | None
) -> pd.DataFrame:
    """Return the table of each unit's value of whatever varies, with its 90% interval.

    `chances` (units, populations) are those of its membership, where that was inferred.
    """
    names, homes = transform.network.populations, transform.population
    points = np.vstack([posterior.estimate.point, posterior.draws.point])
    offsets = transform.offsets(np.vstack([posterior.estimate.effects, posterior.draws.effects]))
    values = transform.circuit(points).own_values(homes, torch.tensor(offsets)).numpy()
    lower, upper = _interval_around(values[0], values[1:])
    columns = {"unit": pd.Index(recording.unit_ids), "population": pd.Index(names)[homes]}
    for axis in np.flatnonzero(transform.is_effect.any(0)):
        columns[VARYING[axis]] = values[0, :, axis]
        columns[f"{VARYING[axis]}_lower"] = lower[:, axis]
        columns[f"{VARYING[axis]}_upper"] = upper[:, axis]
    if chances is not None:
        columns["probability"] = chances[np.arange(len(homes)), homes]
        columns |= {f"probability_{name}": chances[:, k] for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def heterogeneity_table(
    transform: Transform, posterior: Posterior, random: np.random.Generator
) -> pd.DataFrame | None:
    """Return the table `parameter,log_bayes_factor,verdict` for each value whose spread is unknown.

    The factor compares the model with one in which the units are alike in that value alone.
    """
    asked = np.zeros(transform.is_effect.shape, dtype=bool)
    for slot in slots_of(transform.network):
        if slot.unknown and slot.array.endswith("_spread"):
            axis = VARYING.index(slot.array.removesuffix("_spread"))
            asked[transform.population == slot.position[0], axis] = True
    axes = np.flatnonzero(asked.any(0))
    if not len(axes):
        return None

    def evidence(alike: np.ndarray) -> float:
        full, held = posterior.approximation, alike[transform.is_effect]
        simpler = Approximation(full.likelihood, transform, posterior.selection, random, held)
        return full.bound - simpler.bound

    factors = np.array([evidence(asked & (np.arange(len(VARYING)) == axis)) for axis in axes])
    verdicts = np.where(factors > EVIDENT, VARIES, NO_SIGN).astype(object)
    if len(axes) > 1 and factors.max() <= EVIDENT and evidence(asked) > EVIDENT:
        verdicts[factors > -EVIDENT] = "cannot tell which varies"
    if np.bincount(transform.population).max() < 2:
        verdicts[:] = ONE_UNIT
    names = [VARYING[axis] for axis in axes]
    return pd.DataFrame({"parameter": names, "log_bayes_factor": factors, "verdict": [*verdicts]})
