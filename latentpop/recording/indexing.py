"""From the user's per-spike ids to positions in ordered lists of units and trials."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError, suggest
from latentpop.recording.coded import Coded
from latentpop.recording.ids import (
    Id,
    Locate,
    as_label,
    as_vector,
    at_position,
    distinct_ids,
    id_list,
    keyed_by_id,
    natural_order,
    required_ids,
)


def index_units(
    units: Any, populations: Any, unit_ids: Any, num_spikes: int
) -> tuple[NDArray[np.int64], tuple[Id, ...], tuple[str | None, ...]]:
    """Each spike's unit index (spikes,), the unit ids (units,) and their labels (units,)."""
    is_mapping = isinstance(populations, Mapping)
    labels = keyed_by_id(populations, "unit", "populations") if is_mapping else {}
    index, ids = _index_ids(_per_spike(units, "units", num_spikes), "unit", unit_ids, labels)
    if populations is not None and not is_mapping:
        own = Coded(*distinct_ids(_per_spike(populations, "populations", num_spikes), "population"))
        check_labels(own := own.renamed(own.values), Coded(index, ids))
        labels = dict(zip(ids, own.by(Coded(index, ids)) or (), strict=True))
    return index, ids, tuple(as_label(labels.get(unit)) for unit in ids)


def index_trials(
    trials: Any, duration: Any, trial_ids: Any, num_spikes: int
) -> tuple[NDArray[np.int64], tuple[Id, ...]]:
    """Each spike's trial index (spikes,) and the trial ids (trials,)."""
    declared = list(duration) if isinstance(duration, dict) else []
    if trials is not None:
        return _index_ids(_per_spike(trials, "trials", num_spikes), "trial", trial_ids, declared)
    _, ids = _index_ids(np.empty(0), "trial", trial_ids, declared)
    if len(ids) > 1 and num_spikes:
        raise InputError(
            f"{len(ids)} trials are declared, but the spikes have no trial ids. "
            "Give the trial of each spike too."
        )
    return np.zeros(num_spikes, dtype=np.int64), ids or (0,)


def choose(
    wanted: Any, ids: Sequence[Id], kind: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The positions of the wanted ids, and each id's position among those, or -1."""
    if wanted is None:
        return np.arange(len(ids)), np.arange(len(ids))
    if isinstance(wanted, set | frozenset):
        wanted = natural_order(id_list(list(wanted), kind, f"{kind}s"))
    elif isinstance(wanted, str) or not np.iterable(wanted):
        wanted = [wanted]
    kept = _positions(id_list(wanted, kind, f"{kind}s"), ids, kind, "this recording")
    if not kept.size:
        raise InputError(f"{kind}s is empty. Select at least one {kind}, or pass None for all.")
    renumbered = np.full(len(ids), -1, dtype=np.int64)
    renumbered[kept] = np.arange(kept.size)
    return kept, renumbered


def _per_spike(values: Any, name: str, num_spikes: int) -> NDArray[Any]:
    vector = as_vector(values, name)
    if vector.size != num_spikes:
        other = ", or a dict from unit id to label" if name == "populations" else ""
        raise InputError(
            f"{name} has length {vector.size}, but times has length {num_spikes}. "
            f"Give one entry per spike{other}."
        )
    return vector


def _positions(wanted: Iterable[Id], ids: Sequence[Id], kind: str, where: str) -> NDArray[np.int64]:
    """The position in `ids` of each wanted id. `where` names `ids` in the error."""
    position = {name: index for index, name in enumerate(ids)}
    found = []
    for name in wanted:
        if name not in position:
            raise InputError(f"There is no {kind} {name!r} in {where}. {_offer(name, ids)}")
        found.append(position[name])
    return np.array(found, dtype=np.int64)


def _offer(name: Id, ids: Sequence[Id]) -> str:
    # A similar spelling says nothing about which number was meant.
    if isinstance(name, str) and len(ids) <= 30:
        return suggest(name, map(str, ids))
    shown = ", ".join(map(repr, ids[:10])) or "none"
    return f"Its ids are: {shown}{f', ... ({len(ids)} in all)' if len(ids) > 10 else ''}."


def _index_ids(
    values: NDArray[Any], kind: str, listed: Any, declared: Iterable[Id]
) -> tuple[NDArray[np.int64], tuple[Id, ...]]:
    """Each spike's index (spikes,) into the ordered ids, and those ids.

    `listed` is the user's complete list of ids, or None. `declared` are ids that exist even if
    they have no spike.
    """
    codes, seen = required_ids(values, kind)
    name = f"{kind}_ids"
    ids = natural_order({*seen, *declared}) if listed is None else id_list(listed, kind, name)
    where = f"{name}, which must list every {kind}"
    _positions(declared, ids, kind, where)
    return _positions(seen, ids, kind, where)[codes], ids


def check_labels(labels: Coded, units: Coded, locate: Locate = at_position) -> None:
    """Refuse a unit that has two labels. Blanks say nothing."""
    if labels.by(units) is not None:
        return
    known: dict[Id, Id] = {}
    for first in np.sort(np.unique(units.paired(labels).codes, return_index=True)[1]):
        unit, name = units.values[units.codes[first]], labels.values[labels.codes[first]]
        if name is not None and known.setdefault(unit, name) != name:
            raise InputError(
                f"Unit {unit!r} is in population {str(known[unit])!r}, but in {str(name)!r} at "
                f"{locate(int(first))}. A unit has one population; if these are different "
                "neurons, give them different ids, or name both columns as those of the units."
            )
