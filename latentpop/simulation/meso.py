"""The finite-size population equation in torch (Schwalger, Deger and Gerstner 2017).

Neurons are grouped into cohorts by the time of their last spike. Each cohort has one voltage and so
one chance p to fire, an expected mass m of neurons that have not fired since, and the variance v of
that mass. The masses need not add up to the group's size N; what is missing fires at p_missing:

    expected count = sum(p m) + p_missing (N - sum(m)),    p_missing = sum(p v) / sum(v)
    m <- (1 - p) m,    v <- (1 - p)^2 v + p (1 - p) m

That rule gives regular neurons too much slow noise. A simulation can instead conserve the mass:
once a count is drawn, its surprise is taken from the cohorts that most likely supplied it.

Under short-term depression a cohort also carries its members' mean resources x. They recover as
dx/dt = (1 - x) / tau. Those that fire release the mean of x over the cohorts, weighted by their
expected spikes, and begin the new cohort with (1 - use) times that.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins, choose_age_bins
from latentpop.simulation.drive import (
    Drive,
    Synapses,
    diffuse_inputs,
    feed_synapses,
    gather_drive,
    hazard_of,
    push_of,
    steady_synapses,
)
from latentpop.simulation.micro import simulate_neurons
from latentpop.simulation.protocol import Sample, Simulated, plan_prelude
from latentpop.simulation.representatives import split_circuit
from latentpop.simulation.scheme import (
    EMPTY,
    FEWEST_CONSERVED,
    FEWEST_PUBLISHED,
    SIMULATION_POINTS,
    adaptation_by_age,
    discretise,
    sample_stimuli,
)
from latentpop.simulation.switching import StatePaths, draw_paths
from latentpop.simulation.tuning import StateOffsets, refuse_tuning


class MesoState(NamedTuple):
    """This is the state. Its first five fields are (batch, groups, cohorts), youngest first."""

    mass: Tensor
    variance: Tensor
    voltage: Tensor
    births: Tensor
    resources: Tensor
    spent: Tensor  # (batch, groups) the mean resources of the neurons that fire in this step
    tails: Tensor  # (batch, groups, traces) adaptation from spikes older than every cohort
    synapses: Synapses


class PopulationEquation:
    """A step is `expect`, which gives the counts' means, or `draw`; then `renew` with counts.

    A circuit with [switching] or recovery needs `paths`, one for each entry of its batch.
    """

    def __init__(
        self,
        circuit: Circuit,
        step: float,
        age_bins: AgeBins,
        points: int,
        paths: StatePaths | None = None,
    ) -> None:
        if paths is None:
            refuse_tuning(circuit, "Without paths of the states, the population equation")
        self.scheme = discretise(circuit, step)
        self.groups, self.tuning = split_circuit(circuit, step, points)
        if self.tuning and paths:
            self._offsets = StateOffsets(self.tuning, paths)
            self._mean_age = circuit.size.new_tensor(age_bins.mean_age)
        self.age_bins, like = age_bins, circuit.size
        self.population = torch.tensor(self.groups.population, device=like.device)
        self.members = torch.nn.functional.one_hot(self.population, like.shape[1]).to(like)
        latest, earlier = adaptation_by_age(self.scheme, age_bins.horizon)
        self._latest, self._earlier = latest[:, self.population], earlier[:, self.population]
        self._overlap = like.new_tensor(age_bins.overlap)
        # Only the youngest cohorts can be refractory, and their ages are 1, 2, 3...
        ages = np.minimum(np.arange(age_bins.age.shape[1]) + 1, self.scheme.exposure.shape[-1] - 1)
        self._exposure = self.scheme.exposure[:, self.population][..., ages]
        self._freedom = self.scheme.freedom[:, self.population][..., ages]

    def hold(
        self, chance: Tensor, inputs: Tensor, until: int, counts: Tensor | None = None
    ) -> MesoState:
        """Return the state at step `until`, if the share `chance` has fired in every step.

        `chance` is (batch, populations). Noisy `counts` (batch, horizon + 1, groups) may replace
        the steady ones.
        """
        scheme, size = self.scheme, self.groups.size
        empty = size.new_zeros(*size.shape, self.age_bins.age.shape[1])
        resources = scheme.steady_resources(chance)[:, self.population]
        state = MesoState(
            mass=torch.cat([empty[..., 1:], size[..., None]], -1),
            variance=empty,
            voltage=empty + scheme.reset[:, self.population, None],
            births=empty,
            resources=empty + resources[..., None],
            spent=resources,
            tails=(chance[..., None] * scheme.jump / scheme.fading)[:, self.population],
            synapses=steady_synapses(scheme, chance),
        )
        no_stimulus = size.new_zeros(scheme.stimulus_gain.shape[-1])
        for row, now in enumerate(range(until - self.age_bins.horizon - 1, until)):
            drive = gather_drive(scheme, state.synapses, inputs, no_stimulus)
            fired = chance[:, self.population] * size if counts is None else counts[:, row]
            state = self.renew(self.expect(state, drive, now)[0], fired, now)
        # The circuit might not keep that rate by itself, so the cohorts may not add up.
        scale = (size / state.mass.sum(-1))[..., None]
        return state._replace(mass=state.mass * scale, variance=state.variance * scale)

    def _expose(self, state: MesoState, drive: Drive, now: int) -> tuple[MesoState, Tensor, Tensor]:
        """Thin the cohorts, and also return their chances p and the chance p_missing."""
        scheme, membranes, size = self.scheme, self.groups.membranes, self.groups.size
        phase = now % len(self.age_bins.merge)
        push = push_of(membranes, drive, self.population)
        free = membranes.decay[..., None] * state.voltage + push[..., None]
        voltage = torch.lerp(state.voltage, free, self._freedom)

        tails, ages = state.tails * scheme.retention[:, self.population], self.age_bins.age[phase]
        earlier = self._earlier[..., ages] * state.births / size[..., None]
        older = earlier.sum(-1, keepdim=True) - earlier.cumsum(-1)
        adaptation = self._latest[..., ages] + older + earlier * self._overlap[phase]
        adaptation = adaptation + tails.sum(-1, keepdim=True)
        exponent = scheme.steepness[:, self.population, None] * voltage + membranes.bias[..., None]
        if self.tuning:
            faded = torch.exp(-self.tuning.fading[..., None] * self._mean_age[phase])
            recovery = (self.tuning.jump[..., None] * faded[:, self.population]).sum(2)
            exponent = exponent + self._offsets.at(now)[..., None] - recovery
        fire = -torch.expm1(-hazard_of(exponent - adaptation) * self._exposure)

        uncertain = (fire * state.variance).sum(-1) / (state.variance.sum(-1) + EMPTY)
        variance = (1 - fire) * ((1 - fire) * state.variance + fire * state.mass) + EMPTY
        refill, firing = scheme.refill.sum(-1)[:, self.population, None], fire * state.mass
        resources = state.resources + refill * (1 - state.resources)
        state = state._replace(
            mass=(1 - fire) * state.mass + EMPTY,
            variance=variance,
            voltage=voltage,
            resources=resources,
            spent=((firing * resources).sum(-1) + EMPTY) / (firing.sum(-1) + EMPTY),
            tails=tails,
        )
        return state, fire, uncertain

    def expect(self, state: MesoState, drive: Drive, now: int) -> tuple[MesoState, Tensor]:
        """Thin the cohorts by their chance of firing, and give the mean counts (batch, groups)."""
        thinned, fire, uncertain = self._expose(state, drive, now)
        size = self.groups.size
        expected = (fire * state.mass).sum(-1) + uncertain * (size - state.mass.sum(-1))
        return thinned, torch.minimum(expected.clamp(min=0), size)

    def draw(
        self, state: MesoState, drive: Drive, now: int, given: Tensor, generator: torch.Generator
    ) -> tuple[MesoState, Tensor]:
        """Draw the counts (batch, groups) where `given` is negative, and conserve the mass.

        A cohort's gain is the covariance of its survivors with the count, per survivor and with
        the sign turned, so the update is the best linear one. The gains add up to the count's
        variance, which the binomial matches through its number of trials.
        """
        thinned, fire, uncertain = self._expose(state, drive, now)
        doubt = (state.variance / (state.mass + EMPTY)).clamp(max=1)
        gain = torch.lerp(fire, uncertain[..., None], doubt)
        mean, spread = (fire * state.mass).sum(-1), (gain * thinned.mass).sum(-1)

        # A group of 2.25 neurons is 3 neurons that each count for 0.75.
        size, neurons = self.groups.size, self.trials().clamp(min=FEWEST_CONSERVED)
        scaled = mean * neurons / size
        trials = torch.round(scaled / (1 - spread / (mean + EMPTY)).clamp(min=1e-9))
        trials = torch.minimum(torch.maximum(trials, scaled.ceil()).clamp(min=1), neurons)
        drawn = torch.binomial(trials, (scaled / trials).clamp(max=1), generator)
        counts = torch.where(given < 0, drawn * size / neurons, given)

        # Where spikes are rare, a smaller count takes its share of what one spike would do.
        one = size / neurons
        is_rare = (2 * mean < one) & (counts < one)
        count = torch.where(is_rare, one, counts)
        share = torch.where(is_rare, (counts - mean) / (one - mean), 1)[..., None]
        kept = (1 - gain * ((count - mean) / (spread + EMPTY))[..., None]).clamp(min=0)
        held = (kept * thinned.mass + EMPTY).sum(-1)
        scale = share * ((size - count).clamp(min=0) / held)[..., None]
        kept = scale * kept + (1 - share)
        mass, variance = kept * thinned.mass + (scale + 1) * EMPTY, kept * thinned.variance + EMPTY
        return thinned._replace(mass=mass, variance=variance), counts

    def renew(self, state: MesoState, counts: Tensor, now: int) -> MesoState:
        """Add the cohort that fired, `counts` (batch, groups), and merge two others."""
        scheme, phase = self.scheme, now % len(self.age_bins.merge)
        first = int(self.age_bins.merge[phase])
        pair = slice(first, first + 2)

        def replace(values: Tensor, newborn: Tensor, merged: Tensor) -> Tensor:
            younger, older = values[..., :first], values[..., first + 2 :]
            return torch.cat([newborn[..., None], younger, merged[..., None], older], -1)

        mass, variance = state.mass[..., pair].sum(-1), state.variance[..., pair].sum(-1)
        births, tails = state.births[..., pair].sum(-1), state.tails
        if first + 2 == state.mass.shape[-1]:
            left = scheme.jump * torch.exp(-scheme.fading * int(self.age_bins.age[phase, first]))
            tails = tails + left[:, self.population] * (births / self.groups.size)[..., None]
            births = torch.zeros_like(births)
        voltage = (state.mass * state.voltage)[..., pair].sum(-1) / mass
        resources = (state.mass * state.resources)[..., pair].sum(-1) / mass
        kept = (1 - scheme.use.sum(-1)[:, self.population]) * state.spent
        released = counts * state.spent @ self.members / scheme.size
        return MesoState(
            mass=replace(state.mass, counts, mass),
            variance=replace(state.variance, torch.zeros_like(counts), variance),
            voltage=replace(state.voltage, scheme.reset[:, self.population], voltage),
            births=replace(state.births, counts, births),
            resources=replace(state.resources, kept, resources),
            spent=state.spent,
            tails=tails,
            synapses=feed_synapses(scheme, state.synapses, released),
        )

    def draw_published(self, expected: Tensor, generator: torch.Generator) -> Tensor:
        """Draw counts (batch, groups) with the means that `expect` gave."""
        trials = self.trials().clamp(min=FEWEST_PUBLISHED if self.tuning else 0)
        weight = self.groups.size / trials if self.tuning else 1
        return weight * torch.binomial(trials, (expected / weight / trials).clamp(max=1), generator)

    def trials(self) -> Tensor:
        """Return the whole number of neurons (batch, groups) from which each count is drawn."""
        return torch.ceil(self.groups.size.detach() - 1e-3)


@torch.no_grad()
def simulate_populations(
    circuit: Circuit,
    sample: Sample,
    steps: int,
    step: float,
    trials: int,
    random: np.random.Generator,
    conserve: bool = True,
    paths: StatePaths | None = None,
    points: int = SIMULATION_POINTS,
) -> Simulated:
    """Simulate each parameter set of the circuit on its device, and the `sample` that it drives.

    Unless the mass is to be conserved, counts follow the distribution that `log_joint` scores.
    The states follow `paths`, or else new ones. A spread is resolved by so many `points`.
    """
    paths = paths or draw_paths(circuit, steps, step, trials, random)
    like, runs = circuit.size, circuit.repeated(trials)
    age_bins = choose_age_bins(circuit, step)
    equation = PopulationEquation(runs, step, age_bins, points, paths)
    scheme, prelude = equation.scheme, plan_prelude(runs, step)
    generator = torch.Generator(like.device).manual_seed(int(random.integers(2**63)))
    chance = like.new_tensor(prelude.chance)
    steady = chance[:, equation.population] * equation.groups.size
    is_held = torch.tensor(prelude.is_held, device=like.device)[equation.population]

    inputs = like.new_tensor(random.standard_normal(scheme.input_decay.shape))
    noisy = torch.poisson(steady[:, None].repeat(1, age_bins.horizon + 1, 1), generator)
    state = equation.hold(chance, inputs, -prelude.free_steps, noisy)
    stimuli = like.new_tensor(sample_stimuli(circuit, step, -prelude.free_steps, steps))
    totals = like.new_zeros(len(chance), len(stimuli), like.shape[1])
    released, noises = torch.zeros_like(totals), like.new_zeros(*totals.shape[:2], inputs.shape[1])
    for row, now in enumerate(range(-prelude.free_steps, steps)):
        inputs = diffuse_inputs(scheme, inputs, generator)
        drive = gather_drive(scheme, state.synapses, inputs, stimuli[row])
        held = torch.where(is_held & (now < 0), steady, -1)
        if conserve:
            state, counts = equation.draw(state, drive, now, held, generator)
        else:
            state, expected = equation.expect(state, drive, now)
            counts = torch.where(held < 0, equation.draw_published(expected, generator), held)
        state = equation.renew(state, counts, now)
        totals[:, row], noises[:, row] = counts @ equation.members, inputs
        released[:, row] = state.synapses.recent[..., 0]

    spikes = np.zeros((0, 4), dtype=np.int64)
    if len(sample.population):
        given = (released, noises)
        spikes = simulate_neurons(circuit, sample, steps, step, trials, random, given, paths).spikes
    counted = totals[:, prelude.free_steps :].unflatten(0, (len(like), trials))
    return Simulated(counted.cpu().numpy(), spikes)
