"""Counts in bins: every layout gives the same counts back, and nothing finer is claimed."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import latentpop as lp
from latentpop.errors import InputError
from latentpop.recording import Recording, read

WIDTH = 0.02
COUNTS = np.random.default_rng(0).poisson(0.4, (3, 50, 4))
COUNTS[1] = 0  # a silent trial


def counts_of(recording):
    found = np.zeros((recording.num_trials, round(recording.durations.max() / WIDTH), 4), int)
    np.add.at(
        found,
        (recording.trial_index, (recording.times // WIDTH).astype(int), recording.unit_index),
        1,
    )
    return found


def long(start=0.0):
    trial, place, unit = np.indices(COUNTS.shape).reshape(3, -1)
    times = (start + WIDTH * place).round(6)
    return pd.DataFrame({"trial": trial, "time": times, "unit": unit, "count": COUNTS.ravel()})


def cells(matrices):
    found = np.empty(len(matrices), object)
    found[:] = matrices
    return found


def wide():
    return long().pivot(index=["trial", "time"], columns="unit", values="count")


WITH_TRIALS = {
    "long.csv": (lambda path: long().to_csv(path), {}),
    "centres.csv": (lambda path: long(-0.49).to_csv(path), {}),
    "numbered.csv": (
        lambda path: long().eval("bin = time * 50").drop(columns="time").to_csv(path),
        {},
    ),
    "wide.csv": (lambda path: wide().to_csv(path), {}),
    "long.parquet": (lambda path: long().to_parquet(path), {}),
    "cube.npy": (
        lambda path: np.save(path, COUNTS.transpose(2, 0, 1)),
        {"layout": "unit,trial,bin"},
    ),
    "cube.npz": (
        lambda path: np.savez(path, spks=COUNTS, x=[1]),
        {"variable": "spks(trial,bin,unit)"},
    ),
    "trials.mat": (
        lambda path: scipy.io.savemat(path, {"y": cells([each.T.tolist() for each in COUNTS])}),
        {"layout": "unit,bin"},
    ),
}
WITHOUT = {
    "rows.txt": lambda path: np.savetxt(path, COUNTS[0].T),
    "indexed.csv": lambda path: pd.DataFrame(COUNTS[0]).to_csv(path),
    "named.csv": lambda path: pd.DataFrame(COUNTS[0]).add_prefix("n").to_csv(path, index=False),
    "columns.npy": lambda path: np.save(path, COUNTS[0].astype(np.uint8)),
    "sparse.mat": lambda path: scipy.io.savemat(
        path, {"x": scipy.sparse.csc_array(1.0 * COUNTS[0])}
    ),
}


@pytest.mark.parametrize("name", [*WITH_TRIALS, *WITHOUT])
def test_every_layout_gives_the_counts_or_asks_for_their_width(tmp_path, name):
    write, options = WITH_TRIALS.get(name) or (WITHOUT[name], {})
    write(tmp_path / name)
    recording = read(tmp_path / name, bin_width=WIDTH, **options)
    assert np.array_equal(counts_of(recording), COUNTS if name in WITH_TRIALS else COUNTS[:1])
    assert recording.durations == pytest.approx(1)
    assert recording.starts == pytest.approx(-0.5 * (name == "centres.csv"))
    assert (recording.bin_width, recording.duration_stated) == (WIDTH, True)
    with pytest.raises(InputError, match="--bin-width"):
        read(tmp_path / name, **options)


def test_spikes_lie_evenly_in_their_bins_and_always_alike():
    recording = Recording.from_counts(COUNTS, WIDTH)
    assert recording == Recording.from_dataframe(
        long().sample(frac=1, random_state=0), bin_width=WIDTH
    )
    assert recording.select([1], [0]).bin_width == WIDTH
    many = Recording.from_counts(np.ones((4000, 1)), WIDTH).times / WIDTH % 1
    assert np.histogram(many, 4, (0, 1))[0] == pytest.approx(1000, abs=100)


def test_a_saved_index_is_no_unit():
    table = wide().reset_index().rename_axis("Unnamed: 0").reset_index()
    assert np.array_equal(counts_of(Recording.from_dataframe(table, bin_width=WIDTH)), COUNTS)


def test_only_the_bins_with_spikes_may_be_listed():
    recording = Recording.from_dataframe(long().query("count > 0"), bin_width=WIDTH, duration=1)
    assert np.array_equal(counts_of(recording), COUNTS[::2])


@pytest.mark.parametrize(
    ("table", "width", "message"),
    [
        (long().eval("count = count / 3"), WIDTH, "whole numbers"),
        (long().replace({"count": {2: np.nan}}), WIDTH, "blank or NaN"),
        (long().drop(columns="trial"), WIDTH, "two counts for one bin"),
        (long().drop(columns="count").assign(rate=np.linspace(0, 9, 600)), WIDTH, "no column of"),
        (long(), 0.05, "not 0.05 s apart"),
        (long(), 0.01, "not one for every 0.01 s"),
    ],
)
def test_what_are_not_such_counts_is_refused(table, width, message):
    with pytest.raises(InputError, match=message):
        Recording.from_dataframe(table, bin_width=width)


@pytest.mark.filterwarnings("ignore::latentpop.FitWarning")
def test_a_fit_of_counts_claims_nothing_finer_than_their_bins(tmp_path):
    rate = np.where(np.arange(600) // 15 % 2, 0.5, 0.05)
    recording = Recording.from_counts(np.random.default_rng(0).poisson(rate, (6, 600)).T, WIDTH)
    with pytest.raises(InputError, match=r"counted in bins of 0.02 s"):
        lp.fit(recording, bin=0.01)
    fit = lp.fit(recording)
    assert fit.bin == WIDTH
    assert np.corrcoef(fit.activity["rate"], rate)[0, 1] > 0.9
    flagged = fit.parameters.query("flag == 'finer than the bins'")["name"].str.partition(".")[2]
    assert {"latency_spread", "recovery_jump.1", "recovery_jump.2"} <= set(flagged)
    assert "recovery_jump.3" not in set(flagged)
    fit.save(tmp_path)
    assert lp.load(tmp_path).recording == recording
