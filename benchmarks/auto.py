"""Whether `--populations auto` finds the populations that there are, and no others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from collection import tables
from commands import Ran, fit_command
from common import EXCITATORY, beside_smoothing, model, reference
from places import REFERENCE
from results import Choice, Figure, Row

import latentpop as lp

AUTO = ("--populations", "auto")


def fit_unlabelled(spikes: pd.DataFrame, duration: float, *options: object) -> tuple[Ran, lp.Fit]:
    spikes = spikes.drop(columns="population", errors="ignore")
    return fit_command(lp.Recording.from_dataframe(spikes, duration=duration), *AUTO, *options)


def num_chosen(fit: lp.Fit) -> int:
    """The number of populations, where 0 stands for independent units."""
    return int(fit.comparison["populations"][fit.comparison["chosen"]].item())


def claims_nothing(fit: lp.Fit) -> bool:
    return num_chosen(fit) == 0 and any(n.code == "no_shared_activity" for n in fit.notes)


def pairs(fit: lp.Fit, truth: pd.Series) -> pd.DataFrame:
    """The numbers of units by fitted (rows) and true population; `truth` is indexed by unit."""
    return pd.crosstab(fit.units["population"], fit.units["unit"].map(truth).rename("true"))


def adjusted_rand_index(table: pd.DataFrame) -> float:
    """Of Hubert and Arabie: 1 if two partitions are the same, and 0 on average by chance."""
    sizes = table.to_numpy()
    both, rows, columns, every = (
        np.sum(n * (n - 1)) for n in (sizes, sizes.sum(1), sizes.sum(0), sizes.sum())
    )
    chance = rows * columns / every
    return (both - chance) / ((rows + columns) / 2 - chance)


def winner_take_all(number: int) -> tuple[lp.Recording, pd.DataFrame, pd.DataFrame]:
    """The spikes, true activity and true units of the reference (0), or of a simulation like it."""
    if not number:
        return *reference("unlabelled", 60), pd.read_csv(REFERENCE / "unlabelled/true-units.csv")
    run = lp.simulate(model("winner-take-all"), 60, observe=4, bin=0.004, seed=number)
    return run.recording, run.activity, run.units


def unlabelled(choice: Choice) -> Iterator[Figure | Row]:
    """12 unlabelled units of the winner-take-all circuit, four a population, for 60 s."""
    rows = []
    for number in choice.of(range(100), 10):
        recording, activity, units = winner_take_all(number)
        # The simulator numbers its units by population, which must not give the answer away.
        names = pd.Series(np.random.default_rng(number).permutation(len(units)), units["unit"])
        spikes = recording.to_dataframe().assign(unit=lambda rows, to=names: rows["unit"].map(to))
        ran, fit = fit_unlabelled(spikes, 60, "--bin", 0.004)
        table = pairs(fit, pd.Series(units["population"].to_numpy(), names))
        is_right = num_chosen(fit) == 3 and table.shape == (3, 3) and np.count_nonzero(table) == 3
        r = smoothing = np.nan
        if is_right:
            fitted = table.idxmax()
            renamed = activity.assign(population=activity["population"].map(fitted))
            r, smoothing = beside_smoothing(fit, renamed, list(fitted[EXCITATORY]))
        cells = {"recording": number, "populations": num_chosen(fit), "right": is_right}
        cells |= {"converged": fit.converged, "r": r, "smoothing": smoothing}
        rows.append(cells | ran._asdict())
        yield Row("fits", rows[-1])
    fits = pd.DataFrame(rows)
    name = f"Of {len(fits)} recordings, those with three populations and every unit right"
    yield Figure(name, fits["right"].sum(), int(np.ceil(0.9 * len(fits))))
    yield Figure("Mean r in those", fits["r"].mean(), smoothing=fits["smoothing"].mean())
    yield Figure("Fits that converged", fits["converged"].sum())
    yield Figure("Slowest command (s)", fits["seconds"].max(), high=90)


def clusters(choice: Choice) -> Iterator[Figure]:
    """Four excitatory neurons from each of the 15 clusters of clustered_network, for 120 s."""
    spikes, units = tables("clustered_network")
    members = units[(units["cell_type"] == "E") & (units["cluster"] >= 0)]
    for seed in choice.of(range(100), 1):
        drawn = members.groupby("cluster").sample(4, random_state=seed)
        # The file numbers its units by cluster, which must not give the answer away.
        names = pd.Series(np.random.default_rng(seed).permutation(len(drawn)), drawn["unit"])
        own = spikes[spikes["unit"].isin(names.index)]
        ran, fit = fit_unlabelled(own.assign(unit=own["unit"].map(names)), 6)
        table = pairs(fit, pd.Series(drawn["cluster"].to_numpy(), names))
        yield Figure("Populations found, of 15", num_chosen(fit))
        yield Figure("Adjusted Rand index", adjusted_rand_index(table), 0.9)
        yield Figure("Converged", fit.converged)
        yield Figure("Seconds", ran.seconds, high=180)


def independent(choice: Choice) -> Iterator[Figure]:
    """12 independent gamma processes for 60 s, from bursty to regular, at 3 to 20 Hz."""
    silent = []
    for seed in choice.of(range(100), 3):
        random = np.random.default_rng(seed)
        trains = []
        for rate, shape in zip(random.uniform(3, 20, 12), np.geomspace(0.7, 6, 12), strict=True):
            times = np.cumsum(random.gamma(shape, 1 / (shape * rate), 3000)) - 5
            trains.append(times[(times >= 0) & (times < 60)])
        _, fit = fit_command(lp.Recording.from_trains(trains, duration=60), *AUTO)
        silent.append(claims_nothing(fit))
    name = f"Of {len(silent)} sets of independent units, those with no shared activity claimed"
    yield Figure(name, sum(silent), len(silent), len(silent))


def human(_: Choice) -> Iterator[Figure]:
    """35 units of the human medial temporal lobe for 47 minutes, which share little."""
    spikes = tables("human_mtl")[0]
    ran, fit = fit_unlabelled(spikes, 2821.1, "--bin", 0.05)
    yield Figure("`human_mtl`: no shared activity claimed", claims_nothing(fit), 1, 1)
    yield Figure("`human_mtl`: seconds", ran.seconds)


BENCHMARKS = (unlabelled, clusters, independent, human)
