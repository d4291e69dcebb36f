"""A forecast goes on from the last states, which it finds once for each distinct draw."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.draws import take
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.structure.forecasting.common_numbers import Stratified
from tests.support.panels import Rows, random_panel
from tests.support.saved.panels import GROUPED


class Constant(np.random.Generator):
    def standard_normal(self, size=None):
        return np.full(size, 0.7)


def counts(formula, **options):
    """Return an engine, three draws with shocks, and a future of an old and a new series."""
    frame = random_panel(3, continuous=bool(options), replicates=True)
    frame["y"] = frame["y"].abs().round()
    model = bg.GEST(formula, frame, family="poisson", replicates=True, **GROUPED, **options)
    engine = model.engine
    rng = np.random.default_rng(0)
    start = engine.parameters.start()
    draws = dict(engine.parameters.draws_at(start + 0.3 * rng.standard_normal((3, len(start)))))
    draws |= {layer.key: rng.standard_normal((3, layer.count)) for layer in engine.structure.layers}
    later = pd.DataFrame({"t": [14, 14, 15, 15], "g": ["s1", "new"] * 2, "x": [1.0, -1, 2, 0]})
    later["rater"] = [0, 7, 7, 1]
    steps = [14, 15] if options else 16 - len(engine.observations.table.axis)
    return engine, draws, model.inputs.future(engine.observations.table, steps, later)


@pytest.mark.parametrize("options", [{}, {"spacing": "continuous"}])
def test_the_new_rows_are_those_of_the_whole_chain_with_the_same_shocks(options):
    formula = "y ~ trend() + ar(1, by=g) + (x | g) + (1 | rater) + x"
    engine, draws, future = counts(formula, **options)
    draws = take(draws, np.array([0, 0, 1, 2, 2, 2]))
    rng = Constant(np.random.PCG64(0))
    later = engine.on(future)
    pairs = zip(later.structure.layers, engine.structure.layers, strict=True)
    shocks = {new.key: new.extended(old, draws[new.key].T, rng).T for new, old in pairs}
    whole = later.paths(draws | shocks, rng)

    first = engine.structure.n
    places = later.places()
    later_places = later.places(first)
    paths = engine.forecast(draws, future, rng)[1]
    assert paths.keys() == whole.keys()
    assert_allclose(paths.pop("mu"), whole["mu"][:, first:])
    for name, path in paths.items():
        cells = pd.MultiIndex.from_arrays(places[name].cells)
        wanted = cells.get_indexer(pd.MultiIndex.from_arrays(later_places[name].cells))
        assert_allclose(path, whole[name][:, wanted])


def test_repeats_of_a_draw_build_no_more_chains():
    engine, draws, future = counts("y ~ rw() + (1 | g)")

    def calls(repeats):
        repeated = take(draws, np.repeat(np.arange(3), repeats))
        with mock.patch.object(Layer, "chain", autospec=True, side_effect=Layer.chain) as chain:
            engine.forecast(repeated, future, np.random.default_rng(0))
        return chain.call_count

    assert calls(50) == calls(1) > 0


def test_the_new_shocks_are_stratified_over_the_paths_of_all_draws():
    engine, draws, future = counts("y ~ (1 | g)")
    draws = take(draws, np.repeat(np.arange(3), 100))
    paths = engine.forecast(draws, future, Stratified(np.random.default_rng(0), 300))[1]
    strata = stats.norm.cdf(paths["mu_g"][:, -1] / draws["mu_g_sd"]) * 300
    assert sorted(strata.astype(int)) == list(range(300))


def test_each_run_of_gaussian_draws_has_its_own_dense_conditional():
    frame = random_panel(6).dropna()
    model = bg.GEST("y ~ ar(1, by=g) + (1 | g)", frame, **GROUPED)
    later = pd.DataFrame({"t": frame["t"].max() + 1, "g": ["s1", "new"]})
    future = model.inputs.future(model.engine.observations.table, 1, later)
    runs = pd.DataFrame({"mu_intercept": [2.0, 0, 5], "mu_ar_sd": [0.5, 1, 2]})
    runs = runs.assign(mu_ar_phi=[0.7, 0, -0.5], mu_g_sd=[1.2, 1, 0.3], sigma=[0.3, 1, 2])
    index = np.repeat(np.arange(3), [3000, 1, 4000])
    draws = {name: runs[name].to_numpy()[index] for name in runs}
    means = model.engine.forecast(draws, future, np.random.default_rng(0))[1]["mu"]

    n = len(frame)
    later = later.set_index("g", drop=False).loc[future.index[-2:].get_level_values("group")]
    rows = Rows(pd.concat([frame, later], ignore_index=True), "g")
    for run, at in runs.iloc[[0, 2]].iterrows():
        cov = rows.ar(at.mu_ar_sd, at.mu_ar_phi).cov + rows.effects([1], at.mu_g_sd**2).cov
        gain = np.linalg.solve(cov[:n, :n] + at.sigma**2 * np.eye(n), cov[:n, n:]).T
        mean = at.mu_intercept + gain @ (frame["y"] - at.mu_intercept)
        sd = np.sqrt(np.diag(cov[n:, n:] - gain @ cov[:n, n:]))
        drawn = means[index == run]
        assert (abs(drawn.mean(axis=0) - mean) < 4 * sd / np.sqrt(len(drawn))).all()
        assert_allclose(drawn.std(axis=0), sd, rtol=4 / np.sqrt(2 * len(drawn)))
