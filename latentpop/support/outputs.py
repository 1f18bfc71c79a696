"""The kinds of result that are written into folders, and the files of each."""

from typing import NamedTuple

from latentpop.support.limits import CONDITIONS


class Output(NamedTuple):
    """One kind of result. It may replace an earlier one of its kind, and nothing else."""

    kind: str  # the record of a folder keeps this, and it completes "The folder holds ..."
    names: tuple[str, ...]


DEMO = Output("a demo", ("demo.png", "demo-spikes.csv", "demo-truth.csv", "demo-model.toml"))
SIMULATION = Output("a simulation", ("spikes.csv", "activity.csv", "units.csv", "model.toml"))
HIDDEN_STATE = "hidden-state.csv"
#: A circuit that was fitted across conditions has a page for each.
REPORTS = ("report.html", *(f"report-{place}.html" for place in range(2, CONDITIONS + 1)))
#: In the folder of a study's preparation, this says what was asked for, so that the study resumes.
STUDY_KEY = ".study-key"
FIT = Output(
    "a fit",
    (
        *("activity.csv", "parameters.csv", "units.csv", "model.toml", "fit.npz", *REPORTS),
        *(HIDDEN_STATE, "interactions.csv", "contrasts.csv", "changes.csv", "averages.csv"),
        STUDY_KEY,
    ),
)
STUDY = Output(
    "a study", ("contrasts.csv", "report.html", "preparations.csv", "preparation-contrasts.csv")
)
INFERENCE = Output("an inferred activity", ("activity.csv",))
PREDICTION = Output(
    "a prediction",
    (
        *("activity.csv", "prediction.png", "prediction.txt"),
        *("prediction-conditions.csv", "prediction-trials.csv"),
    ),
)
RESPONSE = Output(
    "a perturbation",
    (
        *("response-activity.csv", "response-average.csv", "response-onsets.csv"),
        *("response.txt", "response.png"),
    ),
)
CHECK = Output("a check", ("check.txt", "check.png", "check-folds.csv", "check-units.csv"))
VALIDATION = Output(
    "a validation",
    (
        *("validation.txt", "validation.png", "validation.csv", "validation-runs.csv"),
        *("validation-populations.csv", "validation-parameters.csv"),
    ),
)
