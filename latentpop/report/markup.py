"""The templates, and the tables as the text of their cells. Templates escape all they are given."""

from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from latentpop.report.wording import number, shortened, with_interval
from latentpop.support.wording import counted


class Table(NamedTuple):
    """Cells are a value and its interval, which may be empty."""

    header: list[str]
    rows: list[tuple[tuple[str, str], ...]]


@cache
def templates() -> jinja2.Environment:
    """The files of assets/."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("latentpop.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "counted": counted, "shortened": shortened}
    environment.globals |= {"with_interval": with_interval, "outline": _outline}
    return environment


def table_of(frame: pd.DataFrame) -> Table:
    """A table for reading, in which `x_lower` and `x_upper` are folded into the column `x`."""
    header, columns = [], []
    for name in frame.columns:
        stem, _, end = name.rpartition("_")
        if end in ("lower", "upper") and _is_bounded(frame, stem):
            continue
        header.append(name)
        if _is_bounded(frame, name):
            values = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
            columns.append([with_interval(*row) for row in values])
        else:
            columns.append([(_cell(value), "") for value in frame[name]])
    return Table(header, list(zip(*columns, strict=True)))


def _is_bounded(frame: pd.DataFrame, name: str) -> bool:
    return {name, f"{name}_lower", f"{name}_upper"} <= set(frame.columns)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return "" if value is None else str(value)


def _outline(shares: np.ndarray, heights: np.ndarray) -> str:
    """The points of an SVG polygon under a curve, in a box of 200 by 26."""
    x, y = 200 * np.r_[0, shares, 1], 26 - 25 * np.r_[0, heights, 0]
    is_corner = np.r_[True, (y[1:-1].round(1) != y[:-2].round(1)) | (y[1:-1] != y[2:]), True]
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x[is_corner], y[is_corner], strict=True))
