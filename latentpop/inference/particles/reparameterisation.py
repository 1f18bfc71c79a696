"""Coordinates in which the likelihood of a coupled circuit is nearly quadratic.

Such a likelihood is a narrow, curved ridge: a drive, a coupling and a time constant trade off
through their products. So near a point, the directions that the circuit's response to a reference
activity fixes tightly are reparameterised, such that this response changes linearly along them.
Moves can then be long, and a normal distribution follows the ridge.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from latentpop.inference.particles.filter import observed_units
from latentpop.inference.particles.problem import Problem, evenly
from latentpop.inference.particles.replay import Activity, Replay, with_slopes
from latentpop.inference.particles.transform import Estimate
from latentpop.model.network import slots_of

#: A direction is stiff if it is fixed to within this share of the ranges.
STIFF = 0.02


class Tangent(NamedTuple):
    """A tangent is the response at a point and its slopes, in units of its counting noise."""

    point: np.ndarray  # (dimension,)
    response: np.ndarray  # (features,)
    slopes: np.ndarray  # (features, dimension)

    @classmethod
    def plain(cls, point: np.ndarray) -> "Tangent":
        """Return a tangent without a response, about which the coordinates stay as they are."""
        return cls(point, np.zeros(0), np.zeros((0, len(point))))

    def projection(self) -> np.ndarray:
        """Return the move (dimension, features) that best mimics a change in the response.

        It keeps to the directions that the response fixes to better than `STIFF`.
        """
        stiffness = self.slopes.T @ self.slopes + np.eye(len(self.point)) / STIFF**2
        return np.linalg.solve(stiffness, self.slopes.T)

    def locate(self, other: "Tangent") -> tuple[np.ndarray, np.ndarray]:
        """Return the move to `other` in this point's coordinates, and their Jacobian there."""
        move, projection = other.point - self.point, self.projection()
        curved = other.response - self.response - self.slopes @ move
        jacobian = np.eye(len(move)) + projection @ (other.slopes - self.slopes)
        return move + projection @ curved, jacobian


@dataclass(frozen=True)
class Reparameterisation:
    """This holds the replay of the reference. Without one, the coordinates stay as they are."""

    replay: Replay | None = None
    size: np.ndarray | float = 1.0  # (populations,)

    @classmethod
    def at(cls, problem: Problem, estimate: Estimate, random: np.random.Generator) -> Self:
        """Choose coordinates whose reference is the activity that the `estimate` infers."""
        transform = problem.transform
        # Shared inputs take up a change in the response, so they leave no narrow ridge.
        if transform.count < 2 or any(slot.array == "tau" for slot in slots_of(transform.network)):
            return cls()
        circuit = transform.circuit(estimate.point)
        nobody = observed_units(np.zeros(0, int), transform.offsets(estimate.effects)[:0])
        given, ages = _reference(problem, estimate, random), problem.observations.age_bins(circuit)
        window = 0.04  # s, long enough to average over the neurons' intervals
        return cls(Replay(problem, nobody, [given], window, ages), circuit.size[0].numpy())

    def tangent(self, point: np.ndarray) -> Tangent:
        """Return the response at a point (dimension,), with its slopes."""
        if self.replay is None:
            return Tangent.plain(point)
        response, *rows = with_slopes(self._respond(self.replay.nudged(point)))
        slopes = np.pad(np.transpose(rows), [(0, 0), (0, len(point) - len(rows))])
        return Tangent(point, response, slopes)

    def _respond(self, points: np.ndarray) -> np.ndarray:
        """Return log counts (sets, features), in which a unit's threshold acts as the others'."""
        assert self.replay is not None
        few = 0.1  # spikes, which keep the logarithm of a silent window finite
        counts = np.log(self.replay.run(points).chance * self.size + few)
        return (counts * np.sqrt(self.replay.given * self.size)).reshape(len(points), -1)

    def bends(self, origin: Tangent, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of `points` (sets, dimension) about `origin`, less the points."""
        linear = origin.response + (points - origin.point) @ origin.slopes.T
        return (self._respond(points) - linear) @ origin.projection().T

    def invert(self, origin: Tangent, straight: np.ndarray, iterations: int = 6) -> np.ndarray:
        """Return the points (sets, dimension) that have these coordinates about `origin`.

        Broyden's method runs until the response is right to an sd of counting noise. A point whose
        inverse lies outside the ranges stays short of it.
        """
        if self.replay is None:
            return straight

        def error(points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            return points + self.bends(origin, points) - wanted

        points, errors = straight.copy(), error(straight, straight)
        inverse = np.tile(np.eye(straight.shape[1]), (len(straight), 1, 1))
        for _ in range(iterations):
            (rows,) = np.nonzero(np.linalg.norm(errors @ origin.slopes.T, axis=1) > 1)
            if not len(rows):
                break
            move = -np.einsum("nij,nj->ni", inverse[rows], errors[rows])
            move *= np.minimum(1, 0.15 / (np.linalg.norm(move, axis=1, keepdims=True) + 1e-12))
            moved = np.clip(points[rows] + move, straight[rows] / 4, 1 - (1 - straight[rows]) / 4)
            fresh, move = error(moved, straight[rows]), moved - points[rows]
            mapped = np.einsum("nij,nj->ni", inverse[rows], fresh - errors[rows])
            row = np.einsum("ni,nij->nj", move, inverse[rows])
            overlap = np.maximum((move * mapped).sum(1), 0.1 * (move**2).sum(1) + 1e-18)
            inverse[rows] += (move - mapped)[:, :, None] * (row / overlap[:, None])[:, None]
            points[rows], errors[rows] = moved, fresh
        return points


def _reference(problem: Problem, estimate: Estimate, random: np.random.Generator) -> Activity:
    """Join short parts of the posterior mean activity, enough to meet all the circuit's states."""
    parts, part_seconds, bin_seconds, particles = 20, 0.12, 0.004, 32
    circuit, observations = problem.transform.circuit(estimate.point), problem.observations
    smoother, step = problem.particle_filter(estimate, particles, random), observations.step
    stride, rates, stimuli = max(1, round(bin_seconds / step)), [], []
    for segment in problem.batches[0]:
        counts = smoother.smooth(segment._replace(core=range(segment.steps)), stride, 1)[1]
        rates.append(counts.repeat(stride, 0)[: segment.steps] / (stride * step))
        stimuli.append(observations.stimulus(circuit, segment))
    joined, length = np.vstack(rates) / circuit.size[0].numpy(), round(part_seconds / step)
    firsts = evenly(range(0, len(joined), length), parts)
    steps = np.concatenate([np.arange(first, min(first + length, len(joined))) for first in firsts])
    return Activity(problem.batches[0][0], joined[steps], np.vstack(stimuli)[steps])
