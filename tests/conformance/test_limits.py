"""Censoring beside every other feature: one model however it is stated, and the right one."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_gest as bg
from bayes_gest.results.checking.replicates import label_replicates
from bayes_gest.results.sample import Sample
from tests.conformance import frames
from tests.conformance.cases import at_rows, each_case


def as_text(case, data):
    """Counts are written with a strict sign, and the limit that hides the same ones."""
    limit = frames.limit(case.features)
    # A lag or a recursion reads the number that is written.
    is_strict = ("counts" in case or "trials" in case) and not case.reads_its_past
    mark = f"< {limit + 1!r}" if is_strict else f"≤{limit!r}"
    return data.assign(y=[mark if y <= limit else repr(y) for y in data["y"]])


def numbers_of(priors):
    found = {}
    for name, prior in priors.items():
        arguments = prior.arguments if isinstance(prior, bg.Prior) else {"value": prior}
        found |= {(name, k): v for k, v in arguments.items() if not isinstance(v, str)}
    return found


@each_case("censoring")
def test_every_way_to_state_the_limits_gives_one_model(case):
    data, model = case.data(), case.shared_model()
    flagged = data.assign(flag=data["y"] <= data["limit"])
    response = model.engine.response
    predictors = response.linked(response.family.start(response.y, response.trials))
    expected = response.log_density(predictors)
    for other in [
        case.model(data, censor_below=frames.limit(case.features)),
        case.model(flagged, censor_below="flag"),
        case.model(as_text(case, data), censor_below=None),
    ]:
        assert_allclose(other.engine.response.log_density(predictors), expected)
        assert_array_equal(*(x.engine.parts["mu"].predictor.design.matrix for x in (other, model)))
        for key, value in numbers_of(model.priors).items():
            assert_allclose(numbers_of(other.priors)[key], value, rtol=1e-6, atol=1e-9)


@each_case("censoring")
def test_replicates_are_censored_as_the_data_are(case):
    """Replicates that happen to be the uncensored data must come out as the observed data."""
    data = case.data()
    for model in case.shared_model(), case.model(as_text(case, data), censor_below=None):
        engine = model.engine
        observations = engine.observations
        values = np.where(observations.observed, observations.values[:, 0], 1.0)
        family = (engine.given if "imputed covariate" in case else engine).family
        lowest = family.support.point if family.discrete else values.min() / 2
        uncensored = np.where(observations.sides < 0, lowest, values)
        sample = Sample.repeat(engine.parameters.complete(case.truth()), 1)
        tree = label_replicates(engine, sample, uncensored[None, :, None])
        name = case.responses[0]
        assert_array_equal(tree.posterior_predictive[name][0, 0], tree.observed_data[name])
        assert_array_equal(tree.uncensored_predictive[name][0, 0], uncensored[observations.rows])
        seen = tree.observed_data[name]
        assert_array_equal(tree.constant_data[name], seen > seen.min())
        # An exact row has a limit too.
        tree = label_replicates(engine, sample, np.full((1, len(values), 1), lowest))
        assert (tree.posterior_predictive[name] == seen.min()).all()


def takes_any_limit(case):
    """A gamma-beta level stays gamma only under a limit in the tail."""
    return "GammaBetaSSM" not in case


@each_case("censoring", where=takes_any_limit)
def test_default_priors_are_near_those_of_the_uncensored_data(case):
    """With about 80% hidden, a clipped normal sample has a quarter of its spread."""
    # 180 rows leave too many exact values for the priors that replace these where there are few.
    # Counts never take those, and explode in a long run if they feed back through a log link.
    times = 60 if "groups" in case else 180
    data = case.simulated(times=None if "lagged response" in case else times)
    limit = float(data["y"].quantile(0.8, interpolation="lower"))
    whole, censored = (case.model(data, censor_below=own) for own in (None, limit))
    expected, found = (own.engine.parts["mu"].predictor.scale for own in (whole, censored))
    assert np.abs(found.centre - expected.centre) < 0.6 * expected.size
    assert 0.5 < found.size / expected.size < 2
    for name, prior in whole.priors.items():
        if getattr(prior, "distribution", None) == "HalfNormal":
            ratio = np.divide(censored.priors[name].arguments["sigma"], prior.arguments["sigma"])
            assert np.all((ratio > 0.4) & (ratio < 2.5)), name


def scipy_law(case, paths, trials):
    """Return the law of the response away from any mass at 0, and the probability of that mass."""
    mu, sigma = paths["mu"], paths.get("sigma")
    if "normal" in case:
        return stats.norm(mu, sigma), 0.0
    if "heavy tails" in case:
        return stats.t(paths["nu"], mu, sigma), 0.0
    if "counts" in case:
        return stats.nbinom(1 / sigma, 1 / (1 + sigma * mu)), 0.0
    if "trials" in case:
        return stats.binom(trials, mu), 0.0
    if "proportions" in case:
        precision = sigma**-2 - 1
        return stats.beta(mu * precision, (1 - mu) * precision), 0.0
    return stats.gamma(sigma**-2, 0, mu * sigma**2), paths.get("nu", 0.0)


def shows_its_familys_parameters(case):
    """These show a standard deviation or a level. Their own tests have this check."""
    return not any(name in case for name in ("GarchSSM", "EGARCH", "GammaBetaSSM"))


@each_case("censoring", where=shows_its_familys_parameters)
def test_the_likelihood_given_the_paths_is_the_direct_one(case):
    model = case.shared_model()
    engine, table = model.engine, model.engine.observations.table
    simulated = model.simulate(case.truth(), random_seed=0)
    data = case.data()
    family = (engine.given if "imputed covariate" in case else engine).family
    paths = {name: at_rows(simulated[name], data)[0] for name in family.parameters}
    law, zero = scipy_law(case, paths, data["n"].to_numpy())
    transform = {"log(y)": np.log, "sqrt(y)": np.sqrt, "y": np.asarray}[case.responses[0]]
    y = transform(data["y"].to_numpy())
    exact = law.logpmf(y) if family.discrete else law.logpdf(y) + np.log1p(-zero)
    tail = np.log(zero + (1 - zero) * law.cdf(y))
    expected = data["w"] * np.where(data["y"] <= data["limit"], tail, exact)

    assert len(table) == len(data)
    found = engine.response.log_density(engine.response.linked(paths))
    rows = engine.observations.rows
    assert_allclose(found[rows], expected[rows], atol=1e-6)
