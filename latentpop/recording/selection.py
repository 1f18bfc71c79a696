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
from latentpop.recording.options import counted, flag, listed
from latentpop.recording.record import Record, revise
from latentpop.recording.tables.names import is_named
from latentpop.recording.timeline import Timeline

_RANGE = re.compile(r"([0-9]{1,30})\s*-\s*([0-9]{1,30})")
_UNLABELLED = "unsorted"  # as Phy calls it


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
    kept = indexing.choose(expand(units, ids, "unit"), ids, np.empty(0, np.int64), "unit")[0]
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
    words = quality.split(",") if isinstance(quality, str) else quality
    if not np.iterable(words):
        raise InputError(f"quality must be a label or a list of labels, but got {quality!r}.")
    wanted = {str(word).strip().casefold() for word in words}
    if "all" in wanted:
        return set(present)
    if not labelled:
        raise InputError(f"The file has no quality labels. Select by id, with {flag('units')}.")
    # A usual label may be absent from one session of many; any other is a slip.
    for word in sorted(wanted - {*present, "good", "mua", "noise", _UNLABELLED}):
        raise InputError(f"No unit has the quality {word!r}. {suggest(word, present)}")
    return wanted


def choose_time(
    recording: Recording, trials: Any, start: float | None, stop: float | None
) -> Recording:
    """The wanted trials, within the wanted range of the file's clock."""
    if trials is None and start is None and stop is None:
        return recording
    trials = expand(trials, recording.trial_ids, "trial")
    chosen = recording.select(trials=trials, start=start, stop=stop)
    notes = list(recording.notes)
    if (seconds := recording.durations.sum() - chosen.durations.sum()) > 1e-9:
        lost = counted(recording.num_spikes - chosen.num_spikes, "spike")
        if dropped := recording.num_trials - chosen.num_trials:
            lost += f", {counted(dropped, 'whole trial')}"
        notes.append(f"Left out {seconds:.6g} s ({lost}) that you did not select.")
    end = (recording.starts + recording.durations).max()
    if stop is not None and stop > end + 1e-9:
        notes.append(f"The recording ends at {end:.10g} s, before the stop at {stop:g} s.")
    return revise(chosen, notes=notes)


def label_populations(recording: Recording, name: str) -> Recording:
    """The recording with one kind of label as its populations."""
    labels = recording.labels
    labels |= {"population": recording.populations} if any(recording.populations) else {}
    matches = [name] if name in labels else [own for own in labels if is_named(own, name)]
    if not matches:
        raise InputError(f"The units have no label {name!r}. {suggest(name, labels)}")
    return revise(recording, populations=labels[matches[0]])
