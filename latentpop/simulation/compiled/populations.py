"""The published population equation, on lanes; `simulation.meso` is its twin.

For cohorts with the masses m, their variances v and the chances p to fire, in a group of N neurons:

    expected count = sum(p m) + (N - sum(m)) sum(p v) / sum(v)
    m <- (1 - p) m,    v <- (1 - p)^2 v + p (1 - p) m

A step makes several short passes over the cohorts. One long pass is a chain of dependent
instructions, which the processor cannot overlap, and takes about three times as long.
"""

import numpy as np

from latentpop.simulation.compiled import drive, layout
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import copy_rows, hazard_of, propagator
from latentpop.simulation.compiled.functions import binomial, exp, odds_of_firing, scramble
from latentpop.simulation.compiled.lanes import (
    Lanes,
    add,
    any_lane,
    below,
    ceiling,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from latentpop.simulation.compiled.layout import BIRTHS, MASS, VARIANCE, VOLTAGE, Cohorts, Trace
from latentpop.simulation.compiled.tuning import GroupTuning, tune_cohorts
from latentpop.simulation.scheme import EMPTY, FEWEST_PUBLISHED, Scheme

#: Seconds over which `State.levels` averages.
LEVEL_TIME = 0.03


@inline
def charge_cohorts(
    scheme: Scheme, cohorts: Cohorts, group: int, rows: np.ndarray, trace: Trace
) -> None:
    """Move the cohorts' voltages, and put the logs of their hazards in `trace.hazards`."""
    k, voltages = cohorts.population[group], rows[VOLTAGE]
    steepness, bias = load(scheme.steepness[k]), load(cohorts.membranes[group, layout.BIAS])
    decay, push = propagator(cohorts.membranes[group], trace, k)
    young = max(scheme.freedom.shape[1] - 2, 0)
    for c in range(young):
        voltage = load(voltages[c])
        voltage += load(scheme.freedom[k, c + 1]) * (decay * voltage + push - voltage)
        store(voltages[c], voltage)
        store(trace.hazards[c], steepness * voltage + bias)
    # Counting from 0 spares each pass a test for a negative index.
    older, hazards = voltages[young:], trace.hazards[young:]
    for c in range(len(older)):
        voltage = decay * load(older[c]) + push
        store(older[c], voltage)
        store(hazards[c], steepness * voltage + bias)


@inline
def adapt_cohorts(
    scheme: Scheme,
    cohorts: Cohorts,
    group: int,
    phase: int,
    births: np.ndarray,
    tails: np.ndarray,
    trace: Trace,
) -> None:
    """Take the quasi-renewal adaptation off the log hazards, from the oldest cohort down."""
    k, merging = cohorts.population[group], cohorts.merge[phase]
    share = 1 / load(cohorts.size[group])
    past = full(0)
    for j in range(scheme.jump.shape[1]):
        tail = load(tails[j]) * load(scheme.retention[k, j]) + EMPTY
        past += tail
        if merging == len(births) - 2:
            faded = exp(0 - minimum(load(scheme.fading[k, j]) * cohorts.age[phase, merging], 40))
            tail += load(scheme.jump[k, j]) * faded * load(births[merging]) * share
        store(tails[j], tail)
    for from_oldest in range(len(births)):
        c = np.uint64(len(births) - 1 - from_oldest)
        age = np.uint64(cohorts.age[phase, c])
        earlier = load(cohorts.earlier[k, age]) * load(births[c]) * share
        raised = past + load(cohorts.latest[k, age]) + earlier * cohorts.overlap[phase, c]
        store(trace.hazards[c], load(trace.hazards[c]) - raised)
        past += earlier


@inline
def expose_cohorts(scheme: Scheme, k: int, hazards: np.ndarray) -> None:
    """Turn the logs of the cohorts' hazards into their odds of firing in this step."""
    for c in range(len(hazards)):
        store(hazards[c], hazard_of(load(hazards[c])))
    for c in range(scheme.exposure.shape[1] - 2):
        store(hazards[c], load(hazards[c]) * load(scheme.exposure[k, c + 1]))
    for c in range(len(hazards)):
        store(hazards[c], odds_of_firing(load(hazards[c])))


@inline
def _fire_cohorts(scheme: Scheme, k: int, size: Lanes, rows: np.ndarray, trace: Trace) -> Lanes:
    """Thin the cohorts by their chance of firing, and return the expected count."""
    masses, variances, hazards = rows[MASS], rows[VARIANCE], trace.hazards
    expose_cohorts(scheme, k, hazards[: len(masses)])
    firing = held = uncertain_firing = uncertain = full(0)
    for c in range(len(masses)):
        odds, mass, variance = load(hazards[c]), load(masses[c]), load(variances[c])
        survive = 1 / (1 + odds)
        fire = odds * survive
        firing += fire * mass
        held += mass
        uncertain_firing += fire * variance
        uncertain += variance
        store(variances[c], survive * (survive * variance + fire * mass) + EMPTY)
        store(masses[c], survive * mass + EMPTY)
    missing = minimum(maximum(uncertain_firing / uncertain, 0), 1) * (size - held)
    return minimum(maximum(firing + missing, 0), size)


@inline
def refill_cohorts(
    refill: Lanes, masses: np.ndarray, odds: np.ndarray, resources: np.ndarray
) -> Lanes:
    """Let the cohorts' resources recover, and return their mean over the neurons that fire.

    The `masses` have been thinned, so a mass times its `odds` is what it has lost to spikes.
    """
    firing = spent = full(EMPTY)
    for c in range(len(resources)):
        level, lost = load(resources[c]), load(odds[c]) * load(masses[c])
        level += refill * (1 - level)
        store(resources[c], level)
        firing += lost
        spent += lost * level
    return spent / firing


@inline
def renew_resources(resources: np.ndarray, masses: np.ndarray, merging: int, kept: Lanes) -> None:
    """Move the resources as `renew_cohorts` is about to move the rest. The newborn have `kept`."""
    mass, level = load(masses[merging]), load(resources[merging + 1])
    share = mass / (mass + load(masses[merging + 1]))
    store(resources[merging + 1], level + share * (load(resources[merging]) - level))
    for c in range(merging + 1):
        displaced = load(resources[c])
        store(resources[c], kept)
        kept = displaced


@inline
def renew_cohorts(rows: np.ndarray, merging: int, born: Lanes, reset: Lanes) -> None:
    """Merge cohort `merging` into its elder, move the younger ones up, and add the newborn."""
    elder = merging + 1
    mass, voltage = load(rows[MASS, merging]), load(rows[VOLTAGE, elder])
    share = mass / (mass + load(rows[MASS, elder]))
    store(rows[VOLTAGE, elder], voltage + share * (load(rows[VOLTAGE, merging]) - voltage))
    add(rows[MASS, elder], mass)
    add(rows[VARIANCE, elder], load(rows[VARIANCE, merging]))
    if elder < rows.shape[1] - 1:
        add(rows[BIRTHS, elder], load(rows[BIRTHS, merging]))
    moving = (born, full(0), reset, born)
    for c in range(elder):
        masses, variances = load(rows[MASS, c]), load(rows[VARIANCE, c])
        displaced = (masses, variances, load(rows[VOLTAGE, c]), load(rows[BIRTHS, c]))
        store(rows[MASS, c], moving[0])
        store(rows[VARIANCE, c], moving[1])
        store(rows[VOLTAGE, c], moving[2])
        store(rows[BIRTHS, c], moving[3])
        moving = displaced


@inline
def _record_state(tape: layout.Tape, state: layout.State, vector: int, row: int) -> None:
    for group in range(state.cohorts.shape[1]):
        for part in range(layout.ODDS):
            copy_rows(tape.cohorts[vector, row, group, part], state.cohorts[vector, group, part])
        copy_rows(tape.tails[vector, row, group], state.tails[vector, group])
        copy_rows(tape.resources[vector, row, group], state.resources[vector, group])
    for k in range(state.recent.shape[1]):
        copy_rows(tape.recent[vector, row, k], state.recent[vector, k])
    copy_rows(tape.synapses[vector, row], state.synapses[vector])
    copy_rows(tape.levels[vector, row], state.levels[vector])


@kernel
def advance(
    scheme: Scheme,
    cohorts: Cohorts,
    state: layout.State,
    vector: int,
    start: int,
    stop: int,
    stimulus: np.ndarray,
    given: np.ndarray,
    key: int,
    trace: Trace,
    tuning: GroupTuning | None,
    tape: layout.Tape,
) -> None:
    """Take one vector from step `start` to `stop`, writing `trace` from its first row.

    `stimulus` (steps, stimuli) and `given` (steps, groups, LANES) begin at `start`; their last
    rows repeat. A given count may also be DRAWN or EXPECTED.
    """
    vector_key, pace = scramble(key, vector), min(cohorts.step / LEVEL_TIME, 1)
    feelings = trace.felt[vector % len(trace.felt)]
    # Inputs wait for nothing, so in a loop of their own their steps overlap in the processor.
    for row in range(stop - start):
        for i in range(len(scheme.input_decay)):
            add(state.inputs[vector, i], load(trace.nudge[i]))
        drive.diffuse_inputs(scheme, state, vector, scramble(vector_key, start + row))
        for i in range(len(scheme.input_decay)):
            store(trace.inputs[row, i], load(state.inputs[vector, i]))
        signal = stimulus[min(row, len(stimulus) - 1)]
        drive.gather_current(scheme, state, vector, signal, feelings[row, layout.CURRENT])

    for row in range(stop - start):
        step, felt = start + row, feelings[row]
        if len(tape.ages):
            _record_state(tape, state, vector, step - tape.origin[0])
        drive.gather_charge(scheme, state, vector, trace.charge)
        for k in range(len(scheme.size)):
            store(trace.current[k], load(felt[layout.CURRENT, k]))
            store(felt[layout.CHARGE, k], load(trace.charge[k]))
            store(felt[layout.CHANCE, k], 0)

        phase = step & (len(cohorts.merge) - 1)
        for group in range(len(cohorts.population)):
            k, rows = cohorts.population[group], state.cohorts[vector, group]
            charge_cohorts(scheme, cohorts, group, rows, trace)
            if scheme.jump.shape[1]:
                tails = state.tails[vector, group]
                adapt_cohorts(scheme, cohorts, group, phase, rows[BIRTHS], tails, trace)
            if tuning is not None:
                tune_cohorts(tuning, cohorts.population, group, step, trace.hazards)
            expected = _fire_cohorts(scheme, k, load(cohorts.size[group]), rows, trace)
            store(trace.expected[row, group], expected)
            if scheme.use.shape[1]:
                refill, resources = load(scheme.refill[k, 0]), state.resources[vector, group]
                spent = refill_cohorts(refill, rows[MASS], trace.hazards, resources)
                store(trace.spent[row, group], spent)
            if len(tape.ages):
                taped = tape.cohorts[vector, step - tape.origin[0], group]
                copy_rows(taped[layout.ODDS], trace.hazards)

        for group in range(len(cohorts.population)):
            k, expected = cohorts.population[group], load(trace.expected[row, group])
            born = load(given[min(row, len(given) - 1), group])
            if any_lane(below(born, 0)):
                born = where(below(born, layout.DRAWN), expected, born)
                trials = ceiling(load(cohorts.size[group]) - 1e-3)
                group_key = scramble(scramble(vector_key, step), group)
                if tuning is None:
                    drawn = binomial(trials, expected, group_key)
                else:
                    trials = maximum(trials, FEWEST_PUBLISHED)
                    weight = load(cohorts.size[group]) / trials
                    drawn = weight * binomial(trials, expected / weight, group_key)
                born = where(below(born, 0), drawn, born)
            rows, spent = state.cohorts[vector, group], load(trace.spent[row, group])
            if scheme.use.shape[1]:
                kept = spent - load(scheme.use[k, 0]) * spent
                resources = state.resources[vector, group]
                renew_resources(resources, rows[MASS], cohorts.merge[phase], kept)
            renew_cohorts(rows, cohorts.merge[phase], born, load(scheme.reset[k]))
            store(trace.counts[row, group], born)
            share = 1 / load(scheme.size[k])
            add(state.recent[vector, k, 0], born * spent * share)
            add(felt[layout.CHANCE, k], expected * share)
            add(state.binned[vector, k], born)
            level = load(state.levels[vector, group])
            store(state.levels[vector, group], level + pace * (expected - level) + EMPTY)
