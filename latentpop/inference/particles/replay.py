"""The circuit's response to a given activity, for many parameter sets at once.

With the activity given nothing is random, and sixteen sets cost as much as one particle block.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from latentpop.inference.particles.filter import Followers, build_model, with_spikes
from latentpop.inference.particles.kernels import replay_windows
from latentpop.inference.problem.segments import Observations, Segment
from latentpop.inference.problem.transform import Space
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import LANES, allocate
from latentpop.simulation.compiled.start import start_states
from latentpop.simulation.ladder import Ladder

_NUDGE = 5e-4


class Response(NamedTuple):
    """Along the first axis of each: the point, then its slope along each coordinate."""

    likelihood: np.ndarray  # (1 + unknowns, windows) of the units' spikes
    chance: np.ndarray  # (1 + unknowns, windows, populations) expected spikes per neuron


class Replay:
    """`activity` has each segment's rates (steps, populations) in Hz; NaN means the expected."""

    def __init__(
        self,
        space: Space,
        observations: Observations,
        followers: Followers,
        activity: list[tuple[Segment, np.ndarray]],
        window: float,
    ) -> None:
        self._space, self._observations, self._followers = space, observations, followers
        self._activity = activity
        stride = max(1, round(window / observations.step))
        self._edges = [
            np.append(np.arange(0, len(rates), stride), len(rates)) for _, rates in activity
        ]
        #: The given spikes per neuron, (windows, populations).
        self.given = observations.step * np.concatenate(
            [
                np.add.reduceat(rates, edges[:-1])
                for (_, rates), edges in zip(activity, self._edges, strict=True)
            ]
        )

    def respond(self, point: np.ndarray, ladder: Ladder) -> Response:
        """The response at a point, with its slopes."""
        nudges = np.vstack([np.zeros(len(point)), _NUDGE * np.eye(self._space.count, len(point))])
        response = self.run(point + nudges, ladder)
        for part in response:
            part[1:] = (part[1:] - part[0]) / _NUDGE
        return response

    def run(self, points: np.ndarray, ladder: Ladder) -> Response:
        """The plain response to each of `points` (sets, dimension)."""
        parts = [
            self._run_block(points[i : i + LANES], ladder) for i in range(0, len(points), LANES)
        ]
        return Response(*(np.concatenate(part).astype(float) for part in zip(*parts, strict=True)))

    def _run_block(self, points: np.ndarray, ladder: Ladder) -> Response:
        step = self._observations.step
        circuit = self._space.circuit(points, homogeneous=True)
        circuit = replace(circuit, input_gain=torch.zeros_like(circuit.input_gain))
        model = build_model(circuit, self._followers, step, ladder)
        size = model.cohorts.size
        usual = self._observations.population_rates(len(size))
        chance = np.minimum(step * usual, 1)[None, :, None] * np.ones(LANES)
        inputs = np.zeros((1, circuit.input_tau.shape[1], LANES))
        (start,) = start_states([model], chance, np.ones(len(size), bool), inputs, 0, None)
        own_chance = step * self._observations.rates[self._followers.train]

        likelihoods, chances = [], []
        for (segment, rates), edges in zip(self._activity, self._edges, strict=True):
            given = np.nan_to_num(
                np.minimum(rates * step, 1).astype(np.float32)[..., None] * size,
                nan=layout.EXPECTED,
            )
            stimulus = self._observations.stimulus(circuit, segment)
            loaded = with_spikes(model, segment, self._followers.train)
            likelihood, expected = allocate(len(edges) - 1), allocate(len(edges) - 1, len(size))
            trace = layout.trace_for(model, edges[1])
            replay_windows(
                loaded,
                layout.start_histories(loaded, own_chance, 1, edges[1]),
                layout.copy_state(start),
                edges,
                stimulus,
                np.ascontiguousarray(given),
                trace,
                trace.felt[None],
                likelihood,
                expected,
            )
            likelihoods.append(likelihood)
            chances.append(expected / size)
        return Response(
            *(
                np.moveaxis(np.concatenate(part), -1, 0)[: len(points)]
                for part in (likelihoods, chances)
            )
        )
