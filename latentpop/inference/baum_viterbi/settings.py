"""The settings of Baum-Viterbi."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each None is chosen from the model and the spikes."""

    step: float | None = None  # s
    smoothing: float | None = None  # s, the sd of the first smoothing
    rounds: int | None = None  # of an E-step and an M-step; see `maximising.alternate`
