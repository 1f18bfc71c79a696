"""The unit effects: each recorded unit's threshold and gain, given the circuit.

Groups that are too small to affect the circuit ride along on a grid of both values. A unit's spikes
at rest and under the stimuli then give its posterior on that grid.
"""

from itertools import product

import numpy as np
import pandas as pd
import torch

from latentpop.inference.cell_types.equations import COARSE_STEP, Equations, come_to_rest, vectors
from latentpop.inference.cell_types.posterior import Posterior
from latentpop.inference.tables import interval
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation import scheme
from latentpop.support.threads import in_threads

#: The grid that is simulated, in sds of the spreads, and the places of its axes among the offsets.
_THRESHOLDS, _GAINS = np.linspace(-4, 4, 9), np.linspace(-3, 3, 5)
_AXES = [VARYING.index("threshold"), VARYING.index("weight")]


def unit_offsets(
    equations: Equations, posterior: Posterior, random: np.random.Generator
) -> np.ndarray:
    """Draw the offsets (draws, units, VARYING) once for each of the posterior's first draws."""

    def draw(task: tuple[slice, np.random.Generator]) -> np.ndarray:
        rows, stream = task
        return _draw_offsets(equations, posterior.scores[rows], posterior.moments[rows], 1, stream)

    parts = vectors(min(equations.settings.filter_draws, len(posterior.scores)))
    return np.vstack(in_threads(draw, zip(parts, random.spawn(len(parts)), strict=True)))[:, 0]


def unit_table(
    equations: Equations, posterior: Posterior, random: np.random.Generator
) -> pd.DataFrame:
    """Tabulate each unit's values in the circuit at its estimate, with 90% intervals."""
    model, scores, count = equations.model, posterior.centre[None], equations.settings.unit_draws
    offsets = _draw_offsets(equations, scores, posterior.mode.moments[None], count, random)[0]
    circuit = build_circuit(model.network, model.values(scores)[0]).repeated(count)
    values = circuit.own_values(equations.recorded.population, torch.tensor(offsets)).numpy()
    columns = {}
    for axis in np.flatnonzero(circuit.varies.any(0)):
        name, drawn = VARYING[axis], values[..., axis]
        columns[name] = np.median(drawn, 0)
        columns[f"{name}_lower"], columns[f"{name}_upper"] = interval(drawn)
    return pd.DataFrame(columns)


def _with_grid(circuit: Circuit, neurons: float = 0.002) -> scheme.Groups:
    """Return the circuit's groups, and then each population's grid of groups of such `neurons`."""
    usual = scheme.split_populations(circuit, COARSE_STEP, scheme.SIMULATION_POINTS)
    count = circuit.size.shape[1]
    nodes = np.zeros((len(_THRESHOLDS) * len(_GAINS), len(VARYING)))
    nodes[:, _AXES] = [*product(_THRESHOLDS, _GAINS)]
    population = np.arange(count).repeat(len(nodes))
    offsets = circuit.offset_sd[:, population] * torch.tensor(np.tile(nodes, (count, 1)))
    grid = scheme.build_membranes(circuit, COARSE_STEP, population, offsets)
    sizes = torch.cat([usual.size, torch.full_like(grid.decay, neurons)], 1)
    both = (torch.cat(pair, 1) for pair in zip(usual.membranes, grid, strict=True))
    return scheme.Groups(np.append(usual.population, population), sizes, scheme.Membranes(*both))


def _interpolation(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(fine, coarse, column) for column in np.eye(len(coarse))])


def _draw_offsets(
    equations: Equations,
    scores: np.ndarray,
    moments: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Draw (sets, count, units, VARYING) for up to LANES circuits with these noisy `moments`."""
    recorded, (values, rates) = equations.recorded, equations.model.values(scores)
    circuit = build_circuit(equations.model.network, values)
    rested = come_to_rest(circuit, rates, _with_grid(circuit))
    by_group = equations.group_means(rested)[0]
    shape = (*by_group.shape[:2], len(recorded.rates), len(_THRESHOLDS), len(_GAINS))
    grid = by_group[..., -np.prod(shape[2:]) :].reshape(shape)
    # Noise is taken to scale every neuron's rate as it does the population's.
    grid = grid * (recorded.means_in(moments) / (by_group @ rested.shares + 1e-9))[..., None, None]
    seconds = np.stack([0 * recorded.driven, recorded.driven])
    seconds[0, 0] = recorded.seconds[0]
    expected = np.log(np.einsum("crk,srktg->skctg", seconds, grid) + 1e-9)
    thresholds, gains = np.linspace(-4, 4, 321), np.linspace(-3, 3, 61)  # a finer grid
    expected = _interpolation(thresholds, _THRESHOLDS) @ expected
    expected = (expected @ _interpolation(gains, _GAINS).T).reshape(*expected.shape[:3], -1)

    nodes = np.array([*product(thresholds, gains)])
    plain = -np.exp(expected).sum(2) - (nodes**2).sum(1) / 2
    drawn = np.zeros((len(scores), count, len(recorded.population), len(VARYING)))
    for place, (unit, k) in product(range(len(scores)), enumerate(recorded.population)):
        log_density = recorded.spikes[:, unit] @ expected[place, k] + plain[place, k]
        mass = np.cumsum(np.exp(log_density - log_density.max()))
        drawn[place, :, unit][:, _AXES] = nodes[mass.searchsorted(mass[-1] * random.random(count))]
    sds = (circuit.offset_sd.numpy() * circuit.varies)[:, recorded.population]
    return drawn * sds[:, None]
