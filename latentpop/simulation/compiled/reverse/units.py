"""The derivative of `compiled.units`.

A step's log-probability has the slope h / (exp(h) - 1) in the log of its hazard h if the unit
fires, and else -h. That goes back through the adaptation, and the voltage since the last spike.
"""

import numpy as np

from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import hazard_of, push_of
from latentpop.simulation.compiled.functions import odds_of_firing
from latentpop.simulation.compiled.lanes import add, below, full, load, store
from latentpop.simulation.compiled.layout import CHANCE, CHARGE, CURRENT, NEVER, Tape, Units
from latentpop.simulation.compiled.reverse.layout import Sweep
from latentpop.simulation.compiled.units import first_wait
from latentpop.simulation.scheme import EMPTY, HIGHEST_EXPONENT, RECOVERING, Scheme

#: A unit's voltage before a step and its free change in it, and the slopes of its log-probability:
#: in its log hazard, and before its first spike in what sets its wait.
_VOLTAGE, _CHANGE, _SLOPE, _BY_EXCITABILITY, _BY_CHANCE, _BY_DECAY = range(6)
#: A log hazard this close to a bound on it is at that bound.
_ROUNDING = 1e-4


@inline
def _prepare(
    units: Units, tape: Tape, vector: int, u: int, first: int, steps: int, rows: np.ndarray
) -> None:
    """Fill `rows` with the values of each step that are the same in every channel."""
    k, membrane = units.population[u], units.membranes[u]
    for row in range(steps):
        felt, age = tape.felt[vector, first + row], tape.ages[first + row, u]
        voltage = load(tape.units[vector, first + row, u, 0])
        exponent = load(tape.units[vector, first + row, u, 1])
        push = push_of(membrane, load(felt[CURRENT, k]), load(felt[CHARGE, k]))
        store(rows[row, _VOLTAGE], voltage)
        store(rows[row, _CHANGE], (load(membrane[layout.DECAY]) - 1) * voltage + push)
        free, wait, ratio = hazard_of(exponent), full(0), full(0)
        if abs(age) > NEVER // 2:
            wait, ratio = first_wait(free, load(felt[CHANCE, k]), membrane)
        hazard = free / (1 + wait * free)
        slope = hazard / odds_of_firing(hazard) if age < 0 else 0 - hazard
        if abs(age) > NEVER // 2:
            excitability, chance = load(membrane[layout.EXCITABILITY]), load(felt[CHANCE, k])
            by_wait, tau = 0 - slope * hazard, 1 / (1 - load(membrane[layout.DECAY]))
            by_log_ratio = (
                by_wait * tau * ratio * below(RECOVERING, ratio) * below(ratio, RECOVERING + 1)
            )
            by_usual = 0 - by_log_ratio / (excitability * chance + 1e-9)
            store(rows[row, _BY_EXCITABILITY], by_usual * chance)
            store(rows[row, _BY_CHANCE], by_usual * excitability)
            store(rows[row, _BY_DECAY], by_wait * wait * tau)
            slope += by_wait * wait + by_log_ratio
        store(rows[row, _SLOPE], slope * below(exponent, HIGHEST_EXPONENT - _ROUNDING))


@kernel
def reverse_units(
    scheme: Scheme,
    units: Units,
    tape: Tape,
    vector: int,
    start: int,
    stop: int,
    channels: int,
    sweep: Sweep,
) -> None:
    """Take the first `channels` of one vector from step `stop` back to `start`.

    Each gains the units' log-likelihood times its row of `sweep.weights`. The slopes in what the
    populations felt are added to `sweep.felt`.
    """
    adjoint, slopes, rows = sweep.adjoint, sweep.slopes, sweep.by_step
    first, oldest = start - tape.origin[0], scheme.exposure.shape[1] - 1
    for u in range(len(units.population)):
        k, membrane = np.uint64(units.population[u]), units.membranes[u]
        _prepare(units, tape, vector, u, first, stop - start, rows)
        for channel in range(channels):
            weight, by_unit = load(sweep.weights[channel]), slopes.units[channel, u]
            by_voltage = load(adjoint.voltages[vector, channel, u])
            by_bias = by_steepness = full(0)
            for row in range(stop - start - 1, -1, -1):
                signed, taped = tape.ages[first + row, u], tape.felt[vector, first + row]
                age, felt = np.uint64(min(abs(signed), oldest)), sweep.felt[channel, row]
                voltage, change = load(rows[row, _VOLTAGE]), load(rows[row, _CHANGE])
                freedom = load(scheme.freedom[k, age])
                if signed < 0:
                    add(slopes.reset[channel, k], by_voltage)
                    by_voltage = full(0)
                by_exponent = weight * load(rows[row, _SLOPE]) + EMPTY
                by_bias += by_exponent
                by_steepness += by_exponent * (voltage + freedom * change)
                by_voltage += by_exponent * load(scheme.steepness[k])
                if abs(signed) > NEVER // 2:
                    add(by_unit[layout.EXCITABILITY], weight * load(rows[row, _BY_EXCITABILITY]))
                    add(felt[CHANCE, k], weight * load(rows[row, _BY_CHANCE]))
                    add(by_unit[layout.DECAY], weight * load(rows[row, _BY_DECAY]))
                elif abs(signed) < oldest:
                    add(slopes.log_exposure[channel, k, age], by_exponent)
                    add(slopes.freedom[channel, k, age], by_voltage * change)
                for j in range(scheme.jump.shape[1] if start >= 0 else 0):
                    by_trace = load(adjoint.traces[vector, channel, u, j])
                    if signed < 0:
                        add(slopes.jump[channel, k, j], by_trace)
                    by_trace -= by_exponent
                    level = load(tape.traces[first + row, u, j])
                    add(slopes.fading[channel, k, j], 0 - by_trace * level)
                    by_trace *= load(scheme.retention[k, j])
                    store(adjoint.traces[vector, channel, u, j], by_trace)

                by_change = by_voltage * freedom
                add(by_unit[layout.DECAY], by_change * voltage)
                add(by_unit[layout.REST], by_change)
                add(by_unit[layout.CURRENT_GAIN], by_change * load(taped[CURRENT, k]))
                add(by_unit[layout.CHARGE_GAIN], by_change * load(taped[CHARGE, k]))
                add(felt[CURRENT, k], by_change * load(membrane[layout.CURRENT_GAIN]))
                add(felt[CHARGE, k], by_change * load(membrane[layout.CHARGE_GAIN]))
                by_voltage += by_change * (load(membrane[layout.DECAY]) - 1)
            store(adjoint.voltages[vector, channel, u], by_voltage)
            add(by_unit[layout.BIAS], by_bias)
            add(slopes.steepness[channel, k], by_steepness)
