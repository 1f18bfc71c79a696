"""The blurs and weights that turn the models' activities into the reported one.

Signals are relative to their means. They are handled as cosine transforms, in which a blur is a
product, and a signal is mirrored at its ends.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

#: The bins (in substeps) at which the band's variance is kept. It changes smoothly with the bin, so
#: powers of two suffice.
BINS = 2.0 ** np.arange(11)


class Correction(NamedTuple):
    """A correction mixes blurred signals: the activity of each kind of model, then the spikes."""

    parts: int  # substeps in a step
    widths: np.ndarray  # (widths,) the Gaussians' sds, in substeps
    means: np.ndarray  # (populations, kinds) Hz, of the models' activities on the fitted spikes
    weights: np.ndarray  # (populations, signals, widths); a constant gets 1 less their sum
    averaging: np.ndarray  # (populations, bins) the share of a step's variance that a bin keeps
    missed: np.ndarray  # (populations, bins) relative variance that the models do not know of

    def apply(self, signals: np.ndarray) -> np.ndarray:
        """Mix a segment's `signals` (substeps, populations, signals) into a relative activity."""
        filters = self.weights @ blurs(self.widths, np.pi * np.arange(len(signals)) / len(signals))
        mixed = idct(np.einsum("ksf,fks->fk", filters, dct(signals, axis=0)), axis=0)
        return (mixed + 1 - self.weights.sum((1, 2))).clip(0)

    def at_bin(self, substeps: float) -> list[np.ndarray]:
        """Return `averaging` and `missed` (populations,) for bins of so many `substeps`."""
        beyond = min(1, BINS[-1] / substeps)
        return [
            beyond * np.array([np.interp(np.log(substeps), np.log(BINS), row) for row in table])
            for table in (self.averaging, self.missed)
        ]


def blurs(widths: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return the gains (widths, frequencies) of Gaussian blurs, at radians per substep."""
    return np.exp(-0.5 * (widths[:, None] * frequencies) ** 2)
