"""`mle()` on 500 business series, against statsmodels and against the models nested in each."""

import warnings

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from tests.support.competitions import evenly
from tests.support.fits import quietly

SERIES, PARTS = 500, 10


def highest(formula, data, **priors):
    return quietly(bg.GaussianSSM(formula, data, priors=priors).mle).log_likelihood


def by_statsmodels(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=0, maxiter=200)


def structural(formula, data, names, nested, **components):
    """The gaps to statsmodels' estimates, under this likelihood, and to nested models."""
    unit = data["y"].diff().std()  # in these units its optimiser does best
    peer = by_statsmodels(
        UnobservedComponents(data["y"] / unit, use_exact_diffuse=True, **components)
    )
    theirs = dict(zip(names, unit * np.sqrt(peer.params.to_numpy()), strict=True))
    others = [highest(formula, data, **{name: 0}) for name in nested]
    others.append(bg.GaussianSSM(formula, data).log_likelihood(theirs))
    return highest(formula, data) - np.array(others)


def arima_by_statsmodels(data):
    """Our likelihood at its estimates, unless it fails to give any.

    Its own figure is wrong, by up to 100, where its roots come within 1e-5 of the unit circle.
    """
    try:
        peer = by_statsmodels(SARIMAX(np.diff(data["y"]), order=(2, 0, 2))).params
    except np.linalg.LinAlgError:
        print("statsmodels fails:", end=" ")
        return []
    model = bg.GaussianSSM("y ~ arima(2, 1, 2)", data, priors={"sigma": 0})
    theirs = {"mu_arima_phi": peer[:2], "mu_arima_theta": peer[2:4], "mu_arima_sd": peer[4] ** 0.5}
    try:
        return [model.log_likelihood(theirs)]
    except bg.FormulaError:  # its MA roots have rounded onto the circle
        inside = peer[2:4] * (1 - 1e-5) ** np.arange(1, 3)
        return [model.log_likelihood(theirs | {"mu_arima_theta": inside})]


def gaps(period, data):
    level = ["sigma", "mu_rw_sd"]
    trend = ["sigma", "mu_trend_level_sd", "mu_trend_slope_sd", "mu_seasonal_sd"][
        : 3 + (period > 1)
    ]
    season = {"seasonal": period} if period > 1 else {}
    formula = "y ~ trend()" + f" + seasonal({period})" * (period > 1)
    arima = [highest(f"y ~ arima({p}, 1, {q})", data, sigma=0) for p, q in [(2, 2), (2, 1), (1, 2)]]
    return {
        "level": structural("y ~ rw()", data, level, level, level="llevel"),
        "trend": structural(formula, data, trend, trend, level="lltrend", **season),
        "arima": arima[0] - np.array([*arima[1:], *arima_by_statsmodels(data)]),
    }


@pytest.mark.study
@pytest.mark.parametrize("part", range(PARTS))
def test_mle_is_never_below_statsmodels_or_a_nested_model(part):
    below = {}
    for name, period, data in evenly(SERIES)[part::PARTS]:
        found = gaps(period, data)
        print(name, {kind: own.round(3).tolist() for kind, own in found.items()}, flush=True)
        below |= {(name, kind): own for kind, own in found.items() if not own.min() > -0.01}
    assert not below


def test_a_maximum_is_found_on_the_face_opposite_a_corner():
    """The first climb gives all the variance to the level; the best fit gives it none."""
    data = {name: data for name, _, data in evenly(SERIES)}["N0029"]
    assert highest("y ~ trend()", data) > highest("y ~ trend()", data, mu_trend_level_sd=0) - 0.01
