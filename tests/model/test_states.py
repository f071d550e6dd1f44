import numpy as np
import pandas as pd
import pytest

from ccinfer.model.states import find_state


@pytest.mark.parametrize(
    ("states", "value", "position"),
    [
        ([2, 3], 3, 1),
        ([1, 0], 0, 1),
        ([2, 3], np.int8(3), 1),
        ([2, 3], 3.0, 1),
        ([2, 3], "3", 1),
        (["2", "3"], np.float32(3), 1),
        (["True", "False"], True, 0),
        (["TRUE", "FALSE"], np.False_, 1),
        ([False, True], "true", 1),
        (["low", "high"], " HIGH ", 1),
        (["a", "A"], "A", 1),
        (["None", "NA"], "NA", 1),
        (["x", None], None, 1),
        (["low", "high"], 1, 1),
        (["low", "high"], np.str_("high"), 1),
    ],
)
def test_a_value_finds_its_state(states, value, position):
    assert find_state("X", states, value) == position


@pytest.mark.parametrize(
    ("states", "value"),
    [
        ([2, 3], 1),
        (["1", "2"], 0),
        (["True", "False"], 1),
        (["yes", "no"], True),
        (["ab", "AB"], "Ab"),
        (["low", "high"], -1),
        (["low", "high"], 2),
        (["None", "some"], None),
        (["nan", "some"], np.nan),
        ([0, 1], pd.NA),
        ([0, 1], np.array([0, 1])),
    ],
)
def test_an_unknown_or_ambiguous_value_lists_the_states(states, value):
    with pytest.raises(KeyError, match=f"Its states are {states[0]!r}, {states[1]!r}"):
        find_state("X", states, value)
