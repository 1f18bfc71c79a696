"""The joint probability of hidden activity and observed spikes, differentiable in torch.

    log p = sum over steps of  log Binomial(count) + log Bernoulli(spike) + log Normal(input)

`log_joint` steps through time, and covers every circuit without [switching] or recovery. For
identical neurons without shared inputs, `inference.baum_viterbi.unrolled` gives the same terms for
all steps at once, hundreds of times faster.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.errors import InputError
from latentpop.model.circuit import Circuit
from latentpop.model.parameters import VARYING
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.drive import gather_drive, hazard_of
from latentpop.simulation.meso import PopulationEquation
from latentpop.simulation.neurons import Neurons
from latentpop.simulation.scheme import (
    FIT_POINTS,
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    RECOVERING,
    Membranes,
    build_membranes,
    sample_stimuli,
)
from latentpop.simulation.tuning import refuse_tuning


class Joint(NamedTuple):
    """These are the terms of the log-probability, each given all that came before its step."""

    activity: Tensor  # (batch, steps, groups)
    spikes: Tensor  # (batch, steps, units)
    inputs: Tensor  # (batch, steps, inputs)
    expected: Tensor  # (batch, steps, groups) the counts' means

    def total(self) -> Tensor:
        """Return log p(spikes, counts, inputs | parameters), of shape (batch,)."""
        return self.activity.sum((1, 2)) + self.spikes.sum((1, 2)) + self.inputs.sum((1, 2))


def score_counts(counts: Tensor, expected: Tensor, trials: Tensor) -> Tensor:
    """Return the binomial log-probability of `counts`, which need not be whole."""
    chance = (expected / trials).clamp(1e-12, 1 - 1e-7)
    return torch.distributions.Binomial(trials, chance, validate_args=False).log_prob(counts)


def before_first_spike(exponent: Tensor, chance: Tensor, membranes: Membranes) -> Tensor:
    """Return the log hazard per step of a unit whose age is unknown.

    After a long silence it would have the hazard h = exp(`exponent`). Where that is far above its
    population's `chance` of firing times its own excitability, most neurons are recovering from a
    spike. So the unit waits for a membrane time constant too, and its hazard is 1 / (tau + 1 / h).
    The wait grows from 0 to tau as that ratio passes `RECOVERING` by up to 1. It follows the chance
    no further, or first spikes would pass for evidence of the hidden neurons' rate.
    """
    hazard = hazard_of(exponent)
    recovering = (hazard / (membranes.excitability * chance + 1e-9) - RECOVERING).clamp(0, 1)
    wait = recovering / (1 - membranes.decay)
    return exponent.clamp(max=HIGHEST_EXPONENT) - torch.log1p(wait * hazard)


def score_units(spikes: Tensor, exponent: Tensor, exposure: Tensor) -> Tensor:
    """Return the log-probability that each unit fires or stays silent, as `spikes` says.

    `exponent` is the log of the hazard per step.
    """
    hazard = hazard_of(exponent) * exposure.clamp(min=1e-6)
    firing = torch.log(-torch.expm1(-hazard)) + (exponent - LOWEST_EXPONENT).clamp(max=0)
    return torch.where(spikes, firing, -hazard)


def log_joint(
    circuit: Circuit,
    counts: Tensor,
    spikes: Tensor,
    population: np.ndarray,
    step: float,
    *,
    offsets: Tensor | None = None,
    inputs: Tensor | None = None,
    rates: Tensor | None = None,
    age_bins: AgeBins | None = None,
) -> Joint:
    """Score `counts` (batch, steps, groups), which need not be whole, and the units' `spikes`.

    `spikes` is boolean, (batch, steps, units), and `population` (units,) gives their populations.
    The circuit has one parameter set, or one for each entry of the batch. A homogeneous population
    is one group. `offsets` (batch, units, VARYING) are the unit effects, and `inputs`
    (batch, steps, inputs) are the shared inputs' paths. Activity is steady before time 0, at
    `rates` (batch, populations) in Hz or else at each population's `initial_rate`.
    """
    refuse_tuning(circuit, "log_joint")
    if counts.ndim != 3 or spikes.shape != (*counts.shape[:2], len(population)):
        raise InputError(
            f"Expected counts (batch, steps, groups) and spikes (batch, steps, {len(population)}), "
            f"not {tuple(counts.shape)} and {tuple(spikes.shape)}."
        )
    batch, steps, groups = counts.shape
    if len(circuit.size) not in (1, batch):
        raise InputError(f"Expected 1 or {batch} parameter sets, not {len(circuit.size)}.")
    circuit = circuit.repeated(batch // len(circuit.size))
    chance = step * (circuit.initial_rate if rates is None else rates)
    if chance.isnan().any():
        raise InputError("Give each population an initial_rate, or pass the rates before time 0.")
    if inputs is None and circuit.input_tau.shape[1]:
        raise InputError("The circuit has shared inputs. Pass their paths as inputs.")
    inputs = counts.new_zeros(batch, steps, 0) if inputs is None else inputs
    offsets = counts.new_zeros(batch, len(population), len(VARYING)) if offsets is None else offsets

    age_bins = age_bins or choose_age_bins(circuit, step)
    equation = PopulationEquation(circuit, step, age_bins, FIT_POINTS)
    if groups != len(equation.population):
        raise InputError(f"Expected counts of {len(equation.population)} groups, not {groups}.")
    scheme, index = equation.scheme, torch.tensor(population, device=counts.device)
    neurons = Neurons(scheme, index, build_membranes(circuit, step, population, offsets))
    stimuli = counts.new_tensor(sample_stimuli(circuit, step, 0, steps))
    state = equation.hold(chance, inputs[:, 0], 0)

    # Units begin as if they had long been silent, but with the adaptation that their rate implies.
    long_ago = torch.full_like(spikes[:, 0], 2**40, dtype=torch.int64)
    unit_state = neurons.start(long_ago, chance[:, index])
    steady_traces = unit_state.traces
    drive = gather_drive(scheme, state.synapses, inputs[:, 0], torch.zeros_like(stimuli[0]))
    for _ in range(equation.age_bins.horizon + 1):
        unit_state = neurons.integrate(unit_state, drive)[0]
    unit_state = unit_state._replace(traces=steady_traces)

    means, terms = [], []
    for now in range(steps):
        drive = gather_drive(scheme, state.synapses, inputs[:, now], stimuli[now])
        state, expected = equation.expect(state, drive, now)
        state = equation.renew(state, counts[:, now], now)
        unit_state, exponent, exposure = neurons.integrate(unit_state, drive)
        share = (expected @ equation.members / scheme.size)[:, index]
        waiting = before_first_spike(exponent, share, neurons.membranes)
        exponent = torch.where(unit_state.age > long_ago, waiting, exponent)
        terms.append(score_units(spikes[:, now], exponent, exposure))
        means.append(expected)
        unit_state = neurons.fire(unit_state, spikes[:, now])

    mean, size = torch.stack(means, 1), equation.groups.size[:, None]
    trials = size + (equation.trials()[:, None] - size).detach()
    centre = torch.cat([0 * inputs[:, :1], scheme.input_decay[:, None] * inputs[:, :-1]], 1)
    kicks = scheme.input_kick[:, None].expand(-1, steps - 1, -1)
    sd = torch.cat([torch.ones_like(inputs[:, :1]), kicks], 1)
    diffusion = torch.distributions.Normal(centre, sd, validate_args=False).log_prob(inputs)
    return Joint(score_counts(counts, mean, trials), torch.stack(terms, 1), diffusion, mean)
