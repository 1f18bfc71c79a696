"""The score of the filter's log-likelihood, by reverse mode along the particles' ancestry.

**Terms.** Let l[w, i] be the log-probability that window w adds to the path of particle i, x[w, i]
its state after the window, and U[w, i] and W[w, i] its weights before and after. With m the
filter's `memory`, its path has S[w, i] = l[w, i] + m S[w - 1, parent of i]. By Fisher's identity
the score is the posterior mean of dS. A term t is a few windows, and what they add to that mean,

    g[t] = sum over w in t and over i of  (W - U) dS[w, i] + U dl[w, i],

is the score of log p(the term's spikes | earlier spikes). Such terms are uncorrelated, so the sum
of their outer products is the Fisher information. That is why each is needed, not just their sum.

**Channels.** A reverse pass for each term would cost the square of the time. But a term's slopes
fade on their way back, so C channels serve all terms in one pass, as in the compression of a sparse
Jacobian (Curtis, Powell and Reid 1974). Terms are counted from the last, and t has channel t mod C.
Each channel carries slopes p in S and a in x for every particle, and G in the kernels' constants k.
From the last window to the first, with e = 1 in the channel of the window's term and 0 in the rest:

    p, a  <-  the sums of p and of a over the particle's copies      (resampling, backwards)
    p     <-  m p + e (W - U)
    G     <-  G + sum over i of  a dx[w]/dk + (p + e U) dl[w]/dk
    a     <-  a dx[w]/dx[w - 1] + (p + e U) dl[w]/dx[w - 1]

When term t takes over its channel, G is read out as g[t - C] and cleared. p and a are not cleared,
so what has not yet faded goes to term t, which is earlier in time, and the sum stays exact.

`ancestry` has this loop, whose cost does not depend on the number of unknowns. A `Jacobian` then
takes the slopes from the constants, and from the state at the start, to the estimate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.particles.ancestry import Checkpoints, Terms, differentiate
from latentpop.inference.particles.filter import ParticleFilter, Run, build_model
from latentpop.inference.particles.kernels import as_rows, schedule_of
from latentpop.inference.particles.proposal import inputs_of
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.reverse.layout import Pull, constants_of, new_sweep
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.scheme import (
    FIT_POINTS,
    Scheme,
    build_membranes,
    discretise,
    split_populations,
)

#: With the settings' terms, a channel gets its next term after some ten membrane time constants.
CHANNELS = 6


class Jacobian(NamedTuple):
    """These are the slopes of all that the kernels are given, in a point and the units' effects."""

    constants: np.ndarray  # (constants, dimension)
    membranes: np.ndarray  # (effects, 6) of the membrane of each effect's unit, in that effect
    unit: np.ndarray  # (effects,) which unit that is
    start: list[np.ndarray]  # (rows, dimension) for each of the first parts of an `Adjoint`
    heard: np.ndarray  # (dimension,) as in `Transform`


class Scores(NamedTuple):
    """These are the terms of the log-likelihood and of its score, in the order of time."""

    log_likelihoods: np.ndarray  # (terms,) log p(the term's spikes | earlier spikes)
    slopes: np.ndarray  # (terms, dimension + effects) of those


def jacobian_of(
    transform: Transform, estimate: Estimate, observations: Observations, nudge: float = 1e-7
) -> Jacobian:
    """Return the `Jacobian` by finite differences, which cost less than torch's forward mode."""
    step, offsets = observations.step, transform.offsets(estimate.effects)
    moves = np.eye(transform.dimension + 1, transform.dimension, -1)
    circuit = transform.circuit(estimate.point)
    circuits = transform.circuit(estimate.point + nudge * moves)
    repeated = torch.tensor(offsets).expand(len(moves), -1, -1)
    units = build_membranes(circuits, step, transform.population, repeated)
    # A nudge may have added a lag or an age, which the kernels will not have.
    scheme = discretise(circuits, step)
    pairs = zip(scheme, discretise(circuit, step), strict=True)
    scheme = Scheme(*(part[(slice(None), *map(slice, like.shape[1:]))] for part, like in pairs))
    groups = split_populations(circuits, step, FIT_POINTS)
    constants = constants_of(scheme, groups, units, circuits.initial_rate)
    flat = torch.cat([part.flatten(1) for part in constants], 1).numpy()

    unit, axis = np.nonzero(transform.is_effect)
    nudged = np.stack([offsets[unit], offsets[unit] + nudge * np.eye(offsets.shape[1])[axis]])
    homes = transform.population[unit]
    both = build_membranes(circuit.repeated(2), step, homes, torch.tensor(nudged))
    membranes = torch.stack(both, -1).diff(dim=0)[0].numpy() / nudge
    start = _start_slopes(transform, estimate, observations)
    return Jacobian((flat[1:] - flat[0]).T / nudge, membranes, unit, start, transform.heard)


