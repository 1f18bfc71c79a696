import errno
import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.support.files import RECORD, check_folder, write_folder
from latentpop.support.outputs import Output
from latentpop.support.spreadsheets import shield, table_text, unshield


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


OUTPUT = Output("a result", ("a", "b", "c"))


def test_a_result_replaces_its_own_files_and_no_others(tmp_path):
    folder = tmp_path / "new" / "result"
    write_folder(folder, OUTPUT, {"a": "first", "c": "stale"})
    (folder / "notes.txt").write_text("mine")
    write_folder(folder, OUTPUT, {"a": "é\n", "b": b"\0"})
    (folder / RECORD).unlink()
    assert contents(folder) == {"a": "é\n".encode(), "b": b"\0", "notes.txt": b"mine"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: (folder / "b").write_text("mine"), "b would be replaced, but it is not on"),
        (lambda folder: (folder / "a").write_text("edited"), "changed after latentpop wrote it"),
        (lambda folder: (folder / "b").symlink_to(folder / "a"), "b would be replaced"),
        (lambda folder: (folder / RECORD).write_text("[1"), "a would be replaced"),
        (lambda folder: write_folder(folder, Output("a fit", ("b",)), {"b": "x"}), "holds a fit"),
    ],
)
def test_nothing_else_is_replaced(tmp_path, change, message):
    write_folder(tmp_path, OUTPUT, {"a": "first"})
    change(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(lp.InputError, match=message):
        check_folder(tmp_path, OUTPUT)
    with pytest.raises(lp.InputError, match=message):
        write_folder(tmp_path, OUTPUT, {"a": "second", "b": "second"})
    assert contents(tmp_path) == before


def test_a_file_that_the_new_result_lacks_stays_if_it_was_edited(tmp_path):
    write_folder(tmp_path, OUTPUT, {"a": "first", "c": "first"})
    (tmp_path / "c").write_text("edited")
    write_folder(tmp_path, OUTPUT, {"a": "second"})
    assert (tmp_path / "c").read_text() == "edited"


def test_every_call_that_saves_keeps_the_users_files(tmp_path):
    network = lp.Network(
        {"E": {"size": 9, "tau_mem": 0.02, "resting_potential": 9, "threshold": 5}}
    )
    fit = lp.load(Path(__file__).parent / "inference" / "saved" / "version-3")
    (tmp_path / "model.toml").write_text("mine")
    for save in (
        lp.simulate(network, 0.1).save,
        fit.save,
        lambda _: network.to_toml(tmp_path / "model.toml"),
    ):
        with pytest.raises(lp.InputError, match=r"model\.toml would be replaced"):
            save(tmp_path)
    assert contents(tmp_path) == {"model.toml": b"mine"}
    for _ in range(2):
        network.to_toml(tmp_path / "own.toml")


def test_writers_into_one_folder_leave_one_whole_result(tmp_path):
    def write(number):
        write_folder(tmp_path / "new", OUTPUT, dict.fromkeys(OUTPUT.names, str(number)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(24)))
    left = contents(tmp_path / "new")
    assert left.keys() == {*OUTPUT.names, RECORD}
    assert left["a"] == left["b"] == left["c"]
    check_folder(tmp_path / "new", OUTPUT)


def test_a_full_disk_is_named_with_its_path(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_folder(tmp_path, OUTPUT, {"a": "first"})
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(lp.InputError, match=re.escape(f"{tmp_path / 'a'}: No space left")):
        write_folder(tmp_path, OUTPUT, {"a": "second"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("failing_move", range(7))
def test_an_interruption_at_any_move_restores_the_earlier_result(
    tmp_path, monkeypatch, failing_move, moved
):
    write_folder(tmp_path, OUTPUT, {"a": "old a", "c": "old c"})
    (tmp_path / "other").write_text("mine")
    before, replace, moves = contents(tmp_path), os.replace, iter(range(100))

    def interrupted(source, target):
        fails = next(moves) == failing_move
        if moved or not fails:
            replace(source, target)
        if fails:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_folder(tmp_path, OUTPUT, {"a": "new a", "b": "new b", "c": "new c"})
    assert contents(tmp_path) == before


def test_a_failed_first_result_leaves_no_folder(tmp_path):
    with pytest.raises(TypeError):
        write_folder(tmp_path / "new" / "result", OUTPUT, {"a": "text", "b": 3})
    assert contents(tmp_path) == {}


def test_a_check_leaves_nothing_behind(tmp_path):
    assert check_folder(tmp_path / "new" / "result") == tmp_path / "new" / "result"
    with pytest.raises(lp.InputError, match="Cannot write to"):
        check_folder(tmp_path / "new" / ("x" * 300))
    assert contents(tmp_path) == {}


def test_unusable_destinations_are_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "a.csv").mkdir()
    for folder in (tmp_path / "file", tmp_path / "file" / "result"):
        with pytest.raises(lp.InputError, match="file exists and is not a folder"):
            check_folder(folder)
    with pytest.raises(lp.InputError, match="a folder has that name"):
        write_folder(tmp_path, OUTPUT, {"a.csv": ""})
    with pytest.raises(lp.InputError, match="name of a folder"):
        check_folder("")


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_floats_round_trip(values):
    text = table_text(pd.DataFrame({"value": values}))
    assert pd.read_csv(io.StringIO(text), dtype=str).value.map(float).tolist() == values


def test_only_formulas_are_shielded():
    table = pd.DataFrame(
        {"=name": ["@a", "-3", "-1+1", "ch-1", None], "x": [-1.5, np.nan] + [0] * 3}
    )
    assert table_text(table) == "'=name,x\n'@a,-1.5\n-3,\n'-1+1,0.0\nch-1,0.0\n,0.0\n"


@given(st.text("'=+-@1a "))
def test_shielding_is_reversible(text):
    assert unshield(shield(text)) == text


def test_the_spike_reader_restores_shielded_ids(tmp_path):
    units = ["=1+1", "'=1+1", "'a", -3, "-x", 'a,"b"']
    recording = lp.Recording(
        np.arange(1, 7) / 7, units, trials=["@t"] * 6, populations=["+E"] * 6, duration=1
    )
    write_folder(tmp_path, OUTPUT, {"spikes.csv": table_text(recording.to_dataframe())})
    assert lp.read(tmp_path / "spikes.csv", duration=1) == recording
