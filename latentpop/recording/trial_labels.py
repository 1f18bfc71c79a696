"""The labels of trials: given in a table beside the spikes, and used to choose and group trials."""

import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.recording import ids, intervals
from latentpop.recording.cropping import excerpt, part_names
from latentpop.recording.formats import open_table
from latentpop.recording.ids import Id
from latentpop.recording.observed import role_of
from latentpop.recording.options import Options, as_list, flag
from latentpop.recording.record import Kind, Record, revise, with_notes
from latentpop.recording.tables.names import is_named, unit_in
from latentpop.recording.tables.table import Request, Table, from_frame
from latentpop.recording.timing import ROUNDING
from latentpop.support.wording import counted, listed


def with_trial_labels(recording: Kind, given: Any) -> Kind:
    """See `Recording.with_trial_labels`."""
    if isinstance(given, Mapping):
        labels = {str(name): _by_trial(recording, name, own) for name, own in given.items()}
        return revise(recording, trial_labels=recording.trial_labels | labels)
    if not isinstance(given, str | os.PathLike):
        return _from_table(recording, from_frame(given))
    try:
        return _from_table(recording, open_table(Path(given).expanduser(), _header_score))
    except InputError as error:
        raise InputError(f"{os.fspath(given)}: {error}") from None


def _by_trial(recording: Record, name: str, values: Any) -> list[str | None]:
    if isinstance(values, Mapping):
        keyed = ids.keyed_by_id(values, "trial", name)
        values = [keyed.get(trial) for trial in recording.trial_ids]
    if len(values := ids.as_vector(values, name)) != recording.num_trials:
        raise InputError(
            f"{name} has {counted(len(values), 'value')} for "
            f"{counted(recording.num_trials, 'trial')}. Give one for each, or a dict by trial id."
        )
    return [ids.as_text(value) for value in values]


def _header_score(cells: Sequence[str]) -> float:
    roles = {*map(role_of, cells)}
    return float("trial" in roles or {"start", "stop"} <= roles)


def _from_table(recording: Kind, table: Table) -> Kind:
    """Label the trials that a table names, or else cut trials at its starts and stops."""
    names = [name.strip() for name in table.names]
    roles = [*map(role_of, names)]
    is_cut = not recording.has_trials or "trial" not in roles
    if not ({"start", "stop"} if is_cut else {"trial"}) <= set(roles):
        lack = "The spikes have no trials, so it needs" if not recording.has_trials else "It needs"
        raise InputError(
            f"This table of trials has the columns {listed(names)}. {lack} start and stop, in "
            "seconds on the file's clock" + ", or a column trial." * recording.has_trials
        )
    for role in ("trial", "start", "stop") if is_cut else ("trial",):
        if len(rivals := [n for n, own in zip(names, roles, strict=True) if own == role]) > 1:
            raise InputError(f"The columns {listed(rivals)} could each be the {role}. Rename one.")
    ends = [roles.index("start"), roles.index("stop")] if is_cut else []
    others = [p for p, n in enumerate(names) if n and "Unnamed: " not in n and p not in ends]
    units = {place: Options().with_unit(unit_in(names[place]), names[place]) for place in ends}
    cells = table.read(Request(units, others))
    columns = {place: table.as_ids(cells.coded[place]) for place in others}
    rows = {place: [own.values[code] for code in own.codes] for place, own in columns.items()}
    trials = rows.pop(roles.index("trial")) if "trial" in roles else None
    trial_ids = trials and ids.id_list(trials, "trial", "The table of trials")
    if is_cut:
        spans = np.column_stack([cells.numbers[place] for place in ends]).astype(float)
        recording, own = _cut(recording, table, spans, trial_ids or range(len(spans)))
    else:
        recording, own = _matched(recording, trial_ids or ())
    labels = {
        names[place]: [None if row is None else ids.as_text(values[row]) for row in own]
        for place, values in rows.items()
    }
    return revise(recording, trial_labels=recording.trial_labels | labels)


def _matched(recording: Kind, trial_ids: Sequence[Id]) -> tuple[Kind, list[Any]]:
    """Return each trial's row among `trial_ids`, or None, and the recording with a note on that."""
    places = {str(trial): row for row, trial in enumerate(trial_ids)}
    pairs = zip(recording.trial_ids, recording._parents, strict=True)
    rows = [places.get(str(trial), places.get(str(parent))) for trial, parent in pairs]
    lacking = [trial for trial, row in zip(recording.trial_ids, rows, strict=True) if row is None]
    if len(lacking) == len(rows):
        raise InputError(
            f"The table lists the trials {listed(trial_ids) or 'none'}, but the recording has "
            f"{listed(lacking)}. Use the same ids."
        )
    notes = [f"The table of trials lacks {listed(lacking)}, which get no label."] * bool(lacking)
    if spare := len(places) - len({*rows} - {None}):
        notes.append(f"The table of trials lists {spare:,} that the recording does not have.")
    return with_notes(recording, *notes), rows


