"""A grid of numbers that has no column of times. It may be ragged, so blanks are not kept."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.recording.options import Options


class Grid(NamedTuple):
    """The cells that are not blank, row by row, and the names beside the rows and the columns."""

    values: NDArray[np.float64]  # as they are written
    seconds: NDArray[np.float64]
    row: NDArray[Any]
    column: NDArray[Any]
    shape: tuple[int, int]
    row_names: Sequence[Any] | None = None
    column_names: Sequence[Any] | None = None

    @classmethod
    def of(cls, matrix: NDArray[Any], options: Options) -> "Grid":
        row, column = np.nonzero(~np.isnan(matrix))
        values = matrix[row, column].astype(np.float64)
        return cls(values, options.seconds(values), row, column, matrix.shape)

    def where(self, kept: NDArray[Any]) -> "Grid":
        values, seconds, row, column = (part[kept] for part in self[:4])
        return self._replace(values=values, seconds=seconds, row=row, column=column)

    def transposed(self) -> "Grid":
        turned = self._replace(row=self.column, column=self.row, shape=self.shape[::-1])
        turned = turned._replace(row_names=self.column_names, column_names=self.row_names)
        return turned.where(np.argsort(self.column, kind="stable"))

    def without_first_row(self) -> "Grid":
        rest = self.where(self.row > 0)
        names, shape = self.row_names and self.row_names[1:], (self.shape[0] - 1, self.shape[1])
        return rest._replace(row=rest.row - 1, shape=shape, row_names=names)

    def dense(self) -> NDArray[np.float64]:
        matrix = np.full(self.shape, np.nan)
        matrix[self.row, self.column] = self.values
        return matrix


def is_whole(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.isfinite(values) & (values == np.floor(values))


def counts_up(values: NDArray[Any]) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
