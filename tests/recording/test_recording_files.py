"""Spike files as people save them."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import Recording, decoding, read

SHARED = Path(__file__).resolve().parents[3] / "shared"
CLEAN = "unit,time\n7,0.0104\n12,0.25\n7,1.5\n"
EXPECTED = Recording([0.0104, 0.25, 1.5], [7, 12, 7])


@pytest.fixture
def load(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "spikes.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return write_and_read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 2**18)


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": "unit,time (µs),note\n7,10400,é\n12,250000,\n7,1500000,\n".encode("cp1252"),
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "japanese code page": f"ラット、3\n{CLEAN}".encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "unit;time\n7,0;0,0104\n12;0,25\n7;1,5\n",
    "quoted decimal commas": 'unit,time\n7,"0,0104"\n12,"0,25"\n7,"1,5"\n',
    "title": 'Rat 3, "day 2\nSpikes, by unit, time\n\n' + CLEAN,
    "excel separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "\nunit,time\n\n7,0.0104\n,\n12,0.25\n  \n7,1.5\n,,,\n",
    "index": ",time,unit\n0,0.0104,7.0\n1,0.25,12.0\n2,1.5,7.0",
    "padding": ' UNIT , Time (s) ,\n 7 , 0.0104,\n12, "0.25"\n7,1.5 ,\n',
    "savetxt": "# neuron,t\n7.000e+00,1.04e-02\n1.200e+01,2.5e-01\n7.000e+00,1.5e+00\n",
    "milliseconds": "cluster_id,spike_time_ms\n7,10.4\n12,250\n7,1500\n",
    "milliseconds with exponents": "unitId,timeMs\n7,1.04e1\n12,250\n7,1.5E3\n",
    "exact names win": "id,unit,t,time\n1,7,9,0.0104\n2,12,9,0.25\n3,7,9,1.5\n",
    "samples beside seconds": "unit,time_samples,time_s\n7,1,0.0104\n12,2,0.25\n7,3,1.5\n",
    "spaces": "# unit  Time (ms)\n 7 10.4\n\n12   250 \n7 1500\n",
    "utf-16 tabs and decimal commas": "Neuron\tT\r\n7\t0,0104\r\n12\t0,25\r\n7\t1,5".encode(
        "utf-16"
    ),
    "cyrillic code page": "Крыса 3\nunit;time\n7;0,0104\n12;0,25\n7;1,5\n".encode("cp1251"),
    "units on a second line": "unit,time\n-,[ms]\n7,10.4\n12,250\n7,1500\n",
    "unsorted": "unit,time\n7,1.5\n7,0.0104\n12,0.25\n",
    "note on two lines": 'unit,time,note\n7,0.0104,"a,\nb"\n12,0.25\n7,1.5,\n',
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(load, form):
    assert load(SAME[form]) == EXPECTED


def test_words_keep_their_spelling(load):
    recording = load("population,trial,time,unit\nNA,b,1,007\n,b,2,7\nnan,01,3,NA\n2.0,b,4,1.10\n")
    assert recording.unit_ids == (7, "1.10", "007", "NA")
    assert recording.populations == (None, "2", "NA", "nan")
    assert recording.trial_ids == ("01", "b")


def test_an_assumed_code_page_is_reported_when_it_matters(load):
    with pytest.warns(UserWarning, match=r"Windows-1252.*'Zelle ä'"):
        assert load("unit,time\nZelle ä,1\n".encode("cp1252")).unit_ids == ("Zelle ä",)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_the_encoding_may_show_only_in_the_last_row(load, small_blocks, encoding):
    text = "unit,time\n" + "".join(f"1,{row / 8}\n" for row in range(70_000)) + "é,1\n"
    assert load(text.encode(encoding)).unit_ids == (1, "é")


def test_time_unit(load):
    assert load("unit,times\n7,10.4\n12,250\n7,1500\n", time_unit="ms") == EXPECTED
    assert load(SAME["milliseconds"], time_unit="ms", duration=2).durations.tolist() == [2]
    with pytest.raises(InputError, match="'spike_time_ms' is in ms, but time_unit is 's'"):
        load(SAME["milliseconds"], time_unit="s")
    with pytest.raises(InputError, match="time_unit must be 's', 'ms' or 'us', but got 'min'"):
        load(CLEAN, time_unit="min")


@pytest.mark.parametrize(
    ("column", "cell", "options"),
    [
        ("time (min)", 0.025, {}),
        ("Time [ns]", 1_500_000_000, {}),
        ("time_samples", 45_000, {"sample_rate": 30_000}),
        ("sample_index", 45_000, {"sample_rate": 30_000}),
        ("time", 45, {"sample_rate": 30}),
    ],
)
def test_other_units(load, column, cell, options):
    assert load(f"unit,{column}\n1,{cell}\n", **options).times == pytest.approx([1.5], rel=1e-12)


def test_a_rate_cannot_overrule_a_header(load):
    with pytest.raises(InputError, match="is in ms, not in samples"):
        load(SAME["milliseconds"], sample_rate=1000)


def test_milliseconds_are_not_taken_for_seconds(load):
    times = np.random.default_rng(0).exponential(100, 200).cumsum().round(1)
    text = "unit,time\n" + "".join(f"1,{time}\n" for time in times)
    with pytest.raises(InputError, match=r"implausible.*--time-unit.*--sample-rate"):
        load(text)
    assert load(text, time_unit="ms").notes == ()
    stated = load(text, time_unit="s")
    assert stated.times[-1] == times[-1]
    assert "implausible" in stated.notes[0]
    assert "implausible" in load(text, time_unit="us").notes[0]


def test_slow_units_in_seconds_are_read(load):
    times = np.random.default_rng(0).exponential(10, 400).cumsum()
    assert load("unit,time\n" + "".join(f"1,{time}\n" for time in times)).num_spikes == 400


def test_rows_keep_their_lines_and_ids_across_batches(load, small_blocks):
    text = "unit,time\n" + "".join(f"n{row % 3},{row / 8}\n" for row in range(70_000))
    recording = load(text)
    assert np.array_equal(recording.times, np.arange(70_000) / 8)
    assert np.array_equal(recording.unit_index, np.arange(70_000) % 3)
    with pytest.raises(InputError, match="'x' at line 70002"):
        load(text + "n1,x\n")
    with pytest.raises(InputError, match=r"'0,5' at line 70002 and '0.0' at line 2, so it mixes"):
        load(text + 'n1,"0,5"\n')


def test_ids_that_look_like_numbers_keep_their_spelling_in_every_batch(load, small_blocks):
    text = "unit,time\n" + "".join(f"{'00' * (row % 2)}7,{row / 8}\n" for row in range(70_000))
    assert load(text).unit_ids == (7, "007")


def test_times_of_full_precision_are_exact_in_every_batch(load, small_blocks):
    times = np.random.default_rng(0).exponential(0.1, 70_000).cumsum()
    text = "unit,time\n" + "".join(f"1,{time!r}\n" for time in times.tolist())
    assert np.array_equal(load(text).times, times)


@pytest.mark.parametrize(
    "text",
    [
        "unit,time,trial,duration\n1,0.1,5,2\n1,0.2,5,\n1,0.1,3,0.5\n",
        "unit,time_ms,trial,duration\n1,100,5,2000\n1,100,3,500\n",
        "unit,time_ms,trial,Duration (s)\n1,100,5,2\n1,100,3,0.5\n",
    ],
)
def test_duration_column(load, text):
    recording = load(text)
    assert (recording.durations.tolist(), recording.duration_stated) == ([0.5, 2], True)
    assert load(text, duration={3: 0.5, 4: 1, 5: 2}).trial_ids == (3, 4, 5)
    with pytest.raises(InputError, match=r"gives 0.5 s for trial 3, but the stated duration is 2"):
        load(text, duration=2)


REFUSED = [
    ("Title\n\nunit,time\n1,0.1\n\n2,abc\n", "'abc' at line 6, which is not a number"),
    ('unit,time,note\n1,0.1,"a\nb"\n2,1_0,\n', "'1_0' at line 4"),
    ("unit,time\n1,0.1\n2,\n", "time at line 3 is missing"),
    ("unit,time\n1,0.1\n2", "time at line 3 is missing"),
    ("unit,time,note\n1,0.1,\n,,end\n", "time at line 3 is missing"),
    ("unit,time\n1,NaN\n", "time at line 2 is missing or not finite"),
    ("unit,time\n1,-0.5\n", "time at line 2 is negative"),
    ("unit,time\n1,0.1\n,0.2\n", "unit id is missing at line 3"),
    ("unit,time,trial\n1,0.1,\n", "trial id is missing at line 2"),
    ("unit,time,population\n1,0.1,E\n1,0.2,I\n", "population 'E', but in 'I' at line 3"),
    ("unit,time,duration\n1,0.1,2\n1,0.2,3\n", "3.0 s at line 3. It must hold one length"),
    ("unit,time,duration\n1,0.1,0\n", "line 2. The length of a trial must be positive"),
    ("unit,time,trial,duration\n1,0.1,1,2\n1,0.1,2,\n", "No duration is given for trial 2"),
    ("unit,time,duration\n1,300,2\n", "past the stated duration.*milliseconds"),
    ("unit,time\n1,0,5\n", "line 2 has 3 cells, but the header has 2"),
    ("unit,time,note\n1,0.1\n2,0,2,x\n", "line 3 has 4 cells"),
    ("unit,time\n1,0.1\n2,0.2,,x\n", "line 3 has 4 cells"),
    ('unit,time,note\n1,0.1,"a\n2,0.2,\n3,0.3,"b\n', "line 2 cannot be split.*stray"),
    ('unit,time\n1,0.1\n2,"1"5\n', "line 3 cannot be split.*stray"),
    ("unit\ttime\n1\t1,234\n", "'1,234' at line 2, where the comma could mark decimals or"),
    ("unit;time\n1;0,5\n1;1.234\n", "'1.234' at line 3, so it mixes commas and points"),
    ('unit,time,note\n1,0.1,"open\n2,0.2,\n', "line 2 .* unclosed quotation mark"),
    (CLEAN + "Total,1.7604\n", "line 5, is called 'Total' and looks like a summary"),
    ("unit,time (s)\n,ms\n1,5\n", "'ms' at line 2"),
    (CLEAN + CLEAN, "'time' at line 5"),
    ("7,0.1\n" + CLEAN, "Line 1 looks like a spike"),
    ("unit,t,spike_time\n1,1,1\n", "'t' and 'spike_time' could each be the time"),
    ("neuron,cluster,time\n1,1,1\n", "'neuron' and 'cluster' could each be the unit"),
    ("unit,time,time\n1,1,1\n", "could each be the time"),
    ("unit,time (samples)\n1,1\n", "is in samples.*Convert it to seconds"),
    ("unit,tiem\n1,1\n", "no time column.*Did you mean 'tiem'"),
    ("Title\nwho,time\n1,1\n", "no unit column; the columns are: 'who', 'time'.*--unit-column"),
    ("1,0.5\n2,0.7\n", "no header: the first line already holds numbers"),
    ("unit time ms\n1 0.5\n", "separated by spaces"),
    ("unit amplitude time\n1 9 0.5\n1 0.7\n", "line 3 has 2 cells"),
    ("unit,time\n1,1700000000.5\n", "lasts 1.968e.04 days.*--start"),
    (b"\xd0\xcf\x11\xe0", r"old \(.xls\)"),
    ("unit,time\n\n", "no spikes"),
    ("", "empty"),
    (b"\xef\xbb\xbf \n", "empty"),
    (gzip.compress(CLEAN.encode())[:-10], "gzip file is truncated"),
    (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "gzip file is damaged"),
    (CLEAN.encode("utf-16")[:-1], "marked as UTF-16, but is damaged or cut short"),
    (CLEAN.encode("utf-8-sig") + b"\xe9,2\n", "marked as UTF-8, but is damaged"),
    (b"\x89HDF\r\n\x1a\n", "HDF5 or NWB"),
    (b"PK\x03\x04", "Excel workbook"),
    (b"\x80\x04\x95", "pickle"),
    (bytes(range(256)), "binary"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_refusals_name_the_file_and_the_cause(load, content, message):
    with pytest.raises(InputError, match=rf"spikes\.csv: .*{message}"):
        load(content)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: There is no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="This is a folder"):
        read(tmp_path)
    with pytest.raises(InputError, match="path must be the name of a file, but got int"):
        read(3)


@pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the data in ../shared is absent")
@pytest.mark.parametrize(
    ("name", "units", "spikes", "last_spike"),
    [
        ("retina_waves_p9/spikes.csv.gz", 26, 26_911, 3573.7048),
        ("hippocampus_linear/spikes.csv.gz", 31, 28_829, 1968.149767),
        ("formats/nest/spike_recorder-7722-0.dat", 465, 3_189, 1.4986),
    ],
)
def test_public_recordings(name, units, spikes, last_spike):
    recording = read(SHARED / "data" / name, keep="all")
    assert (recording.num_units, recording.num_spikes) == (units, spikes)
    assert np.max(recording.times) == last_spike