def _cut(
    recording: Kind, table: Table, spans: np.ndarray, trial_ids: Sequence[Id]
) -> tuple[Kind, list[Any]]:
    """Make a trial of each of the `spans` (rows, 2) on the clock. Also return each trial's row."""
    whole = np.column_stack([recording.starts, recording.starts + recording.durations])
    if (whole[1:, 0] < whole[:-1, 1] - ROUNDING).any():
        raise InputError("The spikes' trials share no clock, so the table needs a column trial.")
    order = np.argsort(spans[:, 0], kind="stable")
    before = np.append(-np.inf, spans[order[:-1], 1] - ROUNDING)
    if not (is_sound := (before <= spans[order, 0]) & (np.diff(spans[order])[:, 0] > 0)).all():
        raise InputError(
            f"The row at {table.locate(int(order[is_sound.argmin()]))} needs a start, and a stop "
            "after it, and must not overlap another row."
        )
    owners, parts = intervals.parts_within(spans[order], whole)
    if not len(parts):
        raise InputError(
            f"No row lies within the recording, from {whole.min():g} to {whole.max():g} s. Give "
            "seconds on the file's clock."
        )
    rows, places = order[owners].tolist(), intervals.locate(parts.mean(1), whole)
    parents = [trial_ids[row] for row in rows]
    cut = excerpt(recording, places, parts - whole[places, :1], part_names(parents))
    notes = [
        f"Cut into the table's {counted(len({*rows}), 'trial')}, which left out "
        f"{counted(recording.num_spikes - cut.num_spikes, 'spike')}."
    ]
    kept = np.bincount(rows, cut.durations, len(spans))
    if beyond := int((kept < spans[:, 1] - spans[:, 0] - 1e-6).sum()):
        notes.append(f"{counted(beyond, 'row')} of it reached beyond the recorded time.")
    is_stated = recording.duration_stated or not beyond
    cut = revise(cut, has_trials=True, duration_stated=is_stated, _parents=parents)
    return with_notes(revise(cut, _zeros=spans[rows, 0]), *notes), rows


def find_label(recording: Record, name: Any) -> str:
    """Return the name of the trials' label that the user means."""
    known = recording.trial_labels
    for match in [own for own in known if own == name or is_named(own, str(name))][:1]:
        return name if name in known else match
    if known:
        raise InputError(f"The trials have no label {name!r}. {suggest(str(name), known)}")
    cause = "The trials have no labels" if recording.has_trials else "The spikes have no trials"
    raise InputError(
        f"{cause}, so there is no label {name!r}. A label is a column with one value in each "
        f"trial. A table of trials, or of starts and stops, can give it: {flag('trial_table')}."
    )


def trials_by(recording: Record, name: Any) -> dict[str, list[Id]]:
    """Return the trials that have each value of a label, in the order in which the values occur."""
    values = recording.trial_labels[find_label(recording, name)]
    groups: dict[str, list[Id]] = {}
    for trial, value in zip(recording.trial_ids, values, strict=True):
        if value is not None:
            groups.setdefault(value, []).append(trial)
    check_spellings(groups, str(name))
    return groups


def check_spellings(values: Iterable[str], name: str) -> None:
    """Refuse distinct values that may be one, such as "Awake" and "awake", or 10uM and 10 µM."""
    seen: dict[str, str] = {}
    for value in values:
        plain = "".join(unicodedata.normalize("NFKC", value).casefold().split())
        if (first := seen.setdefault(plain.replace("μ", "u").rstrip("."), value)) != value:
            raise InputError(
                f"The {name} is both {first!r} and {value!r}. Spell it in one way, or if these "
                "differ, by more than case and spaces."
            )


def trials_where(recording: Record, where: Any) -> list[Id]:
    """Return the trials that have one of the wanted values of every label in `where`."""
    kept = set(recording.trial_ids)
    for name, wanted in where.items() if isinstance(where, Mapping) else _parse_where(where):
        groups, values = trials_by(recording, name), [*map(ids.as_text, as_list(wanted))]
        values = [wanted] if isinstance(wanted, str) and wanted in groups else values
        for value in (value for value in values if value not in groups):
            raise InputError(f"No trial has {name} {value!r}. Its values are {listed(groups)}.")
        kept &= {trial for value in values for trial in groups[str(value)]}
    if not kept:
        raise InputError(f"No trial has all of these labels: {where}. Ask for fewer.")
    return [trial for trial in recording.trial_ids if trial in kept]


def _parse_where(where: Any) -> list[tuple[str, str]]:
    texts = where if isinstance(where, list | tuple) else [where]
    pairs = [str(text).partition("=")[::2] for text in texts]
    if not all(name.strip() and values.strip() for name, values in pairs):
        raise InputError(f"where needs a label and its values, as in state=awake, not {where!r}.")
    return [(name.strip(), values.strip()) for name, values in pairs]


def trial_table(recording: Record) -> pd.DataFrame:
    """Return the labels as a table (trials, labels), with the trials' ids as its index."""
    return pd.DataFrame(recording.trial_labels, pd.Index(recording.trial_ids, name="trial"))
