"""Units and origins change nothing: those of the response, of the covariates and of time."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from bayes_gest.parameters.densities import batched_log_prior
from bayes_gest.structure import Resolved
from tests.conformance import changes_of_units as changes
from tests.conformance import features, frames
from tests.conformance.cases import CASES, later_mark, with_every_feature
from tests.conformance.features import of_kind
from tests.support.fits import quietly
from tests.support.stated import cheapest_log_likelihood, estimate_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.DataWarning")

# Each change of units, and the cases that can have it.
CHANGES = {
    "tiny response": (lambda case: changes.of_the_response(case, 1e-6), changes.has_units),
    "huge response": (lambda case: changes.of_the_response(case, 1e7), changes.has_units),
    "tiny covariates": (
        lambda case: changes.of_the_covariates(case, 1e-13),
        changes.has_covariates,
    ),
    "huge covariates": (lambda case: changes.of_the_covariates(case, 1e13), changes.has_covariates),
    "origin of time": (changes.of_the_origin, lambda case: True),
    "numbers for dates": (changes.to_numbers, lambda case: "holidays" not in case),
    "hours for days": (changes.to_hours, lambda case: "continuous time" in case),
}


def each_change(*quick, where=lambda case: True, is_cheap=lambda case: True):
    """Run on every case and change. A few cases with every feature are quick, for those named."""
    chosen = []
    for turn, (name, (_, suits)) in enumerate(CHANGES.items()):
        cases = [case for case in CASES if suits(case) and where(case)]
        few = with_every_feature(list(filter(is_cheap, cases))) if name in quick else []
        for case in cases:
            marks = [] if case in few else later_mark(case, 2 * len(CHANGES), turn)
            chosen.append(
                pytest.param(case, name, marks=marks, id=f"{name.replace(' ', '_')}-{case}")
            )
    return pytest.mark.parametrize(("case", "name"), chosen)


@cache
def changed(case, name):
    """Return the change, and an estimate at the true parameters in the new units."""
    change = CHANGES[name][0](case)
    model = case.model(change.data(case.data()), change.formula, **change.options)
    return change, estimate_at(model, change.params(case.truth()))


def log_priors(model, points):
    parameters = model.engine.parameters
    draws = {name: np.array([point[name] for point in points]) for name in points[0]}
    return batched_log_prior(parameters)(parameters.broadcast(draws, len(points)))


def unchecked(estimate):
    """Take the filter on trust, since its check costs far more than it does."""
    estimate.source.resolved = Resolved(estimate.source.engine)
    return estimate


def count_densities(case):
    """Add up the weights of the values that have a density, less the flat starts in their units."""
    estimate = case.shared_estimate()
    predictor = estimate.model.engine.parts["mu"].predictor
    values = predictor.observed
    has_density = ~np.isnan(values) & predictor.usable[:, None]
    if "censoring" in case:
        has_density &= predictor.table.numbers("y")[:, None] > frames.limit(case.features)
    if "exact zeros" in case:
        has_density &= values > 0
    weights = predictor.table.numbers("w")[:, None] if "weights" in case else 1.0
    starts = estimate.source.engine.count_starts() if changes.is_additive(case) else 0
    return np.sum(has_density * weights) - starts


@each_change("tiny response", "huge covariates", "numbers for dates", "hours for days")
def test_the_likelihood_moves_by_the_jacobian(case, name):
    change, estimate = changed(case, name)
    expected = cheapest_log_likelihood(case.shared_model(), case.truth()) + change.log_volume
    if change.scale != 1:
        expected -= count_densities(case) * np.log(change.scale)
    found = cheapest_log_likelihood(estimate.model, change.params(case.truth()))
    assert found == pytest.approx(expected, abs=1e-4)


@each_change("tiny response", "huge covariates", "hours for days")
def test_the_default_priors_move_with_the_units(case, name):
    """Ratios of densities stay as they were, but for the Jacobian."""
    change, estimate = changed(case, name)
    model = case.shared_model()
    drawn = model.engine.parameters.draw(4, np.random.default_rng(0))
    points = [{key: drawn[key][index] for key in case.truth()} for index in range(4)]
    moved = [change.params(point) for point in points]
    jacobians = [log_jacobian(*pair) for pair in zip(points, moved, strict=True)]
    assert np.ptp(log_priors(estimate.model, moved) + jacobians - log_priors(model, points)) < 1e-4


def log_jacobian(point, moved):
    """Leave out constants: only a decay, which is raised to a power, and its shocks add more."""
    total = 0.0
    for name in (name for name in point if name.endswith(("_phi", "_damping"))):
        sd = f"{name.rpartition('_')[0]}_sd"
        total += np.sum(np.log(moved[name] / point[name]))
        if sd in point:
            total += np.sum(np.log(moved[sd] / point[sd]))
    return total


@cache
def residuals(case):
    return np.asarray(unchecked(case.estimate()).residuals())


@each_change("tiny response")
def test_residuals_stay_as_they_were(case, name):
    _, estimate = changed(case, name)
    np.testing.assert_allclose(unchecked(estimate).residuals(), residuals(case), atol=1e-4)


def future(case):
    """Return the last two times' covariates, moved on to the next two times."""
    rows = case.simulated().drop(columns=features.response_columns(case.features))
    times = rows["t"].unique()
    return rows[rows["t"] > times[-3]].assign(t=rows["t"] + (times[-1] - times[-3]))


