"""Vendors' files give each neuron once, on the file's own clock, and account for the rest."""

import struct

import neo
import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import read

TRAINS = {1: [0.25, 1.5, 3.0], 2: [0.5]}
ROWS = sorted((time, unit) for unit, times in TRAINS.items() for time in times)
TIMES = [time for time, _ in ROWS]


def clock(recording):
    return pytest.approx(
        (recording.starts[recording.trial_index] + recording.times).tolist(), rel=0, abs=1e-6
    )


def write_nex(path, variables):
    """By name, the kind (0 for a neuron, 1 for events, 3 for waveforms) and the times."""
    header = struct.pack("<4si256sdiii260x", b"NEX1", 104, b"", 40_000, 0, 160_000, len(variables))
    data = b""
    for name, (kind, times) in variables.items():
        offset = 544 + 208 * len(variables) + len(data)
        header += struct.pack("<ii64sii128x", kind, 100, name.encode(), offset, len(times))
        data += (40_000 * np.array(times)).astype("<i4").tobytes()
    path.write_bytes(header + data)
    return path


def test_a_nex_gives_a_neuron_once(tmp_path):
    variables = {
        "sig001a": (0, TRAINS[1]),
        "sig001a_wf": (3, TRAINS[1][:2]),
        "sig001a_template": (3, [0]),
        "sig002a_wf": (3, TRAINS[2]),
        "Reward": (1, [2]),
    }
    recording = read(path := write_nex(tmp_path / "a.nex", variables))
    assert (recording.unit_ids, clock(recording)) == (("sig001a", "sig002a_wf"), TIMES)
    assert "3 other channels: sig001a_wf, sig001a_template, Reward" in recording.notes[0]
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="neo cannot read"):
        read(path)


def write_neuralynx(path, start=5000.0):
    wires = {".nse": 1, ".nst": 2, ".ntt": 4}[path.suffix]
    header = (
        '######## Neuralynx Data File Header\n-FileType Spike\n-ApplicationName Cheetah "6.3.2"\n'
        "-TimeCreated 2020/01/01 10:00:00\n-TimeClosed 2020/01/01 10:00:04\n-AcqEntName TT1\n"
        "-ADChannel 0\n-ADBitVolts 0.00001\n-InputInverted False\n-SamplingFrequency 32000\n"
        "-WaveformLength 32\n-InputRange 100\n"
    )
    record = struct.Struct(f"<QII32x{64 * wires}x")
    records = [record.pack(round(1e6 * (start + time)), 0, unit) for time, unit in ROWS]
    path.write_bytes(header.encode().ljust(2**14, b"\0") + b"".join(records))
    return path


@pytest.mark.parametrize("suffix", [".nse", ".nst", ".ntt"])
def test_a_cell_of_neuralynx_comes_once_whatever_its_wires(tmp_path, suffix):
    path = write_neuralynx(tmp_path / f"TT1{suffix}")
    recording = read(tmp_path)
    assert recording.unit_index.tolist() == [0, 1, 0, 0]
    assert clock(recording) == [5000 + time for time in TIMES]
    assert read(path, duration=4).durations == pytest.approx([4])
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_neuralynx_has_the_ids_and_the_stamps_that_neo_reads(tmp_path):
    recording = read(write_neuralynx(tmp_path / "TT1.nse"))
    (peer := neo.rawio.NeuralynxRawIO(dirname=str(tmp_path))).parse_header()
    assert list(recording.unit_ids) == peer.header["spike_channels"]["name"].tolist()
    assert (
        clock(recording.select(recording.unit_ids[1])) == peer.get_spike_timestamps(0, 0, 1) / 1e6
    )


def test_neuralynx_keeps_only_the_time_that_its_events_mark(tmp_path):
    write_neuralynx(tmp_path / "TT1.ntt")
    write_neuralynx(tmp_path / "TT1_0001.ntt", 5010)
    events = {5000: b"Starting", 5004: b"Stopping", 5010: b"Starting", 5014: b"Stopping"}
    records = [
        struct.pack("<6xQ42x128s", 10**6 * t, text + b" Recording") for t, text in events.items()
    ]
    (tmp_path / "Events.nev").write_bytes(b"########".ljust(2**14, b"\0") + b"".join(records))
    recording = read(tmp_path)
    assert (recording.starts.tolist(), recording.rates.tolist()) == ([5000, 5010], [6 / 8, 2 / 8])
    write_neuralynx(tmp_path / "TT1_sorted.ntt")
    with pytest.raises(InputError, match="the same electrode at the same time"):
        read(tmp_path)


