"""What every method returns."""

from typing import NamedTuple

import numpy as np

from latentpop.recording import Recording


class Replica(NamedTuple):
    """A free run of a fitted model."""

    spikes: Recording  # of the recorded units
    activity: list[np.ndarray]  # each trial's (steps, populations), in Hz
    step: float  # s
