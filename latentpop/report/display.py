"""A fit as a notebook shows it. This needs no matplotlib, no script and no new computation."""

from latentpop.inference.result import Result
from latentpop.report import estimates, verdict
from latentpop.report.markup import templates


def summary_html(fit: Result) -> str:
    """The convergence, the unknowns against their priors and the notes, as an HTML fragment."""
    findings = [verdict.on_convergence(fit), verdict.on_determination(fit)]
    said = {line for finding in findings for line in finding.lines}
    template = templates().get_template("summary.html")
    return template.render(
        facts=verdict.facts_of(fit),
        findings=findings,
        unknowns=estimates.unknowns_of(fit),
        has_intervals=estimates.has_intervals(fit.parameters),
        notes=[note for note in fit.notes if note not in said],
    )
