"""The conditions of one preparation: several recordings, or the trials of one by their label."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.inference import request
from latentpop.model.network import Network, slots_of
from latentpop.recording import Recording, read
from latentpop.recording.ids import as_text
from latentpop.recording.options import as_list, flag
from latentpop.recording.presence import complete_part
from latentpop.recording.record import revise, with_notes
from latentpop.recording.trial_labels import find_label, trials_by
from latentpop.support import limits
from latentpop.support.notes import Note
from latentpop.support.wording import counted, listed

#: The kinds of unknown that may differ unless the user names others: the couplings, the drive, and
#: the strength of what comes from outside. The neurons' time constants and sizes are shared.
_VARYING = ("coupling", "threshold", "resting_potential", "input_gain", "stimulus_gain")


class Split(NamedTuple):
    """A split divides a `recording` into conditions, by the `label` of its trials."""

    recording: Recording
    label: str
    names: tuple[str, ...]  # of the conditions, the reference first

    def is_in(self, name: str) -> np.ndarray:
        """Return whether each trial (trials,) is in this condition."""
        return np.array([own == name for own in self.recording.trial_labels[self.label]])

    def trials_of(self, name: str) -> Recording:
        """Return a condition's trials, with all units."""
        return self.recording.select(trials=trials_by(self.recording, self.label)[name])

    def part(self, name: str) -> Recording:
        """Return a condition's trials, with the units that were observed in it."""
        own = self.trials_of(name)
        return own.select([u for u, s in zip(own.unit_ids, own.observed, strict=True) if s])

    def comparable(self) -> list[Recording]:
        """Return each condition's part without gaps, with only the units that all of those have.

        Otherwise a unit that is lost would pass for a change in the tissue.
        """
        parts = [self.part(name) for name in self.names]
        parts = [complete_part(part, part.populations)[0] for part in parts]
        firing = [{p.unit_ids[unit] for unit in np.flatnonzero(p.rates)} for p in parts]
        if not set.intersection(*firing):
            pairs = zip(self.names, parts, firing, strict=True)
            each = [
                f"{name} has {listed([u for u in p.unit_ids if u in own], 4) or 'none'}"
                for name, p, own in pairs
            ]
            raise InputError(
                f"The conditions have no unit in common that fires: {'; '.join(each)}. Units are "
                "matched by id, so sort the recordings together. Different preparations go into a "
                "study."
            )
        common = set.intersection(*(set(part.unit_ids) for part in parts))
        return [part.select([u for u in part.unit_ids if u in common]) for part in parts]


def names_of_files(paths: Sequence[str | os.PathLike[str]]) -> list[str]:
    """Name conditions by their files, or by their folders if the files have one name.

    >>> names_of_files(["a/0.1uM.csv.gz", "a/wash.nwb"]), names_of_files(["a/x.csv", "b/x.csv"])
    (['0.1uM', 'wash'], ['a', 'b'])
    """
    whole = [Path(os.path.abspath(os.path.expanduser(path))) for path in paths]
    stems = [p.name if p.is_dir() else Path(p.name.removesuffix(".gz")).stem for p in whole]
    folders = zip(*(reversed(path.parent.parts) for path in whole), strict=False)
    for names in (stems, *folders, [path.name for path in whole]):
        if len(set(names)) == len(paths):
            return list(names)
    raise InputError(
        f"The files {listed(paths)} do not name different conditions. Give each file once, and a "
        "name of its own."
    )


def gather(spikes: Any, by: str | None, reference: Any) -> Recording | Split:
    """Return the screened spikes, divided into conditions if they are several or `by` is given."""
    kinds = Recording | pd.DataFrame | str | os.PathLike
    if isinstance(spikes, list | tuple) and spikes and all(isinstance(s, kinds) for s in spikes):
        are_files = all(isinstance(each, str | os.PathLike) for each in spikes)
        names = names_of_files(spikes) if are_files else range(1, len(spikes) + 1)
        spikes = dict(zip(names, spikes, strict=True)) if len(spikes) > 1 else spikes[0]
    if isinstance(spikes, Mapping):
        recording, label = _joined(spikes, by)
        return _divide(recording, by or label, reference)
    if by is not None:
        return _divide(_screened(spikes, by), by, reference)
    if reference is not None:
        raise InputError(f"A reference needs conditions. Give several recordings, or {flag('by')}.")
    return request.as_recording(spikes)


