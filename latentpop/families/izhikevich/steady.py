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
from latentpop.families.izhikevich.model import IzhikevichParameters
from latentpop.families.volumes import compiled

_IZHIKEVICH, _ADEX, _QUARTIC = range(3)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_NEGLIGIBLE = 30.0  # the log of a ratio of masses


class Neuron(NamedTuple):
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


def neuron_of(family: IzhikevichParameters) -> Neuron:
    """Return the family's shared parameters."""
    kind = ("izhikevich", "adex", "quartic").index(family.neuron)
    return Neuron(kind, *(getattr(family, name) for name in Neuron._fields[1:]))


def settled_neuron(family: IzhikevichParameters) -> Neuron:
    """Return `neuron_of(family)`, but refuse a neuron that `steady` does not cover."""
    if not family.noise and (family.slow_factor != 1 or family.cubic_adaptation):
        raise InputError(
            "With slow_factor or cubic_adaptation, the mean field needs noise. Set noise above 0."
        )
    return neuron_of(family)


@compiled
def intrinsic(neuron: Neuron, v: float) -> float:
    """Return F(v)."""
    if neuron.kind == _ADEX:
        return math.exp(v) - v
    if neuron.kind == _QUARTIC:
        return v**4 - 2 * v / neuron.tau_w
    return v * (v - neuron.alpha) * (neuron.slow_factor if v <= neuron.alpha else 1.0)


@compiled
def adapting(neuron: Neuron, v: float) -> float:
    """Return what b multiplies in the equation for w."""
    return max(v, 0.0) ** 3 if neuron.cubic_adaptation else v


@compiled
def slowest(neuron: Neuron, shunt: float) -> float:
    """Return the potential at which G is least."""
    if neuron.kind == _ADEX:
        return math.log1p(shunt)
    if neuron.kind == _QUARTIC:
        return ((shunt + 2 / neuron.tau_w) / 4) ** (1 / 3)
    return (neuron.alpha + shunt) / 2


@compiled
def steady(neuron: Neuron, drive: float, shunt: float) -> tuple[float, float]:
    """Return the rate and the mean of `adapting`, once the potential's density has settled."""
    if neuron.noise > 0:
        return _diffusing(neuron, drive, shunt)
    least = slowest(neuron, shunt)
    neck = min(max(least, neuron.v_reset), neuron.v_peak)
    speed = intrinsic(neuron, neck) + drive - shunt * neck
    if speed <= 0:
        rest = _resting(neuron, drive, shunt, least)
        return 0.0, max(rest, neuron.v_reset) if neuron.reflecting else rest
    if neuron.kind == _IZHIKEVICH:
        return _quadratic(neuron, drive - least**2, least)
    return _by_quadrature(neuron, drive, shunt, neck, speed)


@compiled
def _resting(neuron: Neuron, drive: float, shunt: float, least: float) -> float:
    """Find the stable root of G, which lies below `least`."""
    if neuron.kind == _IZHIKEVICH:
        return least - math.sqrt(max(least**2 - drive, 0.0))
    reach = 1.0
    while intrinsic(neuron, least - reach) + drive - shunt * (least - reach) < 0:
        reach *= 2
    low = least - reach
    for _ in range(55):
        reach /= 2
        if intrinsic(neuron, low + reach) + drive - shunt * (low + reach) > 0:
            low += reach
    return low


@compiled
def _quadratic(neuron: Neuron, height: float, centre: float) -> tuple[float, float]:
    """Compute `steady` for G = (v - centre)^2 + height, in a form that is exact near height 0."""
    top, bottom = neuron.v_peak - centre, neuron.v_reset - centre
    root, distance = max(math.sqrt(abs(height)), 1e-100), top - bottom
    if height > 0:
        rate = root / math.atan2(root * distance, height + top * bottom)
    else:  # both roots of G lie on one side of the neuron's path
        rate = 2 * root / math.log1p(2 * root * distance / ((top + root) * (bottom - root)))
    if not rate > 0:  # within rounding of the threshold
        return 0.0, min(max(centre, neuron.v_reset), neuron.v_peak)
    ends = max(top**2 + height, 1e-300) / max(bottom**2 + height, 1e-300)
    return rate, centre + rate / 2 * math.log(ends)


