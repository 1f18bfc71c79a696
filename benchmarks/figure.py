"""Draw the README's figures: the first draw of the rat, and the median one of the light."""

import warnings

import light
import numpy as np
import results
from common import quiet_fit
from matplotlib.figure import Figure
from places import ROOT, prepare
from recordings import Case, cases

import latentpop as lp

DOCS = ROOT / "docs" / "figures"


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


def draw_prediction() -> Figure:
    recording, lamp, units, trials, _ = lp.datasets.visual_cortex_light()
    draws = sorted(results.read()["light"]["tables"]["draws"], key=lambda row: row["Circuit's R²"])
    seen, hidden = light.draw_units(units, draws[(len(draws) - 1) // 2]["Draw"])
    pulses, waves = (
        trials["trial"][trials["waveform"] == name].tolist() for name in ("pulse", "raised_cosine")
    )
    fit = quiet_fit(recording.select(seen, pulses), stimuli={"light": lamp}, **light.ROLES)
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        new = {"light": lamp[lamp["trial"].isin(waves)]}
        table = fit.predict(new, light.TRIAL, spikes=recording.select(hidden, waves)).conditions
    table = table[table["population"] == "E"].join(trials.set_index("trial")["level"], on="trial")
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(1, 4))
    for (top, ax), (_, rows) in zip(axes.T, table.groupby("level"), strict=True):
        wave, time = lamp[lamp["trial"] == rows["trial"].iloc[0]], rows["time"] + light.BIN / 2
        top.fill_between(wave["time"], wave["value"], color="0.7")
        ax.fill_between(time, rows["lower"], rows["upper"], alpha=0.2, linewidth=0)
        ax.plot(time, rows["rate"], label="predicted from pulses, with its 90% interval")
        ax.plot(
            time,
            rows["scaled"],
            "k",
            linewidth=1,
            label=f"the {len(hidden)} units that the fit never saw, scaled to its rest",
        )
        ax.set(xlabel="Time (s)", xlim=(0.6, light.TRIAL))
    axes[0, 0].set(ylabel="Light", yticks=[])
    axes[1, 0].set_ylabel("Excitatory rate (Hz)")
    figure.legend(
        *axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


if __name__ == "__main__":
    prepare()
    first = next(cases("rat6"))
    draw(first, quiet_fit(first.training, bin=first.bin)).savefig(DOCS / "rat-cortex.png", dpi=110)
    draw_prediction().savefig(DOCS / "light.png", dpi=110)
