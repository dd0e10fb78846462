"""Values survive the trip to real R and back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from r_bridge.embedded import call
from r_bridge.messages import for_r

SHAPES = arrays.array_shapes(min_dims=2, max_dims=3, min_side=0, max_side=3)
TEXT = st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"]))


@given(
    st.one_of(
        arrays.arrays(np.float64, SHAPES),
        arrays.arrays(np.bool_, SHAPES),
        arrays.arrays(np.int64, SHAPES, elements=st.integers(-(2**32), 2**32)),
        arrays.arrays(object, SHAPES, elements=TEXT),
    )
)
def test_r_transposes_an_array_as_numpy_does(rpy2, values):
    np.testing.assert_array_equal(call("aperm", a=values)["value"], values.T)


def test_lists_keep_their_names_and_nulls(rpy2):
    value = {"a": [1, None, {"é": "x"}], "b": [], "c": 0.1, "d": True, "e": -(2**31)}
    assert call("identity", x=value)["value"] == value


@pytest.mark.parametrize("function", ["as.integer", "as.logical", "as.double"])
def test_every_na_is_a_quiet_nan(rpy2, function):
    values = call(function, x=np.array(["NA", "0"] if function != "as.logical" else ["NA", "F"]))
    with np.errstate(invalid="raise"):
        np.testing.assert_array_equal(values["value"] + 1, [np.nan, 1])


def test_messages_are_respelled_but_users_names_are_not():
    message = "X's value 'True lam' at row 0, column 'row 1.' is None. Pass sep=';' (--sep ';')."
    assert for_r(message) == (
        "X's value 'True lam' at row 1, column 'row 1.' is NULL. Pass dpp_file()'s sep=';'."
    )
