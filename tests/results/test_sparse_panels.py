"""A panel whose series share few times takes memory for its rows, and keeps its draws."""

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.results import panel_layout, sample

PARAMS = {"mu_intercept": 1.0, "mu_id_sd": 2.0, "sigma": 0.5}
OPTIONS = {"time": "years", "group": "id", "spacing": "continuous"}


@pytest.fixture(scope="module")
def visits():
    """Simulate three visits of each of 80 patients, at times of their own."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(80), 3)
    y = 1 + rng.normal(0, 2, 80)[patient] + rng.normal(0, 0.5, 240)
    return pd.DataFrame({"id": patient, "years": rng.uniform(0, 10, 240), "y": y})


@pytest.fixture(scope="module")
def fit(visits):
    model = bg.GaussianSSM("y ~ (1 | id)", visits, **OPTIONS)
    return model.fit(500, chains=2, method="laplace", random_seed=1, progressbar=False)


def test_each_row_has_its_patients_shrunken_mean(visits):
    estimate = bg.GaussianSSM("y ~ (1 | id)", visits, **OPTIONS, priors=PARAMS).mle()
    states = estimate.states()
    assert states["mu"].dims == states["mu_se"].dims == ("row",)
    assert states["mu_id"].dims == ("group",)
    weight = 4 / (4 + 0.25 / 3)
    expected = 1 + weight * (visits.groupby("id")["y"].mean() - 1)
    np.testing.assert_allclose(states["mu"], expected[states["row_group"].values])
    times = states["mu"].sel(row_group=7)["row_time"]
    np.testing.assert_array_equal(times, np.sort(visits.query("id == 7")["years"]))


@pytest.mark.parametrize("formula", ["y ~ rw() + (1 | id)", "y ~ ar(1, by=id)"])
def test_the_rows_hold_what_the_grid_would(formula, visits, monkeypatch):
    twice = pd.concat([visits, visits.iloc[:5]])
    model = bg.GaussianSSM(formula, twice, **OPTIONS, replicates=True)
    along_rows = model.simulate(draws=2, random_seed=1)
    monkeypatch.setattr(panel_layout, "_SMALL_GRID", 10**6)
    on_grid = model.simulate(draws=2, random_seed=1)
    assert along_rows.nbytes < on_grid.nbytes / 10
    for name, grid in on_grid.items():
        path = along_rows[name]
        if path.dims != grid.dims:
            cells = {dim: path[f"{path.dims[-1]}_{dim}"].variable for dim in grid.dims[1:]}
            grid = grid.sel(cells)
        np.testing.assert_array_equal(path, grid)


def test_named_paths_keep_the_draws_that_all_together_would_lose(fit, monkeypatch):
    whole = fit.states()
    assert whole.nbytes < 8 * 1000 * 3 * 240
    monkeypatch.setattr(sample, "MOST_NUMBERS", 20_000)
    with pytest.warns(bg.BayesGestWarning, match="Name the paths"):
        assert fit.states().sizes["draw"] < 500
    named = fit.states(["mu_id"])
    assert list(named) == ["mu_id"]
    np.testing.assert_array_equal(named["mu_id"], whole["mu_id"])


def test_an_estimate_gives_a_named_path_with_its_error():
    estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
    assert estimate.states("mu_rw").equals(estimate.states()[["mu_rw", "mu_rw_se"]])


@pytest.mark.parametrize(
    ("names", "message"),
    [("mu_ids", "Did you mean `mu_id`"), ([], "name of a path"), (True, "`filtered=True`")],
)
def test_a_wrong_name_is_named(fit, names, message):
    with pytest.raises(ValueError, match=message):
        fit.states(names)
