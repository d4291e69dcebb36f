"""Regimes found in Omar's simulated examples, and in long real series."""

import numpy as np
import pytest
from scipy.stats import binom

import bayes_gest as bg
from tests.support.regimes import four_regimes, no_break, sample, two_garch_regimes
from tests.support.shared import reference_data

pytestmark = pytest.mark.slow

STUDIES = {
    "four regimes": (four_regimes, "gaussian", [500, 1000, 1500], 16),
    "two GARCH regimes": (two_garch_regimes, "garch", [1000], 16),
    "no break": (no_break, "gaussian", [], 18),
}


@pytest.mark.parametrize("study", STUDIES)
def test_count_is_the_mode_and_intervals_cover(study):
    simulate, errors, breaks, needed = STUDIES[study]
    found, covered = 0, []
    for seed in range(20):
        fit = sample(bg.RegimeSSM("y ~ rw()", simulate(seed), errors=errors), 400, 2)
        found += int(fit.regimes()["probability"].idxmax()) == len(breaks) + 1
        given = fit.regimes(len(breaks) + 1)
        covered += list(
            (given["change_lower"].values <= breaks) & (breaks <= given["change_upper"].values)
        )
    print(f"{study}: the mode in {found} of 20; {sum(covered)} of {len(covered)} breaks covered")
    assert found >= needed
    # Intervals of whole times hold a little more than 90%, so only too few is a fault.
    assert sum(covered) >= binom.ppf(0.01, len(covered), 0.9)


def test_chains_from_one_and_ten_regimes_agree():
    model = bg.RegimeSSM("y ~ rw()", four_regimes(0))
    assert list(model.engine.posterior().jumps.counts[[0, -1]]) == [1, 10]
    fit = model.fit(random_seed=1, cores=1, progressbar=False)
    count = fit.summary().loc["n_regimes"]
    print(count[["ess_bulk", "r_hat"]], fit.regimes()["probability"].values)
    assert count["r_hat"] <= 1.01
    assert count["ess_bulk"] >= 400
    assert not fit.source.problems()


def test_well_log_shifts_are_found():
    log = reference_data("well_log")
    model = bg.RegimeSSM("response ~ 1", log, switching=["mu_intercept"], max_regimes=60)
    fit = sample(model, 200, 2)
    chance = fit.regimes()["change_probability"].to_series()
    # Medians of 40 readings that differ by 8,000 are a shift of about three times the noise.
    medians = log["response"].rolling(40).median()
    jump = (medians.shift(-40) - medians).abs()
    clear = jump[(jump > 8000) & (jump == jump.rolling(81, center=True).max())]
    assert len(clear) >= 8
    assert all(chance.loc[t - 25 : t + 25].sum() > 0.9 for t in clear.index)
    assert not fit.source._at_limit()


@pytest.mark.parametrize(
    ("formula", "options", "single"),
    [
        ("hr ~ rw()", {"max_regimes": 30}, bg.GaussianSSM),
        ("hr ~ rw()", {"errors": "garch"}, bg.GarchSSM),
        ("hr + abp_mean ~ rw()", {}, bg.GaussianSSM),
    ],
)
def test_icu_series_has_several_regimes(formula, options, single):
    icu = reference_data("icu_4min")
    fit = sample(bg.RegimeSSM(formula, icu, **options), 100, 2, tune=150)
    assert fit.regimes()["probability"].sel(n_regimes=[1, 2]).sum() == 0
    assert fit.waic().elpd > single(formula, icu).mle().log_likelihood
    assert np.isfinite(fit.forecast(5, random_seed=0)["hr"]).all()
    assert abs(np.nanstd(fit.residuals()) - 1) < 0.1