@compiled
def _by_quadrature(
    neuron: Neuron, drive: float, shunt: float, neck: float, speed: float
) -> tuple[float, float]:
    """Compute `steady` as integrals over u, where v = neck + width sinh u widens 1 / G's peak."""
    if neuron.kind == _ADEX:
        slope = math.expm1(neck) - shunt
        width = min(math.sqrt(2 * speed / math.exp(neck)), 1.0)
    else:
        slope = 4 * neck**3 - 2 / neuron.tau_w - shunt
        width = min(math.sqrt(2 * speed / (12 * neck**2)), speed**0.25)
    width = min(width, speed / abs(slope))  # matters if the neck is an end of the path
    low = math.asinh((neuron.v_reset - neck) / width)
    high = math.asinh((neuron.v_peak - neck) / width)
    period = moment = 0.0
    for node in range(len(_NODES)):
        grown = math.exp(low + (high - low) * (1 + _NODES[node]) / 2)
        v = neck + width * (grown - 1 / grown) / 2
        flow = max(intrinsic(neuron, v) + drive - shunt * v, speed)
        time = _WEIGHTS[node] * (high - low) * width * (grown + 1 / grown) / (4 * flow)
        period += time
        moment += time * v
    return 1 / period, moment / period


@compiled
def _diffusing(neuron: Neuron, drive: float, shunt: float) -> tuple[float, float]:
    """Compute `steady` with noise, down from v_peak at unit flux. Logs keep low rates finite."""
    width, diffusion = (neuron.v_peak - neuron.v_reset) / neuron.cells, neuron.noise**2 / 2
    source = math.log(width / diffusion)
    density, total, mean, previous = -np.inf, -np.inf, 0.0, np.inf
    for index in range(neuron.cells * (1 if neuron.reflecting else 1000)):
        v = neuron.v_peak - (index + 0.5) * width
        drift = (intrinsic(neuron, v) + drive - shunt * v) * width / diffusion
        # first = log((1 - exp(-z)) / z) and second = log((1 - exp(first)) / z), at z = drift
        size, growth = max(abs(drift), 1e-6), max(-drift, 0.0)
        share = -math.expm1(-size) / size
        first = growth + math.log(share)
        mass, density = density + first, density - drift
        if index < neuron.cells:
            second = growth + math.log((1 - share if drift > 0 else share - math.exp(-size)) / size)
            mass = np.logaddexp(mass, source + second)
            density = np.logaddexp(density, source + first)
        total = np.logaddexp(total, mass)
        mean += (adapting(neuron, v) - mean) * math.exp(mass - total)
        # G is convex: once it is positive and grows downwards, the density only falls.
        if index >= neuron.cells and drift > max(previous, 0.0) and mass < total - _NEGLIGIBLE:
            return math.exp(-total) / width, mean
        previous = drift
    return math.exp(-total) / width, mean if neuron.reflecting else np.nan


@compiled
def _steady_each(neuron: Neuron, drives: np.ndarray, shunts: np.ndarray) -> np.ndarray:
    result = np.empty((2, len(drives)))
    for index in range(len(drives)):
        result[0, index], result[1, index] = steady(neuron, drives[index], shunts[index])
    return result


def respond(neuron: Neuron, drive: ArrayLike, shunt: ArrayLike) -> np.ndarray:
    """Return the rates and means (2, ...) of `steady`, for arrays that broadcast."""
    pair = np.array(np.broadcast_arrays(drive, shunt), dtype=float)
    return _steady_each(neuron, pair[0].ravel(), pair[1].ravel()).reshape(pair.shape)


def drive_for(neuron: Neuron, rate: ArrayLike, shunt: ArrayLike) -> np.ndarray:
    """Return the drive that gives a positive `rate` and the mean of `adapting`, as (2, ...)."""
    rate, shunt = np.broadcast_arrays(rate, shunt)

    def excess(drive: np.ndarray, rate: np.ndarray, shunt: np.ndarray) -> np.ndarray:
        return respond(neuron, drive, shunt)[0] - rate

    bracket = elementwise.bracket_root(excess, np.zeros(rate.shape), args=(rate, shunt)).bracket
    drive = elementwise.find_root(excess, bracket, args=(rate, shunt)).x
    return np.array([drive, respond(neuron, drive, shunt)[1]])
