"""Parquet files, as the tables that pandas makes of them."""

from pathlib import Path

from latentpop.recording.decoding import refusing_damage
from latentpop.recording.options import require
from latentpop.recording.tables.table import Table, from_frame
from latentpop.support import limits


def open_table(path: Path) -> Table:
    arrow = require("pyarrow", "parquet", "Reading a Parquet file")
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with path.open("rb") as file, refusing_damage("This Parquet file", arrow.ArrowException):
        source = parquet.ParquetFile(file)
        limits.check_spikes(source.metadata.num_rows)
        content = source.read(use_threads=False)
        # Without pandas' metadata, an index is a column like any other.
        frame = content.to_pandas(ignore_metadata=True, use_threads=False)
        # An index of evenly spaced numbers is only in that metadata.
        for index in (content.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] is not None:
                numbers = range(index["start"], index["stop"], index["step"])
                frame.insert(0, index["name"], numbers, allow_duplicates=True)
    return from_frame(frame.drop(columns="__index_level_0__", errors="ignore"))
