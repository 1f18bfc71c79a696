"""The score of the particle filter's likelihood, by reverse mode along the particles' ancestry.

By Fisher's identity, the score is the posterior mean of the score of a path. It is split into short
terms, each the score of log p(the term's spikes | earlier spikes). Those are uncorrelated, so their
outer product is the Fisher information. A term's slopes fade on their way back in time, so a few
channels can take turns at all the terms, as in the compression of a sparse Jacobian (Curtis, Powell
and Reid 1974). What has not faded goes to an earlier term, and the sum stays exact.

The pass gives slopes in the kernels' constants, so its cost does not depend on the unknowns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.particles.ancestry import Checkpoints, Terms, differentiate
from latentpop.inference.particles.filter import (
    ParticleFilter,
    Run,
    as_rows,
    build_model,
    free_steps,
    observed_units,
    schedule_of,
    start_rates,
)
from latentpop.inference.particles.proposal import inputs_of
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.reverse.layout import Pull, Sweep, constants_of, new_sweep
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.scheme import (
    FIT_POINTS,
    Scheme,
    build_membranes,
    discretise,
    split_populations,
)

#: With terms of these seconds, a channel's turn comes again after some ten membrane time constants.
#: Within those bounds there are this many terms, for the information to be measured well.
CHANNELS, _TERMS, _ENOUGH_TERMS = 6, (0.02, 0.05), 400
#: The share of its recent change that a count gives back. From 0.1 to 0.7, the noise is alike.
_PULL = 0.3
#: Shares of a range for the differences of the constants, and of the start in single precision.
_NUDGE, _START_NUDGE = 1e-7, 2e-3


class Jacobian(NamedTuple):
    """From slopes in what the kernels are given to slopes in a point and the units' offsets."""

    shared: np.ndarray  # (constants, dimension)
    own: np.ndarray  # (own, 6) of each offset's unit's membrane
    unit: np.ndarray  # (own,) which that is
    start: list[np.ndarray]  # (rows, dimension) for each of the first parts of an `Adjoint`


class Scores(NamedTuple):
    likelihood: np.ndarray  # (terms,) log p(the term's spikes | earlier spikes)
    slopes: np.ndarray  # (terms, dimension + own) of that


def jacobian_of(
    transform: Transform, estimate: Estimate, observations: Observations, age_bins: AgeBins
) -> Jacobian:
    """By differences, of which a batch costs torch less than its own forward mode does."""
    step, offsets = observations.step, transform.offsets(estimate.own)
    moves = np.eye(transform.dimension + 1, transform.dimension, -1)
    circuits, circuit = (
        transform.circuit(estimate.point + _NUDGE * moves),
        transform.circuit(estimate.point),
    )
    units = build_membranes(
        circuits, step, transform.population, torch.tensor(offsets).expand(len(moves), -1, -1)
    )
    groups, scheme = split_populations(circuits, step, FIT_POINTS), discretise(circuits, step)
    # A nudge may have added a lag or an age, which the kernels will not have.
    shapes = [part.shape for part in discretise(circuit, step)]
    scheme = Scheme._make(
        part[(slice(None), *map(slice, shape[1:]))]
        for part, shape in zip(scheme, shapes, strict=True)
    )
    constants = constants_of(scheme, groups, units, circuits.initial_rate)
    flat = torch.cat([part.flatten(1) for part in constants], 1).numpy()

    unit, axis = np.nonzero(transform.own)
    nudged = np.stack([offsets[unit], offsets[unit] + _NUDGE * np.eye(offsets.shape[1])[axis]])
    pairs = build_membranes(
        circuit.repeated(2), step, transform.population[unit], torch.tensor(nudged)
    )
    own = torch.stack(pairs, -1).diff(dim=0)[0].numpy() / _NUDGE
    start = _start_slopes(transform, estimate, observations, age_bins)
    return Jacobian((flat[1:] - flat[0]).T / _NUDGE, own, unit, start)


def _start_slopes(
    transform: Transform, estimate: Estimate, observations: Observations, age_bins: AgeBins
) -> list[np.ndarray]:
    """How the held state depends on the unknowns, for a particle without scatter or noise."""
    step, unit_models = (
        observations.step,
        observed_units(transform.population, transform.offsets(estimate.own)),
    )
    inwards = np.where(estimate.point < 0.5, _START_NUDGE, -_START_NUDGE)
    moves, blocks = np.diag(inwards), []
    for first in range(0, transform.dimension, LANES - 1):
        own = moves[first : first + LANES - 1]
        circuits = transform.circuit(estimate.point + np.vstack([0 * inwards, own]))
        model = build_model(circuits, unit_models, step, age_bins)
        np.asarray(model.scheme.input_kick)[:] = 0
        rates = layout.to_lanes(torch.tensor(start_rates(circuits, observations)))
        inputs, until = allocate(1, circuits.input_tau.shape[1]), -free_steps(circuits, step)
        state = start_state(model, np.minimum(step * rates, 1)[None], inputs, None, until)
        traces = layout.steady_traces(model.scheme, transform.population, step * observations.rates)
        lags = discretise(circuits.select(0), step).prompt.shape[-1]
        parts = [*state._replace(recent=state.recent[:, :, :lags])[:7], traces]
        rows = [part.reshape(-1, LANES).astype(float) for part in parts]
        blocks.append([(part[:, 1 : 1 + len(own)] - part[:, :1]) / own.sum(1) for part in rows])
    return [np.hstack(parts) for parts in zip(*blocks, strict=True)]


