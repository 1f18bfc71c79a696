"""Checks on arguments that several public calls share."""

import math
import os
from numbers import Integral, Real
from typing import Any

from latentpop.errors import InputError

_ASSUMED_MEMORY = 16e9  # bytes, on systems that do not say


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


def check_seed(seed: Any) -> int:
    """`seed` as an int, if it can seed a generator."""
    return whole(seed, "seed", 0)


def check_memory(needed: float, job: str, fix: str) -> None:
    """Refuse a `job` that needs more bytes than the machine has; `fix` is a sentence."""
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):
        memory = _ASSUMED_MEMORY
    if not needed <= memory:
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, but this machine has "
            f"{memory / 1e9:.3g} GB. {fix}"
        )
