import numpy as np
import pandas as pd
import pytest

from bayes_gest.errors import DataError
from tests.support.tables import formula_of, read

X = np.array([1.0, 4.0, 0.0, 2.0])
NAN = np.nan
TABLE = read(
    pd.DataFrame(
        {"y": [1, NAN, 3, 4], "x": X, "pi": 2.0, "g": list("abab")},
        index=pd.date_range("1972-01", periods=4, freq="ME"),
    ),
    "x",
    "pi",
    "g",
)


def expression(text):
    return formula_of(f"z ~ {text}").effects[0][0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(x + 1)", np.log(X + 1)),
        ("log1p(sqrt(abs(-x)))", np.log(1 + X**0.5)),
        ("log_expm1(x + 1)", np.log(np.exp(X + 1) - 1)),
        ("log_expm1(x + 1000)", X + 1000),
        ("asinh(exp(x))", np.log(np.exp(X) + np.sqrt(np.exp(2 * X) + 1))),
        ("I(sin(pi * x / 2) + cos(x))", np.sin(np.pi * X / 2) + np.cos(X)),
        ("I(1 - x^2 / 4)", 1 - X**2 / 4),
        ("I(`pi` * x)", 2 * X),
        ("I(x > 1)", [0, 1, 0, 1]),
        ("I(y > 1)", [0, NAN, 1, 1]),
        ("I(y ** 0)", [1, NAN, 1, 1]),
        ("lag(x, 2)", [NAN, NAN, 1, 4]),
        ("lag(lag(x) + x)", [NAN, NAN, 5, 4]),
        ("lag(log(x), 2)", [NAN, NAN, 0, np.log(4)]),
        ("step('1972-03')", [0, 0, 1, 1]),
        ("pulse('1972-03')", [0, 0, 1, 0]),
        ("ramp('1972-03')", [0, 0, 1, 2]),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(expression(text).evaluate(TABLE), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("`x`", "x"),
        ("I((x))", "x"),
        ("log( I(x+1.0) )", "log(x + 1)"),
        ("I(x-(x-1))", "I(x - (x - 1))"),
        ("I((-x)^2)", "I((-x) ** 2)"),
        ("lag(`a b`)", "lag(`a b`, 1)"),
    ],
)
def test_canonical_text(text, canonical):
    assert expression(text).text == canonical


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(x)", r"`log\(x\)` is not a finite number at 1972-03, where `x` is 0"),
        ("exp(-1 / x)", "at 1972-03, where `x` is 0"),
        ("lag(log(x))", "at 1972-03, where `x` is 0"),
        ("sqrt(x - 2)", "at 1972-01"),
        ("log(g)", "`g` is 'a' at 1972-01"),
        ("step('1980-01')", "outside the data"),
    ],
)
def test_a_value_that_cannot_be_computed_is_named(text, message):
    with pytest.raises(DataError, match=message):
        expression(text).evaluate(TABLE)
