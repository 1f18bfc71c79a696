"""What every stage of a search is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch.distributions import Distribution

from latentpop.inference.checkpoint import Journal
from latentpop.inference.particles.problem import RESOLUTION, Estimate, Problem
from latentpop.inference.particles.start import first_offsets
from latentpop.inference.problem.stimulus_times import Timetable
from latentpop.inference.problem.transform import Space
from latentpop.model.network import Network
from latentpop.recording import Recording

#: The sd of a restart's displacement, as a share of each range.
_JITTER = 0.08


class Start(NamedTuple):
    problem: Problem
    estimate: Estimate

    def values(self) -> dict[str, float]:
        return self.problem.space.named_values(self.estimate.point)


@dataclass(frozen=True)
class Setup:
    """The data, and what is known about them beside the model."""

    recording: Recording
    labels: np.ndarray  # (units,) each one's stated population, or -1
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    timetable: Timetable = field(default_factory=Timetable)
    journal: Journal = field(default_factory=Journal)
    is_restart: bool = False

    def problem(
        self,
        network: Network,
        population: np.ndarray,
        step: float,
        resolution: float = RESOLUTION,
        traits: Sequence[str] = (),
    ) -> Problem:
        priors = {name: prior for name, prior in self.priors.items() if name in network.unknowns}
        space = Space(network, population, priors, traits)
        return Problem.build(space, self.recording, step, resolution, self.timetable, self.journal)

    def vary(self, estimate: Estimate, random: np.random.Generator) -> Estimate:
        """A restart begins elsewhere."""
        if not self.is_restart:
            return estimate
        moved = estimate.point + _JITTER * random.standard_normal(len(estimate.point))
        return estimate._replace(point=moved.clip(0.01, 0.99))


def guess(problem: Problem, values: Mapping[str, float] | None = None) -> Estimate:
    """At the named values, or else in the middle, with thresholds from the units' rates."""
    space = problem.space
    if values is None:
        return Estimate(space.middle(), first_offsets(problem))
    point = space.point(np.array([values[name] for name in space.names]))
    return Estimate(point, first_offsets(problem))
