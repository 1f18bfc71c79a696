"""The protocol: a `Family` is given a `Run`, the plan of a trial, and returns an `Outcome`."""

import math
import warnings
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, Literal, NoReturn, Self, get_type_hints

import numpy as np
import tomli_w
import torch
from numpy.typing import ArrayLike

from latentpop.errors import FitWarning, InputError, suggest
from latentpop.families.fields import Count, Positive, checked
from latentpop.model.values import check_table

#: By the name of a preset, its changes to the defaults.
Presets = Mapping[str, Mapping[str, Any]]
_DRAWN_AT_ONCE = 2**17  # random numbers


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """A kind of network. Subclass it as a `@dataclass(frozen=True, kw_only=True)`.

    Every field is a parameter with a default, and is checked against its annotation (see
    `fields`). Inside a family, all times and rates are in its own unit of time.

    Attributes:
        name: the word for the family in files and on the command line.
        presets: named changes to the defaults.
        size: the number of neurons.
        time_unit: seconds per unit of the family's time.
    """

    name: ClassVar[str]
    presets: ClassVar[Presets] = {}

    size: Count = 1000
    time_unit: Positive = 1.0

    @abstractmethod
    def simulate_neurons(self, run: "Run") -> "Outcome":
        """Follow every neuron through one trial."""

    @abstractmethod
    def solve_population(self, run: "Run") -> "Outcome":
        """Solve the population equation for one trial."""

    @abstractmethod
    def default_step(self, level: str) -> float:
        """Return the longest step at the level "micro" or "meso", in the family's time."""

    def check(self) -> None:  # noqa: B027  # optional
        """Raise an `InputError` if parameters that are each valid do not suit each other."""

    @property
    def populations(self) -> dict[str, int]:
        """The size of each population. Neurons are numbered through them in this order."""
        return {"all": self.size}

    def memory(self, level: str) -> float:
        """Estimate the bytes that the state needs, so that a hopeless job is refused at once."""
        return 400.0 * self.size

    @classmethod
    def preset(cls, preset: str, /, **changes: Any) -> Self:
        """Return the named preset, with any further `changes`."""
        if not isinstance(preset, str) or preset not in cls.presets:
            raise InputError(
                f"{cls.name} has no preset {preset!r}. {suggest(str(preset), cls.presets)}"
            )
        return cls(**{**cls.presets[preset], **changes})

    def replace(self, /, **changes: Any) -> Self:
        """Return a copy with other values for the named parameters."""
        return replace(self, **changes)

    def to_text(self) -> str:
        """Return the content of a model file, with every value spelt out."""
        values = {key: value for key, value in asdict(self).items() if value is not None}
        return tomli_w.dumps({"family": self.name, **values})

    def describe(self) -> str:
        """Return the name, and the parameters that differ from the defaults."""
        changed = [
            f"{entry.name} = {getattr(self, entry.name)!r}"
            for entry in fields(self)
            if getattr(self, entry.name) != entry.default
        ]
        return f"{self.name} ({', '.join(changed) or 'defaults'})"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # With an inherited name, a saved file would run the parent's equations.
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __new__(cls, /, *_: Any, **values: Any) -> Self:
        check_table(values, f"The family {cls.name}", _annotations(cls))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        # A subclass may narrow the types of size and time_unit, but not widen them.
        for key, kind in (*_annotations(type(self)).items(), *_annotations(Family).items()):
            object.__setattr__(self, key, checked(getattr(self, key), kind, key))
        self.check()


