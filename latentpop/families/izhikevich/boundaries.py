"""Where the tonic state of the mean field is born (fold) and turns to bursts (Hopf)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from latentpop.errors import InputError
from latentpop.families.izhikevich.family import Izhikevich
from latentpop.families.izhikevich.steady import drive_for, intrinsic, settled_neuron, slowest

_RATES = np.geomspace(1e-4, 30, 300)  # the equilibria searched, in spikes per unit of time
_NUDGE = 1e-4


class Corners(NamedTuple):
    """The current at which lone neurons start to fire, and where the two curves end on it."""

    rheobase: float
    hopf_conductance: float
    fold_conductance: float


def corners(family: Izhikevich) -> Corners:
    """Return the ends of the Hopf and fold curves in the plane of conductance and current."""
    neuron = settled_neuron(family)
    least = slowest(neuron, 0.0)
    if family.noise or family.b or family.heterogeneous:
        raise InputError("The corners exist for identical neurons with noise = 0 and b = 0.")
    if not family.v_reset < least < min(family.reversal, family.v_peak):
        raise InputError(
            f"The corners need the threshold ({least:.3g}) above v_reset, and below both reversal "
            "and v_peak."
        )
    hopf = family.w_jump / (family.s_jump * (family.reversal - least))
    return Corners(-intrinsic(neuron, least), hopf, hopf * family.tau_w / family.tau_syn)


def bifurcations(family: Izhikevich) -> pd.DataFrame:
    """Find the mean field's bifurcations along the current, at the family's conductance.

    Returns:
        `kind,current,rate`, with kind "hopf" or "fold" and the equilibrium's rate in Hz.
    """
    if family.heterogeneous:
        raise InputError("bifurcations needs identical neurons. Set spread = 0 and values = [].")
    grid = _linearise(family, _RATES)
    rows = []
    for row, kind in ((1, "hopf"), (2, "fold")):
        starts = np.flatnonzero(grid[row, :-1] * grid[row, 1:] < 0)
        if not len(starts):
            continue
        rates = elementwise.find_root(
            lambda rate, row=row: _linearise(family, rate)[row],
            (_RATES[starts], _RATES[starts + 1]),
            tolerances={"xrtol": 1e-5},
        ).x
        for rate, (current, _, determinant) in zip(rates, _linearise(family, rates).T, strict=True):
            if kind == "fold" or determinant > 0:  # else a saddle, whose trace means nothing
                rows.append((kind, current, rate / family.time_unit))
    return pd.DataFrame(rows, columns=["kind", "current", "rate"])


def _linearise(family: Izhikevich, rate: np.ndarray) -> np.ndarray:
    """Return the current, trace and determinant (3, rates) of the equilibrium with each rate.

    Differences are taken of the drive as a function of the rate, which has no kink.
    """
    neuron, conductance = settled_neuron(family), family.conductance
    shunt = conductance * family.tau_syn * family.s_jump * rate
    nudges = _NUDGE * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None]
    points = drive_for(neuron, rate * (1 + nudges[0]), shunt + nudges[1])
    drive, mean = points[:, 0]
    drive_by_rate, mean_by_rate = (points[:, 1] - points[:, 2]) / (2 * _NUDGE * rate)
    drive_by_shunt, mean_by_shunt = (points[:, 3] - points[:, 4]) / (2 * _NUDGE)
    # A neuron that is reset above its threshold has low rates only within rounding of it.
    resolved = drive_by_rate * _NUDGE * rate > 1e-12 * (1 + abs(drive))
    rate_by_w = -1 / np.where(resolved, drive_by_rate, np.nan)
    rate_by_s = -rate_by_w * conductance * (family.reversal - drive_by_shunt)

    push = family.w_jump + family.b * mean_by_rate / family.tau_w
    s_by_s, s_by_w = family.s_jump * rate_by_s - 1 / family.tau_syn, family.s_jump * rate_by_w
    w_by_s = push * rate_by_s + family.b * conductance * mean_by_shunt / family.tau_w
    w_by_w = push * rate_by_w - 1 / family.tau_w
    w = family.tau_w * family.w_jump * rate + family.b * mean
    current = drive + w - shunt * family.reversal
    return np.array([current, s_by_s + w_by_w, s_by_s * w_by_w - s_by_w * w_by_s])
