"""fit.npz: plain arrays and one JSON text, from which a fit is rebuilt exactly.

Version 1 holds `version`; `description` (JSON as UTF-8 bytes: the model, the ids, the small tables
and the notes); the spikes (`times`, `unit_index`, `trial_index`, `durations`); the activity
(`bins` per trial, and `rate`, `lower`, `upper` in the table's order); and the posterior (`values`,
`offsets`, `population`).
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference.smoothing import Ensemble
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table

NAME, VERSION = "fit.npz", 1
_TABLES = ("parameters", "units", "heterogeneity", "comparison")
_SPIKES = ("times", "unit_index", "trial_index", "durations")
_ABOUT_SPIKES = ("unit_ids", "trial_ids", "has_trials", "populations", "duration_stated")
_BAND = ("rate", "lower", "upper")


def pack(fields: Mapping[str, Any]) -> bytes:
    """The file's content, from the fields of a `Result`."""
    recording, ensemble, activity = fields["recording"], fields["_ensemble"], fields["activity"]
    tables = {name: fields[name] for name in _TABLES}
    description = {
        "model": fields["model"].to_dict(),
        "recording": {name: getattr(recording, name) for name in _ABOUT_SPIKES},
        "tables": {name: None if t is None else t.to_dict("list") for name, t in tables.items()},
        "step": ensemble.step,
        **{name: fields[name] for name in ("bin", "converged", "notes")},
    }
    rows = activity.groupby("trial", sort=False).size().to_numpy()
    content = io.BytesIO()
    np.savez_compressed(
        content,
        version=VERSION,
        description=np.frombuffer(json.dumps(description).encode(), np.uint8),
        bins=rows // len(fields["model"].populations),
        values=ensemble.values,
        offsets=ensemble.offsets,
        population=ensemble.population,
        **{name: getattr(recording, name) for name in _SPIKES},
        **{name: activity[name].to_numpy() for name in _BAND},
    )
    return content.getvalue()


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
                return _rebuild(arrays)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, or was not written by latentpop. Copy it again, or fit again."
        ) from None
    raise InputError(
        f"{path} has format version {version}, from a newer latentpop; this one reads up to "
        f"{VERSION}. Upgrade latentpop."
    )


def _rebuild(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    description = json.loads(arrays["description"].tobytes())
    model = Network.from_dict(description["model"])
    recording = object.__new__(Recording)
    about = {k: tuple(v) if isinstance(v, list) else v for k, v in description["recording"].items()}
    recording.__setstate__(
        {name: about[name] for name in _ABOUT_SPIKES} | {n: arrays[n] for n in _SPIKES}
    )
    cuts, count = np.cumsum(arrays["bins"])[:-1], len(model.populations)
    band = {name: np.split(arrays[name].reshape(-1, count), cuts) for name in _BAND}
    tables = {name: description["tables"][name] for name in _TABLES}
    return {
        "recording": recording,
        "model": model,
        "bin": description["bin"],
        "activity": activity_table(
            recording.trial_ids, model.populations, description["bin"], band
        ),
        **{name: None if t is None else pd.DataFrame(t) for name, t in tables.items()},
        "converged": description["converged"],
        "notes": tuple(description["notes"]),
        "_ensemble": Ensemble(
            arrays["values"], arrays["offsets"], arrays["population"], description["step"]
        ),
    }
