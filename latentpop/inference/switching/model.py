"""The switching model's parameters, their priors, and the `HMM` that they stand for.

In the state s, unit i of population k has the log hazard

    log_rate[k] + level[k, s] + rate[i] + gain[i] profile[k, s] + preference[i, s] - recovery_i(age)

plus the stimuli and the recurrent input, and less a compensation (see `Covariates`). Priors are
normal. Those of the unit effects, the levels and the switches have fitted sds: the `Spreads`.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.inference.markov.chain import RAREST
from latentpop.inference.markov.likelihood import HMM, Array
from latentpop.inference.markov.renewal import MODES, TRACES, unit_weights
from latentpop.simulation.renewal import renewal_rate

#: The largest gain around the loop of recurrence. Below 1, every state has one steady activity.
LARGEST_LOOP = 0.9
#: Seconds. A synapse is no faster than a step, and is usually about this much slower.
USUAL_SYNAPSE = 0.04


class Parameters(NamedTuple, Generic[Array]):
    """These are the fitted values. Terms of the log hazard are also mV, at a softness of 1 mV."""

    log_rate: Array  # (populations,) log Hz
    level: Array  # (populations, states) with the steady recurrent input included
    recovery: Array  # (populations, traces) the jumps, which lower the log hazard after a spike
    rate: Array  # (units,) this and the next three are the units' effects
    gain: Array  # (units,)
    preference: Array  # (units, states)
    unit_recovery: Array  # (units, modes)
    mobility: Array  # (2,) the log Hz of any switch, and its fall with the states' distance
    switch: Array  # (states, states) each switch's own log factor
    opening: Array  # (states,) the log odds of a trial's first state, over the stationary ones
    stimulus_gain: Array  # (populations, signals)
    loop: Array  # (targets, sources) see `coupling_of`
    synapse: Array  # (populations,) see `tau_syn_of`
    weight: Array  # (states,) the log of the factor on each one's share of the time


class Spreads(NamedTuple, Generic[Array]):
    """Spreads are the prior sds of the `Parameters` of the same names."""

    rate: Array  # (populations,)
    gain: Array  # (populations,)
    preference: Array  # (populations,)
    unit_recovery: Array  # (populations, modes)
    level: Array  # (populations,)
    switch: Array  # (1,)


class Covariates(NamedTuple):
    """These summarise the states for the priors to regress on. They are set between rounds."""

    #: (populations, states) the log of the activity, counted from that at the usual spike, where
    #: a unit's gain leaves its mean rate alone.
    profile: np.ndarray
    distance: np.ndarray  # (states, states) the root mean square difference of the profiles
    #: What a unit's other effects add to its log mean rate is taken off again, so that its rate
    #: effect alone says how fast it is. That is compensation + slopes @ those effects, linearised.
    compensation: np.ndarray  # (units,)
    slopes: np.ndarray  # (units, states + modes) in its tuning to each state, and in its recovery


#: The scales of the spreads' half-normal priors. Cortical rates, for one, span about two decades.
SPREAD_SCALES = Spreads._make((1.0, 0.4, 0.5, 1.0, 2.0, 1.5))


@dataclass(frozen=True, eq=False)
class Design:
    """A design is what the model takes as known. Parameters and spreads are one flat array each."""

    population: np.ndarray  # (units,)
    states: int
    step: float  # s
    typical: np.ndarray  # (populations,) log Hz, the centre of a wide prior
    rates: np.ndarray  # (units,) Hz
    signal_scale: np.ndarray  # (signals,) the size of each stimulus's signal
    roughness: np.ndarray  # (steps, signals) see `smoothness`

    @cached_property
    def places(self) -> Parameters[np.ndarray]:
        """This is where each parameter stands in its flat array."""
        k, j, u, s = len(self.typical), len(TRACES), len(self.population), self.states
        stimuli = (k, len(self.signal_scale))
        shapes = [(k,), (k, s), (k, j), (u,), (u,), (u, s), (u, j), (2,), (s, s), (s,), stimuli]
        return Parameters._make(_number([*shapes, (k, k), (k,), (s,)]))

    @cached_property
    def spread_places(self) -> Spreads[np.ndarray]:
        """This is where each spread stands in its flat array."""
        k, j = len(self.typical), len(TRACES)
        return Spreads._make(_number([(k,), (k,), (k,), (k, j), (k,), (1,)]))

    @cached_property
    def members(self) -> np.ndarray:
        """This matrix (units, populations) is 1 where a unit belongs."""
        return np.eye(len(self.typical))[self.population]

    @cached_property
    def weights(self) -> np.ndarray:
        """These (units, populations) sum the units' rates to the populations' activities."""
        return unit_weights(self.population, self.rates, len(self.typical))

    @cached_property
    def dimension(self) -> int:
        """This is the number of parameters."""
        return sum(part.size for part in self.places)

    @cached_property
    def spread_scale(self) -> np.ndarray:
        """These (spreads,) are the scales of the spreads' priors."""
        return np.repeat(SPREAD_SCALES, [part.size for part in self.spread_places])

    @cached_property
    def spread_of(self) -> np.ndarray:
        """This (dimension,) is the place of the spread that is each parameter's prior sd, or -1."""
        owner, places, spreads = np.full(self.dimension, -1), self.places, self.spread_places
        owner[places.rate] = spreads.rate[self.population]
        owner[places.gain] = spreads.gain[self.population]
        owner[places.preference] = spreads.preference[self.population, None]
        owner[places.unit_recovery] = spreads.unit_recovery[self.population]
        owner[places.level] = spreads.level[:, None]
        owner[places.switch] = spreads.switch
        return owner

    @cached_property
    def prior_mean(self) -> np.ndarray:
        """These (dimension,) are the parameters' prior means."""
        mean = np.zeros(self.dimension)
        mean[self.places.log_rate] = self.typical
        return mean

    @cached_property
    def fixed_sd(self) -> np.ndarray:
        """These (dimension,) are the prior sds, where they are not spreads."""
        sd, places = np.ones(self.dimension), self.places
        sd[places.log_rate] = sd[places.recovery] = 3.0
        sd[places.mobility] = sd[places.weight] = 2.0
        sd[places.stimulus_gain], sd[places.loop] = 2.0 / self.signal_scale, 0.5
        return sd

    def prior_sd(self, spreads: Tensor) -> Tensor:
        """Return the parameters' prior sds (dimension,), given the `spreads`."""
        owner = torch.from_numpy(self.spread_of)
        return torch.where(owner >= 0, spreads[owner], torch.from_numpy(self.fixed_sd))

    def split(self, flat: Array) -> Parameters[Array]:
        """Return views of the parameters in an array (dimension,), by name."""
        return Parameters._make(_cut(flat, self.places))

    def split_spreads(self, flat: Array) -> Spreads[Array]:
        """Return views of the spreads in an array (spreads,), by name."""
        return Spreads._make(_cut(flat, self.spread_places))


