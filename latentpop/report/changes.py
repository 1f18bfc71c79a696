"""What changed between conditions, in the words, tables and pictures of a page."""

from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from latentpop.inference.changes import CIRCUIT, NO_CHANGE, UNDECIDED, chance_text
from latentpop.inference.contrasts import STATISTIC
from latentpop.report import contrast_plots
from latentpop.report.pictures import Picture, draw_svg, legend_room
from latentpop.report.tables import Table, table_of
from latentpop.report.wording import statistic_title
from latentpop.support.outputs import REPORTS
from latentpop.support.wording import listed

_HEADERS = {
    "reference": "Reference",
    **{"estimate": "Difference", "lower": "Difference_lower", "upper": "Difference_upper"},
    **{"ratio": "Ratio", "ratio_lower": "Ratio_lower", "ratio_upper": "Ratio_upper"},
}
#: Conditions with fewer trials each get no picture of their means.
_FEWEST_TRIALS, _MOST_POPULATIONS = 4, 6


class Changes(NamedTuple):
    """This is the section that opens each page of a fit across conditions."""

    headline: str
    reference: str
    verdicts: list[str]
    tables: dict[str, Table]  # by title
    pictures: list[Picture]
    interactions: pd.DataFrame | None
    notes: list[str]
    pages: dict[str, str]  # by condition, the file of its page
    shown: str  # the condition that the rest of this page describes, or "" for all


def changes_of(fit: Any, place: int) -> Changes:
    """Describe a `JointFit`, for the page of its part at this `place`."""
    recording, names, pictures = fit.recording, fit.conditions, []
    if pd.Series(recording.trial_labels[fit.label]).value_counts().min() >= _FEWEST_TRIALS:
        averages, margins = fit.average(), (0.75, 0.55, 0.2, legend_room(len(names)))
        for name in averages["population"].unique()[:_MOST_POPULATIONS]:
            plot = partial(contrast_plots.plot_average, averages, population=name)
            caption = "The mean over each condition's trials, with its 90% interval."
            pictures.append(
                Picture(f"Activity of {name}", caption, draw_svg(plot, margins=margins))
            )
    pages = dict(zip(names, REPORTS, strict=False)) if fit.changes is not None else {}
    return Changes(
        headline=_headline(fit),
        reference=names[0],
        verdicts=[note for note in fit.notes if note.code == "change"],
        tables=contrast_tables(fit.contrasts),
        pictures=pictures,
        interactions=fit.interactions,
        notes=[note for note in fit.notes if note.code != "change"],
        pages=pages,
        shown=names[place] if pages else "",
    )


def _headline(fit: Any) -> str:
    lead, rows = f"{listed(fit.conditions[1:])} against {fit.conditions[0]}", fit.contrasts
    if fit.changes is None:
        clear = ((rows["lower"] > 0) | (rows["upper"] < 0)).sum()
        return f"{lead}: {clear} of {rows['estimate'].notna().sum()} intervals exclude zero."
    verdicts = [own for own in fit.changes["verdict"] if own not in (NO_CHANGE, UNDECIDED)]
    if changed := dict.fromkeys(name for own in verdicts for name in own.split(" and ")):
        return f"{lead}: {' and '.join(changed)} changed."
    if (fit.changes["verdict"] == NO_CHANGE).all():
        return f"{lead}: no change in the circuit is needed."
    return f"{lead}: the data cannot tell what changed."


def contrast_tables(contrasts: pd.DataFrame) -> dict[str, Table]:
    """Write the contrasts of a fit or a study, by their kind."""
    tables = {}
    for kind, title in ((CIRCUIT, "In the circuit"), (STATISTIC, "In the spikes themselves")):
        if (rows := contrasts[contrasts["kind"] == kind]).empty:
            continue
        names = rows["name"] if kind == CIRCUIT else rows["name"].map(statistic_title)
        columns = {"Condition": rows["condition"], "Name": names}
        columns |= {header: rows[name] for name, header in _HEADERS.items()}
        if "rose" in rows:
            columns["Rose in"] = rows["rose"].map(str) + " of " + rows["preparations"].map(str)
        elif kind == CIRCUIT:
            columns["Probability of a change"] = rows["probability"].map(chance_text)
        if rows["flag"].any():
            columns["Flag"] = rows["flag"]
        tables[title] = table_of(pd.DataFrame(columns))
    return tables


def study_pictures(study: Any) -> dict[str, list[Picture]]:
    """Draw a forest plot of each contrast, and its curve if the conditions are doses, by kind."""
    count = study.preparation_contrasts["preparation"].nunique()
    conditions = study.contrasts["condition"].nunique()
    height = 1.0 + (count + 1.5) * min(0.12 + 0.05 * conditions, 0.4)
    pictures: dict[str, list[Picture]] = {CIRCUIT: [], STATISTIC: []}
    for (kind, name), rows in study.contrasts.groupby(["kind", "name"], sort=False):
        if rows["estimate"].isna().all():
            continue
        title = name if kind == CIRCUIT else statistic_title(name)
        margins = (1.45, 0.55, 0.2, legend_room(conditions + 2))
        forest = draw_svg(
            partial(contrast_plots.plot_forest, study, name=name), (4.6, height), margins
        )
        pictures[kind].append(Picture(title, "", forest))
        if contrast_plots.doses_of(rows["condition"][rows["estimate"].notna()]):
            curve = draw_svg(
                partial(contrast_plots.plot_doses, study, name=name),
                (4.6, min(max(height, 2.8), 4)),
            )
            pictures[kind].append(Picture(f"{title}, by dose", "", curve))
    return pictures


def preparation_links(study: Any) -> list[tuple[str, str, str]]:
    """Return each preparation's name, the address of its report, and its state or its failure."""
    return [
        (name, "" if message else f"./{quote(name)}/report.html", message or state)
        for name, state, message in study.preparations.itertuples(index=False)
    ]
