"""A fit as a notebook shows it. This needs no matplotlib, no script and no new computation."""

from latentpop.report import estimates, traits, verdict
from latentpop.report.markup import table_of, templates
from latentpop.results.record import Result


def summary_html(fit: Result) -> str:
    """The convergence, the hidden neurons, the unknowns and the notes, as an HTML fragment."""
    findings = [verdict.on_convergence(fit), verdict.on_determination(fit)]
    said = {line for finding in findings for line in finding.lines}
    names, hidden = list(estimates.listed_parameters(fit)["name"]), traits.hidden_table(fit)
    template = templates().get_template("summary.html")
    return template.render(
        facts=verdict.facts_of(fit),
        findings=findings,
        hidden=None if hidden is None else table_of(hidden),
        unknowns=estimates.unknowns_of(fit, names[: estimates.MOST_DENSITIES]),
        listed=len(names),
        total=len(fit.parameters),
        has_intervals=estimates.has_intervals(fit.parameters),
        notes=[note for note in fit.notes if note not in said],
    )
