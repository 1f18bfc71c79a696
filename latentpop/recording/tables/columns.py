"""Which column of a spike table plays which role, by the names and the user's options."""

from collections.abc import Sequence
from typing import NamedTuple

from latentpop.errors import InputError, suggest
from latentpop.recording.options import Names, Options, flag
from latentpop.recording.tables.header import Score
from latentpop.recording.tables.names import NAMING, TIME_UNITS, Role, is_named, recognise, unit_in
from latentpop.recording.tables.table import Table

#: These name a column of counts too, once the user has said that there are bins.
_MAYBE_COUNTS = ("n", "value", "spiked", "fired")
#: The widest header, in columns. A line of more cells is a train, and is not searched for names.
_WIDEST = 5000


class Column(NamedTuple):
    position: int
    name: str
    role: Role
    time_unit: str | None = None
    is_given: bool = False  # by the user or the format, and not guessed from the name


def header_score(options: Options) -> Score:
    """Return a score of how many required columns a line names. Counts need none for units."""

    def score(cells: Sequence[str]) -> float:
        cells = [cell for cell in cells[:_WIDEST] if not cell.strip()[:1].isdigit()]
        roles = {recognise(cell).role for cell in cells}
        has_time = "time" in roles or places_of(cells, options.time_column)
        has_unit = roles.intersection(NAMING) or places_of(cells, options.unit_column)
        return (bool(has_time) + bool(has_unit or (has_time and options.bin_width))) / 2

    return score


def split_names(names: Sequence[str], wanted: Names) -> list[str]:
    """List the `wanted` names. A text is split at commas, unless it names a column whole."""
    if not isinstance(wanted, str):
        return list(wanted or ())
    is_one = "," not in wanted or wanted.strip() in map(str.strip, names)
    return [wanted] if is_one else wanted.split(",")


def places_of(names: Sequence[str], wanted: Names) -> set[int]:
    """Return the places of the columns that have one of the `wanted` names."""
    each = split_names(names, wanted)
    return {place for place, name in enumerate(names) if any(is_named(name, n) for n in each)}


def name_columns(table: Table, options: Options) -> list[Column]:
    """Give a role to each column that is not ignored. Of rivals for a role, one wins."""
    names = [name.strip() or f"column{place + 1}" for place, name in enumerate(table.names)]
    columns = {place: Column(place, name, *recognise(name)) for place, name in enumerate(names)}
    nameless = [p for p, name in enumerate(table.names) if not name.strip() or "Unnamed: " in name]
    if nameless[:1] == [0] and nameless[1:2] != [1]:  # the index of pandas or R
        columns[0] = columns[0]._replace(role="harmless")
    for place, column in columns.items():
        if options.bin_width and column.name.casefold() in _MAYBE_COUNTS:
            columns[place] = column._replace(role="count")
        is_asked = options.by and is_named(column.name, options.by)
        if is_asked and column.role in ("condition", "unfamiliar"):
            columns[place] = column._replace(role="repeat")
    given: dict[int, Role] = dict(table.roles)
    asked: dict[Role, Names] = {
        "time": options.time_column,
        "unit": options.unit_column,
        "trial": options.trial_column,
    }
    for role, wanted in asked.items():
        for name in split_names(names, wanted):
            given = {p: r for p, r in given.items() if r != role or table.roles.get(p) != role}
            given[_place_of(name, names)] = role
    for place, role in given.items():
        name = names[place]
        unit = recognise(name).time_unit or unit_in(name) if role == "time" else None
        columns[place] = Column(place, name, role, unit, is_given=True)
    for name in split_names(names, options.ignore_column):
        columns.pop(_place_of(name, names), None)
    for role in ("time", "duration", "count", "unit", "trial", "population"):
        rivals = [column for column in columns.values() if column.role == role]
        for loser in set(rivals) - set(_winners(role, rivals)):
            harmless = role in ("time", "duration")
            columns[loser.position] = loser._replace(role="harmless" if harmless else "unfamiliar")
    # Columns that are joined into one id keep the order in which they were asked for.
    order = {place: rank for rank, place in enumerate(given)}
    return sorted(columns.values(), key=lambda column: order.get(column.position, len(order)))


def _place_of(wanted: str, names: Sequence[str]) -> int:
    places = [place for place, name in enumerate(names) if name == wanted.strip()]
    places = places or [place for place, name in enumerate(names) if is_named(name, wanted)]
    if not places:
        raise InputError(f"There is no column {wanted!r}. {suggest(wanted, names)}")
    if len(places) > 1:
        raise InputError(f"Several columns are called {wanted!r}. Give each its own name.")
    return places[0]


def _winners(role: Role, rivals: list[Column]) -> list[Column]:
    given = [column for column in rivals if column.is_given]
    if given and (role != "time" or len(given) == 1):
        return given
    exact = [column for column in rivals if column.name.casefold() == role]
    usable = [column for column in rivals if column.time_unit in (None, *TIME_UNITS)]
    chosen = given or exact or usable or rivals
    if len(chosen) > 1:
        names = " and ".join(repr(column.name) for column in chosen)
        option = flag(f"{role}_column" if role in ("time", "unit", "trial") else "ignore_column")
        fix = "Name only one." if given else f"Name one of them as {option}."
        raise InputError(f"The columns {names} could each be the {role}. {fix}")
    return chosen


def missing(role: str, names: Sequence[str]) -> InputError:
    shown = ", ".join(repr(name.strip()[:40]) for name in names[:12]) or "none"
    offer = suggest(role, [name.strip() for name in names if recognise(name).role == "unfamiliar"])
    return InputError(
        f"There is no {role} column; the columns are: {shown}{', ...' * (len(names) > 12)}. "
        f"{f'{offer} ' * offer.endswith('?')}Name it as {flag(f'{role}_column')}. If each column "
        f"holds one unit's times, give {flag('layout', 'columns')}; if it holds counts, give "
        f"{flag('bin_width')}."
    )
