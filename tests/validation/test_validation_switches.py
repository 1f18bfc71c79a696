import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.validation.switches import count_switches, switch_probability


def table(leads, **keys):
    """One second for each lead (Hz) of E1 over E2, in 10 ms bins."""
    lead = np.repeat(leads, 100)
    wide = pd.DataFrame({"time": np.arange(len(lead)) / 100, "E1": 20 + lead, "E2": 20.0})
    return wide.melt("time", var_name="population", value_name="rate").assign(**keys)


def test_a_switch_must_cross_both_margins():
    trials = {"a": [9, -9, 9], "b": [9, -4, 9, 0, 9], "c": [0, -9, 2, 9, 4], "d": [0]}
    activity = pd.concat(table(leads, trial=trial) for trial, leads in trials.items())
    assert count_switches(activity).to_dict() == {"a": 2, "b": 0, "c": 1, "d": 0}
    with pytest.raises(lp.InputError, match="no population 'E3'"):
        count_switches(activity, ("E1", "E3"))


def test_a_trial_has_switched_if_the_other_population_led_last():
    leads = {(0, 0): [9, 9], (0, 1): [9, -3], (5, 0): [9, -9, 0], (5, 1): [9, -9, 9]}
    activity = pd.concat(table(x, amplitude=key[0], trial=key[1]) for key, x in leads.items())
    assert switch_probability(activity).to_dict() == {0: 0, 5: 0.5}


def test_the_reference_run_has_its_stated_switches(shared):
    wide = pd.read_csv(shared / "benchmarks" / "winner-take-all-long" / "true-activity.csv.gz")
    activity = wide.melt("time", var_name="population", value_name="rate").assign(trial=0)
    assert count_switches(activity).tolist() == [21]
