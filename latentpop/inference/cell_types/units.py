"""Each recorded unit's own threshold and gain, given the circuit.

Groups that are too small to affect the circuit ride along on a grid of both values. A unit's spikes
at rest and under the stimuli then give its posterior on that grid.
"""

from itertools import product

import numpy as np
import torch

from latentpop.inference.cell_types.equations import COARSE_STEP, Equations, come_to_rest
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.scheme import (
    SIMULATION_POINTS,
    Groups,
    Membranes,
    build_membranes,
    split_populations,
)

#: In sds of the spreads: the grid that is simulated, and the one to which it is interpolated.
_THRESHOLDS, _GAINS = np.linspace(-4, 4, 9), np.linspace(-3, 3, 5)
_FINE_THRESHOLDS, _FINE_GAINS = np.linspace(-4, 4, 321), np.linspace(-3, 3, 61)
_NEURONS = 0.002  # in each group of the grid
_AXES = [VARYING.index("threshold"), VARYING.index("weight")]


def _with_grid(circuit: Circuit) -> Groups:
    """The circuit's own groups, and then the grid of each population."""
    own, count = split_populations(circuit, COARSE_STEP, SIMULATION_POINTS), circuit.size.shape[1]
    nodes = np.zeros((len(_THRESHOLDS) * len(_GAINS), len(VARYING)))
    nodes[:, _AXES] = [*product(_THRESHOLDS, _GAINS)]
    population = np.arange(count).repeat(len(nodes))
    offsets = circuit.offset_sd[:, population] * torch.tensor(np.tile(nodes, (count, 1)))
    membranes = build_membranes(circuit, COARSE_STEP, population, offsets)
    return Groups(
        np.append(own.population, population),
        torch.cat([own.size, torch.full_like(membranes.decay, _NEURONS)], 1),
        Membranes._make(torch.cat(pair, 1) for pair in zip(own.membranes, membranes, strict=True)),
    )


def _interpolation(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(fine, coarse, column) for column in np.eye(len(coarse))])


def draw_offsets(
    equations: Equations,
    scores: np.ndarray,
    moments: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """(sets, count, units, VARYING) for up to LANES circuits, which have these noisy `moments`."""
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
    expected = _interpolation(_FINE_THRESHOLDS, _THRESHOLDS) @ expected
    expected = (expected @ _interpolation(_FINE_GAINS, _GAINS).T).reshape(*expected.shape[:3], -1)

    nodes = np.array([*product(_FINE_THRESHOLDS, _FINE_GAINS)])
    plain = -np.exp(expected).sum(2) - (nodes**2).sum(1) / 2
    drawn = np.zeros((len(scores), count, len(recorded.population), len(VARYING)))
    for place, (unit, k) in product(range(len(scores)), enumerate(recorded.population)):
        log_density = recorded.spikes[:, unit] @ expected[place, k] + plain[place, k]
        mass = np.cumsum(np.exp(log_density - log_density.max()))
        drawn[place, :, unit][:, _AXES] = nodes[mass.searchsorted(mass[-1] * random.random(count))]
    sds = (circuit.offset_sd.numpy() * circuit.varies)[:, recorded.population]
    return drawn * sds[:, None]
