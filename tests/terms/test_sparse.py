"""`sparse()`: its prior against the horseshoe's definition, and its posterior by quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")
SAMPLING = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
SCALE = 0.05


def frame(n=40, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.date_range("2019-10-01", periods=n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), index, list("abc"))
    return data.assign(y=0.4 * data.a + rng.normal(size=n), kind=["p", "q"] * (n // 2))


def horseshoe_sds(data, name):
    """Equally likely standard deviations of a coefficient, from Piironen and Vehtari's formula."""
    local, slab = stats.halfcauchy.ppf((np.arange(4000) + 0.5) / 4000), 2.5 * data.y.std(ddof=0)
    shrunk = np.sqrt(slab**2 * local**2 / (slab**2 + SCALE**2 * local**2))
    return SCALE * shrunk / data[name].std(ddof=0)


def test_prior_draws_and_the_pymc_model_have_the_horseshoe():
    data = frame()
    model = bg.GaussianSSM("y ~ sparse(a, b)", data, priors={"mu_sparse_scale": SCALE})
    sds = horseshoe_sds(data, "b")
    ours = model.simulate(draws=3000, random_seed=0)["mu_b"].values
    built = pm.draw(model.build()["mu_b"], 1000, random_seed=0, mode="FAST_COMPILE")
    for draws in ours, built:
        test = stats.kstest(draws, lambda x: stats.norm.cdf(x[:, None] / sds).mean(axis=1))
        assert test.pvalue > 0.001


def test_the_posterior_is_the_quadratures():
    data = frame()
    priors = {"mu_sparse_scale": SCALE, "mu_intercept": 0.0, "sigma": 1.0, "mu_b": 0.0}
    fit = bg.GaussianSSM("y ~ sparse(a, b)", data, priors=priors).fit(2000, **SAMPLING)
    edges, row = np.linspace(-1, 2, 601), fit.summary().loc["mu_a"]
    mass = np.diff(stats.norm.cdf(edges[:, None] / horseshoe_sds(data, "a")).mean(axis=1))
    grid = (edges[1:] + edges[:-1]) / 2
    mass *= np.exp(-0.5 * ((data.y.values - grid[:, None] * data.a.values) ** 2).sum(axis=1))
    mean = np.average(grid, weights=mass)
    assert abs(row["mean"] - mean) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - np.average((grid - mean) ** 2, weights=mass) ** 0.5) < 4 * row["mcse_sd"]


@pytest.mark.slow
def test_an_unseen_scale_keeps_its_prior():
    """The sampler's map stretches with the scale, so a wrong Jacobian would move it."""
    model = bg.GaussianSSM("y ~ 0 + sparse(a, b, c)", frame(), priors={"sigma": 1e6})
    draws = model.fit(2000, **SAMPLING).idata.posterior["mu_sparse_scale"].values[:, ::10]
    centre = model.priors["mu_sparse_scale"].arguments["mu"]
    assert stats.kstest(np.log(draws).ravel(), stats.norm(centre, 1.5).cdf).pvalue > 0.001


@pytest.mark.slow
def test_duplicates_share_an_effect_equally_wherever_their_zeros_lie():
    data = frame()
    data = data.assign(y=data.y + 20 * data.a + 1e6, twin=2000 - 10 * data.a)
    draws = bg.GaussianSSM("y ~ sparse(a, twin, b)", data).fit(500, **SAMPLING).idata.posterior
    assert float((draws["mu_a"] > 10).mean()) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(1000))
    wanted = np.polyfit(data.a, data.y, 1)[0]
    assert float((draws["mu_a"] - 10 * draws["mu_twin"]).mean()) == pytest.approx(wanted, abs=0.05)


@pytest.mark.slow
def test_a_sampler_that_cannot_swap_duplicates_says_so():
    data = frame()
    model = bg.GaussianSSM(
        "y ~ sparse(a, twin, b)", data.assign(y=data.y + 20 * data.a, twin=data.a)
    )
    with pytest.warns(bg.ConvergenceWarning, match="`mu_(a|twin)` and `mu_(a|twin)` are near-dup"):
        model.fit(100, **SAMPLING, method="laplace")


