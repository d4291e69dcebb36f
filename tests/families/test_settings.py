"""Parameters that are settings of a family, and are not estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg

RNG = np.random.default_rng(0)
LOSSES = pd.DataFrame({"y": 50 * (1 + RNG.pareto(2.5, 200)), "x": RNG.normal(size=200)})


@pytest.mark.parametrize("priors", [{}, {"mu": 50}])
def test_a_paretos_bound_is_the_one_given_or_the_least_value(priors):
    estimate = bg.GEST("y ~ 1", LOSSES, family="PARETO1o", priors=priors).mle()
    bound = priors.get("mu", LOSSES["y"].min())
    assert estimate.params["sigma"] == pytest.approx(1 / np.log(LOSSES["y"] / bound).mean(), 1e-4)


def test_a_box_cox_power_sizes_the_other_priors():
    frame = pd.DataFrame({"y": np.random.default_rng(1).normal(1e6, 2e4, 80)})
    model = bg.GEST("y ~ 1", frame, family="LNO", priors={"nu": 1})
    posterior = model.fit(method="laplace", random_seed=0, progressbar=False).idata.posterior
    error = frame["y"].sem()
    assert posterior["mu_intercept"].mean() == pytest.approx(frame["y"].mean(), abs=0.15 * error)
    assert posterior["mu_intercept"].std() == pytest.approx(error, rel=0.1)


def test_the_default_power_gives_the_lognormal():
    estimate, logs = bg.GEST("y ~ 1", LOSSES, family="LNO").mle(), np.log(LOSSES["y"])
    law = stats.lognorm(logs.std(ddof=0), scale=np.exp(logs.mean()))
    assert estimate.log_likelihood == pytest.approx(law.logpdf(LOSSES["y"]).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "priors", "message"),
    [
        ("y ~ x", "PARETO1o", {}, "lower bound .* takes no terms"),
        ("y ~ rw()", "PARETO1o", {}, "lower bound .* takes no terms"),
        ("y ~ 1", "PARETO1o", {"mu": 60}, "below its bound `mu` of 60"),
        ("y ~ 1", "NET", {"nu": 3}, "needs nu <= tau"),
        ("y ~ 1", "NET", {"nu": 0.4}, r"nu \* tau > 1"),
    ],
)
def test_impossible_settings_are_named(formula, family, priors, message):
    with pytest.raises((bg.FormulaError, bg.DataError), match=message):
        bg.GEST(formula, LOSSES, family=family, priors=priors)
