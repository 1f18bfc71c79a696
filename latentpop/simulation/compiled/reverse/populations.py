"""The derivative of `compiled.populations`.

A count n is partly reparameterised. When its mean changes, it keeps its distance from that in sds,
which alone would give the pathwise derivative. Near an instability, as when a circuit switches,
that grows exponentially and swamps the score with noise. So a count also gives back a share of its
recent change, and pays for that with its log-probability, as in the likelihood-ratio derivative:

    dn = d(mean) (n + mean) / (2 mean) - back mean,    back = pull (recent dn) / (recent mean)
    d(log-probability) = back (n - mean) / (1 - mean / size)
"""

import numpy as np

from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import copy_rows, push_of
from latentpop.simulation.compiled.functions import log
from latentpop.simulation.compiled.lanes import Lanes, add, below, full, load, maximum, store, where
from latentpop.simulation.compiled.layout import BIRTHS, MASS, VARIANCE, VOLTAGE, Cohorts, Tape
from latentpop.simulation.compiled.populations import LEVEL_TIME
from latentpop.simulation.compiled.reverse.drive import reverse_charge, reverse_current
from latentpop.simulation.compiled.reverse.layout import Sweep
from latentpop.simulation.scheme import EMPTY, Scheme

#: Counts that keep the divisions finite where a group is silent or two cohorts are empty.
FEW, FEWER = 1e-3, 1e-6
#: For each cohort: its chance to survive, that times its chance to fire, and its chance to fire
#: less that of the missing mass; the slopes of its next mass, its next variance and the expected
#: count in its log hazard; its next voltage; and a channel's slope in its log hazard.
_SURVIVE, _BOTH, _EXCESS, _TO_MASS, _TO_VARIANCE, _TO_COUNT, _CHARGED, _BY_EXPONENT = range(8)


