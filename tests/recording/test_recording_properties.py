"""What must hold for any spikes and any file."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from latentpop.errors import InputError
from latentpop.recording import Recording, read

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
    assert read(path, duration=1e4) == recording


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
