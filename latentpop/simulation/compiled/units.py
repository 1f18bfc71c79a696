"""The likelihood of observed units, given what their populations felt."""

import numpy as np

from latentpop.simulation.compiled.drive import add, hazard_of, push_of
from latentpop.simulation.compiled.functions import exp, log, odds_of_firing
from latentpop.simulation.compiled.lanes import (
    Lanes,
    full,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    store,
)
from latentpop.simulation.compiled.layout import (
    BIAS,
    CHANCE,
    CHARGE,
    CURRENT,
    DECAY,
    EXCITABILITY,
    NEVER,
    Histories,
    State,
    Tape,
    Units,
)
from latentpop.simulation.scheme import (
    EMPTY,
    FIRST_SPIKE_CAP,
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    Scheme,
)

#: Taken off the log hazard of a unit in a gap, whose silence then says nothing.
_UNOBSERVED = 1000.0


@inline
def _log_chance(exponent: Lanes) -> Lanes:
    """Of a spike. Adding back what the clamp takes leaves a very poor start a slope."""
    odds = odds_of_firing(hazard_of(exponent))
    return log(odds / (1 + odds)) + minimum(exponent - LOWEST_EXPONENT, 0)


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

    `felt` is (blocks, *Trace.felt.shape). Before time 0, only the voltages move.
    Blocks are the inner loop, because what follows from a unit's own spikes is the same in each.
    """
    oldest, exponents = scheme.exposure.shape[1] - 1, histories.exponents
    voltages, log_likelihoods, is_taped = state.voltages, state.log_likelihoods, len(tape.ages) > 0
    for block in range(len(felt)):
        for row in range(len(scheme.size)):
            store(state.due[block, row], 0)
    for u in range(len(units.population)):
        k, membrane = np.uint64(units.population[u]), units.membranes[u]
        slot = np.uint64(min(u, log_likelihoods.shape[1] - 1))
        decay, steepness = load(membrane[DECAY]), load(scheme.steepness[k])
        last, following = units.spikes[histories.cursor[u] - 1], units.spikes[histories.cursor[u]]
        for row in range(stop - start):
            fires, age = following == start + row, np.uint64(min(start + row - last, oldest))
            freedom, bias = load(scheme.freedom[k, age]), load(membrane[BIAS])
            if len(units.is_absent) and start >= 0 and units.is_absent[u, start + row]:
                bias -= _UNOBSERVED
            taped = start + row - tape.origin[0]
            if is_taped:
                tape.ages[taped, u] = (start + row - last) * (-1 if fires else 1)
                for block in range(len(felt)):
                    store(tape.units[block, taped, u, 0], load(voltages[block, u]))
            for j in range(scheme.jump.shape[1] if start >= 0 else 0):
                level = load(histories.traces[u, j]) * load(scheme.retention[k, j]) + EMPTY
                bias -= level
                store(histories.traces[u, j], level + load(scheme.jump[k, j]) if fires else level)
                if is_taped:
                    store(tape.traces[taped, u, j], level)
            for block in range(len(felt)):
                now, voltage = felt[block, row], load(voltages[block, u])
                push = push_of(membrane, load(now[CURRENT, k]), load(now[CHARGE, k]))
                voltage += freedom * (decay * voltage + push - voltage)
                store(voltages[block, u], voltage)
                store(exponents[block, row], minimum(steepness * voltage + bias, HIGHEST_EXPONENT))

            if last == -NEVER:
                for block in range(len(felt)):
                    usual = load(membrane[EXCITABILITY]) * load(felt[block, row, CHANCE, k])
                    cap = log(FIRST_SPIKE_CAP * usual + 1e-9)
                    store(exponents[block, row], minimum(load(exponents[block, row]), cap))
            elif age < oldest:
                exposure = log(maximum(load(scheme.exposure[k, age]), 1e-6))
                for block in range(len(felt)):
                    add(exponents[block, row], exposure)
            for block in range(len(felt) if is_taped else 0):
                store(tape.units[block, taped, u, 1], load(exponents[block, row]))
            if fires:
                for block in range(len(felt)):
                    add(log_likelihoods[block, slot], _log_chance(load(exponents[block, row])))
                    store(exponents[block, row], LOWEST_EXPONENT)
                    store(voltages[block, u], load(scheme.reset[k]))
                histories.cursor[u] += 1
                last, following = following, units.spikes[histories.cursor[u]]

        for block in range(len(felt)):
            hazard = full(0)
            for row in range(stop - start):
                hazard += exp(maximum(load(exponents[block, row]), LOWEST_EXPONENT))
            if start >= 0:
                add(log_likelihoods[block, slot], 0 - hazard)
            if u < units.observed:
                add(state.due[block, k], hazard * (1 / (stop - start)))
