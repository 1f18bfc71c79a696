"""How much work a fit by moments does."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Settings:
    """The defaults take about a minute on two cores."""

    candidates: int = 512  # circuits drawn from the prior
    runs: int = 6  # of CMA-ES, from the best of those
    brood: int = 32  # circuits in each generation of a run
    stages: int = 4  # after each of which the worse half of the runs is dropped
    patience: float = 0.8  # generations in a stage, for each unknown

    draws: int = 256  # circuits drawn from the posterior and simulated in each round
    scouts: int = 96  # and variants of those, which teach the emulator what lies beyond them
    training: int = 500  # gradient steps of the emulator in each round
    pooled: int = 8  # the last rounds, whose draws are the result
    fewest_rounds: int = 14
    most_rounds: int = 20

    finalists: int = 48  # circuits among which the estimate is chosen by simulating them
    states: int = 64  # of the Markov chain to which the fitted equation is reduced
    sweeps: int = 24  # of the E-step and the M-step for the units' own values

    def within(self, restarts: int, max_iterations: int | None) -> "Settings":
        """With a search that is `restarts` times as wide, and the user's bound on the rounds."""
        return replace(
            self,
            candidates=self.candidates * restarts,
            runs=self.runs * restarts,
            most_rounds=max_iterations or self.most_rounds,
        )
