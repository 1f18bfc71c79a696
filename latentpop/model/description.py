"""The tables of a model, checked and taken apart into the numbers that they set."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from latentpop.errors import InputError, suggest
from latentpop.model import parameters as described
from latentpop.model.parameters import Parameter, Range
from latentpop.model.stimuli import STIMULUS_KEYS, Signal, parse_stimulus
from latentpop.model.switching import SWITCHING_KEYS, Chain, check_states, parse_chain
from latentpop.model.values import check_constraint, check_flag, check_table, is_list, parse_value
from latentpop.support import limits

SECTIONS = ("parameters", "populations", "coupling", "shared_inputs", "stimuli", "switching")
Tables = Mapping[str, Mapping[str, Any]]


class Slot(NamedTuple):
    """A slot is one number of the circuit: `factor`, or `factor` times the named unknown."""

    array: str
    position: tuple[int, ...]
    factor: float
    unknown: str | None
    parameter: Parameter


class Description:
    """A description is the checked content of a `Network`.

    Attributes:
        names: the populations, in order.
        tables: the tables in plain types, as a model file has them.
        places: for each value's name, its table and key within `tables`.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        """Read the `given` tables, which have an entry, perhaps None, for each of the SECTIONS."""
        self.slots: list[Slot] = []
        self.signals: list[Signal] = []
        self.chain: Chain | None = None
        self.unknowns: dict[str, Range] = {}
        self.places: dict[str, tuple[Any, Any]] = {}
        self.tables: dict[str, dict[str, Any]] = {section: {} for section in SECTIONS}
        self.names = tuple(check_table(given["populations"], "[populations]"))
        if not self.names:
            raise InputError("The model has no populations. Add a [populations.NAME] table.")

        def section(name: str, keys: Iterable[str] | None = None) -> Mapping[str, Any]:
            return _optional(given[name], f"[{name}]", keys)

        for name in ("populations", "shared_inputs", "stimuli"):
            limits.check_count(len(section(name)), limits.MODEL_PARTS, name)
        self._read_shared(section("parameters"))
        for index, (name, table) in enumerate(section("populations").items()):
            self._read_population(index, name, table)
        if all(keys.get("hidden") for keys in self.tables["populations"].values()):
            raise InputError("Every population is hidden. Remove that key from the recorded one.")
        for target, sources in section("coupling", self.names).items():
            self._read_coupling(target, sources)
        for index, (name, table) in enumerate(section("shared_inputs").items()):
            self._read_shared_input(index, name, table)
        for name, table in section("stimuli").items():
            self._read_stimulus(name, table)
        if given["switching"] is not None:
            self._read_switching(given["switching"])
        for slot in self.slots:
            if slot.array in described.TUNING and self.chain is None:
                raise InputError(
                    f"{self.names[slot.position[0]]}.{slot.array} describes the response to an "
                    "input that switches, and the model has none. Add [switching], or remove it."
                )

        used = {slot.unknown for slot in self.slots}
        for name in self.unknowns:
            if name not in used:
                raise InputError(f"The parameter {name!r} is never used. Refer to it or remove it.")

    def _read_shared(self, parameters: Mapping[str, Any]) -> None:
        for name, raw in parameters.items():
            value = parse_value(raw, f"parameters.{name}", None)
            if isinstance(value, str) or name.startswith("-"):
                raise InputError(
                    f"parameters.{name} must be a number or a range, under a name with no sign."
                )
            self._keep(name, value, self.tables["parameters"], name)

    def _keep(self, name: str, value: float | Range | str, table: Any, key: str | int) -> None:
        if name in self.places:
            raise InputError(f"Two values of the model are both called {name!r}. Rename one.")
        self.places[name] = (table, key)
        table[key] = value.table() if isinstance(value, Range) else value
        if isinstance(value, Range):
            self.unknowns[name] = value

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
            shared = self.tables["parameters"]
            if source not in shared:
                raise InputError(
                    f"{name} refers to {source!r}, which is not in [parameters]. "
                    f"{suggest(source, shared)} Numbers are written without quotes."
                )
            value = self.unknowns.get(source) or float(shared[source])
        check_constraint(value, sign, parameter, name)
        if isinstance(value, Range):
            self.slots.append(Slot(array, position, sign, source, parameter))
            return
        if array == "size":
            if not value.is_integer():
                raise InputError(f"{name} must be a whole number of neurons, not {value:g}.")
            if source == name:
                place[0][place[1]] = int(value)
        self.slots.append(Slot(array, position, sign * value, None, parameter))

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
        keys = [*described.SINGLE, *described.ADAPTATION, *described.RECOVERY]
        check_table(given, f"[populations.{name}]", [*keys, "recovery_modes", "hidden"])
        if "weight_spread" in given and "input_spread" in given:
            raise InputError(
                f"{name} has both weight_spread and input_spread, but a neuron has only one such "
                "factor. Keep weight_spread if it scales the coupling too, and else the other."
            )
        kept = self.tables["populations"].setdefault(name, {})
        self._read_keys(name, index, given, described.SINGLE, kept)
        if ("depression_use" in given) != ("depression_tau" in given):
            raise InputError(f"{name} needs both depression_use and depression_tau, or neither.")
        if "hidden" in given:
            kept["hidden"] = check_flag(given["hidden"], f"{name}.hidden")

        jumps, taus = self._read_traces(name, given, described.ADAPTATION, limits.MODEL_PARTS)
        if jumps != taus:
            raise InputError(f"{name} needs one adaptation_tau for each adaptation_jump.")
        most = limits.RECOVERY_TRACES
        jumps, taus, spreads = self._read_traces(name, given, described.RECOVERY, most)
        if jumps != taus:
            raise InputError(f"{name} needs one recovery_tau for each recovery_jump.")
        if spreads not in (0, jumps):
            raise InputError(f"{name} needs one recovery_spread for each recovery_jump, or none.")
        if "recovery_modes" in given:
            label, modes = f"{name}.recovery_modes", given["recovery_modes"]
            kept["recovery_modes"] = self._read_modes(label, index, modes, jumps)

    def _read_modes(self, label: str, index: int, given: Any, traces: int) -> list[list[Any]]:
        rows = [list(row) if is_list(row) else [] for row in given] if is_list(given) else [[]]
        if not traces or len(rows) != traces or any(len(row) != traces for row in rows):
            raise InputError(
                f"{label} needs a row for each of the {traces} recovery_jump values, "
                "with as many numbers in each."
            )
        return [
            self._read_list(row, f"{label}.{j + 1}", described.MODE, "modes", (index, j))
            for j, row in enumerate(rows)
        ]

    def _read_traces(
        self, name: str, given: Any, keys: Mapping[str, Parameter], most: int
    ) -> list[int]:
        """Read keys that hold one value or a list of them, and return how many each has."""
        index, kept, lengths = self.names.index(name), self.tables["populations"][name], []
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
        kept = self.tables["coupling"].setdefault(target, {})
        for source, raw in check_table(sources, f"[coupling.{target}]", self.names).items():
            position = (self.names.index(target), self.names.index(source))
            name = f"{target}.coupling.{source}"
            self._read_value(raw, name, described.COUPLING, (kept, source), "coupling", position)

    def _read_gains(
        self, name: str, given: Any, array: str, columns: int | range, kept: dict[str, Any]
    ) -> None:
        """Read a gain for each population that is reached, or a list for a range of `columns`."""
        if not given.get("gain"):
            raise InputError(
                f"{name} reaches no population. Add gain = {{ {self.names[0]} = 1.0 }} (mV)."
            )
        gains = kept.setdefault("gain", {})
        for target, raw in check_table(given["gain"], f"{name}.gain", self.names).items():
            label, row = f"{target}.gain.{name}", self.names.index(target)
            if isinstance(columns, int):
                self._read_value(raw, label, described.GAIN, (gains, target), array, (row, columns))
                continue
            is_sequence = isinstance(raw, list | tuple) and not isinstance(raw, Range)
            if not is_sequence or len(raw) != len(columns):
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
        kept = self.tables["shared_inputs"].setdefault(name, {})
        self._read_keys(name, index, given, described.SHARED_INPUT, kept)
        self._read_gains(name, given, "input_gain", index, kept)

    def _read_stimulus(self, name: str, given: Any) -> None:
        check_table(given, f"[stimuli.{name}]", [*STIMULUS_KEYS, "gain"])
        kept, signals = parse_stimulus(name, given)
        self.tables["stimuli"][name], first = kept, len(self.signals)
        self.signals += signals
        columns = range(first, len(self.signals)) if "lags" in kept else first
        self._read_gains(name, given, "stimulus_gain", columns, kept)

    def _read_switching(self, given: Any) -> None:
        check_table(given, "[switching]", SWITCHING_KEYS)
        dwell = list(given["dwell"]) if is_list(given.get("dwell")) else []
        known, self.chain = parse_chain(given, len(dwell))
        kept = self.tables["switching"]
        kept["dwell"] = self._read_list(dwell, "switching.dwell", described.DWELL, "dwell", ())
        kept.update(known)
        for key, parameter in (("level", described.LEVEL), ("profile", described.PROFILE)):
            for target, raw in _optional(given.get(key), f"switching.{key}", self.names).items():
                name, row = f"{target}.{key}", (self.names.index(target),)
                values = check_states(raw, name, len(dwell))
                read = self._read_list(values, name, parameter, key, row)
                kept.setdefault(key, {})[target] = read
        if not any(slot.array in ("level", "preference_spread") for slot in self.slots):
            raise InputError(
                f"[switching] reaches no population. Add level = {{ {self.names[0]} = [...] }}, "
                "with a value (mV) for each state."
            )


def _optional(table: Any, where: str, keys: Iterable[str] | None = None) -> Mapping[str, Any]:
    return check_table({} if table is None else table, where, keys)
