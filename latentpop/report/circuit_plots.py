"""The fitted circuit as a diagram. Places in the plane are complex numbers."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon

from latentpop.model.network import slots_of
from latentpop.report import estimates
from latentpop.report.axes import axes_or_new
from latentpop.report.estimates import Link
from latentpop.report.wording import colors_of, number, shortened
from latentpop.results.record import Result

_EXCITES, _INHIBITS = "#B2182B", "#2B4A6F"
_SWITCHES = "#6B7682"
#: Beyond this many links, their numbers would cover each other.
_MOST_NUMBERS = 14
#: Beyond this many couplings, only the strongest are drawn, and no more than the second number.
_MOST_COUPLINGS, _STRONGEST = 64, 40
#: From this many populations on, the switching input is their hub, so its arrows cross no disc.
_HUB = 5
_RADIUS = 0.3  # of a population's disc
_ROOMY = 62  # points to a unit of the plane, from which all has its full size
_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#F1F3F5", "edgecolor": "0.55"}
_HALO = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}


def plot_circuit(fit: Result, ax: Axes | None = None) -> Axes:
    """Draw the populations (discs), their inputs (boxes) and the fitted weights in mV.

    An arrow excites and a bar inhibits. Width grows with the weight, and a dashed line has a 90%
    interval that includes zero. The switching input has grey arrows. A coupling that an input
    explains as well is left out, and of more than 64 only the 40 strongest of clear sign are drawn.
    In a small panel the text and the lines shrink, and a number that finds no room is left out.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
    """
    estimates.check_fit(fit)
    ax = axes_or_new(ax, (5.5, 4.5))
    links, count = drawn_links(estimates.links_of(fit)), len(fit.model.populations)
    switched, is_crowded = _switched(fit), len(links) > _MOST_NUMBERS
    has_hub = bool(switched) and count >= _HUB
    # The first population is at the upper left, and the others follow clockwise.
    outward = np.exp(1j * (math.pi / 2 + math.pi / count - math.tau * np.arange(count) / count))
    outward = {1: np.array([1 + 0j]), 2: np.array([1j, -1j])}.get(count, outward)
    ring = 0 if count == 1 else 0.7 if count == 2 else max(1.0 + 0.5 * has_hub, 0.19 * count)
    directions = dict(zip(fit.model.populations, outward, strict=True))
    places = {name: ring * direction for name, direction in directions.items()}

    inputs = list(dict.fromkeys(link.source for link in links if link.is_input))
    left = min(place.real for place in places.values()) - 1.4
    boxes = len(inputs) + (bool(switched) and not has_hub)
    heights = min(0.9, 2 * (ring + 0.3) / max(boxes, 1)) * np.arange(boxes)
    column = [left + 1j * (heights[-1] / 2 - height) for height in heights]
    ports = dict(zip(inputs, column, strict=False))

    extent = [p + _RADIUS * corner for p in places.values() for corner in (1 + 1j, -1 - 1j)]
    extent += [port - 0.8 for port in column]
    if switched:
        port = 0j if has_hub else column[-1]
        for name in switched:
            path = _reach(port, name, places)
            _draw_link(ax, path, Link("switching", name, True, 1, 1, 1), 0.2, _SWITCHES, is_crowded)
            extent += list(path[::20])
        side = "center" if has_hub else "right"
        _write(ax, port, "switching\ninput", ha=side, ma="center", size="small", bbox=_BOX)
    # A gain and a coupling multiply different things, so each kind has its own scale.
    strongest = {
        kind: max((abs(link.weight) for link in links if link.is_input == kind), default=0) or 1
        for kind in (False, True)
    }
    numbers = []
    for link in links:
        end = places[link.target]
        if link.is_input:
            path = _reach(ports[link.source], link.target, places)
        elif link.source == link.target:
            loop = np.exp(1j * np.linspace(-math.pi, math.pi, 200))
            path = end + directions[link.target] * (_RADIUS + 0.12 + 0.23 * loop)
        else:
            path = _curve(places[link.source], end, 0.42 if count == 2 else 0.14)
            path = path[abs(path - places[link.source]) > _RADIUS]
        path = path[abs(path - end) > _RADIUS + 0.02]
        color = _EXCITES if link.weight >= 0 else _INHIBITS
        _draw_link(ax, path, link, abs(link.weight) / strongest[link.is_input], color, is_crowded)
        numbers += [(path, number(link.weight), color)] * (not is_crowded)
        extent += [point + margin for point in path[::20] for margin in (0.1 + 0.1j, -0.1 - 0.1j)]

    size = "small" if count > 4 else "medium"
    for name, color in colors_of(places).items():
        centre = (places[name].real, places[name].imag)
        ax.add_artist(Circle(centre, _RADIUS, facecolor=color, edgecolor="white", zorder=3))
        label = shortened(name, 9)
        font = size if len(label) < 5 else "xx-small" if count > 4 else "x-small"
        _write(ax, places[name], label, color="white", weight="bold", size=font)
    for name, port in ports.items():
        _write(ax, port, shortened(name, 12), ha="right", size="small", bbox=_BOX)

    corners = np.array(extent)
    middle = complex(*((part.min() + part.max()) / 2 for part in (corners.real, corners.imag)))
    width, height = max(np.ptp(corners.real), 3.2) / 2, max(np.ptp(corners.imag), 1.4) / 2
    ax.set_xlim(middle.real - width - 0.05, middle.real + width + 0.05)
    ax.set_ylim(middle.imag - height - 0.05, middle.imag + height + 0.05)
    ax.set_aspect("equal")
    ax.set_axis_off()

    points = 72 / ax.figure.dpi * min(ax.bbox.size / (2 * np.array([width, height]) + 0.1))
    shrink = min(points / _ROOMY, 1)
    for line in ax.lines:
        line.set_linewidth(line.get_linewidth() * max(shrink, 0.5))
    for text in ax.texts:
        text.set_fontsize(_shrunk(text.get_fontsize(), shrink))
    taken = [(place, 0.85 * _RADIUS * (1 + 1j)) for place in places.values()]
    taken += [(port - 0.5, 0.53 + 0.17j) for port in column]
    _write_numbers(ax, numbers, taken, points)
    return ax


def _shrunk(size: Any, shrink: float) -> float:
    """Scale a font's `size` (points), but not below the smallest that journals print."""
    return float(max(size * shrink, min(size, 5.5)))


