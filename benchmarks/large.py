"""The default fit on hundreds of real units, as whole commands."""

from collections.abc import Iterator

import numpy as np
from collection import tables
from commands import fit_command, limits
from recordings import counts
from results import Choice, Figure, Row
from scores import WIDTHS, blur, pearson

import latentpop as lp

BIN = 0.02


def whole_rat(choice: Choice) -> Iterator[Figure]:
    """The 194 distinct units and 581 trials of rat 6, as one population. The cases are trials."""
    recording = lp.Recording.from_dataframe(tables("a1_rat6_spont")[0], duration=1.5).screen()
    ran, fit = fit_command(recording.select(trials=choice.of(recording.trial_ids)))
    yield from limits(ran, fit, seconds=120)


def areas(choice: Choice) -> Iterator[Figure | Row]:
    """Half the units of each area of steinmetz_visual, against the others. The cases are trials."""
    spikes, units = tables("steinmetz_visual")
    spikes = spikes[spikes["trial"].isin(choice.of(range(251)))]
    units = units[units["unit"].isin(spikes["unit"])]
    spikes = spikes.merge(units[["unit", "area"]]).rename(columns={"area": "population"})
    recording = lp.Recording.from_dataframe(spikes, duration=0.4)
    is_seen = units.index.isin(units.groupby("area").sample(frac=0.5, random_state=0).index)
    ran, fit = fit_command(recording.select(units["unit"][is_seen].tolist()), "--bin", BIN)
    yield Figure("Observed units", is_seen.sum())
    yield from limits(ran, fit, seconds=120)
    for area in sorted(set(units["area"])):
        seen, truth = (
            counts(recording.select(half["unit"][half["area"] == area].tolist()), BIN).sum(axis=-1)
            for half in (units[is_seen], units[~is_seen])
        )
        own = fit.activity[fit.activity["population"] == area]
        rates = own.pivot(index="trial", columns="time", values="rate")
        r = pearson(rates.loc[list(recording.trial_ids)].to_numpy(), truth)
        smoothing = np.max([pearson(blur(seen, width), truth) for width in WIDTHS])
        yield Figure(f"{area}: r", r, round(smoothing - 0.02, 3), smoothing=smoothing)


BENCHMARKS = (whole_rat, areas)
