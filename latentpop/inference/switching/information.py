"""The Fisher information, which preconditions the optimiser and shapes the guide.

Units touch each other only through their population's parameters, so the matrix has the shape of
an arrow, and factorising it takes a time in proportion to the number of units.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.inference.markov.likelihood import HMM, Likelihood
from latentpop.inference.markov.renewal import MODES, TRACES
from latentpop.inference.switching.expectations import Expectations
from latentpop.inference.switching.model import Covariates, Design
from latentpop.inference.switching.smoothness import precision_at

#: The variance of the recurrent input per unit of loop gain, and of the synapse's effect on it.
#: They are rough, as the E-step does not measure them; both of their users learn the true scale.
_LOOP_VARIANCE, _SYNAPSE_VARIANCE = 0.003, 0.0003
#: The share of the information with known states that is mixed in. It keeps steps in bounds where
#: a few events must stand for the scores' products.
_COMPLETE = 0.03


class Arrow(NamedTuple):
    """Information on members' own parameters, and on those that the members of a group share."""

    own: Tensor  # (members, a) places in the vector
    shared: Tensor  # (groups, b) places
    group: Tensor  # (members,)
    own_block: Tensor  # (members, a, a)
    cross_block: Tensor  # (members, a, b)
    shared_block: Tensor  # (groups, b, b)


class _Root(NamedTuple):
    """x = root z for an arrow: the shared part first, and then the members' given that."""

    arrow: Arrow
    own: Tensor  # (members, a, a)
    regression: Tensor  # (members, a, b)
    shared: Tensor  # (groups, b, b)


class Covariance:
    """The inverse of the information plus a diagonal prior `precision`, as its square root."""

    def __init__(self, arrows: list[Arrow], precision: Tensor) -> None:
        self._roots = [_factorise(arrow, precision) for arrow in arrows]
        places = [part.ravel() for arrow in arrows for part in (arrow.own, arrow.shared)]
        self._order = torch.cat(places).argsort()

    def _join(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part.ravel() for part in parts])[self._order]

    def colour(self, white: Tensor) -> Tensor:
        """The root times a vector: standard normals get this covariance."""
        parts = []
        for arrow, own, regression, shared in self._roots:
            common = shared @ white[arrow.shared][..., None]
            parts += [own @ white[arrow.own][..., None] - regression @ common[arrow.group], common]
        return self._join(parts)

    def whiten_gradient(self, gradient: Tensor) -> Tensor:
        """The transposed root times a vector."""
        parts = []
        for arrow, own, regression, shared in self._roots:
            local = gradient[arrow.own][:, None]
            common = gradient[arrow.shared][:, None].index_add(0, arrow.group, -local @ regression)
            parts += [local @ own, common @ shared]
        return self._join(parts)

    def variances(self) -> Tensor:
        parts = []
        for arrow, own, regression, shared in self._roots:
            passed = regression @ shared[arrow.group]
            parts += [(own**2).sum(2) + (passed**2).sum(2), (shared**2).sum(2)]
        return self._join(parts)

    def log_determinant(self) -> Tensor:
        """Of the root, which is half that of the covariance."""
        blocks = [block for root in self._roots for block in (root.own, root.shared)]
        return torch.stack([block.diagonal(0, 1, 2).log().sum() for block in blocks]).sum()


def _inverse_root(matrices: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrices).mT, identity, upper=True)


def _factorise(arrow: Arrow, precision: Tensor) -> _Root:
    own = _inverse_root(arrow.own_block + torch.diag_embed(precision[arrow.own]))
    half = own.mT @ arrow.cross_block
    schur = arrow.shared_block.index_add(0, arrow.group, -half.mT @ half)
    shared = _inverse_root(schur + torch.diag_embed(precision[arrow.shared]))
    return _Root(arrow, own, own @ half, shared)


def _arrow(
    own: np.ndarray,
    shared: np.ndarray,
    group: np.ndarray,
    information: np.ndarray,
    by_own: np.ndarray,
    by_shared: np.ndarray,
) -> Arrow:
    """From each member's `information` on some outputs, and the Jacobians of those."""
    left = by_own.swapaxes(1, 2) @ information
    pooled = np.zeros((len(shared), shared.shape[1], shared.shape[1]))
    np.add.at(pooled, group, by_shared.swapaxes(1, 2) @ information @ by_shared)
    parts = (own, shared, group, left @ by_own, left @ by_shared, pooled)
    return Arrow._make(map(torch.from_numpy, parts))


