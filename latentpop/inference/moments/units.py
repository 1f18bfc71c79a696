"""The unit effects: each unit's threshold, gain and bursts, by expectation-maximisation.

In the state s of the circuit's chain, a unit has the log hazard

    offset + gain profile[s] + sum_j jump_j exp(-age / tau_j)

where the profile is the logarithm of its population's activity, and the age is the time since its
last spike. The E-step smooths the states, and gives each unit's expected spikes and exposure by
state and by age. The M-step is a Poisson regression on those. The chain itself is never changed, so
what a single unit does by itself is put down to that unit, and not to the circuit.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.markov.checks import draw_train
from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import HMM, Likelihood, Passes
from latentpop.inference.markov.renewal import MODES, TRACES, steady_rates
from latentpop.simulation.renewal import AGES


class Normal(NamedTuple):
    """This is each unit's estimate of some coefficients, with its covariance given the states."""

    mean: np.ndarray  # (units, coefficients)
    covariance: np.ndarray  # (units, coefficients, coefficients)

    def along(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the sd (units,) of the coefficients' sum under these `weights`."""
        weights = np.broadcast_to(weights, self.mean.shape)
        variance = np.einsum("ui,uij,uj->u", weights, self.covariance, weights)
        return (weights * self.mean).sum(1), np.sqrt(variance)


class UnitFit(NamedTuple):
    """This is the result of `fit_units`. Each trait is a mean and an sd (units,)."""

    hmm: HMM[np.ndarray]
    resting: tuple[np.ndarray, np.ndarray]  # log Hz, at the activity that is usual in time
    gain: tuple[np.ndarray, np.ndarray]
    bursting: tuple[np.ndarray, np.ndarray]  # the rise of the log hazard just after a spike
    freedom: float  # the effective number of unit effects


def profile_of(relative: np.ndarray, floor: float = 0.03) -> np.ndarray:
    """Return the log of a relative activity, with a `floor` since units are never quite silent."""
    return np.log((relative + floor) / (1 + floor))


def regress(
    counts: np.ndarray, exposure: np.ndarray, basis: np.ndarray, start: np.ndarray, prior: Normal
) -> Normal:
    """Fit Poisson regressions of `counts` (units, rows) with the means exposure exp(basis @ x).

    `basis` is (units, rows, coefficients). Newton's method goes on from `start`, in bounded steps.
    """
    found, precision = start, np.linalg.inv(prior.covariance)
    for _ in range(6):
        expected = exposure * np.exp(np.einsum("uri,ui->ur", basis, found))
        slope = np.einsum("ur,uri->ui", counts - expected, basis)
        slope -= np.einsum("uij,uj->ui", precision, found - prior.mean)
        covariance = np.linalg.inv(basis.swapaxes(1, 2) * expected[:, None] @ basis + precision)
        step = np.einsum("uij,uj->ui", covariance, slope)
        found = found + step / np.maximum(abs(step).max(1, keepdims=True), 1)
    return Normal(found, covariance)


def fit_units(
    likelihood: Likelihood, chain: HMM[np.ndarray], rates: np.ndarray, sweeps: int
) -> UnitFit:
    """Fit units that fire at `rates` (units,) Hz to a `chain`, whose `steady` is the activity."""
    clock, occupancy, units = likelihood.clock, chain.start[0], len(rates)
    relative = chain.steady / (chain.steady @ occupancy)[:, None]
    profile = profile_of(relative)[clock.population]
    by_state = np.dstack([np.ones_like(profile), profile])
    modes = (MODES @ TRACES).T  # (ages, modes) the ways in which a last spike may act
    # The constant belongs to the offset. Fitting it here too spares the two many small steps.
    by_age = np.tile(np.pad(modes, ((0, 0), (1, 0)), constant_values=1), (units, 1, 1))

    def prior(mean: np.ndarray, sds: list[float]) -> Normal:
        return Normal(mean, np.tile(np.diag(sds) ** 2, (units, 1, 1)))

    offset_sd, gain_sd, mode_sd = 5.0, 0.4, 2.0
    tuning_prior = prior(np.column_stack([np.log(rates), np.ones(units)]), [offset_sd, gain_sd])
    recovery_prior = prior(np.zeros((units, by_age.shape[2])), [offset_sd] + [mode_sd] * len(MODES))
    tuning, recovery = tuning_prior, recovery_prior

    def model() -> HMM[np.ndarray]:
        log_rate = np.einsum("usi,ui->us", by_state, tuning.mean).clip(-16, 10)
        return chain._replace(log_rate=log_rate, recovery=recovery.mean[:, 1:] @ modes.T)

    for sweep in range(sweeps):
        spikes, in_state, at_age = _expect(likelihood, model())
        if sweep % 2 == 0:
            tuning = regress(spikes, in_state, by_state, tuning.mean, tuning_prior)
        else:
            recovery = regress(likelihood.intervals, at_age, by_age, recovery.mean, recovery_prior)
            tuning = tuning._replace(mean=tuning.mean + recovery.mean[:, :1] * [1, 0])
            recovery.mean[:, 0] = 0

    freedom = sum(
        np.sum(1 - found.covariance.diagonal(0, 1, 2) / before.covariance.diagonal(0, 1, 2))
        for found, before in ((tuning, tuning_prior), (recovery, recovery_prior))
    )
    is_burst = (AGES[:-1] > 0.003) & (AGES[1:] < 0.03)  # s, at which a raised hazard is a burst
    return UnitFit(
        model(),
        resting=tuning.along(occupancy @ by_state),
        gain=tuning.along(np.array([0, 1])),
        bursting=recovery.along(np.append(0, modes[is_burst].mean(0))),
        freedom=float(freedom) - units,
    )


def _expect(likelihood: Likelihood, hmm: HMM[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return each unit's expected spikes and exposure (s) by state, and its hazard by age."""
    passes = Passes(hmm, likelihood.clock)
    spikes, by_rate, by_recovery = likelihood.summed(lambda b: passes.slopes(b, False)[1:4])
    spikes, by_rate = (from_lanes(part, passes.states) for part in (spikes, by_rate))
    return spikes.clip(0), abs(by_rate) * likelihood.clock.step, abs(by_recovery)


class Firing(NamedTuple):
    """In a free run, each unit has a log hazard for each level of its population's activity."""

    levels: np.ndarray  # (units, levels) Hz, rising
    log_rate: np.ndarray  # (units, levels)

    def train(
        self,
        unit: int,
        activity: np.ndarray,
        step: float,
        recovery: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Draw a unit's spike times in steps, under its population's `activity` (steps,) in Hz."""
        hazard = step * np.interp(activity, self.levels[unit], np.exp(self.log_rate[unit]))
        room, key = np.empty(int(1000 * step * len(hazard)) + 1), int(random.integers(2**63))
        fired = draw_train(hazard, AGES / step, np.exp(recovery), -AGES[-2] / step, key, room)
        return room[:fired].copy()


def calibrate_firing(
    units: UnitFit,
    population: np.ndarray,
    rates: np.ndarray,
    activity: np.ndarray,
    step: float,
    random: np.random.Generator,
) -> Firing:
    """Find hazards at which the units keep their `rates` (Hz), and together follow the activity.

    The circuit was fitted to the units' summed spikes. So at each level of a free run's `activity`
    (populations, steps), their own gains only share out a sum that is proportional to it. A unit's
    bursts lag behind its hazard, so the hazards are then mended by drawing spikes from them.
    """
    count, calibrations = 12, 5  # of the levels, and the rounds in which hazards are mended
    recovery, mean = units.hmm.recovery, activity.mean(1)[population, None] + 1e-12
    low, high = (end[population] for end in np.quantile(activity, [0, 1], axis=1))
    levels = np.linspace(low**0.3, 1.001 * high**0.3 + 1e-3, count, axis=1) ** (1 / 0.3)

    def by_level(unit: int, at: np.ndarray) -> np.ndarray:
        """Count the steps `at` by their level of activity, under linear interpolation."""
        place = np.interp(activity[population[unit], at], levels[unit], np.arange(count))
        below, share = np.divmod(place.clip(max=count - 1.001), 1)
        ends = np.concatenate([below, below + 1]).astype(np.int64)
        return np.bincount(ends, np.concatenate([1 - share, share]), count)

    everything = np.arange(activity.shape[1])
    firsts = {k: int(np.argmax(population == k)) for k in set(population.tolist())}
    spent = {k: step * by_level(unit, everything) for k, unit in firsts.items()}
    seconds = np.array([spent[k] for k in population.tolist()])
    profile = profile_of(levels / mean)
    usual = (seconds * profile).sum(1, keepdims=True) / seconds.sum(1, keepdims=True)
    log_rate = units.resting[0][:, None] + units.gain[0][:, None] * (profile - usual)
    wanted, together = steady_rates(log_rate, recovery), population[:, None] == population
    for _ in range(20):  # iterative proportional fitting, to the sum by level and the mean by unit
        wanted *= (together @ rates)[:, None] * (levels + 1e-12) / mean / (together @ wanted)
        wanted *= (rates * seconds.sum(1) / (wanted * seconds).sum(1))[:, None]

    grid = np.linspace(-14, 9, 93)
    reached = np.log(steady_rates(np.tile(grid, (len(rates), 1)), recovery))

    def firing_for(asked: np.ndarray) -> Firing:
        pairs = zip(np.log(asked), reached, strict=True)
        return Firing(levels, np.array([np.interp(row, known, grid) for row, known in pairs]))

    asked = wanted.copy()
    for _ in range(calibrations):
        firing = firing_for(asked)
        for unit, home in enumerate(population):
            times = firing.train(unit, activity[home], step, recovery[unit], random)
            drawn, due = by_level(unit, times.astype(np.int64)), wanted[unit] * seconds[unit]
            asked[unit] *= (due + 10) / (drawn + 10)
    return firing_for(asked)
