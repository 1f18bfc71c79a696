"""Implicit finite volumes along the potential, which the density equations share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from latentpop.simulation.compiled.compiler import cached


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function of a family on its first use. Unlike a kernel, it may allocate."""
    return cached(njit(error_model="numpy")(function))


@compiled
def transport(mass: np.ndarray, up: np.ndarray, down: np.ndarray, leaving: np.ndarray) -> None:
    """Move `mass` in place by one backward Euler step, which keeps it positive at any length.

    All arrays are (cells, columns), and the columns are independent. `up` and `down` are a cell's
    rates into its neighbours, times the step. `leaving` is their sum plus any loss.
    """
    cells, columns = mass.shape
    # The Thomas algorithm. Column sums dominate the matrix, so it needs no pivoting.
    inverse = np.empty_like(mass)
    for column in range(columns):
        inverse[0, column] = 1 / (1 + leaving[0, column])
        mass[0, column] *= inverse[0, column]
    for cell in range(1, cells):
        for column in range(columns):
            inflow = up[cell - 1, column]
            returned = inflow * down[cell, column] * inverse[cell - 1, column]
            inverse[cell, column] = 1 / (1 + leaving[cell, column] - returned)
        for column in range(columns):
            gained = up[cell - 1, column] * mass[cell - 1, column]
            mass[cell, column] = (mass[cell, column] + gained) * inverse[cell, column]
    for cell in range(cells - 2, -1, -1):
        for column in range(columns):
            gained = down[cell + 1, column] * mass[cell + 1, column]
            mass[cell, column] += gained * inverse[cell, column]
