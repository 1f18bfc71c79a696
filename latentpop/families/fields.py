"""The types of a family's parameters. A field's annotation is also its check.

Beside the types named here, a field may be `float`, `int`, `bool`, `str`, a `Literal` of words, a
`tuple[X, ...]` (a list in a file), or `X | None` with the default None.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np

from latentpop.errors import InputError, suggest
from latentpop.model.values import check_number


class Limit(NamedTuple):
    """A condition on a number, and its words in "must be ...". `infinite` also admits inf."""

    words: str
    allows: Callable[[float], bool]
    infinite: bool = False


Count = Annotated[int, Limit("1 or more", lambda value: value >= 1)]
Positive = Annotated[float, Limit("positive", lambda value: value > 0)]
NonNegative = Annotated[float, Limit("0 or more", lambda value: value >= 0)]
Share = Annotated[float, Limit("between 0 and 1", lambda value: 0 <= value <= 1)]


def checked(value: Any, kind: Any, name: str) -> Any:
    """Check `value`, and return it in the plain Python form of the annotation `kind`.

    >>> checked([1, 2], tuple[Positive, ...], "delays")
    (1.0, 2.0)
    """
    origin, details = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _limited(value, details[0], details[1:], name)
    if origin in (Union, UnionType) and len(details) == 2 and details[1] is NoneType:
        return None if value is None else checked(value, details[0], name)
    if origin is Literal:
        if not isinstance(value, str) or value not in details:
            raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), details)}")
        return str(value)
    if origin is tuple and details[1:] == (...,):
        if isinstance(value, str | Mapping) or not np.iterable(value):
            raise InputError(f"{name} must be a list, not {value!r}.")
        return tuple(checked(entry, details[0], f"Each entry of {name}") for entry in value)
    if kind is float:
        return check_number(value, name)
    if kind not in _PLAIN:
        raise TypeError(f"{name} has the type {kind}, which a family's file cannot hold.")
    accepted, words = _PLAIN[kind]
    if not isinstance(value, accepted) or (kind is int and isinstance(value, bool)):
        raise InputError(f"{name} must be {words}, not {value!r}.")
    return kind(value)


_PLAIN: dict[type, tuple[Any, str]] = {
    int: (Integral, "a whole number"),
    bool: (bool | np.bool_, "true or false"),
    str: (str, "text"),
}


def _limited(value: Any, kind: Any, notes: Iterable[Any], name: str) -> Any:
    limits = [note for note in notes if isinstance(note, Limit)]
    infinite = isinstance(value, float) and math.isinf(value)
    if not (infinite and any(limit.infinite for limit in limits)):
        value = checked(value, kind, name)
    for limit in limits:
        if not limit.allows(value):
            raise InputError(f"{name} must be {limit.words}, not {value!r}.")
    return value
