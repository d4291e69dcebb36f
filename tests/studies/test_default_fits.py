"""Ordinary models of real series converge at default settings. Run with ``-s`` to see each fit."""

import warnings
from functools import partial

import pytest

import bayes_gest as bg
from tests.support.competitions import evenly

ANY, SHORT, SEASONAL, QUARTERLY = (1, 4, 12), (1, 4), (4, 12), (4,)
NO_NOISE = {"sigma": 0}
# The builder, the formula (with {s} for the period), the series' periods, and how many series.
KINDS = [
    (bg.GaussianSSM, "y ~ rw()", ANY, 20),
    (bg.GaussianSSM, "y ~ trend()", ANY, 15),
    (bg.GaussianSSM, "y ~ trend(damped=True)", ANY, 25),
    (bg.GaussianSSM, "log(y) ~ trend() + seasonal({s})", SEASONAL, 12),
    (bg.GaussianSSM, "y ~ trend(damped=True) + seasonal({s})", QUARTERLY, 25),
    (bg.GaussianSSM, "y ~ rw() + ar(1)", ANY, 8),
    (bg.GaussianSSM, "log(y) ~ trend() + cycle()", SHORT, 6),
    (partial(bg.GaussianSSM, priors=NO_NOISE), "y ~ arima(1, 1, 1)", ANY, 14),
    (partial(bg.GaussianSSM, priors=NO_NOISE), "y ~ arima(2, 1, 2)", ANY, 8),
    (partial(bg.GEST, family="student_t"), "y ~ rw()", ANY, 10),
    (partial(bg.GEST, family="gamma"), "y ~ trend() + seasonal({s})", QUARTERLY, 8),
    (partial(bg.GEST, sigma="rw()"), "y ~ trend()", ANY, 12),
    (partial(bg.GammaBetaSSM, family="gamma"), "y ~ 1", ANY, 8),
    (partial(bg.GarchSSM, likelihood="exact"), "y ~ rw()", (12,), 5),
]
BUNDLED = [
    (bg.GaussianSSM, "flow ~ rw()", "nile", {}),
    (bg.GaussianSSM, "flow ~ rw() + step(1899)", "nile", {}),
    (bg.GaussianSSM, "flow ~ rw()", "nile", {"family": "student_t"}),
    (bg.GaussianSSM, "log(drivers) ~ rw() + seasonal(12) + law", "seatbelts", {}),
    (bg.GaussianSSM, "log(front) + log(rear) ~ rw() + fourier(12, 2) + law", "seatbelts", {}),
    (bg.GaussianSSM, "log(earnings) ~ trend(damped=True) + seasonal(4)", "johnson_johnson", {}),
    (bg.GaussianSSM, "inflation ~ rw() + ar(1)", "us_inflation", {}),
    (bg.GEST, "flow ~ rw()", "nile", {"sigma": "rw()"}),
    (bg.GEST, "inflation ~ rw()", "us_inflation", {"sigma": "rw()"}),
    (bg.GEST, "sales ~ trend()", "cp6_sales", {"sigma": "rw()"}),
    (bg.GEST, "sales ~ trend()", "cp6_sales", {"sigma": "ar(1)"}),
    (
        bg.GEST,
        "earnings ~ trend() + seasonal(4)",
        "johnson_johnson",
        {"family": "GA", "sigma": "rw()"},
    ),
    (bg.GEST, "cases ~ rw()", "polio", {"family": "poisson"}),
    (bg.GEST, "cases ~ ar(1) + fourier(12, 2)", "polio", {"family": "poisson"}),
    (bg.GEST, "cases ~ rw()", "polio", {"family": "negative_binomial"}),
    (bg.GEST, "van_killed ~ rw() + seasonal(12) + law", "seatbelts", {"family": "poisson"}),
    (bg.GEST, "van_killed ~ rw()", "seatbelts", {"family": "BB", "trials": "drivers_killed"}),
    (bg.GEST, "returns ~ 1", "dem_gbp", {"sigma": "ar(1)"}),
    (bg.GEST, "returns ~ 1", "dem_gbp", {"sigma": "ar(1, leverage=True)"}),
    (bg.GarchSSM, "returns ~ 1", "dem_gbp", {}),
    (bg.GarchSSM, "returns ~ 1", "dem_gbp", {"family": "student_t", "asymmetric": True}),
    (bg.GLARMA, "cases ~ fourier(12, 2)", "polio", {"family": "poisson", "ma": [1, 2, 5]}),
    (bg.GammaBetaSSM, "cases ~ fourier(12, 2)", "polio", {"family": "poisson"}),
    (bg.RegimeSSM, "flow ~ 1", "nile", {"switching": ["mu_intercept"]}),
]


def models():
    for index, (builder, formula, periods, count) in enumerate(KINDS):
        for name, period, data in evenly(count, periods, phase=(index + 0.5) / len(KINDS)):
            yield f"{index} {name} {formula}", partial(builder, formula.format(s=period), data)
    for builder, formula, name, options in BUNDLED:
        data = bg.datasets.load(name)
        yield f"{name} {formula} {options}", partial(builder, formula, data, **options)


def warnings_of(label, make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bg.BayesGestWarning)
        fit = make().fit(cores=1, random_seed=1, progressbar=False)
    said = [str(w.message) for w in caught if issubclass(w.category, bg.BayesGestWarning)]
    least = fit.summary()[["ess_bulk", "ess_tail"]].min().min()
    print(
        label, f"ESS {least:.0f}, thin {fit.source.trace.attrs.get('thin', 1)}", *said, flush=True
    )
    return said


@pytest.mark.study
def test_at_most_two_of_200_default_fits_warn():
    found = {label: warnings_of(label, make) for label, make in models()}
    assert len(found) == 200
    assert sum(map(bool, found.values())) <= 2, {k: said for k, said in found.items() if said}
