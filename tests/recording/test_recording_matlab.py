"""MATLAB files: version 5 as SciPy writes it, and version 7.3 as MATLAB lays it out."""

import itertools
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from latentpop.errors import InputError
from latentpop.recording import Recording, read
from latentpop.recording.formats.variables.matlab import opened

FIRST, SECOND = np.array([0.25, 1.5]), np.array([0.5])
TRAINS = Recording.from_trains({1: FIRST, 2: [], 3: SECOND})
TABLE = Recording([0.25, 0.5, 1.5], [7, 12, 7])


def cell(*rows):
    grid = np.empty((len(rows), len(rows[0])), dtype=object)
    for row, column in np.ndindex(grid.shape):
        grid[row, column] = rows[row][column]
    return grid


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(values)
    return array


def save_v73(path, variables):
    numbers = itertools.count()

    def references(grid):
        stored = [[store(file, f"#refs#/{next(numbers)}", v).ref for v in row] for row in grid.T]
        return np.array(stored, dtype=h5py.ref_dtype)

    def store(group, name, value):
        array = None if isinstance(value, dict | str) else np.atleast_2d(value)
        if isinstance(value, str):
            kind, group[name] = "char", np.array([[ord(letter)] for letter in value], np.uint16)
        elif array is None or array.dtype.names:
            kind, own = "struct", group.create_group(name)
            for field in value if array is None else array.dtype.names:
                if array is None:
                    store(own, field, value[field])
                else:
                    own[field] = references(array[field])
        elif not array.size:
            kind, group[name] = "double", np.array([1, 0], np.uint64)
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        elif array.dtype == object:
            kind, group[name] = "cell", references(array)
        else:
            kind, group[name] = "double", array.T.astype(float)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["v5", "v5 compressed", "v7.3"])
def save(request, tmp_path):
    def save(**variables):
        path = tmp_path / "a.mat"
        if request.param == "v7.3":
            save_v73(path, variables)
        else:
            scipy.io.savemat(path, variables, do_compression="compressed" in request.param)
        return path

    return save


