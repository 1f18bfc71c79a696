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
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from latentpop.inference.markov.chain import RAREST
from latentpop.inference.markov.likelihood import HMM, Array
from latentpop.inference.markov.renewal import (
    MODES,
    TRACES,
    steady_rates,
    steady_slopes,
    unit_weights,
)
from latentpop.support.deferred import torch

#: The largest gain around the loop of recurrence. Below 1, every state has one steady activity.
LARGEST_LOOP = 0.9
#: Seconds. A synapse is no faster than a step, and is usually about this much slower.
USUAL_SYNAPSE = 0.04
#: The ends of the log rates and recoveries, which keep trial steps within single precision.
_RATES, _RECOVERIES = (-16, 10), (-20, 12)


class Parameters(NamedTuple):
    """These are the fitted values. Terms of the log hazard are also mV, at a softness of 1 mV."""

    log_rate: np.ndarray  # (populations,) log Hz
    level: np.ndarray  # (populations, states) with the steady recurrent input included
    recovery: np.ndarray  # (populations, traces) jumps, which lower the log hazard after a spike
    rate: np.ndarray  # (units,) this and the next three are the units' effects
    gain: np.ndarray  # (units,)
    preference: np.ndarray  # (units, states)
    unit_recovery: np.ndarray  # (units, modes)
    mobility: np.ndarray  # (2,) the log Hz of any switch, and its fall with the states' distance
    switch: np.ndarray  # (states, states) each switch's own log factor
    opening: np.ndarray  # (states,) the log odds of a trial's first state, over the stationary ones
    stimulus_gain: np.ndarray  # (populations, signals)
    loop: np.ndarray  # (targets, sources) see `coupling_of`
    synapse: np.ndarray  # (populations,) see `tau_syn_of`
    weight: np.ndarray  # (states,) the log of the factor on each one's share of the time


class Spreads(NamedTuple):
    """Spreads are the prior sds of the `Parameters` of the same names."""

    rate: np.ndarray  # (populations,)
    gain: np.ndarray  # (populations,)
    preference: np.ndarray  # (populations,)
    unit_recovery: np.ndarray  # (populations, modes)
    level: np.ndarray  # (populations,)
    switch: np.ndarray  # (1,)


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
    def places(self) -> Parameters:
        """This is where each parameter stands in its flat array."""
        k, j, u, s = len(self.typical), len(TRACES), len(self.population), self.states
        stimuli = (k, len(self.signal_scale))
        shapes = [(k,), (k, s), (k, j), (u,), (u,), (u, s), (u, j), (2,), (s, s), (s,), stimuli]
        return Parameters._make(_number([*shapes, (k, k), (k,), (s,)]))

    @cached_property
    def spread_places(self) -> Spreads:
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

    def prior_sd(self, spreads: Array) -> Array:
        """Return the parameters' prior sds (dimension,), given the `spreads`."""
        library, owner = library_of(spreads), self.spread_of
        return library.where(
            library.asarray(owner >= 0), spreads[owner], library.asarray(self.fixed_sd)
        )

    def split(self, flat: np.ndarray) -> Parameters:
        """Return views of the parameters in an array (dimension,), by name."""
        return Parameters._make(_cut(flat, self.places))

    def split_spreads(self, flat: np.ndarray) -> Spreads:
        """Return views of the spreads in an array (spreads,), by name."""
        return Spreads._make(_cut(flat, self.spread_places))


