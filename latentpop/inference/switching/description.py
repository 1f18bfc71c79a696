"""From the posterior to the fitted network, and its unknowns' ranges, priors and intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from latentpop.inference import tables
from latentpop.inference.markov.renewal import RECOVERY_TAUS
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching import latency
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.export import Keys, Translation, Values, named_values
from latentpop.inference.switching.information import expectations_of
from latentpop.inference.switching.model import LARGEST_LOOP, SPREAD_SCALES, USUAL_SYNAPSE
from latentpop.inference.switching.posterior import Guide
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.search import Comparisons
from latentpop.model.network import Network, slots_of
from latentpop.model.parameters import Range

#: Where the priors' quantiles are taken. A range spans these, unless the draws reach further.
_SHARES = np.linspace(0.002, 0.998, 201)


class Draws(NamedTuple):
    """These are the posterior's draws, as parameters and as values."""

    estimates: list[Estimate]
    values: Values
    translation: Translation  # from the former to the latter


class Described(NamedTuple):
    """This is a fitted network, with what the posterior says of its unknowns."""

    model: Network
    values: np.ndarray  # (draws, unknowns)
    parameters: pd.DataFrame  # `name,estimate,lower,upper,flag`
    priors: dict[str, tuple[np.ndarray, np.ndarray]]  # values of each, and its prior density there


def draw_values(
    problem: Problem,
    guide: Guide,
    latencies: latency.Latencies,
    is_given: bool,
    preference_error: float,
    random: np.random.Generator,
) -> Draws:
    """Draw from the posterior, for a network that `is_given` or is still to be made."""
    # The network's trials open in special states if the recorded ones gain so many nats by that.
    decisive = 10.0
    estimate, hmm = guide.estimate, guide.estimate.hmm(problem.design)
    expected, shares = expectations_of(guide.density.likelihood, hmm), None
    if expected.openings @ np.log(hmm.start[1] / hmm.start[0]) > decisive:
        steps = expected.openings + expected.transitions.sum(0)
        shares = steps / steps.sum()
    drawn, share = guide.draw(random), problem.hidden_share(estimate)
    points, spreads = (np.array([draw[field] for draw in drawn]) for field in (0, 1))
    evenly = (random.permutation(len(drawn)) + 0.5) / len(drawn)
    own = problem.design.spread_places.preference
    own = own[~guide.density.held_spreads[own]]
    spreads[:, own] *= np.exp(preference_error * ndtri(random.permutation(evenly)))[:, None]
    drawn = [draw._replace(spreads=row) for draw, row in zip(drawn, spreads, strict=True)]
    centre = estimate._replace(point=np.median(points, 0), spreads=np.median(spreads, 0))
    translation = Translation(problem.design, centre, hmm, is_given, share, shares)
    return Draws(drawn, translation.values(drawn, latencies.spread(evenly).T), translation)


def unmeasured_values(network: Network, comparisons: Comparisons) -> dict[str, float]:
    """Return the unknowns that an input explains as well, at values that add least to it."""
    idle = {"coupling": 0.0, "tau_syn": USUAL_SYNAPSE}
    slots = () if comparisons.recurrence.is_clear else slots_of(network)
    return {
        slot.unknown: float(np.clip(idle[slot.array], *network.unknowns[slot.unknown]))
        for slot in slots
        if slot.unknown and slot.array in idle
    }


