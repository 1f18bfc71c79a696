"""fit.npz: plain arrays and one JSON text, from which a fit is rebuilt exactly.

Version 1 holds `version`; `description` (JSON as UTF-8 bytes: the model, the ids, the small tables
and the notes); the spikes (`times`, `unit_index`, `trial_index`, `durations`); the activity
(`bins` per trial, and `rate`, `lower`, `upper` in the table's order); and the posterior (`values`,
`offsets`, `population`).

Version 2 adds the trials' `starts`; one array `stimulus_<place>_<column>` for each column of each
stimulus; and in the description, those stimuli's names and columns, the priors' curves, whether the
model is the default one, and the recording's notes and labels.

Version 3 adds six tables to the description, and the width of the bins in which the spikes may
have been counted. A fit of a model with an input that switches has, in
place of `offsets` and `population`, the arrays that `exact.arrays` names. A fit of cell types has
those too, for the default model beside it, with `default_` before their names. Its description has
that model, the types, the targets and the verdict on stabilisation.

Version 4 adds the table of a circuit's free runs to the description. A fit by moments has the
arrays that `moments.fitted` names, and the columns of its hidden state as `hidden_<column>`.

Version 5 gives each note as its text, code and severity. It adds the units' `gaps`; the `_zeros`
and, in the description, the `_parents` of the trials; the `pickup` of a fit by moments; and
the states' weights at the end of a default fit's `estimate_point`.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.cell_types.stabilisation import Stabilisation
from latentpop.inference.markov.fitted import Smoother
from latentpop.inference.moments import fitted as by_moments
from latentpop.inference.moments.fitted import FittedCircuit
from latentpop.inference.options import DefaultFit
from latentpop.inference.particles.smoother import Ensemble
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fitted import Fitted, from_arrays, to_arrays
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording.container import assemble
from latentpop.recording.record import GAP
from latentpop.results.migrations import migrate
from latentpop.simulation.tables import activity_table
from latentpop.support.notes import Note

NAME, VERSION = "fit.npz", 5
_LARGEST = 16e9  # bytes, once expanded
_ROUNDING = 1e-4  # s
_TABLES = ("parameters", "units", "heterogeneity", "comparison")
_NEWER_TABLES = ("traits", "dynamics", "correction", "history", "reference", "evoked", "_free_runs")
_BESIDE, _HIDDEN = "default_", "hidden_"
_RECORDS = {"stabilisation": Stabilisation, "_roles": Roles}
_SPIKES = ("times", "unit_index", "trial_index", "durations")
_ABOUT_SPIKES = (
    "unit_ids",
    "trial_ids",
    "has_trials",
    "populations",
    "duration_stated",
    "_parents",
)
_CLOCK = ("starts", "_zeros", "gaps")
_POSTERIOR = ("values", "offsets", "population")
_BAND = ("rate", "lower", "upper")
#: zipfile raises a RuntimeError for a flipped bit that marks an entry as encrypted.
_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error),
)


def pack(fields: Mapping[str, Any]) -> bytes:
    """The file's content, from the fields of a `Result`."""
    recording, ensemble, activity = fields["recording"], fields["_ensemble"], fields["activity"]
    tables = {name: fields[name] for name in (*_TABLES, *_NEWER_TABLES)}
    description = {
        "model": fields["model"].to_dict(),
        "recording": {name: getattr(recording, name) for name in _ABOUT_SPIKES},
        "tables": {name: None if t is None else t.to_dict("list") for name, t in tables.items()},
        "step": ensemble.clock.step if isinstance(ensemble, Smoother) else ensemble.step,
        "reading": {"notes": recording.notes, "labels": dict(recording._labels)},
        "bin_width": recording.bin_width,
        "stimuli": {name: list(table.columns) for name, table in fields["stimuli"].items()},
        "priors": {name: np.array(curve).tolist() for name, curve in fields["priors"].items()},
        **{name: fields[name] for name in ("bin", "converged", "is_default")},
        "notes": [(note, note.code, note.severity) for note in fields["notes"]],
        **{name: fields[name] and fields[name]._asdict() for name in _RECORDS},
    }
    beside = {}
    if default := fields["_default"]:
        description["default"] = {
            "model": default.model.to_dict(),
            "step": default.fitted.clock.step,
        }
        beside = {f"{_BESIDE}{name}": array for name, array in to_arrays(default.fitted).items()}
    hidden = pd.DataFrame() if fields["hidden"] is None else fields["hidden"]
    rows = activity.groupby("trial", sort=False).size().to_numpy()
    content = io.BytesIO()
    _write_arrays(
        content,
        version=VERSION,
        description=np.frombuffer(json.dumps(description).encode(), np.uint8),
        bins=rows // len(fields["model"].populations),
        **_arrays_of(ensemble),
        **{_HIDDEN + name: hidden[name].to_numpy(np.float32) for name in hidden.columns[3:]},
        **beside,
        **{name: getattr(recording, name) for name in _CLOCK},
        **{
            f"stimulus_{place}_{name}": column.to_numpy(str if name == "trial" else float)
            for place, table in enumerate(fields["stimuli"].values())
            for name, column in table.items()
        },
        **{name: getattr(recording, name) for name in _SPIKES},
        **{name: activity[name].to_numpy() for name in _BAND},
    )
    return content.getvalue()


