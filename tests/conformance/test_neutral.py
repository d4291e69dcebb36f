"""A feature at its neutral setting changes nothing: one group, whole gaps, weights of 1."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.draws import as_draw
from bayes_gest.filtering.accuracy import tolerance
from tests.conformance import features
from tests.conformance.cases import CASES, each_case, is_quick_to_integrate, later_mark
from tests.conformance.neutral import CONSTANTS, SETTINGS
from tests.support.stated import estimate_at

pytestmark = pytest.mark.filterwarnings("ignore:.*have no row:bayes_gest.DataWarning")
STEPS = 2
OWN_PATHS = features.FEATURES["own paths"].term


def cost(case):
    """Guess the time that a case takes: most for a panel with two predictors or with tails."""
    if "GEST" not in case:
        return 1
    return 2 ** (1 + sum(name in case for name in ("groups", "moving scale", "censoring")))


def each_setting(*, every_feature_in_each):
    """Run a test on every setting of every case.

    The quick suite has every setting and every feature: in each setting, or else in some.
    """
    chosen = []
    covered = set()
    for turn, (name, setting) in enumerate(reversed(SETTINGS.items())):
        cases = sorted(filter(setting.applies, CASES), key=cost)
        if every_feature_in_each:
            covered = set()
        quick = []
        while cases:
            best = max(cases, key=lambda case: len(set(case.features) - covered) / cost(case))
            if quick and covered.issuperset(best.features):
                break
            quick.append(best)
            covered.update(best.features)
        for case in cases:
            marks = [] if case in quick else later_mark(case, len(SETTINGS), turn)
            chosen.append(pytest.param(name, case, marks=marks, id=f"{name}-{case}"))
    return pytest.mark.parametrize(("name", "case"), chosen)


@cache
def pair_of(name, case):
    return SETTINGS[name].pair(case)


def both(name, case):
    pair = pair_of(name, case)
    return (pair.first, pair.first_params), (pair.second, pair.second_params)


def assert_same_priors(first, second, but=()):
    assert set(first.priors) == set(second.priors)
    for name in set(first.priors) - set(but):
        prior, other = first.priors[name], second.priors[name]
        if not isinstance(prior, bg.Prior):
            assert_allclose(prior, other, err_msg=name)
            continue
        assert prior.distribution == other.distribution, name
        for key, value in prior.arguments.items():
            assert_allclose(value, other.arguments[key], rtol=1e-7, atol=1e-10, err_msg=name)


def log_likelihood(model, params):
    """Laplace's approximation, unlike those that check it, has one value in any engine."""
    method = "laplace" if "laplace" in model.engine.likelihoods else None
    return model.log_likelihood(params, method=method)


@each_setting(every_feature_in_each=True)
def test_the_priors_and_the_likelihood_are_the_same(name, case):
    (first, first_params), (second, second_params) = both(name, case)
    if SETTINGS[name].same_priors:
        # Over a fraction of a step, only a positive persistence has a power.
        positive = ("mu_ar_phi", "sigma_ar_phi", "m_ar_phi") if name == "whole gaps" else ()
        assert_same_priors(first, second, but=positive)
    expected = log_likelihood(first, first_params)
    assert log_likelihood(second, second_params) == pytest.approx(expected, abs=1e-5)


def scores_and_probabilities(model, params):
    engine = model.engine
    draw = as_draw(engine.parameters.complete(params))
    scores = engine.one_step_density(draw)[0]
    return scores[engine.scored], engine.one_step(draw).cdf[0][engine.scored]


@each_setting(every_feature_in_each=False)
def test_the_scores_and_the_residuals_are_the_same(name, case):
    (first, first_params), (second, second_params) = both(name, case)
    scores, probabilities = scores_and_probabilities(first, first_params)
    other_scores, other_probabilities = scores_and_probabilities(second, second_params)
    if "moving scale" in case and type(first.engine) is not type(second.engine):
        # One filter keeps the states of two predictors jointly normal, and the other each apart.
        assert np.abs(scores - other_scores).sum() < tolerance(len(scores))
        assert_allclose(probabilities, other_probabilities, atol=0.01)
    else:
        assert_allclose(scores, other_scores, atol=1e-3)
        assert_allclose(probabilities, other_probabilities, atol=1e-3)


