"""Exact simulation of a binary network, with a whole step's updates computed together."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.families.binary.model import BinaryParameters, plan_sweeps
from latentpop.families.family import Outcome, Run
from latentpop.families.recorder import Recorder
from latentpop.families.stepping import common_input


class Graph(NamedTuple):
    """Lists of partners. Short lists are filled up with a neuron `size`, whose state is 0."""

    partners: Tensor  # (neurons, most partners)
    weights: Tensor | None  # the same shape; None if all are 1


def simulate(family: BinaryParameters, run: Run) -> Outcome:
    """Simulate one trial of the network."""
    size, is_hopfield = family.size, family.rule == "hopfield"
    pattern = torch.ones(size)
    if is_hopfield:
        pattern[size // 2 :] = -1
    graph, off = wire(family, pattern, run.random("wiring", fixed=True)), -float(is_hopfield)
    agrees = torch.from_numpy(run.random("start").permutation(size) < family.first_share * size)
    state = torch.cat([torch.where(agrees, 1.0, off) * pattern, torch.zeros(1)])
    common = common_input(run, family.input_sd, family.input_tau)
    random, recorder, sweeps = run.random("updates"), Recorder(run), plan_sweeps(run)
    scale = (family.sharpness if is_hopfield else family.coupling) / family.in_degree
    means = []

    for step, shift in enumerate(common.tolist()):
        if step % run.steps_per_bin == 0:
            means.append((state[:size] * pattern).sum(dtype=torch.float64).item() / size)
        if family.update == "parallel":
            times = np.full(size, sweeps[step]) if step in sweeps else np.empty(0)
        elif is_hopfield:
            first, last = (math.floor(edge * run.step * size + 0.5) for edge in (step, step + 1))
            times = (np.arange(first, last) + 0.5) / size
        else:
            times = (step + np.sort(random.random(random.poisson(size * run.step)))) * run.step
        count = len(times)
        if not count:
            continue
        # Passing a logistic draw has the chance f.
        bar = np.full(count, -family.tie) if family.rule == "step" else random.logistic(size=count)
        bar += 0 if is_hopfield else family.threshold - shift
        decide = partial(_decide, scale=scale, bar=torch.from_numpy(bar), off=off)
        if family.update == "parallel":
            chosen, before = torch.arange(size), state[:size].clone()
            state[:size] = after = decide(_add_up(state, graph))
        else:
            chosen = torch.from_numpy(random.integers(size, size=count))
            before, after = update_in_order(state, graph, chosen, decide)
        rose = (after > before).numpy()
        recorder.add_events(times[rose], chosen.numpy()[rose])

    return Outcome(
        recorder.rates(),
        recorder.spikes(),
        neurons={"in_degree": (graph.partners < size).sum(1)},
        states={family.state_name: means, "input": common},
        final={"state": state[:size]},
    )


def wire(family: BinaryParameters, pattern: Tensor, random: np.random.Generator) -> Graph:
    """Draw distinct partners other than oneself, with Hebbian weights for a Hopfield network.

    `pattern` (neurons,) is the first pattern; the others are drawn.
    """
    size, degrees = family.size, np.full(family.size, family.in_degree)
    if family.links == "independent":
        degrees = random.binomial(size - 1, family.in_degree / (size - 1), size)
    partners = np.full((size, max(degrees.max(), 1)), size, dtype=np.int32)
    for neuron, degree in enumerate(degrees):
        others = random.choice(size - 1, degree, replace=False, shuffle=False)
        partners[neuron, :degree] = others + (others >= neuron)
    if family.rule != "hopfield":
        return Graph(torch.from_numpy(partners), None)
    weights, signs = np.zeros(partners.shape, dtype=np.float32), pattern.numpy()
    for _ in range(family.patterns):
        weights += signs[:, None] * signs.take(partners, mode="clip")
        signs = random.choice(np.array([-1, 1], dtype=np.float32), size)
    return Graph(torch.from_numpy(partners), torch.from_numpy(weights))


def update_in_order(
    state: Tensor, graph: Graph, chosen: Tensor, decide: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Update the `chosen` neurons (updates,) one after another, in place.

    `decide` maps each update's summed input to the new state. All updates are first decided from
    the old states, and then again with the changes made by earlier ones, until nothing changes.
    Each depends only on earlier ones, so this ends, and at exactly the sequential result.

    Returns:
        The chosen neuron's state before and after each update.
    """
    count, updates = len(chosen), torch.arange(len(chosen), dtype=torch.int32)
    partners = graph.partners.index_select(0, chosen)
    weights = None if graph.weights is None else graph.weights.index_select(0, chosen)
    total = _add_up(state, Graph(partners, weights))

    first_update = updates.new_full(state.shape, count).scatter_reduce_(0, chosen, updates, "amin")
    is_stale = _look_up(first_update, partners) < updates[:, None]
    links = torch.from_numpy(np.flatnonzero(is_stale.numpy()))  # faster than torch's nonzero
    reader, source = links // partners.shape[1], partners.take(links).long()
    keys, order = torch.add(updates, chosen, alpha=count).sort()  # by neuron, then by update
    writer = order.take(torch.searchsorted(keys, torch.add(reader, source, alpha=count)) - 1)
    old, strength = state.take(source), 1 if weights is None else weights.take(links)
    after = decide(total)
    while True:
        changes = after.take(writer).sub_(old).mul_(strength)
        guess, after = after, decide(total.index_add(0, reader, changes))
        if torch.equal(guess, after):
            break

    is_repeat = chosen.take(order).diff() == 0
    earlier, later = order[:-1][is_repeat], order[1:][is_repeat]
    before = state.take(chosen).put_(later, after.take(earlier))
    state.index_add_(0, chosen, after - before)
    return before, after


def _look_up(values: Tensor, partners: Tensor) -> Tensor:
    return values.index_select(0, partners.view(-1)).view(partners.shape)


def _add_up(state: Tensor, graph: Graph) -> Tensor:
    """Sum each row's input. These are whole numbers, which single precision holds exactly."""
    seen = _look_up(state, graph.partners)
    return (seen if graph.weights is None else seen.mul_(graph.weights)).sum(1)


def _decide(total: Tensor, scale: float, bar: Tensor, off: float) -> Tensor:
    return torch.where(total.double().mul_(scale) >= bar, 1.0, off)