def _number(shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Return arrays of these shapes that together count from 0."""
    counter = itertools.count()
    return [np.fromiter(counter, np.int64, math.prod(shape)).reshape(shape) for shape in shapes]


def _cut(flat: np.ndarray, places: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    ends = zip(places, itertools.accumulate(part.size for part in places), strict=True)
    return [flat[end - part.size : end].reshape(part.shape) for part, end in ends]


def library_of(array: Array) -> Any:
    """Return numpy, which is quicker on small arrays, or torch for a tensor of the guide's."""
    return np if isinstance(array, np.ndarray) else torch


def transition_of(parameters: Parameters, distance: np.ndarray, step: float) -> np.ndarray:
    """Return the chances (states, states) of one step, whose log odds against staying are

        log(step) + mobility @ (1, -distance[s, r]) + (weight[r] - weight[s]) / 2 + switch[s, r]

    The prior learns how much likelier a switch between similar states is, and shrinks each switch
    towards that. By itself that would make a rare state too common. At the best weights, the chain
    enters each state as often as it leaves it, given the time that the recording spent there. So
    its free runs spend the same shares of their time in the states.
    """
    (rate, fall), weight = parameters.mobility, parameters.weight
    usual = math.log(step) + rate - fall * distance + (weight - weight[:, None]) / 2
    np.fill_diagonal(usual, 0)
    return RAREST + (1 - len(distance) * RAREST) * softmax(usual + parameters.switch, 1)


def _balance(transition: np.ndarray) -> np.ndarray:
    """Return the matrix that turns the chain's stationary shares (states,) into ones."""
    return np.eye(len(transition)) - transition.T + 1


def coupling_of(loop: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Return the log hazard per Hz (targets, sources), scaled so that the loop gain is below 1."""
    return LARGEST_LOOP / math.sqrt(len(loop)) * np.tanh(loop) / np.linalg.norm(steady, 8, axis=1)


def tau_syn_of(synapse: np.ndarray, step: float) -> np.ndarray:
    """Return the synapses' time constants (populations,) in seconds."""
    return step + USUAL_SYNAPSE * np.exp(synapse.clip(max=3))


def hmm_of(
    design: Design, p: Parameters, covariates: Covariates, is_coupled: bool = True
) -> HMM[np.ndarray]:
    """Build the hidden Markov model. Unless it `is_coupled`, it has no steady activities either."""
    home = design.population
    tuning = p.gain[:, None] * covariates.profile[home] + p.preference
    added = (np.hstack([tuning, p.unit_recovery]) * covariates.slopes).sum(1)
    offset = p.rate - added - covariates.compensation
    log_rate = ((p.log_rate[:, None] + p.level)[home] + offset[:, None] + tuning).clip(*_RATES)
    recovery = ((p.recovery[home] + p.unit_recovery @ MODES) @ -TRACES).clip(*_RECOVERIES)
    transition = transition_of(p, covariates.distance, design.step)
    stationary = np.linalg.solve(_balance(transition), np.ones(design.states)).clip(RAREST)
    # The activity is a mean of the units' rates, which need not be log-normal.
    steady = design.weights.T @ steady_rates(log_rate, recovery) if is_coupled else 0 * p.level
    return HMM(
        log_rate=log_rate,
        recovery=recovery,
        transition=transition,
        start=np.array([stationary, softmax(np.log(stationary) + p.opening).clip(RAREST)]),
        steady=steady,
        coupling=coupling_of(p.loop, steady) if is_coupled else 0 * p.loop,
        release=-np.expm1(-design.step / tau_syn_of(p.synapse, design.step)),
        stimulus_gain=p.stimulus_gain,
    )


def slope_of(
    design: Design, p: Parameters, covariates: Covariates, hmm: HMM[np.ndarray], by: HMM[np.ndarray]
) -> np.ndarray:
    """Turn the slopes `by` each array of the `hmm` into those (dimension,) by the parameters.

    This is `hmm_of` in reverse. Autograd would take as long as the pass over the spikes.
    """
    flat, by_rate, by_recovery = np.zeros(design.dimension), by.log_rate, by.recovery
    slope = design.split(flat)
    if hmm.steady.any():
        largest, tau = coupling_of(p.loop + np.inf, hmm.steady), tau_syn_of(p.synapse, design.step)
        slope.loop[:] = by.coupling * (largest - hmm.coupling**2 / largest)
        by_tau = by.release * (hmm.release - 1) * design.step / tau**2
        slope.synapse[:] = by_tau * (tau - design.step) * (p.synapse < 3)
        by_norm = (by.coupling * hmm.coupling).sum(0) / (hmm.steady**8).sum(1)
        by_steady = design.weights @ (by.steady - by_norm[:, None] * hmm.steady**7)
        via_rate, via_recovery = steady_slopes(hmm.log_rate, hmm.recovery, by_steady)
        by_rate, by_recovery = by_rate + via_rate, by_recovery + via_recovery

    by_rate = by_rate * ((_RATES[0] < hmm.log_rate) & (hmm.log_rate < _RATES[1]))
    is_inside = (_RECOVERIES[0] < hmm.recovery) & (hmm.recovery < _RECOVERIES[1])
    by_jumps = (by_recovery * is_inside) @ -TRACES.T
    slope.level[:], slope.recovery[:] = design.members.T @ by_rate, design.members.T @ by_jumps
    slope.log_rate[:], slope.rate[:] = slope.level.sum(1), by_rate.sum(1)
    slope.stimulus_gain[:], by_added = by.stimulus_gain, slope.rate[:, None] * covariates.slopes
    slope.preference[:] = by_rate - by_added[:, : design.states]
    slope.unit_recovery[:] = by_jumps @ MODES.T - by_added[:, design.states :]
    slope.gain[:] = (slope.preference * covariates.profile[design.population]).sum(1)

    stationary, opening = hmm.start
    by_log_opening = by.start[1] * opening * (opening > RAREST)
    slope.opening[:] = by_log_opening - opening * by_log_opening.sum()
    by_flow = np.linalg.solve(_balance(hmm.transition).T, by.start[0] + slope.opening / stationary)
    chances, by_move = hmm.transition - RAREST, by.transition + np.outer(stationary, by_flow)
    slope.switch[:] = chances * (by_move - ((by_move * chances).sum(1) / chances.sum(1))[:, None])
    by_usual = slope.switch * (1 - np.eye(design.states))
    slope.mobility[:] = by_usual.sum(), -(by_usual * covariates.distance).sum()
    slope.weight[:] = (by_usual.sum(0) - by_usual.sum(1)) / 2
    return flat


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
