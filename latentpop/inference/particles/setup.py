"""What every stage of a search is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch.distributions import Distribution

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.particles.optimise import USUAL, Effort, Optimum, optimize
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.start import first_offsets
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.support.progress import Progress, unreported

#: The sd of a restart's displacement, as a share of each range. It leaves a narrow peak, but seldom
#: makes the circuit unstable.
_JITTER = 0.08
#: Far from the mode, the mean offset of a population's units takes up the circuit's error in its
#: rate. If that widened the spread, little would draw the error back out, so this is `restricted`.
_ROUGH = Effort(20, tolerance=1.2, batches=1, restricted=True)
#: The posterior allows for the Monte Carlo error, which thus widens an interval by 15% at most.
_FINAL = Effort(30, tolerance=0.5)


class Earlier(NamedTuple):
    """A fit of a network, from which to go on."""

    values: Mapping[str, float]
    offsets: np.ndarray  # (units, VARYING)
    population: np.ndarray  # (units,)


class Start(NamedTuple):
    problem: Problem
    estimate: Estimate
    particles: int = USUAL  # that the optimiser has needed so far

    def values(self) -> dict[str, float]:
        return self.problem.transform.named_values(self.estimate.point)


@dataclass(frozen=True)
class Setup:
    """The data, and what is known about them beside the model."""

    recording: Recording
    labels: np.ndarray  # (units,) each one's stated population, or -1
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    stimulus_times: StimulusTimes = field(default_factory=StimulusTimes)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    max_iterations: int | None = None
    earlier: Earlier | None = None
    is_restart: bool = False
    progress: Progress = unreported
    runs: list[tuple[str, list[float]]] = field(default_factory=list)  # each stage's history

    def problem(self, network: Network, population: np.ndarray, step: float) -> Problem:
        transform = Transform(network, population, self.priors)
        return Problem.build(transform, self.recording, step, self.stimulus_times, self.checkpoint)

    def resume(self, problem: Problem) -> Estimate:
        """Where the `earlier` fit ended."""
        assert self.earlier is not None
        values = np.array([self.earlier.values[name] for name in problem.transform.names])
        return problem.transform.estimate(values, self.earlier.offsets)

    def approach(self, problem: Problem, start: Estimate, random: np.random.Generator) -> Optimum:
        """Near enough to the mode of one batch for `converge` to go on."""
        return self._run("start", problem, start, _ROUGH, random)

    def converge(
        self, problem: Problem, start: Estimate, random: np.random.Generator, particles: int = USUAL
    ) -> Optimum:
        effort = _FINAL._replace(particles=min(particles, USUAL))
        return self._run("final", problem, start, effort, random)

    def _run(
        self,
        stage: str,
        problem: Problem,
        start: Estimate,
        effort: Effort,
        random: np.random.Generator,
    ) -> Optimum:
        # More batches and more unknowns need more iterations.
        usual = (
            effort.iterations
            + problem.transform.dimension
            + 2 * len(problem.batches[: effort.batches])
        )
        budget = (
            min(usual, self.max_iterations or usual)
            if effort.batches
            else self.max_iterations or usual
        )

        def report(done: int) -> None:
            self.progress(f"Fitting: {stage}", done / (done + usual / 4))

        optimum = optimize(problem, start, effort._replace(iterations=budget), random, report)
        self.runs.append((stage, optimum.history))
        return optimum

    def vary(self, estimate: Estimate, random: np.random.Generator) -> Estimate:
        """A restart begins elsewhere."""
        if not self.is_restart:
            return estimate
        moved = estimate.point + _JITTER * random.standard_normal(len(estimate.point))
        return estimate._replace(point=moved.clip(0.01, 0.99))


def guess(problem: Problem, values: Mapping[str, float] | None = None) -> Estimate:
    """At the named values, or else in the middle, with thresholds from the units' rates."""
    transform = problem.transform
    if values is None:
        return Estimate(transform.middle(), first_offsets(problem))
    point = transform.point(np.array([values[name] for name in transform.names]))
    return Estimate(point, first_offsets(problem))
