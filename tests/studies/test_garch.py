"""Omar's simulation studies and intensive-care models. Run with ``-s`` to see the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.garch import simulate_level
from tests.support.manual_rows import write_rows
from tests.support.posteriors import assert_converged
from tests.support.shared import reference_data

pytestmark = pytest.mark.study
FIT = {"cores": 1, "progressbar": False}
SHORT = FIT | {"draws": 400, "tune": 200, "chains": 1}

# Omar weighs positive errors by 0.4 and negative ones by 0.1, which is a gamma of -0.3.
SYMMETRIC = {"omega": 4.0, "alpha": 0.1, "beta": 0.8, "mu_rw_sd": 0.2**0.5}
ASYMMETRIC = {"omega": 4.0, "alpha": 0.4, "gamma": -0.3, "beta": 0.2, "mu_rw_sd": 0.1}
GAUSSIAN = {"sigma": 2**0.5, "sigma_corr": -0.25, "mu_rw_sd": 1.0, "mu_rw_corr": 0.5}
BIVARIATE = {
    "omega": [1, 5],
    "alpha": [0.1, 0.4],
    "beta": [0.8, 0.1],
    "mu_rw_sd": np.sqrt([2, 0.5]),
}


def univariate(truth, n):
    options = {"asymmetric": "gamma" in truth}
    return lambda seed: bg.GarchSSM("y ~ rw()", simulate_level(n, seed, **truth), **options)


def gaussian(seed):
    rng = np.random.default_rng(seed)
    level = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 500).cumsum(axis=0)
    y = level + rng.multivariate_normal([0, 0], [[2, -0.5], [-0.5, 2]], 500)
    return bg.GaussianSSM("y + z ~ rw()", pd.DataFrame(y, columns=["y", "z"]))


def bivariate(seed):
    data = simulate_level(500, seed, **BIVARIATE, corr=[[1, -0.5], [-0.5, 1]])
    return bg.GarchSSM("y + z ~ rw()", data)


@pytest.mark.parametrize(
    ("make", "truth", "repeats"),
    [
        pytest.param(univariate(SYMMETRIC, 500), SYMMETRIC, 30, id="6-1"),
        pytest.param(univariate(ASYMMETRIC, 500), ASYMMETRIC, 30, id="6-2"),
        pytest.param(gaussian, GAUSSIAN, 20, id="6-3"),
        pytest.param(bivariate, BIVARIATE | {"sigma_corr": -0.5, "mu_rw_corr": 0.0}, 10, id="6-4"),
    ],
)
def test_intervals_cover_as_often_as_they_claim(make, truth, repeats):
    rows = []
    for seed in range(repeats):
        model = make(seed)
        parameters, fit = model.engine.parameters, quietly(model.fit, **SHORT, random_seed=seed)
        for name, true in parameters.complete(truth).items():
            for label, index in parameters[name].elements().items():
                draws = fit.source.trace.parameters[name][0, :, *index]
                low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
                rows.append((label, true[index], median, low < true[index] < high))
    table = pd.DataFrame(rows, columns=["name", "truth", "median", "covered"])
    print(table.groupby("name").mean().round(3), table["covered"].mean(), sep="\n")
    assert table.groupby("name")["covered"].sum().min() >= stats.binom.ppf(0.001, repeats, 0.9)
    # The intervals of one data set are dependent, so the data sets are the units.
    shares = table["covered"].to_numpy().reshape(repeats, -1).mean(axis=1)
    assert abs(shares.mean() - 0.9) < 3 * stats.sem(shares)


def test_intervals_cover_from_calm_errors_to_bursty_ones():
    """The truth is drawn from the prior, so that any correct sampler covers at the stated rate."""
    priors = {
        "alpha": bg.Prior("Uniform", lower=0.1, upper=0.9),
        "beta": bg.Prior("Uniform", lower=0.0, upper=0.09),
        "omega": bg.Prior("LogNormal", mu=0.0, sigma=0.3),
        "mu_rw_sd": bg.Prior("LogNormal", mu=0.0, sigma=0.3),
    }
    rng, rows, repeats = np.random.default_rng(0), [], 80
    for seed in range(repeats):
        truth = {"alpha": 0.1 + 0.8 * (seed + rng.random()) / repeats, "beta": rng.uniform(0, 0.09)}
        truth |= {"omega": rng.lognormal(0, 0.3), "mu_rw_sd": rng.lognormal(0, 0.3)}
        model = bg.GarchSSM("y ~ rw()", simulate_level(300, seed, **truth), priors=priors)
        fit = quietly(model.fit, 400, chains=1, random_seed=seed, **FIT)
        draws = fit.source.trace.parameters
        rows.append({name: abs((draws[name] < truth[name]).mean() - 0.5) < 0.45 for name in truth})
    covered = pd.DataFrame(rows)
    print(covered.groupby(covered.index * 4 // repeats).mean(), covered.mean(), sep="\n")
    least, most = stats.binom.interval(0.9995, repeats, 0.9)
    assert covered.sum().between(least, most).all()


def test_short_series_with_a_loose_persistence_mix_well():
    fits = [
        quietly(univariate(SYMMETRIC, 500)(seed).fit, 600, chains=3, random_seed=seed, **FIT)
        for seed in range(60, 72)
    ]
    sizes = [fit.summary()["ess_bulk"].min() for fit in fits]
    print(np.round(sizes))
    assert np.median(sizes) > 0.5 * 1800


def bias_row(setting, truth, summary):
    """Return the cells of the manual's table: the truth, the estimate and its standard error."""

    def cell(name):
        digits = 2 if name == "omega" else 3
        estimate, error = summary.loc[name, ["estimate", "se"]]
        return f"{round(truth[name], 3):g}, {estimate:.{digits}f} ({error:.{digits}f})"

    if "gamma" in truth:
        setting += f", `gamma` {cell('gamma')}"
    return [setting, *map(cell, ["omega", "alpha", "beta", "mu_rw_sd"])]


