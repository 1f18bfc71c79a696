"""The likelihood of observed units, given what their populations felt.

A unit's voltage follows that drive and is reset at its recorded spikes. With its hazard h per step,

    log-likelihood = sum of log(1 - exp(-h)) over steps with a spike - sum of h over the others.
"""

import numpy as np

from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import hazard_of, push_of
from latentpop.simulation.compiled.functions import exp, log, odds_of_firing
from latentpop.simulation.compiled.lanes import Lanes, add, full, load, maximum, minimum, store
from latentpop.simulation.compiled.layout import Histories, State, Tape, Units
from latentpop.simulation.scheme import (
    EMPTY,
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    RECOVERING,
    Scheme,
)

#: Taken off the log hazard of a unit in a gap, whose silence then says nothing.
_UNOBSERVED = 1000.0


@inline
def _log_chance(exponent: Lanes) -> Lanes:
    """Return a spike's log-probability, which keeps a slope below the clamp for a poor start."""
    odds = odds_of_firing(hazard_of(exponent))
    return log(odds / (1 + odds)) + minimum(exponent - LOWEST_EXPONENT, 0)


@inline
def first_wait(hazard: Lanes, chance: Lanes, membrane: np.ndarray) -> tuple[Lanes, Lanes]:
    """Return the wait of `joint.before_first_spike` in steps, and the hazard over the usual."""
    ratio = hazard / (load(membrane[layout.EXCITABILITY]) * chance + 1e-9)
    return minimum(maximum(ratio - RECOVERING, 0), 1) / (1 - load(membrane[layout.DECAY])), ratio


@kernel
def score_units(
    scheme: Scheme,
    units: Units,
    histories: Histories,
    start: int,
    stop: int,
    felt: np.ndarray,
    state: State,
    tape: Tape,
) -> None:
    """Add what each unit did from step `start` to `stop` to its log-likelihood.

    `felt` is as in `Trace`. Before time 0, only the voltages move.
    Vectors are the inner loop, because what follows from a unit's own spikes is the same in each.
    """
    oldest, exponents = scheme.exposure.shape[1] - 1, histories.exponents
    voltages, log_likelihoods, is_taped = state.voltages, state.log_likelihoods, len(tape.ages) > 0
    for vector in range(len(felt)):
        for row in range(len(scheme.size)):
            store(state.due[vector, row], 0)
    for u in range(len(units.population)):
        k, membrane = np.uint64(units.population[u]), units.membranes[u]
        slot = np.uint64(min(u, log_likelihoods.shape[1] - 1))
        decay, steepness = load(membrane[layout.DECAY]), load(scheme.steepness[k])
        last, following = units.spikes[histories.cursor[u] - 1], units.spikes[histories.cursor[u]]
        for row in range(stop - start):
            fires, age = following == start + row, np.uint64(min(start + row - last, oldest))
            freedom, bias = load(scheme.freedom[k, age]), load(membrane[layout.BIAS])
            if len(units.is_absent) and start >= 0 and units.is_absent[u, start + row]:
                bias -= _UNOBSERVED
            taped = start + row - tape.origin[0]
            if is_taped:
                tape.ages[taped, u] = (start + row - last) * (-1 if fires else 1)
                for vector in range(len(felt)):
                    store(tape.units[vector, taped, u, 0], load(voltages[vector, u]))
            for j in range(scheme.jump.shape[1] if start >= 0 else 0):
                level = load(histories.traces[u, j]) * load(scheme.retention[k, j]) + EMPTY
                bias -= level
                store(histories.traces[u, j], level + load(scheme.jump[k, j]) if fires else level)
                if is_taped:
                    store(tape.traces[taped, u, j], level)
            for vector in range(len(felt)):
                now, voltage = felt[vector, row], load(voltages[vector, u])
                push = push_of(membrane, load(now[layout.CURRENT, k]), load(now[layout.CHARGE, k]))
                voltage += freedom * (decay * voltage + push - voltage)
                store(voltages[vector, u], voltage)
                store(exponents[vector, row], minimum(steepness * voltage + bias, HIGHEST_EXPONENT))

            if age < oldest:
                exposure = log(maximum(load(scheme.exposure[k, age]), 1e-6))
                for vector in range(len(felt)):
                    add(exponents[vector, row], exposure)
            for vector in range(len(felt) if is_taped else 0):
                store(tape.units[vector, taped, u, 1], load(exponents[vector, row]))
            for vector in range(len(felt) if last == -layout.NEVER else 0):
                hazard = hazard_of(load(exponents[vector, row]))
                wait, _ = first_wait(hazard, load(felt[vector, row, layout.CHANCE, k]), membrane)
                add(exponents[vector, row], 0 - log(1 + wait * hazard))
            if fires:
                for vector in range(len(felt)):
                    add(log_likelihoods[vector, slot], _log_chance(load(exponents[vector, row])))
                    store(exponents[vector, row], LOWEST_EXPONENT)
                    store(voltages[vector, u], load(scheme.reset[k]))
                histories.cursor[u] += 1
                last, following = following, units.spikes[histories.cursor[u]]

        for vector in range(len(felt)):
            hazard = full(0)
            for row in range(stop - start):
                hazard += exp(maximum(load(exponents[vector, row]), LOWEST_EXPONENT))
            if start >= 0:
                add(log_likelihoods[vector, slot], 0 - hazard)
            if u < units.observed:
                add(state.due[vector, k], hazard * (1 / (stop - start)))
