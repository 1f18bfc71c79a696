import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import latentpop as lp
from latentpop.report.plots import plot_activity
from latentpop.validation.baseline import smooth

MEMBERSHIP = ["E", "I", "E"]


@pytest.fixture
def recording():
    return lp.Recording(
        [0.1, 0.6, 0.3, 0.9, 25.0],
        ["a", "b", "c", "a", "b"],
        trials=[3, 3, 3, "late", "late"],
        duration={3: 1.0, "late": 30.0, "silent": 0.1},
    )


@pytest.fixture
def activity(recording):
    table = smooth(recording, 0.25, 0, MEMBERSHIP)
    return table.assign(lower=table["rate"] / 2, upper=table["rate"] + 1)


def spikes_by_unit(figure):
    raster = figure.axes[-1]
    names = [label.get_text() for label in raster.get_yticklabels()]
    ticks = [tick for lines in raster.collections for tick in lines.get_segments()]
    return sorted((names[round(tick[:, 1].mean())], tick[0, 0]) for tick in ticks)


def test_each_population_has_its_rate_and_band_above_the_raster(recording, activity):
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25)
    assert [panel.get_ylabel() for panel in figure.axes] == ["E (Hz)", "I (Hz)", "Unit"]
    times, rates = figure.axes[1].lines[0].get_data()
    assert times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert rates.tolist() == [0, 0, 4, 0, 0]
    assert figure.axes[1].collections[0].get_paths()[0].vertices[:, 1].max() == 5
    assert [label.get_text() for label in figure.axes[-1].get_yticklabels()] == ["a", "c", "b"]
    assert spikes_by_unit(figure) == [("a", 0.1), ("b", 0.6), ("c", 0.3)]


def test_a_long_trial_is_cut_and_the_title_says_so(recording, activity):
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25, trial="late")
    assert figure.axes[-1].get_xlim() == (0, 20)
    assert "0 to 20 s of 30 s" in figure.axes[0].get_title("left")
    assert spikes_by_unit(figure) == [("a", 0.9)]


def test_a_window_keeps_the_bins_that_overlap_it(recording, activity):
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25, start=0.55, stop=0.8)
    assert figure.axes[0].lines[0].get_xdata().tolist() == [0.5, 0.75, 1]
    assert spikes_by_unit(figure) == [("b", 0.6)]


def test_a_silent_trial_shorter_than_a_bin_is_drawn(recording, activity):
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25, trial="silent")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert spikes_by_unit(figure) == []


def test_the_truth_may_have_other_bins_and_fewer_populations(recording, activity):
    truth = smooth(recording, 0.5, 0, MEMBERSHIP).query("population == 'E'")
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25, truth=truth)
    lines = [{line.get_label(): line for line in panel.lines} for panel in figure.axes]
    assert lines[0]["true"].get_ydata().tolist() == [2, 0, 0]
    assert list(lines[1]) == ["inferred"]


def test_labels_stay_plain_text():
    label = r"$\nonsense{$"
    recording = lp.Recording([0.1], [label], trials=[label], duration=1)
    figure = plot_activity(recording, smooth(recording, 0.5, 0, [label]), [label], 0.5)
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    assert image.getvalue().count(label) == 3


def test_pyplot_is_left_alone_until_the_figure_is_shown(recording, activity, monkeypatch):
    style, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    figure = plot_activity(recording, activity, MEMBERSHIP, 0.25)
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (style, figures)
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trial": 4}, "no trial 4. The trials are 3, 'late', 'silent'"),
        ({"trial": np.arange(2)}, "no trial"),
        ({"start": 1.0}, "runs from 0 to 1 s"),
        ({"start": -1}, "runs from 0 to 1 s"),
        ({"start": 0.5, "stop": 0.5}, "later than start"),
        ({"stop": np.nan}, "stop must be a finite number"),
        ({"start": "0"}, "start must be a finite number"),
    ],
)
def test_a_bad_request_is_refused(recording, activity, options, message):
    with pytest.raises(lp.InputError, match=message):
        plot_activity(recording, activity, MEMBERSHIP, 0.25, **options)