def write_plx(path, blocks, padding=b""):
    """A block has its kind (1 for a spike, 4 for an event), time, channel and unit."""
    header = struct.pack("<4si128s4i8x6i", b"PLEX", 106, b"", 40_000, 2, 2, 0, 2020, 1, 1, 0, 0, 0)
    content = (header.ljust(246, b"\0") + padding).ljust(7504, b"\0")
    content += b"".join(struct.pack("<64si952x", f"sig00{n}".encode(), n) for n in (1, 2))
    content += b"".join(
        struct.pack("<32si260x", *each) for each in ((b"Start", 258), (b"Stop", 259))
    )
    for kind, time, channel, unit in blocks:
        content += struct.pack("<HHIHHHH8x", kind, 0, round(40_000 * time), channel, unit, 1, 4)
    path.write_bytes(content)
    return path


def test_plexon_has_the_spikes_that_neo_reads(tmp_path):
    path = write_plx(tmp_path / "a.plx", [(1, time, unit, 1) for time, unit in ROWS])
    with np.errstate(all="ignore"):
        (peer := neo.rawio.PlexonRawIO(str(path), progress_bar=False)).parse_header()
    recording = read(path)
    assert list(recording.unit_ids) == peer.header["spike_channels"]["name"].tolist()
    assert clock(recording.select("sig001")) == peer.get_spike_timestamps(0, 0, 0) / 40_000


def test_plexon_leaves_out_noise_second_wires_and_its_pauses(tmp_path):
    spikes = [(1, time, channel, unit) for time, unit in ROWS for channel in (1, 2)]
    frames = [(4, 0, 258, 0), (4, 2, 259, 0), (4, 3.5, 259, 0), (4, 2.5, 258, 0)]
    path = write_plx(
        tmp_path / "a.plx", [*spikes, (1, 1, 1, 255), (1, 1.1, 1, 0), *frames], b"\x90"
    )
    recording = read(path, quality="sorted")
    assert (recording.unit_ids, clock(recording)) == (("ch1#1", "ch1#2"), TIMES)
    assert recording.durations.tolist() == [2, 1]
    assert read(path).labels["quality"] == ("unsorted", "sorted", "sorted")
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_blackrock_leaves_out_its_class_of_noise(tmp_path):
    header = struct.pack(
        "<8s2BH4I8H288xI",
        b"NEURALEV",
        2,
        3,
        1,
        368,
        104,
        30_000,
        30_000,
        2020,
        1,
        0,
        1,
        0,
        0,
        0,
        0,
        1,
    )
    header += struct.pack("<8sH2BH6x2BH8x", b"NEUEVWAV", 1, 1, 1, 250, 2, 2, 48)
    rows = sorted([*ROWS, (2, 255)])
    packets = [struct.pack("<IHB97x", round(30_000 * time), 1, unit) for time, unit in rows]
    (tmp_path / "a.nev").write_bytes(header + b"".join(packets))
    recording = read(tmp_path / "a.nev")
    assert (recording.unit_ids, clock(recording)) == (("ch1#1", "ch1#2"), TIMES)
    assert recording.notes[0] == "Left out 1 unit (1 spike) of quality 'noise'."


def write_smr(path, channels):
    """By title, the kind (2 for events, 6 for WaveMark, 7 for RealMark) and the rows."""
    content = struct.pack("<h10s8s6h", 6, b"(C) CED 87", b"", 1, 1, 0, 0, 0, len(channels))
    content = (content.ljust(44, b"\0") + struct.pack("<d", 1e-5)).ljust(512, b"\0")
    blocks = b""
    for title, (kind, rows) in channels.items():
        place, name = 512 + 140 * len(channels) + len(blocks), bytes([len(title)]) + title.encode()
        header = struct.pack("<6xiihh84xi2x10s4xB", place, place, 1, 4 * (kind > 2), 1, name, kind)
        content += header.ljust(138, b"\0") + struct.pack("<h", 1)
        ticks = [round(1e5 * time) for time, _ in rows]
        blocks += struct.pack("<4i2h", -1, -1, ticks[0], ticks[-1], 0, len(rows))
        for tick, (_, code) in zip(ticks, rows, strict=True):
            blocks += struct.pack("<ii4x", tick, code) if kind > 2 else struct.pack("<i", tick)
    path.write_bytes(content + blocks)
    return path


def test_spike2_gives_its_sorted_waveforms_or_else_its_events(tmp_path):
    others = {"Heat": (7, [(1, 0), (2, 0)]), "Unit1": (2, [(0.75, 0), (2.5, 0)])}
    recording = read(write_smr(tmp_path / "a.smr", {"nw-1": (6, ROWS), **others}))
    assert (recording.unit_index.tolist(), clock(recording)) == ([0, 1, 0, 0], TIMES)
    assert "2 other channels: Heat, Unit1" in recording.notes[0]
    events = read(write_smr(tmp_path / "a.smr", others))
    assert (events.unit_ids, clock(events)) == (("Unit1",), [0.75, 2.5])
