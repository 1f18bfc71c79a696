"""Which populations excite and which inhibit, and at which of them each stimulus is aimed."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from latentpop.errors import InputError, suggest
from latentpop.inference.request import stated_names
from latentpop.recording import Recording

Names = str | Sequence[str]


class Roles(NamedTuple):
    """These are the arguments of `latentpop.fit` of the same names, as lists."""

    excitatory: list[str]
    inhibitory: list[str]
    targets: dict[str, list[str]]


def check_roles(
    excitatory: Any, inhibitory: Any, targets: Any, recording: Recording, stimuli: Collection[str]
) -> Roles | None:
    """Check the roles against the units' labels and the `stimuli`; return None without any."""
    if targets is not None and not isinstance(targets, Mapping):
        raise InputError(
            'targets must be a dict from a stimulus to its population, such as {"light": "I"}.'
        )
    types = _as_names(excitatory, "excitatory"), _as_names(inhibitory, "inhibitory")
    aims = {name: _as_names(to, f"The target of {name!r}") for name, to in (targets or {}).items()}
    roles = Roles(*types, aims)
    if not any(roles):
        return None
    if both := [name for name in roles.excitatory if name in roles.inhibitory]:
        raise InputError(
            f"The population {both[0]!r} is named both excitatory and inhibitory. Choose one."
        )
    for stimulus, reached in roles.targets.items():
        if stimulus not in stimuli:
            known = f" {suggest(str(stimulus), stimuli)}" * bool(stimuli)
            raise InputError(
                f"There is a target for {stimulus!r}, but no stimulus of that name. Give its times "
                f"with stimuli= or --stimulus {stimulus}=FILE.csv.{known}"
            )
        if not reached:
            raise InputError(f"The target of {stimulus!r} names no population. Give one.")
    labels, stated = recording.populations, stated_names(recording)
    for name in chain(*types, *aims.values()):
        if name not in stated:
            fix = suggest(name, stated) if stated else "Add a population column to the spikes."
            raise InputError(f"No unit is in the population {name!r}. {fix}")
    if None in labels:
        raise InputError(
            f"Unit {recording.unit_ids[labels.index(None)]!r} has no population, and with cell "
            "types or targets every unit needs one. Label it, or leave it out."
        )
    return roles


def _as_names(given: Any, what: str) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a population's name or a list of them, not {given!r}.")
    return list(dict.fromkeys(names))