def _screened(spikes: Any, by: str | None) -> Recording:
    is_file = isinstance(spikes, str | os.PathLike)
    return request.as_recording(read(spikes, by=by) if is_file else spikes)


def _joined(named: Mapping[Any, Any], by: str | None) -> tuple[Recording, str]:
    """Join recordings, and mark their trials and notes with their names. Also return the label."""
    parts = {as_text(name): _screened(spikes, by) for name, spikes in named.items()}
    if len(parts) < max(len(named), 1) or None in parts:
        raise InputError("Each condition needs a recording, and a name of its own.")
    notes = [
        note.reworded(f"In {name}: {note}") if isinstance(note, Note) else f"In {name}: {note}"
        for name, part in parts.items()
        for note in part.notes
    ]
    joined = revise(Recording.join(parts), notes=notes)
    label = "recording" if "condition" in joined.trial_labels else "condition"
    values = [name for name, part in parts.items() for _ in part.trial_ids]
    return joined.with_trial_labels({label: values}), label


def _divide(recording: Recording, by: str, reference: Any) -> Split:
    label = find_label(recording, by)
    groups = trials_by(recording, label)
    if len(groups) < 2:
        raise InputError(
            f"The label {label!r} has only one value, {listed(groups) or 'a blank'}, so there is "
            "nothing to compare. Give trials of a second condition, or another label."
        )
    if len(groups) > limits.CONDITIONS:
        raise InputError(
            f"The label {label!r} has {len(groups):,} values ({listed(groups, 4)}), and the limit "
            f"is {limits.CONDITIONS} conditions. Group them, or keep some with {flag('where')}."
        )
    first = next(iter(groups)) if reference is None else as_text(reference)
    if first is None or first not in groups:
        raise InputError(f"There is no condition {reference!r}. {suggest(str(reference), groups)}")
    if blank := recording.trial_labels[label].count(None):
        text = f"Left out {counted(blank, 'trial')} with no {label}."
        labelled = recording.select(where={label: list(groups)})
        recording = with_notes(labelled, Note(text, "unlabelled_trials", "warning"))
    return Split(recording, label, tuple(dict.fromkeys([first, *groups])))


def choose_varying(network: Network, vary: Any) -> list[str]:
    """Return the unknowns that may differ between conditions: those in `vary`, or the usual."""
    if not network.unknowns:
        raise InputError("The model has no unknowns, so nothing can differ. Give some a range.")
    if vary is None:
        usual = {slot.unknown for slot in slots_of(network) if slot.array in _VARYING}
        return [name for name in network.unknowns if name in usual or usual <= {None}]
    names = [word.strip() for text in as_list(vary) for word in str(text).split(",")]
    for name in names or [""]:
        if name not in network.unknowns:
            raise InputError(
                f"{flag('vary')} names {name!r}, which is not an unknown of the model. "
                f"{suggest(name, network.unknowns)}"
            )
    return [name for name in network.unknowns if name in names]


def notes_on(split: Split, comparable: Sequence[Recording]) -> Iterator[Note]:
    """Say which units and how much time were compared, and what one preparation cannot tell."""
    whole, common = split.recording, comparable[0].num_units
    if common < whole.num_units:
        share = sum(part.num_spikes for part in comparable) / whole.num_spikes
        yield Note(
            f"The contrasts use the {common} of {whole.num_units} units that were observed in "
            f"every condition, with {share:.0%} of the spikes. If the others fell silent and were "
            "not lost, the change is larger than it seems.",
            "common_units",
            "warning" if share < 0.9 else "remark",
        )
    seconds = sum(part.durations.sum() for part in comparable)
    if seconds < 0.999 * whole.durations.sum():
        yield Note(
            f"The contrasts use the {seconds:.6g} of {whole.durations.sum():.6g} s in which none "
            "of their units has a gap.",
            "complete_part",
            "warning",
        )
    labels = np.array(whole.trial_labels[split.label])
    if (labels[1:] != labels[:-1]).sum() < 3 * len(split.names):  # they are not interleaved
        yield Note(
            "A single preparation cannot tell a drug, or any other treatment, from the passing of "
            "time. That needs a study of several preparations, with a vehicle or a washout.",
            "passing_time",
        )
