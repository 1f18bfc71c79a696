"""The mean field dm/dt = -m + F(m) of a binary network, and the fluctuations around it.

Here m is always a share (see `model`), and F is the mean over neurons of their chance f to be in
that share after an update.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import brentq

from latentpop.errors import InputError
from latentpop.families.binary.model import BinaryParameters, Overlap, check_smooth, plan_sweeps
from latentpop.families.family import Outcome, Run
from latentpop.families.fields import Share, checked
from latentpop.families.stepping import common_input
from latentpop.support.memory import check_memory

_TAIL = 1e-14  # the chance of the in-degrees that are left out
_MOST_RATE_ERROR = 0.1


class Fluctuations(NamedTuple):
    """The share of N neurons that is on is `mean` + y / sqrt(N), where y is stationary noise."""

    mean: float
    variance: float  # of y
    correlation_time: float  # of y, in the family's time
    sample_variance: float  # of y for a sample that is much smaller than the in-degree


class MeanField:
    """This computes F in the form that the family's `equation` names."""

    def __init__(self, family: BinaryParameters) -> None:
        check_memory(family.memory("meso"), f"Averaging {family.describe()}", "Lower in_degree.")
        self._family, degree = family, family.in_degree
        self._degrees, self._degree_chances = np.array([[degree]]), np.ones((1, 1))
        if family.links == "independent":
            least, most = stats.poisson.interval(1 - _TAIL, degree)
            self._degrees = np.arange(int(least), int(most) + 1)[:, None]
            self._degree_chances = stats.poisson.pmf(self._degrees, degree)
        self._counts = counts = np.arange(self._degrees.max() + 1)
        self._log_factorials = special.gammaln(counts + 1)
        self._normals = np.linspace(-8, 8, 801)
        self._normal_chances = special.softmax(-(self._normals**2) / 2)
        if family.rule == "hopfield" or family.links == "fixed":
            self._others = np.maximum(self._degrees - counts, 0)
            ways = special.gammaln(self._degrees + 1) - special.gammaln(self._others + 1)
            possible = counts <= self._degrees
            self._log_ways = np.where(possible, ways - self._log_factorials, -np.inf)
        if family.rule == "hopfield":
            self._retrieval = np.stack(
                [self._crosstalk(k) for k in self._degrees[:, 0].tolist()], 1
            )

    def _crosstalk(self, degree: int) -> np.ndarray:
        """Average f and f^2 over the other patterns, for each number of agreeing partners."""
        family = self._family
        terms = degree * (family.patterns - 1)
        helping = np.arange(terms + 1)
        field = 2 * (self._counts[:, None] + helping) - degree * family.patterns
        chance = special.expit(family.sharpness * field / family.in_degree)
        return np.stack([chance, chance**2]) @ stats.binom.pmf(helping, terms, 0.5)

    def chance(self, share: float, shift: float, power: int = 1) -> float:
        """Return the mean of f, or of its square, when the common input is `shift`."""
        family, share = self._family, min(max(share, 0.0), 1.0)
        if family.rule == "hopfield":
            return float((self._binomial(share) * self._retrieval[power - 1]).sum())
        mean = family.coupling * share - family.threshold + shift
        if family.equation == "dense":
            return float(special.expit(mean) ** power)
        if family.equation == "gaussian":
            variance = share * (1 - share if family.links == "fixed" else 1) / family.in_degree
            sd = abs(family.coupling) * math.sqrt(variance)
            if family.rule == "step" and sd:
                return float(special.ndtr(mean / sd))
            inputs, chances = mean + sd * self._normals, self._normal_chances
        else:
            inputs = mean + family.coupling * (self._counts / family.in_degree - share)
            if family.links == "fixed":
                chances = self._binomial(share)[0]
            else:
                active = family.in_degree * share
                logs = special.xlogy(self._counts, active) - active - self._log_factorials
                chances = np.exp(logs)
        if family.rule == "step":
            return float(chances @ (inputs >= -family.tie))
        return float(chances @ special.expit(inputs) ** power)

    def _binomial(self, share: float) -> np.ndarray:
        """Return the chance (degrees, counts) of each in-degree and of partners in the share."""
        inside, outside = math.log(max(share, 1e-300)), math.log(max(1 - share, 1e-300))
        logs = self._log_ways + self._counts * inside + self._others * outside
        return self._degree_chances * np.exp(logs)

    def slope(self, share: float, shift: float) -> float:
        """Return dF/dm, by a central difference."""
        low, high = max(share - 1e-6, 0), min(share + 1e-6, 1)
        return (self.chance(high, shift) - self.chance(low, shift)) / (high - low)

    def settle(self, share: float) -> float:
        """Find the first fixed point in the direction in which `share` moves."""

        def drift(share: float) -> float:
            return self.chance(share, 0.0) - share

        if abs(drift(share)) < 1e-12:
            return share
        direction = math.copysign(1, drift(share))
        for ahead in np.linspace(share, float(direction > 0), 500)[1:].tolist():
            if drift(ahead) * direction <= 0:
                return float(brentq(drift, share, ahead))
            share = ahead
        return share


