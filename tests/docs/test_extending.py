"""The three files of docs/extending.md, each in a censored panel and in every workflow.

The data are simulated here, and every expected value comes from SciPy and a plain loop.
"""

import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.families import catalogue
from bayes_gest.models.discovery import import_terms
from bayes_gest.terms.keywords import TERMS

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_gest.ConvergenceWarning", "ignore:. of 2 series gave warnings"
)

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"
FILE = re.compile(r"^```python\n# (bayes_gest/[\w/]+)/(\w+)\.py\n(.*?)^```$", re.DOTALL | re.M)
SERIES = ["a", "b", "c"]
TIMES = 40
LIMIT = 3.0
SIGMA = 0.5
SAMPLING = {"draws": 200, "tune": 150, "chains": 1, "cores": 1, "progressbar": False}


@pytest.fixture(scope="module", autouse=True)
def files_in_place(tmp_path_factory):
    """Add each file to its folder's search path, and find them as importing the package does."""
    files = FILE.findall(PAGE.read_text(encoding="utf-8"))
    assert len(files) == 3
    with pytest.MonkeyPatch.context() as patch, mock.patch.dict(TERMS):
        for folder, name, code in files:
            package = sys.modules[folder.replace("/", ".")]
            place = tmp_path_factory.mktemp(name)
            (place / f"{name}.py").write_text(code, encoding="utf-8")
            patch.setattr(package, "__path__", [*package.__path__, str(place)])
        import_terms()
        with mock.patch.dict(vars(catalogue)):
            exec(Path(catalogue.__file__).read_text(encoding="utf-8"), vars(catalogue))
            yield
    for folder, name, _ in files:
        del sys.modules[f"{folder.replace('/', '.')}.{name}"]


def baseline(data, params):
    return params["mu_intercept"] + params["mu_x"] * data["x"].to_numpy()


def noisy_normal(data, params):
    return stats.norm(baseline(data, params), np.hypot(SIGMA, params["mu_noise_sd"]))


def half_normal(data, params):
    return stats.halfnorm(scale=np.exp(baseline(data, params)))


def contagious_rayleigh(data, params):
    linked = baseline(data, params)
    decay = params["mu_contagion_decay"]
    recent = dict.fromkeys(SERIES, 0.0)
    for row, (series, y) in enumerate(zip(data["g"], data["y"], strict=True)):
        linked[row] += params["mu_contagion_spread"] * recent[series]
        recent[series] = decay * recent[series] + (1 - decay) * np.log1p(max(y, LIMIT))
    return stats.rayleigh(scale=np.exp(linked))


def censored_log_density(distribution, y):
    return np.where(y <= LIMIT, distribution.logcdf(LIMIT), distribution.logpdf(y))


class Example(NamedTuple):
    """A model, its true parameters, and the family of a rival that lacks the addition."""

    formula: str
    family: str
    truth: dict
    rival_family: str
    one_step: Callable
    """Gives each row's distribution, given the rows before it and the parameters."""
    error: float = 1e-6
    """How far the log-likelihood of all the rows may be from exact."""

    def model(self, data):
        return censored_panel(self.formula, self.family, data)

    def mean(self, data, params=None):
        return self.one_step(data, params or self.truth).mean()

    def log_density(self, data, params=None):
        return censored_log_density(self.one_step(data, params or self.truth), data["y"])

    def simulated(self):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"t": np.repeat(range(TIMES + 1), 3), "g": SERIES * (TIMES + 1)})
        data = data.assign(x=rng.normal(size=len(data)), y=0.0)
        for row in data.index:
            data.loc[row, "y"] = self.one_step(data, self.truth).ppf(rng.random())[row]
        return data


def censored_panel(formula, family, data):
    priors = {"sigma": SIGMA} if family == "normal" else None
    options = {"time": "t", "group": "g", "censor_below": LIMIT, "priors": priors}
    return bg.GEST(formula, data, family=family, **options)


EXAMPLES = {
    "term": Example(
        "y ~ x + noise(by=g)",
        "normal",
        {"mu_intercept": 4.0, "mu_x": 0.6, "mu_noise_sd": 0.6},
        "normal",
        noisy_normal,
        error=0.5,
    ),
    "family": Example(
        "y ~ x", "half_normal", {"mu_intercept": 2.2, "mu_x": 0.4}, "rayleigh", half_normal
    ),
    "recursion": Example(
        "y ~ x + contagion()",
        "rayleigh",
        {"mu_intercept": 0.2, "mu_x": 0.5, "mu_contagion_spread": 0.7, "mu_contagion_decay": 0.3},
        "rayleigh",
        contagious_rayleigh,
    ),
}


class Study(NamedTuple):
    """An example, with its data, those and one more time, and its fit."""

    example: Example
    data: pd.DataFrame
    longer: pd.DataFrame
    model: object
    fit: object

    def draws(self, count=50):
        posterior = self.fit.idata.posterior
        stride = SAMPLING["draws"] // count
        columns = {name: posterior[name].values.ravel()[::stride] for name in self.example.truth}
        return pd.DataFrame(columns).to_dict("records")


@pytest.fixture(scope="module", params=EXAMPLES)
def study(request, files_in_place):
    example = EXAMPLES[request.param]
    longer = example.simulated()
    data = longer[longer["t"] < TIMES]
    assert 5 < (data["y"] <= LIMIT).sum() < 60
    model = example.model(data)
    return Study(example, data, longer, model, model.fit(**SAMPLING, random_seed=0))


