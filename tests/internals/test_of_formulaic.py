"""Each of these fails if formulaic changes something that it does not promise."""

import numpy as np
import pytest
from formulaic.transforms import TRANSFORMS, ContrastsRegistry, stateful_transform
from helpers import close

from hetreg.internals import of_formulaic


def test_a_stateful_transform_is_recognised_and_gets_its_state():
    @stateful_transform
    def less_first(x, _state=None):
        return x - _state.setdefault("first", x[0])

    assert of_formulaic.is_stateful_transform(less_first)
    assert not of_formulaic.is_stateful_transform(np.log)

    state = {}
    of_formulaic.call_with_state(less_first, state, np.array([3.0, 4.0]))
    close(of_formulaic.call_with_state(less_first, state, np.array([10.0])), [7.0])


@pytest.mark.parametrize(
    ("name", "args"), [("scale", ()), ("poly", (3,)), ("cr", (4,)), ("cc", (4,))]
)
def test_new_rows_reuse_what_a_transform_learned(name, args):
    x = np.linspace(1, 3, 30) ** 2
    state = {}

    def transformed(values):
        result = of_formulaic.call_with_state(TRANSFORMS[name], state, values, *args)
        if isinstance(result, dict):
            return np.column_stack(list(result.values()))
        return np.asarray(result)

    fitted = transformed(x)
    assert state
    close(transformed(x[:7]), fitted[:7])


@pytest.mark.parametrize(
    ("coding", "reduced", "fields", "names"),
    [
        (ContrastsRegistry.treatment(), True, ["b", "c"], ["g[T.b]", "g[T.c]"]),
        (ContrastsRegistry.treatment(), False, ["a", "b", "c"], ["g[a]", "g[b]", "g[c]"]),
        (ContrastsRegistry.sum(), True, ["a", "b"], ["g[S.a]", "g[S.b]"]),
    ],
)
def test_the_labels_of_a_coding(coding, reduced, fields, names):
    assert of_formulaic.coding_labels(coding, "g", ["a", "b", "c"], reduced) == (fields, names)


def test_the_width_of_a_custom_coding():
    assert of_formulaic.n_custom_columns(ContrastsRegistry.custom([[1], [0], [-1]])) == 1
