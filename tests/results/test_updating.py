import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from bayes_gest.inference.records import Trace
from tests.support.fits import CASES, data_of, fit_of, later_rows, quietly, simulate


def test_updates_reach_a_conjugate_posterior():
    # With a known sigma of 1 and a N(0, 1) prior, the mean is N(sum y / (n + 1), 1 / (n + 1)).
    rng = np.random.default_rng(0)
    y = pd.Series(np.r_[rng.normal(size=20), np.full(4, 1.0)], name="y")
    priors = {"sigma": 1.0, "mu_intercept": bg.Prior("Normal", mu=0, sigma=1)}
    draws = {"mu_intercept": rng.normal(y[:20].sum() / 21, 21**-0.5, (4, 500))}
    trace = Trace(draws, {}, attrs={"method": "nuts", "seed": 0})
    fit = bg.Fit(bg.GaussianSSM("y ~ 1", y[:20], priors=priors), trace)
    updated = fit.update(y[20:21]).update(y[21:])
    assert "reweighted" in repr(updated)
    row = updated.summary().iloc[0]
    assert (
        abs(row["mean"] - y.sum() / 25)
        < 4 * row["mcse_mean"]
        < abs(row["mean"] - y[:20].sum() / 21)
    )
    assert abs(row["sd"] - 0.2) < 4 * row["mcse_sd"]
    assert row["ess_bulk"] < 0.9 * 2000
    assert fit.update(y[20:]).summary().equals(updated.summary())


@pytest.mark.parametrize(
    ("builder", "formula", "options"),
    [
        (bg.GaussianSSM, "y + z ~ trend() + x", {}),
        (bg.GaussianSSM, "y ~ ar(2, leverage=True, drivers=[x]) + seasonal(4) + lag(y, 1)", {}),
        (bg.GEST, "y ~ varying(x) + rw()", {"sigma": "~ x"}),
    ],
)
def test_carrying_a_gaussian_filter_on_matches_filtering_from_the_start(builder, formula, options):
    frame = simulate("multivariate", 46)
    frame -= frame.mean()
    frame.iloc[41, 1] = frame.iloc[44, 1:] = np.nan
    engine = builder(formula, frame, **options).engine
    rng, table = np.random.default_rng(0), engine.observations.table
    draws, memory = engine.parameters.draw(5, rng), {}
    for start, stop in [(40, 41), (41, 43), (43, 46)]:
        longer = engine.on(table.head(stop))
        ratios, _, memory = longer.update(start, draws, memory, rng)
        assert memory
        assert_allclose(ratios, longer.update_by_filtering(start, draws).log_ratios, rtol=1e-7)


def test_a_surprise_brings_a_refit_with_the_same_settings_and_priors():
    fit = fit_of("gaussian")
    rows = later_rows(fit, 3).assign(y=lambda rows: rows["y"] + [15, -15, 15])
    updated = quietly(fit.update, rows)
    assert "reweighted" not in repr(updated)
    assert updated.model.priors == fit.model.priors
    assert updated.idata.posterior["sigma"].shape == (2, 100)
    assert updated.idata.posterior.attrs["tune"] == 200
    assert updated.summary().loc["sigma", "eti89_lb"] > fit.summary().loc["sigma", "eti89_ub"]


def test_a_missing_row_leaves_the_draws_alone():
    fit = fit_of("gest")
    updated = fit.update(later_rows(fit, 1).assign(y=np.nan))
    assert updated.summary().equals(fit.summary())
    assert_allclose(updated.states()["mu"][..., :-1], fit.states()["mu"])


def test_a_loaded_update_goes_on_as_the_original_does(tmp_path):
    rows = later_rows(fit_of("gaussian"), 2)
    first = fit_of("gaussian").update(rows[:1])
    first.save(tmp_path / "fit.nc")
    expected = first.update(rows[1:])
    loaded = bg.load(tmp_path / "fit.nc")
    assert_allclose(loaded.source.weighted.memory["mean"], first.source.weighted.memory["mean"])
    assert loaded.update(rows[1:]).summary().equals(expected.summary())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_update_agrees_with_a_refit(name):
    options = {"draws": 1000, "chains": 2, "cores": 1, "progressbar": False}
    fit = quietly(fit_of(name).model.fit, **options, random_seed=2)
    rows = later_rows(fit, 2).assign(y=lambda rows: rows["y"] + 1)
    updated = quietly(quietly(fit.update, rows[:1]).update, rows[1:])
    model = CASES[name].build(pd.concat([data_of(name), rows]), priors=fit.model.priors)
    refit = quietly(model.fit, **options, random_seed=3)

    def means(result):
        last = result.states()["mu"].isel(time=-1).to_dataset()
        table = pd.concat([result.summary(), az.summary(last, round_to="none")])
        return table["mean"], table["mcse_mean"]

    (ours, our_error), (theirs, their_error) = means(updated), means(refit)
    assert ((ours - theirs).abs() <= 4 * np.hypot(our_error, their_error)).all()
