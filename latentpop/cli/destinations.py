"""Checks on `--out`, made before any long work, so that a command destroys nothing of value."""

from pathlib import Path

from latentpop.errors import InputError
from latentpop.support.files import check_folder

#: The files that each command writes.
OUTPUTS = {
    "demo": ("demo.png", "demo-spikes.csv", "demo-truth.csv", "demo-model.toml"),
    "simulate": ("spikes.csv", "activity.csv", "units.csv", "model.toml"),
    "fit": (
        "activity.csv",
        "parameters.csv",
        "units.csv",
        "model.toml",
        "fit.npz",
        "report.html",
        "hidden-state.csv",
    ),
    "infer": ("activity.csv",),
    "predict": (
        *("activity.csv", "prediction.png", "prediction.txt"),
        *("prediction-conditions.csv", "prediction-trials.csv"),
    ),
    "perturb": (
        *("response-activity.csv", "response-average.csv", "response-onsets.csv"),
        *("response.txt", "response.png"),
    ),
}


def check_destination(out: str, command: str, *inputs: str | None) -> Path:
    """The folder `out`, unless `command` cannot write there or would spoil what it holds.

    A command may replace its own earlier result, but no other command's and none of its `inputs`.
    """
    names = OUTPUTS[command]
    folder = check_folder(out, names)
    if command in ("demo", "perturb"):
        return folder  # its files have names of their own

    held = _held_result(folder)
    if held not in (None, command):
        kind = {"simulate": "simulation", "predict": "prediction"}.get(str(held), "fit")
        raise InputError(
            f"{folder} holds a {kind}, whose activity.csv {command} would replace. "
            "Choose another --out."
        )
    if command == "simulate" and held is None and (folder / "spikes.csv").exists():
        raise InputError(
            f"{folder / 'spikes.csv'} is not part of an earlier simulation, and simulate would "
            "replace it. Choose another --out."
        )
    outputs = [folder / name for name in names if (folder / name).exists()]
    for source in (Path(name).expanduser() for name in inputs if name):
        if source.exists() and any(source.samefile(output) for output in outputs):
            raise InputError(f"The result would replace the input {source}. Choose another --out.")
    return folder


def _held_result(folder: Path) -> str | None:
    """The command whose result of several files is in the folder, if any."""
    if (folder / "fit.npz").exists():
        return "fit"
    if all((folder / name).exists() for name in OUTPUTS["simulate"]):
        return "simulate"
    return "predict" if (folder / "prediction-conditions.csv").exists() else None
