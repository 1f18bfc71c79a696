"""Which population a recorded unit counts for, when a prediction is scored."""

from types import SimpleNamespace

import pandas as pd
import pytest

import latentpop as lp
from latentpop.validation.responses import homes_of


def homes(populations, **labels):
    units = pd.DataFrame({"unit": ["a", "b"], "population": populations[-1]})
    fit = SimpleNamespace(model=SimpleNamespace(populations=populations), units=units)
    recording = lp.Recording([0.1, 0.2, 0.3], ["a", "b", "c"], populations=labels, duration=1)
    return homes_of(fit, recording).tolist()


def test_a_label_comes_before_the_fitted_population():
    assert homes(("E", "I"), a="E", c="E") == [0, 1, 0]
    assert homes(("all",), a="E") == [0, 0, 0]


def test_a_unit_without_a_known_population_is_refused():
    with pytest.raises(lp.InputError, match="'c' was not fitted"):
        homes(("E", "I"), a="E")
    with pytest.raises(lp.InputError, match="'X', which the model lacks"):
        homes(("E", "I"), c="X")
