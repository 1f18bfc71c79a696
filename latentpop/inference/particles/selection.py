"""The bias of having kept only the units above a minimum rate.

Such units are draws from their population given that they passed the cut, so each one's likelihood
is divided by the chance of passing. Near the cut the log rate is taken to be linear in a neuron's
offsets, with slopes from the recorded units themselves.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.transform import Estimate


class Selection(NamedTuple):
    """A selection has a row for each population that has units."""

    slopes: Tensor  # (rows, effects) of the log rate in each effect, and 0 for other rows' units
    units: Tensor  # (rows,)
    margin: Tensor  # (rows,) the units' mean log rate, less the log of the minimum

    def log_chance(self, effects: Tensor, sd: Tensor) -> Tensor:
        """Return log P(as many random neurons all pass), (draws,), given the effects' prior sds."""
        typical = self.margin - effects @ self.slopes.T / self.units
        spread = torch.sqrt(sd**2 @ (self.slopes**2).T / self.units + 1e-4)
        return torch.special.log_ndtr(typical / spread) @ self.units


def describe_selection(problem: Problem, estimate: Estimate, min_rate: float) -> Selection:
    """Regress the units' log rates on their offsets, for a cut at `min_rate` (Hz)."""
    shrinkage = 0.01  # how firmly slopes are held to a Poisson neuron's, as a squared offset
    transform, population = problem.transform, problem.observations.population
    softness = transform.circuit(estimate.point).softness[0].numpy()
    offsets, log_rates = transform.offsets(estimate.effects), np.log(problem.observations.rates)
    rows = []
    for k in np.unique(population):
        members = population == k
        poisson = np.array([-1, 1, 0, 0]) / softness[k]
        centred = offsets[members] - offsets[members].mean(0)
        gram = centred.T @ centred + shrinkage * np.eye(len(poisson))
        slopes = np.linalg.solve(gram, centred.T @ log_rates[members] + shrinkage * poisson)
        margin = log_rates[members].mean() - np.log(min_rate)
        rows.append((np.outer(members, slopes)[transform.is_effect], members.sum(), margin))
    return Selection(*(torch.tensor(np.array(part, float)) for part in zip(*rows, strict=True)))