@cache
def _annotations(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    if set(hints) - set(getattr(kind, "__dataclass_fields__", ())):
        raise TypeError(f"Put @dataclass(frozen=True, kw_only=True) above {kind.__name__}.")
    return {entry.name: hints[entry.name] for entry in fields(kind)}


@dataclass(frozen=True, eq=False)
class Run:
    """The plan of one trial. Every time here is in the family's own unit.

    Attributes:
        family: the family that runs.
        level: "micro" or "meso".
        step: the length of a step. A method that picks its own steps, or goes from event to
            event, still reports its rates on this grid.
        steps: how many steps to take.
        steps_per_bin: steps per bin of the result.
        observed: (units,) the numbers of the neurons whose spikes are kept, in rising order.
        seed: the user's seed.
        trial: counted from 0.
    """

    family: Family
    level: str
    step: float
    steps: int
    steps_per_bin: int
    observed: np.ndarray
    seed: int = 0
    trial: int = 0
    _warned: set[str] = field(default_factory=set, repr=False)

    @property
    def duration(self) -> float:
        """The end of the last step."""
        return self.steps * self.step

    @property
    def bins(self) -> int:
        """The number of bins, the last of which may be short."""
        return math.ceil(self.steps / self.steps_per_bin)

    def random(self, stream: str, *, fixed: bool = False) -> np.random.Generator:
        """Return a new numpy generator at the start of the named stream, the same at both levels.

        A `fixed` stream is also the same in every trial: use it for wiring and neurons' values.
        """
        key = (zlib.crc32(stream.encode()), 0 if fixed else self.trial + 1)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def generator(self, stream: str, *, fixed: bool = False) -> torch.Generator:
        """Return a new torch generator for the named stream, as `random` does for numpy."""
        return torch.Generator().manual_seed(int(self.random(stream, fixed=fixed).integers(2**63)))

    def noise(
        self,
        stream: str,
        size: int,
        kind: Literal["normal", "uniform", "exponential"] = "normal",
        dtype: torch.dtype = torch.float64,
    ) -> Iterator[torch.Tensor]:
        """Yield standard draws (size,) without end, made in batches. Take one with `next`."""
        random = self.random(stream)
        # numpy draws several times faster than torch on the CPU.
        draw = random.random if kind == "uniform" else getattr(random, f"standard_{kind}")
        while True:
            yield from torch.from_numpy(draw((max(_DRAWN_AT_ONCE // max(size, 1), 1), size))).to(
                dtype
            )

    def fail(self, time: float, cause: str, fix: str) -> NoReturn:
        """Stop with an error that names the time and the setting. `fix` is a sentence."""
        raise InputError(self._explain(time, cause, fix))

    def warn(self, time: float, cause: str, fix: str) -> None:
        """Warn with the message of `fail`, and go on. Each `fix` comes once per simulation."""
        if fix not in self._warned:
            self._warned.add(fix)
            warnings.warn(self._explain(time, cause, fix), FitWarning, stacklevel=2)

    def check_step(self, time: float, longest: float, reason: str) -> None:
        """Stop if the step is above `longest`. `reason` ends "the step is too long for ..."."""
        if not self.step <= longest * (1 + 1e-9):
            seconds = 0.99 * longest * self.family.time_unit  # still enough after rounding
            self.fail(
                time, f"the step is too long for {reason}", f"Set step to {seconds:.3g} s or less."
            )

    def check_finite(
        self, time: float, what: str, *values: float | np.ndarray | torch.Tensor
    ) -> None:
        """Stop if any of `values`, which `what` names, has overflowed."""
        if not all(np.isfinite(np.asarray(value)).all() for value in values):
            self.fail(time, f"{what} blew up", "Use a shorter step or weaker coupling.")

    def check_mass(self, time: float, mass: float, fix: str, tolerance: float = 1e-6) -> None:
        """Stop if a density's total `mass` is not 1."""
        self.check_finite(time, "the density", mass)
        if abs(mass - 1) > tolerance:
            self.fail(time, f"the density's mass is {mass:.7g} instead of 1", fix)

    def check_edge(self, time: float, mass: float, edge: str, fix: str, most: float = 1e-3) -> None:
        """Warn if the cells at the named `edge` of a grid hold more `mass` than `most`."""
        if mass > most:
            self.warn(time, f"{mass:.2%} of the neurons reached the grid's {edge}", fix)

    def _explain(self, time: float, cause: str, fix: str) -> str:
        unit = self.family.time_unit
        converted = f" ({time:.4g} in the family's time)" if unit != 1 and time else ""
        return (
            f"At {time * unit:.4g} s{converted}, {cause}. The setting is {self.family.describe()} "
            f"at level {self.level} with a step of {self.step * unit:.3g} s. {fix}"
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """One trial, in the family's own unit of time.

    Attributes:
        rates: (steps, populations), or (steps,) for one population; spikes per neuron and unit
            of time in each step.
        spikes: (spikes,) times and (spikes,) neurons' numbers, of the observed neurons. With None,
            the observed units fire as Poisson processes at their population's rate.
        neurons: by name, (size,) values that tell the neurons apart; they go in the units table.
        states: by name, a variable at the start of each bin (bins,) or of each step (steps,).
        final: by name, any arrays at the end of the trial, such as potentials or a density.
    """

    rates: np.ndarray
    spikes: tuple[np.ndarray, np.ndarray] | None = None
    neurons: Mapping[str, ArrayLike] = field(default_factory=dict)
    states: Mapping[str, ArrayLike] = field(default_factory=dict)
    final: Mapping[str, ArrayLike] = field(default_factory=dict)
