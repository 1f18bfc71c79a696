import pandas as pd

from latentpop.validation import demo


def test_each_unknown_has_a_true_value_inside_its_range():
    unknowns = demo.read_model().unknowns
    assert set(unknowns) == set(demo.TRUE_VALUES)
    assert all(low < demo.TRUE_VALUES[name] < high for name, (low, high) in unknowns.items())


def test_the_comparison_shows_the_baseline_and_marks_a_miss():
    truth = demo.simulate_truth(seed=0)
    parameters = pd.DataFrame(
        [("J_E", 11, 9, 12), ("J_I", 30, 25, 35)], columns=["name", "estimate", "lower", "upper"]
    )
    lines = demo.compare(truth, truth.activity, parameters).splitlines()
    score, baseline = lines[2].split()[3:5]
    assert float(baseline) < float(score) == 1
    assert " ".join(lines[-3].split()) == "J_E 10 11 9 to 12"
    assert " ".join(lines[-2].split()) == "J_I 20 30 25 to 35 (misses)"
