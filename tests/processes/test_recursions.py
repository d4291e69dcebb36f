"""The recursion driver, against plain loops written from the definitions."""

from collections import defaultdict
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.compiler.recursion import recur
from bayes_gest.data import with_future
from bayes_gest.families import algebra as xp
from bayes_gest.kernels.jit.tracing import trace
from bayes_gest.parameters import Parameter
from bayes_gest.processes.recursions.recursion import Recursion
from bayes_gest.terms.keywords import TERMS
from tests.support.counts import assert_sample_mean, repeated
from tests.support.gradients import check_gradient

PARAMS = {"mu_intercept": 1.0, "mu_x": 0.3, "phi": [0.3], "theta": [0.15, -0.1]}
LIMIT = 6
SHAPES = {"group": "g", "replicates": True, "weights": "w", "censor_above": LIMIT}


def every_function(carried, constants, row):
    (a, b), (x,) = constants, row
    smooth = np.exp(a * x) + np.expm1(x) / np.sqrt(b) - np.log(b) * np.log1p(x**2) + b**-3 + 2**x
    kinked = abs(x) ** b + np.maximum(x, a) * np.minimum(carried[0], 0.1) + (x >= a) * x**3
    return [xp.where(x < 0.5, 0.1 * smooth, -0.2 * kinked)], [smooth + kinked]


def test_every_traced_function_has_its_value_and_its_gradient():
    inputs = {"first": [[0.05]], "constants": [[0.4, 1.7]], "rows": [[-0.8], [0.0], [0.7], [1.2]]}
    inputs = {name: np.array(value) for name, value in inputs.items()}
    loop = trace(every_function, [1, 2, 1])
    carried = inputs["first"][0]
    expected = []
    for row in inputs["rows"]:
        carried, made = every_function(carried, inputs["constants"][0], row)
        expected.append(made)
    assert_allclose(interpret([], recur(loop, *inputs.values())[1])(), expected, rtol=1e-13)
    check_gradient(lambda **given: (recur(loop, *given.values())[1] ** 2).sum(), inputs)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: x if x > 0 else -x, "np.where` in place of `if"),
        (np.tanh, "cannot use `tanh`"),
        (lambda x: np.clip(x, 0, 1), "cannot use `clip`"),
    ],
)
def test_what_cannot_be_traced_is_named(step, message):
    with pytest.raises(TypeError, match=message):
        trace(lambda carried, constants, row: ([], [step(row[0])]), [0, 0, 1])


def ragged_panel():
    """Simulated counts with absent steps, replicates, gaps, and series of different spans."""
    rng = np.random.default_rng(0)
    times = {
        "b": [0, 1, 1, 2, 5, 6, 6, 6, 7, 8, 9, 10, 10, 11],
        "c": [2, 3, 4, 4, 5, 9, 11],
        "a": [8, 9, 10],
    }
    data = pd.DataFrame([(t, g) for g in times for t in times[g]], columns=["t", "g"])
    data["x"] = rng.normal(size=len(data))
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["y"] = rng.poisson(4, len(data)).astype(float)
    data.loc[[5, 8], "y"] = np.nan
    data.loc[16, "w"] = 0.0
    return data.sort_values(["t", "g"], kind="stable", ignore_index=True)


def panel_model(data):
    return bg.GLARMA("y ~ x", data, family="poisson", ar=[1], ma=[2, 4], time="t", **SHAPES)


def by_hand(data):
    """Return each row's mean and its weighted log density, under `panel_model`."""
    mean = pd.Series(np.nan, data.index)
    recorded = data["y"].clip(upper=LIMIT)
    is_seen = recorded.notna() & (data["w"] > 0)
    for _, series in data.groupby("g"):
        state = defaultdict(float)
        residual = defaultdict(float)
        for t in range(series["t"].min(), series["t"].max() + 1):
            state[t] = 0.3 * (state[t - 1] + residual[t - 1])
            state[t] += 0.15 * residual[t - 2] - 0.1 * residual[t - 4]
            rows = series.index[series["t"] == t]
            mean[rows] = np.exp(1.0 + 0.3 * data["x"][rows] + state[t])
            if len(seen := rows[is_seen[rows]]):
                pearson = (recorded[seen] - mean[seen]) / np.sqrt(mean[seen])
                residual[t] = np.average(pearson, weights=data["w"][seen])
    exact = stats.poisson.logpmf(recorded, mean)
    density = np.where(recorded == LIMIT, stats.poisson.logsf(LIMIT - 1, mean), exact)
    return mean.to_numpy(), np.where(is_seen, data["w"] * density, 0.0)


