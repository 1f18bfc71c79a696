"""The `JointFit` of a preparation's conditions."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.api.fitted import Fit
from latentpop.errors import FitWarning, InputError, suggest
from latentpop.inference import request
from latentpop.inference.changes import CIRCUIT
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.choice import METHODS
from latentpop.inference.conditions import Split
from latentpop.inference.joint import JointFindings
from latentpop.inference.options import Options
from latentpop.model.network import Network
from latentpop.recording import Recording, joining
from latentpop.recording.ids import as_text
from latentpop.results import storage
from latentpop.results.averages import average_table
from latentpop.results.exports import Exports
from latentpop.results.record import interactions_of
from latentpop.simulation.run import Simulation
from latentpop.support import outputs
from latentpop.support.files import write_folder
from latentpop.support.progress import unreported
from latentpop.support.spreadsheets import table_text
from latentpop.support.wording import listed, summary_text


class JointFit(JointFindings, Exports):
    """One fit across the conditions of a preparation. Make one with `fit` or `load`.

    The tables that a `Fit` has too gain a last column `condition`.

    Attributes:
        conditions: their names, the reference first.
        label: the label of the trials that holds those names.
        contrasts: `condition,name,estimate,lower,upper`, which is the condition less the reference
            with its 90% interval; the value in the `reference`; the `ratio` of the two with its
            bounds, where that has a meaning; the `probability` that an unknown changed; whether the
            `kind` is "circuit" or "statistic"; and a `flag`.
        changes: `condition,verdict,probability`; the unknowns whose change explains the data, or
            "no change", or "cannot tell". None unless a circuit was fitted.
        notes: as in a `Fit`. They include each verdict in words.
    """

    @cached_property
    def recording(self) -> Recording:
        """The spikes of all conditions."""
        parts = [part.recording for part in self._parts]
        ids = [trial for part in parts for trial in part.trial_ids]
        parents = [parent for part in parts for parent in part._parents]
        return Recording._sharing(joining.join(parts, ids, parents)).select(trials=self._trials)

    @property
    def bin(self) -> float:
        """The seconds per bin of `activity`."""
        return float(self._parts[0].bin)

    @property
    def converged(self) -> bool:
        """Whether the estimate settled."""
        return bool(self._parts[0].converged)

    @property
    def network(self) -> Network:
        """The fitted circuit in the reference, or the one model of all conditions."""
        return self._first.network

    @cached_property
    def activity(self) -> pd.DataFrame:
        """The activity in every trial."""
        return self._by_trial("activity")

    @property
    def hidden(self) -> pd.DataFrame | None:
        """The resources and the adaptation in every trial, if a circuit was fitted."""
        return None if self._first.hidden is None else self._by_trial("hidden")

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each shared unknown, with a blank condition, and the others' in each."""
        table = self._by_part("parameters")
        is_own = table["name"].isin(self.contrasts["name"][self.contrasts["kind"] == CIRCUIT])
        table["condition"] = table["condition"].where(is_own, "")
        return table.drop_duplicates(["name", "condition"], ignore_index=True)

    @property
    def units(self) -> pd.DataFrame:
        """The units' own values. In a circuit, those are fitted in each condition."""
        return self._by_part("units")

    @cached_property
    def interactions(self) -> pd.DataFrame | None:
        """How the populations vary together in each condition, or None if only one has units."""
        split, tables = Split(self.recording, self.label, self.conditions), {}
        for place, name in enumerate(self.conditions):
            part = self._parts[min(place, len(self._parts) - 1)]
            if (table := interactions_of(part, split.part(name))) is not None:
                tables[name] = table.assign(condition=name)
        return pd.concat(tables, ignore_index=True) if tables else None

    @property
    def _first(self) -> Fit:
        return self._parts[0]

    def _by_part(self, field: str) -> pd.DataFrame:
        names = self.conditions if len(self._parts) > 1 else [""]
        pairs = zip(self._parts, names, strict=True)
        return pd.concat(
            [getattr(p, field).assign(condition=n) for p, n in pairs], ignore_index=True
        )

    def _by_trial(self, field: str) -> pd.DataFrame:
        table, recording = self._by_part(field), self.recording
        places = pd.Index(recording.trial_ids).get_indexer(table["trial"])
        table["condition"] = pd.Index(recording.trial_labels[self.label])[places]
        return table.iloc[np.argsort(places, kind="stable")].reset_index(drop=True)

    def condition(self, name: str | None = None) -> Fit:
        """Return one condition as an ordinary fit, to infer, simulate, perturb or plot.

        Without a `name`, that is the reference of a circuit, or the default model of all trials.
        With one, the default model goes on from there on that condition alone, for some seconds.
        """
        first = self._first
        if name is None:
            return first
        if (own := as_text(name)) is None or own not in self.conditions:
            raise InputError(
                f"There is no condition {name!r}. {suggest(str(name), self.conditions)}"
            )
        if len(self._parts) > 1:
            return self._parts[self.conditions.index(own)]
        if not first.is_default or first._fitted.name != "switching":
            raise InputError("This model is the same in all conditions. Leave the condition out.")
        spikes = Split(first.recording, self.label, self.conditions).trials_of(own)
        options = Options(spikes, bin=first.bin, stimuli=first.stimuli, start=first)
        with threadpool_limits(1):
            found = METHODS["switching"](
                options, Checkpoint(), np.random.default_rng(0), unreported
            )
        return Fit(**vars(found))

    def infer(
        self, other: request.Spikes, *, condition: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Infer the activity behind new spikes of a `condition`, as `Fit.infer` does."""
        return self.condition(condition).infer(other, **options)

    def simulate(
        self, duration: float, *, condition: str | None = None, **options: Any
    ) -> Simulation:
        """Simulate the circuit of a `condition`, as `Fit.simulate` does."""
        return self.condition(condition).simulate(duration, **options)

    def plot(self, *, condition: str | None = None, **options: Any) -> Any:
        """Plot the activity above the spikes of a `condition`, as `Fit.plot` does."""
        return self.condition(condition).plot(**options)

    def average(self) -> pd.DataFrame:
        """Average the activity over the trials of each condition, as `Fit.average` does."""
        return average_table(self.activity, self.recording, self.bin, self.label)

    def summary(self) -> str:
        """Return the contrasts and the notes as text."""
        shown = [
            "condition",
            "name",
            "reference",
            "estimate",
            "lower",
            "upper",
            "ratio",
            "probability",
            "flag",
        ]
        title = f"Each condition less {self.conditions[0]}, with 90% intervals"
        tables = {title: self.contrasts[shown], "Between populations": self.interactions}
        return summary_text(repr(self), tables, self.notes)

    def report(self) -> str:
        """Run the quick checks, and return the text of report.html."""
        return self._page(0)

    def _page(self, place: int) -> str:
        from latentpop.report.changes import changes_of
        from latentpop.report.page import render_report
        from latentpop.validation.review import review

        part = self._parts[place]
        return render_report(part, review(part), changes_of(self, place))

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the files of a `Fit`, the contrasts and the averages, all of them or none."""
        write_folder(directory, outputs.FIT, self._files())

    def _files(self) -> dict[str, str | bytes]:
        names = ("contrasts", "changes", "activity", "parameters", "units", "interactions")
        tables = {f"{name}.csv": getattr(self, name) for name in names}
        tables[outputs.HIDDEN_STATE] = self.hidden
        tables["averages.csv"] = (
            self.average() if len(self._trials) > len(self.conditions) else None
        )
        return {
            **{name: table_text(table) for name, table in tables.items() if table is not None},
            **{outputs.REPORTS[place]: self._page(place) for place in range(len(self._parts))},
            "model.toml": self.network.to_text(),
            storage.NAME: storage.pack_joint(self),
        }

    def _repr_html_(self) -> str:
        from latentpop.report.changes import changes_of
        from latentpop.report.page import render_changes

        return render_changes(changes_of(self, 0))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"JointFit({listed(self.conditions[1:])} against {self.conditions[0]}; {state})"


def from_fields(fields: Mapping[str, Any]) -> Fit | JointFit:
    """Build a fit from the fields that `storage` read."""
    if "_parts" in fields:
        return JointFit(**{**fields, "_parts": [Fit(**part) for part in fields["_parts"]]})
    return Fit(**fields)


def load_one(source: Any, condition: str | None = None) -> Any:
    """Open a saved fit, and take one `condition` of a joint one. Anything else is left as it is."""
    if isinstance(source, str | PathLike):
        source = from_fields(storage.unpack(source))
    if not isinstance(source, JointFit):
        if condition is not None:
            raise InputError("--condition needs a fit across conditions. Leave it out.")
        return source
    if condition is None and len(source._parts) > 1:
        warnings.warn(
            f"The fit has the conditions {listed(source.conditions)}, and the first is used. Name "
            "another with --condition, or take fit.condition(name).",
            FitWarning,
            stacklevel=3,
        )
    return source.condition(condition)
