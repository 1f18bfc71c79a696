"""The subpopulations that stand for the neurons of a circuit with [switching] or recovery.

In one state, a neuron's threshold, gain and preference add up to one normal offset. With the jumps
of its recovery that leaves a few axes, along which the rate is close to log-normal, so that a few
excitable neurons fire most spikes. A small product rule misses those. So nodes are picked one by
one, with positive weights, until they give the mean rate of the renewal formula at every input.
Each node is then split over the latencies.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.special import ndtri
from scipy.stats import norm, qmc

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.scheme import Groups, build_membranes, quadrature, split_populations
from latentpop.simulation.tuning import Traits, Tuning, build_tuning, levels_of

#: The relative error in the mean rates at which a rule is complete, and its most nodes.
_TOLERANCE, _MOST_NODES = 0.01, 24
#: How much an error in an axis's mean or variance counts, against one in a rate.
_MOMENT_WEIGHT = 0.1
#: Mean log hazards (of Hz) at which the rates are matched: whatever the circuit's input may be.
_INPUTS = np.arange(-6, 6.1, 1.5)
#: And by how many softnesses the reset lies above the free voltage, as it does under inhibition.
_RESET_GAPS = (0.0, 3.0)
#: Log hazards at which the renewal formula is tabulated, one apart.
_TABULATED = np.arange(-10.0, 17.0)
#: Candidates: scores of the offset, which reach further on the excitable side, by sets of jumps.
_OFFSET_SCORES, _JUMP_SAMPLES = np.arange(-4, 6.6, 0.5), 512
#: About this many pairs of opposite latencies are shared among the nodes.
_LATENCY_PAIRS = 12


class Cell(NamedTuple):
    """What a population's rule depends on. Potentials are in softnesses and times in seconds."""

    offset_sd: tuple[float, ...]  # a few values that span the states
    jump: tuple[float, ...]
    tau: tuple[float, ...]
    scatter: tuple[float, ...]  # (modes * traces,)
    tau_mem: float
    dead_time: float
    has_latency: bool


class Rule(NamedTuple):
    """Nodes, in sds of each spread, and the shares of the neurons that they stand for."""

    offset: np.ndarray  # (nodes,)
    recovery: np.ndarray  # (nodes, traces)
    latency: np.ndarray  # (nodes,)
    weight: np.ndarray  # (nodes,)


def split_circuit(circuit: Circuit, step: float, points: int) -> tuple[Groups, Tuning | None]:
    """The groups of any circuit, and their tuning if it has [switching] or recovery.

    The parameter sets of a batch share the rule of their mean, each scaled by its own spreads.
    """
    if not circuit.has_switching_or_recovery:
        return split_populations(circuit, step, points), None
    offset_sd = torch.sqrt(
        (circuit.spread[..., :1] ** 2 + circuit.preference_spread[..., None] ** 2)
        + (circuit.gain_spread[..., None] * levels_of(circuit)[1]) ** 2
    )
    rules, membranes = [], []
    for k, varies in enumerate(circuit.varies):
        rule = choose_rule(_describe_cell(circuit, offset_sd, k, step))
        # The threshold's spread is part of the offset. The membrane's are crossed with the rule.
        nodes, weights = quadrature(varies & (np.array(VARYING) != "threshold"), points)
        own, other = np.indices((len(rule.weight), len(weights))).reshape(2, -1)
        rule = Rule(*(part[own] for part in rule))
        rules.append(rule._replace(weight=rule.weight * weights[other]))
        membranes.append(nodes[other])

    group, tensor = (
        np.repeat(np.arange(len(rules)), [*map(len, membranes)]),
        circuit.size.new_tensor,
    )
    offset, recovery, latency, weight = (
        tensor(np.concatenate(p)) for p in zip(*rules, strict=True)
    )
    traits = Traits(
        gain=torch.ones_like(circuit.size[:, group]),
        latency=circuit.latency_spread[:, group] * latency,
        preference=offset_sd[:, group] * offset[:, None],
        recovery_jump=circuit.recovery_jump[:, group]
        + (recovery[:, None] @ circuit.recovery_scatter[:, group])[..., 0, :],
    )
    offsets = circuit.offset_sd[:, group] * tensor(np.concatenate(membranes))
    size = circuit.size[:, group] * weight
    groups = Groups(group, size, build_membranes(circuit, step, group, offsets))
    return groups, build_tuning(circuit, step, group, traits)


def _describe_cell(circuit: Circuit, offset_sd: torch.Tensor, k: int, step: float) -> Cell:
    def mean(values: torch.Tensor) -> tuple[float, ...]:
        # Rounded, so that a batch of equal sets has the very rule of one.
        return tuple(float(f"{x:.4g}") for x in values[:, k].mean(0).flatten().tolist())

    softness = circuit.softness[..., None]
    sds = mean(offset_sd / softness)
    return Cell(
        offset_sd=tuple(np.unique(np.linspace(min(sds), max(sds), 3)).tolist()),
        jump=mean(circuit.recovery_jump / softness),
        tau=mean(circuit.recovery_tau),
        scatter=mean(circuit.recovery_scatter / softness[..., None]),
        tau_mem=mean(circuit.tau_mem)[0],
        dead_time=max(*mean(circuit.refractory), step),
        has_latency=mean(circuit.latency_spread)[0] > 0,
    )


def _scatter_of(cell: Cell) -> np.ndarray:
    return np.reshape(cell.scatter, (len(cell.jump), len(cell.jump)))


