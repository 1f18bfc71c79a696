"""Few nodes that stand for a population's neurons under [switching] or recovery.

Rates are close to log-normal, so that a few excitable neurons fire most spikes. A small product
rule misses those. So nodes are picked one by one from many candidates, with positive weights, until

    sum(weight rate(node, input)) = the mean over all neurons of rate(neuron, input)

at every input, where the rate is that of `renewal`. Each node then gets its latencies.

In one state, a neuron's threshold, gain and preference add up to one normal offset, and the
candidates lie on a grid of it. Homeostasis ties all these together, so the candidates must then be
whole neurons. That would serve any population, but takes more nodes for larger errors.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
import torch
from scipy.optimize import nnls
from scipy.special import logsumexp, ndtri

from latentpop.simulation.renewal import balance

#: The relative error in the mean rates at which a rule is complete, and its most nodes.
_TOLERANCE, _MOST_NODES = 0.01, 24
#: How much an error in an axis's mean or variance counts, against one in a rate.
_MOMENT_WEIGHT = 0.1
#: Mean log hazards (of Hz) at which the rates are matched: whatever the circuit's input may be.
_INPUTS = np.arange(-6, 6.1, 1.5)
#: They are also matched with the reset so many softnesses above the free voltage, as if inhibited.
_RESET_GAPS = (0.0, 3.0)
#: Log hazards at which the renewal formula is tabulated, one apart.
_TABULATED = np.arange(-10.0, 17.0)
#: Candidates pair each score of the offset (more of them excitable) with each sample of jumps.
_OFFSET_SCORES, _JUMP_SAMPLES = np.arange(-4, 6.6, 0.5), 512
#: About this many pairs of opposite latencies are shared among the nodes.
_LATENCY_PAIRS = 12
#: Whole neurons as candidates, and how much too wide their thresholds and other traits are drawn.
_NEURONS, _THRESHOLD_WIDTH, _TRAIT_WIDTH = 2048, 1.6, 1.25
#: What is added to their log hazards, whose mean is first brought within `_USUAL`.
_ADDED, _USUAL = np.array([-7, -5, -3, -1.5, 0, 1.5, 3, 5]), (-1, 3)
#: How much errors in single states count, and the least share of the spikes that weighs a state.
_STATE_WEIGHT, _LEAST_SHARE = 0.2, 0.002
#: Iterations in which the nodes' offsets are adjusted, and the cost of moving them.
_ITERATIONS, _STIFFNESS = 5, 0.003


class Homeostasis(NamedTuple):
    """This is what homeostatic shifts depend on, beside recovery. Potentials are in softnesses."""

    share: float
    log_hazard: tuple[float, ...]  # (states,) of the mean neuron
    occupancy: tuple[float, ...]  # (states,)
    threshold_sd: float
    gain_sd: tuple[float, ...]  # (states,) what one sd of the gain adds
    preference_sd: float


class Kind(NamedTuple):
    """A kind of neurons holds all that their rule depends on, in softnesses and seconds."""

    offset_sd: tuple[float, ...]  # (states,) from the threshold, the gain and the preference
    jump: tuple[float, ...]
    tau: tuple[float, ...]
    scatter: tuple[float, ...]  # (modes * traces,)
    tau_mem: float
    dead_time: float
    has_latency: bool
    homeostasis: Homeostasis | None  # None if it shifts no neuron

    @property
    def modes(self) -> np.ndarray:
        """This is what one sd of each mode adds to the jumps, (modes, traces)."""
        return np.reshape(self.scatter, (len(self.jump), len(self.jump)))


class Rule(NamedTuple):
    """A rule holds nodes, in sds of each spread, and the shares of the neurons they stand for."""

    threshold: np.ndarray  # (nodes,)
    gain: np.ndarray  # (nodes,)
    preference: np.ndarray  # (nodes, states)
    recovery: np.ndarray  # (nodes, traces)
    offset: np.ndarray  # (nodes, states) in units of `Kind.offset_sd`; homeostasis leaves it alone
    latency: np.ndarray  # (nodes,)
    weight: np.ndarray  # (nodes,)


@lru_cache(maxsize=256)
def choose_rule(kind: Kind) -> Rule:
    """Return few nodes that have the population's mean rate at any input, and near its moments."""
    rule, rates = _pick_neurons(kind, kind.homeostasis) if kind.homeostasis else _pick_offsets(kind)
    if not kind.has_latency:
        return rule
    node, latency, share = _spread_latencies(rates * rule.weight)
    rule = Rule(*(part[node] for part in rule))
    return rule._replace(latency=latency, weight=rule.weight * share)