def forecast(case, estimate, rows):
    horizon = {"times": rows["t"].unique()} if "continuous time" in case else {"steps": 2}
    read = ["t", *(["g"] if "groups" in case else []), *estimate.model.inputs.lags]
    data = rows[[column for column in rows if column in read]]
    draws = 4000 if "EGARCH" in case else 8
    drawn = estimate.forecast(data=data, random_seed=0, draws=draws, **horizon)
    return np.array([drawn[response] for response in case.responses])


@cache
def usual_forecast(case):
    return forecast(case, unchecked(case.estimate()), future(case))


@each_change(
    "tiny response", is_cheap=lambda case: "imputed covariate" not in case or "GammaBetaSSM" in case
)
def test_forecasts_move_with_the_units(case, name):
    change, estimate = changed(case, name)
    found = forecast(case, unchecked(estimate), change.data(future(case)))
    found = (found - change.shift) / change.scale
    expected = usual_forecast(case)
    if "EGARCH" in case and of_kind(case.features, "state"):
        # Rounding can change which particles survive, so only the distributions need agree.
        assert stats.ks_2samp(found, expected, axis=2).pvalue.min() > 1e-4
    else:
        np.testing.assert_allclose(found, expected, atol=1e-3)


@each_change(
    "huge covariates",
    where=lambda case: "varying" in case,
    is_cheap=lambda case: not {"GarchSSM", "EGARCH", "MarkovSSM"} & set(case.features),
)
def test_a_varying_coefficient_moves_with_the_units(case, name):
    change, estimate = changed(case, name)
    expected = unchecked(case.estimate()).states()["mu_varying"]
    ratio = change.params(case.truth())["mu_varying_sd"] / case.truth()["mu_varying_sd"]
    if name == "hours for days":
        ratio = 1.0
    found = unchecked(estimate).states()["mu_varying"] / np.max(ratio)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def with_a_maximum(case):
    """Return the data with no weight above 1, under which states leave the likelihood no bound."""
    return case.data(weights=(0.0, 0.5, 1.0, 1.0, 1.0))


@cache
def maximum(case):
    return quietly(case.model(with_a_maximum(case)).mle)


@each_change(where=lambda case: {"sparse", "holidays", "distributed"}.isdisjoint(case.features))
def test_the_estimate_moves_with_the_units(case, name):
    """`sparse`, `holidays` and `distributed` are priors, so they have no maximum likelihood."""
    change = CHANGES[name][0](case)
    model = case.model(change.data(with_a_maximum(case)), change.formula, **change.options)
    found = quietly(model.mle)
    params = {key: np.asarray(maximum(case).params[key]) for key in case.truth()}
    expected = maximised_function(found, change.params(params))
    params = {key: found.params[key] for key in case.truth()}
    assert maximised_function(found, params) == pytest.approx(expected, abs=0.02)


def maximised_function(estimate, params):
    """Evaluate what `mle` maximised, unless that is random. Another function has a slope there."""
    if estimate.source.maximum.method == "gaussian_sum":
        return quietly(estimate.model.log_likelihood, params, method="gaussian_sum")
    return cheapest_log_likelihood(estimate.model, params)