def _arrays_of(ensemble: Ensemble | Fitted | FittedCircuit) -> dict[str, np.ndarray]:
    if isinstance(ensemble, Ensemble):
        return {name: getattr(ensemble, name) for name in _POSTERIOR}
    return to_arrays(ensemble) if isinstance(ensemble, Fitted) else by_moments.to_arrays(ensemble)


def _write_arrays(file: io.BytesIO, **arrays: Any) -> None:
    """As `np.savez_compressed`, but at a level that does not take minutes for an hour of spikes."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def unpack(directory: str | PathLike[str]) -> dict[str, Any]:
    """The fields of the `Result` that was saved in a folder."""
    path = Path(directory).expanduser()
    path = path if path.name == NAME and not path.is_dir() else path / NAME
    if not path.is_file():
        raise InputError(f"There is no {path}. Give the folder into which a fit was saved.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            version = int(arrays["version"])
            if version <= VERSION:
                expanded = sum(entry.file_size for entry in arrays.zip.infolist())
                if expanded <= _LARGEST:
                    return _rebuild(arrays)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(
            f"{path} does not fit in this machine's memory, or is damaged. Open it on a larger one."
        ) from None
    except _DAMAGE:
        raise InputError(
            f"{path} is damaged, or was not written by latentpop. Copy it again, or fit again."
        ) from None
    if version <= VERSION:
        raise InputError(
            f"{path} expands to {expanded / 1e9:.3g} GB, and the limit is {_LARGEST / 1e9:g} GB. "
            "Fit a shorter part, or use wider bins."
        )
    raise InputError(
        f"{path} has format version {version}, from a newer latentpop; this one reads up to "
        f"{VERSION}. Upgrade latentpop."
    )


def _check_spikes(spikes: Mapping[str, np.ndarray], units: int, trials: int) -> None:
    """The compiled filters do not check their indices."""
    times, unit, trial, durations = (spikes[name] for name in _SPIKES)
    gaps = spikes["gaps"]
    is_whole = (
        gaps.dtype == GAP
        and ((gaps["unit"] >= 0) & (gaps["unit"] < units)).all()
        and ((gaps["trial"] >= 0) & (gaps["trial"] < trials)).all()
        and spikes["starts"].shape == spikes["_zeros"].shape == (trials,)
        and times.shape == unit.shape == trial.shape
        and durations.shape == (trials,)
        and np.isfinite(durations).all()
        and ((unit >= 0) & (unit < units) & (trial >= 0)).all()
        and ((times > -_ROUNDING) & (times < durations[trial] + _ROUNDING)).all()
    )
    if not is_whole:
        raise ValueError("spikes outside the recording")


def _check_ensemble(ensemble: Ensemble, model: Network, units: int) -> None:
    is_whole = (
        ensemble.values.shape[1] == len(model.unknowns)
        and ensemble.offsets.shape[1:] == (units, len(VARYING))
        and ensemble.population.shape == (units,)
        and np.isin(ensemble.population, range(len(model.populations))).all()
        and ensemble.step > 0
    )
    if not is_whole:
        raise ValueError("a posterior of another model")


def _rebuild(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    description = json.loads(arrays["description"].tobytes())
    description, arrays = migrate(int(arrays["version"]), description, arrays)
    model = Network.from_dict(description["model"])
    about = {k: tuple(v) if isinstance(v, list) else v for k, v in description["recording"].items()}
    spikes = {name: arrays[name] for name in (*_SPIKES, *_CLOCK)}
    _check_spikes(spikes, len(about["unit_ids"]), len(about["trial_ids"]))
    recording = assemble(
        **{name: about[name] for name in _ABOUT_SPIKES},
        **spikes,
        bin_width=description.get("bin_width"),
        is_screened=True,
        **{name: description["reading"][name] for name in ("notes", "labels")},
    )
    stimuli = {
        name: pd.DataFrame({column: arrays[f"stimulus_{place}_{column}"] for column in columns})
        for place, (name, columns) in enumerate(description["stimuli"].items())
    }
    stimulus_times = StimulusTimes.from_tables(stimuli, recording)
    ensemble: Ensemble | Fitted | FittedCircuit
    if "offsets" in arrays:
        values, offsets, population = (arrays[name] for name in _POSTERIOR)
        ensemble = Ensemble(values, offsets, population, description["step"], stimulus_times)
        _check_ensemble(ensemble, model, recording.num_units)
    else:
        read = by_moments.from_arrays if "equation_step" in arrays else from_arrays
        ensemble = read(arrays, model, recording.num_units, description["step"], stimulus_times)
    default = None
    if about_default := description.get("default"):
        own = {n.removeprefix(_BESIDE): arrays[n] for n in arrays if n.startswith(_BESIDE)}
        network, known = (
            Network.from_dict(about_default["model"]),
            (about_default["step"], stimulus_times),
        )
        default = DefaultFit(network, from_arrays(own, network, recording.num_units, *known))
    cuts, count = np.cumsum(arrays["bins"])[:-1], len(model.populations)

    def by_bin(names: Sequence[str]) -> pd.DataFrame:
        columns = {
            name.removeprefix(_HIDDEN): np.split(arrays[name].reshape(-1, count), cuts)
            for name in names
        }
        return activity_table(recording.trial_ids, model.populations, description["bin"], columns)

    hidden = [name for name in arrays if name.startswith(_HIDDEN)]
    tables = {name: description["tables"][name] for name in _TABLES}
    tables |= {name: description["tables"].get(name) for name in _NEWER_TABLES}
    return {
        "recording": recording,
        "model": model,
        "bin": description["bin"],
        "activity": by_bin(_BAND),
        "hidden": by_bin(hidden) if hidden else None,
        **{name: None if t is None else pd.DataFrame(t) for name, t in tables.items()},
        "converged": description["converged"],
        "notes": tuple(Note(*note) for note in description["notes"]),
        "_ensemble": ensemble,
        "_default": default,
        "is_default": description["is_default"],
        "stimuli": stimuli,
        **{
            name: kind(**description[name])
            for name, kind in _RECORDS.items()
            if description.get(name)
        },
        "priors": {name: tuple(np.array(curve)) for name, curve in description["priors"].items()},
    }


def holds_fit(source: str | PathLike[str]) -> bool:
    """Whether a path is that of a saved fit, rather than of spikes or a model."""
    path = Path(source).expanduser()
    return path.name == NAME or (path / NAME).is_file()
