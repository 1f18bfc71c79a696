"""The default network's unknowns: their ranges, priors, intervals and flags."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import halfnorm, lognorm, norm

from latentpop.inference import tables as diagnostics
from latentpop.inference.markov.segments import TAU_MEM
from latentpop.inference.switching import latency
from latentpop.inference.switching.export import Values
from latentpop.inference.switching.model import LARGEST_LOOP, SPREAD_SCALES, USUAL_SYNAPSE, Design
from latentpop.inference.tables import is_state_value
from latentpop.model.parameters import Range

#: A range leaves out this much of its prior at either end, unless the draws reach further.
_TAIL = 0.002
SHARES = np.linspace(_TAIL, 1 - _TAIL, 201)


def prior_quantiles(design: Design, values: Values, activity: np.ndarray) -> Values:
    """Each value's prior quantiles at `SHARES`, along the first axis.

    Levels and dwell times have hierarchical priors, so they just get a wide range.
    """
    normal, half, sd = norm.ppf(SHARES), halfnorm.ppf(SHARES), design.split(design.fixed_sd)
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
        tau_syn=design.step + USUAL_SYNAPSE * lognorm.ppf(SHARES, 1),
        coupling=np.tanh(outer(normal, sd.loop)) * bound,
        stimulus_gain=outer(normal, sd.stimulus_gain),
        level=20 * SHARES - 10,
        dwell=design.step + 10 * (SHARES - _TAIL),
    )
    return Values._make(
        np.broadcast_to(q.reshape(q.shape + (1,) * (v.ndim - q.ndim)), (len(SHARES), *v.shape[1:]))
        for q, v in zip(quantiles, values, strict=True)
    )


def range_of(name: str, draws: np.ndarray, quantiles: np.ndarray) -> Range:
    """Round ends that hold the prior's bulk and every draw."""
    low, high = min(quantiles[0], draws.min()), max(quantiles[-1], draws.max())
    low, high = (
        float(f"{end + side * 0.01 * abs(end):.3g}") for end, side in ((low, -1), (high, 1))
    )
    return Range(0.0 if "_spread" in name[-20:] and low >= 0 else low, high)


def prior_curves(quantiles: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Values and the prior's density there."""
    return {
        name: ((row[1:] + row[:-1]) / 2, np.diff(SHARES) / np.diff(row))
        for name, row in quantiles.items()
        if not is_state_value(name)
    }


def parameter_table(
    draws: Mapping[str, np.ndarray], quantiles: Mapping[str, np.ndarray], flags: Mapping[str, str]
) -> pd.DataFrame:
    """`name,estimate,lower,upper,flag`. The first of the `draws` is the estimate.

    An unknown that has none of the given `flags` may get that of being left at its prior.
    """
    rows = []
    for name, (estimate, *rest) in draws.items():
        lower, upper = diagnostics.interval(np.array(rest))
        prior = quantiles[name]
        has_moved = abs(np.mean(rest) - prior.mean()) > prior.std()
        is_loose = np.std(rest) > diagnostics.UNINFORMED * prior.std() and not has_moved
        flag = flags.get(name, diagnostics.AT_PRIOR * bool(is_loose and not is_state_value(name)))
        rows.append((name, estimate, min(lower, estimate), max(upper, estimate), flag))
    return pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper", "flag"]).astype(
        dict.fromkeys(["estimate", "lower", "upper"], float)
    )