@lru_cache(maxsize=256)
def choose_rule(cell: Cell) -> Rule:
    """Few nodes that have the population's mean rate at every input, and about its moments."""
    scores = _OFFSET_SCORES if max(cell.offset_sd) > 0 else np.zeros(1)
    recovery, recovery_weight = _sample_jumps(_scatter_of(cell).any(1))
    density = np.outer(norm.pdf(scores), recovery_weight).ravel()
    inputs = _INPUTS[:, None, None] + np.outer(cell.offset_sd, scores)
    tables = [_renewal_rates(cell, recovery, inputs.ravel(), gap) for gap in _RESET_GAPS]
    rates = np.reshape(tables, (-1, len(density)))
    rates /= (rates @ density / density.sum())[:, None]

    candidates = np.column_stack(
        [scores.repeat(len(recovery)), np.tile(recovery, (len(scores), 1))]
    )
    axes = candidates[:, candidates.any(0)].T
    # Each row has the mean `target` over the population.
    moments = _MOMENT_WEIGHT * np.vstack([axes, axes**2 - 1])
    features = np.vstack([rates, np.full(len(density), 10.0), moments])
    target = np.concatenate([np.ones(len(rates)), [10.0], np.zeros(len(moments))])
    chosen, weight = _pick_nodes(features, target, density)

    weight, latency = weight / weight.sum(), np.zeros(len(chosen))
    if cell.has_latency:
        node, latency, share = _spread_latencies(rates[:, chosen].mean(0) * weight)
        chosen, weight = chosen[node], weight[node] * share
    return Rule(candidates[chosen, 0], candidates[chosen, 1:], latency, weight)


def _sample_jumps(varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Even points (points, traces) and their weights, for standard normals where `varies`."""
    axes = int(varies.sum())
    if not axes:
        return np.zeros((1, len(varies))), np.ones(1)
    # Drawn too wide, since the tails count for most. With many axes that would starve the middle.
    width = 1 + 1.6 / max(axes, 3)
    scores = ndtri(qmc.Sobol(axes, seed=0).random(_JUMP_SAMPLES)) * width
    weights = np.exp(-(scores**2).sum(1) * (1 - width**-2) / 2)
    return scores @ np.eye(len(varies))[varies], weights


def _renewal_rates(cell: Cell, recovery: np.ndarray, inputs: np.ndarray, gap: float) -> np.ndarray:
    """Steady rates (inputs, points) in Hz, at log hazards `inputs` and the scores `recovery`.

    The reset adds `gap` to the log hazard, which then fades. These rates only choose and weigh the
    nodes; the simulation gives the nodes their true ones.
    """
    edges = np.geomspace(cell.dead_time, cell.dead_time + 6 * max((cell.tau_mem, *cell.tau)), 32)
    ages = np.sqrt(edges[1:] * edges[:-1])
    jumps = np.array(cell.jump) + recovery @ _scatter_of(cell)
    raised = jumps @ np.exp(-ages / np.array(cell.tau)[:, None])
    raised -= gap * np.exp((cell.dead_time - ages) / cell.tau_mem)
    free = np.exp(_TABULATED)[:, None]
    hazard = free[..., None] * np.exp(-raised.clip(-50, 50))
    exposure = hazard * np.diff(edges)
    survival = np.exp(-np.pad(exposure.cumsum(-1), ((0, 0), (0, 0), (1, 0))).clip(max=100))
    waited = (survival[..., :-1] * -np.expm1(-exposure) / hazard).sum(-1)
    table = -np.log(cell.dead_time + waited + survival[..., -1] / free)

    # Below the table a rate goes on falling with its hazard, and above it has saturated.
    place = (inputs - _TABULATED[0]).clip(-100, len(table) - 1)
    row = np.floor(place).astype(int).clip(0, len(table) - 2)
    return np.asarray(np.exp(table[row] + (place - row)[:, None] * np.diff(table, axis=0)[row]))


def _pick_nodes(
    features: np.ndarray, target: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Columns of `features` (rows, candidates), and positive weights that sum them to `target`.

    Each turn adds the column that takes most off the squared error (orthogonal least squares).
    """
    # Of columns that do about as well, a likely neuron is better: it also fits what no row asks.
    preference = (density / density.max()) ** 0.05
    lengths = (features**2).sum(0)
    chosen, weights, error = np.zeros(0, int), np.zeros(0), target
    for _ in range(3 * _MOST_NODES):
        known = np.linalg.qr(features[:, chosen])[0].T @ features
        novelty = np.maximum(lengths - (known**2).sum(0), 1e-10 * lengths)
        chosen = np.append(chosen, np.argmax(preference * (error @ features) / np.sqrt(novelty)))
        scale = np.sqrt(lengths[chosen])
        weights = nnls(features[:, chosen] / scale, target, maxiter=1000)[0] / scale
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        error = target - features[:, chosen] @ weights
        if abs(error).max() < _TOLERANCE or len(chosen) == _MOST_NODES:
            break
    return chosen, weights


def _spread_latencies(spikes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split nodes that fire these shares of the `spikes` into pairs of opposite latencies.

    Returns each part's node, its latency in sds, and its share of the node. A busy node has more
    pairs, and those of all nodes interleave, so that the latencies of the spikes are near normal.
    """
    pairs = np.maximum(np.round(_LATENCY_PAIRS * spikes / spikes.sum()), 1).astype(int)
    node = np.repeat(np.arange(len(pairs)), pairs)
    turn = np.arange(len(node)) - (pairs.cumsum() - pairs)[node]
    node = node[np.argsort((turn + 0.5) / pairs[node], kind="stable")]
    shares = (spikes / pairs)[node] / spikes.sum()
    middles = ndtri(0.5 + (shares.cumsum() - shares / 2).clip(max=0.999) / 2)
    latency = middles / np.sqrt(shares @ middles**2)
    return np.tile(node, 2), np.concatenate([-latency, latency]), np.tile(0.5 / pairs[node], 2)
