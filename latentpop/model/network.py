"""The description of a circuit, from Python or from a TOML file."""

import copy
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from latentpop.errors import InputError, suggest
from latentpop.model.description import SECTIONS, Description, Slot, Tables
from latentpop.model.files import naming, read_tables
from latentpop.model.parameters import Range
from latentpop.model.stimuli import Signal
from latentpop.model.switching import Chain
from latentpop.model.values import check_number, check_table
from latentpop.support.files import write_folder
from latentpop.support.outputs import Output
from latentpop.support.wording import listed


class Network:
    """Populations of leaky integrate-and-fire neurons with escape noise, and their inputs.

    The arguments mirror the tables of a model file (see docs/model.md). A value is a number
    (known), `{"low": a, "high": b}` (unknown), or `"name"` / `"-name"` for an entry of
    `parameters`. `coupling[target][source]` is in mV.

    >>> neuron = {"tau_mem": 0.02, "resting_potential": 14.4, "threshold": {"low": 2, "high": 6}}
    >>> network = Network({"I": {"size": 200, **neuron}}, coupling={"I": {"I": -20}})
    >>> network
    Network(I: 200 neurons; unknown: I.threshold)
    >>> network.fix({"I.threshold": 3.7})
    Network(I: 200 neurons; all values known)
    """

    def __init__(
        self,
        populations: Tables,
        coupling: Tables | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        shared_inputs: Tables | None = None,
        stimuli: Tables | None = None,
        switching: Mapping[str, Any] | None = None,
    ) -> None:
        tables = (parameters, populations, coupling, shared_inputs, stimuli, switching)
        self._description = Description(dict(zip(SECTIONS, tables, strict=True)))

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> "Network":
        """Read a model file, or one that ships with latentpop: "culture" or "cortex"."""
        tables = read_tables(path)
        with naming(path):
            return cls.from_dict(tables)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> "Network":
        """Build a network from the tables of a model file, as `to_dict` returns them."""
        return cls(**{"populations": {}, **check_table(tables, "The model", SECTIONS)})

    def to_dict(self) -> dict[str, Any]:
        """Return the description as plain tables, which are yours to change."""
        tables = copy.deepcopy(self._description.tables)
        return {name: table for name, table in tables.items() if table}

    def to_text(self) -> str:
        """Return the content of a model file."""
        return tomli_w.dumps(self.to_dict())

    def to_toml(self, path: str | PathLike[str]) -> None:
        """Write a model file. It may replace only one that this method wrote, and nobody edited."""
        file = Path(path)
        output = Output("a model file", (file.name,))
        write_folder(file.parent, output, {file.name: self.to_text()})

    @property
    def populations(self) -> tuple[str, ...]:
        """These are the populations' names, in order."""
        return self._description.names

    @property
    def unknowns(self) -> dict[str, Range]:
        """These are the ranges of the unknowns, by name."""
        return dict(self._description.unknowns)

    def fix(self, values: Mapping[str, float]) -> "Network":
        """Return a copy in which the named values, unknown or not, are set to these numbers."""
        tables, places = copy.deepcopy((self._description.tables, self._description.places))
        # A pandas Series has items, but is no Mapping.
        given = dict(values.items()) if hasattr(values, "items") else values
        sizes = {slot.unknown for slot in self._description.slots if slot.array == "size"}
        for name, value in check_table(given, "The argument of fix").items():
            if name not in places:
                raise InputError(f"The model has no parameter {name!r}. {suggest(name, places)}")
            table, key = places[name]
            number = check_number(value, name)
            table[key] = round(number) if name in sizes else number
        return Network.from_dict({name: table for name, table in tables.items() if table})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        mine, theirs = self._description, other._description
        return mine.names == theirs.names and mine.tables == theirs.tables

    def __repr__(self) -> str:
        sizes = [slot for slot in self._description.slots if slot.array == "size"]
        parts = ", ".join(
            f"{name}: {'?' if size.unknown else int(size.factor)} neurons"
            for name, size in zip(self._description.names, sizes, strict=True)
        )
        unknown = f"unknown: {listed(self.unknowns, 12)}" if self.unknowns else "all values known"
        return f"Network({parts}; {unknown})"


def slots_of(network: Network) -> tuple[Slot, ...]:
    """Return a slot for every number that the description sets."""
    return tuple(network._description.slots)


def sizes_of(network: Network, values: Iterable[float]) -> list[float]:
    """Return the populations' sizes, given the `values` of the unknowns in their order."""
    named = dict(zip([None, *network.unknowns], [1.0, *values], strict=True))
    return [slot.factor * named[slot.unknown] for slot in slots_of(network) if slot.array == "size"]


def signals_of(network: Network) -> tuple[Signal, ...]:
    """Return what the stimuli's gains multiply, in the order of their slots."""
    return tuple(network._description.signals)


def chain_of(network: Network) -> Chain | None:
    """Return the order of the states in [switching], if the network has it."""
    return network._description.chain


def has_depression(network: Network) -> bool:
    """Return whether the output of any population is, or may be, depressed by its spikes."""
    return any(slot.array == "depression_use" and slot.factor for slot in slots_of(network))


def hidden_populations(network: Network) -> list[bool]:
    """Return for each population whether units without a label are kept out of it."""
    populations = network._description.tables["populations"]
    return [bool(keys.get("hidden")) for keys in populations.values()]


def has_switching_form(network: Network) -> bool:
    """Return whether the network has [switching] or recovery, as the default model does."""
    return any(slot.array in ("dwell", "recovery_jump") for slot in network._description.slots)
