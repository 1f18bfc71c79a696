"""The tables of a fit by particles."""

import numpy as np
import pandas as pd
import torch

from latentpop.inference import tables
from latentpop.inference.particles.density import Density
from latentpop.inference.particles.posterior import Posterior
from latentpop.inference.particles.transform import Transform
from latentpop.inference.tables import EVIDENT, ONE_UNIT, SUGGESTIVE, flag_of, interval, summary
from latentpop.model.network import slots_of
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording


def parameter_table(transform: Transform, posterior: Posterior) -> pd.DataFrame:
    """Return the table `name,estimate,lower,upper,flag` of the unknowns, with 90% intervals."""
    values = transform.values_at(posterior.draws.point)
    estimate, (lower, upper) = transform.values_at(posterior.estimate.point), interval(values)
    columns = {"name": transform.names, "estimate": estimate, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"flag": _flags(transform, values)})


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
    names, homes, draws = transform.network.populations, transform.population, posterior.draws
    offsets = torch.tensor(transform.offsets(draws.effects))
    own = summary(transform.circuit(draws.point).own_values(homes, offsets).numpy())
    values = {VARYING[axis]: own[..., axis] for axis in np.flatnonzero(transform.is_effect.any(0))}
    return tables.unit_table(recording.unit_ids, names, homes, values, chances)


def heterogeneity_table(transform: Transform, posterior: Posterior) -> pd.DataFrame | None:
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
        full = posterior.density
        simpler = Density(full.emulator, transform, full.selection, alike[transform.is_effect])
        return posterior.log_evidence - posterior.sampler(simpler).log_evidence

    factors = {VARYING[axis]: evidence(asked & (np.arange(len(VARYING)) == axis)) for axis in axes}
    table = tables.heterogeneity_table(factors, transform.population)
    if len(axes) > 1 and max(factors.values()) < SUGGESTIVE and evidence(asked) > EVIDENT:
        is_open = (table["log_bayes_factor"] > -EVIDENT) & (table["verdict"] != ONE_UNIT)
        table.loc[is_open, "verdict"] = "cannot tell which varies"
    return table
