"""A family's checked values and what follows from them alone, which is all that a run needs."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, Self, get_type_hints

import tomli_w

from latentpop.errors import InputError, suggest
from latentpop.families.fields import Count, Positive, checked
from latentpop.model.values import check_table


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters(ABC):
    """A `Family` without its two simulators, so that they can take it as an argument."""

    name: ClassVar[str]
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    size: Count = 1000
    time_unit: Positive = 1.0

    @abstractmethod
    def default_step(self, level: str) -> float:
        """The longest step at the level "micro" or "meso", in the family's time."""

    def check(self) -> None:  # noqa: B027  # optional
        """Raise an `InputError` if parameters that are each valid do not suit each other."""

    @property
    def populations(self) -> dict[str, int]:
        """The size of each population. Neurons are numbered through them in this order."""
        return {"all": self.size}

    def memory(self, level: str) -> float:
        """Roughly the bytes that the state needs, so that a hopeless job is refused at once."""
        return 400.0 * self.size

    @classmethod
    def preset(cls, preset: str, /, **changes: Any) -> Self:
        """The named preset, with any further `changes`."""
        if not isinstance(preset, str) or preset not in cls.presets:
            raise InputError(
                f"{cls.name} has no preset {preset!r}. {suggest(str(preset), cls.presets)}"
            )
        return cls(**{**cls.presets[preset], **changes})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with other values for the named parameters."""
        return dataclasses.replace(self, **changes)

    def to_text(self) -> str:
        """The content of a model file, with every value spelt out."""
        values = {
            key: value for key, value in dataclasses.asdict(self).items() if value is not None
        }
        return tomli_w.dumps({"family": self.name, **values})

    def describe(self) -> str:
        """The name, and the parameters that differ from the defaults."""
        changed = [
            f"{field.name} = {getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        ]
        return f"{self.name} ({', '.join(changed) or 'defaults'})"

    def __new__(cls, /, *_: Any, **values: Any) -> Self:
        check_table(values, f"The family {cls.name}", _annotations(cls))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        # A subclass may narrow the types of size and time_unit, but not widen them.
        for key, kind in (*_annotations(type(self)).items(), *_annotations(Parameters).items()):
            object.__setattr__(self, key, checked(getattr(self, key), kind, key))
        self.check()


@cache
def _annotations(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    if set(hints) - set(getattr(kind, "__dataclass_fields__", ())):
        raise TypeError(f"Put @dataclass(frozen=True, kw_only=True) above {kind.__name__}.")
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}
