"""Figures and axes that pyplot does not keep alive, and that a notebook shows exactly once."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from latentpop.errors import InputError
from latentpop.report.wording import shortened


class LoneFigure(Figure):
    """This figure is unknown to pyplot, and its axes have no top or right spine."""

    def add_subplot(self, *place: Any, **options: Any) -> Any:
        ax = super().add_subplot(*place, **options)
        ax.spines[["top", "right"]].set_visible(False)
        return ax

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


class _LoneAxes(Axes):
    def _repr_png_(self) -> bytes:
        assert isinstance(self.figure, LoneFigure)
        return self.figure._repr_png_()


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return `ax`, or else the axes of a new figure of `size` inches, with two spines only."""
    if ax is None:
        ax = LoneFigure(figsize=size, layout="constrained").add_subplot(axes_class=_LoneAxes)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_log_axis(axis: Axis) -> None:
    """Set a few ticks with plain numbers, for the range that is in view."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 100 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
    marks = np.outer(10.0 ** np.arange(-9, 10), steps).ravel()
    marks = marks[(marks >= low) & (marks <= high)]
    axis.set_major_locator(FixedLocator(list(marks)) if len(marks) > 1 else MaxNLocator(3))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def legend_above(ax: Axes, *entries: Any, columns: int = 4) -> Legend:
    """Put a legend in rows above the axes. `entries` are as for `Axes.legend`."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    style: dict[str, Any] = {"fontsize": "small", "handlelength": 1.4, "columnspacing": 1}
    return ax.legend(*entries, **place, **style, ncols=columns, frameon=False)


def add_legend(ax: Axes, lines: Mapping[str, Artist]) -> None:
    """Name the lines above the axes, in plain text."""
    # The names go in afterwards, because a legend may drop one that starts with an underscore.
    legend = legend_above(ax, list(lines.values()), ["name"] * len(lines))
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set(text=shortened(name, 16 if len(lines) < 3 else 12), parse_math=False)


def say_instead(ax: Axes, text: str) -> Axes:
    """Write why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax
