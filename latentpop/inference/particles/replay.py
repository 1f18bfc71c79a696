"""The circuit's response to a given activity, for many parameter sets at once.

With the activity given nothing is random, and sixteen sets cost as much as one particle block.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.particles.filter import UnitModels, build_model, with_spikes
from latentpop.inference.particles.problem import age_bins_for
from latentpop.inference.particles.segments import Observations, Segment
from latentpop.inference.particles.transform import Transform
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.lanes import LANES, allocate, kernel, load, store
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.units import score_units

#: The share of a range for differences, which single precision still resolves.
_NUDGE = 5e-4


class Piece(NamedTuple):
    segment: Segment  # whose spikes the units have
    rates: np.ndarray  # (steps, populations) Hz; NaN means the expected
    stimulus: np.ndarray  # (steps, stimuli)


class Response(NamedTuple):
    """Along the first axis of each: the point, then its slope along each coordinate."""

    likelihood: np.ndarray  # (1 + unknowns, windows) of the units' spikes
    chance: np.ndarray  # (1 + unknowns, windows, populations) expected spikes per neuron


@kernel
def _replay_windows(
    model: layout.Model,
    histories: layout.Histories,
    state: layout.State,
    edges: np.ndarray,
    stimulus: np.ndarray,
    given: np.ndarray,
    trace: layout.Trace,
    felt: np.ndarray,
    no_tape: layout.Tape,
    response: Response,
) -> None:
    """Run one block through the `given` counts, and fill a `response` whose sets are its lanes.

    `felt` is `trace.felt` with an axis for the one block.
    """
    scheme, cohorts, units = model
    for window in range(len(edges) - 1):
        start, stop = edges[window], edges[window + 1]
        advance(
            scheme, cohorts, state, 0, start, stop, stimulus[start:], given[start:], 0, trace, None
        )
        score_units(scheme, units, histories, start, stop, felt, state, no_tape)
        for u in range(state.log_likelihoods.shape[1]):
            add(response.likelihood[window], load(state.log_likelihoods[0, u]))
            store(state.log_likelihoods[0, u], 0)
        for row in range(stop - start):
            for k in range(len(scheme.size)):
                add(response.chance[window, k], load(trace.felt[row, layout.CHANCE, k]))


def with_slopes(values: np.ndarray) -> np.ndarray:
    """From values (1 + unknowns, ...) at `nudged` points, the first and then its slopes."""
    return np.concatenate([values[:1], (values[1:] - values[0]) / _NUDGE])


class Replay:
    """Responses are summed over windows of about `window` seconds. Set `age_bins` smooth them."""

    def __init__(
        self,
        transform: Transform,
        observations: Observations,
        unit_models: UnitModels,
        pieces: list[Piece],
        window: float,
        age_bins: AgeBins | None = None,
    ) -> None:
        self._transform, self._observations, self._unit_models = (
            transform,
            observations,
            unit_models,
        )
        self._pieces, self._age_bins, step = pieces, age_bins, observations.step
        stride = max(1, round(window / step))
        lengths = [len(piece.rates) for piece in pieces]
        self._edges = [np.append(np.arange(0, length, stride), length) for length in lengths]
        pairs = zip(pieces, self._edges, strict=True)
        #: The given spikes per neuron, (windows, populations).
        self.given = step * np.vstack([np.add.reduceat(p.rates, edges[:-1]) for p, edges in pairs])

    def respond(self, point: np.ndarray) -> Response:
        """The response at a point, with its slopes."""
        return Response._make(map(with_slopes, self.run(self.nudged(point))))

    def nudged(self, point: np.ndarray) -> np.ndarray:
        """The point, and then a step along each unknown, for `with_slopes`."""
        return point + _NUDGE * np.eye(self._transform.count + 1, len(point), -1)

    def run(self, points: np.ndarray) -> Response:
        """The plain response to each of `points` (sets, dimension)."""
        age_bins = self._age_bins or age_bins_for(
            self._transform.circuit(points[0]), self._observations
        )
        parts = [
            self._run_block(points[i : i + LANES], age_bins) for i in range(0, len(points), LANES)
        ]
        return Response(*(np.concatenate(part).astype(float) for part in zip(*parts, strict=True)))

    def _run_block(self, points: np.ndarray, age_bins: AgeBins) -> Response:
        step = self._observations.step
        circuit = self._transform.circuit(points, homogeneous=True)
        circuit = replace(circuit, input_gain=torch.zeros_like(circuit.input_gain))
        model = build_model(circuit, self._unit_models, step, age_bins)
        size, no_tape = model.cohorts.size, layout.new_tape(model, 1, 0)
        usual = self._observations.population_rates(len(size))
        chance = np.minimum(step * usual, 1)[None, :, None] * np.ones(LANES)
        start = start_state(model, chance, allocate(1, circuit.input_tau.shape[1]), None)
        own_chance = step * self._observations.rates[self._unit_models.train]

        responses = []
        for (segment, rates, stimulus), edges in zip(self._pieces, self._edges, strict=True):
            shares = np.minimum(rates * step, 1).astype(np.float32)[..., None]
            given = np.where(np.isnan(shares), np.float32(layout.EXPECTED), shares * size)
            loaded = with_spikes(model, segment, self._unit_models.train)
            histories = layout.start_histories(loaded, own_chance, 1, edges[1])
            state, trace = layout.copy_state(start), layout.trace_for(model, edges[1])
            responses.append(
                Response(allocate(len(edges) - 1), allocate(len(edges) - 1, len(size)))
            )
            course = (edges, stimulus, np.ascontiguousarray(given), trace, trace.felt[None])
            _replay_windows(loaded, histories, state, *course, no_tape, responses[-1])
        joined = (np.concatenate(part) for part in zip(*responses, strict=True))
        return Response._make(np.moveaxis(part, -1, 0)[: len(points)] for part in joined)
