"""The plots of a review or a check. Each takes an optional `ax`, and returns the axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.report.axes import LoneFigure, axes_or_new, say_instead
from latentpop.validation.predictive import CORRELATION_BIN, Curve
from latentpop.validation.review import Review

MODEL, BASELINE, MISFIT = "#0072B2", "0.55", "#D55E00"
_SIZE = (4.0, 3.0)
_LEVELS = np.linspace(0, 1, 101)


def plot_prediction(review: Review, ax: Axes | None = None) -> Axes:
    """Plot the bits per spike gained on left-out units, by the model and by smoothing."""
    ax, found = _titled(ax, "Left-out units"), review.prediction
    if found is None:
        return say_instead(ax, "Too few units or spikes")
    gains, errors = [found.model, found.smoothing], [found.model_error, found.smoothing_error]
    ax.bar(["model", "smoothing"], gains, yerr=errors, color=[MODEL, BASELINE], width=0.6)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_ylabel("Bits per spike (± 1 s.e.)")
    return ax


def plot_rescaling(review: Review, ax: Axes | None = None) -> Axes:
    """Plot each unit's Kolmogorov-Smirnov curve, scaled so that one 95% band serves them all."""
    ax, tested = _titled(ax, "Spike timing (time rescaling)"), review.units["distance"].notna()
    if not tested.any():
        return say_instead(ax, "Too few spikes")
    ax.axhspan(-1.36, 1.36, color=MODEL, alpha=0.2, linewidth=0, label="a right model (95%)")
    labels = {False: "unit", True: "clear misfit"}
    for unit in np.flatnonzero(tested):
        uniform = np.sort(-np.expm1(-review.rescaled[unit]))
        excess = np.searchsorted(uniform, _LEVELS, side="right") / len(uniform) - _LEVELS
        misfit = bool(review.units["misfit"].iloc[unit])
        color, label = MISFIT if misfit else "0.25", labels.pop(misfit, None)
        ax.plot(_LEVELS, np.sqrt(len(uniform)) * excess, color=color, linewidth=0.7, label=label)
    ax.set(xlim=(0, 1), xlabel="Quantile of the rescaled intervals", ylabel="Excess share × √n")  # noqa: RUF001
    ax.legend(frameon=False, fontsize="x-small", handlelength=1.2)
    return ax


def plot_rates(review: Review, ax: Axes | None = None) -> Axes:
    """Plot each unit's rate, in the recording and in the model's simulations."""
    ax = _draw(review.predictive.rates, _titled(ax, "Rates"), "Unit, by its rank", "Rate (Hz)")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_intervals(review: Review, ax: Axes | None = None) -> Axes:
    """Plot the distribution of the intervals between a unit's spikes, over all units."""
    ax = _titled(ax, "Intervals between spikes")
    return _draw(
        review.predictive.intervals, ax, "Interval (s)", "Share of intervals", xscale="log"
    )


def plot_correlations(review: Review, ax: Axes | None = None) -> Axes:
    """Plot the distribution of the correlations between pairs of units."""
    ax, label = _titled(ax, "Correlations"), f"r of counts in {1000 * CORRELATION_BIN:g} ms"
    return _draw(review.predictive.correlations, ax, "Quantile of the pairs", label)


def plot_spectra(review: Review, ax: Axes | None = None) -> Axes:
    """Plot the spectrum of the populations' pooled spikes."""
    ax, curve = _titled(ax, "Spectrum of pooled spikes"), review.predictive.spectra
    scale = "log" if curve.observed.any() else "linear"
    return _draw(curve, ax, "Frequency (Hz)", "Power (Poisson = 1)", xscale="log", yscale=scale)


def plot_silences(review: Review, ax: Axes | None = None) -> Axes:
    """Plot how much of the time lies in long silences of all units."""
    ax, label = _titled(ax, "Silent periods"), "Time in longer ones (share)"
    return _draw(review.predictive.silences, ax, "Length of silence (s)", label, xscale="log")


#: All of the plots in reading order, with their captions on the page.
CAPTIONS = {
    plot_prediction: "How much the other units tell about a unit's spikes, beyond its mean rate.",
    plot_rescaling: "One line per unit. If the model has the timing right, most stay in the band.",
    plot_rates: "Each unit's mean rate.",
    plot_intervals: "From each spike to the same unit's next one.",
    plot_correlations: "Between the spike counts of pairs of units.",
    plot_spectra: "Of each population's pooled spikes.",
    plot_silences: "How much of the time no unit fires, for at least so long.",
}


def plot_checks(review: Review) -> Figure:
    """Draw all of the plots in one figure."""
    figure = LoneFigure(figsize=(12, 8.5), layout="constrained")
    panels = figure.subplot_mosaic("abb;cde;fg.")
    for plot, ax in zip(CAPTIONS, panels.values(), strict=True):
        plot(review, ax)
    return figure


def _titled(ax: Axes | None, title: str) -> Axes:
    ax = axes_or_new(ax, _SIZE)
    ax.set_title(title, loc="left", fontsize="medium")
    return ax


def _draw(curve: Curve, ax: Axes, xlabel: str, ylabel: str, **scales: str) -> Axes:
    if not len(curve.x):
        return say_instead(ax, "Too few units or spikes")
    lowest, middle, highest = np.quantile(curve.replicated, [0, 0.5, 1], axis=0)
    label = f"{len(curve.replicated)} simulations"
    if len(curve.x) > 1:
        ax.fill_between(curve.x, lowest, highest, color=MODEL, alpha=0.25, lw=0, label=label)
    else:
        ax.vlines(curve.x, lowest, highest, color=MODEL, alpha=0.25, lw=8, label=label)
    ax.plot(curve.x, middle, color=MODEL, linewidth=1)
    ax.plot(curve.x, curve.observed, "o-", color="black", ms=3, linewidth=1, label="recorded")
    ax.set(xlabel=xlabel, ylabel=ylabel, **scales)
    ax.legend(frameon=False, fontsize="x-small", handlelength=1.2)
    return ax
