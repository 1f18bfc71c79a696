"""Implicit finite volumes along the potential, which the density equations share."""

import numpy as np
from numba import njit

compiled = njit(cache=True, error_model="numpy")


@compiled
def transport(mass: np.ndarray, up: np.ndarray, down: np.ndarray, leaving: np.ndarray) -> None:
    """One backward Euler step of `mass`, in place. It stays positive for any step.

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
