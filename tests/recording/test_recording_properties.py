"""What must hold for any spikes and any file."""

import contextlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop.errors import InputError
from latentpop.recording import Recording, read
from latentpop.recording.formats import open_table
from latentpop.recording.options import Options
from latentpop.recording.tables.table import Request

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
names = st.integers(-3, 12) | st.sampled_from(["007", "NA", "nan", "a,b", 'x"y', "é", "1.5", "n2"])
spike_lists = st.lists(st.tuples(st.floats(0, 1e4), names, names), min_size=1, max_size=12)


def make(spikes):
    times, units, trials = zip(*spikes, strict=True)
    labels = ["NA" if isinstance(unit, str) else None for unit in units]
    return Recording(times, units, trials=trials, populations=labels, duration=1e4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "spikes.csv"


@quick
@given(spike_lists)
def test_every_spike_is_kept_whatever_the_order(spikes):
    recording = make(spikes)
    kept = recording.to_dataframe()[["time", "unit", "trial"]].to_numpy(object).tolist()
    assert len(kept) == len(spikes)
    assert set(map(tuple, kept)) == set(spikes)
    assert make(spikes[::-1]) == recording


@quick
@given(spike_lists, st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16"]), st.booleans())
def test_tables_and_files_round_trip_exactly(path, spikes, separator, encoding, index):
    recording = make(spikes)
    table = recording.to_dataframe()
    assert Recording.from_dataframe(table, duration=1e4) == recording
    decimal = "," if separator == ";" else "."
    table.to_csv(path, sep=separator, decimal=decimal, encoding=encoding, index=index)
    assert read(path, duration=1e4, keep="all") == recording


@settings(quick, max_examples=150)
@given(
    st.sampled_from([b"", b"unit,time\n", b"unit;t_ms;trial;duration\n", b"\x1f\x8b", b"\xff\xfe"]),
    st.binary(max_size=30) | st.text('01,;.e-"\n\r\t ', max_size=30).map(str.encode),
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_any_file_is_read_or_refused_clearly(path, start, rest):
    path.write_bytes(start + rest)
    with contextlib.suppress(InputError):
        assert read(path).num_spikes > 0


@quick
@given(st.lists(st.lists(st.floats(0.001, 9), min_size=1), min_size=2), st.sampled_from(" \t,;"))
def test_lists_of_trains_round_trip_exactly(path, trains, separator):
    trains = [[0.5] * (1 + max(map(len, trains))), *trains[:2]]  # ragged, unlike a table
    path.write_text("\n".join(separator.join(map(repr, train)) for train in trains))
    assert read(path, time_unit="s", layout="rows", keep="all") == Recording.from_trains(trains)
    with contextlib.suppress(InputError):  # a few short lines may as well be columns
        assert read(path, time_unit="s", keep="all") == Recording.from_trains(trains)


@pytest.fixture
def samples(phy, klusters):
    """One folder with a sound file for each parser of ours."""
    trains = np.array([np.array([0.5, 1.5]), np.array([0.25])], dtype=object)
    variables = {"spikes": {"times": trains, "UID": [3, 4], "region": np.array(["a", "b"], object)}}
    scipy.io.savemat(phy / "a.mat", variables)
    scipy.io.savemat(phy / "packed.mat", variables, do_compression=True)
    (phy / "a.gdf").write_text("7\t10.400\t\n12\t250.000\t\n")
    (phy / "a.dat").write_text("# NEST version: 3\nsender\ttime_ms\n7\t10.4\n")
    (phy / "a.txt").write_text("# trains\n0.5 1.5 2\n0.25\n")
    return phy


@pytest.mark.parametrize(
    "name",
    [
        *("a.mat", "packed.mat", "a.gdf", "a.dat", "a.txt", "rat.res.1", "rat.clu.1", "rat.xml"),
        *("params.py", "spike_times.npy", "spike_clusters.npy", "cluster_group.tsv"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252", "error::RuntimeWarning")
def test_a_damaged_file_is_read_soundly_or_refused_clearly(samples, name):
    file = samples / name
    content = file.read_bytes()
    path = samples if name == "cluster_group.tsv" else file
    options = {"time_unit": "s"} if name == "a.txt" else {}
    assert read(path, **options).num_spikes
    patches = st.binary(max_size=4) | st.text('019.,;e-#"\n\t ', max_size=4).map(str.encode)

    @settings(quick, max_examples=60)
    @given(st.integers(0, len(content)), patches, st.booleans())
    def check(place, patch, truncate):
        rest = b"" if truncate else content[place + max(len(patch), 1) :]
        file.write_bytes(content[:place] + patch + rest)
        with contextlib.suppress(InputError):
            recording = read(path, **options)
            ends = recording.durations[recording.trial_index]
            assert ((recording.times >= 0) & (recording.times <= ends)).all()
            assert np.isfinite(recording.rates).all()

    check()


@quick
@given(
    st.lists(st.from_regex(r"[0-9]{0,9}\.?[0-9]{1,9}", fullmatch=True), min_size=1),
    st.sampled_from([("s", 0), ("ms", 3), ("us", 6)]),
)
def test_times_in_any_unit_are_rounded_only_once(path, cells, unit):
    name, shift = unit
    path.write_text(f"unit,time ({name})\n" + "".join(f'"é", {cell}\n' for cell in cells), "utf-8")
    found = open_table(path, lambda _: 0).read(Request({1: Options(time_unit=name)}, [0]))
    assert found.coded[0].values == ["é"]
    assert found.numbers[1].tolist() == [float(f"{cell}e-{shift}") for cell in cells]


@quick
@given(
    st.lists(
        st.tuples(st.integers(0, 2), st.sampled_from([0, 1e-17, 2e-17, 1, 9]), st.integers(0, 3)),
        min_size=1,
    )
)
def test_spikes_are_sorted_by_trial_time_and_unit(spikes):
    trials, times, units = zip(*spikes, strict=True)
    table = Recording(times, units, trials=trials, duration=9).to_dataframe()
    assert list(table[["trial", "time", "unit"]].itertuples(index=False)) == sorted(spikes)
