"""Fetching a public file once, and keeping it."""

import os
from pathlib import Path
from typing import NamedTuple

import pooch

from latentpop.errors import InputError

GITHUB = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    url: str
    sha256: str | None  # None where only the commit in the address fixes the content
    path: str  # within the data folder


def data_folder() -> Path:
    return Path(os.environ.get("LATENTPOP_DATA") or pooch.os_cache("latentpop")).expanduser()


def fetch(source: Source) -> Path:
    """Return the checked file. A damaged copy is replaced in the cache, not in a user's folder."""
    override, path = os.environ.get("LATENTPOP_DATA"), data_folder() / source.path
    try:
        if not (override and path.is_file()):
            pooch.retrieve(
                source.url, source.sha256 and f"sha256:{source.sha256}", path.name, path.parent
            )
        elif source.sha256 and pooch.file_hash(str(path)) != source.sha256:
            raise ValueError("its checksum differs")
    except (OSError, ValueError) as error:  # the errors of requests are OSErrors
        raise InputError(
            f"Cannot get a sound copy of {path} ({error}). Download {source.url} yourself, and "
            f"set LATENTPOP_DATA to a folder that holds it as {source.path}."
        ) from None
    return path
