"""The figure of a perturbation: each population's response to each amplitude."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.errors import InputError, suggest
from latentpop.report.axes import LoneFigure
from latentpop.report.wording import COLORS


def plot_response(
    average: pd.DataFrame,
    bin: float,
    duration: float | None,
    population: str | Sequence[str] | None = None,
    *,
    effect: bool = False,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw a panel for each population, and return the figure that holds them.

    Args:
        average: the table of that name in a `Response`.
        bin: its seconds per bin.
        duration: seconds of the pulse, which are shaded; None for a step.
        population: the ones to show; all by default.
        effect: whether to show the excess over the control in place of the rate.
        ax: the axes to draw on, one for each population shown.
    """
    names = _choose_populations(population, list(average["population"].unique()))
    if ax is None:
        figure = LoneFigure(figsize=(8, 1.8 * len(names) + 0.9), layout="constrained")
        panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    else:
        panels = list(np.ravel(np.array(ax, dtype=object)))
        if len(panels) != len(names) or not all(isinstance(panel, Axes) for panel in panels):
            raise InputError(
                f"ax must hold one matplotlib Axes for each of {', '.join(names)}. "
                f"For one panel, add population={names[0]!r}."
            )

    amplitudes = sorted(set(average["amplitude"]) - {0})
    many = len(amplitudes) > len(COLORS)
    palette = colormaps["viridis"](np.linspace(0, 0.9, len(amplitudes))) if many else COLORS
    # The control goes on top, for before the onset all lines are the same.
    colors = {**dict(zip(amplitudes, palette, strict=False)), 0.0: "0.3"}
    columns = ["effect", "effect_lower", "effect_upper"] if effect else ["rate", "lower", "upper"]
    end = average["time"].max() + bin
    for panel, name in zip(panels, names, strict=True):
        own = average[average["population"] == name]
        for amplitude, color in colors.items():
            rows = own[own["amplitude"] == amplitude]
            edges = np.append(rows["time"], end)
            mean, lower, upper = rows[columns].to_numpy().T
            label = f"{amplitude:g} mV" if amplitude else "control"
            panel.stairs(upper, edges, baseline=lower, fill=True, color=color, alpha=0.12, lw=0)
            panel.stairs(mean, edges, baseline=None, color=color, linewidth=1.3, label=label)
        # The strip's edge keeps the briefest pulse visible.
        panel.axvspan(0, end if duration is None else duration, 0.97, 1, color="black", lw=1)
        panel.set_ylabel(f"{name}{', effect' * effect} (Hz)", parse_math=False)
        panel.set_xlim(average["time"].min(), end)
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("Time from onset (s)")
    if ax is None:
        panels[0].legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, fontsize="small"
        )
        figure.suptitle("Mean over trials, and the range of 90% of them", fontsize="medium")
        figure.align_ylabels()
    else:
        panels[0].legend(frameon=False, fontsize="small")
    return panels[0].figure.figure


def _choose_populations(wanted: str | Sequence[str] | None, known: list[str]) -> list[str]:
    if wanted is None:
        return known
    names = list(wanted) if isinstance(wanted, list | tuple) and wanted else [wanted]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"There is no population {name!r}. {suggest(str(name), known)}")
    return names  # type: ignore[return-value]
