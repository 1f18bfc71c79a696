"""The subpopulations that stand for the neurons of a circuit with [switching] or recovery.

Each is a neuron at a node of one of the `rules`, with a share of its population.
"""

import numpy as np
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.protocol import Sample, TraitScores
from latentpop.simulation.rules import Cell, Homeostasis, Rule, choose_rule
from latentpop.simulation.scheme import Groups, quadrature, sample_membranes, split_populations
from latentpop.simulation.tuning import Tuning, levels_of, occupancy_of, tune_sample


def split_circuit(circuit: Circuit, step: float, points: int) -> tuple[Groups, Tuning | None]:
    """The groups of any circuit, and their tuning if it has [switching] or recovery.

    The parameter sets of a batch share the rule of their mean, each scaled by its own spreads and
    with its own homeostatic shifts.
    """
    if not circuit.has_switching_or_recovery:
        return split_populations(circuit, step, points), None
    variance = (circuit.spread[..., :1] ** 2 + circuit.preference_spread[..., None] ** 2) + (
        circuit.gain_spread[..., None] * levels_of(circuit)[1]
    ) ** 2
    offset_sd = variance.sqrt() / circuit.softness[..., None]
    rules, membranes = [], []
    for k, varies in enumerate(circuit.varies):
        rule = choose_rule(_describe_cell(circuit, offset_sd, k, step))
        # The threshold's spread is part of the rule. The membrane's are crossed with it.
        is_threshold = np.array(VARYING) == "threshold"
        nodes, weights = quadrature(varies & ~is_threshold, points)
        own, other = np.indices((len(rule.weight), len(weights))).reshape(2, -1)
        rule = Rule(*(part[own] for part in rule))
        rules.append(rule._replace(weight=rule.weight * weights[other]))
        membranes.append(nodes[other] + np.outer(rule.threshold, is_threshold))

    group, tensor = (
        np.repeat(np.arange(len(rules)), [*map(len, membranes)]),
        circuit.size.new_tensor,
    )
    rule = Rule(*map(np.concatenate, zip(*rules, strict=True)))
    traits = TraitScores(rule.gain, rule.latency, rule.preference, rule.recovery)
    sample = Sample(group, np.concatenate(membranes), np.zeros(len(group), bool), traits)
    tuning = tune_sample(circuit, step, sample)
    size = circuit.size[:, group] * tensor(rule.weight)
    return (
        Groups(group, size, sample_membranes(circuit, step, sample)),
        tuning._replace(offsets=tuning.offsets + offset_sd[:, group] * tensor(rule.offset)),
    )


def _describe_cell(circuit: Circuit, offset_sd: Tensor, k: int, step: float) -> Cell:
    def rounded(values: Tensor) -> tuple[float, ...]:
        # So that a batch of equal sets has the very rule of one.
        return tuple(float(f"{x:.4g}") for x in values.mean(0).flatten().tolist())

    def mean(values: Tensor) -> tuple[float, ...]:
        return rounded(values[:, k])

    softness, (level, profile) = circuit.softness[..., None], levels_of(circuit)
    gain = mean(circuit.gain_spread[..., None] * profile / softness)
    (preference,) = mean(circuit.preference_spread / circuit.softness)
    scatter = mean(circuit.recovery_scatter / softness[..., None])
    (share,), homeostasis = mean(circuit.homeostasis), None
    if share and any((*gain, preference, *scatter)):
        margin = circuit.resting_potential - circuit.threshold
        homeostasis = Homeostasis(
            share=share,
            log_hazard=mean((margin[..., None] + level) / softness),
            occupancy=rounded(occupancy_of(circuit)),
            threshold_sd=mean(circuit.spread / softness)[0],
            gain_sd=gain,
            preference_sd=preference,
        )
    return Cell(
        offset_sd=mean(offset_sd),
        jump=mean(circuit.recovery_jump / softness),
        tau=mean(circuit.recovery_tau),
        scatter=scatter,
        tau_mem=mean(circuit.tau_mem)[0],
        dead_time=max(*mean(circuit.refractory), step),
        has_latency=mean(circuit.latency_spread)[0] > 0,
        homeostasis=homeostasis,
    )
