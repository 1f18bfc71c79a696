"""How a recording's labels meet the circuits that ship, which need none."""

from latentpop.inference.request import stated_names
from latentpop.inference.roles import Roles
from latentpop.model.files import SHIPPED
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.support.notes import Note
from latentpop.support.wording import listed

#: Labels, in any case, that mark a unit as inhibitory without `inhibitory=`.
_INHIBITORY = ("i", "inh", "inhibitory")


def is_shipped(network: Network) -> bool:
    return any(network == Network.from_toml(name) for name in SHIPPED)


def label_for_shipped(
    recording: Recording, network: Network, types: Roles | None
) -> tuple[Recording, list[Note]]:
    """The recording with inhibitory units in I, if the circuit has one, and all others in E.

    A note says which labels that changed.
    """
    stated, named = stated_names(recording), types.inhibitory if types else ()
    homes = {
        label: "I"
        if "I" in network.populations and (label in named or label.lower() in _INHIBITORY)
        else "E"
        for label in stated
    }
    moves = [f"{label} in {home}" for label, home in homes.items() if label != home]
    if not moves:
        return recording, []
    labels = tuple(None if label is None else homes[label] for label in recording.populations)
    note = (
        f"The circuit has its own populations, so the labels were put into those: {listed(moves)}."
    )
    return revise(recording, populations=labels), [Note(note, "labels_moved")]
