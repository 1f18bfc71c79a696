"""One trial as a family sees it: the clock, the random streams, and the ways to stop clearly."""

import math
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NoReturn

import numpy as np
import torch

from latentpop.errors import FitWarning, InputError
from latentpop.families.parameters import Parameters

_BLOCK = 2**17  # random numbers drawn at once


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

    family: Parameters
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
        """A new numpy generator at the start of the named stream, the same at both levels.

        A `fixed` stream is also the same in every trial: use it for wiring and neurons' values.
        """
        key = (zlib.crc32(stream.encode()), 0 if fixed else self.trial + 1)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def generator(self, stream: str, *, fixed: bool = False) -> torch.Generator:
        """Like `random`, for torch."""
        return torch.Generator().manual_seed(int(self.random(stream, fixed=fixed).integers(2**63)))

    def noise(
        self,
        stream: str,
        size: int,
        kind: Literal["normal", "uniform", "exponential"] = "normal",
        dtype: torch.dtype = torch.float64,
    ) -> Iterator[torch.Tensor]:
        """An endless series of standard draws (size,), made in blocks. Take one with `next`."""
        random = self.random(stream)
        # numpy draws several times faster than torch on the CPU.
        draw = random.random if kind == "uniform" else getattr(random, f"standard_{kind}")
        while True:
            yield from torch.from_numpy(draw((max(_BLOCK // max(size, 1), 1), size))).to(dtype)

    def fail(self, time: float, cause: str, fix: str) -> NoReturn:
        """Stop with an error that names the time and the setting. `fix` is a sentence."""
        raise InputError(self._explain(time, cause, fix))

    def warn(self, time: float, cause: str, fix: str) -> None:
        """Like `fail`, but go on. Each `fix` is offered once per simulation."""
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
        """Stop if a density's total `mass` is no longer 1."""
        self.check_finite(time, "the density", mass)
        if abs(mass - 1) > tolerance:
            self.fail(time, f"the density's mass is {mass:.7g} instead of 1", fix)

    def check_edge(self, time: float, mass: float, edge: str, fix: str, most: float = 1e-3) -> None:
        """Warn if the cells at the named `edge` of a grid hold more `mass` than `most`."""
        if mass > most:
            self.warn(time, f"{mass:.2%} of the neurons reached the grid's {edge}", fix)

    def _explain(self, time: float, cause: str, fix: str) -> str:
        unit = self.family.time_unit
        own = f" ({time:.4g} in the family's time)" if unit != 1 and time else ""
        return (
            f"At {time * unit:.4g} s{own}, {cause}. The setting is {self.family.describe()} at "
            f"level {self.level} with a step of {self.step * unit:.3g} s. {fix}"
        )
