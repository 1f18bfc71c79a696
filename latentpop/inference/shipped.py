"""The circuits that ship with latentpop have populations E and I, whatever the units' labels."""

from latentpop.inference.request import stated_names
from latentpop.inference.roles import Roles
from latentpop.model.files import SHIPPED
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.support.notes import Note
from latentpop.support.wording import listed


def is_shipped(network: Network) -> bool:
    """Say whether the network is "culture" or "cortex", unchanged."""
    return any(network == Network.from_toml(name) for name in SHIPPED)


def label_for_shipped(
    recording: Recording, network: Network, types: Roles | None
) -> tuple[Recording, list[Note]]:
    """Put the inhibitory units in I, if the circuit has one, and all other labelled units in E.

    Units are inhibitory if `types` or their label says so. A note lists the labels that changed.
    """
    stated, named = stated_names(recording), types.inhibitory if types else ()
    homes = dict.fromkeys(stated, "E")
    for label in stated if "I" in network.populations else ():
        if label in named or label.lower() in ("i", "inh", "inhibitory"):
            homes[label] = "I"
    moves = [f"{label} in {home}" for label, home in homes.items() if label != home]
    if not moves:
        return recording, []
    labels = tuple(None if label is None else homes[label] for label in recording.populations)
    text = f"The units were put into the circuit's own populations by label: {listed(moves)}."
    return revise(recording, populations=labels), [Note(text, "labels_moved")]
