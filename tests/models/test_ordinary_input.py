"""Statements that users make are accepted, or refused with their real cause."""

import io

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.engines.gamma_beta.conjugates import CONJUGATES
from tests.support.fits import fit_of, quietly

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
DATA = pd.DataFrame({"y": 50 + 5 * X + RNG.normal(size=60), "x": X, "promo": 0.0})
DATA["count"] = 2 + RNG.poisson(np.exp(1 + 0.5 * X))
DATA["won"] = (RNG.random(60) < 0.3).astype(int)


@pytest.mark.parametrize("name", [*CONJUGATES, "Generalised-Gamma", "GED", "inverse gaussian"])
def test_gest_takes_every_name_that_the_gamma_beta_model_does(name):
    own = quietly(bg.GammaBetaSSM, "count ~ 1", DATA, family=name).specification()
    family = bg.GEST("count ~ 1", DATA, family=name).engine
    assert own["options"]["family"] == bg.families.get(name).name
    assert f"~ {own['options']['family']}(" in family.describe()[0].lower()


@pytest.mark.parametrize("name", ["Student-t", "TF", bg.families.get("student_t")])
def test_any_spelling_of_a_family_serves_every_builder(name):
    for builder in (bg.GaussianSSM, bg.GarchSSM, bg.GEST, bg.RegimeSSM):
        assert "nu" in builder("y ~ 1", DATA, family=name).priors


@pytest.mark.parametrize(
    ("builder", "options"), [(bg.GEST, {}), (bg.GLARMA, {}), (bg.RegimeSSM, {"regimes": 1})]
)
def test_bernoulli_serves_every_builder_that_has_a_binomial(builder, options):
    model, won = builder("won ~ 1", DATA, family="Bernoulli", **options), DATA["won"]
    share = 1 / (1 + np.exp(0.5))
    expected = np.log(np.where(won, share, 1 - share)).sum()
    value = [-0.5] if "regime" in model.engine.parameters["mu_intercept"].coords else -0.5
    assert model.log_likelihood({"mu_intercept": value}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit(10**12),
        lambda model: model.fit(tune=10**12),
        lambda model: model.fit(chains=10**9),
        lambda model: model.fit(10**6, chains=100),
        lambda model: model.simulate(draws=10**12),
        lambda model: model.simulate(steps=10**12),
        lambda model: model.simulate(steps=10**5, draws=10**6),
        lambda model: model.mle().forecast(3, draws=10**12),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(call):
    with pytest.raises(ValueError, match=r"(limit|from 1 to).* 1?\d*,000"):
        call(bg.GaussianSSM("y ~ rw()", DATA))


def test_too_many_states_to_keep_are_refused():
    data = {"y": np.random.default_rng(0).poisson(3, 1000)}
    model = bg.GEST("y ~ rw()", data, family="poisson", priors={"mu_rw_sd": 0.1})
    with pytest.raises(ValueError, match="the limit is 4,000,000,000"):
        model.fit(2_000_000, method="laplace")


@pytest.mark.parametrize("formula", ["y ~ rw() + {}", "y ~ 0 + {}", "y ~ 0 + ar(1) + {}"])
def test_a_column_called_intercept_is_a_column(formula):
    params = {
        "sigma": 2.0,
        "mu_rw_sd": 1.0,
        "mu_ar_sd": 1.0,
        "mu_ar_phi": 0.5,
        "mu_x": 5,
        "mu_intercept": 5,
    }
    models = [
        bg.GaussianSSM(formula.format(n), DATA.rename(columns={"x": n})) for n in ("x", "intercept")
    ]
    first, second = (m.log_likelihood({k: params[k] for k in m.priors}) for m in models)
    assert first == second


@pytest.mark.parametrize("formula", ["y ~ promo", "y ~ rw() + promo"])
def test_an_effect_that_was_never_seen_may_be_stated(formula):
    with pytest.raises(bg.DataError, match="give its value in `priors`"):
        bg.GaussianSSM(formula, DATA, priors={"mu_promo": bg.Prior("Flat")})
    estimate = bg.GaussianSSM(formula, DATA, priors={"mu_promo": 2}).mle()
    on, off = (estimate.forecast_table(1, {"promo": v}, 1)["mean"][0] for v in (1, 0))
    assert on - off == pytest.approx(2)


def test_an_effect_that_was_never_seen_keeps_its_prior(tmp_path):
    model = bg.GaussianSSM(
        "y ~ x + promo", DATA, priors={"mu_promo": bg.Prior("Normal", mu=2, sigma=0.5)}
    )
    model.fit(method="laplace", random_seed=1, progressbar=False).save(tmp_path / "fit.nc")
    row = bg.load(tmp_path / "fit.nc").summary().loc["mu_promo"]
    assert abs(row["mean"] - 2) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - 0.5) < 4 * row["mcse_sd"]
    with pytest.raises(bg.DataError, match="`promo` is 0 in every row"):
        model.mle()


def test_a_fixed_coefficient_is_an_offset_even_where_it_is_collinear():
    data = DATA.assign(twice=2 * X)
    fixed = bg.GaussianSSM("y ~ twice + x", data, priors={"mu_twice": 1})
    offset = bg.GaussianSSM("y ~ offset(twice) + x", data)
    assert fixed.mle().params["mu_x"] == pytest.approx(offset.mle().params["mu_x"], rel=1e-5)
    assert fixed.priors["mu_x"].arguments["sigma"] < 100


@pytest.mark.parametrize("builder", [bg.GEST, bg.GammaBetaSSM])
def test_a_count_with_rounding_error_shows_its_fraction(builder):
    with pytest.raises(bg.DataError, match="is 7.000000000000001 at"):
        builder("y ~ 1", {"y": np.array([0.07, 0.02, 0.05]) * 100}, family="poisson")


def test_a_day_that_is_always_closed_is_named():
    counts = np.random.default_rng(0).poisson(30, 42) * (np.arange(42) % 7 != 6)
    model = bg.GEST("y ~ rw() + seasonal(7, fixed=True)", counts, family="poisson")
    with pytest.raises(bg.NumericalError, match="0 at 6 and at that time of every season"):
        model.mle()


@pytest.mark.parametrize("builder", [bg.GaussianSSM, bg.GarchSSM])
def test_series_that_follow_from_each_other_are_named(builder):
    data = DATA.assign(twice=2 * DATA["y"] + 1, total=DATA["x"] + DATA["y"])
    with pytest.raises(bg.DataError, match="^`y` and `twice` are exactly collinear"):
        builder("y + x + twice ~ rw()", data).mle()
    with pytest.raises(bg.DataError, match="`y` and `x` and `total`"):
        builder("y + x + total ~ 1", data).fit()


@pytest.mark.parametrize("ic", ["waic", "loo"])
def test_compared_fits_may_have_any_names(ic):
    names = [(1, 0), (1, 1), 3, None]
    assert set(quietly(bg.compare, dict.fromkeys(names, fit_of("gaussian")), ic).index) == set(
        names
    )


def test_dollars_in_time_labels_are_not_mathematics():
    data = DATA.set_axis([f"lot_${i:02}_$" for i in range(60)])
    figure = bg.GaussianSSM("y ~ 1", data, spacing="rows").mle().plot()
    figure.savefig(io.BytesIO())
    assert r"lot_\$00_\$" in [label.get_text() for label in figure.axes[-1].get_xticklabels()]
