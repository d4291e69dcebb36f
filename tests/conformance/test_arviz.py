"""ArviZ's own `summary`, `loo`, `psense` and predictive checks are right on every case.

The parameters are drawn close about the truth, and any states from their normal approximation, so
that next to nothing is sampled. Each answer is checked against the fit's own method, and against
the same calculation on bare arrays.
"""

from functools import cache

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

from bayes_gest.arrays import interpret
from bayes_gest.draws import each_draw, stack_draws, take
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.results import criteria
from bayes_gest.results.scoring import Scores
from tests.conformance.cases import CASES, each_case
from tests.conformance.posteriors import is_scale_mixture, near_truth, sampled_by_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated"),  # within ArviZ
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),  # at a starting value
    pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning"),  # of an inexact filter
]

CHAINS, DRAWS = 2, 60
QUICK = CASES[6::12]
every_case = each_case(quick=lambda case: case in QUICK)


def by_chain(draws):
    return {name: x.reshape(CHAINS, DRAWS, *x.shape[1:]) for name, x in draws.items()}


def draw_latent(case, draws, rng):
    """Draw whatever a fit's paths are made from, besides its parameters."""
    model = case.shared_model()
    if is_scale_mixture(case) or list(model.engine.samplers) == ["gibbs"]:
        held = case.model(priors=case.truth()).engine
        return held.samplers["gibbs"](Sampling(DRAWS, 30, CHAINS, 1, 0, False)).latent
    _, _, whitening, sites = sampled_by_fit(case)
    if whitening is None:
        return {}

    def latent(values):
        return whitening.latent(values, rng.standard_normal(whitening.size), sites)

    return by_chain(stack_draws(latent, draws))


@cache
def fit_of(case):
    model, rng = case.shared_model(), np.random.default_rng(0)
    draws = near_truth(case, CHAINS * DRAWS, 0.02, rng)
    free = by_chain({name: draws[name] for name in model.engine.parameters.slices})
    attrs = {"method": "nuts", "seed": 0}
    return model.fit_class(model, Trace(free, {}, draw_latent(case, draws, rng), attrs))


def densities(fit):
    (pointwise,) = fit.idata.log_likelihood.data_vars.values()
    return pointwise.values.reshape(CHAINS * DRAWS, -1)


@every_case
def test_summary_is_the_fits_and_that_of_the_draws(case):
    fit = fit_of(case)
    with np.errstate(all="ignore"):  # A correlation matrix has a diagonal that never moves.
        theirs = az.summary(fit.idata, kind="stats", round_to="none")
    draws = fit.source.trace.parameters
    means = np.concatenate([values.mean(axis=(0, 1)).ravel() for values in draws.values()])
    assert_allclose(np.sort(theirs["mean"]), np.sort(means))
    listed = list(fit.source.elements(listed=True))
    assert_allclose(theirs.loc[listed], fit.summary().loc[listed, theirs.columns])


@every_case
def test_loo_is_the_fits_and_leaves_out_a_factor_of_the_likelihood(case):
    fit, values = fit_of(case), densities(fit_of(case))
    theirs = az.loo(fit.idata)
    assert theirs.n_data_points == len(fit.model.engine.observations.rows)
    if fit.source.scores.holds_every_draw:
        assert_allclose(theirs.elpd_i, fit.loo().elpd_i)
    # Where the weights are nearly equal, smoothing them changes next to nothing.
    is_steady = values.std(axis=0) < 0.2
    plain = np.log(len(values)) - logsumexp(-values, axis=0)
    assert is_steady.any()
    assert_allclose(theirs.elpd_i[is_steady], plain[is_steady], atol=0.02)

    engine = fit.model.engine
    has_starts = len(fit.source.scores.sample.draws) > len(fit.source.sample.draws)
    if "exact" in engine.likelihoods and not has_starts:
        whole = each_draw(
            engine.likelihoods["exact"]().evaluate, take(fit.source.sample.draws, [0, 1])
        )
        assert_allclose(values[:2].sum(axis=1), whole)


@every_case
def test_psense_is_the_fits_and_scales_the_prior_that_is_sampled(case):
    fit = fit_of(case)
    with np.errstate(all="ignore"):
        theirs = az.psense_summary(fit.idata, round_to=12)
    listed = list(fit.source.elements(listed=True))
    columns = ["prior", "likelihood"][: 1 + fit.source.scores.holds_every_draw]
    assert_allclose(theirs.loc[listed, columns], fit.sensitivity().loc[listed, columns], atol=1e-5)
    assert np.isfinite(theirs.loc[listed, "likelihood"]).all()

    parameters, sampled = fit.model.engine.parameters, []
    lower_levels = {law.names[0] for law in parameters.shrinkings}
    for index in range(3):
        factors = parameters.log_priors(take(fit.source.sample.draws, index))
        top = sum(factor for name, factor in factors.items() if name not in lower_levels)
        sampled.append(interpret([], top)() if hasattr(top, "type") else top)
    shown = fit.idata.log_prior.to_dataset().to_dataarray().sum("variable")[0, :3]
    assert_allclose(np.diff(shown), np.diff(sampled), atol=1e-9)


@every_case
def test_psense_is_the_same_where_a_fine_filter_thins_the_scores(case):
    fit = fit_of(case)
    scores, thinned = fit.source.scores, type(fit)(fit.model, fit.source.trace)
    fine = scores.resolved._replace(most_draws=CHAINS * DRAWS // 3)
    thinned.source.scores = Scores(fine, scores.whole_sample, scores.rows)
    name = next(iter(fit.idata.posterior))
    found, wanted = (az.psense(x.idata, name, group="likelihood")[name] for x in (thinned, fit))
    assert_allclose(found, wanted, atol=1e-5, equal_nan=False)


@every_case
def test_waic_is_the_same_where_a_costly_filter_is_emulated(case):
    scores = fit_of(case).source.scores
    starts = set(scores.whole_sample.draws) - set(fit_of(case).source.sample.draws)
    # At this cost, the filter also runs at every draw on the first tenth of a series.
    costly = scores.resolved._replace(seconds=4 / (CHAINS * DRAWS), rough=None)
    emulated = Scores(costly, scores.whole_sample, scores.rows, tuple(sorted(starts)))
    filtered = scores.resolved.engine.one_step_density(emulated.sample.draws)
    exact = criteria.waic([filtered[:, scores.rows]], scores.times)
    # The Monte Carlo error of WAIC is about the root of 2 p over the draws.
    error = max(np.sqrt(2 * exact.p / (CHAINS * DRAWS)), 0.05)
    assert emulated.waic.elpd == pytest.approx(exact.elpd, abs=3 * error)


@every_case
def test_replicates_lie_beside_the_data_and_their_loo_pit_is_uniform(case):
    fit = fit_of(case)
    observations, tree = fit.model.engine.observations, fit.posterior_predictive()
    pit = az.loo_pit(tree, random_state=0)
    for place, name in enumerate(case.responses):
        observed = tree.observed_data[name]
        assert_array_equal(observed, observations.values[observations.rows, place])
        assert tree.posterior_predictive[name].dims == ("chain", "draw", *observed.dims)
        # A density to the power of a weight is not the distribution that the data were drawn from.
        if "weights" not in case:
            level = 0.01 / len(CASES)
            assert stats.kstest(pit[name][observed.notnull()], "uniform").pvalue > level