LAYOUTS = {
    "row of cells": ({"data": cell([FIRST, [], SECOND]), "fs": 30000.0, "rat": "R3"}, TRAINS),
    "column of cells": ({"data": cell([FIRST[:, None]], [[]], [SECOND])}, TRAINS),
    "struct array": ({"n": structs(times=[FIRST, [], SECOND], depth=[1, 2, 3])}, TRAINS),
    "unit in the name": ({"spike_times_ms": cell([FIRST * 1000, [], SECOND * 1000])}, TRAINS),
    "beside a signal": ({"t": np.arange(9.0), "spikes": cell([FIRST, [], SECOND])}, TRAINS),
    "two vectors": ({"sp": {"st": [0.25, 0.5, 1.5], "clu": [7, 12, 7]}}, TABLE),
    "rows of spikes": ({"x": np.array([[0.25, 7], [0.5, 12], [1.5, 7]])}, TABLE),
    "columns of spikes": ({"x": np.array([[7, 12, 7], [0.25, 0.5, 1.5]])}, TABLE),
    "one train": ({"x": FIRST}, Recording(FIRST, [1, 1])),
    "with trials": (
        {"time": FIRST, "unit": [3, 4], "trial": [5, 9]},
        Recording(FIRST, [3, 4], trials=[5, 9]),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(save, layout):
    variables, expected = LAYOUTS[layout]
    assert read(save(**variables)) == expected


def test_cell_explorer_gives_seconds_ids_and_labels(save):
    spikes = {
        "ts": cell([FIRST * 2e4, SECOND * 2e4]),
        "times": cell([FIRST, SECOND]),
        "amplitudes": cell([FIRST, SECOND]),
        "UID": [7, 12],
        "region": cell(["CA1", "CA3"]),
    }
    recording = read(save(spikes=spikes))
    assert recording.to_dataframe().equals(TABLE.to_dataframe())
    assert recording.labels == {"location": ("CA1", "CA3")}


def test_a_grid_of_trains_is_asked_about(save):
    path = save(spikes=cell([FIRST, [], SECOND], [SECOND, FIRST, []]))
    with pytest.raises(InputError, match=r"--variable.*'spikes\(unit,trial\)'"):
        read(path)
    recording = read(path, variable="spikes(unit,trial)", duration=2)
    times, units, trials = [0.25, 1.5, 0.5, 0.5, 0.25, 1.5], [1, 1, 1, 2, 2, 2], [1, 1, 3, 1, 2, 2]
    assert recording == Recording(times, units, trials=trials, duration=2)
    assert read(path, variable="spikes(trial,unit)").unit_ids == (1, 2, 3)
    assert read(path, variable="spikes(unit,unit)").unit_ids == ("c1_1", "c1_3", "c2_1", "c2_2")


def test_a_choice_of_variables_is_the_users(save):
    path = save(a=cell([FIRST]), b={"times": cell([FIRST, [], SECOND])})
    with pytest.raises(InputError, match=r"could be in a, b\.times"):
        read(path)
    assert read(path, variable="b") == read(path, variable="b.times") == TRAINS
    assert read(path, variable="b.times{3}").times.tolist() == [0.5]
    with pytest.raises(InputError, match="Did you mean 'times'"):
        read(path, variable="b.tims")


def test_whole_columns_must_be_named(save):
    path = save(x=np.array([[7, 1, 250], [12, 1, 500], [7, 1, 1500]]))
    with pytest.raises(InputError, match="3 by 3 matrix"):
        read(path)
    assert read(path, variable="x(unit,_,time)", time_unit="ms") == TABLE


def test_a_signal_is_not_taken_for_spikes(save):
    with pytest.raises(InputError, match="Found no spike times among"):
        read(save(t=np.arange(9.0), voltage=np.ones(9)))


def test_a_truncated_file(save):
    path = save(spikes=cell([FIRST, SECOND]))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"MATLAB.* file is truncated"):
        read(path)


def test_a_variable_that_declares_gigabytes_is_not_unpacked(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"spikes": FIRST})
    content = path.read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + content[136:])
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="expands to more than"):
        read(path)


def test_a_cell_that_holds_itself_is_refused(tmp_path):
    path = tmp_path / "a.mat"
    save_v73(path, {"spikes": cell([FIRST])})
    with h5py.File(path, "a") as file:
        file["spikes"][0, 0] = file["spikes"].ref
    with pytest.raises(InputError, match="something other than vectors"):
        read(path)


def assert_same(value, expected):
    if value.kind == "numbers" and value.size:
        expected = expected.toarray() if hasattr(expected, "toarray") else expected
        assert value.shape == expected.shape
        assert np.array_equal(value.load(), expected.ravel(order="F"))
    elif value.kind == "text" and value.shape[0] == 1 and value.size:
        assert value.load() == expected[0]
    elif value.kind in ("cell", "struct"):
        for own, theirs in zip(value.load(), expected.ravel(order="F"), strict=True):
            pairs = [(own, theirs)] if value.kind == "cell" else [(own[n], theirs[n]) for n in own]
            for pair in pairs:
                assert_same(*pair)


def test_files_from_matlab_itself_parse_as_in_scipy():
    """SciPy ships files of several releases, of both byte orders, with objects and sparse data."""
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    paths = [path for mark in ("5.3", "6.", "7.1") for path in folder.glob(f"test*_{mark}*.mat")]
    if not paths:
        pytest.skip("this SciPy has no test data")
    for path in paths:
        expected = scipy.io.loadmat(path, spmatrix=False)
        with opened(path) as variables:
            assert set(variables) == {name for name in expected if not name.startswith("__")}
            for name, value in variables.items():
                assert_same(value, expected[name])
