"""Checks on the parts of a model description: tables, numbers, ranges and references."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.model.parameters import LogRange, Parameter, Range


def check_table(table: Any, where: str, keys: Iterable[str] | None = None) -> Mapping[str, Any]:
    """Return `table` if it is a mapping whose keys are words, and among `keys` if given."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of names and values, not {table!r}.")
    known = None if keys is None else list(keys)
    for key in table:
        if not isinstance(key, str) or not key or key != key.strip():
            raise InputError(
                f"{where} has the name {key!r}; names must be text, with no spaces around them."
            )
        if known is not None and key not in known:
            raise InputError(f"{where} has an unknown key {key!r}. {suggest(key, known)}")
    return table


def is_list(raw: Any) -> bool:
    """Return whether `raw` holds several values, and not one number, name or range."""
    is_single = isinstance(raw, Range | str | Mapping) or getattr(raw, "ndim", 1) == 0
    return isinstance(raw, Iterable) and not is_single


def check_number(number: Any, where: str) -> float:
    with suppress(OverflowError):
        if isinstance(number, Real) and not isinstance(number, bool) and math.isfinite(number):
            return float(number)
    raise InputError(f"{where} must be a finite number, not {number!r}.")


def check_flag(flag: Any, where: str) -> bool:
    if not isinstance(flag, bool):
        raise InputError(f"{where} must be true or false, without quotes, not {flag!r}.")
    return flag


def check_numbers(numbers: Any, where: str) -> list[float]:
    if isinstance(numbers, str | Mapping) or not isinstance(numbers, Iterable):
        raise InputError(f"{where} must be a list of numbers, not {numbers!r}.")
    return [check_number(number, f"Each entry of {where}") for number in numbers]


def parse_value(raw: Any, where: str, usual: Range | None) -> float | Range | str:
    """Read a number, a range (whose missing ends are `usual`), or a shared parameter's name."""
    if isinstance(raw, str):
        if not raw.strip():
            raise InputError(f"{where} is empty. Give it a value, or leave the key out.")
        return raw.strip()
    if isinstance(raw, Range):
        raw = raw.table()
    if isinstance(raw, list | tuple):
        raise InputError(f"{where} is a list. Write a range as {{ low = ..., high = ... }}.")
    if not isinstance(raw, Mapping):
        return check_number(raw, where)
    given = check_table(raw, where, [*Range._fields, "log"])
    ends = {**(usual._asdict() if usual else {}), **given}
    is_log = check_flag(ends.pop("log", False), f"{where}.log")
    if len(ends) < 2:
        raise InputError(f"{where} needs both low and high.")
    low, high = (check_number(ends[end], f"{where}.{end}") for end in Range._fields)
    if low >= high:
        raise InputError(
            f"{where} has an empty range: low ({low:g}) must be below high ({high:g}). "
            "For a known value, write the number alone."
        )
    if is_log and low <= 0 <= high:
        raise InputError(
            f"{where} has log = true, so its range ({low:g} to {high:g}) must not include 0. "
            "Give both ends the same sign, or leave log out."
        )
    return LogRange(low, high) if is_log else Range(low, high)


def check_constraint(value: float | Range, sign: float, parameter: Parameter, where: str) -> None:
    for end in value if isinstance(value, Range) else (value,):
        reaches = "its range reaches" if isinstance(value, Range) else "it is"
        amount = f"{sign * end:g} {parameter.unit}".strip()
        if sign * end > parameter.largest:
            hint = " Times are in seconds: 20 ms is 0.02." if parameter.unit == "s" else ""
            most = f"{parameter.largest:g} {parameter.unit}".strip()
            raise InputError(f"{where} must be at most {most}, but {reaches} {amount}.{hint}")
        is_allowed = {"any": True, "positive": sign * end > 0, "non-negative": sign * end >= 0}
        if not is_allowed[parameter.constraint]:
            raise InputError(f"{where} must be {parameter.constraint}, but {reaches} {amount}.")
