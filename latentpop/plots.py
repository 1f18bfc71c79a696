"""Every plot of the report as a matplotlib function that draws on `ax` and returns it.

Without `ax`, a plot gets a figure of its own, `ax.figure`, which pyplot does not track.
`plot_checks` is the exception: it returns a figure with all the plots of a review.
"""

from latentpop.report.burst_plots import plot_free_run, plot_hidden_state
from latentpop.report.check_plots import (
    plot_checks,
    plot_correlations,
    plot_intervals,
    plot_prediction,
    plot_rates,
    plot_rescaling,
    plot_silences,
    plot_spectra,
)
from latentpop.report.circuit_plots import plot_circuit
from latentpop.report.contrast_plots import plot_average, plot_doses, plot_forest
from latentpop.report.evoked_plots import plot_evoked
from latentpop.report.parameter_plots import (
    plot_heterogeneity,
    plot_history,
    plot_parameters,
    plot_recovery,
    plot_stimulus_response,
)
from latentpop.report.plots import plot_hidden_activity, plot_raster

__all__ = [
    "plot_average",
    "plot_checks",
    "plot_circuit",
    "plot_correlations",
    "plot_doses",
    "plot_evoked",
    "plot_forest",
    "plot_free_run",
    "plot_heterogeneity",
    "plot_hidden_activity",
    "plot_hidden_state",
    "plot_history",
    "plot_intervals",
    "plot_parameters",
    "plot_prediction",
    "plot_raster",
    "plot_rates",
    "plot_recovery",
    "plot_rescaling",
    "plot_silences",
    "plot_spectra",
    "plot_stimulus_response",
]
