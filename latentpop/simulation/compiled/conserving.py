"""The population equation with a conserved mass; `meso.PopulationEquation.draw` is its twin.

Once a count n is drawn, its surprise is taken from the cohorts that most likely supplied it. With
the symbols of `meso`, and before the masses are scaled to add up to N - n:

    gain g = p + min(v / m, 1) (p_missing - p)
    n has the mean sum(p m) and the variance sum(g (1 - p) m)
    m <- (1 - p) m (1 - g (n - mean) / variance)

Among a few neurons, one spike can ask more of a cohort than it holds, and the rest comes from the
others. Where spikes are rare, a step without one therefore moves the masses back along the very
line on which one spike would have moved them. Their mean, and so the rate, then stays exact.
"""

import numpy as np

from latentpop.simulation.compiled import populations
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import copy_rows, diffuse_inputs, gather_drive
from latentpop.simulation.compiled.functions import binomial, scramble
from latentpop.simulation.compiled.lanes import (
    Lanes,
    add,
    below,
    ceiling,
    full,
    load,
    maximum,
    minimum,
    nearest,
    store,
    where,
)
from latentpop.simulation.compiled.layout import BIRTHS, MASS, VARIANCE, Cohorts, State, Trace
from latentpop.simulation.compiled.tuning import GroupTuning, tune_cohorts
from latentpop.simulation.scheme import EMPTY, FEWEST_CONSERVED, Scheme


@inline
def _thin_cohorts(rows: np.ndarray, scratch: np.ndarray) -> tuple[Lanes, Lanes]:
    """Return the count's mean and variance, and replace the odds in `scratch` by the gains."""
    masses, variances = rows[MASS], rows[VARIANCE]
    mean = uncertain_firing = uncertain = spread = full(0)
    for c in range(len(masses)):
        fire = load(scratch[c]) / (1 + load(scratch[c]))
        mean += fire * load(masses[c])
        uncertain_firing += fire * load(variances[c])
        uncertain += load(variances[c])
    typical = uncertain_firing / (uncertain + EMPTY)
    for c in range(len(masses)):
        odds, mass, variance = load(scratch[c]), load(masses[c]), load(variances[c])
        survive = 1 / (1 + odds)
        fire = odds * survive
        gain = fire + minimum(variance / (mass + EMPTY), 1) * (typical - fire)
        spread += gain * survive * mass
        store(scratch[c], gain)
        store(variances[c], survive * (survive * variance + fire * mass))
        store(masses[c], survive * mass)
    return mean, spread


@inline
def _draw_count(size: Lanes, mean: Lanes, spread: Lanes, key: int) -> Lanes:
    """Draw a binomial count whose number of trials gives it about the variance `spread`."""
    neurons = maximum(ceiling(size - 1e-3), FEWEST_CONSERVED)
    weight = size / neurons
    scaled = mean / weight
    trials = nearest(scaled / maximum(1 - spread / (mean + EMPTY), 1e-9))
    trials = minimum(maximum(maximum(trials, ceiling(scaled)), 1), neurons)
    return weight * binomial(trials, scaled, key)


@inline
def _settle_cohorts(
    rows: np.ndarray, scratch: np.ndarray, size: Lanes, born: Lanes, mean: Lanes, spread: Lanes
) -> None:
    """Take the surprise of the count `born` out of the cohorts, by their gains in `scratch`."""
    masses, variances, held = rows[MASS], rows[VARIANCE], full(0)
    one = size / maximum(ceiling(size - 1e-3), FEWEST_CONSERVED)
    is_rare = below(2 * mean, one) * below(born, one)
    count = where(is_rare, one, born)
    surprise = (count - mean) / (spread + EMPTY)
    for c in range(len(masses)):
        store(scratch[c], maximum(1 - load(scratch[c]) * surprise, 0))
        held += load(scratch[c]) * load(masses[c]) + EMPTY
    share = where(is_rare, (born - mean) / (one - minimum(mean, one / 2)), 1)
    scale = share * maximum(size - count, 0) / held
    for c in range(len(masses)):
        kept = scale * load(scratch[c]) + (1 - share)
        store(masses[c], kept * load(masses[c]) + (scale + 1) * EMPTY)
        store(variances[c], kept * load(variances[c]) + EMPTY)


@kernel
def advance_conserving(
    scheme: Scheme,
    cohorts: Cohorts,
    state: State,
    start: int,
    stop: int,
    stimulus: np.ndarray,
    given: np.ndarray,
    key: int,
    trace: Trace,
    tuning: GroupTuning | None = None,
) -> None:
    """Take a state of one vector from step `start` to `stop`, writing `trace` from its first row.

    `stimulus` (steps, stimuli) begins at `start`. `given` (groups, LANES) holds the count of every
    step, or DRAWN.
    """
    for step in range(start, stop):
        row, step_key = step - start, scramble(key, step)
        diffuse_inputs(scheme, state, 0, step_key)
        gather_drive(scheme, state, stimulus[row], trace)
        for i in range(len(scheme.input_decay)):
            store(trace.inputs[row, i], load(state.inputs[0, i]))

        phase = step & (len(cohorts.merge) - 1)
        for group in range(len(cohorts.population)):
            k, rows = cohorts.population[group], state.cohorts[0, group]
            populations.charge_cohorts(scheme, cohorts, group, rows, trace)
            if scheme.jump.shape[1]:
                tails = state.tails[0, group]
                populations.adapt_cohorts(scheme, cohorts, group, phase, rows[BIRTHS], tails, trace)
            if tuning is not None:
                tune_cohorts(tuning, cohorts.population, group, step, trace.hazards)
            populations.expose_cohorts(scheme, k, trace.hazards)
            resources, odds = state.resources[0, group], trace.odds
            copy_rows(odds, trace.hazards[: len(resources)])
            mean, spread = _thin_cohorts(rows, trace.hazards)
            if scheme.use.shape[1]:
                refill = load(scheme.refill[k, 0])
                spent = populations.refill_cohorts(refill, rows[MASS], odds, resources)
                store(trace.spent[row, group], spent)

            size, born = load(cohorts.size[group]), load(given[group])
            drawn = _draw_count(size, mean, spread, scramble(step_key, group))
            born = where(below(born, 0), drawn, born)
            _settle_cohorts(rows, trace.hazards, size, born, mean, spread)
            spent = load(trace.spent[row, group])
            if scheme.use.shape[1]:
                kept = spent - load(scheme.use[k, 0]) * spent
                populations.renew_resources(resources, rows[MASS], cohorts.merge[phase], kept)
            populations.renew_cohorts(rows, cohorts.merge[phase], born, load(scheme.reset[k]))
            store(trace.expected[row, group], mean)
            store(trace.counts[row, group], born)
            add(state.recent[0, k, 0], born * spent / load(scheme.size[k]))
