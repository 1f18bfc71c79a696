"""The Fisher information, which preconditions the optimiser and shapes the guide.

The information that known states would give is far too high where the spikes hardly tell states
apart, and would shrink every spread to zero. So it comes from outer products of the scores, which
an E-step sums. The recurrent input counts as given there.

Units touch each other only through their population's parameters, so the matrix has the shape of
an arrow, and factorising it takes a time in proportion to the number of units.
"""

from typing import Any, Generic, NamedTuple

import numpy as np

from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import HMM, Array, Likelihood, Passes
from latentpop.inference.markov.renewal import MODES, TRACES
from latentpop.inference.markov.segments import Batch, spike_substeps
from latentpop.inference.switching.model import Covariates, Design, library_of
from latentpop.inference.switching.smoothness import precision_at


class Expectations(NamedTuple):
    """These are the sums of an E-step: expected counts, and products of scores."""

    overlaps: np.ndarray  # (units, states, states) products of the states' chances at its spikes
    exposure: np.ndarray  # (units, states) s, weighted by the recovery and the drive
    transitions: np.ndarray  # (states, states) counts
    switch_scores: np.ndarray  # (states, states, states) products of each row's scores
    openings: np.ndarray  # (states,) counts of the trials' first states
    opening_scores: np.ndarray  # (states,) the squares of their scores


def expectations_of(likelihood: Likelihood, hmm: HMM[np.ndarray]) -> Expectations:
    """Take an E-step over all batches of the `likelihood`."""
    block = 32  # steps over which a switch's score is summed, since its time is uncertain
    passes, states = Passes(hmm, likelihood.clock), len(hmm.transition)

    def run(batch: Batch) -> list[np.ndarray]:
        by_rate = from_lanes(passes.slopes(batch, False)[2], states)
        work = passes.workspace(steps := int(batch.rows[-1]))
        smoothed, predicted, filtered = (
            from_lanes(part[:steps], states).astype(float)
            for part in (work.smoothed, work.predicted, work.filtered)
        )
        at_spikes = smoothed[spike_substeps(batch, 1)]
        trains = np.split(at_spikes, batch.bounds[:: len(batch.lengths)][1:-1])

        # The chance of a move from s to r at a step is filtered[s] transition[s, r] arrivals[r].
        arrivals = smoothed / predicted
        arrivals[batch.rows[:-1]] = 0
        before, after = (
            np.pad(part, ((0, -len(part) % block), (0, 0))).reshape(-1, block, states)
            for part in (filtered[:-1], arrivals[1:])
        )
        moves = before.swapaxes(1, 2) @ after * hmm.transition
        scores = moves - moves.sum(2, keepdims=True) * hmm.transition
        first = smoothed[batch.rows[:-1][batch.opens]]
        return [
            np.array([train.T @ train for train in trains]),
            abs(by_rate) * likelihood.clock.step,
            moves.sum(0).clip(0),
            scores.transpose(1, 2, 0) @ scores.swapaxes(0, 1),
            first.sum(0),
            ((first - hmm.start[1]) ** 2).sum(0),
        ]

    return Expectations._make(likelihood.summed(run))


class Arrow(NamedTuple):
    """An arrow is the information on members' local parameters, and on those that groups share."""

    local: np.ndarray  # (members, a) places among the parameters
    shared: np.ndarray  # (groups, b) places
    group: np.ndarray  # (members, groups) 1 where each belongs
    on_local: np.ndarray  # (members, a, a)
    on_both: np.ndarray  # (members, a, b)
    on_shared: np.ndarray  # (groups, b, b)


class _Root(NamedTuple, Generic[Array]):
    """A root R gives x = R z for an arrow: the shared part first, then the members' given that."""

    arrow: Arrow  # in the library of the others
    local: Array  # (members, a, a)
    regression: Array  # (members, a, b)
    shared: Array  # (groups, b, b)


class Covariance(Generic[Array]):
    """This is the inverse of the information plus a diagonal prior `precision`, as a root."""

    def __init__(self, arrows: list[Arrow], precision: Array) -> None:
        self._library = library = library_of(precision)
        converted = (Arrow._make(map(library.asarray, arrow)) for arrow in arrows)
        self._roots: list[_Root[Array]] = [_factorise(arrow, precision) for arrow in converted]
        places = [part.ravel() for arrow in arrows for part in (arrow.local, arrow.shared)]
        self._order = library.asarray(np.concatenate(places).argsort())

    def _join(self, parts: list[Array]) -> Array:
        return self._library.concatenate([part.ravel() for part in parts])[self._order]

    def colour(self, white: Array) -> Array:
        """Multiply `white` (dimension,) by the root. Standard normals then have this covariance."""
        parts = []
        for arrow, local, regression, shared in self._roots:
            common = shared @ white[arrow.shared][..., None]
            alone = local @ white[arrow.local][..., None]
            parts += [alone - regression @ common[arrow.group.argmax(1)], common]
        return self._join(parts)

    def whiten_gradient(self, gradient: Array) -> Array:
        """Multiply a `gradient` (dimension,) by the transposed root."""
        parts = []
        for arrow, local, regression, shared in self._roots:
            alone = gradient[arrow.local][:, None]
            common = gradient[arrow.shared] - arrow.group.T @ (alone @ regression)[:, 0]
            parts += [alone @ local, common[:, None] @ shared]
        return self._join(parts)

    def variances(self) -> Array:
        """Return the diagonal (dimension,) of the covariance."""
        parts = []
        for arrow, local, regression, shared in self._roots:
            passed = regression @ shared[arrow.group.argmax(1)]
            parts += [(local**2).sum(2) + (passed**2).sum(2), (shared**2).sum(2)]
        return self._join(parts)

    def log_determinant(self) -> Array:
        """Return the root's log determinant, which is half that of the covariance."""
        parts = [part for root in self._roots for part in (root.local, root.shared)]
        return self._library.log(self._join([part.diagonal(0, 1, 2) for part in parts])).sum()


