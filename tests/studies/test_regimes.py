"""Regimes found in Omar's simulated examples, and in long real series."""

import time

import numpy as np
import pytest
from scipy.stats import binom

import bayes_gest as bg
from tests.support.manual_rows import write_rows
from tests.support.regimes import four_regimes, garch_regimes, no_break, sample, two_garch_regimes
from tests.support.shared import reference_data

pytestmark = pytest.mark.study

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
    fit = model.fit(random_seed=1, cores=1, progressbar=False)
    count = fit.summary().loc["n_regimes"]
    print(count[["ess_bulk", "r_hat"]], fit.regimes()["probability"].values)
    assert count["r_hat"] <= 1.01
    assert count["ess_bulk"] >= 400
    assert not fit.source.problems()


def draw_alpha_and_beta(rng):
    """Draw from the default prior, with alpha from 0.1 to 0.9."""
    while True:
        alpha, beta = rng.uniform(0.1, 0.9), rng.beta(1, 0.1)
        if alpha + beta < 1:
            return alpha, beta


def test_garch_intervals_cover_with_a_change_point():
    """The number of regimes is unknown, so each parameter is read in the middle of each regime.

    A posterior interval need not cover a fixed value at the edge of its prior, such as alpha 0.9
    with beta 0.05, even if the errors are known. So alpha and beta are drawn from their prior.
    """
    covered = {name: [] for name in ("omega", "alpha", "beta", "mu_rw_sd", "change")}
    priors = {"alpha": bg.Prior("Uniform", lower=0.1, upper=0.9)}
    for seed in range(30):
        rng = np.random.default_rng(seed)
        alpha, beta = np.transpose([draw_alpha_and_beta(rng) for _ in range(2)])
        omega = np.array([1.0, 8.0]) * (1 - beta)
        truths = {"omega": omega, "alpha": alpha, "beta": beta, "mu_rw_sd": np.array([1.0, 0.5])}
        data = garch_regimes([250, 250], np.column_stack(list(truths.values())), rng)
        model = bg.RegimeSSM("y ~ rw()", data, errors="garch", priors=priors)
        source = sample(model, 400, 1, tune=150).source
        draws = source.sample.draws
        index = source.engine.parameters.regimes_at(draws, np.array([125, 375]))
        for name, truth in truths.items():
            low, high = np.quantile(np.take_along_axis(draws[name], index, 1), [0.05, 0.95], axis=0)
            covered[name] += list((low <= truth) & (truth <= high))
        if len(points := source.points[source.counts == 2][:, 0]):
            covered["change"].append(np.quantile(points, 0.05) <= 250 <= np.quantile(points, 0.95))
    counts = {name: sum(hits) for name, hits in covered.items()}
    setting = (
        "30 series of two regimes of 250 times, "
        "with `alpha` (0.1 to 0.9) and `beta` from their prior"
    )
    result = (
        f"90% intervals cover `alpha` in {counts['alpha']} of 60 regimes, "
        f"`beta` in {counts['beta']}, `omega` in {counts['omega']} "
        f"and the level's sd in {counts['mu_rw_sd']}, "
        f"and {counts['change']} of the {len(covered['change'])} change points"
    )
    write_rows("regimes.coverage", [[setting, result]])
    for name, hits in covered.items():
        assert sum(hits) >= binom.ppf(0.002, len(hits), 0.9), name


def test_one_bursty_regime_is_not_reported_as_several():
    chances = []
    for seed in range(10):
        data = garch_regimes([1000], [(2.0, 0.85, 0.05, 1.7)], seed)
        fit = sample(bg.RegimeSSM("y ~ rw()", data, errors="garch"), 200, 2, tune=150)
        chances.append(fit.regimes()["probability"].sel(n_regimes=1).item())
    setting = "10 series of one bursty regime of 1,000 times, with `alpha` 0.85"
    least, second = np.sort(chances)[:2]
    result = f"one regime has probability {second:.2f} or more in nine, and {least:.2f} in one"
    write_rows("regimes.bursty", [[setting, result]])
    assert np.sum(np.array(chances) > 0.5) >= 9


RECORDS = {
    "well_log": ('well log, 4,050 times, `"response ~ 1"`', "well_log", "response ~ 1", {}),
    "heart": ('intensive-care heart rate, 1,466 times, `"hr ~ rw()"`', "icu_4min", "hr ~ rw()", {}),
    "heart_garch": ('the same with `errors="garch"`', "icu_4min", "hr ~ rw()", {"errors": "garch"}),
}


@pytest.mark.parametrize("record", RECORDS)
def test_chains_agree_on_long_records_by_default(record):
    description, name, formula, options = RECORDS[record]
    model = bg.RegimeSSM(formula, reference_data(name), **options)
    began = time.process_time()
    fit = sample(model, None)
    seconds = time.process_time() - began
    summary = fit.summary()
    cells = [
        f"about {summary.loc['n_regimes', 'mean']:.0f}",
        f"{summary[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}",
        f"{summary['r_hat'].max():.3f}",
        f"{seconds:.0f}",
    ]
    write_rows(f"regimes.{record}", [[description, *cells]])
    assert not fit.source.sampling_problems()


def test_well_log_shifts_are_found():
    log = reference_data("well_log")
    fit = sample(bg.RegimeSSM("response ~ 1", log, switching=["mu_intercept"]), 200, 2)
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
        ("hr ~ rw()", {}, bg.GaussianSSM),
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
