"""The gain of one model over another on held-out spikes, with its standard error.

The gain is the sum of the differences in log-likelihood over blocks of time. With n blocks that
are nearly independent, its standard error is sqrt(n) times their standard deviation.
"""

import math
from typing import NamedTuple

import numpy as np


class Gain(NamedTuple):
    """A gain is a difference in log-likelihood with its standard error, in bits per spike."""

    value: float
    error: float
    nats: float  # in all

    @property
    def is_clear(self) -> bool:
        """Say whether the gain exceeds 2.5 standard errors."""
        return self.value > 2.5 * self.error

    @property
    def shows_sharing(self) -> bool:
        """Say whether this gain over independent units shows that the units share activity.

        Rare, large events leave the error nearly as large as the gain, however sure they are. So a
        large gain counts without being clear, if its likelihood ratio is one that chance never has.
        """
        negligible, large, decisive_nats = 0.003, 0.03, 15.0
        is_large = self.value > max(large, 1.25 * self.error) and self.nats > decisive_nats
        return is_large or (self.is_clear and self.value > negligible)

    def __str__(self) -> str:
        return f"{self.value:z.3f} ± {self.error:.3f} bits per spike"


def gain_of(differences: np.ndarray, spikes: int, blocks: int = 24) -> Gain:
    """Sum consecutive `differences` (nats), in `blocks` long enough to be nearly independent."""
    least_error = 1.5  # nats that fitting can gain by chance, however steady the blocks are
    parts = np.array_split(differences, min(blocks, len(differences)))
    sums, scale = np.array([part.sum() for part in parts]), max(spikes, 1) * math.log(2)
    nats = float(sums.sum())
    error = sums.std(ddof=1) * math.sqrt(len(sums)) if len(sums) > 1 else abs(nats)
    return Gain(nats / scale, math.hypot(error, least_error) / scale, nats)
