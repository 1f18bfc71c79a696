"""One recording in every layout, with extra and renamed columns: the same spikes, or a refusal."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop.errors import InputError
from latentpop.recording import read

RATE = 30_000


def cells(entries):
    found = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        found[place] = np.asarray(entry)
    return found


def by_unit(table):
    return [own.to_numpy() for _, own in table.groupby("unit")["time"]]


def padded(table, filler=np.nan):
    return pd.DataFrame(map(pd.Series, by_unit(table))).fillna(filler)


def vectors(table):
    return {name: np.array(column.tolist()) for name, column in table.items()}


def samples(table):
    return (table["time"] * RATE).round().astype(int).to_numpy()


def lines(path, rows):
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def fieldtrip(table, path):
    channels = [own for _, own in table.groupby(table["unit"] // 2)]
    spike = {
        "label": cells([f"ch{place}" for place in range(len(channels))]),
        "timestamp": cells([samples(own) + RATE * 5 * own["trial"] for own in channels]),
        **{key: cells([own[key] for own in channels]) for key in ("time", "trial")},
        "unit": cells([own["unit"] % 2 + 1 for own in channels]),
        "trialtime": np.tile([-0.5, 2.0], (table["trial"].max(), 1)),
    }
    scipy.io.savemat(path, {"spike": spike})


def sorting_folder(table, path):
    path.mkdir(exist_ok=True)
    columns = [samples(table), table["unit"], table["trial"] - 1]
    np.save(
        path / "spikes.npy",
        np.rec.fromarrays(columns, names="sample_index,unit_index,segment_index"),
    )
    info = {"unit_ids": [f"u{unit}" for unit in range(table["unit"].max() + 1)]}
    info |= {"sampling_frequency": RATE, "num_segments": int(table["trial"].max())}
    (path / "numpysorting_info.json").write_text(json.dumps(info))


def sorting_npz(table, path):
    arrays = {"unit_ids": 5 * table["unit"].unique(), "num_segment": [table["trial"].max()]}
    for trial, own in table.groupby("trial"):
        arrays[f"spike_indexes_seg{trial - 1}"] = samples(own)
        arrays[f"spike_labels_seg{trial - 1}"] = 5 * own["unit"]
    np.savez(path, sampling_frequency=[RATE], **arrays)


def sonata(table, path):
    with h5py.File(path, "w") as file:
        for name, own in table.groupby(table["unit"] % 2):
            file[f"spikes/p{name}/timestamps"] = 1000 * own["time"]
            file[f"spikes/p{name}/node_ids"] = (own["unit"] // 2).astype(np.uint64)


def alf(table, path):
    path.mkdir(exist_ok=True)
    np.save(path / "_ibl_spikes.times.4f1c.npy", table["time"])
    np.save(path / "spikes.clusters.9a2e.npy", table["unit"])


def neuroscope(table, path):
    path.mkdir(exist_ok=True)
    for old in path.iterdir():
        old.unlink()
    for group, own in table.groupby(table["unit"] // 2):
        np.savetxt(path / f"rat.{group + 1}.res", samples(own), "%d")
        np.savetxt(path / f"rat.{group + 1}.clu", [2, *(own["unit"] % 2 + 2)], "%d")


def data_tool(table, path):
    text = "MC_DataTool ASCII conversion\n"
    for channel, own in table.groupby(table["unit"] // 2):
        text += f"\nt       \tSpikes 1 {12 + channel}\tUnit\n[ms]    \t[µV]    \n"
        for time, unit in zip(own["time"], own["unit"] % 2, strict=True):
            text += f"{1000 * time:.1f}\t-31.5\t{unit}\n"
    path.write_text(text, "cp1252")


def spike2(table, path):
    text = '"INFORMATION"\n"a.smr"\n\n"CHANNEL"\t"1"\n"Evt+"\n"none"\n"tone"\n\n0.5\n\n'
    text += '"CHANNEL"\t"3"\n"WaveMark"\n"none"\n"nw-1"\n"mV"\n25000\t2\t1\n\n'
    for time, unit in zip(table["time"], table["unit"] + 1, strict=True):
        text += f'{time}\t"????"\t{unit}\t0\t0\t0\n0.1\n-0.4\n'
    path.write_text(text)


def wave_clus(table, path):
    classes = np.vstack([np.column_stack([table["unit"] + 1, 1000 * table["time"]]), [0, 1.5]])
    scipy.io.savemat(path, {"cluster_class": classes, "spikes": np.ones((len(classes), 8))})


def wavemark(table, path):
    codes = np.pad(table[["unit"]].to_numpy(np.uint8) + 1, [(0, 0), (0, 3)])
    scipy.io.savemat(
        path, {"a_Ch3": {"title": "nw-1", "times": table[["time"]].to_numpy(), "codes": codes}}
    )


def sigs(table):
    return {f"sig{unit // 2:03}{'ab'[unit % 2]}": own for unit, own in enumerate(by_unit(table))}


SECONDS = {"time_unit": "s"}
#: These hold a table with any columns.
TABLES = {
    "table.csv": lambda table, path: table.to_csv(path),
    "quoted.tsv": lambda table, path: table.to_csv(path, sep="\t", index=False, quoting=2),
    "table.parquet": lambda table, path: table.to_parquet(path),
    "vectors.npz": lambda table, path: np.savez(path, **vectors(table)),
    "records.npy": lambda table, path: np.save(
        path, np.rec.fromarrays(vectors(table).values(), names=list(table))
    ),
    "vectors.mat": lambda table, path: scipy.io.savemat(
        path, {name: cells(c) if c.dtype.kind == "U" else c for name, c in vectors(table).items()}
    ),
}
WITH_TRIALS = {
    "fieldtrip.mat": (fieldtrip, {}),
    "sorting": (sorting_folder, {}),
    "sorting.npz": (sorting_npz, {}),
}
WITHOUT = {
    "rows.txt": (lambda t, path: lines(path, by_unit(t)), SECONDS),
    "named-rows.txt": (
        lambda t, path: lines(path, ([7 * u + 12, *own] for u, own in enumerate(by_unit(t)))),
        SECONDS,
    ),
    "worded-rows.txt": (
        lambda t, path: lines(path, ([f"n{u}", *own] for u, own in enumerate(by_unit(t)))),
        SECONDS,
    ),
    "zeros.csv": (lambda t, path: padded(t, 0).to_csv(path, index=False, header=False), SECONDS),
    "pandas-rows.csv": (lambda t, path: padded(t).to_csv(path), SECONDS),
    "columns.csv": (lambda t, path: padded(t).T.to_csv(path, index=False, header=False), SECONDS),
    "zero-columns.txt": (lambda t, path: np.savetxt(path, padded(t, 0).T), SECONDS),
    "pandas-columns.csv": (lambda t, path: padded(t).T.to_csv(path), SECONDS),
    "neuroexplorer.txt": (
        lambda t, path: (
            padded(t)
            .T.set_axis(list(sigs(t)), axis=1)
            .to_csv(path, sep="\t", index=False, na_rep=" ")
        ),
        {},
    ),
    "ms-columns.csv": (
        lambda t, path: (
            (1000 * padded(t).T)
            .add_prefix("n")
            .add_suffix(" (ms)")
            .to_csv(path, sep=";", decimal=",")
        ),
        {},
    ),
    "columns.xlsx": (
        lambda t, path: padded(t).T.add_prefix("unit_").to_excel(path, index=False),
        {},
    ),
    "two-rows.txt": (
        lambda t, path: np.savetxt(path, t[["unit", "time"]].T),
        {"layout": "unit,time"},
    ),
    "headless.txt": (
        lambda t, path: np.savetxt(path, t[["time", "trial", "unit"]]),
        {"layout": "time,_,unit"},
    ),
    "matrix.npy": (lambda t, path: np.save(path, padded(t, -1)), {}),
    "pairs.npy": (lambda t, path: np.save(path, t[["unit", "time"]]), {}),
    "arrays.npz": (lambda t, path: np.savez(path, *by_unit(t)), {}),
    "neuroexplorer.mat": (
        lambda t, path: scipy.io.savemat(path, sigs(t) | {"Event001": [1.0, 2], "Event002": [1.5]}),
        {},
    ),
    "wave_clus.mat": (wave_clus, {}),
    "spike2.mat": (wavemark, {}),
    "spike2.txt": (spike2, {}),
    "data-tool.txt": (data_tool, {}),
    "sonata.h5": (sonata, {}),
    "alf": (alf, {}),
    "neuroscope": (neuroscope, {"sample_rate": RATE}),
}


@pytest.mark.parametrize("name", [*TABLES, *WITH_TRIALS, *WITHOUT])
def test_each_layout_is_read(tmp_path, draw_spikes, trains_of, name):
    table = draw_spikes(units=5, trials=1, rate=20) if name in WITHOUT else draw_spikes()
    write, options = (WITH_TRIALS | WITHOUT).get(name) or (TABLES[name], {})
    write(table, tmp_path / name)
    assert trains_of(read(tmp_path / name, **options)) == trains_of(table)


def disguise(table, random):
    """Per-channel ids, trials per block, other columns, other names, and another order."""
    table, rows = table.copy(), len(table)
    if random.random() < 0.5:
        table["channel"], table["unit"] = (
            3 + table["unit"] // 2,
            table["unit"] % 2 + random.integers(2),
        )
    if random.random() < 0.3:
        table["block"], table["trial"] = np.divmod(table["trial"] - 1, 2)
    extras = {
        "amplitude": random.integers(40, 50, rows),
        "score": random.random(rows),
        "id": np.arange(rows),
        "flag": random.integers(0, 3, rows),
        "area": np.where(table["unit"] > 0, "V1", "CA1"),
        "late": (table["time"] > 1).astype(int),
    }
    table = table.assign(**{name: own for name, own in extras.items() if random.random() < 0.25})
    names = {
        "time": ["spike_times", "Timestamp", "t", "when"],
        "unit": ["cluster_id", "Neuron", "spike_ids", "label", "who"],
        "trial": ["Sweep", "repetition", "segment", "condition", "lap"],
        "channel": ["Electrode", "tetrode", "probe", "population", "wire"],
        "block": ["stimulus", "session", "part"],
    }
    renamed = {old: str(random.choice(new)) for old, new in names.items() if random.random() < 0.5}
    orders = [
        table,
        table.sort_values("unit", kind="stable"),
        table.sample(frac=1, random_state=random),
    ]
    table = orders[random.integers(3)].rename(columns=renamed)
    return table[random.permutation(table.columns)]


@pytest.mark.parametrize("name", [*TABLES, *WITH_TRIALS, *WITHOUT])
def test_no_layout_gives_other_spikes(tmp_path, draw_spikes, trains_of, name):
    write, options = (WITH_TRIALS | WITHOUT).get(name) or (TABLES[name], {})
    was_read = []

    @settings(
        derandomize=True, database=None, deadline=None, max_examples=25 if name in TABLES else 6
    )
    @given(
        st.integers(0, 2**32), st.integers(2, 12), st.integers(1, 5), st.sampled_from([3, 10, 30])
    )
    def check(seed, units, trials, rate):
        table = draw_spikes(seed, units, 1 if name in WITHOUT else trials, rate)
        write(
            disguise(table, np.random.default_rng(seed)) if name in TABLES else table,
            tmp_path / name,
        )
        try:
            recording = read(tmp_path / name, **options)
        except InputError:
            was_read.append(False)
        else:
            was_read.append(True)
            assert trains_of(recording) == trains_of(table)

    check()
    assert np.mean(was_read) > 0.2  # refusing everything would pass the rest
