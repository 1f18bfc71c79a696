"""From a fitted circuit to what infers its hidden state in single trials, and to units' values.

The equation is reduced to a chain, the units are fitted to that chain, and then units are left out
to find the mix of its smoother and the smoothed spikes that predicts them best.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.renewal import steady_rates, unit_weights
from latentpop.inference.markov.segments import (
    Stimulation,
    Trains,
    choose_step,
    cut_trials,
    first_ages,
    mean_rates,
    sample_segments,
)
from latentpop.inference.markov.smoother import unit_levels
from latentpop.inference.markov.stacking import Effect, fit_correction, unit_folds
from latentpop.inference.moments import hidden
from latentpop.inference.moments.chain import Chain, reduce_to_chain
from latentpop.inference.moments.fitted import FREE_BIN, FittedCircuit
from latentpop.inference.moments.posterior import Posterior
from latentpop.inference.moments.settings import Settings
from latentpop.inference.moments.simulator import Simulator
from latentpop.inference.moments.statistics import window_sums
from latentpop.inference.moments.units import UnitFit, calibrate_firing, fit_units
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.compiled.lanes import LANES

#: The units' values are learnt from at most so many steps, and steps times units.
_MOST_STEPS, _MOST_UNIT_STEPS = 60_000, 6_000_000
#: The draws of the posterior that a fit keeps.
DRAWS = 1024
#: Seconds of a free run from which each draw of the slow variables gets its start.
_LEAD = 30.0
_SCORE = 1.645  # of a 90% interval


class SingleTrials(NamedTuple):
    fitted: FittedCircuit
    units: pd.DataFrame  # as in `Fit`
    effects: list[Effect]  # of leaving units out, for each population


def fit_single_trials(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    simulator: Simulator,
    posterior: Posterior,
    settings: Settings,
    random: np.random.Generator,
) -> SingleTrials:
    """`population` (units,) is each unit's place in the network."""
    prior, target, step = simulator.prior, simulator.target, choose_step(recording)
    circuit, count = prior.circuit(posterior.estimate[None]), len(prior.network.populations)
    sweep = simulator.sweep(circuit.repeated(LANES), random)
    fine, width = sweep.run(FREE_BIN), round(step / FREE_BIN)
    groups = window_sums(fine, width) / width + 1e-9
    activity, is_recorded = sweep.by_population(groups), np.isin(np.arange(count), population)
    chain = reduce_to_chain(activity[:, is_recorded], step, settings.states, random)

    rates, clock = mean_rates(recording), Clock(step, population)
    stimulation = Stimulation(tuple(target.signals), stimulus_times)
    trains = Trains(recording, step, first_ages(recording), stimulation)
    most = min(_MOST_STEPS, _MOST_UNIT_STEPS / recording.num_units)
    batches = trains.batches(sample_segments(cut_trials(recording, step), most))
    means = chain.means(activity)
    bare = _without_units(chain, means, len(target.signals))
    units = fit_units(Likelihood(batches, clock), bare, rates, settings.sweeps)

    # A recorded population's activity is that of its units, as in the default model.
    of_units = unit_weights(population, rates, count).T @ steady_rates(*units.hmm[:2])
    hmms = (units.hmm._replace(steady=np.where(is_recorded[:, None], of_units, means)),)
    kinds, folds = np.zeros(1, np.int64), unit_folds(population, rates)
    correction, effects = fit_correction(batches, clock, rates, hmms, kinds, folds, random)
    # A hidden population has no units to check, so its band is the equation's own scatter.
    level = means @ chain.occupancy
    scatter = (chain.means(activity**2) - means**2) @ chain.occupancy / level**2
    correction.missed[~is_recorded] = (correction.averaging * scatter[:, None])[~is_recorded]
    levels = unit_levels(recording, population, count)
    levels["level"][~is_recorded] = level[~is_recorded]
    levels["level_error"][~is_recorded] = np.log(posterior.rates + 1e-9).std(0)[~is_recorded]

    # Each draw's neurons fire as the estimate's do, but at that draw's own mean rate.
    some = np.arange(hidden.DRAWS) % len(posterior.places)
    factors = (posterior.rates[some] / level)[:, None, sweep.population]
    lead = min(round(_LEAD / step), chain.path.shape[1])
    firsts = random.integers(chain.path.shape[1] - lead + 1, size=(hidden.DRAWS, 1))
    leading = chain.path[np.arange(hidden.DRAWS)[:, None] % LANES, firsts + np.arange(lead)]
    slow = hidden.slow_variables(
        prior.circuit(posterior.places[some]),
        factors * chain.means(groups).T,
        sweep.population,
        sweep.shares[0],
        leading,
        step,
    )
    driving = np.hstack([*sweep.by_population(fine)])
    fitted = FittedCircuit(
        model=prior.network,
        values=prior.values(posterior.places[:DRAWS]),
        hmms=hmms,
        kinds=kinds,
        clock=clock,
        **levels,
        correction=correction,
        stimulus_times=stimulus_times,
        estimate=prior.values(posterior.estimate[None])[0],
        equation_step=simulator.resolution.step,
        freedom=units.freedom,
        pickup=levels["level"] / level,
        firing=calibrate_firing(units, population, rates, driving, FREE_BIN, random),
        slow=slow,
    )
    names = pd.Index(prior.network.populations)[population]
    table = {"unit": pd.Index(recording.unit_ids), "population": names, "rate": recording.rates}
    return SingleTrials(fitted, pd.DataFrame(table | _traits(units, circuit, population)), effects)


def _without_units(chain: Chain, activity: np.ndarray, signals: int) -> HMM[np.ndarray]:
    """The chain already holds the circuit's feedback and its responses, so neither is added."""
    count, nothing = len(activity), np.zeros(0)
    return HMM(
        log_rate=nothing,
        recovery=nothing,
        transition=chain.transition,
        start=np.tile(chain.occupancy, (2, 1)),
        steady=activity,
        coupling=np.zeros((count, count)),
        release=np.ones(count),
        stimulus_gain=np.zeros((count, signals)),
    )


def _traits(units: UnitFit, circuit: Circuit, population: np.ndarray) -> dict[str, np.ndarray]:
    """Each unit's threshold (mV), gain and bursting, with their 90% bounds.

    A unit that rests at e times the hazard of its population's median one has a threshold that is
    one softness lower.
    """
    resting, sd = units.resting
    excess = resting - pd.Series(resting).groupby(population).transform("median").to_numpy()
    typical, softness = (p[0].numpy()[population] for p in (circuit.threshold, circuit.softness))
    traits = {
        "threshold": (typical - softness * excess, softness * sd),
        "gain": units.gain,
        "bursting": units.bursting,
    }
    return {
        name + end: mean + side * _SCORE * sd
        for name, (mean, sd) in traits.items()
        for end, side in (("", 0), ("_lower", -1), ("_upper", 1))
    }
