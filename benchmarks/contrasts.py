"""Contrasts that need no circuit, and the interactions of populations, on real spikes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from collection import tables
from common import quiet_fit
from results import Choice, Figure, Row

import latentpop as lp

#: Neither depends on the model, so its fit is cut short.
BRIEF = {"max_iterations": 1, "bin": 0.1}


def rat_units(draw: int, count: int = 20) -> pd.DataFrame:
    """The spikes of so many single units of rat 6 that fire at 2 Hz or more."""
    spikes, units = tables("a1_rat6_spont")
    eligible = units.query("single_unit == 1 and rate_hz >= 2")["unit"]
    return spikes[spikes["unit"].isin(np.random.default_rng(draw).choice(eligible, count, False))]


def dealt(choice: Choice) -> Iterator[Figure | Row]:
    """The trials of 20 units of rat 6, dealt at random into two conditions, 20 times."""
    excluded = []
    for draw in choice.of(range(1000), 20):
        spikes = lp.Recording.from_dataframe(rat_units(draw), duration=1.5)
        hands = np.random.default_rng([draw, 1]).permutation(spikes.num_trials) % 2
        found = quiet_fit(spikes.with_trial_labels({"hand": hands}), by="hand", **BRIEF).contrasts
        excluded += [*(found["lower"] > 0) | (found["upper"] < 0)]
    yield Figure(
        "Random conditions: intervals that exclude zero (%)", 100 * np.mean(excluded), high=15
    )


def shuffled(choice: Choice) -> Iterator[Figure | Row]:
    """Two visual areas of the awake mouse, with the trials of one shuffled, ten times."""
    spikes, units = tables("steinmetz_visual")
    spikes = spikes.assign(population=spikes["unit"].map(units.set_index("unit")["area"]))
    spikes, held = spikes[spikes["population"].isin(["VISl", "VISpm"])], []
    for draw in choice.of(range(1000), 10):
        random = np.random.default_rng(draw)
        areas = spikes.groupby("population")["unit"].unique()
        chosen = np.concatenate([random.choice(area, 40, False) for area in areas])
        own = spikes[spikes["unit"].isin(chosen)]
        others = random.permutation(own["trial"].max() + 1)[own["trial"]]
        own = own.assign(trial=own["trial"].where(own["population"] == "VISl", others))
        fit = quiet_fit(lp.Recording.from_dataframe(own, duration=0.4), **BRIEF)
        held.append(fit.interactions["lower"][0] <= 0 <= fit.interactions["upper"][0])
    yield Figure("Shuffled areas: intervals that hold zero, of 10", sum(held), 8)


def delayed(choice: Choice) -> Iterator[Figure | Row]:
    """Half of 20 units of rat 6, delayed by 40 ms, in five draws."""
    errors = []
    for draw in choice.of(range(1000), 5):
        spikes = rat_units(draw)
        is_late = spikes["unit"].isin(
            np.random.default_rng(draw).permutation(spikes["unit"].unique())[::2]
        )
        spikes = spikes.assign(
            time=spikes["time"] + 0.04 * is_late,
            population=is_late.map({True: "late", False: "early"}),
        )
        fit = quiet_fit(
            lp.Recording.from_dataframe(spikes.query("time < 1.5"), duration=1.5), **BRIEF
        )
        row = fit.interactions.iloc[0]
        errors.append(abs(row["lag"] * (1 if row["source"] == "early" else -1) - 0.04))
    yield Figure("Delayed units: largest error of the lag (ms)", 1000 * max(errors), high=10)


BENCHMARKS = (dealt, shuffled, delayed)
