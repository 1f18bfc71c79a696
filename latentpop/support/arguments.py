"""Checks on arguments that several public calls share."""

import math
from numbers import Integral, Real
from typing import Any

from latentpop.errors import InputError


def positive(value: Any, name: str) -> float:
    """`value` as a float, if it is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_type(value: Any, kind: Any, demand: str, advice: str) -> None:
    """Refuse a `value` of another `kind`, with a `demand` such as "x must be a table"."""
    if not isinstance(value, kind):
        raise InputError(f"{demand}, not a {type(value).__name__}. {advice}")


def check_seed(seed: Any) -> int:
    """`seed` as an int, if it can seed a generator."""
    return whole(seed, "seed", 0)