def test_a_panel_follows_the_definition_as_numbers_and_as_a_graph():
    data = ragged_panel()
    assert (data["y"] > LIMIT).any()
    model = panel_model(data)
    mean, density = by_hand(data)
    draws = repeated(model, PARAMS, 2)
    assert_allclose(model.engine.paths(draws, None)["mu"][1], mean)
    assert_allclose(model.engine.one_step_density(draws)[1], density)
    assert model.log_likelihood(PARAMS) == pytest.approx(density.sum())
    built = model.build()
    observed = interpret(built.value_vars, built.logp(built.observed_RVs))
    point = [np.array(PARAMS[variable.name]) for variable in built.value_vars]
    assert observed(*point) == pytest.approx(density.sum())
    check_gradient(lambda **values: model.engine.total(values), PARAMS)


def test_updates_resume_at_any_row_with_new_series_and_late_replicates():
    data = ragged_panel()
    model = panel_model(data)
    table = model.engine.observations.table
    draws = repeated(model, PARAMS, 2)
    for stride in 1, 5:
        memory = {}
        for start in range(2, len(data), stride):
            stop = min(start + stride, len(data))
            found = model.engine.on(table.head(stop)).update(start, draws, memory, None)
            assert_allclose(found.log_ratios, by_hand(data[:stop])[1][start:].sum(), atol=1e-12)
            memory = found.memory


def test_forecasts_and_simulations_take_in_their_draws_as_they_would_be_recorded():
    data = ragged_panel()
    model = panel_model(data)
    rng = np.random.default_rng(1)
    draws = repeated(model, PARAMS, 20)
    y, paths = model.engine.simulate(draws, rng)
    assert y.max() > LIMIT
    for counts, mean in zip(y[:3, :, 0], paths["mu"], strict=False):
        assert_allclose(mean, by_hand(data.assign(y=counts))[0])

    later = pd.DataFrame({"t": np.repeat([12, 13, 14], 3), "g": [*"abc"] * 3, "x": 2.0, "w": 1.0})
    future = with_future(model.engine.observations.table, 3, later)
    y, paths = model.engine.forecast(repeated(model, PARAMS, 2000), future, rng)
    assert_sample_mean(y[..., 0] - paths["mu"], np.zeros(9))
    for counts, mean in zip(y[:3, :, 0], paths["mu"], strict=False):
        # Series a ended a step early, and had some count at that step, which is not shown.
        skipped = data[data["g"] == "a"][-1:].assign(t=11)
        candidates = (
            pd.concat([data, skipped.assign(y=count), later.assign(y=counts)], ignore_index=True)
            for count in range(int(LIMIT) + 1)
        )
        assert sum(np.allclose(mean, by_hand(x)[0][-len(later) :], 1e-7) for x in candidates) == 1
    assert paths["mu"][:, 0].std() > 0.1


def test_a_lag_of_a_year_of_days():
    y = np.random.default_rng(2).poisson(3, 800)
    state = np.zeros(365 + len(y) + 1)
    residual = np.zeros(365 + len(y))
    for t, count in enumerate(y, 365):
        mean = np.exp(1 + state[t])
        residual[t] = (count - mean) / np.sqrt(mean)
        state[t + 1] = 0.1 * residual[t] + 0.2 * residual[t - 364]
    model = bg.GLARMA("y ~ 1", pd.DataFrame({"y": y}), family="poisson", ma=[1, 365])
    draws = repeated(model, {"mu_intercept": 1.0, "theta": [0.1, 0.2]}, 1)
    future = with_future(model.engine.observations.table, 1)
    ahead = model.engine.forecast(draws, future, np.random.default_rng(0))[1]["mu_arma"]
    assert_allclose(np.c_[model.engine.paths(draws, None)["mu_arma"], ahead][0], state[365:])


