"""The Kalman likelihood and its gradient, against statsmodels on the same simulated series."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bayes_gest as bg
from bayes_gest.inference.target import Target
from benchmarks.harness import cpu_seconds, report

N = 10_000
# The estimates for the Nile and roughly those for the log of UK drivers, with no variance at 0.
CASES = {
    "local level": ("y ~ rw()", {"sigma": 122.9, "mu_rw_sd": 38.3}, {"level": "llevel"}),
    "level, slope and seasonal(12)": (
        "y ~ trend() + seasonal(12)",
        {
            "sigma": 0.058,
            "mu_trend_level_sd": 0.033,
            "mu_trend_slope_sd": 7e-4,
            "mu_seasonal_sd": 4e-3,
        },
        {"level": "lltrend", "seasonal": 12},
    ),
}


def simulated(formula: str, params: dict[str, float], n: int) -> bg.GaussianSSM:
    template = bg.GaussianSSM(formula, pd.DataFrame({"y": np.sin(np.arange(50.0))}))
    return bg.GaussianSSM(formula, template.simulate(params, n, random_seed=1)["y"][0].to_series())


def compare(case: str, formula: str, params: dict[str, float], components: dict) -> None:
    model = simulated(formula, params, N)
    engine, parameters = model.engine, model.engine.parameters
    peer = sm.tsa.UnobservedComponents(
        engine.observations.values, use_exact_diffuse=True, **components
    )
    variances = np.square(list(params.values()))
    constant = 0.5 * len(engine.mu.diffuse) * np.log(2 * np.pi)
    np.testing.assert_allclose(
        model.log_likelihood(params), peer.loglike(variances) + constant, rtol=1e-5
    )

    # The function that NUTS calls, without the priors.
    x = parameters.unconstrain(params)
    target = Target(lambda x, hold: engine.total(parameters.constrain(x, hold)[0], hold), len(x))
    for what, ours, theirs, goal in [
        ("likelihood and gradient", lambda: target(x), lambda: peer.score(variances), "25x"),
        (
            "likelihood",
            lambda: model.log_likelihood(params),
            lambda: peer.loglike(variances),
            "10x",
        ),
    ]:
        mine, other = 1e3 * cpu_seconds(ours), 1e3 * cpu_seconds(theirs)
        report(
            f"{case}, n = {N:,}: {what}, against statsmodels", mine, other, "ms", other / mine, goal
        )


def gaps() -> None:
    formula, params, _ = CASES["level, slope and seasonal(12)"]
    whole = simulated(formula, params, N)
    y = pd.Series(whole.engine.observations.values[:, 0])
    gappy = bg.GaussianSSM(formula, y.mask(y.index % 2000 == 999))
    slow, fast = (1e3 * cpu_seconds(partial(x.log_likelihood, params)) for x in (gappy, whole))
    report(
        "the seasonal likelihood with five gaps, against none", slow, fast, "ms", slow / fast, "2x"
    )


def main() -> None:
    for case, statement in CASES.items():
        compare(case, *statement)
    gaps()
