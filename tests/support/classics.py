"""The four classic models, as the reference values state them."""

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.support.shared import reference_data

POLIO_EFFECTS = ["intercept", "trend", "cos1", "sin1", "cos2", "sin2"]


def nile(**options):
    return bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"), **options)


def polio(centre=0, **options):
    """Poisson AR(1), with a trend and two harmonics of t - centre, for t = 1..168."""
    data = bg.datasets.load("polio")
    t = np.arange(1, 169) - centre
    data["trend"] = t / 1000
    for k in (1, 2):
        data[f"cos{k}"], data[f"sin{k}"] = np.cos(np.pi * k * t / 6), np.sin(np.pi * k * t / 6)
    formula = "cases ~ ar(1) + trend + cos1 + sin1 + cos2 + sin2"
    return bg.GEST(formula, data, family="poisson", **options)


def polio_params(case):
    effects = {f"mu_{name}": value for name, value in zip(POLIO_EFFECTS, case["beta"], strict=True)}
    return effects | {"mu_ar_phi": case["phi"], "mu_ar_sd": np.sqrt(case["sigma2"])}


def vans(formula="van_killed ~ rw() + seasonal(12) + law", **options):
    return bg.GEST(formula, bg.datasets.load("seatbelts"), family="poisson", **options)


def pound_dollar(demeaned=True, **options):
    """Stochastic volatility. The references model log variance, which is twice our predictor."""
    returns = reference_data("pound_dollar")["returns"]
    data = pd.DataFrame({"returns": returns - demeaned * returns.mean()})
    return bg.GEST("returns ~ 0", data, sigma="ar(1)", spacing="rows", **options)


def volatility_params(case):
    halved = {"sigma_intercept": case["mu"] / 2, "sigma_ar_sd": case["sigma"] / 2}
    return halved | {"sigma_ar_phi": case["phi"]}


def one_draw(params):
    return {name: np.asarray(value, float)[None] for name, value in params.items()}