def _inverse_root(information: Any, precision: Array) -> Array:
    library = library_of(precision)
    matrices = information + precision[..., None] * library.eye(precision.shape[-1])
    return library.linalg.inv(library.linalg.cholesky(matrices).mT)


def _factorise(arrow: Arrow, precision: Array) -> _Root[Array]:
    local = _inverse_root(arrow.on_local, precision[arrow.local])
    half = local.mT @ arrow.on_both
    schur = arrow.on_shared - library_of(precision).tensordot(arrow.group.T, half.mT @ half, 1)
    return _Root(arrow, local, local @ half, _inverse_root(schur, precision[arrow.shared]))


def _arrow(
    local: np.ndarray,
    shared: np.ndarray,
    group: np.ndarray,
    information: np.ndarray,
    by_local: np.ndarray,
    by_shared: np.ndarray,
) -> Arrow:
    """Build an arrow from each member's `information` on some outputs, and their Jacobians."""
    left = by_local.swapaxes(1, 2) @ information
    pooled = np.tensordot(group.T, by_shared.mT @ information @ by_shared, 1)
    return Arrow(local, shared, group, left @ by_local, left @ by_shared, pooled)


def _unit_arrow(
    design: Design, covariates: Covariates, on_rates: np.ndarray, intervals: np.ndarray
) -> Arrow:
    """Build the units' arrow. A unit's outputs are its log rates and its recovery's jumps."""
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
    by_local = np.dstack([every, by_gain, by_effects])
    by_shared = np.dstack([every, identity])
    local = np.column_stack([places.rate, places.gain, places.preference, places.unit_recovery])
    shared = np.column_stack([places.log_rate, places.level, places.recovery])
    return _arrow(local, shared, design.members, information, by_local, by_shared)


def _multinomial(counts: np.ndarray) -> np.ndarray:
    """Return the information (..., n, n) on the log odds behind `counts` (..., n)."""
    outer = counts[..., None] * counts[..., None, :] / (counts.sum(-1)[..., None, None] + 1e-12)
    return counts[..., None] * np.eye(counts.shape[-1]) - outer


def _switch_arrow(design: Design, distances: np.ndarray, information: np.ndarray) -> Arrow:
    """Build the switches' arrow, whose members are the rows of the transition matrix."""
    moves = 1 - np.eye(design.states)
    by_local = np.tile(np.eye(design.states), (design.states, 1, 1))
    by_shared = np.dstack([moves, -moves * distances, (by_local - by_local.swapaxes(0, 1)) / 2])
    shared = np.append(design.places.mobility, design.places.weight)[None]
    group = np.ones((design.states, 1))
    return _arrow(design.places.switch, shared, group, information, by_local, by_shared)


def _independent(places: np.ndarray, information: np.ndarray) -> Arrow:
    """Build an arrow whose members, at `places` (members, n), share no parameter."""
    count, size = places.shape
    shared, group = np.zeros((1, 0), np.int64), np.ones((count, 1))
    return Arrow(
        places, shared, group, information, np.zeros((count, size, 0)), np.zeros((1, 0, 0))
    )


def information_of(
    design: Design, covariates: Covariates, hmm: HMM[np.ndarray], likelihood: Likelihood
) -> list[Arrow]:
    """Return the Fisher information at a model, as arrows that cover every parameter once.

    A share `complete` of the information with known states is mixed in. It keeps steps in bounds
    where a few events must stand for the scores' products.
    """
    complete, expected = 0.03, expectations_of(likelihood, hmm)
    # The variance of the recurrent input per unit of loop gain, and of the synapse's effect on it.
    # The E-step does not measure them, but the optimiser and the guide both learn the true scale.
    loop_variance, synapse_variance = 0.003, 0.0003
    places, populations = design.places, len(design.typical)
    # Where the model predicts more spikes than it finds, the curvature is that of its prediction.
    found, due = expected.overlaps.sum(2), expected.exposure * np.exp(hmm.log_rate)
    on_rates = (1 - complete) * expected.overlaps
    on_rates += (complete * found + (due - found).clip(0))[..., None] * np.eye(design.states)
    moves = expected.transitions.sum(1, keepdims=True) * hmm.transition
    on_switches = (1 - complete) * expected.switch_scores + complete * _multinomial(moves)

    totals = np.bincount(design.population, found.sum(1), populations)
    rest = np.concatenate([places.opening, places.loop.ravel(), places.synapse])
    # A stimulus moves the activity within a state too, and the feedback with it.
    gains, products = hmm.stimulus_gain, likelihood.signal_moments
    evoked = np.einsum("ks,st,kt->k", gains, products, gains)
    loops = np.outer(totals, loop_variance + np.expm1(evoked.clip(max=10))).ravel() / populations
    diagonal = np.concatenate([expected.opening_scores, loops, synapse_variance * totals])
    arrows = [
        _unit_arrow(design, covariates, on_rates, likelihood.intervals),
        _switch_arrow(design, covariates.distance, on_switches),
        _independent(rest[:, None], diagonal[:, None, None]),
    ]
    if places.stimulus_gain.size:
        on_gains = totals[:, None, None] * products + precision_at(gains, design.roughness)
        arrows.append(_independent(places.stimulus_gain, on_gains))
    return arrows