def _prior_quantiles(draws: Draws) -> Values:
    """Return each value's prior quantiles at `_SHARES`, along the first axis.

    Levels and dwell times have hierarchical priors, so they just get a wide range.
    """
    design, activity = draws.translation.design, draws.translation.activity
    normal, half, sd = ndtri(_SHARES), ndtri((1 + _SHARES) / 2), design.split(design.fixed_sd)
    bound = LARGEST_LOOP / np.sqrt(len(activity)) / np.linalg.norm(activity, 8, axis=1) / TAU_MEM
    outer = np.multiply.outer
    quantiles = Values(
        threshold=outer(normal, sd.log_rate) - design.typical,
        threshold_spread=half * SPREAD_SCALES.rate,
        gain_spread=half * SPREAD_SCALES.gain,
        preference_spread=half * SPREAD_SCALES.preference,
        latency_spread=half * latency.SPREAD_SCALE * design.step,
        recovery_jump=outer(normal, sd.recovery),
        recovery_spread=half * SPREAD_SCALES.unit_recovery,
        tau_syn=design.step + USUAL_SYNAPSE * np.exp(normal),
        coupling=np.tanh(outer(normal, sd.loop)) * bound,
        stimulus_gain=outer(normal, sd.stimulus_gain),
        level=20 * _SHARES - 10,
        dwell=design.step + 10 * (_SHARES - _SHARES[0]),
    )
    return Values._make(
        np.broadcast_to(q.reshape(q.shape + (1,) * (v.ndim - q.ndim)), (len(q), *v.shape[1:]))
        for q, v in zip(quantiles, draws.values, strict=True)
    )


def _range_of(name: str, draws: np.ndarray, quantiles: np.ndarray) -> Range:
    """Return round ends that hold the prior's bulk and every draw."""
    low, high = min(quantiles[0], draws.min()), max(quantiles[-1], draws.max())
    low, high = (float(f"{end:.3g}") for end in (low - 0.01 * abs(low), high + 0.01 * abs(high)))
    return Range(0.0 if "_spread" in name[-20:] and low >= 0 else low, high)


def _obstacle(keys: Keys, units: Mapping[str, float], bin_width: float) -> str:
    """Return the flag of an unknown that this recording cannot tell about, or ""."""
    trait = keys[2] if keys[0] == "populations" else ""
    if trait.endswith("_spread") and units[keys[1]] < 2:
        return tables.ONE_UNIT
    is_brief = trait.startswith("recovery_") and RECOVERY_TAUS[keys[3]] < bin_width
    return tables.WITHIN_BIN if is_brief or (trait == "latency_spread" and bin_width) else ""


def _flag_of(name: str, values: np.ndarray, ends: Range, prior: np.ndarray) -> str:
    """Return the flag of an unknown that is at an end of its range or left at its prior, or ""."""
    if not ends.low < (median := np.median(values)) < ends.high:
        return tables.AT_LOW if median <= ends.low else tables.AT_HIGH
    has_moved = abs(values.mean() - prior.mean()) > prior.std()
    is_loose = values.std() > tables.UNINFORMED * prior.std() and not has_moved
    return tables.AT_PRIOR if is_loose and not tables.is_state_value(name) else ""


def describe_network(
    problem: Problem,
    draws: Draws,
    comparisons: Comparisons,
    names: Sequence[str],
    given: Network | None,
) -> Described:
    """Describe the `given` network, whose ranges then cut the draws off, or else make one."""
    found = named_values(draws.values, names, problem.stimuli)
    quantiles = named_values(_prior_quantiles(draws), names, problem.stimuli)
    ranges = {keys: _range_of(name, row, quantiles[name][1]) for name, (keys, row) in found.items()}
    model = given or draws.translation.network(names, problem.stimuli, ranges)

    units = dict(zip(names, problem.design.members.sum(0), strict=True))
    idle, bin_width = unmeasured_values(model, comparisons), problem.trains.recording.bin_width or 0
    values, rows, curves = np.zeros((len(model.unknowns), len(draws.estimates))), [], {}
    for place, (name, ends) in enumerate(model.unknowns.items()):
        (keys, row), (_, prior) = found[name], quantiles[name]
        values[place] = row = row.clip(*ends)
        if name in idle:
            values[place] = idle[name]
            rows.append((name, idle[name], *ends, tables.INPUT_SUFFICES))
        else:
            flag = _obstacle(keys, units, bin_width) or _flag_of(name, row, ends, prior)
            median, lower, upper = tables.summary(row)
            rows.append((name, median, lower, upper, flag))
        if not tables.is_state_value(name):
            curves[name] = (prior[1:] + prior[:-1]) / 2, np.diff(_SHARES) / np.diff(prior)
    table = pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper", "flag"])
    table = table.astype(dict.fromkeys(["estimate", "lower", "upper"], float))  # even if empty
    return Described(model, values.T, table, curves)
