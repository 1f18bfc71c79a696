"""Agreement with other programs: their files as they write them, and their objects."""

import json
import tracemalloc
from types import SimpleNamespace

import h5py
import neo
import numpy as np
import pandas as pd
import pytest
import scipy.io

from latentpop.cli import main
from latentpop.errors import InputError
from latentpop.recording import Recording, read

TRAINS = {1: [0.25, 1.5, 3.0], 2: [0.5]}


def clock(recording):
    return (recording.starts[recording.trial_index] + recording.times).tolist()


@pytest.fixture
def nwb(write_nwb, tmp_path):
    return lambda trains=TRAINS, **rest: write_nwb(tmp_path / "a.nwb", trains, **rest)


@pytest.mark.parametrize("mode", ["r", "a"])
def test_an_nwb_file_that_is_open_in_this_process_is_read(nwb, mode):
    with h5py.File(path := nwb(), mode):
        assert read(path).num_spikes == 4


def test_units_under_processing(nwb):
    with h5py.File(path := nwb(), "a") as file:
        file.create_group("processing/ecephys")
        file.move("units", "processing/ecephys/units")
    assert read(path) == Recording.from_trains(TRAINS)
    with h5py.File(path, "a") as file:
        file.copy("processing/ecephys/units", "processing/ecephys/other")
    with pytest.raises(InputError, match=r"several tables of units.*--variable"):
        read(path)
    assert read(path, variable="processing/ecephys/other").num_spikes == 4


def test_the_time_unit_scales_the_trials_too(nwb):
    in_ms = {unit: 1000 * np.array(times) for unit, times in TRAINS.items()}
    for spans in ({0: (0, 2000), 1: (2000, 4000)}, {0: (0, 2), 1: (2, 4)}):
        recording = read(nwb(in_ms, trials=spans), time_unit="ms")
        assert (recording.durations.tolist(), clock(recording)) == ([2, 2], [0.25, 0.5, 1.5, 3])


def test_what_nwb_writers_do_beside_the_standard(nwb):
    path = nwb(
        columns={"ks2_label": ["good", "noise"], "peak_channel_id": [851, 850], "layer": [4, 5]}
    )
    with h5py.File(path, "a") as file:
        file["units/id"][:] = 1
        file["general/extracellular_ephys/electrodes/id"] = [850, 851]
        file["general/extracellular_ephys/electrodes/location"] = ["V1", "CA1"]
    assert read(path).unit_ids == ("1_row0",)
    assert read(path, quality="all", population_label="location").populations == ("CA1", "V1")
    assert read(path, population_label="layer").populations == ("4",)
    path = nwb(trials={0: (0, np.nan), 1: (2, np.nan)})
    with pytest.raises(InputError, match=r"--duration.*--intervals none"):
        read(path)
    assert read(path, duration=2).num_trials == 2


def test_sound_files_that_cannot_be_read_are_not_called_damaged(nwb, tmp_path):
    with h5py.File(path := nwb(), "a") as file:
        del file["units/spike_times"]
        file.create_dataset(
            "units/spike_times", (4,), float, compression=40000, allow_unknown_filter=True
        )
    np.save(tmp_path / "a.npy", np.array([[0.5], [1, 2]], object))
    (tmp_path / ".zgroup").write_text("{}")
    for each, cause in ((path, "hdf5plugin"), (tmp_path / "a.npy", "pickle"), (tmp_path, "Zarr")):
        with pytest.raises(InputError, match=cause) as caught:
            read(each)
        assert "damaged" not in str(caught.value).removeprefix(str(each))


def test_phys_own_tables_count_and_a_stale_summary_does_not(phy):
    (phy / "cluster_cell_type.tsv").write_text("cluster_id\tcell_type\n0\tpyr\n3\tint\n")
    assert read(phy, population_label="cell_type").populations == ("pyr", "int")
    (phy / "cluster_group.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n3\tgood\n9\tgood\n")
    (phy / "cluster_info.tsv").write_text("cluster_id\tgroup\n0\tnoise\n")
    assert read(phy).unit_ids == (0, 3, 9)
    (phy / "cluster_group.tsv").unlink()
    assert read(phy).unit_ids == (3, 9)
    (phy / "cluster_info.tsv").write_text("cluster_id\tgroup\tn_spikes\n0\tnoise\t17\n")
    assert read(phy).unit_ids == (0, 3, 9)


