"""A fit as HTML: report.html, which asks the network for nothing, and a notebook's summary."""

import base64
import gc
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from latentpop.inference.interactions import like_trials
from latentpop.report import dynamics, estimates, tables, traits, verdict
from latentpop.report.verdict import notes_on
from latentpop.report.viewer import pack_viewer
from latentpop.report.wording import number, shortened, with_interval
from latentpop.results.record import Result
from latentpop.support.wording import counted

if TYPE_CHECKING:
    from latentpop.report.changes import Changes
    from latentpop.validation.review import Review

#: The unknowns that show before the reader asks for more.
_FIRST_UNKNOWNS = 24


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Figures make enough objects to start a pass over all of torch's, which frees nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def render_report(
    fit: Result, review: "Review | None" = None, changes: "Changes | None" = None
) -> str:
    """Return the page of a fit, under any `changes` between conditions.

    Without a `review`, it says that no checks were run.
    """
    # Only the page needs matplotlib, and loading that would wake the collector too.
    from latentpop.report import circuit_plots, pictures

    findings = verdict.findings_of(fit, review)
    unit_values = [traits.trait_of(fit, column) for column in traits.traits_of(fit.units)]
    links, listed = estimates.links_of(fit), estimates.listed_parameters(fit)
    drawn = _FIRST_UNKNOWNS if len(listed) > estimates.MOST_DENSITIES else len(listed)
    unknowns = estimates.unknowns_of(fit, list(listed["name"][:drawn]))
    script = _read_asset("draw.js") + _read_asset("viewer.js")
    template = _templates().get_template("page.html")
    return template.render(
        style=Markup(_read_asset("page.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        headline=verdict.headline_of(findings),
        facts=verdict.facts_of(fit),
        findings=findings,
        changes=changes,
        interactions=tables.interaction_table(
            changes.interactions if changes else fit.interactions
        ),
        sorted_by=like_trials(fit.recording, fit._fitted.stimulus_times)[1],
        viewer=pack_viewer(fit),
        trials=fit.recording.trial_ids,
        has_band=estimates.has_intervals(fit.activity),
        mean_rates=fit.mean_rates is not None,
        correction=notes_on(fit, "correction", "unchecked"),
        corrections=tables.correction_table(fit),
        has_intervals=estimates.has_intervals(fit.parameters),
        circuit=pictures.circuit_picture(fit),
        populations=tables.population_table(fit),
        weights=tables.weight_table(links),
        undrawn=len(links) - len(circuit_plots.drawn_links(links)),
        unmeasured=verdict.UNMEASURED * bool(estimates.unmeasured_of(fit)),
        gains=tables.gain_table(fit),
        names=fit.model.populations,
        states=dynamics.states_of(fit),
        recovery=pictures.recovery_picture(fit),
        comparison=tables.titled_table(fit.comparison),
        evoked=pictures.evoked_pictures(fit),
        stabilisation=" ".join(notes_on(fit, "stabilisation")),
        responses=pictures.response_pictures(fit),
        unknowns=unknowns[:_FIRST_UNKNOWNS],
        more_unknowns=unknowns[_FIRST_UNKNOWNS:],
        other_unknowns=tables.unknown_table(fit, listed[drawn:]),
        left_out=len(fit.parameters) - len(listed),
        tradeoffs=tables.table_of(estimates.tradeoffs_of(fit)),
        hidden_sentences=traits.hidden_sentences(fit),
        hidden=traits.hidden_table(fit),
        traits=[(trait, *pictures.axis_for(trait)) for trait in unit_values],
        heterogeneity=tables.titled_table(fit.heterogeneity),
        units=tables.unit_table(fit),
        history=pictures.history_picture(fit),
        wording=fit._fitted.wording,
        bursts=tables.burst_table(fit),
        free_run=pictures.free_run_pictures(fit),
        burst_notes=notes_on(fit, "origin", "misses") if fit.evoked is None else [],
        stages=tables.stage_table(fit),
        reference=tables.reference_table(fit),
        reference_notes=[note for note in fit.notes if note.code.startswith("reference")],
        review=review,
        checks=[] if review is None else pictures.check_pictures(review),
        rescaling=None if review is None else tables.titled_table(review.units),
        notes=fit.notes,
        reader_notes=[note for note in fit.recording.notes if note not in fit.notes],
    )


@_collector_paused()
def render_study(study: Any) -> str:
    """Return the page of a `Study`."""
    from latentpop.report import changes

    template = _templates().get_template("study.html")
    return template.render(
        style=Markup(_read_asset("page.css")),
        reference=study.reference,
        conditions=list(study.contrasts["condition"].unique()),
        verdicts=[note for note in study.notes if note.code == "change"],
        notes=[note for note in study.notes if note.code != "change"],
        tables=changes.contrast_tables(study.contrasts),
        pictures=changes.study_pictures(study),
        preparations=changes.preparation_links(study),
    )


def render_changes(changes: "Changes") -> str:
    """Return what changed between conditions as an HTML fragment, for a notebook."""
    return _templates().get_template("changes.html").render(changes=changes._replace(pictures=[]))


def summary_html(fit: Result) -> str:
    """Return a fit's main findings as an HTML fragment, with no script and no new computation."""
    findings = [verdict.on_convergence(fit), verdict.on_determination(fit)]
    said = {line for finding in findings for line in finding.lines}
    names = list(estimates.listed_parameters(fit)["name"])
    template = _templates().get_template("summary.html")
    return template.render(
        facts=verdict.facts_of(fit),
        findings=findings,
        hidden=traits.hidden_table(fit),
        unknowns=estimates.unknowns_of(fit, names[: estimates.MOST_DENSITIES]),
        listed=len(names),
        total=len(fit.parameters),
        has_intervals=estimates.has_intervals(fit.parameters),
        notes=[note for note in fit.notes if note not in said],
    )


def _read_asset(name: str) -> str:
    return (files("latentpop.report") / "assets" / name).read_text(encoding="utf-8")


@cache
def _templates() -> jinja2.Environment:
    """Load the templates of assets/, which escape all that they are given."""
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


def _outline(shares: np.ndarray, heights: np.ndarray) -> str:
    """Return the points of an SVG polygon under a curve, in a box of 200 by 26."""
    x, y = 200 * np.r_[0, shares, 1], 26 - 25 * np.r_[0, heights, 0]
    is_corner = np.r_[True, (y[1:-1].round(1) != y[:-2].round(1)) | (y[1:-1] != y[2:]), True]
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x[is_corner], y[is_corner], strict=True))
