"""Every column beside the times is used, harmless or named, and a misread layout is noticed."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.errors import InputError
from latentpop.recording import Recording, read
from latentpop.support import limits


@pytest.fixture
def load(tmp_path):
    def write_and_read(table, **options):
        table.to_csv(tmp_path / "a.csv", index=False)
        return read(tmp_path / "a.csv", **options)

    return write_and_read


@pytest.fixture(scope="module")
def spikes(draw_spikes):
    return draw_spikes()


@pytest.mark.parametrize("scope", ["Channel", "tetrode", "probe_id", "Electrode", "population"])
@pytest.mark.parametrize("own", [[1, 2], [0, 1], ["a", "b"]])
def test_ids_that_restart_are_joined(load, spikes, trains_of, scope, own):
    table = spikes.assign(**{scope: 7 + spikes["unit"] // 2}, unit=np.take(own, spikes["unit"] % 2))
    recording = load(table)
    assert recording.unit_ids == tuple(f"{site}_{unit}" for site in (7, 8) for unit in own)
    assert trains_of(recording) == trains_of(spikes)
    assert scope in recording.notes[0]
    assert recording == Recording.from_dataframe(table)
    assert set(recording.populations) == ({"7", "8"} if scope == "population" else {None})


def test_a_neuron_that_is_seen_on_several_channels_stays_one(load, draw_spikes, trains_of):
    def drifting(spikes):
        return spikes.assign(channel=2 * spikes["unit"] + np.arange(len(spikes)) // 7 % 3)

    for spikes in (draw_spikes(units=20), draw_spikes(units=2, rate=40, seconds=20)):
        recording = load(drifting(spikes))
        assert trains_of(recording) == trains_of(spikes)
        assert recording.notes == ("Did not use 'channel'.",)
    few = drifting(draw_spikes(units=5))
    with pytest.raises(InputError, match=r"--unit-column channel,unit.*--ignore-column channel"):
        load(few)
    assert load(few, ignore_column="channel").num_units == 5
    assert load(few, unit_column="channel,unit").num_units == 15


@pytest.mark.parametrize("name", ["repetition", "segment_index", "Sweep", "run", "block"])
def test_other_names_for_trials(load, spikes, name):
    assert load(spikes.rename(columns={"trial": name})) == load(spikes)


def test_trials_that_restart_in_each_condition_are_joined(load, draw_spikes, trains_of):
    spikes = draw_spikes(trials=4)
    table = spikes.assign(
        trial=spikes["trial"] % 2, stimulus=np.where(spikes["trial"] > 2, "B", "A")
    )
    recording = load(table)
    assert recording.trial_ids == ("A_0", "A_1", "B_0", "B_1")
    assert trains_of(recording) == trains_of(spikes)


def test_a_column_that_marks_stretches_of_time_is_only_named(load, spikes):
    recording = load(spikes.assign(epoch=np.where(spikes["time"] < 1, "before", "after")))
    assert (recording, recording.notes) == (load(spikes), ("Did not use 'epoch'.",))


@pytest.mark.parametrize("name", ["lap_no", "condition", "Durchgang"])
def test_an_unfamiliar_column_that_may_be_the_trial_is_asked_about(load, spikes, name):
    table = spikes.rename(columns={"trial": name})
    with pytest.raises(InputError, match=f"'{name}' has 3 values.*--trial-column"):
        load(table)
    assert load(table, trial_column=name) == load(spikes)
    assert load(table, ignore_column=[name]).num_trials == 1
    assert load(table, unit_column=["unit", name]).num_units == 12


def test_refractoriness_clears_an_unfamiliar_flag(load, draw_spikes):
    spikes = draw_spikes(rate=40, seconds=10)
    recording = load(spikes.assign(flag=np.random.default_rng(0).integers(0, 2, len(spikes))))
    assert (recording, recording.notes) == (load(spikes), ("Did not use 'flag'.",))


def test_columns_are_named_by_options(load, spikes):
    table = spikes.assign(time=spikes["time"] * 1000).set_axis(
        ["Lauf", "Zeit [ms]", "Zelle"], axis=1
    )
    found = load(table, time_column="Zeit [ms]", unit_column="zelle", trial_column="Lauf")
    assert found.times == pytest.approx(load(spikes).times)
    assert (found.unit_ids, found.trial_ids) == ((0, 1, 2, 3), (1, 2, 3))


def test_an_id_that_numbers_the_rows_is_no_unit(load, spikes):
    table = spikes.rename(columns={"unit": "channel"}).assign(id=range(len(spikes)))
    assert load(table) == load(spikes)
    with pytest.raises(InputError, match="'id' differs in every row"):
        load(table.drop(columns="channel"))


def test_row_numbers_do_not_count_against_the_limit_on_ids(load, spikes, monkeypatch):
    monkeypatch.setattr(limits, "UNITS", 20)
    monkeypatch.setattr(limits, "TRIALS", 20)
    assert load(spikes.assign(id=range(len(spikes)))) == load(spikes)


def test_labels_work_as_in_other_formats(load, spikes):
    grades, areas = np.array(["good", "mua", "noise", "good"]), np.array(["V1", "CA1"] * 2)
    table = spikes.assign(KSLabel=grades[spikes["unit"]], Gebiet=areas[spikes["unit"]])
    assert load(table).unit_ids == (0, 1, 3)
    assert load(table, quality="good", population_label="gebiet").populations == ("V1", "CA1")


def test_both_ways_to_write_an_accent_are_one_label(load):
    words = [unicodedata.normalize(form, "caudé") for form in ("NFC", "NFD")]
    table = pd.DataFrame({"unit": [1, 1, 2], "time": [1, 2, 3], "population": [*words, words[1]]})
    assert load(table).populations == (words[0],) * 2


def test_a_start_leaves_out_earlier_times(load):
    recording = load(pd.DataFrame({"unit": 1, "time": [0.3, -1, 0.1]}), start=0)
    assert (recording.times.tolist(), recording.starts.tolist()) == (pytest.approx([0.1, 0.3]), [0])


@pytest.mark.parametrize("as_file", [True, False])
def test_a_list_of_times_in_each_cell(load, as_file):
    trains = {3: np.arange(20_000) / 7, 5: [], 9: [0.5]}
    table = pd.DataFrame({"unit_id": list(trains), "spike_times": list(map(list, trains.values()))})
    assert (load if as_file else Recording.from_dataframe)(table) == Recording.from_trains(trains)
    with pytest.raises(InputError, match="cut short"):
        load(table.assign(spike_times=[np.array(each) for each in trains.values()]))


def test_trials_that_were_laid_over_each_other_are_refused(load, spikes):
    with pytest.raises(InputError, match=r"start again.*--layout spikes"):
        load(spikes.drop(columns="trial"))
    assert load(spikes.drop(columns="trial"), layout="spikes").num_spikes == len(spikes)
    assert load(spikes.sample(frac=1, random_state=0)) == load(spikes)


def test_the_keys_of_a_concatenated_table_are_not_lost(spikes):
    parts = dict(list(spikes.drop(columns="trial").groupby(spikes["trial"])))
    with pytest.raises(InputError, match="'level_0' has 3 values"):
        Recording.from_dataframe(pd.concat(parts))
    found = Recording.from_dataframe(pd.concat(parts), trial_column="level_0")
    assert found == Recording.from_dataframe(spikes)


def test_merged_neurons_are_pointed_out(load, draw_spikes):
    spikes = draw_spikes(trials=1, rate=20, seconds=60)
    assert load(spikes).notes == ()
    assert (
        "2 units (0, 1) fired twice within 1 ms" in load(spikes.eval("unit = unit // 2")).notes[0]
    )


def test_a_sessions_clock_beside_trials_is_refused(load, spikes):
    table = spikes.eval("time = time + 3 * trial")
    with pytest.raises(InputError, match=r"session's clock.*--ignore-column"):
        load(table)
    assert load(table, ignore_column="trial").times.tolist() == sorted(table["time"])


def test_bins_and_padding_are_not_taken_for_spikes(load, spikes, draw_spikes):
    bins = pd.DataFrame({"unit": np.arange(60) % 3, "time": np.arange(60) // 3 / 10})
    with pytest.raises(InputError, match="look like bins"):
        load(bins.assign(rate=np.linspace(0, 9, 60)))
    with pytest.raises(InputError, match=r"'n_spikes' looks like counts.*--bin-width"):
        load(bins.assign(n_spikes=np.arange(60) % 4))
    assert load(spikes.assign(n_spikes=spikes.groupby("unit")["time"].transform("size"))) == load(
        spikes
    )
    with pytest.raises(InputError, match="padded with zeros"):
        load(pd.concat([spikes, spikes[:1].assign(time=0.0).iloc[[0] * 5]]))
    assert "--bin-width 0.01" in load(draw_spikes(trials=9).round(2)).notes[0]


AXION = (
    'Investigator,A,Time (s),Electrode,Amplitude(mV)\nPlate,"x, y",0.25,A1_12,0.02\n'
    ",,0.5,B2_11,0.03\n,,0.75,A1_11,0.02\nHeater,On,,,\n,,,,\nWell Information,,,,\n"
    "Well,A1,B2,C,D,E\n"
)


def test_axions_wells_are_separate_cultures(tmp_path):
    (path := tmp_path / "a.csv").write_text(AXION)
    recording = read(path)
    assert recording.to_dataframe()["unit"].tolist() == ["A1_12", "B2_11", "A1_11"]
    assert recording.labels == {"well": ("A1", "A1", "B2")}
    with pytest.raises(InputError, match=r"2 wells, which are separate cultures.*'A1_\*'"):
        lp.fit(recording)
    assert read(path, units="A1_*").unit_ids == ("A1_11", "A1_12")
    assert read(path, population_label="well").populations == ("A1", "A1", "B2")


def test_multiwell_electrodes_restart_in_each_well(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Channel Label,Well Label,Timestamp [µs],Maximum Amplitude [pV]\n"
        "21,A1,250000,5\n21,A2,500000,7\n31,A1,750000,5\n",
        "utf-8",
    )
    recording = read(path)
    assert (recording.unit_ids, recording.times[0]) == (("A1_21", "A1_31", "A2_21"), 0.25)
    assert recording.labels == {"well": ("A1", "A1", "A2")}
