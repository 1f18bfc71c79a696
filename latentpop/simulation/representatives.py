"""The subpopulations that stand for the neurons of a circuit with [switching] or recovery.

Each is a neuron at a node of one of the `rules`, with a share of its population. The mean of any f
over the neurons then becomes sum(share f(node)).
"""

import numpy as np
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.protocol import Sample, TraitScores
from latentpop.simulation.rules import Homeostasis, Kind, Rule, choose_rule
from latentpop.simulation.scheme import Groups, quadrature, sample_membranes, split_populations
from latentpop.simulation.tuning import Tuning, levels_of, occupancy_of, tune_sample


def split_circuit(circuit: Circuit, step: float, points: int) -> tuple[Groups, Tuning | None]:
    """Return the groups of any circuit, and their tuning if it has [switching] or recovery.

    `points` is as in `quadrature`. The parameter sets of a batch share the rule of their mean, each
    scaled by its spreads and with its homeostatic shifts.
    """
    if not circuit.has_switching_or_recovery:
        return split_populations(circuit, step, points), None
    variance = circuit.spread[..., :1] ** 2 + circuit.preference_spread[..., None] ** 2
    variance = variance + (circuit.gain_spread[..., None] * levels_of(circuit)[1]) ** 2
    offset_sd = variance.sqrt() / circuit.softness[..., None]
    rules, membranes = [], []
    for k, varies in enumerate(circuit.varies):
        rule = choose_rule(_describe_kind(circuit, offset_sd, k, step))
        # The threshold's spread is part of the rule. The membrane's are crossed with it.
        is_threshold = np.array(VARYING) == "threshold"
        nodes, weights = quadrature(varies & ~is_threshold, points)
        node, other = np.indices((len(rule.weight), len(weights))).reshape(2, -1)
        rule = Rule(*(part[node] for part in rule))
        rules.append(rule._replace(weight=rule.weight * weights[other]))
        membranes.append(nodes[other] + np.outer(rule.threshold, is_threshold))

    group = np.repeat(np.arange(len(rules)), [*map(len, membranes)])
    rule = Rule(*map(np.concatenate, zip(*rules, strict=True)))
    traits = TraitScores(rule.gain, rule.latency, rule.preference, rule.recovery)
    sample = Sample(group, np.concatenate(membranes), np.zeros(len(group), bool), traits)
    tuning = tune_sample(circuit, step, sample)
    size = circuit.size[:, group] * circuit.size.new_tensor(rule.weight)
    offsets = tuning.offsets + offset_sd[:, group] * circuit.size.new_tensor(rule.offset)
    groups = Groups(group, size, sample_membranes(circuit, step, sample))
    return groups, tuning._replace(offsets=offsets)


def _describe_kind(circuit: Circuit, offset_sd: Tensor, k: int, step: float) -> Kind:
    def rounded(values: Tensor) -> tuple[float, ...]:
        # A batch of equal sets must get exactly the rule that one of them would get alone.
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
    return Kind(
        offset_sd=mean(offset_sd),
        jump=mean(circuit.recovery_jump / softness),
        tau=mean(circuit.recovery_tau),
        scatter=scatter,
        tau_mem=mean(circuit.tau_mem)[0],
        dead_time=max(*mean(circuit.refractory), step),
        has_latency=mean(circuit.latency_spread)[0] > 0,
        homeostasis=homeostasis,
    )