@pytest.fixture
def shock_term():
    with mock.patch.dict(TERMS):

        class LastShock(Recursion):
            """Adds a share of an earlier standardised error, or of its size, from a free start."""

            keyword = "shock"

            def __init__(self, context, lag=1):
                super().__init__(context)
                self.lag = context.whole("lag", lag, 1)

            def parameters(self):
                prior = bg.Prior("Normal", mu=0, sigma=1)
                return [Parameter(f"{self.name}_{end}", prior, 0.0) for end in ("share", "start")]

            def start(self, coefficients):
                return {"error": coefficients["start"]}

            def predict(self, coefficients, past, inputs):
                return {self.context.predictor: coefficients["share"] * past("error", self.lag)}

            def absorb(self, coefficients, past, row):
                error = (row.y - row.parameter("mu")) / row.parameter("sigma")
                return {"error": error if self.context.predictor == "mu" else abs(error)}

            def skip(self, coefficients, past, row):
                return {"error": 0.0}

        yield LastShock


def test_recursions_on_two_parameters_read_each_others_predictors(shock_term):
    y = np.random.default_rng(3).normal(size=12)
    model = bg.GEST("y ~ shock(2)", pd.DataFrame({"y": y}), sigma="shock()", resolution=0)
    params = {"mu_intercept": 0.1, "mu_shock_share": 0.4, "mu_shock_start": -0.5}
    params |= {"sigma_intercept": -0.2, "sigma_shock_share": 0.3, "sigma_shock_start": 0.8}
    errors = [-0.5, -0.5]
    size = 0.8
    total = 0.0
    for value in y:
        mean = 0.1 + 0.4 * errors[-2]
        sd = np.exp(-0.2 + 0.3 * size)
        total += stats.norm.logpdf(value, mean, sd)
        errors.append((value - mean) / sd)
        size = abs(errors[-1])
    assert model.log_likelihood(params) == pytest.approx(total)
    check_gradient(lambda **values: model.engine.total(values), params)
    assert "log(sigma) = intercept + sigma_shock" in str(model)


@pytest.mark.parametrize(
    ("builder", "formula", "options", "message"),
    [
        (bg.GEST, "y ~ shock() + rw()", {}, r"cannot stand beside `rw\(\)`"),
        (bg.GEST, "y ~ shock()", {"sigma": "ar(1)"}, r"cannot stand beside `ar\(1\)`"),
        (bg.GEST, "y ~ shock() + (1 | g)", {}, "cannot stand beside"),
        (bg.GEST, "y ~ shock(by=g)", {}, "Drop `by`"),
        (bg.GEST, "y ~ shock()", {"spacing": "continuous"}, "whole steps"),
        (bg.GEST, "y ~ shock() + x", {"by_group": "mu_x"}, "drop `by_group`"),
        (bg.GEST, "y ~ shock(lags=2)", {}, "no argument `lags`"),
        (bg.GEST, "y ~ shock(12)", {}, "lag of 12 reaches past the 12 times"),
        (bg.GLARMA, "y ~ 1", {"family": "poisson", "spacing": "continuous"}, "whole steps"),
    ],
)
def test_refusals(shock_term, builder, formula, options, message):
    with pytest.raises((bg.FormulaError, bg.DataError), match=message):
        builder(formula, ragged_panel(), time="t", group="g", replicates=True, **options)


def test_a_builder_of_states_refuses_a_recursion(shock_term):
    with pytest.raises(bg.FormulaError, match="Use GEST"):
        bg.GarchSSM("y ~ shock()", pd.DataFrame({"y": np.arange(9.0)}))


def test_a_faulty_recursion_is_told_what_is_wrong(shock_term):
    for keyword in "rw", "log", "shock":
        with pytest.raises(TypeError, match=f"already use `{keyword}`"):
            type("Other", (shock_term,), {"keyword": keyword})
    faults = {
        "only some have `error`": {"skip": lambda *_: {}},
        "whole lag of 1 or more": {"predict": lambda self, _, past, inputs: past("error", 0)},
    }
    for index, (message, methods) in enumerate(faults.items()):
        type("Faulty", (shock_term,), {"keyword": f"faulty{index}", **methods})
        with pytest.raises(TypeError, match=message):
            bg.GEST(f"y ~ faulty{index}()", pd.DataFrame({"y": np.arange(9.0)}))
