import contextlib
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_gest.errors import FormulaError
from bayes_gest.terms.formula import parse
from tests.support.tables import STATE_TERMS, formula_of

pytestmark = pytest.mark.filterwarnings("error")


def test_the_parts_of_a_formula():
    formula = formula_of(
        "log(front) + `rear seat` ~ rw() + law\n"
        " + ar(2, stationary=False, drivers=[x, log(`a b`)], name='slow', shift=-0.5, other=None)"
    )
    assert [response.text for response in formula.responses] == ["log(front)", "rear seat"]
    assert formula.columns == ("law", "x", "a b")
    walk, autoregression = formula.calls
    assert (walk.name, walk.args, walk.kwargs, walk.text) == ("rw", (), {}, "rw()")
    options = dict(autoregression.kwargs)
    assert [driver.text for driver in options.pop("drivers")] == ["x", "log(`a b`)"]
    assert options == {"stationary": False, "name": "slow", "shift": -0.5, "other": None}
    assert pickle.loads(pickle.dumps(formula)) == formula


@pytest.mark.parametrize(
    ("text", "value"), [("12", 12), ("24 * 7", 168), ("365.25 / 7", 365.25 / 7)]
)
def test_arithmetic_on_numbers_is_a_literal(text, value):
    (period,) = formula_of(f"y ~ seasonal({text})").calls[0].args
    assert (period, type(period)) == (value, type(value))


@pytest.mark.parametrize(
    ("right", "intercept"),
    [("x", None), ("1 + x", True), ("x + 0", False), ("x - 1", False), ("-1 + x", False)],
)
def test_intercept(right, intercept):
    assert formula_of(f"y ~ {right}").intercept is intercept


@pytest.mark.parametrize(
    "name", ["yield", "lambda", "HC.N", "décès", "µg", "rw", "log", "pi", "_0"]
)
def test_any_word_may_name_a_column(name):
    formula = formula_of(f"{name} ~ rw() + lag({name})")
    assert formula.responses[0].columns == formula.columns == (name,)


@pytest.mark.parametrize("name", ["a ~ b", "it's", "km/h", "2020", "True", "x + (y"])
def test_backticks_hold_any_name(name):
    assert formula_of(f"y ~ `{name}`").columns == (name,)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("a*b", "a b a:b"),
        ("a*b:c", "a b:c a:b:c"),
        ("(a + b):c", "a:c b:c"),
        ("a*b - b:a + a", "a b"),
        ("a:a", "a"),
    ],
)
def test_term_algebra(right, expected):
    effects = formula_of(f"y ~ {right}").effects
    assert [":".join(factor.text for factor in effect) for effect in effects] == expected.split()


def test_a_parameter_has_a_right_side_only():
    for text in ("ar(1) + x", " ~ ar(1) + x"):
        formula = parse(text, state_terms=STATE_TERMS, response=False)
        assert (formula.responses, formula.columns, len(formula.calls)) == ((), ("x",), 1)
    with pytest.raises(FormulaError, match="drop what is before ~"):
        parse("y ~ x", state_terms=STATE_TERMS, response=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ seasonl(12)", "Did you mean `seasonal`"),
        ("y ~ np.log(x)", "Did you mean `log`"),
        ("y ~ rw():x", "term of its own"),
        ("y ~ x - rw()", "term of its own"),
        ("y ~ log(rw())", "term of its own"),
        ("y ~ offset(x):z", "term of its own"),
        ("y ~ x^2", r"I\(x \^ 2\)"),
        ("y ~ x - z", "not among the terms"),
        ("y ~ x > 0", "comparison"),
        ("y ~ 2*x", "constant"),
        ("y ~ 1 + x - 1", "both asks"),
        ("y ~ lag(x, 0)", "whole number"),
        ("y ~ lag(x, -1)", "whole number"),
        ("y ~ lag(x, 1, k=2)", r"form lag\(x, k\)"),
        ("y ~ log(x, 10)", r"form log\(x\)"),
        ("y ~ ar(order=1, order=2)", "each argument once"),
        ("y ~ fourier(12, 7)", "from 1 to 6"),
        ("y ~ step(1983-2)", "date in quotes"),
        ("y ~ step(1983-02)", "dates need quotes"),
        ("y ~ I(x * 9**9**9)", "not a finite number"),
        ("y ~ petrol price", "backticks"),
        ("y ~ rw(", "brackets"),
        ("y ~ ", "no terms"),
        ("rw()", "needs a response"),
        ("y ~ x ~ z", "more than one"),
        ("y + y ~ x", "twice"),
        ("y - z ~ x", "joined by"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 1,000 terms"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nested"),
        ("y ~ " + "-" * 9000 + "x", "too long"),
        (None, "is text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(FormulaError, match=message):
        formula_of(text)


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "rw(order=open('{path}', 'w'))",
        "(lambda: open('{path}', 'w'))()",
        "rw([open('{path}', 'w') for x in y])",
        "{{open('{path}', 'w')}}",
    ],
)
def test_python_is_not_run(code, tmp_path):
    with pytest.raises(FormulaError):
        formula_of("y ~ " + code.format(path=tmp_path / "written"))
    assert not list(tmp_path.iterdir())


ATOMS = ["x", "y", "pi", "`a b`", "0", "1", "2.5", "1e999", "9" * 400, "'s'", "None", "True", "()"]
CALLED = ["rw", "I", "C", "log", "lag", "fourier", "step", "offset", "x", "", "1", "`x`"]
JOINS = [*"+-*/:^,=< ~", "**", "==", "//", ",k=", ",*", ",**"]
FORMULA_LIKE = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLED), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from(JOINS), inner)
        | st.builds(str.format, st.sampled_from(["-{}", "[{}]", "{}[0]"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=500)
@given(st.text(max_size=20) | FORMULA_LIKE)
def test_any_text_gives_a_formula_or_a_formula_error(text):
    for whole in (text, f"y ~ {text}", f"y ~ I({text})", f"y ~ rw({text})", f"{text} ~ 1"):
        with contextlib.suppress(FormulaError):
            formula = formula_of(whole)
            assert formula.responses
            for expression in formula.fixed_expressions:
                (again,) = formula_of(f"y ~ offset({expression.source})").offsets
                assert again == expression
