"""The plot of a neuron's recovery after a spike."""

from matplotlib.axes import Axes

from latentpop.errors import InputError
from latentpop.report.axes import add_legend, axes_or_new, mark_log_axis
from latentpop.report.dynamics import recoveries_of
from latentpop.report.estimates import check_fit
from latentpop.report.wording import COLORS, colors_of
from latentpop.results.record import Result

#: With more populations, their bands would cover each other.
MOST_BANDS = 4


def plot_recovery(fit: Result, ax: Axes | None = None) -> Axes:
    """The factor by which its last spike changes an average neuron's chance of firing.

    Below 1 the neuron is held back, and above 1 it tends to burst. Up to four populations have
    their 90% bands.

    Args:
        fit: a fit whose model has recovery, as the default one does.
        ax: where to draw; by default a new figure.
    """
    check_fit(fit)
    recoveries = recoveries_of(fit)
    if not recoveries:
        raise InputError("The model of this fit has no recovery. The default model has.")
    ax, colors, lines = axes_or_new(ax, (5, 3.4)), colors_of(fit.model.populations), {}
    ax.axhline(1, color="0.6", linewidth=0.8, linestyle="--")
    has_bands = len(recoveries) <= MOST_BANDS
    for name, (ages, (factor, lower, upper)) in recoveries.items():
        (lines[name],) = ax.plot(1000 * ages, factor, color=colors[name], lw=1 + 0.6 * has_bands)
        if has_bands:
            ax.fill_between(1000 * ages, lower, upper, fc=colors[name], alpha=0.2)
    # Beyond the palette, a colour no longer names one population.
    if 1 < len(lines) <= len(COLORS):
        add_legend(ax, lines)
    ax.set(xscale="log", yscale="log", xmargin=0)
    ax.set(xlabel="Time since its last spike (ms)", ylabel="Factor on the chance of firing")
    low, high = ax.get_ylim()
    # A slight effect should look slight, and near-total silence should not flatten the rest.
    ax.set_ylim(min(max(low, 1e-3), 0.45), max(high, 2.2))
    mark_log_axis(ax.xaxis)
    mark_log_axis(ax.yaxis)
    return ax
