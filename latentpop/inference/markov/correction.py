"""The blurs and weights that turn the models' activities into the reported one.

Signals are relative to their means. They are handled as cosine transforms, in which a blur is a
product, and its edges are those of a mirror.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from latentpop.inference.markov.segments import Batch

#: Bins (in cells) at which the band's variance is kept. It changes smoothly with the bin, so powers
#: of two suffice.
BINS = 2.0 ** np.arange(11)


class Correction(NamedTuple):
    """Its signals are the activity of each kind of model, and then the plain spikes."""

    parts: int  # cells in a step
    widths: np.ndarray  # (widths,) the Gaussians' sds, in cells
    means: np.ndarray  # (populations, kinds) Hz, of the models' activities on the fitted spikes
    weights: np.ndarray  # (populations, signals, widths); a constant has what they lack of 1
    averaging: np.ndarray  # (populations, bins) the share of a step's variance that a bin keeps
    missed: np.ndarray  # (populations, bins) relative variance that the models do not know of

    def apply(self, signals: np.ndarray) -> np.ndarray:
        """The relative activity (cells, populations) from a piece's signals along a third axis."""
        filters = self.weights @ blurs(self.widths, np.pi * np.arange(len(signals)) / len(signals))
        mixed = idct(np.einsum("ksf,fks->fk", filters, dct(signals, axis=0)), axis=0)
        return (mixed + 1 - self.weights.sum((1, 2))).clip(0)

    def at_bin(self, cells: float) -> tuple[np.ndarray, np.ndarray]:
        """`averaging` and `missed` (populations,) for bins of this many cells."""
        beyond = min(1, BINS[-1] / cells)
        averaging, missed = (
            beyond * np.array([np.interp(np.log(cells), np.log(BINS), row) for row in table])
            for table in (self.averaging, self.missed)
        )
        return averaging, missed


def blurs(widths: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(widths, frequencies) the gains of Gaussians, at radians per cell."""
    return np.exp(-0.5 * (widths[:, None] * frequencies) ** 2)


def cells_of(batch: Batch, parts: int) -> list[slice]:
    """Each piece's cells, without those that lie beyond the end of its trial."""
    sizes = np.maximum(np.round(batch.lengths * parts), 1).astype(int)
    firsts = parts * batch.rows[:-1]
    return [slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)]
