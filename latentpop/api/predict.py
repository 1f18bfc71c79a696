"""The `Prediction` that `Fit.predict` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.api.results import save_files
from latentpop.inference.tables import interval
from latentpop.report.wording import describe_stimuli
from latentpop.results.forecast import Protocol, forecast
from latentpop.results.record import Result
from latentpop.simulation.tables import activity_table
from latentpop.support import outputs
from latentpop.support.wording import counted, summary_text
from latentpop.validation import responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What a fitted circuit expects of an experiment. Make one with `Fit.predict`, or `check`.

    Attributes:
        activity: `trial,time,population,rate,lower,upper`, for each trial id of the stimuli; the
            mean rate (Hz) over repeats and posterior draws, and a 90% interval for that mean.
        single_trials: `trial,repeat,time,population,rate`; the realised activity of the single
            trials that were asked for, each from another draw in turn. Or None.
        conditions: the same as `activity`, with one trial for each distinct protocol. Given spikes,
            it has their mean rate as `recorded`, and as `scaled` to the predicted rate before the
            first onset. From `check`, it also has a `linear_filter` and a `glm`, scaled likewise.
        scores: `population,circuit`, and from `check` those two as well; the R² of the response
            from the first onset on, where predicting none scores 0. None without spikes.
        description: what was done, in a sentence.
        notes: sentences on what needs care.
        bin: seconds per bin.
    """

    activity: pd.DataFrame
    single_trials: pd.DataFrame | None
    conditions: pd.DataFrame
    scores: pd.DataFrame | None
    description: str
    notes: tuple[str, ...]
    bin: float
    _protocol: Protocol = field(repr=False)

    def summary(self) -> str:
        """Return each population's range of rates by protocol, the scores and the notes."""
        rates = self.conditions.groupby(["trial", "population"], sort=False)["rate"]
        extremes = rates.agg(initial="first", lowest="min", highest="max").reset_index().head(24)
        timings = map(self._protocol.stimulus_times.in_trial, extremes["trial"])
        extremes["stimuli"] = [describe_stimuli(each, self._protocol.duration) for each in timings]
        tables = {
            "The mean rate (Hz) under each protocol, which is named by its first trial": extremes,
            "R² of the predicted against the recorded response; a flat line scores 0": self.scores,
        }
        return summary_text(self.description, tables, self.notes)

    def plot(self) -> "Figure":
        """Plot the stimuli and each population's response, for up to six protocols."""
        from latentpop.report.evoked_plots import plot_protocols

        return plot_protocols(self.conditions, self._protocol, self.bin)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write activity.csv, and the rest as prediction.*, all of them or none."""
        contents = self.plot(), self.summary() + "\n", self.conditions, self.single_trials
        save_files(directory, outputs.PREDICTION, [self.activity, *contents])

    def __repr__(self) -> str:
        return f"Prediction({self.description.removesuffix('.')})"


def predict_protocol(
    fit: Result,
    protocol: Protocol,
    bin: float,
    seed: int,
    trials: int = 0,
    recorded: responses.Recorded | None = None,
    rivals: Mapping[str, np.ndarray] | None = None,
) -> Prediction:
    """Predict, and score that beside any `rivals`, which are (conditions, bins, populations)."""
    with threadpool_limits(1):
        means, single, notes = forecast(fit, protocol, bin, trials, np.random.default_rng(seed))
    (lower, upper), names = interval(means), fit.model.populations
    rate = means.clip(lower, upper).mean(0)  # winsorised, so that one wild draw cannot carry it off
    columns = {"rate": rate, "lower": lower, "upper": upper}
    condition = np.zeros(len(protocol.trial_ids), int)
    for place, members in enumerate(protocol.conditions):
        condition[members] = place

    def by_trial(columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        rows = {name: list(each[condition]) for name, each in columns.items()}
        return activity_table(protocol.trial_ids, names, bin, rows)

    activity, single_trials, scores = by_trial(columns), None, None
    if trials:
        single_trials = pd.concat([by_trial({"rate": each}) for each in single], ignore_index=True)
        single_trials.insert(1, "repeat", np.arange(trials).repeat(len(activity)))
    if recorded is not None:
        before, notes = responses.baseline_bins(protocol, bin), notes + recorded.notes
        columns["recorded"] = recorded.rates
        columns["scaled"] = responses.scale_to(rate, recorded, before)
        for name, rival in (rivals or {}).items():
            columns[name] = responses.scale_to(rate, recorded._replace(rates=rival), before)
        every = {"circuit": rate, **(rivals or {})}
        found = {name: responses.r_squared(each, recorded, before) for name, each in every.items()}
        scores = pd.DataFrame({"population": names, **found}).dropna(ignore_index=True)
    draws = counted(min(len(means), len(fit.draws)), "posterior draw")
    protocols = counted(len(protocol.conditions), "protocol")
    description = f"{protocols} of {protocol.duration:g} s, over {draws}."
    by_condition = {name: list(each) for name, each in columns.items()}
    conditions = activity_table(protocol.firsts, names, bin, by_condition)
    return Prediction(
        activity, single_trials, conditions, scores, description, tuple(notes), bin, protocol
    )