def _write_numbers(
    ax: Axes,
    numbers: list[tuple[np.ndarray, str, str]],
    taken: list[tuple[complex, complex]],
    points: float,
) -> None:
    """Write each (path, text, colour) on or beside its path, where it covers nothing else.

    `taken` has the centre and the half diagonal of each box, and a unit has so many `points`.
    """
    size = _shrunk(FontProperties(size="small").get_size(), min(points / _ROOMY, 1))
    # The shortest paths have the least choice.
    for path, text, color in sorted(numbers, key=lambda each: abs(np.diff(each[0])).sum()):
        half = size / points * complex(0.33 * len(text) + 0.1, 0.6)
        along = path[(len(path) * np.array([0.5, 0.35, 0.65, 0.22, 0.78])).astype(int)]
        aside = np.array([0, 0.4 * half.real, -0.4 * half.real, 1j * half.imag, -1j * half.imag])
        centres, halves = np.array(taken).T
        for place in (aside[:, None] + along).ravel():
            gap, reach = place - centres, half + halves
            if ((abs(gap.real) >= reach.real) | (abs(gap.imag) >= reach.imag)).all():
                _write(ax, place, text, color=color, size=size, bbox=_HALO)
                taken.append((place, half))
                break


def drawn_links(links: list[Link]) -> list[Link]:
    """Keep all of the links, unless the couplings are too many to tell apart."""
    couplings = [link for link in links if not link.is_input]
    if len(couplings) <= _MOST_COUPLINGS:
        return links
    clear = sorted((c for c in couplings if not c.is_doubtful), key=lambda c: abs(c.weight))
    return [link for link in links if link.is_input] + clear[-_STRONGEST:]


def _switched(fit: Result) -> list[str]:
    """Name the populations that the switching input reaches."""
    reached = {
        slot.position[0]
        for slot in slots_of(fit.model)
        if slot.array in ("level", "preference_spread") and slot.factor
    }
    return [fit.model.populations[k] for k in sorted(reached)]


def _curve(start: complex, end: complex, bend: float) -> np.ndarray:
    """Trace a parabola that bows to one side, so that the way back takes the other."""
    share = np.linspace(0, 1, 200)
    return start + (end - start) * (share + 2j * bend * share * (1 - share))


def _reach(start: complex, target: str, places: dict[str, complex]) -> np.ndarray:
    """Find the straightest curve to a disc that misses the others, or nearly does."""
    end, discs = places[target], np.array([p for name, p in places.items() if name != target])
    curves = [_curve(start, end, bend) for bend in (0, -0.1, 0.1, -0.2, 0.2, -0.3, 0.3)]
    path = max(curves, key=lambda curve: abs(curve[:, None] - discs).min(initial=_RADIUS + 0.1))
    return np.asarray(path[abs(path - end) > _RADIUS + 0.02])


def _draw_link(
    ax: Axes, path: np.ndarray, link: Link, strength: float, color: str, is_crowded: bool
) -> None:
    scale = 0.6 + 0.6 * strength
    alpha = (0.3 + 0.55 * strength if is_crowded else 1) * (0.55 if link.is_doubtful else 1)
    tip, length = path[-1], (0.11 if link.weight >= 0 else 0.035) * scale
    line = path[: np.flatnonzero(abs(path - tip) > length)[-1] + 1]
    heading = (tip - line[-1]) / abs(tip - line[-1])
    if link.weight >= 0:
        barb = 0.05j * scale * heading
        head = np.array([tip, line[-1] + barb, line[-1] - barb])
    else:
        bar = 0.085j * scale * heading
        head = np.array([tip + bar, tip - bar, line[-1] - bar, line[-1] + bar])
    width = (0.8 + 2.4 * strength) * (0.6 if is_crowded else 1)
    dashes: Any = (0, (3, 2)) if link.is_doubtful else "-"
    stroke = Line2D(line.real, line.imag, linewidth=width, color=color, solid_capstyle="butt")
    stroke.set(linestyle=dashes, alpha=alpha, label=f"_{link.source} to {link.target}")
    ax.add_artist(stroke)
    ax.add_artist(Polygon(np.c_[head.real, head.imag], facecolor=color, alpha=alpha, linewidth=0))


def _write(ax: Axes, place: complex, text: str, ha: str = "center", **style: object) -> None:
    ax.text(place.real, place.imag, text, style, ha=ha, va="center", zorder=4, parse_math=False)
