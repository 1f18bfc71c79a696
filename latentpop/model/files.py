"""Model files as plain tables, before it is known whether they hold a family or a network."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.support import limits

#: The circuits that come with the package.
SHIPPED = ("culture", "cortex")
_COMMENT = re.compile(rb"""^((?:[^#"'\n]|"[^"\\\n]*"|'[^'\n]*')*+)(#[^\r\n]*)""", re.MULTILINE)


def shipped_text(name: str) -> str:
    """Return the commented model file of one of the SHIPPED circuits."""
    if name not in SHIPPED:
        raise InputError(
            f"No circuit named {name!r} ships with latentpop. {suggest(name, SHIPPED)}"
        )
    return (files("latentpop.model") / "circuits" / f"{name}.toml").read_text(encoding="utf-8")


def read_tables(path: str | PathLike[str]) -> dict[str, Any]:
    """Return the content of a TOML file, or else of the shipped circuit of this name."""
    if isinstance(path, str) and path in SHIPPED and not Path(path).is_file():
        return tomllib.loads(shipped_text(path))
    if not isinstance(path, str | PathLike):
        raise InputError(f"Expected the path of a model file, not a {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            limits.check_size(os.fstat(file.fileno()).st_size, limits.SMALL_FILE_BYTES, str(path))
            content = file.read(limits.SMALL_FILE_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    try:
        text = _decode(content)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not UTF-8 text at line {line}. Save the model file as UTF-8."
        ) from None
    with naming(path):
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            fault = f"{error}.{_quote(text, error)}"
    raise InputError(f"{path} is not valid TOML: {fault}")


@contextmanager
def naming(path: str | PathLike[str]) -> Iterator[None]:
    """Name the file in any error about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} has tables nested too deeply, or a number too long, to be a model."
        ) from None


def _decode(content: bytes) -> str:
    """Return the text with plain line ends, from UTF-8 unless a byte-order mark says otherwise."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        # A comment may be in a Windows code page, since it changes nothing. A name may not.
        content = _COMMENT.sub(lambda m: m[1] + m[2].decode(errors="replace").encode(), content)
    return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def _quote(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Quote the line that the error names, with any invisible characters spelt out."""
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    return f" The line reads {line[:100]!r}."
