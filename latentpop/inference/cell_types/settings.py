"""The settings of a fit of cell types."""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Settings:
    """These say how much work each stage does, and when it has done enough."""

    candidates: int = 320  # circuits drawn from the prior
    #: Successive halving: in each heat, so many of the best circuits get so many iterations.
    heats: tuple[tuple[int, int], ...] = ((20, 5), (8, 10), (4, 20))
    settled: float = 1.0  # the least fall in the sum of squares; one posterior sd changes it by 1

    trials: int = 32  # with noise, which a control variate makes worth several times as many
    rounds: int = 4  # of defect correction; one that has not closed by then seldom does
    iterations: int = 20  # the most in a round, for a mode
    draw_iterations: int = 6  # and for a draw, which starts near a mode

    draws: int = 40  # each costs about a second, and their 5% quantile is good to a third of a sd
    batch: int = 8  # draws that a checkpoint keeps together, and the fewest that a result has
    #: The most by which a draw's sum of squares may exceed the mode's, for each unknown. A sound
    #: draw's does so by about 1, and varies by as much.
    farthest: float = 4.0
    prior_draws: int = 4000  # that stand for the prior
    unit_draws: int = 400  # that stand for a unit's posterior
    filter_draws: int = 24  # that get unit effects, for the particle filters that score spikes

    def within(self, restarts: int, max_iterations: int | None) -> Self:
        """Return these with a search `restarts` times as wide, and the user's iteration limit."""
        most = max_iterations or self.iterations
        return replace(
            self,
            candidates=self.candidates * restarts,
            heats=tuple((count * restarts, min(each, most)) for count, each in self.heats),
            iterations=most,
            draw_iterations=min(most, self.draw_iterations),
        )