def response(family: BinaryParameters, state: float) -> float:
    """Return F(m) in dm/dt = -m + F(m), for the share m that is on or for a Hopfield overlap m."""
    is_overlap = family.rule == "hopfield"
    state = checked(state, Overlap if is_overlap else Share, "state")
    return family.as_state(MeanField(family).chance((1 + state) / 2 if is_overlap else state, 0.0))


def stationary_state(family: BinaryParameters) -> float:
    """Return the m at which dm/dt = -m + F(m) settles from the start, without common input."""
    return family.as_state(MeanField(family).settle(family.first_share))


def fluctuations(family: BinaryParameters) -> Fluctuations:
    """Return a dense network's finite-size noise where the start settles, without common input."""
    check_smooth(family)
    mean = MeanField(family.replace(equation="dense")).settle(family.start)
    variance = mean * (1 - mean)
    restoring = 1 - family.coupling * variance  # at rest, the logistic's slope is m (1 - m)
    if restoring <= 0:
        raise InputError(f"{family.describe()} starts on an unstable state. Use another start.")
    return Fluctuations(mean, variance / restoring, 1 / restoring, variance)


def solve(family: BinaryParameters, run: Run) -> Outcome:
    """Solve one trial of the population equation."""
    field, sweeps = MeanField(family), plan_sweeps(run)
    common = common_input(run, family.input_sd, family.input_tau)
    normals = run.random("fluctuations").standard_normal(run.steps)
    share, deviation = family.first_share, 0.0
    shares, flows = np.zeros(run.steps), np.zeros((run.steps, 2))
    for step, shift in enumerate(common.tolist()):
        shares[step] = seen = min(max(share + deviation, 0), 1)
        if family.update == "sequential":
            flows[step] = _integrate(field, run, step, share, shift)
        elif step in sweeps:
            flows[step] = _flows(field, share, shift)
        moved = flows[step, 0] - flows[step, 1]
        if family.finite_size:
            # The linear noise equation, solved exactly over the step.
            growth = (field.slope(share, shift) - 1) * run.step
            variance = flows[step].sum() * special.exprel(2 * growth) / family.size
            deviation = deviation * math.exp(growth) + math.sqrt(variance) * normals[step]
            flows[step] += (_flows(field, seen, shift) - _flows(field, share, shift)) * run.step
        share += moved
        if step % run.steps_per_bin == 0:
            _check_rate(field, run, step, share, shift)
    # In the pattern's "off" population, to turn on is to stop agreeing.
    rates = flows[:, : len(family.populations)].clip(0) / run.step
    means = [family.as_state(share) for share in shares]
    return Outcome(rates, states={family.state_name: means, "input": common})


def _flows(field: MeanField, share: float, shift: float) -> np.ndarray:
    """Return the rates (2,) at which neurons join and leave the share."""
    chance = field.chance(share, shift)
    return np.array([(1 - share) * chance, share * (1 - chance)])


def _integrate(field: MeanField, run: Run, step: int, share: float, shift: float) -> np.ndarray:
    """Sum the flows over a step, by Runge-Kutta steps that are halved where F is steep."""
    total, left, substep = np.zeros(2), run.step, run.step
    while left > 0:
        substep = min(substep, left)
        stages = [_flows(field, share, shift)]
        for part in (0.5, 0.5, 1.0):
            drift = stages[-1][0] - stages[-1][1]
            stages.append(_flows(field, share + part * substep * drift, shift))
        drifts = [joining - leaving for joining, leaving in stages]
        # The drift changes between stages by about substep F' / 2 of itself.
        if max(abs(drift - drifts[0]) for drift in drifts) > 0.5 * abs(drifts[0]) + 1e-9:
            substep /= 2
            if substep < 1e-4 * run.step:
                run.fail(
                    step * run.step,
                    "the mean field is too steep to follow",
                    "Use a shorter step or weaker coupling.",
                )
            continue
        flows = (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3]) * substep / 6
        total, share, left = total + flows, share + flows[0] - flows[1], left - substep
    return total


def _check_rate(field: MeanField, run: Run, step: int, share: float, shift: float) -> None:
    """Warn where (1 - m) F is not the spike rate.

    That product takes a neuron's state as independent of its f. Partners change slowly, so the
    two are correlated, and the rate is lower by up to the variance of f over neurons.
    """
    chance = field.chance(share, shift)
    if field.chance(share, shift, 2) - chance**2 > _MOST_RATE_ERROR * chance * (1 - chance) + 1e-9:
        run.warn(
            step * run.step,
            "the neurons' inputs differ so much that the equation overstates the spike rate, "
            "though it holds for the mean state",
            "Take the mean state from `states`, and spike rates from level 'micro'.",
        )
