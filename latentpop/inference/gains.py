"""Judging models on data that they were not fitted to."""

import math
from typing import NamedTuple

import numpy as np

#: Errors are taken over this many stretches, which are long enough to be nearly independent.
_STRETCHES = 24
#: Nats that fitting can gain by chance, however steady the stretches are.
_LEAST_ERROR = 1.5
#: Bits per spike below which sharing is of no use and above which it is large, and the nats of a
#: likelihood ratio that chance does not give.
_NEGLIGIBLE, _LARGE, _DECISIVE = 0.003, 0.03, 15.0


class Gain(NamedTuple):
    """A difference in log-likelihood and its standard error, in bits per spike."""

    value: float
    error: float
    nats: float  # in all

    @property
    def is_clear(self) -> bool:
        return self.value > 2.5 * self.error

    @property
    def shows_sharing(self) -> bool:
        """For a gain from modelling units together, which independent ones cannot give.

        Rare, large events leave the error nearly as large as the gain, however sure they are.
        """
        is_large = self.value > max(_LARGE, 1.25 * self.error) and self.nats > _DECISIVE
        return is_large or (self.is_clear and self.value > _NEGLIGIBLE)

    def __str__(self) -> str:
        return f"{self.value:z.3f} ± {self.error:.3f} bits per spike"


def gain_of(differences: np.ndarray, spikes: int) -> Gain:
    """From the differences (nats) in consecutive windows."""
    parts = np.array_split(differences, min(_STRETCHES, len(differences)))
    sums, scale = np.array([part.sum() for part in parts]), max(spikes, 1) * math.log(2)
    error = sums.std(ddof=1) * math.sqrt(len(sums)) if len(sums) > 1 else abs(sums.sum())
    return Gain(
        float(sums.sum() / scale), math.hypot(error, _LEAST_ERROR) / scale, float(sums.sum())
    )
