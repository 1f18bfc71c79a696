"""What reading needs of pandas, whose import would take half the time of `latentpop info`."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FEW = 200_000  # values that a dict numbers faster than pandas loads


def is_pandas(value: Any, kind: str) -> bool:
    """Whether `value` is of the pandas class called `kind`, as it cannot be before the import."""
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def is_blank(value: Any) -> bool:
    """Whether `value` is None, or the NA or NaT of pandas."""
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def factorize(values: NDArray[Any]) -> tuple[NDArray[np.int64], list[Any]]:
    """Codes (entries,) into the distinct values, in order of appearance.

    >>> factorize(np.array(["b", None, "b"], dtype=object))
    (array([0, 1, 0]), ['b', None])
    """
    if values.size > _FEW:
        import pandas as pd

        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return codes.astype(np.int64, copy=False), list(distinct)
    places: dict[Any, int] = {}
    codes = [places.setdefault(value, len(places)) for value in values]
    return np.array(codes, dtype=np.int64), list(places)
