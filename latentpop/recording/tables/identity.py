"""Who fired, and in which trial: every column beside the times is used, harmless or named."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, indexing, signs
from latentpop.recording.coded import Coded
from latentpop.recording.options import Options, flag
from latentpop.recording.tables.cells import NUMBER
from latentpop.recording.tables.columns import Column, missing
from latentpop.recording.tables.names import NAMING, is_named, recognise, words_of
from latentpop.recording.tables.table import Table
from latentpop.support.wording import listed

#: A column with fractions marks groups only if it has as few values as this.
_FEW_FRACTIONS = 50


class Identity(NamedTuple):
    units: Coded
    trials: Coded | None
    labels: ids.Labels  # by unit; "population" is among them
    notes: list[str]
    has_doubts: bool  # whether a column that varies within a train was set aside
    trial_labels: dict[str, dict[ids.Id, str | None]]  # by trial id


class _Account:
    """The ids so far, and the columns that have not yet been dealt with."""

    def __init__(
        self, table: Table, times: NDArray[np.floating], columns: dict[Column, Coded]
    ) -> None:
        self.table, self.times, self.left = table, times, columns
        self.units = Coded.constant(1, len(times))
        self.trials: Coded | None = None
        self.unit_names: list[str] = []
        self.scopes: dict[Column, Coded] = {}  # the columns of which the trials' ids are made
        self.is_sorted = False  # whether a column says that its units are neurons
        self.labels: ids.Labels = {}
        self.notes: list[str] = []

    def take(self, *roles: str) -> list[tuple[Column, Coded]]:
        """The columns left that have these roles, in that order."""
        return [(c, v) for role in roles for c, v in self.left.items() if c.role == role]

    def required(self, column: Column, kind: str) -> Coded:
        return self.table.required_ids(self.left.pop(column), kind)

    def scope_units(self, column: Column) -> None:
        self.units = self.required(column, column.name).joined(self.units, "unit")
        self.unit_names.insert(0, column.name)

    def scope_trials(self, column: Column) -> None:
        own = self.scopes[column] = self.required(column, "trial")
        self.trials = own.joined(self.trials, "trial") if self.trials else own

    def close_pairs(self, part: Coded) -> signs.ClosePairs:
        return signs.close_pairs(self.times, self.units.paired(self.trials).codes, part.codes)

    def takes_turns(self, part: Coded) -> bool:
        group = self.trials or Coded.constant(0, len(self.times))
        return signs.takes_turns(self.times, group.codes, part.codes)


def identify(
    table: Table,
    times: NDArray[np.floating],
    columns: dict[Column, Coded],
    options: Options,
    units: Coded | None = None,
    trials: Coded | None = None,
    *,
    needs_unit: bool = True,
) -> Identity:
    """Find each spike's unit and trial. The columns may divide given `units` and `trials`."""
    account = _Account(table, times, dict(columns))
    account.trials = trials
    for column, _ in reversed(account.take("trial")):
        account.scope_trials(column)
    _find_trials(account)
    if units is None:
        _name_units(account, needs_unit)
    else:
        _divide_units(account, units)
    account.left = {column: table.as_ids(cells) for column, cells in account.left.items()}
    _join_sites(account)
    _take_labels(account, options, columns)
    by_trial = _take_trial_labels(account)
    doubts = [column for column in list(account.left) if _is_set_aside(account, column)]
    if unused := [repr(column.name) for column in account.left]:
        account.notes.append(f"Did not use {listed(unused, 30)}.")
    found = account.units, account.trials, account.labels, account.notes
    return Identity(*found, bool(doubts), by_trial)


def _is_few(cells: Coded) -> bool:
    """Whether a column could mark groups of spikes, rather than measure or number each one."""
    count, rows = len(cells.values), len(cells.codes)
    texts = (value for value in cells.values if isinstance(value, str))
    if any(NUMBER.fullmatch(text) and not text.isdecimal() for text in texts):
        return count <= min(_FEW_FRACTIONS, rows / 10)
    return count <= rows / 2 or (rows < signs.FEWEST and count < rows)


def _name_units(account: _Account, needs_unit: bool) -> None:
    found, rows = account.take(*NAMING), len(account.times)
    may_count_rows = len(account.take(*NAMING, "unfamiliar")) > 1 or rows >= signs.FEWEST
    for column, cells in found:
        if column.role == "id" and len(cells.values) == rows > 1 and may_count_rows:
            continue
        own = [each for each, _ in account.take("unit")] or [column]
        account.units, account.unit_names = account.required(own[-1], "unit"), [own[-1].name]
        for outer in reversed(own[:-1]):
            account.scope_units(outer)
        account.is_sorted = column.role in ("unit", "template")
        if column.role != "unit" and column.name.casefold() not in ("id", "gid"):
            account.notes.append(f"Took each value of {column.name!r} as a unit.")
        return
    if found:
        raise InputError(
            f"The column {found[0][0].name!r} differs in every row, so it numbers the spikes and "
            f"not the units. Name those as {flag('unit_column')}."
        )
    if needs_unit:
        raise missing("unit", account.table.names)


def _divide_units(account: _Account, units: Coded) -> None:
    """Each train is a channel if it comes with the unit of each of its spikes."""
    account.units, account.is_sorted = units, True
    for column, cells in account.take("unit", "id"):
        inner = account.table.as_ids(cells)
        inner = inner.renamed(["unsorted" if value is None else value for value in inner.values])
        if (column.role == "unit" or _is_few(inner)) and inner.by(account.units) is None:
            account.units = account.units.joined(inner, "unit")
            account.notes.append(f"Divided each train into units by {column.name!r}.")
            del account.left[column]


