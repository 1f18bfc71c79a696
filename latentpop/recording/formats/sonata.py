"""SONATA's spike files, which have a group of times and node ids for each population."""

from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.assembly import record_of
from latentpop.recording.coded import Coded
from latentpop.recording.formats.hdf5 import Store
from latentpop.recording.options import Options
from latentpop.recording.record import Record
from latentpop.recording.tables.names import unit_in
from latentpop.support import limits


def groups_of(store: Store) -> dict[str | None, Any]:
    """By population; files of before 2019 have one without a name. Empty for any other format."""
    top = store.find(store.root, "spikes")
    if not store.is_group(top):
        return {}
    groups = {None: top} | {name: store.find(top, name) for name in top}
    return {n: group for n, group in groups.items() if store.find(group, "timestamps") is not None}


def read(store: Store, options: Options) -> Record:
    times: list[np.ndarray] = []
    nodes, groups = [], groups_of(store)
    for group in groups.values():
        stamps = store.find(group, "timestamps")
        senders = store.find(group, "gids" if "gids" in group else "node_ids")
        limits.check_spikes(sum(map(len, times)) + (getattr(stamps, "size", 0) or 0))
        if senders is None or store.array(stamps).shape != (own := store.array(senders)).shape:
            raise InputError(f"{group.name} needs one node id for each time. Write it again.")
        stated = unit_in(f"in {ids.as_label(stamps.attrs.get('units'))}")
        times.append(options.with_unit(stated, stamps.name).or_unit("ms").seconds(stamps[()]))
        nodes.append(own.astype(np.int64))
    if not sum(map(len, times)):
        raise InputError("There are no spikes: the simulation recorded none.")
    units, notes = Coded.of(np.concatenate(nodes)), ["SONATA lists only the neurons that fired."]
    homes = Coded(np.arange(len(times)).repeat([*map(len, times)]), [*map(ids.as_label, groups)])
    if homes.by(units) is None:
        units = homes.joined(units, "unit")
        notes.append("The nodes' ids restart in each population, so they were joined with it.")
    labels = {"population": [ids.as_label(name) for name in homes.by(units) or ()]}
    return record_of(np.concatenate(times), units, None, options, labels, notes)
