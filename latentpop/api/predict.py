"""The `Prediction` that `Fit.predict` returns."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.inference import request
from latentpop.inference.notes import on_complete_part
from latentpop.inference.stimuli.tables import Stimuli
from latentpop.inference.tables import interval
from latentpop.recording.presence import complete_part
from latentpop.results.forecast import Protocol, forecast, plan_protocol
from latentpop.results.record import Result
from latentpop.simulation.tables import activity_table
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, positive, whole
from latentpop.support.files import write_folder
from latentpop.support.spreadsheets import table_text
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
        """Each population's lowest and highest rate by condition, the scores and the notes."""
        rates = self.conditions.groupby(["trial", "population"], sort=False)["rate"]
        extremes = rates.agg(first="first", lowest="min", highest="max").reset_index()
        tables = {
            "The mean rate (Hz), for the first trial of each protocol": extremes.head(24),
            "R² of the response against the recorded one; no response scores 0": self.scores,
        }
        parts = [self.description]
        for title, table in tables.items():
            if table is not None:
                parts.append(f"{title}:\n{table.to_string(index=False, float_format='%.3g')}")
        return "\n\n".join([*parts, "\n".join(f"- {note}" for note in self.notes)]).strip()

    def plot(self) -> "Figure":
        """The stimuli and each population's response, for up to six protocols."""
        from latentpop.report.evoked_plots import plot_protocols

        return plot_protocols(self.conditions, self._protocol, self.bin)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write activity.csv, and the rest as prediction.*, all of them or none."""
        image = io.BytesIO()
        self.plot().savefig(image, format="png", dpi=150)
        files: dict[str, str | bytes] = {
            "activity.csv": table_text(self.activity),
            "prediction.png": image.getvalue(),
            "prediction.txt": f"{self.summary()}\n",
            "prediction-conditions.csv": table_text(self.conditions),
        }
        if self.single_trials is not None:
            files["prediction-trials.csv"] = table_text(self.single_trials)
        write_folder(directory, outputs.PREDICTION, files)

    def __repr__(self) -> str:
        return f"Prediction({self.description.removesuffix('.')})"


def predict(
    fit: Result,
    stimuli: Stimuli,
    duration: float,
    spikes: request.Spikes | None,
    trials: int | None,
    bin: float | None,
    seed: int,
) -> Prediction:
    """`Fit.predict`, without its warnings."""
    protocol = plan_protocol(fit, stimuli, positive(duration, "duration"))
    width, count = request.check_width(bin), 0 if trials is None else whole(trials, "trials", 1)
    recorded = None
    if spikes is not None:
        given = request.as_recording(spikes)
        recording = complete_part(given, responses.homes_of(fit, given))[0]
        recorded = responses.record_responses(fit, recording, protocol, width)
        recorded.notes.extend(on_complete_part(given, recording, "The score uses"))
    return predict_protocol(fit, protocol, width, check_seed(seed), count, recorded)


def predict_protocol(
    fit: Result,
    protocol: Protocol,
    bin: float,
    seed: int,
    trials: int = 0,
    recorded: responses.Recorded | None = None,
    rivals: Mapping[str, np.ndarray] | None = None,
) -> Prediction:
    """`rivals` are other predictions (conditions, bins, populations), to be scored alongside."""
    with threadpool_limits(1):
        means, single, notes = forecast(fit, protocol, bin, trials, np.random.default_rng(seed))
    rate, (lower, upper), names = means.mean(0), interval(means), fit.model.populations
    columns = {"rate": rate, "lower": np.minimum(lower, rate), "upper": np.maximum(upper, rate)}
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
        columns |= {
            "recorded": recorded.rates,
            "scaled": responses.scale_to(rate, recorded, before),
        }
        for name, rival in (rivals or {}).items():
            columns[name] = responses.scale_to(rate, recorded._replace(rates=rival), before)
        every = {"circuit": rate, **(rivals or {})}
        found = {name: responses.r_squared(each, recorded, before) for name, each in every.items()}
        scores = pd.DataFrame({"population": names, **found}).dropna(ignore_index=True)
    description = (
        f"{len(protocol.conditions)} protocol{'s' * (len(protocol.conditions) > 1)} of "
        f"{protocol.duration:g} s, over {len(means)} posterior draws."
    )
    conditions = activity_table(
        protocol.firsts, names, bin, {k: list(v) for k, v in columns.items()}
    )
    return Prediction(
        activity, single_trials, conditions, scores, description, tuple(notes), bin, protocol
    )