def _pick_offsets(kind: Kind) -> tuple[Rule, np.ndarray]:
    """Return the rule for normal offsets, without latencies, and its relative rates (nodes,)."""
    sds = np.unique(np.linspace(min(kind.offset_sd), max(kind.offset_sd), 3))
    scores = _OFFSET_SCORES if sds.any() else np.zeros(1)
    recovery, recovery_weight = _sample_jumps(np.abs(kind.modes).sum(1) > 0)
    density = np.outer(scipy.stats.norm.pdf(scores), recovery_weight).ravel()
    inputs = _INPUTS[:, None, None] + np.outer(sds, scores)
    rates = _look_up(_tabulate(kind, recovery), inputs.reshape(-1, 1))[0].reshape(-1, len(density))
    rates /= (rates @ density / density.sum())[:, None]

    tiled = np.tile(recovery, (len(scores), 1))
    candidates = np.column_stack([scores.repeat(len(recovery)), tiled])
    chosen, weight = _match_means(rates, np.ones(len(rates)), candidates, density)
    none, states = np.zeros(len(chosen)), np.ones(len(kind.offset_sd))
    offset, recovery = np.outer(candidates[chosen, 0], states), candidates[chosen, 1:]
    rule = Rule(none, none, np.outer(none, states), recovery, offset, none, weight)
    return rule, rates[:, chosen].mean(0)


def _pick_neurons(kind: Kind, homeostasis: Homeostasis) -> tuple[Rule, np.ndarray]:
    """Return a rule of whole neurons, without latencies, and its relative rates (nodes,)."""
    scores, density = _sample_neurons(kind, homeostasis)
    shaping = 2 + len(kind.jump)
    threshold, gain, recovery, preference = np.split(scores, [1, 2, shaping], axis=1)
    typical = homeostasis.log_hazard - homeostasis.threshold_sd * threshold
    occupancy = np.array(homeostasis.occupancy)
    log_hazard = typical + gain * homeostasis.gain_sd + homeostasis.preference_sd * preference
    jumps = kind.jump + recovery @ kind.modes
    given = (typical, log_hazard, kind.jump, jumps, kind.tau, occupancy)
    shift = balance(*(torch.tensor(np.array(part)) for part in given)).numpy()
    usual = logsumexp(homeostasis.log_hazard, b=occupancy)
    added = _ADDED + np.clip(usual, *_USUAL) - usual
    inputs = added[:, None, None] + log_hazard.T + homeostasis.share * shift

    table = _tabulate(kind, recovery)
    rates = _look_up(table, inputs)[0].reshape(-1, *inputs.shape[1:])
    means = rates @ density
    spikes = means * occupancy / (means @ occupancy)[:, None]
    rates /= means[..., None]
    overall = np.einsum("is,isn->in", spikes, rates)
    by_state = _STATE_WEIGHT * np.sqrt(spikes + _LEAST_SHARE)[..., None] * rates
    # In states that are briefer than its intervals, a neuron follows its mean hazard instead.
    blurred = _look_up(table, logsumexp(inputs, 1, occupancy[:, None]))[0].reshape(overall.shape)
    blurred /= (blurred @ density)[:, None]
    rows = np.vstack([overall, blurred, by_state.reshape(-1, len(density))])
    chosen, weight = _match_means(rows, rows @ density, scores[:, :shaping], density)

    offset = _adjust_offsets(kind, table[..., chosen], inputs[..., chosen], weight, means)
    traits = (threshold[chosen, 0], gain[chosen, 0], preference[chosen], recovery[chosen])
    return Rule(*traits, offset, np.zeros(len(chosen)), weight), overall[:, chosen].mean(0)