def _start_slopes(
    transform: Transform, estimate: Estimate, observations: Observations, nudge: float = 2e-3
) -> list[np.ndarray]:
    """Differentiate the first state of a particle without scatter or noise, in single precision."""
    step, units = observations.step, transform.unit_models(estimate.effects)
    age_bins = observations.age_bins(transform.circuit(estimate.point))
    inwards, batches = np.where(estimate.point < 0.5, nudge, -nudge), []
    for first in range(0, transform.dimension, LANES - 1):
        moves = np.diag(inwards)[first : first + LANES - 1]
        circuits = transform.circuit(estimate.point + np.vstack([0 * inwards, moves]))
        model = build_model(circuits, units, step, age_bins)
        np.asarray(model.scheme.input_kick)[:] = 0
        rates = layout.to_lanes(torch.tensor(observations.start_rates(circuits)))
        inputs, until = allocate(1, circuits.input_tau.shape[1]), -observations.free_steps(circuits)
        state = start_state(model, np.minimum(step * rates, 1)[None], inputs, None, until)
        traces = layout.steady_traces(model.scheme, transform.population, step * observations.rates)
        lags = discretise(circuits.select(0), step).prompt.shape[-1]
        parts = [*state._replace(recent=state.recent[:, :, :lags])[:7], traces]
        rows = [part.reshape(-1, LANES).astype(float) for part in parts]
        batches.append([(row[:, 1 : 1 + len(moves)] - row[:, :1]) / moves.sum(1) for row in rows])
    return [np.hstack(parts) for parts in zip(*batches, strict=True)]


def pull_of(model: layout.Model, chances: np.ndarray, counts: float = 0.3) -> Pull:
    """Choose how the noise gives way to a change, for units with these `chances` (units,) a step.

    A count gives back the share `counts` of its recent change; from 0.1 to 0.7, the score's noise
    is alike. Inputs give way with the gain of a steady Kalman filter. That eases off at high rates,
    where the loop through the membrane would ring.
    """
    (_, cohorts, units), (decay, gain) = model, inputs_of(model)
    members, spikes = (np.bincount(units.population, w, len(gain)) for w in (None, chances))
    renewed = 1 - decay**2
    variance = 2 * renewed / (renewed + np.sqrt(renewed**2 + 4 * renewed * (spikes @ gain**2)))
    membrane = 1 / (1 - cohorts.membranes[:, layout.DECAY, 0].mean())
    inputs = np.ascontiguousarray((members[:, None] * gain * variance).T, np.float32)
    easing = 2 * membrane * members * (gain**2 @ variance)
    return Pull(counts, inputs, easing.astype(np.float32))


def score_segments(
    particles: ParticleFilter, segments: Sequence[Segment], jacobian: Jacobian
) -> Scores:
    """Return the terms of the segments' cores, end to end."""
    length = particles.term_length(segments)
    ends = [(segment.core.start, segment.core.stop) for segment in segments]
    all_edges = [np.append(particles.prelude, particles.edges(pair)) for pair in ends]
    reverse, log_likelihoods, slopes = None, [], []
    for segment, edges in zip(segments, all_edges, strict=True):
        run = particles.prepare(segment, schedule_of(edges))
        reverse = reverse or _ReversePass(particles, run, max(map(len, all_edges)))
        in_core = edges[:-1] >= segment.core.start
        term = np.where(in_core, np.arange(len(in_core))[::-1] // length, -1)
        slopes.append(reverse.slopes(run, term, jacobian)[::-1])
        by_window = run.record.log_likelihoods[in_core]
        log_likelihoods.append(np.bincount(term[in_core], by_window)[::-1])
    return Scores(np.concatenate(log_likelihoods), np.vstack(slopes))


class _ReversePass:
    """This holds the arrays that take runs like this one, of up to so many windows, backwards."""

    def __init__(self, particles: ParticleFilter, run: Run, windows: int) -> None:
        seen, window, vectors = particles.observations, particles.window, len(run.particles.before)
        self.memory, self.every = particles.memory, math.ceil(math.sqrt(windows / window) / 2)
        self.tape = layout.new_tape(run.model, vectors, self.every * window)
        pull = pull_of(run.model, seen.step * seen.rates)
        self.sweep = new_sweep(run.model, vectors, CHANNELS, window, pull)
        self.saved = allocate(-(-windows // self.every), sum(map(len, _carried(run))))

    def slopes(self, run: Run, term: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """Return g (terms, dimension + effects), the last first, given each window's `term`."""
        tape, sweep = self.tape, self.sweep
        for part in sweep.adjoint:
            part[:] = 0
        cursors = np.zeros((len(self.saved), len(run.model.units.first)), np.int64)
        no_tape = tape._replace(ages=tape.ages[:0])
        checkpoints = Checkpoints(_carried(run), self.saved, cursors, self.every, no_tape)
        finished = np.zeros((term.max() + 1, len(jacobian.constants)))
        terms = Terms(term, self.memory, as_rows(sweep.adjoint), as_rows(sweep.slopes), finished)
        differentiate(*run, checkpoints, tape, sweep, terms)

        with np.errstate(invalid="ignore", over="ignore"):  # an overflow shows in the result
            in_point = finished @ jacobian.constants
            at_start = sum(
                part.sum((0, -1), dtype=float).reshape(CHANNELS, -1) @ slopes
                for part, slopes in zip(sweep.adjoint, jacobian.start, strict=False)
            )
            earliest = np.arange(len(finished))[-CHANNELS:]
            in_point[earliest] += np.asarray(at_start)[earliest % CHANNELS]
            shape = sweep.slopes.units.shape[1:3]
            by_unit = finished[:, -math.prod(shape) :].reshape(-1, *shape)
            in_effects = np.einsum("tec,ec->te", by_unit[:, jacobian.unit], jacobian.membranes)
            # The slope of an unknown that reaches no unit is noise, which would pass for evidence.
            return np.hstack([in_point * jacobian.heard, in_effects])


def _carried(run: Run) -> tuple[np.ndarray, ...]:
    parts = (*run.particles.state, run.particles.log_weights, run.particles.histories.traces)
    return tuple(part.reshape(-1, LANES) for part in parts)