@inline
def _prepare(
    freedom: np.ndarray, size: Lanes, decay: Lanes, push: Lanes, rows: np.ndarray, work: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Fill `work`; return the missing mass's chance to fire, and that mass over the variance."""
    held = uncertain_firing = uncertain = full(0)
    for c in range(rows.shape[1]):
        odds, variance = load(rows[layout.ODDS, c]), load(rows[VARIANCE, c])
        survive = 1 / (1 + odds)
        store(work[c, _SURVIVE], survive)
        hazard = where(below(odds, 0.01), odds * (1 - 0.5 * odds), log(1 + odds))
        store(work[c, _TO_COUNT], survive * hazard)
        held += load(rows[MASS, c])
        uncertain_firing += odds * survive * variance
        uncertain += variance
    chance, missing = uncertain_firing / uncertain, (size - held) / uncertain
    young = len(freedom) - 2
    for c in range(rows.shape[1]):
        survive, slope = load(work[c, _SURVIVE]), load(work[c, _TO_COUNT])
        fire = load(rows[layout.ODDS, c]) * survive
        mass, variance = load(rows[MASS, c]), load(rows[VARIANCE, c])
        store(work[c, _BOTH], survive * fire)
        store(work[c, _EXCESS], fire - chance)
        store(work[c, _TO_MASS], 0 - slope * mass)
        store(work[c, _TO_VARIANCE], slope * (mass * (survive - fire) - 2 * survive * variance))
        store(work[c, _TO_COUNT], slope * (mass + missing * variance))
        voltage = load(rows[VOLTAGE, c])
        change = (decay - 1) * voltage + push
        if c < young:
            change *= load(freedom[c + 1])
        store(work[c, _CHARGED], voltage + change)
    return chance, missing


@inline
def _reverse_renewal(by: np.ndarray, merging: int, share: Lanes, gap: Lanes, adapts: bool) -> None:
    """Take the slopes `by` back through `renew_cohorts`.

    The merging cohort has this `share` of the merged mass, and `gap` is the difference of the two
    voltages over that mass.
    """
    elder = np.uint64(merging + 1)
    masses, variances, voltages, births = by[MASS], by[VARIANCE], by[VOLTAGE], by[BIRTHS]
    for c in range(merging):
        store(masses[c], load(masses[c + 1]))
        store(variances[c], load(variances[c + 1]))
        store(voltages[c], load(voltages[c + 1]))
    by_voltage, by_mass, last = load(voltages[elder]), load(masses[elder]), np.uint64(merging)
    store(voltages[last], by_voltage * share)
    store(voltages[elder], by_voltage * (1 - share))
    store(masses[last], by_mass + by_voltage * (1 - share) * gap)
    store(masses[elder], by_mass - by_voltage * share * gap)
    store(variances[last], load(variances[elder]))
    if adapts:
        copy_rows(births, births[1 : merging + 2])
        if merging == len(births) - 2:
            store(births[last], 0)


@inline
def _reverse_firing(by: np.ndarray, by_count: Lanes, missing: Lanes, work: np.ndarray) -> None:
    masses, variances = by[MASS], by[VARIANCE]
    for c in range(len(masses)):
        cohort, by_mass, by_variance = work[c], load(masses[c]), load(variances[c])
        by_exponent = by_count * load(cohort[_TO_COUNT]) + EMPTY
        by_exponent += by_mass * load(cohort[_TO_MASS])
        store(cohort[_BY_EXPONENT], by_exponent + by_variance * load(cohort[_TO_VARIANCE]))
        survive, direct = load(cohort[_SURVIVE]), by_count * load(cohort[_EXCESS]) + EMPTY
        store(masses[c], by_mass * survive + (by_variance * load(cohort[_BOTH]) + direct))
        store(variances[c], by_variance * survive * survive + (direct * missing + EMPTY))


@inline
def _spending(
    refill: Lanes, masses: np.ndarray, resources: np.ndarray, work: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Return the mean resources of the neurons that fire, as in `refill_cohorts`, and how many."""
    firing = spent = full(EMPTY)
    for c in range(len(resources)):
        level = load(resources[c])
        lost = load(work[c, _BOTH]) / load(work[c, _SURVIVE]) * load(masses[c])
        firing += lost
        spent += lost * (level + refill * (1 - level))
    return spent / firing, firing


@inline
def _reverse_renewed_resources(
    by_resources: np.ndarray, by_masses: np.ndarray, merging: int, share: Lanes, gap: Lanes
) -> None:
    """Follow `_reverse_renewal` with the same for the resources, whose `gap` this is."""
    by_merged = load(by_resources[merging + 1])
    copy_rows(by_resources, by_resources[1 : merging + 1])
    store(by_resources[merging], by_merged * share)
    store(by_resources[merging + 1], by_merged * (1 - share))
    add(by_masses[merging], by_merged * (1 - share) * gap)
    add(by_masses[merging + 1], 0 - by_merged * share * gap)


@inline
def _reverse_refilling(
    refill: Lanes,
    masses: np.ndarray,
    resources: np.ndarray,
    spent: Lanes,
    by_sum: Lanes,
    by_masses: np.ndarray,
    by_resources: np.ndarray,
    work: np.ndarray,
) -> Lanes:
    """Return the slope in `refill`. `by_sum` is that in `spent`, over the number that fire."""
    by_refill = full(0)
    for c in range(len(resources)):
        level, fire = load(resources[c]), load(work[c, _BOTH]) / load(work[c, _SURVIVE])
        by_lost = by_sum * (level + refill * (1 - level) - spent)
        add(by_masses[c], by_lost * fire)
        add(work[c, _BY_EXPONENT], 0 - by_lost * load(work[c, _TO_MASS]))
        by_level = load(by_resources[c]) + by_sum * fire * load(masses[c])
        by_refill += by_level * (1 - level)
        store(by_resources[c], by_level * (1 - refill) + EMPTY)
    return by_refill


@inline
def _reverse_adaptation(
    scheme: Scheme,
    cohorts: Cohorts,
    tape: Tape,
    vector: int,
    taped: int,
    group: int,
    phase: int,
    channel: int,
    sweep: Sweep,
) -> None:
    births, tails = tape.cohorts[vector, taped, group, BIRTHS], tape.tails[vector, taped, group]
    k, merging, slopes = cohorts.population[group], cohorts.merge[phase], sweep.slopes
    by_births = sweep.adjoint.cohorts[vector, channel, group, BIRTHS]
    by_tails = sweep.adjoint.tails[vector, channel, group]
    work, share = sweep.by_cohort, 1 / load(cohorts.size[group])
    younger = by_share = full(0)
    for c in range(len(births)):
        by_exponent = load(work[c, _BY_EXPONENT])
        earlier = load(cohorts.earlier[k, cohorts.age[phase, c]])
        by_earlier = 0 - (younger + by_exponent * cohorts.overlap[phase, c])
        younger += by_exponent
        add(by_births[c], by_earlier * earlier * share)
        by_earlier *= load(births[c])
        by_share += by_earlier * earlier
        store(work[c, _BY_EXPONENT], by_earlier * share * (1 - earlier) - by_exponent)
    for j in range(scheme.jump.shape[1]):
        jump, by_tail = load(scheme.jump[k, j]), load(by_tails[j])
        if merging == len(births) - 2:
            age = cohorts.age[phase, merging]
            passed = by_tail * sweep.faded[k, j, age]
            add(by_births[merging], passed * jump * share)
            passed *= load(births[merging])
            by_share += passed * jump
            by_jump, by_age = passed * share, passed * share * age
        else:
            by_jump = by_age = full(0)
        for c in range(len(births)):
            age = cohorts.age[phase, c]
            faded = load(work[c, _BY_EXPONENT]) * sweep.faded[k, j, age]
            by_jump += faded
            by_age += faded * age
        by_tail = (by_tail - younger) * load(scheme.retention[k, j])
        store(by_tails[j], by_tail)
        add(slopes.jump[channel, k, j], by_jump)
        add(slopes.fading[channel, k, j], 0 - by_age * jump - by_tail * load(tails[j]))
    add(slopes.group_size[channel, group], 0 - by_share * share * share)


@inline
def _reverse_charging(
    scheme: Scheme,
    cohorts: Cohorts,
    group: int,
    push: Lanes,
    voltages: np.ndarray,
    by: np.ndarray,
    channel: int,
    sweep: Sweep,
) -> Lanes:
    """Take the slopes back through `charge_cohorts`, and return that in the `push`."""
    k, slopes, work = np.uint64(cohorts.population[group]), sweep.slopes, sweep.by_cohort
    by_voltages = by[VOLTAGE]
    steepness, decay = load(scheme.steepness[k]), load(cohorts.membranes[group, layout.DECAY])
    by_bias = by_steepness = by_decay = by_push = full(0)
    young = max(scheme.freedom.shape[1] - 2, 0)
    for c in range(young):
        by_exponent, voltage = load(work[c, _BY_EXPONENT]), load(voltages[c])
        by_voltage = load(by_voltages[c]) + steepness * by_exponent
        by_bias += by_exponent
        by_steepness += by_exponent * load(work[c, _CHARGED])
        add(slopes.log_exposure[channel, k, c + 1], by_exponent)
        add(slopes.freedom[channel, k, c + 1], by_voltage * ((decay - 1) * voltage + push))
        by_change = by_voltage * load(scheme.freedom[k, c + 1])
        by_push += by_change
        by_decay += by_change * voltage
        store(by_voltages[c], by_voltage + by_change * (decay - 1))
    older, voltages, work = by_voltages[young:], voltages[young:], work[young:]
    for c in range(len(older)):
        by_exponent = load(work[c, _BY_EXPONENT])
        by_voltage = load(older[c]) + steepness * by_exponent
        by_bias += by_exponent
        by_steepness += by_exponent * load(work[c, _CHARGED])
        by_push += by_voltage
        by_decay += by_voltage * load(voltages[c])
        store(older[c], by_voltage * decay)
    add(slopes.steepness[channel, k], by_steepness)
    add(slopes.groups[channel, group, layout.BIAS], by_bias)
    add(slopes.groups[channel, group, layout.DECAY], by_decay)
    return by_push


@inline
def _reverse_group(
    scheme: Scheme,
    cohorts: Cohorts,
    tape: Tape,
    vector: int,
    group: int,
    step: int,
    row: int,
    is_held: bool,
    channels: int,
    sweep: Sweep,
) -> None:
    """Take one group back by one step, from its newborn cohort to its voltages."""
    adjoint, slopes, work = sweep.adjoint, sweep.slopes, sweep.by_cohort
    k, taped = np.uint64(cohorts.population[group]), np.uint64(step - tape.origin[0])
    phase = step & (len(cohorts.merge) - 1)
    rows, membrane = tape.cohorts[vector, taped, group], cohorts.membranes[group]
    current = load(tape.felt[vector, taped, layout.CURRENT, k])
    charge = load(tape.felt[vector, taped, layout.CHARGE, k])
    size, push = load(cohorts.size[group]), push_of(membrane, current, charge)
    decay = load(membrane[layout.DECAY])
    chance, missing = _prepare(scheme.freedom[k], size, decay, push, rows, work)

    merging = cohorts.merge[phase]
    younger = load(rows[MASS, merging]) * load(work[merging, _SURVIVE]) + EMPTY
    both = younger + load(rows[MASS, merging + 1]) * load(work[merging + 1, _SURVIVE]) + EMPTY
    gap = (load(work[merging, _CHARGED]) - load(work[merging + 1, _CHARGED])) / (both + FEWER)
    merged, share = younger / both, 1 / load(scheme.size[k])

    born = load(tape.counts[vector, taped, 0, group])
    mean = load(tape.counts[vector, taped, 1, group])
    follows = (born + mean + FEWER) / (2 * mean + FEWER)
    surprise = (born - mean) / maximum(1 - mean / size, 0.05)
    pull = sweep.pull.counts / (load(tape.levels[vector, taped, group]) + FEW)
    pace, is_inside = min(cohorts.step / LEVEL_TIME, 1), below(0, mean) * below(mean, size)
    eased = 1 / (1 + load(tape.felt[vector, taped, layout.CHANCE, k]) * sweep.pull.easing[k])
    resources, refill = tape.resources[vector, taped, group], full(0)
    spent = firing = full(1)
    if len(resources):
        refill = load(scheme.refill[k, 0])
        spent, firing = _spending(refill, rows[MASS], resources, work)
    for channel in range(channels):
        by, felt = adjoint.cohorts[vector, channel, group], sweep.felt[channel, row]
        by_released = load(adjoint.recent[vector, channel, k, 0]) * share
        by_fired = by_released * spent
        by_born = by_fired + load(by[MASS, 0]) + load(by[BIRTHS, 0])
        by_chance = load(felt[layout.CHANCE, k]) + load(adjoint.chance[vector, channel, k]) * eased
        by_count = by_chance * share
        add(slopes.size[channel, k], 0 - (by_fired * born + by_count * mean) * share)
        add(slopes.reset[channel, k], load(by[VOLTAGE, 0]))
        if is_held:
            add(slopes.log_held[channel, group], by_born * born)
        else:
            by_drift = load(adjoint.drifts[vector, channel, group])
            by_born += pace * by_drift
            by_count += by_born * follows
            paid = load(adjoint.past[vector, channel, 0]) * surprise - by_born * mean
            store(adjoint.drifts[vector, channel, group], (1 - pace) * by_drift + pull * paid)
        by_count *= is_inside
        add(slopes.group_size[channel, group], by_count * chance)

        _reverse_renewal(by, merging, merged, gap, scheme.jump.shape[1] > 0)
        by_resources, by_spent = adjoint.resources[vector, channel, group], by_released * born
        if len(resources):
            by_spent += load(by_resources[0]) * (1 - load(scheme.use[k, 0]))
            add(slopes.use[channel, k, 0], 0 - load(by_resources[0]) * spent)
            apart = (1 - refill) * (load(resources[merging]) - load(resources[merging + 1]))
            apart = apart / (both + FEWER)
            _reverse_renewed_resources(by_resources, by[MASS], merging, merged, apart)
        _reverse_firing(by, by_count, missing, work)
        if len(resources):
            by_sum = by_spent / firing
            by_refill = _reverse_refilling(
                refill, rows[MASS], resources, spent, by_sum, by[MASS], by_resources, work
            )
            add(slopes.refill[channel, k, 0], by_refill)
        by_push = _reverse_charging(scheme, cohorts, group, push, rows[VOLTAGE], by, channel, sweep)
        if scheme.jump.shape[1]:
            _reverse_adaptation(scheme, cohorts, tape, vector, taped, group, phase, channel, sweep)
        add(slopes.groups[channel, group, layout.REST], by_push)
        add(slopes.groups[channel, group, layout.CURRENT_GAIN], by_push * current)
        add(slopes.groups[channel, group, layout.CHARGE_GAIN], by_push * charge)
        add(felt[layout.CURRENT, k], by_push * load(membrane[layout.CURRENT_GAIN]))
        add(felt[layout.CHARGE, k], by_push * load(membrane[layout.CHARGE_GAIN]))


@kernel
def reverse_populations(
    scheme: Scheme,
    cohorts: Cohorts,
    tape: Tape,
    vector: int,
    start: int,
    stop: int,
    stimulus: np.ndarray,
    given: np.ndarray,
    channels: int,
    sweep: Sweep,
) -> None:
    """Take the first `channels` of one vector from step `stop` back to `start`.

    `stimulus` and `given` are those of `advance`, with one row of counts.
    """
    for row in range(stop - start - 1, -1, -1):
        # Unsigned indices spare every access a test for a negative one.
        step, v, place = start + row, np.uint64(vector), np.uint64(row)
        taped = np.uint64(step - tape.origin[0])
        for group in range(len(cohorts.population)):
            is_held = given[0, group, 0] >= 0
            _reverse_group(scheme, cohorts, tape, v, group, step, place, is_held, channels, sweep)
        reverse_charge(scheme, tape, v, taped, place, channels, sweep)
        signal = stimulus[min(row, len(stimulus) - 1)]
        reverse_current(scheme, tape, v, taped, place, channels, signal, sweep)