def _adjust_offsets(
    kind: Kind, table: np.ndarray, inputs: np.ndarray, weight: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Return small offsets with which nodes have the `means` (gaps * inputs, states) in Hz.

    The weights alone are too few to suit many states. `inputs` (inputs, states, nodes) are the
    nodes' log hazards. Each state is a problem of least squares, which Gauss-Newton solves.
    """
    sd, offset = np.array(kind.offset_sd)[:, None], np.zeros(inputs.shape[1:])
    for _ in range(_ITERATIONS):
        rates, slopes = (p.reshape(*means.shape, -1) for p in _look_up(table, inputs + sd * offset))
        reached = rates @ weight
        spikes = rates * weight / reached[..., None]
        jacobian, error = (spikes * slopes * sd).swapaxes(0, 1), np.log(means / reached).T
        # A busy node is held harder, or it would take all the change.
        stiffness = _STIFFNESS * (spikes.sum(0) + 0.2 * len(means) / len(weight))
        curvature = jacobian.mT @ jacobian + stiffness[..., None] * np.eye(len(weight))
        pull = jacobian.mT @ error[..., None] - (stiffness * offset)[..., None]
        offset += np.linalg.solve(curvature, pull)[..., 0].clip(-0.4, 0.4)
    return offset.T


def _sample_neurons(kind: Kind, homeostasis: Homeostasis) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread scores (neurons, axes) and their weights, which add up to 1.

    The axes are the threshold, the gain, the modes of recovery and the states' preferences.
    """
    states, modes = len(homeostasis.occupancy), np.abs(kind.modes).sum(1) > 0
    preferences = [homeostasis.preference_sd] * states
    varies = np.r_[homeostasis.threshold_sd, any(homeostasis.gain_sd), modes, preferences] > 0
    # As in `_sample_jumps`, many wide axes would starve the middle.
    wide = 1 + (_TRAIT_WIDTH - 1) * 5 / max(1 + modes.sum(), 5)
    width = np.r_[_THRESHOLD_WIDTH, [wide] * (1 + len(modes)), np.ones(states)][varies]
    scores = ndtri(scipy.stats.qmc.Sobol(len(width), seed=0).random(_NEURONS)) * width
    weights = np.exp(-(scores**2) @ (1 - width**-2) / 2)
    weights /= weights.sum()
    # Among many axes some pairs are correlated, which would bias the rate in single states.
    scores -= weights @ scores
    factor = np.linalg.cholesky(scores.T * weights @ scores)
    return scores @ np.linalg.inv(factor).T @ np.eye(len(varies))[varies], weights


def _sample_jumps(varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread scores (points, traces), normal where `varies`, and their weights."""
    axes = int(varies.sum())
    if not axes:
        return np.zeros((1, len(varies))), np.ones(1)
    # Drawn too wide, since the tails count for most. With many axes that would starve the middle.
    width = 1 + 1.6 / max(axes, 3)
    scores = ndtri(scipy.stats.qmc.Sobol(axes, seed=0).random(_JUMP_SAMPLES)) * width
    weights = np.exp(-(scores**2).sum(1) * (1 - width**-2) / 2)
    return scores @ np.eye(len(varies))[varies], weights


def _tabulate(kind: Kind, recovery: np.ndarray) -> np.ndarray:
    """Return steady log rates (gaps, tabulated, points) at the scores `recovery` (points, modes).

    The reset adds a gap to the log hazard, which then fades. These rates only choose and weigh the
    nodes; the simulation gives the nodes their true ones.
    """
    edges = np.geomspace(kind.dead_time, kind.dead_time + 6 * max((kind.tau_mem, *kind.tau)), 32)
    ages = np.sqrt(edges[1:] * edges[:-1])
    raised = (kind.jump + recovery @ kind.modes) @ np.exp(-ages / np.array(kind.tau)[:, None])
    gaps = np.outer(_RESET_GAPS, np.exp((kind.dead_time - ages) / kind.tau_mem))
    factors = np.exp(-(raised.T[:, None] - gaps.T[..., None]).clip(-50, 50))
    free = np.exp(_TABULATED)[:, None]
    waited, survival = np.zeros(1), np.ones(1)
    for factor, width in zip(factors, np.diff(edges), strict=True):
        hazard = free * factor[:, None]
        fired = survival * -np.expm1(-(hazard * width).clip(max=50))
        waited, survival = waited + fired / hazard, survival - fired
    return np.asarray(-np.log(kind.dead_time + waited + survival / free))


def _look_up(table: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rates (Hz) and their logs' slopes, (gaps, ..., points), at log hazards `inputs`."""
    # Below the table a rate goes on falling with its hazard, and above it has saturated.
    place = (inputs - _TABULATED[0]).clip(-100, len(_TABULATED) - 1)
    row = np.floor(place).astype(int).clip(0, len(_TABULATED) - 2)
    index = row * table.shape[-1] + np.arange(table.shape[-1])
    low, slope = (p.reshape(len(p), -1).take(index, 1) for p in (table, np.diff(table, axis=1)))
    return np.exp(low + (place - row) * slope), slope


def _match_means(
    rates: np.ndarray, means: np.ndarray, scores: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick candidates and weights, adding up to 1, with the `means` of `rates` (rows, candidates).

    Their `scores` (candidates, axes) keep about the mean and variance of standard normals.
    """
    axes = scores[:, scores.any(0)].T
    moments = _MOMENT_WEIGHT * np.vstack([axes, axes**2 - 1])
    features = np.vstack([rates, np.full(len(density), 10.0), moments])
    target = np.concatenate([means, [10.0], np.zeros(len(moments))])
    chosen, weight = _pick_nodes(features, target, density)
    return chosen, weight / weight.sum()


def _pick_nodes(
    features: np.ndarray, target: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick columns of `features` (rows, candidates), and positive weights that give `target`.

    Each iteration adds the column that takes most off the squared error (orthogonal least squares).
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
    rank = np.arange(len(node)) - (pairs.cumsum() - pairs)[node]
    node = node[np.argsort((rank + 0.5) / pairs[node], kind="stable")]
    shares = (spikes / pairs)[node] / spikes.sum()
    middles = ndtri(0.5 + (shares.cumsum() - shares / 2).clip(max=0.999) / 2)
    latency = middles / np.sqrt(shares @ middles**2)
    return np.tile(node, 2), np.concatenate([-latency, latency]), np.tile(0.5 / pairs[node], 2)
