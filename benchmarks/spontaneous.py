"""Circuits fitted by moments to real recordings, as whole commands.

Free runs are made by `latentpop simulate`, and measured here by code of their own.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from collection import tables
from commands import command, fit_command
from recordings import DESIGNS, counts, cut
from results import Choice, Figure, Row
from scipy.ndimage import gaussian_filter1d
from scores import WIDTHS, blur, pearson

import latentpop as lp
from latentpop.validation.review import quick_activity

BIN = 0.02
#: The most by which the median culture's free run may miss each figure.
FACTORS = {"Rate": 1.2, "Bursts a minute": 1.2, "Length": 1.2, "Fano factor": 1.2, "CV": 1.5}


def describe(spikes: lp.Recording) -> pd.Series:
    """The figures of the summed spikes, with the trials end to end."""
    summed = counts(spikes, BIN).sum(-1).ravel()
    smoothed = gaussian_filter1d(summed.astype(float), 0.03 / BIN)
    is_high = smoothed > max(smoothed.mean(), np.quantile(smoothed, 0.995) / 4)
    starts, stops = np.flatnonzero(np.diff(is_high, prepend=False, append=False)).reshape(-1, 2).T
    windows, intervals = counts(spikes, 0.1).sum(-1), np.diff(starts)
    ends = np.cumsum(spikes.durations)
    gaps = np.diff(
        np.sort([0, *ends, *spikes.times + (ends - spikes.durations)[spikes.trial_index]])
    )
    figures = {
        "Rate": spikes.rates.mean(),
        "Bursts a minute": 60 * len(starts) / ends[-1],
        "Length": BIN * np.mean(stops - starts),
        "Fano factor": windows.var() / windows.mean(),
        "CV": intervals.std() / intervals.mean(),
        "Silences": gaps[gaps >= 0.1].sum() / ends[-1],
    }
    return pd.Series(figures)


def measure(seen: lp.Recording, hidden: lp.Recording, model: object) -> dict[str, object]:
    """The factors by which a free run misses, the r with the `hidden` units' sum, and the cost."""
    ran, fit = fit_command(seen, "--model", model, "--bin", BIN)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(saved := Path(folder) / "fit")
        length = ("--duration", seen.durations[0], "--trials", seen.num_trials)
        command("simulate", saved, *length, "--out", out := Path(folder) / "run")
        free = lp.read(out / "spikes.csv", duration=seen.durations[0])
    ratios, truth = describe(free) / describe(seen), counts(hidden, BIN).sum(-1)

    def r_of(activity: pd.DataFrame) -> float:
        rates = activity.query("population == 'E'").set_index("trial").loc[list(seen.trial_ids)]
        return pearson(rates["rate"].to_numpy(), truth)

    return {
        **np.maximum(ratios, 1 / ratios),
        "r": r_of(fit.activity),
        "Circuit alone": r_of(quick_activity(fit, fit.recording, BIN, np.random.default_rng(0))),
        "Smoothing": max(pearson(blur(counts(seen, BIN).sum(-1), w), truth) for w in WIDTHS),
        "Method": "moments" if fit.hidden is not None else "likelihood",
        "Converged": fit.converged,
        "Seconds": ran.seconds,
        "GB": ran.gigabytes,
    }


def split(
    spikes: lp.Recording, eligible: np.ndarray, size: int, draw: int
) -> tuple[lp.Recording, lp.Recording]:
    """So many random units of the `eligible` ones, and all the others."""
    seen = sorted(np.random.default_rng(draw).choice(eligible, size, replace=False).tolist())
    return spikes.select(seen), spikes.select([u for u in spikes.unit_ids if u not in seen])


def _cultures() -> list[tuple[str, lp.Recording]]:
    folder = lp.datasets.bicuculline_study().parent
    study = pd.read_csv(folder / "study.csv").query("condition in ('baseline', '10uM')")
    return [
        (f"{row.preparation}, {row.condition}", lp.read(folder / row.path, duration=row.duration))
        for row in study.itertuples()
    ]


def cultures(choice: Choice) -> Iterator[Figure | Row]:
    """`culture` on 10 electrodes of 0.1 Hz or more, at baseline and under 10 µM of bicuculline."""
    rows, recordings = [], choice.of(_cultures())
    for draw, (name, spikes) in enumerate(recordings):
        active = np.array(spikes.unit_ids)[spikes.rates >= 0.1]
        rows.append({"Culture": name} | measure(*split(spikes, active, 10, draw), "culture"))
        yield Row("each_culture", rows[-1])
    table = pd.DataFrame(rows)
    for name, most in FACTORS.items():
        yield Figure(f"{name}: median factor of a free run's miss", table[name].median(), high=most)
    yield Figure(
        f"Fits that converged, of {len(table)}", table["Converged"].sum(), 0.9 * len(table)
    )
    smoothing = table["Smoothing"].mean()
    yield Figure("Mean r", table["r"].mean(), smoothing - 0.02, smoothing=smoothing)
    yield Figure("Mean r of the circuit alone", table["Circuit alone"].mean(), smoothing=smoothing)
    yield Figure("Median command (s)", table["Seconds"].median(), high=90)
    yield Figure("Slowest command (s)", table["Seconds"].max(), high=180)
    yield Figure("Peak memory (GB)", table["GB"].max(), high=2)
    largest = int(np.argmax([spikes.num_spikes for _, spikes in recordings]))
    ran, _ = fit_command(recordings[largest][1], "--model", "culture", "--bin", BIN)
    ratio = ran.seconds / table["Seconds"][largest]
    yield Figure("All electrodes of the largest recording: times as long", ratio, high=2)


def draws(name: str, size: int, count: int) -> Iterator[tuple[lp.Recording, lp.Recording]]:
    design = DESIGNS[name]
    spikes, units = tables(design.folder)
    is_eligible = (units.get("single_unit", 1) == 1) & (units["rate_hz"] >= design.min_rate)
    if "trial" not in spikes:  # one stretch, which a circuit can run through
        design = design._replace(trials=[0], duration=len(design.trials) * design.duration)
    everything = cut(design, spikes, units["unit"].tolist())
    return (split(everything, units["unit"][is_eligible], size, draw) for draw in range(count))


BENCHMARKS = (cultures,)
