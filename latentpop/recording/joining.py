"""Several recordings as one, whose units need not be the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.cropping import joint_clock
from latentpop.recording.ids import Id
from latentpop.recording.presence import with_gaps
from latentpop.recording.record import Record, all_labels


def join(parts: Sequence[Record], trial_ids: Sequence[Id], parents: Sequence[Id]) -> Record:
    """The parts' trials in turn. Units are matched by id, and unobserved where they are absent."""
    unit_ids = tuple(dict.fromkeys(unit for part in parts for unit in part.unit_ids))
    places = {unit: place for place, unit in enumerate(unit_ids)}
    homes = [np.array([places[unit] for unit in part.unit_ids]) for part in parts]
    firsts = np.cumsum([0, *(part.num_trials for part in parts)])
    gaps = [part.gaps.copy() for part in parts]
    for own, home, first in zip(gaps, homes, firsts, strict=False):
        own["unit"], own["trial"] = home[own["unit"]], own["trial"] + first
    labels = _labels(parts, unit_ids)
    per_trial = ("times", "durations", "starts", "_zeros")
    joined = Record(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in per_trial},
        unit_index=np.concatenate([h[p.unit_index] for h, p in zip(homes, parts, strict=True)]),
        trial_index=np.concatenate([part.trial_index + firsts[n] for n, part in enumerate(parts)]),
        gaps=np.concatenate(gaps),
        unit_ids=unit_ids,
        trial_ids=tuple(trial_ids),
        _parents=parents,
        has_trials=True,
        populations=tuple(labels.pop("population")),
        duration_stated=all(part.duration_stated for part in parts),
        is_screened=all(part.is_screened for part in parts),
        bin_width=max((part.bin_width for part in parts if part.bin_width), default=None),
        labels=labels,
        trial_labels={
            name: [own for p in parts for own in p.trial_labels.get(name, [None] * p.num_trials)]
            for name in dict.fromkeys(name for part in parts for name in part.trial_labels)
        },
        notes=[note for part in parts for note in part.notes],
    )
    trials = joint_clock(joined)[1]
    spans = np.column_stack([trials[firsts[:-1], 0], trials[firsts[1:] - 1, 1]])
    is_absent = np.array([~np.isin(np.arange(len(unit_ids)), home) for home in homes])
    absences = {unit: spans[own] for unit, own in enumerate(is_absent.T) if own.any()}
    return with_gaps(joined, absences)


def _labels(parts: Sequence[Record], unit_ids: Sequence[Id]) -> dict[str, list[Any]]:
    """Each unit's first label of each kind. Its population must be the same in every part."""
    known: dict[str, dict[Id, str]] = {"population": {}}
    for part in parts:
        for kind, labels in all_labels(part).items():
            for unit, label in zip(part.unit_ids, labels, strict=True):
                first = label and known.setdefault(kind, {}).setdefault(unit, label)
                if kind == "population" and first != label:
                    raise InputError(
                        f"Unit {unit!r} is in the population {first!r} and also in {label!r}. If "
                        "these are different neurons, give them different ids."
                    )
    return {kind: [labels.get(unit) for unit in unit_ids] for kind, labels in known.items()}
