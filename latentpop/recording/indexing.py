"""From the user's per-spike ids to positions in ordered lists of units and trials."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError, suggest
from latentpop.recording import ids
from latentpop.recording.coded import Coded
from latentpop.recording.ids import Id, Locate, at_position
from latentpop.support.wording import listed


def index_units(
    units: Any, populations: Any, unit_ids: Any, num_spikes: int
) -> tuple[Coded, list[str | None]]:
    """Return the unit of each spike, and the population (units,) of each unit."""
    is_mapping = isinstance(populations, Mapping)
    labels = ids.keyed_by_id(populations, "unit", "populations") if is_mapping else {}
    found = _in_order(_per_spike(units, "unit", num_spikes), "unit", unit_ids, labels)
    if populations is not None and not is_mapping:
        check_labels(own := _per_spike(populations, "population", num_spikes), found)
        labels = dict(zip(found.values, own.by(found) or (), strict=True))
    return found, [ids.as_label(labels.get(unit)) for unit in found.values]


def index_trials(trials: Any, duration: Any, trial_ids: Any, num_spikes: int) -> Coded | None:
    """Return the trial of each spike, or None if nothing speaks of trials."""
    declared = list(duration) if isinstance(duration, dict) else []
    if trials is not None:
        return _in_order(_per_spike(trials, "trial", num_spikes), "trial", trial_ids, declared)
    names = _in_order(Coded.of(np.empty(0)), "trial", trial_ids, declared).values
    if num_spikes:
        check_one_trial(names)
    return Coded(np.zeros(num_spikes, np.int64), names) if names not in ([], [0]) else None


def check_one_trial(declared: Sequence[Id]) -> None:
    """Refuse several trials for spikes that have no trial ids."""
    if len(declared) > 1:
        raise InputError(
            f"{len(declared)} trials are declared, but the spikes have no trial ids. "
            "Give the trial of each spike too."
        )


def choose(
    wanted: Any, known: Sequence[Id], kind: str
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the positions of the wanted ids, and each known id's position among those, or -1."""
    if wanted is None:
        return np.arange(len(known)), np.arange(len(known))
    if isinstance(wanted, set | frozenset):
        wanted = ids.natural_order(ids.id_list(list(wanted), kind, f"{kind}s"))
    elif isinstance(wanted, str) or not np.iterable(wanted):
        wanted = [wanted]
    kept = _positions(ids.id_list(wanted, kind, f"{kind}s"), known, kind, "this recording")
    if not kept.size:
        raise InputError(f"{kind}s is empty. Select at least one {kind}, or pass None for all.")
    renumbered = np.full(len(known), -1, dtype=np.int64)
    renumbered[kept] = np.arange(kept.size)
    return kept, renumbered


def _per_spike(values: Any, kind: str, num_spikes: int) -> Coded:
    """Convert a list with an entry for each spike to ids, and each spelling only once."""
    vector = ids.as_vector(values, f"{kind}s")
    if vector.size != num_spikes:
        other = ", or a dict from unit id to label" if kind == "population" else ""
        raise InputError(
            f"{kind}s has length {vector.size}, but times has length {num_spikes}. "
            f"Give one entry per spike{other}."
        )
    try:
        column = Coded.of(vector)
    except TypeError:
        raise InputError(
            f"A {kind} must be named by a whole number or a word, not by a list or an array."
        ) from None
    return column.renamed(ids.one_form([ids.as_id(value, kind) for value in column.values]))


def _positions(wanted: Sequence[Id], known: Sequence[Id], kind: str, where: str) -> np.ndarray:
    """Return the position in `known` of each wanted id. `where` names those in the error."""
    position = {name: index for index, name in enumerate(known)}
    for name in wanted:
        if name not in position:
            raise InputError(f"There is no {kind} {name!r} in {where}. {_offer(name, known)}")
    return np.array([position[name] for name in wanted], dtype=np.int64)


def _offer(name: Id, known: Sequence[Id]) -> str:
    # A similar spelling says nothing about which number was meant.
    if isinstance(name, str) and len(known) <= 30:
        return suggest(name, map(str, known))
    return f"Its ids are: {listed(map(repr, known), 10) or 'none'}."


def _in_order(column: Coded, kind: str, given: Any, declared: Iterable[Id]) -> Coded:
    """Order the ids as in the user's complete list, if one is `given`, or else naturally.

    The `declared` ids exist even if they have no spike.
    """
    seen, name = [*declared, *column.required(kind).values], f"{kind}_ids"
    order = ids.natural_order({*seen}) if given is None else ids.id_list(given, kind, name)
    _positions(seen, order, kind, f"{name}, which must list every {kind}")
    return column.renamed(column.values, order)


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
