"""From the distribution of one parameter to a tonic network's rates, and back.

At rest s = tau_syn s_jump mean(rate), and each neuron has w = tau_w w_jump rate + b mean(v). The
observed mean rate thus gives s, after which every neuron can be solved on its own.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq, elementwise
from scipy.stats import t as student

from latentpop.errors import FitWarning, InputError
from latentpop.families.fields import NonNegative, checked
from latentpop.families.izhikevich.equations import slopes
from latentpop.families.izhikevich.family import Izhikevich
from latentpop.families.izhikevich.steady import drive_for, respond, settled_neuron
from latentpop.families.izhikevich.tonic import tonic_rates
from latentpop.families.stepping import levels
from latentpop.recording import Recording
from latentpop.support.arguments import check_type

_RATES = np.geomspace(30, 1e-4, 57)  # the mean rates searched, in spikes per unit of time
_SHUNTS = np.r_[0, np.geomspace(0.01, 1000, 52)]


def rates_from_parameters(family: Izhikevich) -> pd.DataFrame:
    """Return the rate of every neuron in the tonic state; of several such states, the most active.

    Returns:
        `neuron`, its value of the varying parameter, and `rate` in Hz.

    Warns:
        FitWarning: if that state is unstable in the mean field, so that the network bursts.
    """
    _check_family(family)
    groups, scale = family.replace(equation="mfiii").groups(), family.tau_syn * family.s_jump

    def excess(rate: float) -> float:
        return _rest(family, groups, scale * rate)[0].mean() - rate

    rates = [*_RATES, 0.0]
    below = next(index for index, rate in enumerate(rates) if not excess(rate) < 0)
    if below == 0:
        raise InputError(f"The rate of {family.describe()} runs away. Use weaker coupling.")
    s = scale * brentq(excess, rates[below], rates[below - 1])
    if s > 0 and _growth(family, groups, np.append(_rest(family, groups, s)[1], s)) > 0:
        warnings.warn(
            f"The tonic state of {family.describe()} is unstable: the network bursts, and its "
            "mean rates differ from these.",
            FitWarning,
            stacklevel=2,
        )
    varied = family.quantile(levels(family.size))
    hertz = _rest(family, family.neuron_values(varied), s)[0] / family.time_unit
    return pd.DataFrame({"neuron": np.arange(family.size), family.varying: varied, "rate": hertz})


def parameters_from_rates(
    recording: Recording, family: Izhikevich, *, start: float = 0.0
) -> pd.DataFrame:
    """Infer each unit's `family.varying` from its rate. All other parameters count as known.

    Args:
        recording: a random sample of the network's neurons, silent ones included.
        family: the network. Its own value and distribution of the varying parameter are not used.
        start: seconds to leave out at the start of each trial.

    Returns:
        `unit,rate,estimate,lower,upper,flag`. The 90% interval allows for the error of the
        network's mean rate when only some neurons are recorded, which moves all units together.
        A unit flagged "silent" has only a bound. One flagged "unreachable" has a rate that no
        value gives. Neither has an estimate.

    Raises:
        InputError: if the units burst.

    Warns:
        FitWarning: if any unit is flagged.
    """
    _check_family(family)
    advice = "Read a spike file with latentpop.read(path)."
    check_type(recording, Recording, "recording must be a Recording", advice)
    units = recording.num_units
    if not 2 <= units <= family.size:
        raise InputError(
            f"The recording must have from 2 units up to the family's size ({family.size}), but "
            f"it has {units}."
        )
    start = checked(start, NonNegative, "start")
    hertz = tonic_rates(recording, start, noisy=family.noise > 0)
    rates, silent = hertz * family.time_unit, hertz == 0
    error = student.ppf(0.95, units - 1) * rates.std(ddof=1) * np.sqrt(1 / units - 1 / family.size)
    means = np.maximum(rates.mean() + error * np.array([0, -1, 1]), rates.mean() * 1e-3)
    synapses = family.tau_syn * family.s_jump * means

    # A regular neuron any faster than this would have fired twice.
    rates[silent] = 2 * family.time_unit / (recording.durations.max() - start)
    values = np.array([_invert(family, rates, s) for s in synapses])
    estimate, lower, upper = values[0].copy(), values.min(axis=0), values.max(axis=0)
    if silent.any():
        rising = _invert(family, rates[silent] / 2, synapses[0]) < estimate[silent]
        lower[silent] = np.where(rising, np.nan, lower[silent])
        upper[silent] = np.where(rising, upper[silent], np.nan)
    flag = np.select([silent, np.isnan(estimate)], ["silent", "unreachable"], "")
    estimate[silent] = np.nan
    if flag.any():
        warnings.warn(
            f"Of {units} units, {silent.sum()} are silent and {(flag == 'unreachable').sum()} have "
            f"a rate that no {family.varying} gives. They have no estimate, so the estimates "
            "alone misstate the distribution.",
            FitWarning,
            stacklevel=2,
        )
    lower[np.isnan(lower)] = -np.inf if family.varying == "current" else 0.0
    upper[np.isnan(upper)] = np.inf
    columns = {"rate": hertz, "estimate": estimate, "lower": lower, "upper": upper, "flag": flag}
    return pd.DataFrame({"unit": pd.Index(recording.unit_ids), **columns})


def _check_family(family: Any) -> None:
    advice = 'Make one with latentpop.families.get("izhikevich", ...).'
    check_type(family, Izhikevich, "family must be an Izhikevich", advice)


def _rest(family: Izhikevich, groups: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate and w at which each of `groups` (3, groups) rests under a constant s."""
    neuron, shunt = settled_neuron(family), groups[1] * s
    known = (groups[0] + shunt * family.reversal, shunt, groups[2])

    def excess(w: np.ndarray, drive: np.ndarray, shunt: np.ndarray, jump: np.ndarray) -> np.ndarray:
        rate, mean = respond(neuron, drive - w, shunt)
        return w - family.tau_w * jump * rate - family.b * mean

    bracket = elementwise.bracket_root(excess, np.zeros(len(shunt)), args=known).bracket
    w = elementwise.find_root(excess, bracket, args=known).x
    if not np.isfinite(w).all():
        raise InputError(f"The adaptation of {family.describe()} has no resting value. Check b.")
    # At its threshold a neuron's rate leaps within rounding of w, but this form of it does not.
    rate, mean = respond(neuron, known[0] - w, shunt)
    adapts = (groups[2] > 0) & (abs(excess(w, *known)) > 1e-9)
    rate[adapts] = (w - family.b * mean)[adapts].clip(0) / (family.tau_w * groups[2, adapts])
    return rate, w