def test_the_filter_overstates_alpha_but_not_the_variances():
    settings = {"table 6-1": SYMMETRIC, "table 6-2": ASYMMETRIC}
    for index, which in enumerate(["first", "second"]):
        settings[f"table 6-4, {which} series"] = {k: v[index] for k, v in BIVARIATE.items()}
    excess = []
    rows = []
    for setting, truth in settings.items():
        data = simulate_level(200_000, 0, **truth)
        model = bg.GarchSSM("y ~ rw()", data, asymmetric="gamma" in truth, likelihood="filter")
        summary = quietly(model.mle).summary()
        rows.append(bias_row(setting, truth, summary))
        found = summary["estimate"]
        persistence = truth["alpha"] + truth.get("gamma", 0.0) / 2 + truth["beta"]
        assert 1 < found["alpha"] / truth["alpha"] < 1.45
        assert abs(found["mu_rw_sd"] - truth["mu_rw_sd"]) < 4 * summary["se"]["mu_rw_sd"]
        assert found["unconditional_variance"] == pytest.approx(
            truth["omega"] / (1 - persistence), 0.03
        )
        excess.append((found["alpha"] - truth["alpha"]) / summary["se"]["alpha"])
    write_rows("garch.bias", rows)
    # In standard errors: on average over the settings, and where the states move most.
    assert np.mean(excess) > 3 and excess[2] > 4


def advantage(first, second):
    """Return by how much the first model's WAIC is higher, and the standard error of that."""
    fits = [quietly(model.fit, **SHORT, random_seed=0) for model in (first, second)]
    gaps = (fits[0].waic().elpd_i - fits[1].waic().elpd_i).to_numpy()
    print(f"WAIC higher by {gaps.sum():.1f}, with error {gaps.std() * len(gaps) ** 0.5:.1f}")
    return gaps.sum(), gaps.std() * len(gaps) ** 0.5


def test_waic_picks_the_asymmetric_model():
    data = simulate_level(5000, 0, **ASYMMETRIC | {"beta": 0.1, "mu_rw_sd": 1.0})
    assert advantage(*(bg.GarchSSM("y ~ rw()", data, asymmetric=a) for a in (True, False)))[0] > 0


@pytest.mark.parametrize("likelihood", ["filter", "exact"])
def test_waic_prefers_garch_for_heart_rate(likelihood):
    icu = reference_data("icu_4min")
    garch = bg.GarchSSM("hr ~ rw()", icu, likelihood=likelihood)
    gain, _ = advantage(garch, bg.GaussianSSM("hr ~ rw()", icu))
    assert gain > 0


@pytest.mark.parametrize("seed", range(5))
def test_waic_does_not_prefer_garch_for_gaussian_data(seed):
    data = simulate_level(1466, seed, omega=10.0, alpha=0.0, beta=0.0, mu_rw_sd=2.0)
    gain, error = advantage(bg.GarchSSM("y ~ rw()", data), bg.GaussianSSM("y ~ rw()", data))
    assert gain < 2 * error


def test_the_filter_converges_on_heart_rate_and_blood_pressure():
    model = bg.GarchSSM("hr + abp_mean ~ rw()", reference_data("icu_4min"), likelihood="filter")
    fit = model.fit(random_seed=0, **FIT)
    print(fit.summary()[["mean", "ess_bulk", "ess_tail", "r_hat"]].round(3))
    assert_converged(fit)
