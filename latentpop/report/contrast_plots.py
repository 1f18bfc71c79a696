"""Plots that compare conditions: their mean activities, and the contrasts of a study."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from latentpop.errors import InputError, suggest
from latentpop.report.axes import add_legend, axes_or_new, mark_log_axis
from latentpop.report.wording import COLORS, colors_of, shortened
from latentpop.support.arguments import check_type

_DOSE = re.compile(r"(\D*?)(\d*[.,]?\d+)[\s_]*(?:([pnuµμm]?)(M|g/\w+))?")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3}


def doses_of(conditions: Iterable[str]) -> dict[str, float]:
    """Return the dose that each condition names, from the lowest, if two or more are of one drug.

    >>> doses_of(["1 µM", "100nM", "washout"]), doses_of(["day 1", "day 2"])
    ({'100nM': 1e-07, '1 µM': 1e-06}, {})
    """
    doses, kinds = {}, set()
    for match in filter(None, map(_DOSE.fullmatch, conditions)):
        drug, number, prefix, unit = match.groups()
        dose = float(f"{float(number.replace(',', '.')) * _PREFIXES.get(prefix, 1):.9g}")
        if dose > 0 and (unit or not drug):
            doses[match[0]] = dose
            kinds.add((drug, unit))
    is_series = len(kinds) == 1 and len({*doses.values()}) > 1
    return dict(sorted(doses.items(), key=lambda item: item[1])) if is_series else {}


def plot_average(
    averages: pd.DataFrame, ax: Axes | None = None, *, population: str | None = None
) -> Axes:
    """Plot a population's mean activity in each condition, with its 90% interval.

    Args:
        averages: the table that `average` gives, of a `Fit` or a `JointFit`.
        ax: where to draw; by default a new figure.
        population: by default the first.
    """
    check_type(averages, pd.DataFrame, "This plot needs a table", "Make one with fit.average().")
    names = list(averages["population"].unique())
    if (population := population or names[0]) not in names:
        raise InputError(f"There is no population {population!r}. {suggest(population, names)}")
    table, ax, lines = averages[averages["population"] == population], axes_or_new(ax, (5, 3)), {}
    conditions = table.get("condition", pd.Series("", table.index))
    for name, color in colors_of(conditions.unique()).items():
        rows = table[conditions == name].sort_values("time")
        rows = rows.groupby(np.arange(len(rows)) // (len(rows) // 1000 + 1)).mean(numeric_only=True)
        (lines[name],) = ax.plot(rows["time"], rows["rate"], color=color, linewidth=1.2)
        ax.fill_between(rows["time"], rows["lower"], rows["upper"], fc=color, alpha=0.25)
    if len(lines) > 1:
        add_legend(ax, lines)
    ax.set(xlabel="Time in the trial (s)", ylabel="Activity (Hz)")
    return ax


def _contrasts(study: Any, name: str | None) -> tuple[pd.DataFrame, pd.DataFrame, str, bool]:
    """Return the preparations' and the pooled `value,low,high`, a label, and if they are ratios."""
    if not hasattr(study, "preparation_contrasts"):
        raise InputError(f"This plot needs a study, not a {type(study).__name__}.")
    names = list(study.contrasts["name"].unique())
    name = name or next((own for own in names if ".coupling." in own), names[0])
    if name not in names:
        raise InputError(f"The study has no contrast {name!r}. {suggest(name, names)}")
    tables = (study.preparation_contrasts, study.contrasts)
    each, pooled = (own[(own["name"] == name) & own["estimate"].notna()] for own in tables)
    is_ratio = bool(pooled["ratio"].notna().all())
    source = ("ratio", "ratio_lower", "ratio_upper") if is_ratio else ("estimate", "lower", "upper")
    columns = dict(zip(source, ("value", "low", "high"), strict=True))
    label = f"{'Ratio to' if is_ratio else 'Difference from'} {shortened(study.reference, 16)}"
    return each.rename(columns=columns), pooled.rename(columns=columns), label, is_ratio


def plot_forest(study: Any, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot one contrast in each preparation (dots) and pooled (diamonds), with 90% intervals.

    Args:
        study: a study.
        ax: where to draw; by default a new figure.
        name: the unknown or the statistic; by default the first coupling.
    """
    each, pooled, label, is_ratio = _contrasts(study, name)
    rows = pd.Index(each["preparation"].unique())
    ax, lines = axes_or_new(ax, (4.6, 1.3 + 0.27 * len(rows))), {}
    ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
    shifts = 0.75 * ((np.arange(len(pooled)) + 0.5) / len(pooled) - 0.5)
    colors = colors_of(pooled["condition"])
    for row, shift in zip(pooled.itertuples(), shifts, strict=True):
        own, color = each[each["condition"] == row.condition], colors[row.condition]
        places, last = rows.get_indexer(own["preparation"]) + shift, len(rows) + 0.5 + 1.5 * shift
        ax.hlines(places, own["low"], own["high"], color=color, linewidth=1)
        (lines[row.condition],) = ax.plot(own["value"], places, "o", color=color, markersize=3)
        ax.hlines(last, row.low, row.high, color=color, linewidth=2.2)
        ax.plot(row.value, last, "D", color=color, markersize=5)
    labels = [*(shortened(own, 16) for own in rows), "Pooled"]
    ax.set_yticks([*range(len(rows)), len(rows) + 0.5], labels, size="small", parse_math=False)
    ax.set_ylim(len(rows) + 1.4, -0.7)
    ax.set_xlabel(label, parse_math=False)
    if is_ratio:
        ax.set_xscale("log")
        mark_log_axis(ax.xaxis)
    add_legend(ax, lines)
    return ax


def plot_doses(study: Any, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot one contrast against the dose: each preparation in grey, and pooled with 90% intervals.

    The conditions must name their doses, as in "10uM". The arguments are those of `plot_forest`.
    """
    each, pooled, label, is_ratio = _contrasts(study, name)
    if not (doses := doses_of(pooled["condition"])):
        raise InputError("The conditions name no doses of one drug, such as 1uM and 10uM.")
    doses = {condition: np.log10(dose) for condition, dose in doses.items()}
    each, pooled = (
        own.assign(dose=own["condition"].map(doses)).dropna(subset="dose").sort_values("dose")
        for own in (each, pooled)
    )
    ax = axes_or_new(ax, (4, 3))
    ax.axhline(float(is_ratio), color="0.3", linewidth=0.8, linestyle="--")
    for _, own in each.groupby("preparation"):
        ax.plot(own["dose"], own["value"], ".-", color="0.75", linewidth=0.8, markersize=4)
    ax.vlines(pooled["dose"], pooled["low"], pooled["high"], color=COLORS[0], linewidth=2, zorder=3)
    ax.plot(pooled["dose"], pooled["value"], "D-", color=COLORS[0], markersize=5, zorder=3)
    ax.set_xticks([*doses.values()], [shortened(own, 10) for own in doses], parse_math=False)
    ax.set_xlabel("Dose")
    ax.set_ylabel(label, parse_math=False)
    if is_ratio:
        ax.set_yscale("log")
        mark_log_axis(ax.yaxis)
    return ax
