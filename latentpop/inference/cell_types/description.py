"""From the posterior's draws to the circuit, its tables and its verdict."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import gaussian_filter1d

from latentpop.inference.cell_types.equations import Equations, lane_blocks
from latentpop.inference.cell_types.posterior import Posterior
from latentpop.inference.cell_types.stabilisation import Stability, judge, stability_of
from latentpop.inference.cell_types.units import draw_offsets
from latentpop.inference.findings import Stabilisation
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.epochs import BIN
from latentpop.inference.tables import AT_PRIOR, UNINFORMED, interval
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording
from latentpop.simulation.tables import clean_times
from latentpop.support.threads import in_threads

#: Draws that stand for the prior, and for a unit's posterior; and the points of a prior's curve.
_PRIOR_DRAWS, _UNIT_DRAWS, _POINTS = 4000, 400, 200


class Unknowns(NamedTuple):
    model: Network
    values: np.ndarray  # (draws, unknowns)
    parameters: pd.DataFrame
    priors: dict[str, tuple[np.ndarray, np.ndarray]]


def describe_unknowns(
    equations: Equations, posterior: Posterior, random: np.random.Generator
) -> Unknowns:
    """The estimate is the mode. Each range holds 90% of the prior, and every draw."""
    model, names = equations.model, list(equations.model.network.unknowns)
    every = model.values(np.vstack([posterior.mode.point.scores, posterior.scores]))[0]
    prior = model.values(random.standard_normal((_PRIOR_DRAWS, model.dimension)))[0]
    (estimate, values), (lower, upper) = (every[0], every[1:]), interval(every[1:])
    ends = np.vstack([interval(prior), every + 0.02 * abs(every), every - 0.02 * abs(every)])
    ranges = {
        name: (float(f"{column.min():.3g}"), float(f"{column.max():.3g}"))
        for name, column in zip(names, ends.T, strict=True)
    }
    # As ranks in the prior, which would be uniform, draws can be judged whatever their scale.
    ranks = (prior[:, None] < values).mean(0)
    is_loose = (ranks.std(0) > UNINFORMED / 12**0.5) & (abs(ranks.mean(0) - 0.5) < 1 / 12**0.5)
    table = {
        "name": names,
        "estimate": estimate,
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
        "flag": np.where(is_loose, AT_PRIOR, "").tolist(),
    }
    curves = {}
    for name, column in zip(names, prior.T, strict=True):
        density, edges = np.histogram(column, _POINTS, ranges[name], density=True)
        curves[name] = ((edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4))
    return Unknowns(model.with_ranges(ranges), values, pd.DataFrame(table), curves)


def unit_offsets(
    equations: Equations, posterior: Posterior, count: int, random: np.random.Generator
) -> np.ndarray:
    """(draws, units, VARYING) for the first `count` draws."""

    def draw(task: tuple[slice, np.random.Generator]) -> np.ndarray:
        block, own = task
        return draw_offsets(equations, posterior.scores[block], posterior.moments[block], 1, own)

    blocks = lane_blocks(min(count, len(posterior.scores)))
    return np.vstack(in_threads(draw, zip(blocks, random.spawn(len(blocks)), strict=True)))[:, 0]


def unit_table(
    equations: Equations, posterior: Posterior, recording: Recording, random: np.random.Generator
) -> pd.DataFrame:
    """The units' own values in the circuit at its estimate, with 90% intervals."""
    model, population, mode = equations.model, equations.recorded.population, posterior.mode
    scores = mode.point.scores[None]
    offsets = draw_offsets(equations, scores, mode.moments[None], _UNIT_DRAWS, random)[0]
    circuit = build_circuit(model.network, model.values(scores)[0]).repeated(_UNIT_DRAWS)
    values = circuit.own_values(population, torch.tensor(offsets)).numpy()
    columns: dict[str, Any] = {
        "unit": pd.Index(recording.unit_ids),
        "population": pd.Index(model.names)[population],
    }
    for axis in np.flatnonzero(circuit.varies.any(0)):
        name, own = VARYING[axis], values[..., axis]
        columns[name] = np.median(own, 0)
        columns[f"{name}_lower"], columns[f"{name}_upper"] = interval(own)
    return pd.DataFrame(columns)


def evoked_table(equations: Equations, posterior: Posterior) -> pd.DataFrame | None:
    """The recorded and the fitted mean response to each condition."""
    recorded, names, tables = equations.recorded, equations.model.names, []
    drawn = recorded.means_in(posterior.moments)
    columns = [recorded.moments.means, drawn.mean(0), *interval(drawn)]
    for place, condition in enumerate(recorded.epochs.conditions):
        rows, bins = slice(*recorded.edges[place : place + 2]), len(condition.epochs)
        table: dict[str, Any] = {
            "condition": place + 1,
            "trial": condition.trial,
            "repeats": condition.epochs.astype(int).repeat(len(names)),
            "time": clean_times(BIN * np.arange(bins), BIN).repeat(len(names)),
            "population": list(names) * bins,
        }
        for name, column in zip(("recorded", "rate", "lower", "upper"), columns, strict=True):
            table[name] = column[rows].ravel()
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True) if tables else None


def stability_of_draws(equations: Equations, posterior: Posterior, roles: Roles) -> Stability:
    model, is_excitatory = equations.model, np.isin(equations.model.names, roles.excitatory)
    values, rates = model.values(posterior.scores)

    def test(block: slice) -> Stability:
        return stability_of(
            build_circuit(model.network, values[block]), rates[block], is_excitatory
        )

    return Stability._make(
        map(np.concatenate, zip(*in_threads(test, lane_blocks(len(values))), strict=True))
    )


def stabilisation_of(draws: Stability, roles: Roles, *, converged: bool) -> Stabilisation | None:
    """None unless the circuit has both types of cell."""
    if not roles.excitatory or not roles.inhibitory:
        return None
    # Without a current into a known place, an input can mimic any coupling.
    return (
        judge(draws, converged=converged) if roles.targets else Stabilisation("cannot tell", None)
    )
