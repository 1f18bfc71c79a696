"""The protocol that every method returns, and all that the rest of latentpop knows of a method.

A `Fitted` is a model with draws of its unknowns and with its recorded units. It can be asked what
any spikes of those units imply, how likely they are, and what other spikes they might have fired.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.blocks import Blocks
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.support.notes import Note
from latentpop.support.progress import Progress

Arrays = Mapping[str, np.ndarray]


class Replica(NamedTuple):
    """A replica is one free run of a fitted model through the trials of a recording."""

    spikes: Recording  # of the recorded units
    activity: list[np.ndarray]  # for each trial, (steps, populations) in Hz
    step: float  # s


class Rehearsal(NamedTuple):
    """A rehearsal is a fit of the same kind that never saw some of the recording."""

    fitted: "Fitted"
    training: np.ndarray  # (spans, 3) the place of a trial, and a start and a stop (s) in it
    held_out: np.ndarray  # (spans, 3)


class Wording(NamedTuple):
    """These are the words in which the summary and the report describe a method."""

    model: str  # what is fitted, such as "A circuit"
    method: str  # how, such as "its moments"
    objective: str  # sentences on what `Fit.history` shows, and on when the fit has converged
    replicas: str = "the fitted circuit"  # what the checks simulate
    quick_activity: str = ""  # a sentence on how it differs from the reported activity
    unit_values: Mapping[str, str] = {}  # sentences on the columns of `Fit.units`


class Fitted(Protocol):
    """A fitted model has these members. Each `recording` must hold its units, in its order."""

    name: ClassVar[str]  # under which a saved fit knows the method
    wording: ClassVar[Wording]
    is_noisy: ClassVar[bool]  # whether its activity has Monte Carlo noise
    rehearsal: Rehearsal | None = None  # by which a report tests the activity, if there is one

    if TYPE_CHECKING:  # at run time, a property would keep a method from making these its fields

        @property
        def model(self) -> Network:
            """This is the network with its unknowns."""

        @property
        def values(self) -> np.ndarray:
            """These are distinct draws (draws, unknowns) from the posterior."""

        @property
        def stimulus_times(self) -> StimulusTimes:
            """This is when the stimuli came in each trial."""

    @property
    def of_trials(self) -> "Fitted":
        """This is the model that infers the activity in single trials, usually this very one."""
        return self

    @property
    def circuit_step(self) -> float | None:
        """This is the step (s) that predictions should not exceed, if the fit depends on one."""
        return None

    @abstractmethod
    def given(self, units: Sequence[int], stimulus_times: StimulusTimes) -> Self:
        """Return the model for the units at these places, under stimuli at these times."""

    @abstractmethod
    def activity(
        self, recording: Recording, bin: float, random: np.random.Generator, *, quick: bool = False
    ) -> tuple[pd.DataFrame, list[Note]]:
        """Infer a table like `Fit.activity`, with notes on any spikes that had to be left out.

        The `quick` activity is that by which checks judge the model. Its band may be rough.
        """

    def mean_rates(self) -> np.ndarray | None:
        """Return the rows (3, populations) of `Fit.mean_rates`, if the band takes them as known."""
        return None

    def hidden(self, recording: Recording, bin: float, random: np.random.Generator) -> pd.DataFrame:
        """Infer a table like `Fit.hidden`."""
        raise InputError(
            "Only a fit by moments infers resources and adaptation. Fit a circuit such as "
            'network="culture", or add method="moments".'
        )

    def states(self, recording: Recording, bin: float) -> pd.DataFrame:
        """Infer the table of `Fit.infer_states`."""
        raise InputError("This fit has no input that switches. Fit the default model for one.")

    @abstractmethod
    def log_likelihoods(
        self, recording: Recording, blocks: Blocks, random: np.random.Generator, progress: Progress
    ) -> np.ndarray:
        """Return the log density (blocks,) of the spike times in seconds, given earlier spikes."""

    @abstractmethod
    def dead_times(self) -> np.ndarray:
        """Return the shortest interval (units,), in seconds, that each unit can surely produce."""

    @abstractmethod
    def optimism(self, recording: Recording) -> float:
        """Estimate the nats that fitting added to the likelihood of the fitted `recording`."""

    @abstractmethod
    def rescaled_intervals(
        self, recording: Recording, random: np.random.Generator
    ) -> list[np.ndarray]:
        """Integrate each unit's hazard from spike to spike. A right model makes these Exp(1).

        Trials are laid end to end, since dropping the intervals that their ends cut would favour
        short ones.
        """

    @abstractmethod
    def replicas(
        self, recording: Recording, count: int, random: np.random.Generator
    ) -> Iterator[Replica]:
        """Run the model freely through the trials of `recording`, `count` times."""

    @abstractmethod
    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        """Return the arguments with which `latentpop.fit` would fit other spikes in the same way.

        `populations` is what was asked for if the model was made from the data, and else None.
        """

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return all but the model and the stimuli as plain arrays, for a saved fit."""

    @classmethod
    @abstractmethod
    def from_arrays(
        cls, arrays: Arrays, model: Network, units: int, stimulus_times: StimulusTimes
    ) -> Self:
        """Undo `to_arrays`. A ValueError refuses arrays that do not suit, as no kernel checks."""
