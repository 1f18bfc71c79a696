"""The network and the tables that describe the posterior's draws."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from latentpop.inference.cell_types.equations import Equations
from latentpop.inference.cell_types.posterior import Posterior
from latentpop.inference.stimuli.epochs import BIN
from latentpop.inference.tables import AT_PRIOR, UNINFORMED, interval
from latentpop.model.network import Network
from latentpop.simulation.tables import clean_times


def describe_unknowns(
    equations: Equations, posterior: Posterior, random: np.random.Generator
) -> tuple[Network, np.ndarray, pd.DataFrame, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Return the network, its draws (draws, unknowns), `Fit.parameters` and `Fit.priors`.

    The estimate is the `centre`. Each range of the network holds 90% of the prior, and every draw.
    """
    model, names = equations.model, list(equations.model.network.unknowns)
    every = model.values(np.vstack([posterior.centre, posterior.scores]))[0]
    scores = random.standard_normal((equations.settings.prior_draws, model.dimension))
    prior = model.values(scores)[0]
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
        "lower": lower,
        "upper": upper,
        "flag": np.where(is_loose, AT_PRIOR, "").tolist(),
    }
    curves, points = {}, 200
    for name, column in zip(names, prior.T, strict=True):
        density, edges = np.histogram(column, points, ranges[name], density=True)
        curves[name] = ((edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4))
    return model.with_ranges(ranges), values, pd.DataFrame(table), curves


def evoked_table(equations: Equations, posterior: Posterior) -> pd.DataFrame | None:
    """Tabulate the recorded and the fitted mean response to each condition, as in `Fit.evoked`."""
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
