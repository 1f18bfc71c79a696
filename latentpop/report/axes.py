"""Figures and axes that pyplot does not keep alive, and that a notebook shows exactly once."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from latentpop.errors import InputError
from latentpop.report.wording import shortened


class LoneFigure(Figure):
    """A figure outside pyplot."""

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
    """`ax`, or else the axes of a new figure of `size` inches, without a top or right spine."""
    if ax is None:
        ax = LoneFigure(figsize=size, layout="constrained").add_subplot(axes_class=_LoneAxes)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_log_axis(axis: Axis) -> None:
    """A few ticks with plain numbers, for the range that is in view."""
    low, high = sorted(axis.get_view_interval())
    marks = np.outer(10.0 ** np.arange(-9, 10), (1,) if high > 100 * low else (1, 2, 5)).ravel()
    marks = marks[(marks >= low) & (marks <= high)]
    axis.set_major_locator(FixedLocator(list(marks)) if len(marks) > 1 else MaxNLocator(3))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def add_legend(ax: Axes, handles: Mapping[str, Artist]) -> None:
    """Name the lines in rows above the axes, in plain text."""
    # The names go in afterwards, because a legend may drop one that starts with an underscore.
    legend = ax.legend(
        list(handles.values()),
        ["name"] * len(handles),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.2,
        columnspacing=1,
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=shortened(name, 12), parse_math=False)
