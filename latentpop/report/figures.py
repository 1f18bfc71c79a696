"""The page's matplotlib figures, as SVG images whose text is still text."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from latentpop.report.axes import mark_log_axis

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "latentpop",  # the same fit then gives the same page
    "font.sans-serif": ["DejaVu Sans"],
    "axes.edgecolor": "#8a949f",
    "xtick.color": "#5b6673",
    "ytick.color": "#5b6673",
    "axes.titley": 1.0,  # a stated place saves measuring every label
}
_FONT = "<style>text{font-family:system-ui,'Segoe UI',Helvetica,Arial,sans-serif!important}</style>"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Picture(NamedTuple):
    """An image for the page: its title, what it shows, and a data address."""

    title: str
    caption: str
    address: str


def draw_svg(
    plot: Callable[[Axes], object],
    size: tuple[float, float] = (4.4, 3.3),
    margins: tuple[float, float, float, float] = (0.75, 0.55, 0.2, 0.3),
) -> str:
    """The data address of a plot. `size` and `margins` (left, bottom, right, top) are in inches.

    The layout is fixed, since fitting one costs as much as the drawing. The page must look the
    same for everyone, so the user's own style is set aside meanwhile.
    """
    (width, height), (left, bottom, right, top) = size, margins
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    defaults: Any = matplotlib.rcParamsDefault
    changed: Any = {
        key: defaults[key]
        for key in defaults
        if key not in ("backend", "interactive") and matplotlib.rcParams[key] != defaults[key]
    }
    image = io.StringIO()
    with matplotlib.rc_context(changed | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has the fonts
        figure = Figure(figsize=size)
        ax = figure.add_axes(box)
        plot(ax)
        ax.set_title("", loc="left")  # the page sets it as a heading
        for axis in (ax.xaxis, ax.yaxis):
            _simplify_ticks(axis)
        FigureCanvasSVG(figure).print_svg(image, metadata={"Date": None})
    text = _NOT_XML.sub(" ", image.getvalue()).replace("<defs>", f"<defs>{_FONT}", 1)
    return f"data:image/svg+xml;base64,{base64.b64encode(text.encode()).decode()}"


def _simplify_ticks(axis: Axis) -> None:
    """Few ticks with plain numbers, since ticks and mathtext are most of a small plot's cost."""
    if isinstance(locator := axis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=4)
    if axis.get_scale() == "log":
        mark_log_axis(axis)
