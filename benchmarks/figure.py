"""Draw the README's figure: the first three test trials of the first draw of rat 6."""

from pathlib import Path

import numpy as np
from common import quiet_fit
from matplotlib.figure import Figure
from recordings import Case, cases

import latentpop as lp

PATH = Path(__file__).resolve().parents[1] / "docs" / "rat-cortex.png"


def draw(case: Case, fit: lp.Fit) -> Figure:
    activity, spikes, hidden = fit.infer(case.test), case.test, case.hidden_test.num_units
    # Units that were chosen for their rates fire faster than the rest, so each has its own mean.
    activity[["rate", "lower", "upper"]] /= activity["rate"].mean()
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(1, 2))
    for index, (raster, ax) in enumerate(axes.T):
        own = spikes.trial_index == index
        raster.plot(spikes.times[own], spikes.unit_index[own], "|", color="0.2", markersize=5)
        raster.set(yticks=[], title=f"Held-out trial {spikes.trial_ids[index]}")
        rows = activity[activity["trial"] == spikes.trial_ids[index]]
        time, truth = rows["time"] + case.bin / 2, case.truth[index] / np.mean(case.truth)
        ax.fill_between(time, rows["lower"], rows["upper"], alpha=0.2, linewidth=0)
        ax.plot(time, rows["rate"], label="inferred from the 10 units, with its 90% band")
        ax.plot(time, truth, "k", linewidth=1, label=f"the {hidden} units that the fit never saw")
        ax.set(xlabel="Time (s)", xlim=(0, spikes.durations[0]), xticks=[0, 0.5, 1])
    axes[0, 0].set_ylabel("10 units")
    axes[1, 0].set_ylabel("Activity over its mean")
    legend = axes[1, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    first = next(cases("rat6"))
    draw(first, quiet_fit(first.training, bin=first.bin)).savefig(PATH, dpi=110)
