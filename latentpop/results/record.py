"""The part of `latentpop.Fit` that needs no report: its tables, and its use on new spikes."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.errors import FitWarning, InputError
from latentpop.inference import notes, request
from latentpop.inference.blocks import Blocks, without_close_spikes
from latentpop.inference.findings import Findings
from latentpop.inference.interactions import interaction_table
from latentpop.inference.stimuli.basis import response_table
from latentpop.inference.stimuli.tables import Stimuli
from latentpop.inference.tables import is_state_value, tradeoffs
from latentpop.model.network import Network, chain_of, signals_of
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.recording.trial_labels import find_label
from latentpop.results import storage
from latentpop.results.averages import average_table
from latentpop.results.exports import Exports
from latentpop.support.arguments import check_seed, whole
from latentpop.support.outputs import HIDDEN_STATE
from latentpop.support.progress import unreported
from latentpop.support.spreadsheets import table_text
from latentpop.support.threads import on_all_cores
from latentpop.support.wording import summary_text

if TYPE_CHECKING:
    from latentpop.simulation.run import Simulation


@dataclass(frozen=True, repr=False, eq=False)
class Result(Findings, Exports):
    """This adds the numerical methods of `latentpop.Fit` to a method's findings."""

    @property
    def network(self) -> Network:
        """The fitted circuit, with every value fixed at its estimate."""
        return self.model.fix(self.parameters.set_index("name")["estimate"])

    @property
    def draws(self) -> pd.DataFrame:
        """Draws from the posterior: one row each, and one column for each unknown."""
        return pd.DataFrame(self._fitted.values, columns=list(self.model.unknowns), copy=True)

    @property
    def mean_rates(self) -> pd.DataFrame | None:
        """A neuron's mean rate (Hz) with its 90% interval, as `population,estimate,lower,upper`.

        An error in it is one factor on all of `activity`, and the band there leaves it out. None
        for a fit by particles, whose band includes it.
        """
        if (rows := self._fitted.of_trials.mean_rates()) is None:
            return None
        columns = dict(zip(("estimate", "lower", "upper"), rows, strict=True))
        return pd.DataFrame({"population": self.model.populations, **columns})

    @cached_property
    def interactions(self) -> pd.DataFrame | None:
        """How each pair of populations varies together, or None if only one has units.

        The columns are `source,target,correlation,lower,upper,lag,lag_lower,lag_upper`, with 90%
        intervals. A positive lag (s) means that the source leads. Use this, and not a correlation
        of the inferred activities, which lean on the same states.
        """
        return interactions_of(self, self.recording)

    @property
    def tradeoffs(self) -> pd.DataFrame:
        """The pairs of unknowns that the data fix only together, as `first,second,correlation`."""
        draws = self.draws
        return tradeoffs(draws[[name for name in draws if not is_state_value(name)]])

    @property
    def stimulus_responses(self) -> pd.DataFrame | None:
        """The time courses of stimuli as `stimulus,population,lag,width,estimate,lower,upper`.

        An event, or a unit of signal, gives that input (mV) from `lag` to `lag + width` s later.
        None if the model has no such stimulus.
        """
        return response_table(self.model, self.parameters)

    def average(self, by: str | None = None) -> pd.DataFrame:
        """Average the activity over the trials that have each value of the label `by`, or over all.

        The columns are `[condition,]time,population,trials,rate,lower,upper`, with a 90% interval
        for the mean. Each value's trials are inferred anew, so that the others do not blur them.
        """
        if by is None:
            return average_table(self.activity, self.recording, self.bin, None)
        label = find_label(self.recording, by)
        with threadpool_limits(1):
            activity = self._activity_by(label, np.random.default_rng(0))
        return average_table(activity, self.recording, self.bin, label)

    def infer(
        self,
        other: request.Spikes,
        *,
        bin: float | None = None,
        seed: int = 0,
        stimuli: Stimuli | None = None,
    ) -> pd.DataFrame:
        """Infer the activity behind new spikes of the same units, as a table like `activity`.

        Nothing is refitted. A fitted unit that `other` does not list counts as unrecorded.
        `stimuli` gives their timing in the new trials, where it is not that given to the fit.
        """
        recording, random = _screened(other), np.random.default_rng(check_seed(seed))
        width = request.check_bin(bin, recording, len(self.model.populations), self.bin)
        fitted = self._fitted_for(recording, stimuli).of_trials
        with threadpool_limits(1):
            activity, cautions = fitted.activity(recording, width, random)
        for note in cautions:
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
        """Infer the resources and the adaptation behind new spikes, as a table like `hidden`.

        The arguments are those of `infer`. Only a fit by moments has them.
        """
        recording, random = _screened(other), np.random.default_rng(check_seed(seed))
        width = request.check_bin(bin, recording, len(self.model.populations), self.bin)
        with threadpool_limits(1):
            return self._fitted_for(recording, stimuli).hidden(recording, width, random)

    def infer_states(
        self, other: request.Spikes, *, bin: float | None = None, stimuli: Stimuli | None = None
    ) -> pd.DataFrame:
        """Infer the chance of each state of the input in each bin, as `trial,time,state_1,...`.

        The arguments are those of `infer`. The states are those of `network`, in its order.
        """
        recording, chain = _screened(other), chain_of(self.model)
        width = request.check_bin(bin, recording, len(chain.next) if chain else 1, self.bin)
        with threadpool_limits(1):
            return self._fitted_for(recording, stimuli).states(recording, width)

    def score(
        self, other: request.Spikes, *, seed: int = 0, stimuli: Stimuli | None = None
    ) -> float:
        """Return the log density (nats) of new spike times of the same units; higher is better."""
        recording, random = _screened(other), np.random.default_rng(check_seed(seed))
        fitted = self._fitted_for(recording, stimuli)
        kept = without_close_spikes(recording, fitted.dead_times())
        left_out = np.rint((recording.rates - kept.rates) * recording.observed).astype(np.int64)
        for note in notes.on_spikes(recording, left_out):
            warnings.warn(note, FitWarning, stacklevel=2)
        with threadpool_limits(1), on_all_cores():
            return float(fitted.log_likelihoods(kept, Blocks(kept), random, unreported).sum())

    def simulate(self, duration: float, *, draw: int | None = None, **options: Any) -> "Simulation":
        """Simulate the fitted circuit, or that of one row of `draws`.

        `options` are those of `latentpop.simulate`.
        """
        from latentpop.simulation.run import simulate

        network, draws = self.network, self.draws
        if draw is not None:
            if whole(draw, "draw", 0) >= len(draws):
                raise InputError(f"draw must be below {len(draws)}, the number of draws.")
            network = self.model.fix(draws.iloc[draw].to_dict())
        return simulate(network, duration, **options)

    def to_arviz(self) -> Any:
        """Return the `draws` as ArviZ data. Its one chain is no run of a sampler to diagnose."""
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
        """Return what `Fit.save` writes beside the report, by the name of each file."""
        tables = {"activity": self.activity, "parameters": self.parameters, "units": self.units}
        tables |= {
            "interactions": self.interactions,
            HIDDEN_STATE.removesuffix(".csv"): self.hidden,
        }
        files = {f"{name}.csv": table_text(own) for name, own in tables.items() if own is not None}
        return {**files, "model.toml": self.network.to_text(), storage.NAME: storage.pack(self)}

    def summary(self) -> str:
        """Return the parameters, the comparisons and the notes as text."""
        # The states' own values and a large coupling matrix are too many to read.
        names, most_couplings = self.parameters["name"], 9
        left_out = [name for name in names if is_state_value(name)]
        couplings = [name for name in names if ".coupling." in name]
        if self.traits is not None and len(couplings) > most_couplings:
            left_out += couplings
        bursts = None if self._free_runs is None else self.bursts
        tables = {
            "Mean rates (Hz), with 90% intervals that the band leaves out": self.mean_rates,
            "The hidden neurons, with 90% intervals": self.traits,
            "Parameters, with 90% intervals": self.parameters[~names.isin(left_out)],
            "Pairs that trade off": self.tradeoffs.head(6),
            "What differs between neurons": self.heterogeneity,
            "Held-out gain over independent units (0 populations)": self.comparison,
            "Beside the default model (gains in bits per spike)": self.reference,
            "Bursts and silences, beside free runs": bursts,
            "Between populations (do not correlate their activities)": self.interactions,
        }
        wording = self._fitted.wording
        opening = f"{self!r}\n{wording.model}, fitted by {wording.method}."
        return summary_text(opening, tables, self.notes, digits=4)

    def __repr__(self) -> str:
        members = self.units["population"].tolist()
        populations = ", ".join(f"{name}: {members.count(name)}" for name in self.model.populations)
        state = "converged" if self.converged else "NOT converged"
        return f"Fit({self.recording.durations.sum():g} s; units in {populations}; {state})"


def interactions_of(fit: Findings, recording: Recording) -> pd.DataFrame | None:
    """Tabulate `Fit.interactions` in these spikes of a fit's units, or return None."""
    homes = dict(zip(fit.recording.unit_ids, fit.units["population"], strict=True))
    complete, _ = complete_part(recording, [homes[unit] for unit in recording.unit_ids])
    members = [homes[unit] for unit in complete.unit_ids]
    if len(names := [name for name in fit.model.populations if name in members]) < 2:
        return None
    times = fit._stimulus_times_for(complete, None).with_those_of(fit.model)
    population = pd.Index(names).get_indexer(members)
    return interaction_table(complete, names, population, signals_of(fit.model), times)


def _screened(spikes: request.Spikes) -> Recording:
    """Screen the spikes, and warn of whatever that leaves out without the caller's knowledge."""
    recording = request.as_recording(spikes)
    seen = spikes.notes if isinstance(spikes, Recording) else ()
    for note in notes.from_reading(recording):
        if note not in seen:
            warnings.warn(note, FitWarning, stacklevel=3)
    return recording
