"""report.html: one page that holds all it needs, and asks the network for nothing."""

import base64
import gc
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files

from markupsafe import Markup

from latentpop.report import dynamics, estimates, tables, traits, verdict
from latentpop.report.markup import table_of, templates
from latentpop.report.viewer import pack_viewer
from latentpop.results.record import Result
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
def render_report(fit: Result, review: Review | None = None) -> str:
    """The page of a fit. Without a `review`, it says that no checks were run."""
    from latentpop.report import pictures  # loading matplotlib would wake the collector too

    findings = verdict.findings_of(fit, review)
    own = [traits.trait_of(fit, column) for column in traits.traits_of(fit.units)]
    links, listed = estimates.links_of(fit), estimates.listed_parameters(fit)
    drawn = _FIRST_UNKNOWNS if len(listed) > estimates.MOST_DENSITIES else len(listed)
    unknowns = estimates.unknowns_of(fit, list(listed["name"][:drawn]))
    script = _read_asset("draw.js") + _read_asset("viewer.js")
    template = templates().get_template("page.html")
    return template.render(
        style=Markup(_read_asset("page.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        headline=verdict.headline_of(findings),
        facts=verdict.facts_of(fit),
        findings=findings,
        viewer=pack_viewer(fit),
        trials=fit.recording.trial_ids,
        has_band=estimates.has_intervals(fit.activity),
        correction=[note for note in fit.notes if note.code in ("correction", "unchecked")],
        corrections=tables.correction_table(fit),
        has_intervals=estimates.has_intervals(fit.parameters),
        circuit=pictures.circuit_picture(fit),
        populations=tables.population_table(fit),
        weights=tables.weight_table(links),
        undrawn=pictures.count_undrawn(links),
        unmeasured=verdict.UNMEASURED * bool(estimates.unmeasured_of(fit)),
        gains=tables.plain_table(dynamics.gains_of(fit)),
        names=fit.model.populations,
        states=dynamics.states_of(fit),
        recovery=pictures.recovery_picture(fit),
        comparison=tables.optional_table(fit.comparison),
        evoked=pictures.evoked_pictures(fit),
        stabilisation=next((note for note in fit.notes if note.code == "stabilisation"), None),
        responses=pictures.response_pictures(fit),
        unknowns=unknowns[:_FIRST_UNKNOWNS],
        more_unknowns=unknowns[_FIRST_UNKNOWNS:],
        other_unknowns=tables.unknown_table(fit, listed[drawn:]),
        left_out=len(fit.parameters) - len(listed),
        tradeoffs=table_of(estimates.tradeoffs_of(fit)),
        hidden_sentences=traits.hidden_sentences(fit),
        hidden=tables.plain_table(traits.hidden_table(fit)),
        traits=[(trait, *pictures.axis_for(trait)) for trait in own],
        heterogeneity=tables.optional_table(fit.heterogeneity),
        units=tables.unit_table(fit),
        history=pictures.history_picture(fit),
        wording=fit._fitted.wording,
        bursts=tables.burst_table(fit),
        free_run=pictures.free_run_pictures(fit),
        burst_notes=[
            note for note in fit.notes if note.code in ("origin", "misses") and fit.evoked is None
        ],
        stages=tables.stage_table(fit),
        reference=tables.reference_table(fit),
        reference_notes=[note for note in fit.notes if note.code.startswith("reference")],
        review=review,
        checks=[] if review is None else pictures.check_pictures(review),
        rescaling=None if review is None else tables.optional_table(review.units),
        notes=fit.notes,
        reader_notes=[note for note in fit.recording.notes if note not in fit.notes],
    )


def _read_asset(name: str) -> str:
    return (files("latentpop.report") / "assets" / name).read_text(encoding="utf-8")
