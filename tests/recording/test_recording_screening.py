"""What a sorter or a rig adds is left out, and sound recordings that look alike are not touched."""

import numpy as np
import pytest

from latentpop.errors import InputError
from latentpop.recording import Recording, read
from latentpop.recording.screening.absences import on_pauses

SECONDS = 60


@pytest.fixture(scope="module")
def trains(up_and_down, poisson_trains):
    return poisson_trains(up_and_down(SECONDS), 10)


def recorded(trains, rate=None, **options):
    """With the times on a grid of this many Hz, if one is given."""
    times = [
        np.clip(own if rate is None else np.round(own * rate) / rate, 0, SECONDS) for own in trains
    ]
    return Recording.from_trains(times, duration=SECONDS, **options)


def codes(recording):
    return [note.code for note in recording.notes]


def write(path, trains, scale=1):
    rows = (f"{unit},{scale * time}\n" for unit, own in enumerate(trains) for time in own)
    path.write_text("unit,time\n" + "".join(rows))
    return path


@pytest.mark.parametrize("share", [1, 0.2])
def test_rows_that_are_listed_twice_count_once(trains, share, tmp_path):
    path = write(
        tmp_path / "a.csv", [np.append(own, own[: int(share * len(own))]) for own in trains]
    )
    recording = read(path, duration=SECONDS)
    assert (recording, codes(recording)) == (recorded(trains), ["repeats"])
    assert "--keep repeats" in recording.notes[0]
    assert read(path, keep="all").num_spikes > 1.15 * recording.num_spikes


def noise(rate, dead_time=0.001, shape=1, start=0):
    """A renewal train from `start` on, whose recovery is gradual if the gamma `shape` exceeds 1."""
    scale = (1 / rate - dead_time) / shape
    times = np.cumsum(dead_time + np.random.default_rng(1).gamma(shape, scale, 2 * rate * SECONDS))
    return times[(start < times) & (times < SECONDS)]


@pytest.mark.parametrize(
    "added",
    [[noise(160)], [noise(200, 0.003)], [noise(400, start=30)], [noise(200), noise(300) / 1.01]],
    ids=["steady", "long dead time", "from halfway", "two electrodes"],
)
def test_a_noisy_electrode_goes(trains, added):
    mixed = recorded([*trains, *added], 10_000)
    screened = mixed.screen(keep="repeats")
    assert (screened, codes(screened)) == (recorded(trains, 10_000), ["artefacts"])
    assert "10 (" in screened.notes[0]
    assert mixed.screen(keep="repeats,artefacts,silences") == mixed


def test_fast_units_that_are_not_noise_stay(trains, up_and_down, poisson_trains):
    rate, steady = up_and_down(SECONDS), poisson_trains(np.full(1000 * SECONDS, 3), 10)
    lump, opponent = (poisson_trains(30 * own, 1, seed=1)[0] for own in (rate, 13 - rate))
    pacemaker = noise(160, shape=12)
    for own in ([*trains, lump], [*trains, opponent], [*trains, pacemaker], [*steady, noise(160)]):
        assert recorded(own).screen() == recorded(own)
    apart = recorded([*trains, noise(160)], populations=["E"] * 10 + ["I"])
    assert apart.screen() == apart


def test_a_fast_multi_unit_keeps_two_spikes_in_one_tick():
    recording = recorded([np.random.default_rng(0).uniform(0, SECONDS, 12_000)], 1000)
    assert (np.diff(recording.times) == 0).sum() > 500
    assert recording.screen() == recording


@pytest.mark.parametrize(
    ("lag", "jitter", "rate"),
    [(0, 0, None), (1e-4, 0, 30_000), (-4e-4, 1e-4, 20_000), (0, 4e-4, None), (0, 0, 1000)],
)
def test_a_copy_of_a_unit_goes(trains, lag, jitter, rate):
    copy = trains[3] + lag + np.random.default_rng(0).uniform(-jitter, jitter, len(trains[3]))
    screened = recorded([*trains, copy], rate).screen(keep="repeats")
    assert (screened, codes(screened)) == (recorded(trains, rate), ["copies"])
    assert recorded([*trains, copy], rate).screen(keep="copies").num_units == 11


def test_a_unit_keeps_the_spikes_that_are_its_own(trains):
    own = trains[9][::2]
    mixed = recorded([*trains[:9], np.append(own, trains[0][::4] + 2 / 30_000)]).screen()
    # A few of its own are as close to the other's by chance.
    assert 0.97 * len(own) <= mixed.select(9).num_spikes <= len(own)
    assert mixed.select(range(9)) == recorded(trains[:9])


def test_spikes_that_a_unit_counts_twice_count_once(trains):
    screened = recorded([np.append(trains[0], trains[0][::2] + 1e-4), *trains[1:]]).screen()
    assert screened.num_spikes == pytest.approx(recorded(trains).num_spikes, abs=2)


def test_a_tetrodes_four_copies_are_no_artefacts(trains):
    assert recorded([trains[0]] * 4 + trains[1:2]).screen().unit_ids == (0, 4)
    with pytest.raises(InputError, match="All 6 units have the same spikes"):
        recorded([trains[0]] * 6).screen()


