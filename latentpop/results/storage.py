"""fit.npz: plain arrays and one JSON text, from which a fit is rebuilt exactly.

The file holds the `version` of its format, and `migrations` says how earlier ones differ. The
`description` is JSON as UTF-8 bytes: the model, the method's name, the ids, the small tables, the
priors' curves and the notes. The other arrays are the spikes and their clock; one
`stimulus_<place>_<column>` for each column of each stimulus; the activity's `bins` per trial, with
its columns and those of the hidden state in the tables' order; and what the method's `to_arrays`
names.

A fit across conditions has its own `description`, with the contrasts, and then all of the above for
each of its parts, under names that begin with `part_<place>_`.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.choice import FITTED
from latentpop.inference.findings import Findings, Stabilisation
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording.container import assemble
from latentpop.recording.record import GAP
from latentpop.results.migrations import migrate
from latentpop.simulation.tables import activity_table
from latentpop.support.notes import Note

if TYPE_CHECKING:
    from latentpop.inference.joint import JointFindings

NAME, VERSION = "fit.npz", 6
_HIDDEN = "hidden_"
_TABLES = (
    *("parameters", "units", "heterogeneity", "comparison", "traits", "dynamics", "correction"),
    *("history", "reference", "evoked", "_free_runs"),
)
_SPIKES = ("times", "unit_index", "trial_index", "durations", "starts", "_zeros", "gaps")
_ABOUT = ("unit_ids", "trial_ids", "has_trials", "populations", "duration_stated", "_parents")
_PLAIN = ("bin", "converged", "is_default")
_JOINT, _JOINT_TABLES = ("conditions", "label", "_trials"), ("contrasts", "changes")
_BAND = ("rate", "lower", "upper")
#: zipfile raises a RuntimeError for a flipped bit that marks an entry as encrypted.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError)


def pack(fit: Findings) -> bytes:
    """Return the content of the file."""
    return _zipped(_arrays_of(fit))


def pack_joint(fit: "JointFindings") -> bytes:
    """Return the content of the file of a fit across conditions."""
    description = {
        **{name: getattr(fit, name) for name in _JOINT},
        "tables": _plain_tables(fit, _JOINT_TABLES),
        "notes": [(note, note.code, note.severity) for note in fit.notes],
        "parts": len(fit._parts),
    }
    arrays = {
        f"part_{place}_{name}": array
        for place, part in enumerate(fit._parts)
        for name, array in _arrays_of(part).items()
    }
    return _zipped(_described(description) | arrays)


def _plain_tables(fit: Any, names: Sequence[str]) -> dict[str, Any]:
    tables = {name: getattr(fit, name) for name in names}
    return {name: None if own is None else own.to_dict("list") for name, own in tables.items()}


def _tables(description: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    tables = {name: description["tables"].get(name) for name in names}
    return {name: None if own is None else pd.DataFrame(own) for name, own in tables.items()}


def _described(description: Mapping[str, Any]) -> dict[str, Any]:
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    return {"version": VERSION, "description": text}


def _arrays_of(fit: Findings) -> dict[str, Any]:
    recording = fit.recording
    description = {
        "model": fit.model.to_dict(),
        "recording": {name: getattr(recording, name) for name in _ABOUT},
        "tables": _plain_tables(fit, _TABLES),
        "method": fit._fitted.name,
        "reading": {"notes": recording.notes, "labels": dict(recording._labels)},
        "trial_labels": recording.trial_labels,
        "bin_width": recording.bin_width,
        "stimuli": {name: list(table.columns) for name, table in fit.stimuli.items()},
        "priors": {name: np.array(curve).tolist() for name, curve in fit.priors.items()},
        "notes": [(note, note.code, note.severity) for note in fit.notes],
        "stabilisation": fit.stabilisation and fit.stabilisation._asdict(),
        **{name: getattr(fit, name) for name in _PLAIN},
    }
    hidden = pd.DataFrame() if fit.hidden is None else fit.hidden
    arrays: dict[str, Any] = dict(
        _described(description),
        bins=fit.activity.groupby("trial", sort=False).size() // len(fit.model.populations),
        **fit._fitted.to_arrays(),
        **{_HIDDEN + name: hidden[name].to_numpy(np.float32) for name in hidden.columns[3:]},
        **{name: getattr(recording, name) for name in _SPIKES},
        **{name: fit.activity[name] for name in _BAND},
    )
    for place, table in enumerate(fit.stimuli.values()):
        for name, column in table.items():
            arrays[f"stimulus_{place}_{name}"] = column.to_numpy(str if name == "trial" else float)
    return arrays


def _zipped(arrays: Mapping[str, Any]) -> bytes:
    # `np.savez_compressed` would take minutes for an hour of spikes, at its level of compression.
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    return content.getvalue()


def unpack(directory: str | PathLike[str], most_bytes: float = 16e9) -> dict[str, Any]:
    """Return the fields of the fit that was saved in a folder, unless it expands too far."""
    path = Path(directory).expanduser()
    path = path if path.name == NAME and not path.is_dir() else path / NAME
    if not path.is_file():
        raise InputError(f"There is no {path}. Give the folder into which a fit was saved.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            version = int(arrays["version"])
            expanded = sum(entry.file_size for entry in arrays.zip.infolist())
            if version <= VERSION and expanded <= most_bytes:
                return _rebuild(arrays)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(
            f"{path} does not fit in this machine's memory, or is damaged. Open it on a larger one."
        ) from None
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, or was not written by latentpop. Copy it again, or fit again."
        ) from None
    if version <= VERSION:
        raise InputError(
            f"{path} expands to {expanded / 1e9:.3g} GB, and the limit is {most_bytes / 1e9:g} GB. "
            "Fit a shorter part, or use wider bins."
        )
    raise InputError(
        f"{path} has format version {version}, from a newer latentpop; this one reads up to "
        f"{VERSION}. Upgrade latentpop."
    )


def _check_spikes(spikes: Mapping[str, np.ndarray], units: int, trials: int) -> None:
    """Refuse spikes or gaps outside the recording, since the compiled filters check no index."""
    times, unit, trial, durations, starts, zeros, gaps = (spikes[name] for name in _SPIKES)
    rounding = 1e-4  # s
    is_whole = (
        gaps.dtype == GAP
        and ((gaps["unit"] >= 0) & (gaps["unit"] < units)).all()
        and ((gaps["trial"] >= 0) & (gaps["trial"] < trials)).all()
        and durations.shape == starts.shape == zeros.shape == (trials,)
        and times.shape == unit.shape == trial.shape
        and np.isfinite(durations).all()
        and ((unit >= 0) & (unit < units) & (trial >= 0)).all()
        and ((times > -rounding) & (times < durations[trial] + rounding)).all()
    )
    if not is_whole:
        raise ValueError("spikes outside the recording")


def _rebuild(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    description = json.loads(arrays["description"].tobytes())
    if "parts" in description:
        return _rebuild_joint(description, arrays)
    description, arrays = migrate(int(arrays["version"]), description, arrays)
    model = Network.from_dict(description["model"])
    about = {k: tuple(v) if isinstance(v, list) else v for k, v in description["recording"].items()}
    spikes = {name: arrays[name] for name in _SPIKES}
    _check_spikes(spikes, len(about["unit_ids"]), len(about["trial_ids"]))
    recording = assemble(
        **{name: about[name] for name in _ABOUT},
        **spikes,
        bin_width=description.get("bin_width"),
        trial_labels=description.get("trial_labels", {}),
        is_screened=True,
        **{name: description["reading"][name] for name in ("notes", "labels")},
    )
    stimuli = {
        name: pd.DataFrame({column: arrays[f"stimulus_{place}_{column}"] for column in columns})
        for place, (name, columns) in enumerate(description["stimuli"].items())
    }
    stimulus_times = StimulusTimes.from_tables(stimuli, recording)
    kind, verdict = FITTED[description["method"]], description.get("stabilisation")
    cuts, count = np.cumsum(arrays["bins"])[:-1], len(model.populations)

    def by_bin(names: Sequence[str]) -> pd.DataFrame:
        columns = {
            name.removeprefix(_HIDDEN): np.split(arrays[name].reshape(-1, count), cuts)
            for name in names
        }
        return activity_table(recording.trial_ids, model.populations, description["bin"], columns)

    hidden = [name for name in arrays if name.startswith(_HIDDEN)]
    return {
        "recording": recording,
        **{name: description[name] for name in _PLAIN},
        "activity": by_bin(_BAND),
        "hidden": by_bin(hidden) if hidden else None,
        **_tables(description, _TABLES),
        "notes": tuple(Note(*note) for note in description["notes"]),
        "_fitted": kind.from_arrays(arrays, model, recording.num_units, stimulus_times),
        "stimuli": stimuli,
        "stabilisation": verdict and Stabilisation(**verdict),
        "priors": {name: tuple(np.array(curve)) for name, curve in description["priors"].items()},
    }


def _rebuild_joint(description: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    conditions, label, trials = (description[name] for name in _JOINT)
    if description["parts"] not in (1, len(conditions)) or len(conditions) < 2:
        raise ValueError("other parts than conditions")
    prefixes = [f"part_{place}_" for place in range(description["parts"])]
    parts = [
        _rebuild({name.removeprefix(own): arrays[name] for name in arrays if name.startswith(own)})
        for own in prefixes
    ]
    return {
        **dict(zip(_JOINT, (tuple(conditions), label, tuple(trials)), strict=True)),
        **_tables(description, _JOINT_TABLES),
        "notes": tuple(Note(*note) for note in description["notes"]),
        "_parts": parts,
    }


def holds_fit(source: str | PathLike[str]) -> bool:
    """Say whether a path is that of a saved fit, rather than of spikes or a model."""
    path = Path(source).expanduser()
    return path.name == NAME or (path / NAME).is_file()
