import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import latentpop as lp
from latentpop.support.files import check_folder, shield, table_text, unshield, write_folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_result_replaces_its_own_files_and_no_others(tmp_path):
    folder = tmp_path / "new" / "result"
    write_folder(folder, {"a.csv": "first"})
    (folder / "notes.txt").write_text("mine")
    write_folder(folder, {"a.csv": "é\n", "b.npz": b"\0"})
    assert contents(folder) == {"a.csv": "é\n".encode(), "b.npz": b"\0", "notes.txt": b"mine"}


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("failing_move", range(5))
def test_an_interruption_at_any_move_restores_the_earlier_result(
    tmp_path, monkeypatch, failing_move, moved
):
    write_folder(tmp_path, {"a": "old a", "c": "old c", "other": "mine"})
    before, replace, moves = contents(tmp_path), os.replace, iter(range(100))

    def interrupted(source, target):
        fails = next(moves) == failing_move
        if moved or not fails:
            replace(source, target)
        if fails:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_folder(tmp_path, {"a": "new a", "b": "new b", "c": "new c"})
    assert contents(tmp_path) == before


def test_a_failed_first_result_leaves_no_folder(tmp_path):
    with pytest.raises(TypeError):
        write_folder(tmp_path / "new" / "result", {"a": "text", "b": 3})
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
        write_folder(tmp_path, {"a.csv": ""})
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
    write_folder(tmp_path, {"spikes.csv": table_text(recording.to_dataframe())})
    assert lp.read(tmp_path / "spikes.csv", duration=1) == recording
