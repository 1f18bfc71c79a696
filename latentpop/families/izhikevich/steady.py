"""One neuron under constant input: its rate, and the mean of what drives its adaptation.

Its flow is G(v) = F(v) + drive - shunt v, where shunt = conductance s and
drive = current - w + shunt reversal.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import elementwise

from latentpop.errors import InputError
from latentpop.families.izhikevich.parameters import IzhikevichParameters
from latentpop.families.volumes import compiled

_IZHIKEVICH, _ADEX, _QUARTIC = range(3)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_NEGLIGIBLE = 30.0  # the log of a ratio of masses


class Cell(NamedTuple):
    """The parameters that all neurons share, in a form that compiled code takes."""

    kind: int
    alpha: float
    v_reset: float
    v_peak: float
    reversal: float
    tau_syn: float
    s_jump: float
    tau_w: float
    b: float
    slow_factor: float
    cubic_adaptation: bool
    noise: float
    reflecting: bool
    cells: int


def cell_of(family: IzhikevichParameters) -> Cell:
    """The family's shared parameters."""
    kind = ("izhikevich", "adex", "quartic").index(family.neuron)
    return Cell(kind, *(getattr(family, name) for name in Cell._fields[1:]))


def settled_cell(family: IzhikevichParameters) -> Cell:
    """Like `cell_of`, if `steady` covers the neuron."""
    if not family.noise and (family.slow_factor != 1 or family.cubic_adaptation):
        raise InputError(
            "With slow_factor or cubic_adaptation, the mean field needs noise. Set noise above 0."
        )
    return cell_of(family)


@compiled
def intrinsic(cell: Cell, v: float) -> float:
    """F(v)."""
    if cell.kind == _ADEX:
        return math.exp(v) - v
    if cell.kind == _QUARTIC:
        return v**4 - 2 * v / cell.tau_w
    return v * (v - cell.alpha) * (cell.slow_factor if v <= cell.alpha else 1.0)


@compiled
def adapting(cell: Cell, v: float) -> float:
    """What b multiplies in the equation for w."""
    return max(v, 0.0) ** 3 if cell.cubic_adaptation else v


@compiled
def slowest(cell: Cell, shunt: float) -> float:
    """The potential at which G is least."""
    if cell.kind == _ADEX:
        return math.log1p(shunt)
    if cell.kind == _QUARTIC:
        return ((shunt + 2 / cell.tau_w) / 4) ** (1 / 3)
    return (cell.alpha + shunt) / 2


@compiled
def steady(cell: Cell, drive: float, shunt: float) -> tuple[float, float]:
    """The rate and the mean of `adapting`, once the potential's density has settled."""
    if cell.noise > 0:
        return _diffusing(cell, drive, shunt)
    least = slowest(cell, shunt)
    neck = min(max(least, cell.v_reset), cell.v_peak)
    speed = intrinsic(cell, neck) + drive - shunt * neck
    if speed <= 0:
        rest = _resting(cell, drive, shunt, least)
        return 0.0, max(rest, cell.v_reset) if cell.reflecting else rest
    if cell.kind == _IZHIKEVICH:
        return _quadratic(cell, drive - least**2, least)
    return _by_quadrature(cell, drive, shunt, neck, speed)


@compiled
def _resting(cell: Cell, drive: float, shunt: float, least: float) -> float:
    """The stable root of G, which lies below `least`."""
    if cell.kind == _IZHIKEVICH:
        return least - math.sqrt(max(least**2 - drive, 0.0))
    reach = 1.0
    while intrinsic(cell, least - reach) + drive - shunt * (least - reach) < 0:
        reach *= 2
    low = least - reach
    for _ in range(55):
        reach /= 2
        if intrinsic(cell, low + reach) + drive - shunt * (low + reach) > 0:
            low += reach
    return low


@compiled
def _quadratic(cell: Cell, height: float, centre: float) -> tuple[float, float]:
    """In closed form for G = (v - centre)^2 + height, written to stay exact near height 0."""
    top, bottom = cell.v_peak - centre, cell.v_reset - centre
    root, span = max(math.sqrt(abs(height)), 1e-100), top - bottom
    if height > 0:
        rate = root / math.atan2(root * span, height + top * bottom)
    else:  # both roots of G lie on one side of the neuron's path
        rate = 2 * root / math.log1p(2 * root * span / ((top + root) * (bottom - root)))
    if not rate > 0:  # within rounding of the threshold
        return 0.0, min(max(centre, cell.v_reset), cell.v_peak)
    ends = max(top**2 + height, 1e-300) / max(bottom**2 + height, 1e-300)
    return rate, centre + rate / 2 * math.log(ends)