@pytest.mark.parametrize(
    ("events", "hit", "jitter"), [(1, 10, 0), (20, 8, 1e-4), (20, 10, 2.5e-4), (900, 10, 0)]
)
def test_events_on_nearly_all_units_go(trains, events, hit, jitter):
    random = np.random.default_rng(0)
    times = random.uniform(0, SECONDS, events)
    added = [times + random.uniform(-jitter, jitter, events) for _ in range(hit)] + [[]] * (
        10 - hit
    )
    spoilt = recorded([*map(np.append, trains, added)])
    assert codes(spoilt.screen()) == ["artefacts"]
    assert spoilt.screen().num_spikes == pytest.approx(recorded(trains).num_spikes, abs=3)
    assert spoilt.screen(keep=["artefacts", "copies"]) == spoilt


@pytest.mark.parametrize("units", [2, 5, 10])
@pytest.mark.parametrize(("sd", "rate"), [(3e-4, None), (1e-3, 30_000), (1e-3, 1000), (3e-3, 100)])
def test_true_synchrony_stays(trains, units, sd, rate):
    random = np.random.default_rng(0)
    events = np.arange(0.1, SECONDS, 0.2) + random.uniform(0, 0.1, 300)
    locked = [np.append(own[::5], random.normal(events, sd)) for own in trains[:units]]
    recording = recorded(locked, rate)
    assert recording.screen() == recording


def test_dense_bursts_stay(poisson_trains):
    rate = np.where(np.arange(1000 * SECONDS) % 3000 < 200, 400, 0.2)
    recording = recorded(poisson_trains(rate, 6), 10_000)
    assert recording.screen() == recording


@pytest.mark.parametrize(("start", "stop", "strays"), [(30, 60, 0), (0, 40, 3), (20, 40, 0)])
@pytest.mark.parametrize("lost", [1, 7])
def test_units_that_stop_or_start_are_unobserved_there(trains, start, stop, strays, lost):
    noise = np.linspace(start, stop, strays + 2)[1:-1]
    cut = [
        np.append(own[(own < start) | (own > stop)], noise + n / 9)
        for n, own in enumerate(trains[:lost])
    ]
    recording = recorded([*cut, *trains[lost:]])
    screened = recording.screen()
    assert codes(screened) == ["lost_units"]
    assert screened.observed == pytest.approx(
        [SECONDS - stop + start] * lost + [SECONDS] * (10 - lost), abs=2.5
    )
    assert screened.rates == pytest.approx(recorded(trains).rates, rel=0.3)
    assert recording.screen(keep="silences") == recording


def test_two_sessions_with_other_units_are_told_apart(trains):
    halves = [own[(own < 30) == (unit < 5)] for unit, own in enumerate(trains)]
    assert recorded(halves).screen().observed == pytest.approx([30] * 10, abs=1.5)


def test_a_fall_of_all_rates_loses_no_unit(trains):
    thinned = [
        own[(own < 30) | (np.arange(len(own)) % 10 == 0) & (unit > 3)]
        for unit, own in enumerate(trains)
    ]
    assert not len(recorded(thinned).screen().gaps)


def test_a_population_that_falls_silent_as_a_whole_is_not_lost(trains):
    labelled = recorded(
        [own[own < 30] for own in trains[:4]] + trains[4:], populations=[*"EEEEIIIIII"]
    )
    assert not len(labelled.screen().gaps)


def test_units_that_fire_in_their_own_fields_are_not_lost(trains):
    fields = [own[(own - 2 * unit) % 20 < 4] for unit, own in enumerate(trains)]
    assert not len(recorded(fields).screen().gaps)


@pytest.mark.parametrize(
    ("units", "start", "stop"), [(10, 20, 32), (2, 20, 40), (10, 45, 60), (10, 0, 15)]
)
def test_a_pause_is_named_with_the_way_to_leave_it_out(trains, units, start, stop, tmp_path):
    path = write(tmp_path / "a.csv", [own[(own < start) | (own > stop)] for own in trains[:units]])
    (note,) = read(path, duration=SECONDS).notes
    assert note.code == "pause"
    mended = read(path, duration=SECONDS, exclude=note.split("--exclude ")[1].split()[0])
    assert mended.durations.sum() == pytest.approx(SECONDS - stop + start, abs=2)
    assert not list(on_pauses(mended))


def test_a_pause_of_whole_trials_is_named(trains):
    trial, times = np.divmod(np.concatenate(trains), 1)
    kept = (trial < 20) | (trial >= 40)
    recording = Recording(
        times[kept], 0 * trial[kept], trials=trial[kept], duration=1, trial_ids=range(60)
    )
    assert "trials 19 to 40" in next(on_pauses(recording))


@pytest.mark.parametrize("waves", [3, 8, 40])
def test_the_silences_between_a_retinas_waves_are_no_pause(waves):
    random = np.random.default_rng(0)
    onsets = np.cumsum(random.uniform(40, 80, waves))
    fired = [(onsets + 0.1 * unit + random.uniform(0, 2, (30, waves))).ravel() for unit in range(8)]
    recording = Recording.from_trains(fired, duration=onsets[-1] + 30)
    assert recording.screen() == recording
    assert not list(on_pauses(recording))


def test_a_fast_multi_unit_does_not_hide_milliseconds(trains, poisson_trains, tmp_path):
    fast = poisson_trains(np.full(1000 * SECONDS, 150), 1)
    with pytest.raises(InputError, match="--time-unit"):
        read(write(tmp_path / "a.csv", [own[::6] for own in trains] + fast, 1000))
    # In seconds, electrodes that hardly ever fire are no sign of another unit.
    slow = np.random.default_rng(0).uniform(0, 3000, (9, 40))
    assert read(write(tmp_path / "a.csv", [*slow, 50 * fast[0]])).num_units == 10
