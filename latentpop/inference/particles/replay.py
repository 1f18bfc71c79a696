"""The circuit's response to a given activity, for many parameter sets at once.

With the activity given nothing is random, and sixteen sets cost as much as one vector of particles.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.particles.filter import UnitModels, build_model, with_spikes
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.segments import Segment
from latentpop.model.circuit import build_circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.compiler import kernel
from latentpop.simulation.compiled.lanes import LANES, add, allocate, load, store
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.compiled.units import score_units

#: The share of a range for differences, which single precision still resolves.
_NUDGE = 5e-4


class Activity(NamedTuple):
    """This is the activity that a replay is given in one segment."""

    segment: Segment  # whose spikes the units have
    rates: np.ndarray  # (steps, populations) Hz; NaN means the expected
    stimulus: np.ndarray  # (steps, stimuli)


class Response(NamedTuple):
    """This is what each parameter set makes of the given activity."""

    log_likelihoods: np.ndarray  # (sets, windows) of the units' spikes
    chance: np.ndarray  # (sets, windows, populations) expected spikes per neuron


@kernel
def _replay_windows(
    model: layout.Model,
    histories: layout.Histories,
    state: layout.State,
    edges: np.ndarray,
    stimulus: np.ndarray,
    given: np.ndarray,
    trace: layout.Trace,
    no_tape: layout.Tape,
    response: Response,
) -> None:
    """Run one vector through the `given` counts, and fill a `response` whose sets are its lanes."""
    scheme, cohorts, units = model.scheme, model.cohorts, model.units
    for window in range(len(edges) - 1):
        start, stop = edges[window], edges[window + 1]
        signals, counts = stimulus[start:], given[start:]
        advance(scheme, cohorts, state, 0, start, stop, signals, counts, 0, trace, None, no_tape)
        score_units(scheme, units, histories, start, stop, trace.felt, state, no_tape)
        for u in range(state.log_likelihoods.shape[1]):
            add(response.log_likelihoods[window], load(state.log_likelihoods[0, u]))
            store(state.log_likelihoods[0, u], 0)
        for row in range(stop - start):
            for k in range(len(scheme.size)):
                add(response.chance[window, k], load(trace.felt[0, row, layout.CHANCE, k]))


def with_slopes(values: np.ndarray) -> np.ndarray:
    """Turn values (1 + unknowns, ...) at `nudged` points into the first and then its slopes."""
    return np.concatenate([values[:1], (values[1:] - values[0]) / _NUDGE])


class Replay:
    """A replay sums responses over windows of about `window` seconds.

    Its circuits have no shared inputs, and their neurons are all alike. Without fixed `age_bins`,
    each run chooses its own, which puts small jumps into the response as a function of the point.
    """

    def __init__(
        self,
        problem: Problem,
        units: UnitModels,
        activities: list[Activity],
        window: float,
        age_bins: AgeBins | None = None,
    ) -> None:
        self._transform, self._observations = problem.transform, problem.observations
        self._units, self._activities, self._age_bins = units, activities, age_bins
        step = problem.observations.step
        stride, lengths = max(1, round(window / step)), [len(each.rates) for each in activities]
        self._edges = [np.append(np.arange(0, length, stride), length) for length in lengths]
        pairs = zip(activities, self._edges, strict=True)
        #: The given spikes per neuron, (windows, populations).
        self.given = step * np.vstack([np.add.reduceat(a.rates, edges[:-1]) for a, edges in pairs])

    def nudged(self, point: np.ndarray) -> np.ndarray:
        """Return the point, and then a small move along each unknown, for `with_slopes`."""
        return point + _NUDGE * np.eye(self._transform.count + 1, len(point), -1)

    def run(self, points: np.ndarray) -> Response:
        """Return the response to each of `points` (sets, dimension)."""
        ages = self._age_bins or self._observations.age_bins(self._transform.circuit(points[0]))
        parts = [self._run_batch(points[i : i + LANES], ages) for i in range(0, len(points), LANES)]
        return Response(*(np.concatenate(part).astype(float) for part in zip(*parts, strict=True)))

    def _run_batch(self, points: np.ndarray, age_bins: AgeBins) -> Response:
        step, trains = self._observations.step, self._units.train
        circuit = build_circuit(self._transform.network, self._transform.values_at(points))
        alike, no_gain = np.zeros_like(circuit.varies), torch.zeros_like(circuit.input_gain)
        circuit = replace(circuit, varies=alike, input_gain=no_gain)
        model = build_model(circuit, self._units, step, age_bins)
        size, no_tape = model.cohorts.size, layout.new_tape(model)
        usual = self._observations.population_rates(len(size))
        chance = np.minimum(step * usual, 1)[None, :, None] * np.ones(LANES)
        start = start_state(model, chance, allocate(1, circuit.input_tau.shape[1]), None)
        unit_chance = step * self._observations.rates[trains]

        responses = []
        for (segment, rates, stimulus), edges in zip(self._activities, self._edges, strict=True):
            shares = np.minimum(rates * step, 1).astype(np.float32)[..., None]
            given = np.where(np.isnan(shares), np.float32(layout.EXPECTED), shares * size)
            loaded = with_spikes(model, segment, trains)
            histories = layout.start_histories(loaded, unit_chance, 1, edges[1])
            state, trace = layout.copy_state(start), layout.trace_for(model, edges[1])
            response = Response(allocate(len(edges) - 1), allocate(len(edges) - 1, len(size)))
            course = (edges, stimulus, np.ascontiguousarray(given), trace)
            _replay_windows(loaded, histories, state, *course, no_tape, response)
            responses.append(response)
        joined = (np.concatenate(part) for part in zip(*responses, strict=True))
        return Response._make(np.moveaxis(part, -1, 0)[: len(points)] for part in joined)
