"""What an experiment gives back: the rows of a table, and the panels of a figure."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Row(NamedTuple):
    """One figure, as text. A blank means that there is none."""

    figure: str
    ours: str
    published: str = ""
    smoothing: str = ""


class Series(NamedTuple):
    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dots", "reference", "backdrop"] = "line"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    is_log: bool = False

    @classmethod
    def of_activity(cls, title: str, truth: pd.DataFrame, found: pd.DataFrame, name: str) -> Self:
        """Show a population's estimated activity in front of its true one."""
        true = Series("true", *rates_of(truth, name), "backdrop")
        estimate = Series("estimate", *rates_of(found, name))
        return cls(title, "Time (s)", "Activity (Hz)", [true, estimate])


class Outcome(NamedTuple):
    rows: Sequence[Row]
    panels: Sequence[Panel]
    notes: Sequence[str] = ()

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)


def rates_of(activity: pd.DataFrame, population: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the rates of one population."""
    rows = activity[activity["population"] == population]
    return rows["time"].to_numpy(), rows["rate"].to_numpy()


def mean_and_sd(values: ArrayLike, digits: int) -> str:
    """Write a sample's mean, with its sd if it has one.

    >>> mean_and_sd([1, 2, 3], 1), mean_and_sd([2], 1)
    ('2.0 ± 1.0', '2.0')
    """
    sample = np.asarray(values, dtype=float)
    spread = f" ± {sample.std(ddof=1):.{digits}f}" if sample.size > 1 else ""
    return f"{sample.mean():.{digits}f}{spread}"