def later_rows(case):
    """Repeat the covariates of the last time, a day apart."""
    rows = case.whole_rows()
    last = rows[rows["t"] == rows["t"].max()]
    last = last.drop_duplicates("g" if "groups" in case else "t")
    last = last.drop(columns=features.response_columns(case.features)).assign(**CONSTANTS)
    days = pd.to_timedelta(np.arange(1, STEPS + 1), "D")
    return pd.concat([last.assign(t=last["t"] + day) for day in days], ignore_index=True)


def forecast_draws(model, params, case, seed):
    drawn = estimate_at(model, params).forecast(STEPS, later_rows(case), random_seed=seed)
    arrays = [drawn[name].values for name in case.responses]
    return np.hstack([array.reshape(-1, np.prod(array.shape[2:])) for array in arrays])


@cache
def usual_forecast(case):
    return forecast_draws(case.shared_model(), case.truth(), case, 1)


@each_setting(every_feature_in_each=False)
def test_the_forecasts_are_the_same(name, case):
    (first, first_params), (second, second_params) = both(name, case)
    if first is case.shared_model():
        expected = usual_forecast(case)
    else:
        expected = forecast_draws(first, first_params, case, 1)
    found = forecast_draws(second, second_params, case, 2)
    assert found.shape[1] == expected.shape[1]
    assert stats.ks_2samp(expected, found).pvalue.min() > 1e-6


@each_case("own paths", quick=is_quick_to_integrate, one_in=1)
def test_paths_that_stand_still_beside_a_shared_level_are_random_intercepts(case):
    formula = case.statement.formula
    if not ("rw" in case or "trend" in case):
        formula += " + rw()"
    paths = case.model(formula=formula, priors={"mu_own_sd": 0.0})
    params = case.truth(paths)
    priors = {"mu_g_sd": params["mu_own_start_sd"]}
    intercepts = case.model(formula=formula.replace(OWN_PATHS, "(1 | g)"), priors=priors)
    expected = log_likelihood(intercepts, case.truth(intercepts))
    assert log_likelihood(paths, params) == pytest.approx(expected, abs=1e-5)


@each_case(
    "own paths", where=lambda case: "trend" not in case, quick=is_quick_to_integrate, one_in=1
)
def test_a_slope_that_nothing_else_holds_takes_up_a_line_for_each_series(case):
    """A shared trend would hold it."""
    data = case.data()
    age = (data["t"] - data.groupby("g")["t"].transform("min")) / pd.Timedelta("1D")
    data["line"] = age * data["g"].map({"north": 0.02, "south": -0.01, "west": 0.03})
    formula = case.statement.formula.replace(OWN_PATHS, "trend(by=g, name='own') + (1 | g)")
    priors = {"mu_own_level_sd": 0.05, "mu_own_slope_sd": 0.002, "mu_g_sd": 0.3}
    plain = case.model(data, formula, priors=priors)
    tilted = case.model(data, f"{formula} + offset(line)", priors=priors)
    expected = log_likelihood(plain, case.truth(plain))
    assert log_likelihood(tilted, case.truth(tilted)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"sigma": "ar(1)"}, {"sigma_intercept": 4.75, "sigma_ar_phi": 0.5, "sigma_ar_sd": 0.5}),
        ({"family": "student_t"}, {"sigma": 90.0, "nu": 3.0}),
    ],
    ids=["moving scale", "heavy tails"],
)
def test_series_that_share_no_state_have_the_sum_of_their_likelihoods(options, params):
    """The likelihood curves across two predictors, or the wrong way at an outlier."""
    flow = bg.datasets.load("nile")["flow"].to_numpy(float)
    parts = [pd.DataFrame({"t": range(len(y)), "y": y}) for y in np.split(flow, [60])]
    params = params | {"mu_rw_sd": 38.0}
    each = [log_likelihood(bg.GEST("y ~ rw()", x, time="t", **options), params) for x in parts]
    frame = pd.concat([part.assign(g=g) for g, part in enumerate(parts)])
    by_group = {key: text.replace("ar(1)", "ar(1, by=g)") for key, text in options.items()}
    panel = bg.GEST("y ~ rw(by=g)", frame, time="t", group="g", **by_group)
    assert log_likelihood(panel, params) == pytest.approx(sum(each), abs=1e-5)
