"""The switching input's states, and the recovery after a spike."""

from typing import NamedTuple

import numpy as np

from latentpop.inference.tables import summary
from latentpop.model.network import chain_of, slots_of
from latentpop.model.parameters import POPULATION
from latentpop.report.estimates import fitted_values
from latentpop.results.record import Result

_AGES = 60


class States(NamedTuple):
    """The switching input's states, from the lowest mean level to the highest."""

    numbers: np.ndarray  # (states,) as in the model, from 1
    share: np.ndarray  # (states,) of the time, in the long run
    dwell: np.ndarray  # (states, 3) s, the estimate and its bounds
    level: np.ndarray  # (states, populations) mV

    @property
    def contrast(self) -> np.ndarray:
        """Scale the levels to between -1 and 1, about each population's median state."""
        excess = self.level - np.median(self.level, axis=0)
        # One silent state far below the rest would otherwise wash their colours out.
        return np.tanh(excess / 2)


class Recovery(NamedTuple):
    """The factor on an average neuron's hazard, by the time since its last spike."""

    ages: np.ndarray  # (ages,) s
    factor: np.ndarray  # (3, ages) the median and its 90% bounds


def states_of(fit: Result) -> States | None:
    """Describe the states, or return None if the model has no [switching]."""
    chain = chain_of(fit.model)
    if chain is None:
        return None
    dwell = np.array(list(fitted_values(fit, "dwell").values()))
    level = np.zeros((len(dwell), len(fit.model.populations)))
    for (population, state), values in fitted_values(fit, "level").items():
        level[state, population] = values[0]
    order = np.argsort(level.mean(1), kind="stable")
    return States(order + 1, chain.occupancy(dwell[:, 0])[order], dwell[order], level[order])


def recoveries_of(fit: Result) -> dict[str, Recovery]:
    """Compute the recovery of each population that has one."""
    taus = [values[0] for values in fitted_values(fit, "recovery_tau").values()]
    if not taus:
        return {}
    ages = np.geomspace(min(taus), 5 * max(taus), _AGES)
    draws = fit.draws
    values: dict[tuple[str, int], list[np.ndarray]] = {}
    for slot in slots_of(fit.model):
        if slot.array in ("recovery_jump", "recovery_tau", "softness"):
            value = draws[slot.unknown].to_numpy() if slot.unknown else np.ones(len(draws))
            values.setdefault((slot.array, slot.position[0]), []).append(slot.factor * value)
    recoveries, usual = {}, [np.array(POPULATION["softness"].default)]
    for k, name in enumerate(fit.model.populations):
        if ("recovery_jump", k) in values:
            jump = np.array(values["recovery_jump", k])[..., None]
            tau = np.array(values["recovery_tau", k])[..., None]
            softness = np.reshape(values.get(("softness", k), usual), (-1, 1))
            factor = np.exp((-(jump * np.exp(-ages / tau)).sum(0) / softness).clip(-30, 30))
            recoveries[name] = Recovery(ages, summary(factor))
    return recoveries