def _number(shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Return arrays of these shapes that together count from 0."""
    counter = itertools.count()
    return [np.fromiter(counter, np.int64, math.prod(shape)).reshape(shape) for shape in shapes]


def _cut(flat: Array, places: tuple[np.ndarray, ...]) -> list[Array]:
    sizes = [part.size for part in places]
    parts = flat.split(sizes) if isinstance(flat, Tensor) else np.split(flat, np.cumsum(sizes))
    return [part.reshape(place.shape) for part, place in zip(parts, places, strict=False)]


def transition_of(parameters: Parameters[Tensor], distance: np.ndarray, step: float) -> Tensor:
    """Return the chances (states, states) of one step, whose log odds against staying are

        log(step) + mobility @ (1, -distance[s, r]) + (weight[r] - weight[s]) / 2 + switch[s, r]

    The prior learns how much likelier a switch between similar states is, and shrinks each switch
    towards that. By itself that would make a rare state too common. At the best weights, the chain
    enters each state as often as it leaves it, given the time that the recording spent there. So
    its free runs spend the same shares of their time in the states.
    """
    (rate, fall), weight = parameters.mobility, parameters.weight
    similarity = math.log(step) + rate - fall * torch.from_numpy(distance)
    usual = (similarity + (weight - weight[:, None]) / 2) * (1 - torch.eye(len(distance)))
    return RAREST + (1 - len(distance) * RAREST) * torch.softmax(usual + parameters.switch, 1)


def _stationary(transition: Tensor) -> Tensor:
    """Return the share (states,) of the time that the chain spends in each state."""
    balance = torch.eye(len(transition), dtype=transition.dtype) - transition.T + 1
    return torch.linalg.solve(balance, torch.ones_like(transition[0])).clamp(min=RAREST)


def coupling_of(loop: Tensor, steady: Tensor) -> Tensor:
    """Return the log hazard per Hz (targets, sources), scaled so that the loop gain is below 1."""
    highest = torch.linalg.vector_norm(steady, 8, dim=1)
    return LARGEST_LOOP / math.sqrt(len(loop)) * torch.tanh(loop) / highest


def tau_syn_of(synapse: Tensor, step: float) -> Tensor:
    """Return the synapses' time constants (populations,) in seconds."""
    return step + USUAL_SYNAPSE * torch.exp(synapse.clamp(max=3))


def hmm_of(
    design: Design, parameters: Parameters[Tensor], covariates: Covariates, is_coupled: bool = True
) -> HMM[Tensor]:
    """Build the hidden Markov model. Unless it `is_coupled`, it has no steady activities either.

    Log hazards are clamped, so that the optimiser's trial steps stay within single precision.
    """
    p, home = parameters, design.population
    tuning = p.gain[:, None] * torch.from_numpy(covariates.profile[home]) + p.preference
    slopes = torch.from_numpy(covariates.slopes)
    added = (torch.cat([tuning, p.unit_recovery], 1) * slopes).sum(1)
    offset = p.rate - added - torch.from_numpy(covariates.compensation)
    log_rate = ((p.log_rate[:, None] + p.level)[home] + offset[:, None] + tuning).clamp(-16, 10)
    jumps = p.recovery[home] + p.unit_recovery @ torch.from_numpy(MODES)
    recovery = (jumps @ torch.from_numpy(-TRACES)).clamp(-20, 12)
    transition = transition_of(p, covariates.distance, design.step)
    stationary = _stationary(transition)
    opening = torch.softmax(stationary.log() + p.opening, 0).clamp(min=RAREST)
    if is_coupled:  # the activity is a mean of the units' rates, which need not be log-normal
        steady = torch.from_numpy(design.weights.T) @ renewal_rate(log_rate, recovery[:, None])
    else:
        steady = 0 * p.level
    return HMM(
        log_rate=log_rate,
        recovery=recovery,
        transition=transition,
        start=torch.stack([stationary, opening]),
        steady=steady,
        coupling=coupling_of(p.loop, steady) if is_coupled else 0 * p.loop,
        release=-torch.expm1(-design.step / tau_syn_of(p.synapse, design.step)),
        stimulus_gain=p.stimulus_gain,
    )


def covariates_of(design: Design, rates: np.ndarray, occupancy: np.ndarray) -> Covariates:
    """Summarise the units' `rates` (units, states) in Hz, given the states' shares of the time."""
    floor = 0.1  # of a relative rate, so that near-silence does not dominate a profile
    activity = design.weights.T @ rates
    relative = activity / (activity @ occupancy)[:, None]
    profile = np.log(relative + floor)
    profile -= ((relative * profile) @ occupancy)[:, None]
    distance = np.sqrt(((profile[:, :, None] - profile[:, None]) ** 2).mean(0))
    slopes = np.zeros((len(rates), len(occupancy) + len(MODES)))
    return Covariates(profile, distance, np.zeros(len(rates)), slopes)
