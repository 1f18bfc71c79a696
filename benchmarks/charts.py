"""Draw the manual's plots from results.json. `make tables` runs this."""

from functools import partial
from types import SimpleNamespace

import pandas as pd
import results
from matplotlib.figure import Figure
from places import ROOT

from latentpop import plots

FIGURES = ROOT / "docs" / "figures"
#: The marker and the colour of each method.
STYLES = {"Smoothing": ("s", "0.6"), "HMM": ("^", "tab:orange"), "latentpop": ("o", "tab:blue")}


def real(parts: dict) -> Figure:
    *rows, mean = parts["real"]["tables"]["r"]
    rows = [mean, *sorted(rows, key=lambda row: row["latentpop"])]
    figure, names = (
        Figure(figsize=(7, 3.8), layout="constrained"),
        [r["r"].strip("`") for r in rows],
    )
    ax = figure.subplots()
    for method, (marker, colour) in STYLES.items():
        ax.plot([row[method] for row in rows], names, marker, color=colour, label=method)
    ax.set(xlabel="r with the units that were never seen", xlim=(0, 1))
    ax.grid(axis="y", color="0.9")
    ax.legend(loc="lower right")
    return figure


def circuits(parts: dict) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = parts["activity"]["tables"]["segments"]
    left.plot([row["smoothing"] for row in rows], [row["r"] for row in rows], "o")
    left.axline((rows[0]["smoothing"],) * 2, slope=1, color="0.6", zorder=0)
    left.set(xlabel="r of smoothing", ylabel="r of the fit", title=f"{len(rows)} recordings")
    rows = parts["intervals"]["tables"]["fits"]
    names = [name for name in rows[0] if name not in ("seed", "held", "band", "r", "smoothing")]
    for name in names:
        right.plot([row[name] for row in rows], [name] * len(rows), "|", color="tab:blue")
    right.axvspan(-1.645, 1.645, color="0.9", zorder=0)
    right.set(xlabel="Error in posterior sds; grey is 90%", title=f"{len(rows)} recordings")
    return figure


def drug(parts: dict) -> Figure:
    each, pooled = (pd.DataFrame(parts["drug"]["tables"][name]) for name in ("each", "pooled"))
    study = partial(SimpleNamespace, reference="baseline", preparation_contrasts=each)
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plots.plot_forest(study(contrasts=pooled.query("condition == '10uM'")), left)
    plots.plot_doses(study(contrasts=pooled), right)
    figure.suptitle("The fitted coupling under bicuculline")
    return figure


if __name__ == "__main__":
    for chart in (real, circuits, drug):
        chart(results.read()).savefig(FIGURES / f"{chart.__name__}.png", dpi=110)
