"""Baum-Viterbi's loop: an E-step maximises over the counts, and an M-step over the unknowns."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from latentpop.errors import InputError
from latentpop.inference.baum_viterbi.objective import Objective
from latentpop.inference.baum_viterbi.settings import Effort
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress
from latentpop.support.wording import listed


class Optimum(NamedTuple):
    """An optimum is where a maximisation ended."""

    point: np.ndarray  # (unknowns,)
    counts: np.ndarray  # (trials, steps, populations)
    log_joint: float
    is_settled: bool


def maximise_parameters(
    objective: Objective, point: np.ndarray, counts: np.ndarray, effort: Effort
) -> Optimum:
    """Take an M-step, which is L-BFGS-B on the unknowns for given counts."""
    worst = 1e30  # stands for a value that overflowed
    given, ages = torch.tensor(counts, dtype=torch.float32), objective.ages(point)

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(shares, dtype=torch.float32, requires_grad=True)
        value = -objective.score(objective.circuit(leaf), given, ages).sum()
        slope = torch.autograd.grad(value, leaf)[0] if value.requires_grad else 0 * leaf.detach()
        if not (value.isfinite() and slope.isfinite().all()):
            return worst, 0 * shares
        return value.item(), slope.double().numpy()

    first, slope = loss(point)
    if not slope.any():
        return Optimum(point, counts, -first if first < worst else -math.inf, True)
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
    """Take an E-step, which is Adam on the counts for given unknowns. Return the best counts.

    Its variables are 2 sqrt(count + 1/4), whose noise has an sd of about 1 whatever the rate.
    Adam's averages are short, since the first gradients are huge.
    """
    settings = objective.settings
    circuit, ages = objective.circuit(point), objective.ages(point)
    roots = torch.tensor(2 * np.sqrt(counts + 0.25), dtype=torch.float32, requires_grad=True)
    least, most = torch.ones(1), 2 * torch.sqrt(circuit.size + 0.25)
    adam = torch.optim.Adam([roots], settings.learning_rate, betas=(0.9, 0.9), maximize=True)
    best, highest = counts, [-math.inf] * settings.patience
    enough = settings.count_gain * counts[objective.scored].size
    for _ in range(settings.iterations):
        moved = (roots**2 - 1) / 4
        value = objective.score(circuit, moved, ages, gaussian=True).sum()
        best = moved.detach().numpy() if value.item() > highest[-1] else best
        highest.append(max(highest[-1], value.item()))
        if not highest[-1] - highest[-1 - settings.patience] >= enough:
            break
        adam.zero_grad()
        value.backward()
        adam.step()
        with torch.no_grad():
            roots.clamp_(least, most)
    return best


def _maximise_from(objective: Objective, counts: np.ndarray, point: np.ndarray) -> Optimum:
    """Take an M-step from a random start in two legs, as the ages that matter change on the way."""
    settings = objective.settings
    effort = settings.thorough if settings.rounds == 0 else settings.rough
    with threadpool_limits(1), torch.enable_grad():
        near = maximise_parameters(objective, point, counts, settings.approach)
        return maximise_parameters(objective, near.point, counts, effort)


def maximise_from_starts(
    objective: Objective,
    counts: np.ndarray,
    restarts: int,
    random: np.random.Generator,
    progress: Progress,
    jobs: int | None,
    scheduler: Any,
) -> list[Optimum]:
    """Take the first M-step from points drawn evenly from the ranges. The best comes first."""
    unknowns, maximise = len(objective.network.unknowns), partial(_maximise_from, objective, counts)
    points = random.random((restarts if unknowns else 1, unknowns))
    optima: list[Optimum] = []
    progress("Searching from random starts", 0.0)
    for optimum in run_tasks(maximise, points, jobs=jobs, scheduler=scheduler):
        optima.append(optimum)
        progress("Searching from random starts", len(optima) / len(points))
    optima.sort(key=lambda optimum: -optimum.log_joint)
    if not math.isfinite(optima[0].log_joint):
        raise InputError(
            "The circuit overflowed from every start. Check that its values and ranges are in s "
            "and mV, and narrow any range that reaches extreme values."
        )
    return optima


def describe_starts(optima: list[Optimum]) -> str:
    """Say in a sentence how far each start got."""
    reached = listed(f"{optimum.log_joint:.1f}" for optimum in optima)
    return f"Log-probability reached from each start, best first: {reached}."


def alternate(objective: Objective, optimum: Optimum, progress: Progress) -> Optimum:
    """Go on from the first M-step's `optimum`, in rounds of an E-step and an M-step.

    The joint probability has no useful maximum. Low counts have little entropy, so it keeps rising
    while the activity sinks and the observed spikes are explained worse and worse. The fit
    therefore ends where those spikes are explained best.
    """
    settings = objective.settings
    with threadpool_limits(1), torch.enable_grad():
        for done in range(settings.rounds):
            progress("Alternating E-steps and M-steps", done / settings.rounds)
            moved = maximise_counts(objective, optimum.point, optimum.counts)
            following = maximise_parameters(objective, optimum.point, moved, settings.later)
            gain = _explained(objective, following) - _explained(objective, optimum)
            if done and not gain >= settings.round_gain:
                return optimum._replace(is_settled=True)
            is_level = abs(following.log_joint - optimum.log_joint) < settings.round_gain
            optimum = following._replace(is_settled=is_level)
    return optimum


def _explained(objective: Objective, optimum: Optimum) -> float:
    """Return the log-probability of the observed spikes, given the counts."""
    counts = torch.tensor(optimum.counts, dtype=torch.float32)
    circuit, ages = objective.circuit(optimum.point), objective.ages(optimum.point)
    return objective.score(circuit, counts, ages)[1].item()
