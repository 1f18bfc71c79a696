"""Model files as plain tables, before it is known whether they hold a family or a network."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from latentpop.errors import InputError
from latentpop.model.network import _decode


def read_tables(path: str | PathLike[str]) -> dict[str, Any]:
    """The content of a TOML file."""
    try:
        return tomllib.loads(_decode(Path(path).expanduser().read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