def test_the_likelihood_is_that_of_plain_effects():
    values = {"mu_rw_sd": 0.2, "sigma": 1.0, "mu_a": 0.3, "mu_lag(b, 1)": -0.2, "mu_c": 0.1}
    plain = bg.GaussianSSM("y ~ rw() + a + lag(b) + c", frame()).log_likelihood(values)
    model = bg.GaussianSSM("y ~ rw() + sparse(a, lag(b), expected=1) + c", frame())
    assert model.log_likelihood(values | {"mu_sparse_scale": 1.0}) == pytest.approx(plain)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("sparse()", "must have the form"),
        ("sparse(a, b, size=1)", "must have the form"),
        ("sparse(a, b, expected=2)", "above 0 and below 2"),
        ("a + sparse(a, b)", "`a` is in sparse"),
        ("sparse(a, kind)", "`kind` holds labels"),
        ("sparse(a, y)", "cannot explain itself"),
        ("sparse(a, d)", "no column `d`"),
        ("(sparse(a, b) | kind)", "only fixed effects go before the bar"),
    ],
)
def test_a_bad_term_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        bg.GaussianSSM(f"y ~ {terms}", frame())


def test_what_cannot_shrink_is_refused():
    with pytest.raises(bg.FormulaError, match="`mle` uses no priors"):
        bg.GaussianSSM("y ~ sparse(a, b)", frame()).mle()
    with pytest.raises(bg.FormulaError, match="differ by regime"):
        bg.RegimeSSM("y ~ sparse(a, b)", frame(), switching=["mu_a"])
    for name in "mu_a", "mu_sparse_scale":
        with pytest.raises(bg.FormulaError, match="`by_group`"):
            bg.GaussianSSM("y ~ sparse(a, b)", frame(), group="kind", by_group=[name])


TERMS = 'sparse(a, b, c) + holidays("US")'
BUILDERS = {
    "gaussian": lambda data: bg.GaussianSSM(f"y ~ rw() + {TERMS}", data),
    "multivariate": lambda data: bg.GaussianSSM(f"y + k ~ {TERMS}", data),
    "robust": lambda data: bg.GaussianSSM(f"y ~ rw() + {TERMS}", data, family="student_t"),
    "panel": lambda data: bg.GaussianSSM(f"y ~ (1 | kind) + {TERMS}", data, group="kind"),
    "gest": lambda data: bg.GEST(f"k ~ rw() + {TERMS}", data, family="poisson"),
    "scale": lambda data: bg.GEST("y ~ a", data, sigma=TERMS),
    "garch": lambda data: bg.GarchSSM(f"y ~ {TERMS}", data),
    "breaks": lambda data: bg.RegimeSSM(
        f"y ~ {TERMS}", data, breaks=[30], switching="mu_intercept"
    ),
    "regimes": lambda data: bg.RegimeSSM(f"y ~ {TERMS}", data, max_regimes=3),
    "markov": lambda data: bg.MarkovSSM(f"y ~ {TERMS}", data),
    "gamma_beta": lambda data: bg.GammaBetaSSM(f"k ~ {TERMS}", data, family="poisson"),
    "glarma": lambda data: bg.GLARMA(f"k ~ {TERMS}", data, family="poisson", ar=[1]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BUILDERS)
def test_both_shrunk_terms_meet_every_method_in_every_builder(name, tmp_path):
    data = frame(82)
    data = data.assign(
        y=data.y + data.a, k=np.random.default_rng(0).poisson(np.exp(2 + data.a / 2))
    )
    model, options = BUILDERS[name](data[:80]), SAMPLING | {"draws": 100}
    fit = model.fit(**options)
    slope = fit.idata.posterior["mu_a"].values
    assert (slope.mean(axis=(0, 1)) > 3 * slope.std(axis=(0, 1))).all()
    fit.save(tmp_path / "fit.nc")
    loaded, later = bg.load(tmp_path / "fit.nc"), data[["a", "b", "c"]][80:]
    assert loaded.forecast(2, later, random_seed=0).equals(fit.forecast(2, later, random_seed=0))
    assert np.isfinite(bg.compare({"one": fit, "other": loaded})["elpd"]).all()
    assert np.isfinite(fit.sensitivity().prior).all() and len(fit.diagnose()) and fit.plot().axes
    assert "mu_a" in model.build().named_vars and fit.plot("prior", random_seed=0).axes
    assert fit.update(data[80:]).states().sizes["time"] == 82
    if name == "gaussian":
        assert len(bg.backtest(model, 78, **options).forecasts) == 2
