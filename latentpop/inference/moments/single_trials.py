"""The model that infers a fitted circuit's hidden state in single trials, and the unit effects.

The equation is reduced to a chain, the units are fitted to that chain, and then units are left out
to find the mix of its smoother and the smoothed spikes that predicts them best.
"""

import numpy as np
import pandas as pd

from latentpop.inference.markov import segments
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.renewal import steady_rates, unit_weights
from latentpop.inference.markov.smoother import unit_levels
from latentpop.inference.markov.stacking import fit_correction, unit_folds
from latentpop.inference.moments import hidden
from latentpop.inference.moments.chain import Chain, reduce_to_chain
from latentpop.inference.moments.fitted import FREE_BIN, FittedCircuit
from latentpop.inference.moments.posterior import Posterior
from latentpop.inference.moments.simulator import Simulator
from latentpop.inference.moments.statistics import window_sums
from latentpop.inference.moments.units import UnitFit, calibrate_firing, fit_units
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.tables import correction_table
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.compiled.lanes import LANES


def fit_single_trials(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    simulator: Simulator,
    posterior: Posterior,
    random: np.random.Generator,
) -> tuple[FittedCircuit, pd.DataFrame, pd.DataFrame]:
    """Return the model of units in `population` (units,), and `Fit.units` and `Fit.correction`."""
    prior, target, settings = simulator.prior, simulator.target, simulator.settings
    step = segments.choose_step(recording)
    circuit, count = prior.circuit(posterior.estimate[None]), len(prior.network.populations)
    sweep = simulator.sweep(circuit.repeated(LANES), random)
    fine, width = sweep.run(FREE_BIN), round(step / FREE_BIN)
    groups = window_sums(fine, width) / width + 1e-9
    activity, is_recorded = sweep.by_population(groups), np.isin(np.arange(count), population)
    chain = reduce_to_chain(activity[:, is_recorded], step, settings.states, random)

    rates, clock = segments.mean_rates(recording), Clock(step, population)
    stimulation = segments.Stimulation(tuple(target.signals), stimulus_times)
    trains = segments.Trains(recording, step, segments.first_ages(recording), stimulation)
    most = min(settings.most_steps, settings.most_unit_steps / recording.num_units)
    batches = trains.batches(segments.sample_segments(segments.cut_trials(recording, step), most))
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
    some = np.arange(settings.hidden_draws) % len(posterior.places)
    firing = (posterior.rates[some] / level)[:, None, sweep.population] * chain.means(groups).T
    lead_seconds = 30.0  # of a free run, which gives each draw its start
    lead = min(round(lead_seconds / step), chain.path.shape[1])
    firsts = random.integers(chain.path.shape[1] - lead + 1, size=(len(some), 1))
    leading = chain.path[np.arange(len(some))[:, None] % LANES, firsts + np.arange(lead)]
    circuits = prior.circuit(posterior.places[some])
    slow = hidden.slow_variables(circuits, firing, sweep.population, sweep.shares[0], leading, step)
    driving = np.hstack([*sweep.by_population(fine)])
    fitted = FittedCircuit(
        model=prior.network,
        values=prior.values(posterior.places[: settings.saved_draws]),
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
    table |= _traits(units, circuit, population)
    return fitted, pd.DataFrame(table), correction_table(prior.network.populations, effects)


def _without_units(chain: Chain, activity: np.ndarray, signals: int) -> HMM[np.ndarray]:
    """Make an HMM of the chain, which already holds the circuit's feedback and its responses."""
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
    """Return each unit's threshold (mV), gain and bursting, with their 90% bounds.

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
    score = 1.645  # sds to each end of a 90% interval
    return {
        name + end: mean + side * score * sd
        for name, (mean, sd) in traits.items()
        for end, side in (("", 0), ("_lower", -1), ("_upper", 1))
    }
