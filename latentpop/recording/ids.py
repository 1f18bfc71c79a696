"""Ids of units and trials, and population labels: one spelling and one order for each.

An id is an int or a word. Text that spells a whole number in the ordinary way is that number, so
7, 7.0 and "7" are one id whether they come from an array or a file. Any other text, such as "007"
or "NA", is a word and keeps its spelling.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentpop.errors import InputError

Id = int | str
#: By kind, such as "quality" or "population", a label for each unit.
Labels = dict[str, Sequence[str | None]]
Locate = Callable[[int], str]
"""Turns a spike's position into the place where the user will find it, such as "line 12"."""

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,99})(?:\.0+)?")
_SCIENTIFIC = re.compile(r"-?[0-9]\.[0-9]+[eE]\+[0-9]{2}")  # as numpy.savetxt writes ids


def at_position(position: int) -> str:
    """The place of an entry in an array."""
    return f"position {position}"


def as_vector(values: Any, name: str) -> NDArray[Any]:
    """`values` as an array of shape (entries,). A list keeps the type of each entry."""
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not np.iterable(values):
        raise InputError(f"{name} must be a list or an array, but got {type(values).__name__}.")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Remove those spikes or fill them in.")
    if hasattr(values, "__array__"):
        vector = np.asarray(values)
    else:
        vector = np.fromiter(values, dtype=object)
    if vector.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {vector.shape}.")
    if vector.dtype == object and vector.size and np.ndim(vector[0]) > 0:
        raise InputError(
            f"{name} must be one-dimensional, but holds lists or arrays. "
            "For one array of times per unit, use Recording.from_trains."
        )
    return vector


def is_blank(value: Any) -> bool:
    return value is None or value is pd.NA or value is pd.NaT


def as_id(value: object, kind: str) -> Id | None:
    """The plain int or str that `value` stands for, or None if it is blank."""
    if isinstance(value, bytes):  # HDF5 files hold text this way
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return _id_from_text(str(value).strip())
    if is_blank(value):
        return None
    if isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return None
        if float(value).is_integer():
            return int(value)
    raise InputError(
        f"A {kind} must be named by a whole number or a word, but got {value} "
        f"({type(value).__name__}). Check that it is the right column, or convert it to text."
    )


def _id_from_text(text: str) -> Id | None:
    if match := _WHOLE_NUMBER.fullmatch(text):
        return int(match[1])
    if _SCIENTIFIC.fullmatch(text):
        number = Decimal(text)
        # A spreadsheet's 1.23457E+11 has lost digits, so it is not that number.
        if number == int(number) and len(number.as_tuple().digits) > number.adjusted():
            return int(number)
    return text or None


def as_label(value: object) -> str | None:
    """The name of a population, or None if `value` is blank."""
    label = as_id(value, "population")
    return None if label is None else str(label)


def as_text(value: object) -> str | None:
    """A trial's label, which may also be a fraction or a truth value, or None if it is blank.

    >>> [as_text(value) for value in (1.0, " 1", np.float32(0.1), True, np.nan)]
    ['1', '1', '0.1', 'True', None]
    """
    try:
        return as_label(value)
    except InputError:
        return str(value)


def natural_order(ids: Iterable[Id]) -> tuple[Id, ...]:
    """Numbers first and in order, then words with "n2" before "n10"."""

    def key(name: Id) -> tuple[Any, ...]:
        if isinstance(name, int):
            return (0, name)
        parts = re.split(r"([0-9]{1,100})", name.casefold())
        return (1, [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name)

    return tuple(sorted(ids, key=key))


def one_form(names: Sequence[Id | None]) -> list[Id | None]:
    """Give one spelling to words that Unicode takes for the same, as the two ways to write é."""
    first: dict[str, str] = {}
    return [
        first.setdefault(unicodedata.normalize("NFC", name), name)
        if isinstance(name, str)
        else name
        for name in names
    ]


def id_list(values: Any, kind: str, name: str) -> tuple[Id, ...]:
    """The ids listed by the argument called `name`; none may be blank or repeated."""
    ids: dict[Id, None] = {}
    for value in as_vector(values, name):
        found = as_id(value, kind)
        if found is None:
            raise InputError(f"{name} has a blank {kind} id. Give every {kind} an id.")
        if found in ids:
            raise InputError(f"{name} lists {kind} {found!r} twice. List each {kind} once.")
        ids[found] = None
    return tuple(ids)


def first_distinct(choices: Sequence[Any], kind: str) -> tuple[Id, ...]:
    """The first of `choices` that gives every entry an id of its own, or else their positions."""
    for choice in choices:
        try:
            return id_list(list(choice), kind, kind)
        except InputError:
            continue
    return tuple(range(len(choices[-1])))


def keyed_by_id(mapping: Any, kind: str, name: str) -> dict[Id, Any]:
    """A mapping or a pandas Series as a dict whose keys are plain ids."""
    pairs = list(mapping.items())
    ids = id_list([key for key, _ in pairs], kind, name)
    return dict(zip(ids, (value for _, value in pairs), strict=True))
