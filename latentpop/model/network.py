"""The description of a circuit, from Python or from a TOML file."""

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from latentpop.errors import InputError, suggest
from latentpop.model import parameters as described
from latentpop.model.parameters import Parameter, Range
from latentpop.model.stimuli import STIMULUS_KEYS, Signal, parse_stimulus
from latentpop.model.switching import SWITCHING_KEYS, Chain, check_states, parse_chain
from latentpop.model.values import (
    check_constraint,
    check_number,
    check_table,
    is_list,
    parse_value,
)
from latentpop.support import limits

SECTIONS = ("parameters", "populations", "coupling", "shared_inputs", "stimuli", "switching")
_COMMENT = re.compile(rb"""^((?:[^#"'\n]|"[^"\\\n]*"|'[^'\n]*')*+)(#[^\r\n]*)""", re.MULTILINE)
Tables = Mapping[str, Mapping[str, Any]]


class Slot(NamedTuple):
    """One number of the circuit: `factor` itself, or `factor` times the unknown of that name."""

    array: str
    position: tuple[int, ...]
    factor: float
    unknown: str | None
    parameter: Parameter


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
        self._slots: list[Slot] = []
        self._signals: list[Signal] = []
        self._chain: Chain | None = None
        self._unknowns: dict[str, Range] = {}
        self._places: dict[str, tuple[Any, Any]] = {}
        self._tables: dict[str, dict[str, Any]] = {section: {} for section in SECTIONS}
        self._names = tuple(check_table(populations, "[populations]"))
        if not self._names:
            raise InputError("The model has no populations. Add a [populations.NAME] table.")

        parts = {"populations": populations, "shared_inputs": shared_inputs, "stimuli": stimuli}
        for section, table in parts.items():
            limits.check_count(len(_optional(table, f"[{section}]")), limits.MODEL_PARTS, section)

        self._read_shared(_optional(parameters, "[parameters]"))
        for index, name in enumerate(self._names):
            self._read_population(index, name, populations[name])
        for target, sources in _optional(coupling, "[coupling]", self._names).items():
            self._read_coupling(target, sources)
        for index, (name, given) in enumerate(_optional(shared_inputs, "[shared_inputs]").items()):
            self._read_shared_input(index, name, given)
        for name, given in _optional(stimuli, "[stimuli]").items():
            self._read_stimulus(name, given)
        if switching is not None:
            self._read_switching(switching)
        for slot in self._slots:
            if slot.array in described.TUNING and switching is None:
                raise InputError(
                    f"{self._names[slot.position[0]]}.{slot.array} describes the response to an "
                    "input that switches, and the model has none. Add [switching], or remove it."
                )

        used = {slot.unknown for slot in self._slots}
        for name in self._unknowns:
            if name not in used:
                raise InputError(f"The parameter {name!r} is never used. Refer to it or remove it.")

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> "Network":
        """Read a model file."""
        if not isinstance(path, str | PathLike):
            raise InputError(f"Expected the path of a model file, not a {type(path).__name__}.")
        try:
            with Path(path).expanduser().open("rb") as file:
                limits.check_size(
                    os.fstat(file.fileno()).st_size, limits.SMALL_FILE_BYTES, str(path)
                )
                content = file.read(limits.SMALL_FILE_BYTES)
        except OSError as error:
            raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
        try:
            text = _decode(content)
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path} is not UTF-8 text at line {line}. Save the model file as UTF-8."
            ) from None
        try:
            return cls.from_dict(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}.{_quote(text, error)}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (RecursionError, ValueError):
            raise InputError(
                f"{path} has tables nested too deeply, or a number too long, to be a model."
            ) from None

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> "Network":
        """Build a network from the tables of a model file, as `to_dict` returns them."""
        return cls(**{"populations": {}, **check_table(tables, "The model", SECTIONS)})

    def to_dict(self) -> dict[str, Any]:
        """The description as plain tables, which are yours to change."""
        return {name: copy.deepcopy(table) for name, table in self._tables.items() if table}

    def to_text(self) -> str:
        """The content of a model file."""
        return tomli_w.dumps(self.to_dict())

    def to_toml(self, path: str | PathLike[str]) -> None:
        """Write a model file."""
        try:
            Path(path).expanduser().write_text(self.to_text(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write the model file {path}: {error.strerror}.") from None

    @property
    def populations(self) -> tuple[str, ...]:
        """The populations' names, in order."""
        return self._names

    @property
    def unknowns(self) -> dict[str, Range]:
        """The range of each unknown, by name."""
        return dict(self._unknowns)

    def fix(self, values: Mapping[str, float]) -> "Network":
        """A copy in which the named values, unknown or not, are set to these numbers."""
        tables, places = copy.deepcopy((self._tables, self._places))
        # A pandas Series has items, but is no Mapping.
        given = dict(values.items()) if hasattr(values, "items") else values
        sizes = {slot.unknown for slot in self._slots if slot.array == "size"}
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
        return self._names == other._names and self._tables == other._tables

    def __repr__(self) -> str:
        sizes = [slot for slot in self._slots if slot.array == "size"]
        parts = ", ".join(
            f"{name}: {'?' if size.unknown else int(size.factor)} neurons"
            for name, size in zip(self._names, sizes, strict=True)
        )
        names = list(self._unknowns)
        shown = ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)
        unknown = f"unknown: {shown}" if names else "all values known"
        return f"Network({parts}; {unknown})"

    def _read_shared(self, parameters: Mapping[str, Any]) -> None:
        for name, raw in parameters.items():
            value = parse_value(raw, f"parameters.{name}", None)
            if isinstance(value, str) or name.startswith("-"):
                raise InputError(
                    f"parameters.{name} must be a number or a range, under a name with no sign."
                )
            self._keep(name, value, self._tables["parameters"], name)

    def _keep(self, name: str, value: float | Range | str, table: Any, key: str | int) -> None:
        if name in self._places:
            raise InputError(f"Two values of the model are both called {name!r}. Rename one.")
        self._places[name] = (table, key)
        table[key] = value._asdict() if isinstance(value, Range) else value
        if isinstance(value, Range):
            self._unknowns[name] = value

    def _read_value(
        self,
        raw: Any,
        name: str,
        parameter: Parameter,
        place: tuple[Any, str | int],
        array: str,
        position: tuple[int, ...],
    ) -> None:
        """Check one value, keep it at `place` in the tables, and add its slot."""
        value = parse_value(raw, name, parameter.usual)
        self._keep(name, value, *place)
        sign, source = 1.0, name
        if isinstance(value, str):
            sign, source = (-1.0, value[1:].strip()) if value.startswith("-") else (1.0, value)
            shared = self._tables["parameters"]
            if source not in shared:
                raise InputError(
                    f"{name} refers to {source!r}, which is not in [parameters]. "
                    f"{suggest(source, shared)} Numbers are written without quotes."
                )
            value = self._unknowns.get(source) or float(shared[source])
        check_constraint(value, sign, parameter, name)
        if isinstance(value, Range):
            self._slots.append(Slot(array, position, sign, source, parameter))
            return
        if array == "size":
            if not value.is_integer():
                raise InputError(f"{name} must be a whole number of neurons, not {value:g}.")
            if source == name:
                place[0][place[1]] = int(value)
        self._slots.append(Slot(array, position, sign * value, None, parameter))

    def _read_keys(
        self, name: str, index: int, given: Any, keys: Mapping[str, Parameter], kept: dict[str, Any]
    ) -> None:
        for key, parameter in keys.items():
            if key in given:
                place, array = (kept, key), described.ARRAYS.get(key, key)
                self._read_value(given[key], f"{name}.{key}", parameter, place, array, (index,))
            elif parameter.default is None:
                raise InputError(f"{name} needs {key}: the {parameter.meaning} ({parameter.unit}).")

    def _read_population(self, index: int, name: str, given: Any) -> None:
        single = described.POPULATION | described.TUNING | described.HOMEOSTASIS
        keys = [*single, *described.ADAPTATION, *described.RECOVERY, "recovery_modes"]
        check_table(given, f"[populations.{name}]", keys)
        if "weight_spread" in given and "input_spread" in given:
            raise InputError(
                f"{name} has both weight_spread and input_spread, but a neuron has only one such "
                "factor. Keep weight_spread if it scales the coupling too, and else the other."
            )
        kept = self._tables["populations"].setdefault(name, {})
        self._read_keys(name, index, given, single, kept)

        jumps, taus = self._read_traces(
            name, index, given, described.ADAPTATION, limits.MODEL_PARTS
        )
        if jumps != taus:
            raise InputError(f"{name} needs one adaptation_tau for each adaptation_jump.")
        jumps, taus, spreads = self._read_traces(
            name, index, given, described.RECOVERY, limits.RECOVERY_TRACES
        )
        if jumps != taus:
            raise InputError(f"{name} needs one recovery_tau for each recovery_jump.")
        if spreads not in (0, jumps):
            raise InputError(f"{name} needs one recovery_spread for each recovery_jump, or none.")
        if "recovery_modes" in given:
            kept["recovery_modes"] = self._read_modes(name, index, given["recovery_modes"], jumps)

    def _read_modes(self, name: str, index: int, given: Any, traces: int) -> list[list[Any]]:
        rows = [list(row) if is_list(row) else [] for row in given] if is_list(given) else [[]]
        if not traces or len(rows) != traces or any(len(row) != traces for row in rows):
            raise InputError(
                f"{name}.recovery_modes needs a row for each of the {traces} recovery_jump values, "
                "with as many numbers in each."
            )
        return [
            self._read_list(
                row, f"{name}.recovery_modes.{j + 1}", described.MODE, "modes", (index, j)
            )
            for j, row in enumerate(rows)
        ]

    def _read_traces(
        self, name: str, index: int, given: Any, keys: Mapping[str, Parameter], most: int
    ) -> list[int]:
        """Read keys that hold one value or a list of them, and return how many each has."""
        kept, lengths = self._tables["populations"][name], []
        for key, parameter in keys.items():
            raw = given.get(key, [])
            if not is_list(raw):
                self._read_value(raw, f"{name}.{key}", parameter, (kept, key), key, (index, 0))
                lengths.append(1)
                continue
            traces = list(raw)
            if len(traces) > most:
                raise InputError(
                    f"There are {len(traces):,} entries in {name}.{key}, and the limit is "
                    f"{most:,}. Use fewer traces."
                )
            lengths.append(len(traces))
            if traces:
                kept[key] = self._read_list(traces, f"{name}.{key}", parameter, key, (index,))
        return lengths

    def _read_list(
        self, entries: list[Any], name: str, parameter: Parameter, array: str, row: tuple[int, ...]
    ) -> list[Any]:
        """Read values that are named `name.1` and so on, and return the list that keeps them."""
        kept = [None] * len(entries)
        for j, raw in enumerate(entries):
            self._read_value(raw, f"{name}.{j + 1}", parameter, (kept, j), array, (*row, j))
        return kept

    def _read_coupling(self, target: str, sources: Any) -> None:
        kept = self._tables["coupling"].setdefault(target, {})
        for source, raw in check_table(sources, f"[coupling.{target}]", self._names).items():
            position = (self._names.index(target), self._names.index(source))
            name = f"{target}.coupling.{source}"
            self._read_value(raw, name, described.COUPLING, (kept, source), "coupling", position)

    def _read_gains(
        self, name: str, given: Any, array: str, columns: int | range, kept: dict[str, Any]
    ) -> None:
        """One gain for each population that is reached, or a list for a range of `columns`."""
        if not given.get("gain"):
            raise InputError(
                f"{name} reaches no population. Add gain = {{ {self._names[0]} = 1.0 }} (mV)."
            )
        gains = kept.setdefault("gain", {})
        for target, raw in check_table(given["gain"], f"{name}.gain", self._names).items():
            label, row = f"{target}.gain.{name}", self._names.index(target)
            if isinstance(columns, int):
                self._read_value(raw, label, described.GAIN, (gains, target), array, (row, columns))
                continue
            if (
                isinstance(raw, Range)
                or not isinstance(raw, list | tuple)
                or len(raw) != len(columns)
            ):
                raise InputError(
                    f"{label} must be a list of {len(columns)} values, one for each interval "
                    "between the lags."
                )
            course = gains[target] = [None] * len(raw)
            for j, column in enumerate(columns):
                where = (f"{label}.{j + 1}", described.RESPONSE, (course, j))
                self._read_value(raw[j], *where, array, (row, column))

    def _read_shared_input(self, index: int, name: str, given: Any) -> None:
        check_table(given, f"[shared_inputs.{name}]", [*described.SHARED_INPUT, "gain"])
        kept = self._tables["shared_inputs"].setdefault(name, {})
        self._read_keys(name, index, given, described.SHARED_INPUT, kept)
        self._read_gains(name, given, "input_gain", index, kept)

    def _read_stimulus(self, name: str, given: Any) -> None:
        check_table(given, f"[stimuli.{name}]", [*STIMULUS_KEYS, "gain"])
        kept, signals = parse_stimulus(name, given)
        self._tables["stimuli"][name], first = kept, len(self._signals)
        self._signals += signals
        columns = range(first, len(self._signals)) if "lags" in kept else first
        self._read_gains(name, given, "stimulus_gain", columns, kept)

    def _read_switching(self, given: Any) -> None:
        check_table(given, "[switching]", SWITCHING_KEYS)
        dwell = list(given["dwell"]) if is_list(given.get("dwell")) else []
        known, self._chain = parse_chain(given, len(dwell))
        kept = self._tables["switching"]
        kept["dwell"] = self._read_list(dwell, "switching.dwell", described.DWELL, "dwell", ())
        kept.update(known)
        for key, parameter in (("level", described.LEVEL), ("profile", described.PROFILE)):
            for target, raw in _optional(given.get(key), f"switching.{key}", self._names).items():
                name, row = f"{target}.{key}", (self._names.index(target),)
                values = check_states(raw, name, len(dwell))
                kept.setdefault(key, {})[target] = self._read_list(
                    values, name, parameter, key, row
                )
        if not any(slot.array in ("level", "preference_spread") for slot in self._slots):
            raise InputError(
                f"[switching] reaches no population. Add level = {{ {self._names[0]} = [...] }}, "
                "with a value (mV) for each state."
            )


def _optional(table: Any, where: str, keys: Iterable[str] | None = None) -> Mapping[str, Any]:
    return check_table({} if table is None else table, where, keys)


def _decode(content: bytes) -> str:
    """Text with plain line ends, in UTF-8 unless a byte-order mark says otherwise."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        # A comment may be in a Windows code page, since it changes nothing. A name may not.
        content = _COMMENT.sub(lambda m: m[1] + m[2].decode(errors="replace").encode(), content)
    return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def _quote(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The line that the error names, with any invisible characters spelt out."""
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    return f" The line reads {line[:100]!r}."


def slots_of(network: Network) -> tuple[Slot, ...]:
    """Every number that the description sets. For the layers above; not for users."""
    return tuple(network._slots)


def signals_of(network: Network) -> tuple[Signal, ...]:
    """What the stimuli's gains multiply, in the order of their slots. Likewise not for users."""
    return tuple(network._signals)


def chain_of(network: Network) -> Chain | None:
    """The order of the states in [switching], if the network has it. Likewise not for users."""
    return network._chain


def needs_exact_method(network: Network) -> bool:
    """Whether it has [switching] or recovery, which the joint probability does not cover."""
    return any(slot.array in ("dwell", "recovery_jump") for slot in network._slots)