def test_alf_of_several_probes_and_before_the_sessions_start(tmp_path):
    (folder := tmp_path / "alf").mkdir()
    for probe in ("00", "01"):
        np.save(folder / f"spikes.times.probe{probe}.npy", [-2.5, 0.5, 1.5])
        np.save(folder / f"spikes.clusters.probe{probe}.npy", [1, 1, 2 + int(probe)])
    with pytest.raises(InputError, match=r"within this one. Give alf"):
        read(tmp_path)
    with pytest.raises(InputError, match="several sortings"):
        read(folder)
    recording = read(folder / "spikes.times.probe01.npy", start=0)
    assert (recording.unit_ids, clock(recording)) == ((1, 3), [0.5, 1.5])


def test_nest_2_has_voltages_in_dat_and_may_count_steps(tmp_path):
    (tmp_path / "voltmeter-5-0.dat").write_text("1\t1.000\t-70.000\t\n")
    (path := tmp_path / "spikes-4-0.gdf").write_text("1\t6.000\t\n")
    assert read(tmp_path).times.tolist() == [0.006]
    path.write_text("1\t60\t\n")
    with pytest.raises(InputError, match=r"in steps.*--sample-rate"):
        read(path)
    assert read(path, sample_rate=10_000).times.tolist() == [0.006]
    assert read(path, time_unit="ms").times.tolist() == [0.06]


@pytest.mark.parametrize(("thread", "stride", "threads"), [(0, 4, 4), (2, 1, 3), (0, 1, None)])
def test_one_threads_file_alone_is_noticed(tmp_path, thread, stride, threads):
    path = tmp_path / f"spikes-4-{thread}.gdf"
    path.write_text("".join(f"{1 + stride * neuron}\t1.5\n" for neuron in range(9)))
    said = [note for note in read(path).notes if "threads" in note]
    assert [f"{threads} threads" in note for note in said] == [True] * bool(threads)


def test_a_pattern_reaches_the_reader_on_windows(monkeypatch):
    seen = {}
    monkeypatch.setattr("latentpop.cli.app", lambda **options: seen.update(options) or exit())
    with pytest.raises(SystemExit):
        main(["info", "ex-*.dat"])
    assert seen["windows_expand_args"] is False


def test_a_raw_signal_is_refused_by_its_first_bytes(tmp_path):
    with (tmp_path / "raw.bin").open("wb") as file:
        file.write(np.random.default_rng(0).integers(-99, 99, 4096, np.int16).tobytes())
        file.truncate(10**8)
    tracemalloc.start()
    with pytest.raises(InputError, match="binary file"):
        read(tmp_path / "raw.bin")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_grid_that_is_aligned_to_an_event(tmp_path):
    grid = np.empty((2, 2), object)
    grid[:] = [[[-0.25, 1], []], [[0.5], [0.75]]]
    scipy.io.savemat(tmp_path / "a.mat", {"spikes": grid})
    recording = read(tmp_path / "a.mat", variable="spikes(unit,trial)", start=-0.5, duration=1)
    assert (clock(recording), recording.durations.tolist()) == ([-0.25, 0.5, 1, 0.75], [1.5, 1.5])


def test_markers_among_neuroexplorers_columns_are_pointed_out(tmp_path):
    (path := tmp_path / "a.txt").write_text("sig001a\tSweep_Stop\n0.5\t9\n0.75\t \n")
    assert "Sweep_Stop may be markers" in read(path).notes[-1]
    assert read(path, ignore_column="Sweep_Stop") == Recording.from_trains({"sig001a": [0.5, 0.75]})


def test_a_waveform_of_data_tool_is_one_spike(tmp_path):
    rows = [
        f"{start + 0.04 * j:.2f}\t{-50 if j == 5 else 3}" for start in (10, 90) for j in range(12)
    ]
    (path := tmp_path / "a.txt").write_text(
        "MC_DataTool ASCII conversion\n\nt\tSpikes 1 12\n[ms]\t[uV]\n" + "\n".join(rows)
    )
    assert read(path).times == pytest.approx([0.0102, 0.0902])


def test_a_list_of_blocks_as_neos_readers_give_it():
    block = Recording([0.5, 0.25], [1, 2], trials=[3, 4], duration=1).to_neo()
    assert isinstance(block, neo.Block)
    assert Recording.from_neo([block]) == Recording.from_neo(block)


def test_trials_of_pynapple_by_position():
    group = Recording.from_trains(TRAINS, duration=4).to_pynapple()
    trials = type(group.time_support)([0, 2], [1, 4])
    assert clock(Recording.from_pynapple(group, trials)) == [0.25, 0.5, 3]


