"""What a method found: its fitted model, and the tables that describe that."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from latentpop.errors import FitWarning, InputError
from latentpop.inference import request
from latentpop.inference.bursts import opening_of, recorded_table, simulated_table
from latentpop.inference.fitted import Fitted
from latentpop.inference.stimuli.tables import Stimuli, check_stimuli
from latentpop.inference.stimuli.times import CLOCK, StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.recording.trial_labels import trials_by
from latentpop.support.notes import Note
from latentpop.support.wording import listed


class Stabilisation(NamedTuple):
    """This says whether a circuit is stabilised by inhibition."""

    verdict: Literal["stabilised by inhibition", "not stabilised by inhibition", "cannot tell"]
    probability: float | None  # None where the data cannot bear on it


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """These are the fields of `latentpop.Fit`, which describes them."""

    recording: Recording
    bin: float
    activity: pd.DataFrame
    parameters: pd.DataFrame
    units: pd.DataFrame
    converged: bool
    _fitted: Fitted
    notes: tuple[Note, ...] = ()
    is_default: bool = False
    stimuli: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    priors: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    heterogeneity: pd.DataFrame | None = None
    comparison: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    dynamics: pd.DataFrame | None = None
    correction: pd.DataFrame | None = None
    history: pd.DataFrame | None = None
    reference: pd.DataFrame | None = None
    evoked: pd.DataFrame | None = None
    stabilisation: Stabilisation | None = None
    hidden: pd.DataFrame | None = None
    _free_runs: pd.DataFrame | None = None  # the simulated columns of `bursts`

    @property
    def model(self) -> Network:
        """This is the network with its unknowns."""
        return self._fitted.model

    @property
    def bursts(self) -> pd.DataFrame:
        """This table has the rate, bursts and silences of the recorded units, with 90% bounds.

        The columns are `statistic,recorded,recorded_lower,recorded_upper`. A fitted network adds
        the same with `simulated`, from its free runs.
        """
        table = recorded_table(complete_part(self.recording)[0])
        return table if self._free_runs is None else table.merge(self._free_runs, on="statistic")

    def _activity_by(self, label: str, random: np.random.Generator) -> pd.DataFrame:
        """Infer the activity for each value of a label apart.

        What is locked to the trials' start is learnt from all the trials that are inferred
        together, which would draw the means of different conditions towards each other.
        """
        tables = []
        for trials in trials_by(self.recording, label).values():
            own = self.recording.select(trials=trials)
            tables.append(self._fitted_for(own).of_trials.activity(own, self.bin, random)[0])
        places = {trial: place for place, trial in enumerate(self.recording.trial_ids)}
        return pd.concat(tables).sort_values(
            "trial", key=lambda trials: trials.map(places), kind="stable", ignore_index=True
        )

    def _replicas(
        self, recording: Recording, count: int, random: np.random.Generator
    ) -> list[Recording]:
        """Draw the spikes of `count` free runs through the trials of `recording`, ignoring gaps."""
        runs = self._fitted_for(recording, warn=False).replicas(recording, count, random)
        return [replica.spikes for replica in runs]

    def _with_free_runs(self, count: int, seconds: float, random: np.random.Generator) -> Self:
        """Add the table of bursts of `count` free runs, through the recording's first `seconds`."""
        opening = opening_of(complete_part(self.recording)[0], seconds)
        return replace(self, _free_runs=simulated_table(self._replicas(opening, count, random)))

    def _fitted_for(
        self, recording: Recording, stimuli: Stimuli | None = None, *, warn: bool = True
    ) -> Fitted:
        """Return the fitted model for the units and the stimuli of another `recording`."""
        # As text, because one word among a file's ids turns its numbers into words too.
        places = {str(unit): place for place, unit in enumerate(self.recording.unit_ids)}
        if strangers := [unit for unit in recording.unit_ids if str(unit) not in places]:
            raise InputError(
                f"The fit has never seen the unit{'s' * (len(strangers) > 1)} "
                f"{listed(map(repr, strangers))}. Its units are {listed(places)}. "
                "Leave the others out, or fit again with them."
            )
        units = [places.pop(str(unit)) for unit in recording.unit_ids]
        if places and warn:
            warnings.warn(
                f"The new spikes do not list the units {listed(places)}, so these count as "
                "unrecorded. If they were silent, name them in Recording(unit_ids=...).",
                FitWarning,
                stacklevel=3,
            )
        return self._fitted.given(units, self._stimulus_times_for(recording, stimuli))

    def _stimulus_times_for(self, recording: Recording, stimuli: Stimuli | None) -> StimulusTimes:
        """Time the stimuli in a `recording`, by the given `stimuli` or else by the fit's own."""
        given = StimulusTimes.from_tables(check_stimuli(stimuli, recording), recording)
        request.check_stimulus_times(given, self.model)
        for name in self.stimuli.keys() - given.timings.keys():
            table = self.stimuli[name]
            known = {*map(str, self.recording._parents), *table.get("trial", ())}
            # A table that speaks for some of the trials says of the rest that they had none.
            is_by_trial = "trial" in table or CLOCK in table
            if is_by_trial and known.isdisjoint(map(str, recording._parents)):
                raise InputError(
                    f"The fit does not know when {name!r} came in these trials. "
                    "Give its times with stimuli= or --stimulus."
                )
        fitted = StimulusTimes.from_tables(self.stimuli, recording).timings
        return StimulusTimes({**fitted, **given.timings})
