"""The settings of a fit by moments."""

from dataclasses import dataclass, replace
from typing import Self

from latentpop.inference.sampler import Effort


@dataclass(frozen=True)
class Settings:
    """These say how much work each stage does. The defaults take about a minute on two cores."""

    bursts: int = 30  # that a simulation should hold
    shortest: float = 60.0  # s of a simulation, unless the recording is shorter
    longest: float = 240.0  # s; those of the search last half as long

    candidates: int = 512  # circuits drawn from the prior
    runs: int = 6  # of CMA-ES, from the best of those
    first_step: float = 0.17  # of a run, as a share of each range
    brood: int = 32  # circuits in each generation of a run
    stages: int = 4  # after each of which the worse half of the runs is dropped
    patience: float = 0.8  # generations in a stage, for each unknown

    networks: int = 4  # that the emulator averages
    layers: tuple[int, ...] = (64, 64, 64)  # the widths of their hidden layers
    batch: int = 128  # simulations in a gradient step
    training: int = 500  # gradient steps of the emulator in each round
    moves: int = 12  # Metropolis steps of the sampler at each power of the likelihood
    last_moves: int = 50  # and at the last power
    draws: int = 256  # circuits drawn from the posterior and simulated in each round
    scouts: int = 96  # and variants of those, which teach the emulator what lies beyond them
    pooled: int = 8  # the last rounds, whose draws are the result
    fewest_rounds: int = 14
    most_rounds: int = 20
    most_drift: float = 1.0  # posterior sds by which a mean may move within the pooled rounds
    least_kept: float = 0.6  # the share of their draws that must hold up when simulated

    finalists: int = 48  # circuits among which the estimate is chosen by simulating them
    repeats: int = 12  # simulations of each circuit in the best quarter of those
    states: int = 64  # of the Markov chain to which the fitted equation is reduced
    sweeps: int = 24  # of the E-step and the M-step for the unit effects
    most_steps: int = 60_000  # from which the unit effects are learnt
    most_unit_steps: int = 6_000_000  # the same limit on steps times units
    saved_draws: int = 1024  # of the posterior, that the result keeps
    hidden_draws: int = 48  # of the resources and the adaptation in single trials
    free_runs: int = 16  # of the estimate, for the table of bursts
    free_seconds: float = 600.0  # the most that each of them lasts

    def within(self, restarts: int, max_iterations: int | None) -> Self:
        """Return these with a search `restarts` times as wide, and the user's limit on rounds."""
        return replace(
            self,
            candidates=self.candidates * restarts,
            runs=self.runs * restarts,
            most_rounds=max_iterations or self.most_rounds,
        )

    @property
    def effort(self) -> Effort:
        """This is the effort of the sampler."""
        return Effort(self.draws, self.moves, self.last_moves)
