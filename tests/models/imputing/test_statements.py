"""What may read an imputed covariate, and what is refused."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from bayes_gest.draws import take
from bayes_gest.engines.imputing import covariates

MISSING = [0, 7, 8, 20, 39]
RNG = np.random.default_rng(0)
WHOLE = pd.DataFrame(
    {
        "t": np.arange(40) // 2,
        "g": np.tile(["a", "b"], 20),
        "x": RNG.gamma(5, 0.3, 40),
        "w": RNG.normal(size=40),
        "flag": RNG.integers(2, size=40),
        "y": RNG.poisson(5, 40) + 1.0,
    }
)
DATA = WHOLE.assign(x=WHOLE["x"].mask(WHOLE.index.isin(MISSING)))
PANEL = {"time": "t", "group": "g"}


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + w + x:w + x:C(g)", {}),
        ("rw() + lag(x, 0:2) + lag(x, 1):x", {}),
        ("log(x) + sqrt(x) + I(w / x) + max(x - 1.5, 0) + offset(log1p(x))", {}),
        ("0 + offset(x)", {}),
        ("distributed(x, 4) + sparse(w, I(x**2))", {}),
        ("distributed(log(x), 3, curve=True)", {}),
        ("lag(x, 1) + distributed(I(x * w), 2) + (1 | g)", PANEL),
    ],
)
def test_a_predictor_given_imputed_values_is_that_of_the_whole_data(terms, options):
    model = bg.GEST(f"y ~ {terms}", DATA, impute={"log(x)": "1"}, **options)
    table = model.engine.observations.table
    predictor = model.engine.parts["mu"].predictor
    whole = predictor.design.on(model.inputs.read(WHOLE, options.get("time"), "calendar"))
    slopes = np.random.default_rng(1).normal(size=(3, len(predictor.coefficients)))
    expected = predictor.level + whole.offset + slopes @ whole.matrix.T
    draws = dict(zip(predictor.coefficients, slopes.T, strict=True))
    draws["x imputed"] = np.tile(WHOLE["x"][MISSING], (3, 1))
    rows = whole.usable
    assert np.array_equal(table.missing_rows("x"), MISSING)
    np.testing.assert_allclose(
        predictor.offsets(draws, 3, slice(None))[:, rows, 0], expected[:, rows]
    )
    np.testing.assert_allclose(
        predictor.offsets(draws, 3, slice(20, 22))[..., 0], expected[:, 20:22]
    )
    graph = predictor.offset({name: pt.as_tensor(x) for name, x in take(draws, 0).items()})
    np.testing.assert_allclose(evaluate(graph)[rows, 0], expected[0, rows])


def test_the_error_for_a_missing_covariate_names_the_way_out():
    with pytest.raises(bg.DataError, match=r'`x` is missing at 0 .* impute=\{"x": "ar\(1\)"\}'):
        bg.GEST("y ~ x", DATA)


@pytest.mark.parametrize(
    ("terms", "impute", "options", "message"),
    [
        ("x", "x", {}, "takes a formula for each covariate"),
        ("x", {"z": "1"}, {}, "`impute` names `z`, which no formula reads"),
        ("x", {"x": "1", "log(x)": "1"}, {}, "two formulas for `x`"),
        ("x", {"y": "1"}, {}, "read by the response"),
        ("x", {"x": "lag(y, 1)"}, {}, "reads the response `y`"),
        ("x", {"x": "lag(x, 1)"}, {}, "reads `x` itself"),
        ("x + w", {"x": "w", "w": "x"}, {}, "read each other"),
        ("x + w", {"x": "1", "w": "I(x**2)"}, {}, "must be linear"),
        ("C(x)", {"x": "1"}, {}, "read as labels"),
        ("g", {"g": "1"}, {}, "holds labels"),
        ("flag", {"flag": "1"}, {}, "only 2 distinct values"),
        ("x", {"x": "1"}, {"weights": "x"}, "trials or the weights"),
        ("log(x)", {"x": "1"}, {}, r'impute=\{"log\(x\)"'),
        ("I(1 / (x - 1))", {"log(x)": "1"}, {}, "not defined for every value"),
        ("I(x > 1)", {"x": "1"}, {}, "jumps as `x` moves"),
        ("spline(x)", {"x": "1"}, {}, "its states' equations"),
        ("(0 + x | g)", {"x": "1"}, PANEL, "its states' equations"),
        ("x:lag(y, 1)", {"x": "1"}, {}, "a lag of the response"),
        ("x", {"x": "1"}, PANEL | {"by_group": "mu_x"}, "`by_group` cannot yet take"),
        ("x", {"x": "rw() + (1 | g)"}, PANEL, "more than one grouping"),
        ("x", {"x": "(1 | g)"}, {}, "needs a model with group="),
        ("x", {"x": "lag(w, 1)"}, {}, "a lag in its own formula has nothing to read"),
        ("x", {"x": "1"}, {"priors": {"x_sigm": 1.0}}, "x_sigma"),
    ],
)
def test_what_cannot_be_right_is_refused(terms, impute, options, message):
    with pytest.raises((bg.FormulaError, bg.DataError), match=message):
        bg.GEST(f"y ~ {terms}", DATA if "x" in terms else WHOLE, impute=impute, **options)


@pytest.mark.parametrize(
    ("builder", "formula", "options", "message"),
    [
        (bg.MarkovSSM, "y ~ x", {}, "a mode for each regime"),
        (bg.RegimeSSM, "y ~ x", {}, "a mode for each regime"),
        (bg.GaussianSSM, "y + w ~ x", {}, "takes one response"),
        (bg.GaussianSSM, "y ~ rw() + x", {"shocks": "student_t"}, "t shocks"),
        (bg.GarchSSM, "w ~ rw() + x", {}, "a state term under GARCH errors"),
        (bg.GarchSSM, "w ~ 1", {"variance_drivers": "x"}, "a driver of the variance"),
    ],
)
def test_a_builder_whose_sampler_takes_covariates_as_known_refuses(
    builder, formula, options, message
):
    with pytest.raises(bg.FormulaError, match=message):
        builder(formula, DATA, impute={"x": "1"}, **options)


def test_the_number_of_missing_values_has_a_limit(monkeypatch):
    monkeypatch.setattr(covariates, "MAX_UNKNOWN", 4)
    with pytest.raises(
        bg.DataError, match="5 values to impute, 5 of them in `x`, and the limit is 4"
    ):
        bg.GEST("y ~ x", DATA, impute={"x": "1"})