def pull_of(model: layout.Model, chances: np.ndarray) -> Pull:
    """With the gain of a steady Kalman filter, for units that fire with these `chances` per step.

    It eases off at high rates, where the loop through the membrane would ring.
    """
    (_, cohorts, units), (decay, gain) = model, inputs_of(model)
    members, spikes = (np.bincount(units.population, w, len(gain)) for w in (None, chances))
    renewed = 1 - decay**2
    variance = 2 * renewed / (renewed + np.sqrt(renewed**2 + 4 * renewed * (spikes @ gain**2)))
    membrane = 1 / (1 - cohorts.membranes[:, layout.DECAY, 0].mean())
    inputs, easing = (
        (members[:, None] * gain * variance).T,
        2 * membrane * members * (gain**2 @ variance),
    )
    return Pull(_PULL, np.ascontiguousarray(inputs, np.float32), easing.astype(np.float32))


class _Workspace(NamedTuple):
    tape: layout.Tape
    sweep: Sweep
    saved: np.ndarray
    every: int


def _new_workspace(run: Run, window: int, longest: int, pull: Pull) -> _Workspace:
    """For segments of up to `longest` windows."""
    every, blocks = math.ceil(math.sqrt(longest / window) / 2), len(run.particles.felt)
    rows = sum(part.size for part in _carried(run)) // LANES
    tape, sweep = (
        layout.new_tape(run.model, blocks, every * window),
        new_sweep(run.model, blocks, CHANNELS, window, pull),
    )
    return _Workspace(tape, sweep, allocate(-(-longest // every), rows), every)


def _carried(run: Run) -> tuple[np.ndarray, ...]:
    particles = run.particles
    parts = (*particles.state, particles.log_weights, particles.histories.traces)
    return tuple(part.reshape(-1, LANES) for part in parts)


def score_segments(
    particles: ParticleFilter,
    segments: Sequence[Segment],
    observations: Observations,
    jacobian: Jacobian,
    transform: Transform,
) -> Scores:
    """The terms of the segments' own steps, end to end."""
    step = observations.step
    seconds = np.clip(step * sum(len(s.own) for s in segments) / _ENOUGH_TERMS, *_TERMS)
    length = max(1, round(seconds / step / particles.window))
    every_edges = [
        np.append(particles.prelude, particles.edges([s.own.start, s.own.stop])) for s in segments
    ]
    workspace, likelihoods, slopes = None, [], []
    for segment, edges in zip(segments, every_edges, strict=True):
        run = particles.prepare(segment, schedule_of(edges))
        if workspace is None:
            pull, longest = (
                pull_of(run.model, step * observations.rates),
                max(map(len, every_edges)),
            )
            workspace = _new_workspace(run, particles.window, longest, pull)
        of_window = np.where(
            edges[:-1] < segment.own.start, -1, np.arange(len(edges) - 1)[::-1] // length
        )
        slopes.append(_differentiate(run, workspace, of_window, particles.memory, jacobian))
        is_own = of_window >= 0
        likelihoods.append(np.bincount(of_window[is_own], run.record.likelihood[is_own]))
    shared, own = (np.vstack([part[::-1] for part in parts]) for parts in zip(*slopes, strict=True))
    # The slope of an unknown that reaches no unit is all noise, which would pass for evidence.
    joined = np.hstack([shared * transform.heard, own])
    return Scores(np.concatenate([part[::-1] for part in likelihoods]), joined)


def _differentiate(
    run: Run, workspace: _Workspace, of_window: np.ndarray, memory: float, jacobian: Jacobian
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (terms, dimension) and (terms, own), from the last term to the first."""
    tape, sweep, saved, every = workspace
    for part in sweep.adjoint:
        part[:] = 0
    cursors = np.zeros((len(saved), len(run.model.units.first)), np.int64)
    no_tape = tape._replace(ages=tape.ages[:0])
    finished = np.zeros((of_window.max() + 1, len(jacobian.shared)))
    terms = Terms(of_window, memory, as_rows(sweep.adjoint), as_rows(sweep.slopes), finished)
    differentiate(
        *run, Checkpoints(_carried(run), saved, cursors, every, no_tape), tape, sweep, terms
    )

    with np.errstate(invalid="ignore", over="ignore"):  # an overflow shows in the result
        shared = finished @ jacobian.shared
        at_start = sum(
            part.sum((0, -1), dtype=float).reshape(CHANNELS, -1) @ slopes
            for part, slopes in zip(sweep.adjoint, jacobian.start, strict=False)
        )
        earliest = np.arange(len(finished))[-CHANNELS:]
        shared[earliest] += np.asarray(at_start)[earliest % CHANNELS]
        membranes = sweep.slopes.units.shape[1:3]
        by_unit = finished[:, -math.prod(membranes) :].reshape(-1, *membranes)
        return shared, np.einsum("toc,oc->to", by_unit[:, jacobian.unit], jacobian.own)
