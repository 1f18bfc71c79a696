"""The two steps of Baum-Viterbi, and their alternation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from latentpop.inference.baum_viterbi.objective import Objective
from latentpop.support.progress import Progress


class Effort(NamedTuple):
    """How far L-BFGS-B goes."""

    iterations: int
    stride: float  # the share of the ranges that its first step covers
    gain: float  # nats that an iteration must gain, on average over the last three


#: For the first approach and for the M-steps of later rounds, which need only move the right way.
_APPROACH, _LATER = Effort(15, 0.05, 1.0), Effort(12, 0.001, 0.01)
#: For an M-step that rounds will follow, and for one that gives the result.
ROUGH, THOROUGH = Effort(100, 0.001, 0.05), Effort(400, 0.001, 0.001)
#: Adam's step, in sds of a count. Its memory is short, since the first gradients are huge.
_LEARNING_RATE, _MEMORY = 0.05, (0.9, 0.9)
#: An E-step ends after this many iterations, or once the last few gained too few nats per count.
_ADAM_ITERATIONS, _PATIENCE, _COUNT_GAIN = 200, 10, 0.01
#: Rounds lower the activity in the end, so a fit that still moves after these is stopped.
_MOST_ROUNDS = 20
#: Nats that a round must gain to be followed by another.
_ROUND_GAIN = 0.1
#: Given to L-BFGS-B in place of a value that overflowed.
_WORST = 1e30


class Optimum(NamedTuple):
    """Where a maximisation ended."""

    point: np.ndarray  # (unknowns,)
    counts: np.ndarray  # (trials, steps, populations)
    log_joint: float
    is_settled: bool


def maximise_parameters(
    objective: Objective, point: np.ndarray, counts: np.ndarray, effort: Effort
) -> Optimum:
    """The M-step: L-BFGS-B on the unknowns, for given counts."""
    given, ages = torch.tensor(counts, dtype=torch.float32), objective.ages(point)

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(shares, dtype=torch.float32, requires_grad=True)
        value = -objective.score(objective.circuit(leaf), given, ages).total()
        slope = torch.autograd.grad(value, leaf)[0] if value.requires_grad else 0 * leaf.detach()
        if not (value.isfinite() and slope.isfinite().all()):
            return _WORST, 0 * shares
        return value.item(), slope.double().numpy()

    first, slope = loss(point)
    if not slope.any():
        return Optimum(point, counts, -first if first < _WORST else -math.inf, True)
    # Within bounds, the first step of L-BFGS-B is the gradient itself.
    scale = math.sqrt(np.linalg.norm(slope) / effort.stride)
    values = [first]

    def scaled_loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        is_start = np.array_equal(scaled, point * scale)
        value, gradient = (first, slope) if is_start else loss(scaled / scale)
        return value, gradient / scale

    def stop_when_level(intermediate_result: dict[str, float]) -> None:
        values.append(intermediate_result["fun"])
        if len(values) > 3 and values[-4] - values[-1] < 3 * effort.gain:
            raise StopIteration

    found = minimize(
        scaled_loss,
        point * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, scale)] * len(point),
        callback=stop_when_level,
        options={"maxiter": effort.iterations, "maxcor": 30, "maxls": 10, "ftol": 0, "gtol": 0},
    )
    return Optimum(found.x / scale, counts, -values[-1], found.nit < effort.iterations)


def maximise_counts(objective: Objective, point: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The E-step: Adam on the counts, for given unknowns. Returns the best counts that it met.

    It moves twice the counts' square roots, whose noise has an sd of about 1 at any rate.
    """
    circuit, ages = objective.circuit(point), objective.ages(point)
    roots = torch.tensor(2 * np.sqrt(counts + 0.25), dtype=torch.float32, requires_grad=True)
    least, most = torch.ones(1), 2 * torch.sqrt(circuit.size + 0.25)
    adam = torch.optim.Adam([roots], _LEARNING_RATE, _MEMORY, maximize=True)
    best, highest = counts, [-math.inf] * _PATIENCE
    enough = _COUNT_GAIN * counts[objective.scored].size
    for _ in range(_ADAM_ITERATIONS):
        moved = (roots**2 - 1) / 4
        value = objective.score(circuit, moved, ages, gaussian=True).total()
        best = moved.detach().numpy() if value.item() > highest[-1] else best
        highest.append(max(highest[-1], value.item()))
        if not highest[-1] - highest[-1 - _PATIENCE] >= enough:
            break
        adam.zero_grad()
        value.backward()
        adam.step()
        with torch.no_grad():
            roots.clamp_(least, most)
    return best


def maximise_from(
    objective: Objective, counts: np.ndarray, effort: Effort, point: np.ndarray
) -> Optimum:
    """An M-step from a random start, in two legs, since the ages that matter change on the way."""
    with threadpool_limits(1), torch.enable_grad():
        near = maximise_parameters(objective, point, counts, _APPROACH)
        return maximise_parameters(objective, near.point, counts, effort)


def alternate(
    objective: Objective, optimum: Optimum, rounds: int | None, progress: Progress
) -> Optimum:
    """From the first M-step's `optimum`, `rounds` rounds of an E-step and an M-step.

    The joint probability has no useful maximum. Low counts have little entropy, so it keeps rising
    while the activity sinks and the observed spikes are explained worse and worse. Unless told the
    number of rounds, the fit therefore ends where those spikes are explained best.
    """
    most = _MOST_ROUNDS if rounds is None else rounds
    with threadpool_limits(1), torch.enable_grad():
        for done in range(most):
            progress("Alternating E-steps and M-steps", done / most)
            moved = maximise_counts(objective, optimum.point, optimum.counts)
            following = maximise_parameters(objective, optimum.point, moved, _LATER)
            gain = _explained(objective, following) - _explained(objective, optimum)
            if rounds is None and done and not gain >= _ROUND_GAIN:
                return optimum._replace(is_settled=True)
            is_level = abs(following.log_joint - optimum.log_joint) < _ROUND_GAIN
            optimum = following._replace(is_settled=is_level)
    return optimum


def _explained(objective: Objective, optimum: Optimum) -> float:
    """The log-probability of the observed spikes, given the counts."""
    counts = torch.tensor(optimum.counts, dtype=torch.float32)
    circuit, ages = objective.circuit(optimum.point), objective.ages(optimum.point)
    return objective.score(circuit, counts, ages).spikes.item()
