"""The tutorials' data. Downloads come only from a server that the test starts on loopback."""

import hashlib
import http.server
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.datasets import download, drug

CONTENT = b"spikes"


@pytest.fixture
def served(monkeypatch, tmp_path):
    """A source on loopback, and the list of requests that it got."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if self.path == "/a.zip" else 404)
            self.end_headers()
            self.wfile.write(CONTENT)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("LATENTPOP_DATA", raising=False)
    monkeypatch.setattr(download.pooch, "os_cache", lambda _: tmp_path / "cache")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/a.zip"
        yield download.Source(url, hashlib.sha256(CONTENT).hexdigest(), "rat/a.zip"), requests
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_if_damaged(served, tmp_path):
    source, requests = served
    path = download.fetch(source)
    assert path == download.fetch(source) == tmp_path / "cache/rat/a.zip"
    assert len(requests) == 1
    path.write_bytes(b"cut")
    assert download.fetch(source).read_bytes() == CONTENT


def test_a_failed_download_leaves_nothing_and_says_what_to_do(served, tmp_path):
    source, _ = served
    for bad in (source._replace(sha256="0" * 64), source._replace(url=source.url + "x")):
        with pytest.raises(lp.InputError, match="set LATENTPOP_DATA"):
            download.fetch(bad)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_file_in_the_users_folder_is_checked_but_never_replaced(served, tmp_path, monkeypatch):
    source, requests = served
    monkeypatch.setenv("LATENTPOP_DATA", str(tmp_path))
    path = download.fetch(source)
    assert path == tmp_path / "rat/a.zip"
    path.write_bytes(b"mine")
    with pytest.raises(lp.InputError, match="checksum differs"):
        download.fetch(source)
    assert (path.read_bytes(), len(requests)) == (b"mine", 1)


def test_rat_cortex_equals_the_tables_derived_independently(shared, monkeypatch):
    monkeypatch.setenv("LATENTPOP_DATA", str(shared / "data"))
    monkeypatch.setattr(download.pooch, "retrieve", lambda *_: pytest.fail("a download began"))
    recording, units, trials, credit = lp.datasets.rat_cortex()
    folder = shared / "data" / "a1_rat6_spont"
    expected = lp.read(folder / "spikes.csv.gz", duration=1.5, keep="all")
    assert recording.to_dataframe().equals(expected.to_dataframe())
    assert np.array_equal(recording.durations, expected.durations)
    for table, name in ((units, "units.csv"), (trials, "trials.csv")):
        table, stored = table.astype(float), pd.read_csv(folder / name).astype(float)
        pd.testing.assert_frame_equal(table, stored, atol=5.1e-5, rtol=0)
    assert "Mochol" in credit


def test_the_light_and_the_labels_equal_the_tables_derived_independently(
    shared, tmp_path, monkeypatch
):
    monkeypatch.setenv("LATENTPOP_DATA", str(shared / "data"))
    monkeypatch.setattr(download.pooch, "retrieve", lambda *_: pytest.fail("a download began"))
    recording, light, units, trials, credit = lp.datasets.visual_cortex_light()
    assert (recording.num_units, recording.num_spikes, "Siegle" in credit) == (356, 651_176, True)
    pd.testing.assert_frame_equal(light, pd.read_csv(shared / "data/visual_cortex_light/light.csv"))

    # The same spikes as the source has them: counts, with a sham trial at the end.
    counts = np.zeros((226, 371, 150), np.int8)
    unit = np.array(recording.unit_ids)[recording.unit_index]
    np.add.at(counts, (recording.trial_index, unit, (recording.times * 100 + 1e-9).astype(int)), 1)
    columns = {"stimulus_name": "waveform", "level": "level", "duration": "light_duration"}
    about = {
        key: np.array([*trials[name], "" if name == "waveform" else 0])
        for key, name in columns.items()
    }
    (tmp_path / "visual_cortex_light").mkdir()
    np.savez(tmp_path / "visual_cortex_light/counts.npz", z=counts, **about)
    monkeypatch.setenv("LATENTPOP_DATA", str(tmp_path))
    made = lp.datasets.visual_cortex_light()
    pd.testing.assert_frame_equal(made.trials, trials)
    both = made.units.merge(units, on="unit")
    assert np.array_equal(both["rate_hz_x"], both["rate_hz_y"])
    # The tables' own rule is known only roughly, so weakly driven units may differ.
    found, stated = (set(each["unit"][each["population"] == "I"]) for each in (made.units, units))
    assert found <= stated
    assert (len(found) > 0.85 * len(stated), len(both) > 0.98 * len(units)) == (True, True)


def test_the_drug_study_is_converted_from_a_file_for_each_electrode(tmp_path, monkeypatch):
    monkeypatch.setenv("LATENTPOP_DATA", str(tmp_path))
    monkeypatch.setattr(drug, "_CULTURES", ["Ne18-Cx-20554"])
    (tmp_path / "bicuculline").mkdir()
    with zipfile.ZipFile(tmp_path / "bicuculline/source.zip", "w") as archive:
        for dose in ("nbasal", "BIC100nM", "BIC300nM", "BIC1uM", "BIC10uM"):
            stem = f"Bicuculline-6a19/Data/Ne18/Cx/20554/TXT/ptrain_{dose}/ptrain_04_{dose}"
            archive.writestr(f"{stem}_012.txt", "4799001,0\n9382,32.47\n")
            archive.writestr(f"{stem}_B05.txt", "6000001,0\n500,21.3\n1300001,26.0\n")
            archive.writestr(f"{stem}_B06.txt", "6000001,0\n")
    with pytest.raises(lp.InputError, match="holds other recordings"):
        lp.datasets.bicuculline_study()
    monkeypatch.setattr(drug, "_SPIKES", 8)
    study = pd.read_csv(path := lp.datasets.bicuculline_study())
    assert study["condition"].tolist() == ["baseline", "0.1uM", "1uM", "10uM"]
    assert pd.read_csv(path.parent / study["path"][3]).values.tolist() == [[12, 1.0381], [205, 10]]
