"""Which column of a table is which, and the time unit that its name states."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from latentpop.errors import InputError, suggest

TIME_UNITS = {"s": 0, "ms": 3, "us": 6}
"""The power of ten by which each unit is smaller than a second."""

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uμ]s|[uμ]secs?|microseconds?",
}
#: Seconds in each of the rarer units that a header may state. Any other needs a sample rate.
RARE_UNITS = {"ns": 1e-9, "nanosecond": 1e-9, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
RARE_UNITS |= {f"{word}s": seconds for word, seconds in RARE_UNITS.items() if len(word) > 2}
_OTHER_UNIT_WORDS = "|".join([*RARE_UNITS, "samples?|ticks?|frames?|bins?|steps?"])
_NUMBERED = "(s|ids?|index|idx|number|num|no|nr|name|label)?"
_NAMES = {
    "unit": f"(spike)?(unit|neuron|neurone|cluster|cell|sender|node){_NUMBERED}|g?id",
    "time": "(spike|spk|event)?(t|ts|times?|timestamps?)",
    "trial": f"(trial|sweep){_NUMBERED}",
    "population": f"(population|pop){_NUMBERED}",
    "duration": "(trial)?durations?|triallength",
}


class Column(NamedTuple):
    """A recognised column: its place, its name as written, and the time unit in that name."""

    position: int
    name: str
    time_unit: str | None


def recognise(name: str) -> tuple[str, str | None] | None:
    """The role that a column of this name could play, and the time unit it states, if any."""
    # NFKC makes the micro sign a Greek mu.
    text = unicodedata.normalize("NFKC", name).casefold()
    words = re.findall(r"[^\W_]+", text)
    joined = "".join(words)
    for role in ("time", "duration"):
        # "time_s" states a unit, but "times" does not.
        if re.fullmatch(_NAMES[role], joined) and words[-1] != "s":
            return role, None
        for unit, pattern in _UNIT_WORDS.items():
            if re.fullmatch(f"({_NAMES[role]})(in)?({pattern})", joined):
                return role, unit
        if (
            words
            and re.fullmatch(_OTHER_UNIT_WORDS, words[-1])
            and re.fullmatch(f"({_NAMES[role]})(in)?", "".join(words[:-1]))
        ):
            return role, words[-1]
    if re.fullmatch("(spike)?sample(index|idx|number)|spikesamples?|samples", joined):
        return "time", "samples"
    for role in ("unit", "trial", "population"):
        if re.fullmatch(_NAMES[role], joined):
            return role, None
    return None


def roles_in(names: Sequence[str]) -> set[str]:
    """The roles that at least one of these names could play."""
    return {found[0] for found in map(recognise, names) if found}


def find_columns(names: Sequence[str]) -> dict[str, Column]:
    """The column for each role: always unit and time, maybe trial, population and duration."""
    candidates: dict[str, list[Column]] = {}
    for position, name in enumerate(names):
        if found := recognise(name):
            candidates.setdefault(found[0], []).append(Column(position, name.strip(), found[1]))
    for role in ("unit", "time"):
        if role not in candidates:
            raise InputError(_missing(role, names))
    return {role: _only_one(role, columns) for role, columns in candidates.items()}


def _missing(role: str, names: Sequence[str]) -> str:
    shown = ", ".join(repr(name.strip()[:40]) for name in names[:12]) or "none"
    message = (
        f"There is no {role} column; the columns are: {shown}{', ...' * (len(names) > 12)}. "
        "A spike table has one row per spike, under a header that names 'unit' and 'time'."
    )
    offer = suggest(role, [name.strip() for name in names if not recognise(name)])
    return f"{message} {offer} Rename it to {role!r}." if offer.endswith("?") else message


def _only_one(role: str, columns: list[Column]) -> Column:
    exact = [column for column in columns if column.name.casefold() == role]
    usable = [column for column in columns if column.time_unit in (None, *TIME_UNITS)]
    chosen = exact or usable or columns
    if len(chosen) > 1:
        names = " and ".join(repr(column.name) for column in chosen)
        raise InputError(
            f"The columns {names} could each be the {role}. "
            f"Name exactly one of them {role!r}, or remove the others."
        )
    return chosen[0]