@compiled
def _by_quadrature(
    cell: Cell, drive: float, shunt: float, neck: float, speed: float
) -> tuple[float, float]:
    """With v = neck + width sinh u, which spreads out the peak of 1 / G."""
    if cell.kind == _ADEX:
        slope = math.expm1(neck) - shunt
        width = min(math.sqrt(2 * speed / math.exp(neck)), 1.0)
    else:
        slope = 4 * neck**3 - 2 / cell.tau_w - shunt
        width = min(math.sqrt(2 * speed / (12 * neck**2)), speed**0.25)
    width = min(width, speed / abs(slope))  # matters if the neck is an end of the path
    low, high = math.asinh((cell.v_reset - neck) / width), math.asinh((cell.v_peak - neck) / width)
    period = moment = 0.0
    for node in range(len(_NODES)):
        grown = math.exp(low + (high - low) * (1 + _NODES[node]) / 2)
        v = neck + width * (grown - 1 / grown) / 2
        flow = max(intrinsic(cell, v) + drive - shunt * v, speed)
        time = _WEIGHTS[node] * (high - low) * width * (grown + 1 / grown) / (4 * flow)
        period += time
        moment += time * v
    return 1 / period, moment / period


@compiled
def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@compiled
def _diffusing(cell: Cell, drive: float, shunt: float) -> tuple[float, float]:
    """One sweep down from v_peak with unit flux. In logarithms: deep silence would overflow."""
    width, diffusion = (cell.v_peak - cell.v_reset) / cell.cells, cell.noise**2 / 2
    source = math.log(width / diffusion)
    density, total, mean, previous = -np.inf, -np.inf, 0.0, np.inf
    for index in range(cell.cells * (1 if cell.reflecting else 1000)):
        v = cell.v_peak - (index + 0.5) * width
        drift = (intrinsic(cell, v) + drive - shunt * v) * width / diffusion
        # first = log((1 - exp(-z)) / z) and second = log((1 - exp(first)) / z), at z = drift
        size, growth = max(abs(drift), 1e-6), max(-drift, 0.0)
        share = -math.expm1(-size) / size
        first = growth + math.log(share)
        mass, density = density + first, density - drift
        if index < cell.cells:
            second = growth + math.log((1 - share if drift > 0 else share - math.exp(-size)) / size)
            mass, density = _log_sum(mass, source + second), _log_sum(density, source + first)
        total = _log_sum(total, mass)
        mean += (adapting(cell, v) - mean) * math.exp(mass - total)
        # G is convex: once it is positive and grows downwards, the density only falls.
        if index >= cell.cells and drift > max(previous, 0.0) and mass < total - _NEGLIGIBLE:
            return math.exp(-total) / width, mean
        previous = drift
    return math.exp(-total) / width, mean if cell.reflecting else np.nan


@compiled
def _steady_each(cell: Cell, drives: np.ndarray, shunts: np.ndarray) -> np.ndarray:
    result = np.empty((2, len(drives)))
    for index in range(len(drives)):
        result[0, index], result[1, index] = steady(cell, drives[index], shunts[index])
    return result


def respond(cell: Cell, drive: ArrayLike, shunt: ArrayLike) -> np.ndarray:
    """`steady` for arrays that broadcast: (2, ...) rates and means."""
    pair = np.array(np.broadcast_arrays(drive, shunt), dtype=float)
    return _steady_each(cell, pair[0].ravel(), pair[1].ravel()).reshape(pair.shape)


def drive_for(cell: Cell, rate: ArrayLike, shunt: ArrayLike) -> np.ndarray:
    """(2, ...) the drive that gives a positive `rate`, and the mean of `adapting` under it."""
    rate, shunt = np.broadcast_arrays(rate, shunt)

    def excess(drive: np.ndarray, rate: np.ndarray, shunt: np.ndarray) -> np.ndarray:
        return respond(cell, drive, shunt)[0] - rate

    bracket = elementwise.bracket_root(excess, np.zeros(rate.shape), args=(rate, shunt)).bracket
    drive = elementwise.find_root(excess, bracket, args=(rate, shunt)).x
    return np.array([drive, respond(cell, drive, shunt)[1]])