def _find_trials(account: _Account) -> None:
    for column, cells in account.take("repeat", "condition"):
        cells, trials = account.table.as_ids(cells), account.trials
        if len(cells.values) < 2 or (trials and cells.by(trials) is not None):
            continue
        if column.role == "repeat" and not trials and not account.takes_turns(cells):
            account.scope_trials(column)
            account.notes.append(f"Took each value of {column.name!r} as a trial.")
        elif trials and (column.role == "repeat" or not account.takes_turns(cells)):
            if not _restarts(trials, cells):
                continue
            account.scope_trials(column)
            account.notes.append(
                f"The trials' ids restart in each {column.name!r}, so they were joined with it."
            )


def _restarts(own: Coded, scope: Coded) -> bool:
    """Whether ids restart: in some value of `scope`, half of them occur in another value too."""
    places, members = np.array(scope.paired(own).values).T
    is_shared = np.bincount(members)[members] > 1
    shares = np.bincount(places, is_shared) / np.maximum(np.bincount(places), 1)
    is_sound = None not in scope.values and np.bincount(scope.codes).min() > 1
    return bool(is_sound and shares.max() >= 0.5)


def _join_sites(account: _Account) -> None:
    for column, cells in account.take("channel", "site", "population"):
        if cells.by(account.units) is not None:
            continue
        if column.role == "population" and not _restarts(account.units, cells):
            continue  # refused with the labels, by its line
        if column.role == "channel" and account.is_sorted and not _is_per_channel(account, column):
            continue
        has_zero = column.role == "channel" and 0 in account.units.values
        account.scope_units(column)
        if column.role != "channel":
            account.left[column] = cells
        account.notes.append(
            f"The units' ids restart in each {column.name!r}, so they were joined with it, as in "
            f"{account.units.values[0]!r}."
            + " Many sorters give the id 0 to the spikes that they left unsorted."
            * has_zero
        )


def _is_per_channel(account: _Account, column: Column) -> bool:
    """Whether units are numbered on each channel, and are not each seen on several."""
    channels, units = account.left[column], account.units.in_natural_order()
    pairs = account.close_pairs(channels)
    if pairs.is_several or pairs.is_one_neuron:
        return pairs.is_several
    places, ranks = np.array(channels.paired(units).values).T
    lowest = ranks[np.unique(places, return_index=True)[1]]
    if np.mean(lowest <= (1 if len(units.values) > 2 or 0 in units.values else 0)) >= 0.75:
        return True
    if len(units.values) >= max(12, 3 * np.bincount(places).max()):
        return False
    raise InputError(
        f"Some unit ids come with several values of {column.name!r}. If those are different "
        f"neurons, give {flag('unit_column', ','.join([column.name, *account.unit_names]))}. "
        f"If not, give {flag('ignore_column', column.name)}."
    )


def _take_labels(account: _Account, options: Options, columns: dict[Column, Coded]) -> None:
    for column, cells in list(account.left.items()):
        if column.role == "population":
            indexing.check_labels(cells, account.units, account.table.locate)
        if (found := cells.by(account.units)) is None:
            continue
        labels = [ids.as_label(value) for value in found]
        grades = {str(label).casefold() for label in labels}
        if column.role in ("population", "quality") and column.role not in account.labels:
            name: str = column.role
        elif grades & {"good", "mua", "noise"} and "quality" not in account.labels:
            name = "quality"
        elif column.role in ("label", "site"):
            name = "well" if words_of(column.name)[0] == "well" else column.name
        else:
            continue
        account.labels[name] = labels
        del account.left[column]
    for column, cells in columns.items():
        if options.population_label and is_named(column.name, options.population_label):
            cells = account.table.as_ids(cells)
            indexing.check_labels(cells, account.units, account.table.locate)
            found = cells.by(account.units) or []
            account.labels[options.population_label] = [ids.as_label(value) for value in found]
            account.left.pop(column, None)


def _take_trial_labels(account: _Account) -> dict[str, dict[ids.Id, str | None]]:
    """Take the columns that have one value in each trial, also if the trials' ids hold them."""
    labels: dict[str, dict[ids.Id, str | None]] = {}
    if (trials := account.trials) is None:
        return labels
    named = {c: own for c, own in account.scopes.items() if recognise(c.name).role != "trial"}
    for column, cells in (named | account.left).items():
        if column.role not in ("harmless", "count") and (found := cells.by(trials)) is not None:
            labels[column.name] = dict(zip(trials.values, map(ids.as_text, found), strict=True))
            account.left.pop(column, None)
    return labels


def _is_set_aside(account: _Account, column: Column) -> bool:
    """Whether a column that is left could divide trains but does not. It is refused if it may."""
    cells, trains = account.left[column], account.units.paired(account.trials)
    if column.role in ("harmless", "count") or not _is_few(cells):
        return False
    parts = len(trains.paired(cells).values)
    if parts == len(trains.values) or parts == len(cells.codes) >= signs.FEWEST:
        return False  # it is the same within each train, or numbers its spikes
    if column.role in ("template", "channel") or account.takes_turns(cells):
        return True
    # Units on one electrode hide each other's close spikes, so only sorted ones can be cleared.
    if account.is_sorted and account.close_pairs(cells).is_one_neuron:
        return True
    unit = flag("unit_column", ",".join([*account.unit_names, column.name]))
    raise InputError(
        f"The column {column.name!r} has {len(cells.values):,} values ({listed(cells.values, 4)}) "
        "that vary among the spikes of one unit, so it may say who fired or in which trial. Name "
        f"it in {flag('trial_column')}, give {unit}, or give {flag('ignore_column', column.name)}."
    )