def _unit_arrow(
    design: Design, covariates: Covariates, on_rates: np.ndarray, intervals: np.ndarray
) -> Arrow:
    """A unit's outputs are its log rate in each state and its recovery's jumps."""
    places, home, spikes = design.places, design.population, on_rates.sum(2)
    (units, states), traces = spikes.shape, len(TRACES)
    rates, jumps = slice(states), slice(states, None)
    shares = (intervals + 1e-3) / (intervals + 1e-3).sum(1, keepdims=True)
    information = np.zeros((units, states + traces, states + traces))
    information[:, rates, rates] = on_rates
    information[:, rates, jumps] = -spikes[:, :, None] * (shares @ TRACES.T)[:, None]
    information[:, jumps, rates] = information[:, rates, jumps].swapaxes(1, 2)
    weights = spikes.sum(1, keepdims=True) * shares
    information[:, jumps, jumps] = (TRACES * weights[:, None]) @ TRACES.T

    identity = np.tile(np.eye(states + traces), (units, 1, 1))
    every = np.tile(np.arange(states + traces) < states, (units, 1))[..., None]
    by_effects = identity - every * covariates.slopes[:, None]
    by_effects[:, jumps, jumps] = MODES.T
    by_gain = by_effects[..., rates] @ covariates.profile[home, :, None]
    by_own = np.dstack([every, by_gain, by_effects])
    by_shared = np.dstack([every, identity])
    own = np.column_stack([places.rate, places.gain, places.preference, places.unit_recovery])
    shared = np.column_stack([places.log_rate, places.level, places.recovery])
    return _arrow(own, shared, home, information, by_own, by_shared)


def _multinomial(counts: np.ndarray) -> np.ndarray:
    """The information (..., n, n) on the log odds behind `counts` (..., n)."""
    outer = counts[..., None] * counts[..., None, :] / (counts.sum(-1)[..., None, None] + 1e-12)
    return counts[..., None] * np.eye(counts.shape[-1]) - outer


def _switch_arrow(design: Design, distances: np.ndarray, information: np.ndarray) -> Arrow:
    """The members are the rows of the transition matrix."""
    moves = 1 - np.eye(design.states)
    by_own = np.tile(np.eye(design.states), (design.states, 1, 1))
    by_shared = np.dstack([moves, -moves * distances, (by_own - by_own.swapaxes(0, 1)) / 2])
    shared = np.append(design.places.mobility, design.places.weight)[None]
    group = np.zeros(design.states, np.int64)
    return _arrow(design.places.switch, shared, group, information, by_own, by_shared)


def _blocks(places: np.ndarray, information: np.ndarray) -> Arrow:
    """Independent blocks, (blocks, n) and (blocks, n, n)."""
    count, size = places.shape
    parts = (
        *(places, np.zeros((1, 0), np.int64), np.zeros(count, np.int64)),
        *(information, np.zeros((count, size, 0)), np.zeros((1, 0, 0))),
    )
    return Arrow._make(map(torch.from_numpy, parts))


def information_of(
    design: Design,
    covariates: Covariates,
    hmm: HMM[np.ndarray],
    expected: Expectations,
    likelihood: Likelihood,
) -> list[Arrow]:
    """Arrows that cover every parameter once."""
    places, populations = design.places, len(design.typical)
    # Where the model predicts more spikes than it finds, the curvature is that of its prediction.
    found, due = expected.overlaps.sum(2), expected.exposure * np.exp(hmm.log_rate)
    on_rates = (1 - _COMPLETE) * expected.overlaps
    on_rates += (_COMPLETE * found + (due - found).clip(0))[..., None] * np.eye(design.states)
    moves = expected.transitions.sum(1, keepdims=True) * hmm.transition
    on_switches = (1 - _COMPLETE) * expected.switch_scores + _COMPLETE * _multinomial(moves)

    totals = np.bincount(design.population, found.sum(1), populations)
    rest = np.concatenate([places.opening, places.loop.ravel(), places.synapse])
    # A stimulus moves the activity within a state too, and the feedback with it.
    evoked = np.einsum(
        "ks,st,kt->k", hmm.stimulus_gain, likelihood.signal_moments, hmm.stimulus_gain
    )
    loops = np.outer(totals, _LOOP_VARIANCE + np.expm1(evoked.clip(max=10))).ravel() / populations
    diagonal = np.concatenate([expected.opening_scores, loops, _SYNAPSE_VARIANCE * totals])
    arrows = [
        _unit_arrow(design, covariates, on_rates, likelihood.intervals),
        _switch_arrow(design, covariates.distance, on_switches),
        _blocks(rest[:, None], diagonal[:, None, None]),
    ]
    if places.stimulus_gain.size:
        moments = totals[:, None, None] * likelihood.signal_moments
        prior = precision_at(hmm.stimulus_gain, design.roughness)
        arrows.append(_blocks(places.stimulus_gain, moments + prior))
    return arrows
