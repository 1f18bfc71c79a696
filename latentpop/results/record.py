"""What a fit found, and what can be done with it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.errors import FitWarning, InputError
from latentpop.inference import notes, request
from latentpop.inference import tables as diagnostics
from latentpop.inference.bursts import recorded_table
from latentpop.inference.cell_types.stabilisation import Stabilisation
from latentpop.inference.markov import activity as exact
from latentpop.inference.markov.fitted import Smoother
from latentpop.inference.markov.fitted import score_spikes as score_exactly
from latentpop.inference.moments.fitted import FittedCircuit
from latentpop.inference.moments.hidden import infer_hidden
from latentpop.inference.options import DefaultFit
from latentpop.inference.particles.smoother import Ensemble, infer_activity, score_spikes
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.basis import response_table
from latentpop.inference.stimuli.tables import Stimuli, check_stimuli
from latentpop.inference.stimuli.times import CLOCK, StimulusTimes
from latentpop.inference.switching.fitted import Fitted
from latentpop.inference.tables import is_state_value
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.results import storage
from latentpop.simulation.run import Simulation, simulate
from latentpop.support.arguments import check_seed, whole
from latentpop.support.notes import Note
from latentpop.support.outputs import HIDDEN_STATE
from latentpop.support.spreadsheets import table_text


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The fields and the numerical methods of `latentpop.Fit`, which describes them."""

    recording: Recording
    model: Network
    bin: float
    activity: pd.DataFrame
    parameters: pd.DataFrame
    units: pd.DataFrame
    heterogeneity: pd.DataFrame | None
    comparison: pd.DataFrame | None
    converged: bool
    notes: tuple[Note, ...]
    _ensemble: Ensemble | Fitted | FittedCircuit
    is_default: bool = False
    stimuli: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    priors: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    traits: pd.DataFrame | None = None
    dynamics: pd.DataFrame | None = None
    correction: pd.DataFrame | None = None
    history: pd.DataFrame | None = None
    reference: pd.DataFrame | None = None
    evoked: pd.DataFrame | None = None
    stabilisation: Stabilisation | None = None
    hidden: pd.DataFrame | None = None
    _free_runs: pd.DataFrame | None = None  # the simulated columns of `bursts`
    _roles: Roles | None = None
    _default: DefaultFit | None = None  # beside a circuit of cell types

    @property
    def _of_trials(self) -> "Result":
        """The fit that infers the activity in single trials."""
        if self._default is None:
            return self
        return replace(
            self, model=self._default.model, _ensemble=self._default.fitted, _default=None
        )

    @property
    def _is_exact(self) -> bool:
        """Whether its activity comes from forward-backward, which has no Monte Carlo noise."""
        return isinstance(self._ensemble, Smoother)

    @property
    def _is_by_moments(self) -> bool:
        """Whether it is a network that was fitted by moments."""
        return isinstance(self._ensemble, FittedCircuit)

    @property
    def bursts(self) -> pd.DataFrame:
        """The rate, the bursts and the silences of the recorded units together, with 90% bounds.

        The columns are `statistic,recorded,recorded_lower,recorded_upper`. A fitted network adds
        the same with `simulated`, from its free runs.
        """
        table = recorded_table(complete_part(self.recording)[0])
        return table if self._free_runs is None else table.merge(self._free_runs, on="statistic")

    @property
    def network(self) -> Network:
        """The fitted circuit, with every value fixed at its estimate."""
        names, estimates = self.parameters["name"], self.parameters["estimate"]
        return self.model.fix(dict(zip(names, estimates, strict=True)))

    @property
    def draws(self) -> pd.DataFrame:
        """Draws from the posterior: one row each, and one column for each unknown."""
        return pd.DataFrame(self._ensemble.values, columns=list(self.model.unknowns), copy=True)

    @property
    def tradeoffs(self) -> pd.DataFrame:
        """`first,second,correlation` for pairs of unknowns that the data fix only together."""
        draws = self.draws
        return diagnostics.tradeoffs(draws[[name for name in draws if not is_state_value(name)]])

    @property
    def stimulus_responses(self) -> pd.DataFrame | None:
        """The time courses of stimuli as `stimulus,population,lag,width,estimate,lower,upper`.

        An event, or a unit of signal, gives that input (mV) from `lag` to `lag + width` s later.
        None if the model has no such stimulus.
        """
        return response_table(self.model, self.parameters)

    def infer(
        self,
        other: request.Spikes,
        *,
        bin: float | None = None,
        seed: int = 0,
        stimuli: Stimuli | None = None,
    ) -> pd.DataFrame:
        """The activity behind new spikes of the same units, as a table like `activity`.

        Nothing is refitted. A fitted unit that `other` does not list counts as unrecorded.
        `stimuli` gives their timing in the new trials, where it is not that given to the fit.
        """
        recording, model = _screened(other), self._of_trials.model
        width = request.check_bin(bin, recording, len(self.model.populations), self.bin)
        ensemble, random = (
            self._of_trials._ensemble_for(recording, stimuli),
            np.random.default_rng(check_seed(seed)),
        )
        with threadpool_limits(1):
            if isinstance(ensemble, Smoother):
                return exact.infer_activity(model, ensemble, recording, width)
            activity, too_close = infer_activity(model, ensemble, recording, width, random)
        for note in notes.on_spikes(recording, too_close):
            warnings.warn(note, FitWarning, stacklevel=2)
        return activity

    def infer_hidden(
        self,
        other: request.Spikes,
        *,
        bin: float | None = None,
        seed: int = 0,
        stimuli: Stimuli | None = None,
    ) -> pd.DataFrame:
        """The resources and the adaptation behind new spikes, as a table like `hidden`.

        The arguments are those of `infer`. Only a fit by moments has them.
        """
        if not self._is_by_moments:
            raise InputError(
                "Only a fit by moments infers resources and adaptation. Fit a circuit such as "
                'network="culture", or add method="moments".'
            )
        recording, random = _screened(other), np.random.default_rng(check_seed(seed))
        width = request.check_bin(bin, recording, len(self.model.populations), self.bin)
        ensemble = self._ensemble_for(recording, stimuli)
        assert isinstance(ensemble, FittedCircuit)
        with threadpool_limits(1):
            return infer_hidden(self.model, ensemble, ensemble.slow, recording, width, random)

    def infer_states(
        self, other: request.Spikes, *, bin: float | None = None, stimuli: Stimuli | None = None
    ) -> pd.DataFrame:
        """`trial,time,state_1,...`: the chance of each state of the input that switches, by bin.

        The arguments are those of `infer`. The states are those of `network`, in its order.
        """
        if not isinstance(self._ensemble, Fitted):
            raise InputError("This fit has no input that switches. Fit the default model for one.")
        recording, states = _screened(other), self._ensemble.design.states
        width = request.check_bin(bin, recording, states, self.bin)
        ensemble = self._ensemble_for(recording, stimuli)
        assert isinstance(ensemble, Fitted)
        with threadpool_limits(1):
            return exact.infer_states(self.model, ensemble, recording, width)

    def score(
        self, other: request.Spikes, *, seed: int = 0, stimuli: Stimuli | None = None
    ) -> float:
        """The log density (nats) of new spike times of the same units; higher is better."""
        recording = _screened(other)
        ensemble, random = (
            self._ensemble_for(recording, stimuli),
            np.random.default_rng(check_seed(seed)),
        )
        with threadpool_limits(1):
            if isinstance(ensemble, Smoother):
                return score_exactly(self.model, ensemble, recording)
            score, too_close = score_spikes(self.model, ensemble, recording, random)
        for note in notes.on_spikes(recording, too_close):
            warnings.warn(note, FitWarning, stacklevel=2)
        return score

    def simulate(self, duration: float, *, draw: int | None = None, **options: Any) -> Simulation:
        """Simulate the fitted circuit, or that of one row of `draws`.

        `options` are those of `latentpop.simulate`.
        """
        network, draws = self.network, self.draws
        if draw is not None:
            if whole(draw, "draw", 0) >= len(draws):
                raise InputError(f"draw must be below {len(draws)}, the number of draws.")
            network = self.model.fix(draws.iloc[draw].to_dict())
        return simulate(network, duration, **options)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data with one chain. They come from a guide, not from a sampler."""
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ: pip install arviz") from None
        if self.draws.empty:
            raise InputError("The model has no unknowns, so there are no draws to export.")
        chains = {name: column.to_numpy()[None] for name, column in self.draws.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chains)
        return arviz.from_dict({"posterior": chains})

    def _files(self) -> dict[str, str | bytes]:
        """What `Fit.save` writes beside the report."""
        tables = {"activity": self.activity, "parameters": self.parameters, "units": self.units}
        files = {f"{name}.csv": table_text(table) for name, table in tables.items()}
        files |= {} if self.hidden is None else {HIDDEN_STATE: table_text(self.hidden)}
        return {
            **files,
            "model.toml": self.network.to_text(),
            storage.NAME: storage.pack(vars(self)),
        }

    def summary(self) -> str:
        """The parameters, the comparisons and the notes as text."""
        # The states' own values and a large coupling matrix are too many to read.
        names = self.parameters["name"]
        is_coupling = names.str.contains(".coupling.", regex=False) if len(names) else names.isna()
        is_hidden = names.map(is_state_value).astype(bool) | is_coupling & (
            self.traits is not None and is_coupling.sum() > 9
        )
        tables = {
            "The hidden neurons, with 90% intervals": self.traits,
            "Parameters, with 90% intervals": self.parameters[~is_hidden],
            "Pairs that trade off": self.tradeoffs.head(6),
            "What differs between neurons": self.heterogeneity,
            "Held-out gain over independent units (0 populations)": self.comparison,
            "Beside the default model (gains in bits per spike)": self.reference,
            "Bursts and silences, beside free runs": None
            if self._free_runs is None
            else self.bursts,
        }
        parts = [repr(self)]
        for title, table in tables.items():
            if table is not None and len(table):
                parts.append(f"{title}:\n{table.to_string(index=False, float_format='%.4g')}")
        if self.notes:
            parts.append("\n".join(f"- {note}" for note in self.notes))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        members = self.units["population"].value_counts()
        populations = ", ".join(
            f"{name}: {members.get(name, 0)}" for name in self.model.populations
        )
        state = "converged" if self.converged else "NOT converged"
        return f"Fit({self.recording.durations.sum():g} s; units in {populations}; {state})"

    def _ensemble_for(
        self, recording: Recording, stimuli: Stimuli | None = None, *, warn: bool = True
    ) -> Ensemble | Fitted | FittedCircuit:
        # As text, because one word among a file's ids turns its numbers into words too.
        places = {str(unit): place for place, unit in enumerate(self.recording.unit_ids)}
        if strangers := [unit for unit in recording.unit_ids if str(unit) not in places]:
            raise InputError(
                f"The fit has never seen the unit{'s' * (len(strangers) > 1)} "
                f"{notes.listed(map(repr, strangers))}. Its units are {notes.listed(places)}. "
                "Leave the others out, or fit again with them."
            )
        units = [places.pop(str(unit)) for unit in recording.unit_ids]
        if places and warn:
            warnings.warn(
                f"The new spikes do not list the units {notes.listed(places)}, so these count as "
                "unrecorded. If they were silent, name them in Recording(unit_ids=...).",
                FitWarning,
                stacklevel=3,
            )
        stimulus_times = self._stimulus_times_for(recording, stimuli)
        return self._ensemble.of_units(units)._replace(stimulus_times=stimulus_times)

    def _stimulus_times_for(self, recording: Recording, stimuli: Stimuli | None) -> StimulusTimes:
        given = StimulusTimes.from_tables(check_stimuli(stimuli, recording), recording)
        request.check_stimulus_times(given, self.model)
        for name in self.stimuli.keys() - given.timings.keys():
            table = self.stimuli[name]
            known = {*map(str, self.recording._parents), *table.get("trial", ())}
            # A table that speaks for some of the trials says of the rest that they had none.
            if ("trial" in table or CLOCK in table) and known.isdisjoint(
                map(str, recording._parents)
            ):
                raise InputError(
                    f"The fit does not know when {name!r} came in these trials. "
                    "Give its times with stimuli= or --stimulus."
                )
        fitted = StimulusTimes.from_tables(self.stimuli, recording).timings
        return StimulusTimes({**fitted, **given.timings})


def _screened(spikes: request.Spikes) -> Recording:
    """The recording, with a warning for whatever is left out of it now, unknown to the caller."""
    recording = request.as_recording(spikes)
    seen = spikes.notes if isinstance(spikes, Recording) else ()
    for note in notes.from_reading(recording):
        if note not in seen:
            warnings.warn(note, FitWarning, stacklevel=3)
    return recording