VECTOR = np.rec.fromarrays(
    [[15_000, 30_000], [1, 0], [0, 1]], names="sample_index,unit_index,segment_index"
)


def sorting_with(grades, time_of, has_time_vector=False):
    """A sorting of two segments, whose samples come at `time_of(samples, segment)`."""
    return SimpleNamespace(
        to_spike_vector=lambda: VECTOR,
        get_sampling_frequency=lambda: 30_000.0,
        get_num_segments=lambda: 2,
        get_unit_ids=lambda: np.array(["a", "b", "c"]),
        get_property_keys=lambda: ["quality"],
        get_property=lambda _: grades,
        has_recording=lambda: True,
        get_num_samples=lambda segment: 60_000 * (segment + 1),
        sample_index_to_time=lambda samples, segment_index: time_of(samples, segment_index),
        has_time_vector=lambda segment_index: has_time_vector,
        get_times=lambda segment_index: time_of(np.arange(60_000), segment_index),
    )


def test_a_sorting_keeps_its_recordings_start_and_pauses():
    def time_of(samples, segment):
        return 100 * (segment + 1) + samples / 30_000 + 7 * segment * (samples >= 22_500)

    recording = Recording.from_spikeinterface(sorting_with(None, time_of, has_time_vector=True))
    assert recording.trial_ids == (0, "1_part1", "1_part2")
    assert recording.starts == pytest.approx([100, 200, 207.75])
    assert recording.durations == pytest.approx([2, 0.75, 1.25])
    assert clock(recording) == pytest.approx([100.5, 208])


def test_a_sorting_of_spikeinterface_keeps_its_segments_and_labels(tmp_path):
    grades = np.array(["good", "mua", "noise"])
    recording = Recording.from_spikeinterface(
        sorting_with(grades.astype(object), lambda n, _: n / 30_000)
    )
    assert recording.to_dataframe().to_numpy().tolist() == [["b", 0.5, 0], ["a", 1, 1]]
    assert (recording.durations.tolist(), recording.labels) == ([2, 4], {"quality": tuple(grades)})
    (tmp_path / "sorting" / "properties").mkdir(parents=True)
    np.save(tmp_path / "sorting" / "spikes.npy", VECTOR)
    np.save(tmp_path / "sorting" / "properties" / "quality.npy", grades)
    info = {"unit_ids": ["a", "b", "c"], "num_segments": 2, "sampling_frequency": 30_000}
    (tmp_path / "sorting" / "numpysorting_info.json").write_text(json.dumps(info))
    assert read(tmp_path, duration=[2, 4]) == recording.select(["a", "b"])
    np.save(tmp_path / "sorting" / "properties" / "quality.npy", grades.astype(object))
    assert "The properties quality were saved as pickles" in read(tmp_path).notes[0]


def test_an_index_of_pandas_that_parquet_keeps_only_as_a_range(tmp_path):
    index = pd.RangeIndex(10, 12, name="unit_id")
    pd.DataFrame({"spike_times": [*TRAINS.values()]}, index).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").unit_ids == (10, 11)


def test_nests_files_with_a_suffix_of_the_users_choice(tmp_path):
    for thread in (0, 1):
        text = f"# NEST version: 3.10.0\nsender\ttime_ms\n{thread + 1}\t5.300\n"
        (tmp_path / f"spike_recorder-6-{thread}.spikes").write_text(text)
    (tmp_path / "figure-1-2.png").write_bytes(b"\x89PNG")
    assert read(tmp_path).unit_ids == (1, 2)


def test_a_cell_of_rasters_is_taken_for_counts(tmp_path):
    rasters = np.empty((1, 3), object)
    rasters[0] = [*(np.arange(400) % np.array([[40], [50], [80]]) == 7).astype(float)]
    scipy.io.savemat(tmp_path / "a.mat", {"spikes": rasters})
    with pytest.raises(InputError, match="look like binned counts"):
        read(tmp_path / "a.mat")
    assert read(tmp_path / "a.mat", bin_width=0.01).rates.tolist() == [2.5, 2, 1.25]


def test_trials_from_a_table_of_intervals_in_a_module(write_nwb, tmp_path):
    path = write_nwb(tmp_path / "a.nwb", TRAINS, light={0: (0, 1), 1: (1, 2)})
    with h5py.File(path, "a") as file:
        file.move("intervals/light", "processing/optotagging/light")
    assert clock(read(path, intervals="light")) == [0.25, 0.5, 1.5]