def test_mle_finds_the_peak_of_the_likelihood(study):
    example = study.example
    estimate = study.model.mle()
    peak = example.log_density(study.data, estimate.params).sum()
    assert estimate.log_likelihood == pytest.approx(peak, abs=example.error)
    for params in example.truth, *study.draws(10):
        assert example.log_density(study.data, params).sum() < peak + example.error


def test_fit_covers_the_truth(study):
    summary = study.fit.summary()
    for name, value in study.example.truth.items():
        assert abs(summary.loc[name, "mean"] - value) < 4 * summary.loc[name, "sd"]
    assert summary.loc["mu_x", "sd"] < 0.1


def test_waic_compare_and_stack_prefer_it_to_a_model_without_it(study):
    example = study.example
    densities = np.array([example.log_density(study.data, draw) for draw in study.draws(200)])
    fitted = special.logsumexp(densities, axis=0, b=1 / len(densities))
    assert study.fit.waic().elpd == pytest.approx((fitted - densities.var(axis=0)).sum(), abs=0.5)
    plain = censored_panel("y ~ x", example.rival_family, study.data)
    fits = {"plain": plain.fit(200, method="laplace", random_seed=0), "added": study.fit}
    assert bg.compare(fits).index[0] == "added"
    assert bg.stack(fits).weights["added"] > 0.5


def test_residuals_are_normal_scores_of_the_one_step_probabilities(study):
    data = study.data
    draws = study.draws(SAMPLING["draws"])
    distributions = [study.example.one_step(data, draw) for draw in draws]
    upper = np.mean([one.cdf(data["y"].clip(lower=LIMIT)) for one in distributions], axis=0)
    lower = np.where(data["y"] <= LIMIT, 0.0, upper)
    found = stats.norm.cdf(np.ravel(study.fit.residuals()))
    assert ((found > lower - 0.03) & (found < upper + 0.03)).all()


def test_a_forecast_has_the_mean_of_the_next_time(study):
    ahead = study.longer[-3:]
    forecast = study.fit.forecast(1, ahead[["t", "g", "x"]], random_seed=0)
    y = forecast["y"].transpose(..., "group").values.reshape(-1, 3)
    means = np.mean([study.example.mean(study.longer, draw)[-3:] for draw in study.draws()], axis=0)
    assert (abs(y.mean(axis=0) - means) < 4 * y.std(axis=0) / np.sqrt(len(y))).all()


def test_simulations_centre_on_their_one_step_means(study):
    example = study.example
    simulated = study.model.simulate(example.truth, draws=30, random_seed=0)["y"]
    ratios = []
    for y in simulated.transpose(..., "time", "group").values.reshape(30, -1):
        ratios.append(y / example.mean(study.data.assign(y=y)))
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / np.sqrt(np.size(ratios))


def test_a_saved_fit_reopens_and_takes_in_new_rows(study, tmp_path):
    study.fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(study.fit.summary())
    updated = loaded.update(study.longer[-3:])
    assert updated.states().sizes["time"] == TIMES + 1
    expected = study.example.log_density(study.longer).sum()
    found = updated.model.log_likelihood(study.example.truth)
    assert found == pytest.approx(expected, abs=study.example.error)
    assert not updated.summary().equals(loaded.summary())


def test_backtest_scores_the_next_time(study):
    example = study.example
    result = bg.backtest(example.model(study.longer), TIMES, random_seed=0, **SAMPLING)
    densities = [example.log_density(study.longer, draw)[-3:] for draw in study.draws()]
    expected = special.logsumexp(densities, axis=0, b=1 / len(densities))
    assert_allclose(result.forecasts["log_score"], expected, atol=0.2)


def test_impact_finds_a_planted_effect(study):
    data = study.data
    is_treated = (data["t"] >= TIMES - 5) & (data["g"] == "b")
    model = study.example.model(data.assign(y=data["y"] + 100 * is_treated))
    result = bg.impact(model, TIMES - 5, treated="b", level=0.999, random_seed=0, **SAMPLING)
    effect = result.summary().loc["average"]
    assert 50 < effect["lower"] < 100 < effect["upper"] < 150


def test_anomalies_finds_a_planted_outlier(study):
    data = study.data.copy()
    data.loc[61, "y"] = study.example.one_step(data, study.example.truth).isf(1e-10)[61]
    assert (20, "b") in study.example.model(data).mle().anomalies().index


def test_fit_many_fits_each_frame(study):
    frames = {"same": study.data, "mirrored": study.data.assign(x=-study.data["x"])}
    with ThreadPoolExecutor(1) as executor:
        fits = bg.fit_many(study.example.model, frames, executor, random_seed=0, **SAMPLING)
    expected = study.fit.summary().loc["mu_x"]
    for name, sign in ("same", 1), ("mirrored", -1):
        found = sign * fits[name].summary().loc["mu_x", "mean"]
        assert abs(found - expected["mean"]) < expected["sd"]


def test_build_has_the_density_of_the_responses(study):
    built = study.model.build()
    start = make_initial_point_fn(model=built, jitter_rvs=set(built.free_RVs))(0)
    names = list(study.example.truth)
    is_latent = study.example.one_step is noisy_normal
    shown = built.replace_rvs_by_values([built[k] for k in (["mu"] if is_latent else names)])
    function = interpret(built.value_vars, [built.logp(built.observed_RVs), *shown])
    found, *values = function(*(start[variable.name] for variable in built.value_vars))
    if is_latent:
        expected = censored_log_density(stats.norm(np.ravel(values), SIGMA), study.data["y"])
    else:
        expected = study.example.log_density(study.data, dict(zip(names, values, strict=True)))
    assert found == pytest.approx(expected.sum())
