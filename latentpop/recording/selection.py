"""The user's choice of units, trials and time, with a count of what it leaves out."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from latentpop.errors import InputError, suggest
from latentpop.recording import indexing
from latentpop.recording.container import Recording
from latentpop.recording.ids import Id, as_id
from latentpop.recording.options import as_list, flag
from latentpop.recording.record import Record, all_labels, revise, with_labels_by_id, with_notes
from latentpop.recording.tables.names import is_named
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.notes import Note
from latentpop.support.wording import counted, listed

_RANGE = re.compile(r"([0-9]{1,30})\s*-\s*([0-9]{1,30})")
_UNLABELLED = "unsorted"  # as Phy calls it
#: With this many spikes in a trial, hardly any is empty by chance.
_BUSY = 10


def expand(wanted: Any, ids: Sequence[Id], kind: str) -> Any:
    """A text such as "3,7,10-20" as a list of ids. A range or a * takes those that match."""
    known = set(ids)
    if not isinstance(wanted, str) or as_id(wanted, kind) in known:
        return wanted
    chosen: list[Id | None] = []
    for word in filter(None, map(str.strip, wanted.split(","))):
        match = _RANGE.fullmatch(word)
        if "*" in word and word not in known:
            pattern = word.replace("[", "[[]")
            if not (within := [name for name in ids if fnmatchcase(str(name), pattern)]):
                raise InputError(f"No {kind} matches {word!r}. The ids are {listed(ids)}.")
            chosen += within
            continue
        if not match or word in known:
            chosen.append(as_id(word, kind))
            continue
        low, high = int(match[1]), int(match[2])
        within = [name for name in ids if isinstance(name, int) and low <= name <= high]
        if not within:
            raise InputError(f"There is no {kind} from {low} to {high}. The ids are {listed(ids)}.")
        chosen += within
    return list(dict.fromkeys(chosen))


def choose_units(source: Timeline | Record, units: Any, quality: Any) -> tuple[list[Id], list[str]]:
    """The ids of the wanted units, and notes on the others. Noise comes only on request."""
    ids = source.unit_ids
    spikes = np.bincount(source.unit_index, minlength=len(ids))
    kept = indexing.choose(expand(units, ids, "unit"), ids, "unit")[0]
    notes = []
    if others := len(ids) - len(kept):
        lost = counted(spikes.sum() - spikes[kept].sum(), "spike")
        notes.append(f"Left out {counted(others, 'unit')} ({lost}) that you did not select.")

    labels = source.labels.get("quality")
    grades = np.array([(label or _UNLABELLED).casefold() for label in labels or [None] * len(ids)])
    present = sorted(set(grades.tolist()))
    if quality is not None:
        unwanted = set(present) - _qualities(quality, present, labels is not None)
    else:
        usual = source.unwanted if isinstance(source, Timeline) else ("noise",)
        unwanted = set(usual if units is None or "*" in str(units) else ())
    for grade in sorted(unwanted):
        if (out := kept[grades[kept] == grade]).size:
            lost = counted(spikes[out].sum(), "spike")
            notes.append(f"Left out {counted(out.size, 'unit')} ({lost}) of quality {grade!r}.")
    kept = kept[~np.isin(grades[kept], list(unwanted))]
    if not kept.size:
        fix = f"To keep them, give {flag('quality', 'all')}." if quality is None else "Keep more."
        raise InputError(f"No unit is left. {' '.join(notes)} {fix}")
    return [ids[unit] for unit in kept], notes


def _qualities(quality: Any, present: list[str], labelled: bool) -> set[str]:
    if not np.iterable(quality):
        raise InputError(f"quality must be a label or a list of labels, but got {quality!r}.")
    wanted = {str(word).strip().casefold() for word in as_list(quality)}
    if "all" in wanted:
        return set(present)
    if not labelled:
        raise InputError(f"The file has no quality labels. Select by id, with {flag('units')}.")
    # A usual label may be absent from one session of many; any other is a slip.
    for word in sorted(wanted - {*present, "good", "mua", "noise", _UNLABELLED}):
        raise InputError(f"No unit has the quality {word!r}. {suggest(word, present)}")
    return wanted


def with_empty_trials(recording: Recording, wanted: Any) -> Recording:
    """Add the numbered trials that are `wanted` but have no spike, which a table cannot list."""
    known = [trial for trial in recording.trial_ids if isinstance(trial, int)]
    if not recording.has_trials or len(known) < recording.num_trials:
        return recording
    if wanted is None:
        skipped = max(known) - min(known) + 1 - len(known)
        note = (
            f"The trials' ids skip {counted(skipped, 'number')}. If those were recorded without a "
            f"spike, give {flag('trials', f'{min(known)}-{max(known)}')}."
        )
        return with_notes(recording, *[note] * (0 < skipped <= len(known)))
    asked = _numbers_in(wanted)
    if not (empty := sorted(asked.difference(known))):
        return recording
    listed_too = len(asked) - len(empty)
    named = f"{counted(len(empty), 'trial')} ({listed(empty, 4)})"
    if len(empty) > listed_too and (not listed_too or recording.num_spikes > _BUSY * len(known)):
        raise InputError(
            f"The file has no spike in {named}, which is most of those that you asked for. Its "
            f"trials run from {min(known)} to {max(known)}. Check the range."
        )
    if not recording.duration_stated or np.ptp(recording.durations) or np.ptp(recording.starts):
        raise InputError(
            f"The file has no spike in {named}, so their length is unknown. Give one for all "
            f"trials with {flag('duration')}, or do not ask for the empty ones."
        )
    trial_ids = sorted([*known, *empty])
    places, first = np.searchsorted(trial_ids, known), np.zeros(len(trial_ids), np.int64)
    padded = revise(
        recording,
        times=recording.times,
        trial_index=places[recording.trial_index],
        trial_ids=tuple(trial_ids),
        _parents=trial_ids,
        **{name: getattr(recording, name)[first] for name in ("durations", "starts", "_zeros")},
    )
    known_labels = recording.trial_labels.items()
    by_id = {name: dict(zip(known, own, strict=True)) for name, own in known_labels}
    padded = with_labels_by_id(padded, by_id)
    note = f"Kept {named} that you asked for, though they have no spike. They count as silence."
    return with_notes(padded, Note(note, "empty_trials", "warning"))


def _numbers_in(wanted: Any) -> set[int]:
    """The whole numbers among the wanted ids, and in their ranges."""
    numbers: set[int] = set()
    for word in as_list(wanted):
        if found := _RANGE.fullmatch(str(word).strip()):
            limits.check_count(int(found[2]) - int(found[1]), limits.TRIALS, "trials in that range")
            numbers.update(range(int(found[1]), int(found[2]) + 1))
        elif isinstance(number := as_id(word, "trial"), int):
            numbers.add(number)
    return numbers


def choose_time(recording: Recording, trials: Any, **others: Any) -> Recording:
    """The wanted trials, under the `others` of the arguments of `Recording.select`."""
    if all(choice is None for choice in (trials, *others.values())):
        return recording
    chosen = recording.select(trials=_with_parts(recording, trials), **others)
    notes, stop = list(recording.notes), others["stop"]
    if (seconds := recording.durations.sum() - chosen.durations.sum()) > 1e-9:
        lost = counted(recording.num_spikes - chosen.num_spikes, "spike")
        if dropped := len({*recording._parents} - {*chosen._parents}):
            lost += f", {counted(dropped, 'whole trial')}"
        notes.append(f"Left out {seconds:.6g} s ({lost}) that you did not select.")
    end = (recording.starts + recording.durations).max()
    if stop is not None and stop > end + 1e-9:
        notes.append(f"The recording ends at {end:.10g} s, before the stop at {stop:g} s.")
    return revise(chosen, notes=notes)


def _with_parts(recording: Recording, trials: Any) -> Any:
    """The ids of the wanted trials, where one that was split stands for all of its parts."""
    parts: dict[Id, list[Id]] = {}
    own_ids = set(recording.trial_ids)
    for parent, trial in zip(recording._parents, recording.trial_ids, strict=True):
        if parent not in own_ids:
            parts.setdefault(parent, []).append(trial)
    wanted = expand(trials, [*dict.fromkeys([*recording._parents, *recording.trial_ids])], "trial")
    if wanted is None or not parts:
        return wanted
    listed_ids = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    chosen = (own for each in listed_ids for own in parts.get(as_id(each, "trial") or each, [each]))
    return [*dict.fromkeys(chosen)]


def label_populations(recording: Recording, name: str) -> Recording:
    """The recording with one kind of label as its populations."""
    labels = all_labels(recording)
    matches = [name] if name in labels else [own for own in labels if is_named(own, name)]
    if not matches:
        raise InputError(f"The units have no label {name!r}. {suggest(name, labels)}")
    return revise(recording, populations=labels[matches[0]])
