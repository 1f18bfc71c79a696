"""A fit's activity as the objects of xarray and pynapple, and as an NWB file."""

import datetime
import hashlib
import io
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.recording.exchange import starts_on_one_clock, time_support
from latentpop.recording.options import require
from latentpop.support.files import write_folder
from latentpop.support.outputs import Output
from latentpop.support.version import __version__

_KEYS = ["trial", "time", "population"]
#: The unit and the meaning of each quantity, whose bounds end in `_lower` and `_upper`.
_QUANTITIES = {
    "rate": ("Hz", "the inferred activity"),
    "resources": ("1", "the inferred share of their synaptic resources that the neurons have left"),
    "adaptation": ("mV", "the inferred rise of the neurons' thresholds"),
}


def _series(fit: Any) -> tuple[pd.DataFrame, pd.Index, dict[str, np.ndarray]]:
    """Return the bins' `trial` places and `time`, the names, and values (bins, populations)."""
    names, tables = pd.Index(fit.activity["population"].unique()), [fit.activity, fit.hidden]
    values = {
        name: table[name].to_numpy(float).reshape(-1, len(names))
        for table in tables
        if table is not None
        for name in table.columns.drop([*_KEYS, "condition"], errors="ignore")
    }
    bins = fit.activity[:: len(names)]
    places = pd.Index(fit.recording.trial_ids).get_indexer(bins["trial"])
    return pd.DataFrame({"trial": places, "time": bins["time"].to_numpy()}), names, values


def _centres(fit: Any, bins: pd.DataFrame) -> np.ndarray:
    """Return the middle of each bin (bins,) on the file's clock. A trial's last may be shorter."""
    trial, time = bins["trial"].to_numpy(), bins["time"].to_numpy()
    stops = np.minimum(time + fit.bin, fit.recording.durations[trial])
    return starts_on_one_clock(fit.recording)[trial] + (time + stops) / 2


def _about(column: str) -> tuple[str, str]:
    """Return the unit of a column, and its description."""
    full_name = f"rate_{column}" if column in ("lower", "upper") else column
    quantity, _, end = full_name.partition("_")
    unit, meaning = _QUANTITIES[quantity]
    return unit, f"the {end} 90% bound of {meaning}" if end else meaning


class Exports:
    """These methods hand a fit's `activity`, and any `hidden` state, to other libraries."""

    def to_xarray(self: Any) -> Any:
        """Return an xarray Dataset over `trial`, `time` and `population`.

        The trials' labels are coordinates, `time` is a bin's start, and shorter trials end in NaN.
        """
        xarray, recording = require("xarray", "xarray", "Converting to xarray"), self.recording
        bins, names, values = _series(self)
        times, place = np.unique(bins["time"], return_inverse=True)
        variables = {}
        for name, rows in values.items():
            cube = np.full((recording.num_trials, len(times), len(names)), np.nan)
            cube[bins["trial"], place] = rows
            variables[name] = (
                _KEYS,
                cube,
                dict(zip(("units", "long_name"), _about(name), strict=True)),
            )
        coordinates: dict[str, Any] = {
            name + "_label" * (name in [*_KEYS, *values]): ("trial", [label or "" for label in own])
            for name, own in recording.trial_labels.items()
        }
        ids = np.array(recording.trial_ids)  # as text if any is a word, so that they can be saved
        coordinates |= {
            "trial": ids,
            "time": ("time", times, {"units": "s"}),
            "population": [*names],
        }
        return xarray.Dataset(variables, coordinates, {"source": f"latentpop {__version__}"})

    def to_pynapple(self: Any, column: str = "rate") -> Any:
        """Return a `column` of `activity` or `hidden` as a pynapple TsdFrame of the populations.

        Its times are the bins' middles, on the clock of `recording.to_pynapple()`.
        """
        nap = require("pynapple", "pynapple", "Converting to pynapple")
        bins, names, values = _series(self)
        if column not in values:
            raise InputError(f"The fit has no column {column!r}. {suggest(str(column), values)}")
        times, support = _centres(self, bins), time_support(self.recording)
        return nap.TsdFrame(times, values[column], time_support=support, columns=list(names))

    def to_nwb(
        self: Any, path: str | PathLike[str], *, session_start: datetime.datetime | None = None
    ) -> None:
        """Write an NWB file with the trials, and a module `latentpop` with the series and tables.

        Args:
            path: the file. It may replace only one that this method wrote.
            session_start: when the file's clock stood at 0. A fit does not know that, so by default
                it is the start of 1970.
        """
        pynwb, h5py = (require(name, "nwb", "Writing NWB") for name in ("pynwb", "h5py"))
        bins, names, values = _series(self)
        start = session_start or datetime.datetime.fromtimestamp(0, datetime.UTC)
        file = pynwb.NWBFile(
            session_description=f"Population activity, as latentpop {__version__} inferred it.",
            identifier=hashlib.sha256(values["rate"].tobytes()).hexdigest(),
            session_start_time=start.astimezone(start.tzinfo),
        )
        module, times = file.create_processing_module("latentpop", "A fit."), _centres(self, bins)
        for name, rows in values.items():
            unit, meaning = _about(name)
            text = f"This is {meaning} at each bin's middle, with a column for each of populations."
            series = pynwb.TimeSeries(name, rows, unit, timestamps=times, description=text)
            module.add(times := series)  # the others link to its timestamps
        tables = {"populations": pd.DataFrame({"population": names}), "parameters": self.parameters}
        tables |= {name: getattr(self, name, None) for name in ("contrasts", "interactions")}
        for name, table in tables.items():
            if table is not None and len(table):
                about = f"The fit's {name}."
                module.add(pynwb.core.DynamicTable.from_dataframe(_plain(table), name, None, about))
        recording, starts = self.recording, starts_on_one_clock(self.recording)
        trials = _plain(pd.DataFrame({**recording.trial_labels, "trial": recording.trial_ids}))
        spans = {"start_time": starts, "stop_time": starts + recording.durations}
        trials = pd.DataFrame(spans).join(trials)
        file.trials = pynwb.epoch.TimeIntervals.from_dataframe(trials, "trials")
        with (
            h5py.File(content := io.BytesIO(), "w") as store,
            pynwb.NWBHDF5IO(file=store, mode="w") as writer,
        ):
            writer.write(file)
        target = Path(path)
        write_folder(
            target.parent, Output("an NWB file", (target.name,)), {target.name: content.getvalue()}
        )


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table the names and the types that NWB allows."""
    taken = r"^(id|name|description|start_time|stop_time|tags|timeseries|columns|.*_index)$"
    names = [re.sub(taken, r"\1_label", re.sub(r"[/:\\]", "_", name)) for name in table]
    columns = [
        column if column.dtype.kind in "biuf" else column.fillna("").map(str).astype(object)
        for _, column in table.reset_index(drop=True).items()
    ]
    return pd.concat(columns, axis=1, keys=names)