def _growth(family: Izhikevich, groups: np.ndarray, state: np.ndarray) -> float:
    """Return the largest real part among the eigenvalues of MFIII at `state`."""
    neuron, nudge = settled_neuron(family), 1e-7
    points = np.vstack([state, state + nudge * np.eye(len(state))])
    results = np.empty_like(points)
    for point, result in zip(points, results, strict=True):
        slopes(neuron, groups, False, point, result)
    return float(np.linalg.eigvals((results[1:] - results[0]) / nudge).real.max())


def _invert(family: Izhikevich, rates: np.ndarray, s: float) -> np.ndarray:
    """Return the varying parameter that gives each of `rates` under s, or NaN if none does."""
    neuron = settled_neuron(family)

    def lacking(shunt: np.ndarray | float, rate: np.ndarray) -> np.ndarray:
        """Return the current that the rate needs, beyond the family's."""
        drive, mean = drive_for(neuron, rate, shunt)
        w = family.tau_w * family.w_jump * rate + family.b * mean
        return drive + w - shunt * family.reversal - family.current

    if family.varying == "current":
        return family.current + lacking(family.conductance * s, rates)
    if family.varying == "w_jump":
        jump = family.w_jump - lacking(family.conductance * s, rates) / (family.tau_w * rates)
        return np.where(jump >= 0, jump, np.nan)

    # Conductance speeds a neuron up only until it clamps the potential below v_peak. Search the
    # branch before that turn.
    grid = lacking(_SHUNTS[:, None], rates)
    direction = np.sign(np.diff(grid, axis=0))
    crosses = (grid[:-1] * grid[1:] <= 0) & np.logical_and.accumulate(direction == direction[0])
    found, values = crosses.any(axis=0), np.full(len(rates), np.nan)
    if found.any():
        first = crosses.argmax(axis=0)[found]
        bracket = (_SHUNTS[first], _SHUNTS[first + 1])
        values[found] = elementwise.find_root(lacking, bracket, args=(rates[found],)).x / s
    return values
