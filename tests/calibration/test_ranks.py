"""Every sampler, on data from its own prior. Each prior is stated, so that none sees the data."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.structure.differenced import Differenced
from tests.calibration.uniformity import KEPT, LEVEL, REPLICATES, band_p_value, rank
from tests.support.fits import quietly

N = 60


def normal(mu, sigma):
    return bg.Prior("Normal", mu=mu, sigma=sigma)


def half(sigma):
    return bg.Prior("HalfNormal", sigma=sigma)


def between(lower, upper):
    return bg.Prior("Uniform", lower=lower, upper=upper)


def autoregression(name, centre, sd):
    return {
        f"{name}_intercept": normal(centre, 0.5),
        f"{name}_ar_sd": half(sd),
        f"{name}_ar_phi": between(0, 0.95),
    }


GARCH = {"mu_rw_sd": half(0.5), "omega": bg.Prior("LogNormal", mu=-1, sigma=0.5)}
GARCH |= {"alpha": between(0, 0.4), "beta": between(0, 0.55)}
MODELS = {
    "gaussian": partial(
        bg.GaussianSSM,
        "y ~ rw() + seasonal(4) + x",
        priors={
            "mu_rw_sd": half(0.5),
            "mu_seasonal_sd": half(0.3),
            "mu_x": normal(0, 1),
            "sigma": half(1),
        },
    ),
    "poisson": partial(bg.GEST, "y ~ ar()", family="PO", priors=autoregression("mu", 1, 0.4)),
    "volatility": partial(bg.GEST, "y ~ 0", sigma="ar()", priors=autoregression("sigma", 0, 0.3)),
    "shape": partial(
        bg.GEST,
        "y ~ 0",
        family="SST",
        nu="ar()",
        priors=autoregression("nu", 0, 0.2)
        | {"sigma": bg.Prior("LogNormal", mu=0, sigma=0.5), "tau": 6},
    ),
    "overdispersed": partial(
        bg.GEST,
        "y ~ ar()",
        family="NBI",
        priors=autoregression("mu", 4, 0.3) | {"sigma": half(0.1)},
    ),
    "persistent": partial(
        bg.GEST,
        "y ~ 0",
        family="TF2",
        sigma="ar()",
        nu="ar()",
        priors=autoregression("nu", 0.5, 0.4)
        | autoregression("sigma", 0, 0.15)
        | {"sigma_ar_phi": between(0.8, 1)},
    ),
    "two_states": partial(
        bg.GEST,
        "y ~ ar() + cycle()",
        family="PO",
        priors=autoregression("mu", 2, 0.2)
        | {"mu_cycle_sd": half(0.2), "mu_cycle_period": 8, "mu_cycle_damping": between(0.5, 0.95)},
    ),
    "garch_filter": partial(bg.GarchSSM, "y ~ rw()", likelihood="filter", priors=GARCH),
    "garch_exact": partial(bg.GarchSSM, "y ~ rw()", likelihood="exact", priors=GARCH),
    "regimes": partial(
        bg.RegimeSSM,
        "y ~ rw()",
        max_regimes=4,
        switching=["sigma"],
        priors={"mu_rw_sd": half(0.2), "sigma": bg.Prior("LogNormal", mu=0, sigma=1)},
    ),
    "robust": partial(
        bg.GaussianSSM,
        "y ~ rw()",
        family="student_t",
        shocks="student_t",
        variance="drifting",
        priors={
            "mu_rw_sd": half(0.5),
            "sigma": bg.Prior("LogNormal", mu=0, sigma=0.5),
            "nu": between(3, 15),
            "mu_shock_nu": between(3, 15),
            "discount": between(0.85, 1),
        },
    ),
    "gamma_beta": partial(
        bg.GammaBetaSSM,
        "y ~ x",
        family="poisson",
        a0=50,
        b0=5,
        priors={"mu_x": normal(0, 0.3), "discount": between(0.7, 1)},
    ),
    "glarma": partial(
        bg.GLARMA,
        "y ~ x",
        family="poisson",
        ma=[1],
        priors={
            "mu_intercept": normal(1.5, 0.3),
            "mu_x": normal(0, 0.3),
            "theta": between(-0.1, 0.25),
        },
    ),
}
MODELS["panel"] = partial(
    bg.GEST,
    "y ~ ar() + ar(by=g) + (1 | g)",
    family="PO",
    time="t",
    group="g",
    priors=autoregression("mu", 1.5, 0.3)
    | {"mu_ar_g_sd": half(0.3), "mu_ar_g_phi": between(0, 0.9), "mu_g_sd": half(0.5)},
)
MODELS["by_group"] = partial(
    bg.GaussianSSM,
    "y ~ rw() + (1 | g)",
    time="t",
    group="g",
    by_group="sigma",
    priors={"mu_rw_sd": half(0.5), "mu_g_sd": half(1), "sigma_between": half(0.5)}
    | {"sigma_typical": bg.Prior("LogNormal", mu=0, sigma=0.5)},
)
MODELS["continuous"] = partial(
    bg.GEST,
    "y ~ ar()",
    family="PO",
    time="when",
    spacing="continuous",
    priors=autoregression("mu", 1.5, 0.4),
)
MODELS["censored"] = partial(
    bg.GEST,
    "y ~ ar()",
    family="LOGNO",
    censor_below=0.6,
    censor_above=6,
    priors=autoregression("mu", 0.3, 0.3) | {"sigma": bg.Prior("LogNormal", mu=-0.5, sigma=0.3)},
)
STAYING = {"transition": bg.Prior("Beta", alpha=6, beta=2)}
MODELS["markov"] = partial(
    bg.MarkovSSM,
    "y ~ 1",
    family="poisson",
    transition="x",
    priors=STAYING | {"mu_intercept": normal(1.5, 1), "transition_x": normal(0, 1)},
)
MODELS["markov_states"] = partial(
    bg.MarkovSSM,
    "y ~ rw()",
    priors=STAYING | {"mu_rw_sd": half(0.5), "sigma": bg.Prior("LogNormal", mu=0, sigma=1)},
)
MODELS["egarch"] = partial(
    bg.GarchSSM,
    "y ~ 0",
    variance="egarch",
    variance_drivers="x",
    in_mean=True,
    priors={"omega": normal(0, 0.1), "alpha": between(0.1, 0.4), "gamma": between(-0.1, 0.1)}
    | {"beta": between(0, 0.9), "variance_x": normal(0, 0.3), "mu_volatility": normal(0, 0.3)},
)
MODELS["aparch_states"] = partial(
    bg.GarchSSM,
    "y ~ rw()",
    variance="aparch",
    family="ged",
    priors=GARCH | {"gamma": between(-0.8, 0.8), "power": between(1, 2.5), "nu": between(1.2, 2.5)},
)
PATHS = {"poisson": "mu", "volatility": "sigma", "shape": "nu", "overdispersed": "mu"}
PATHS |= {"persistent": "sigma", "two_states": "mu", "continuous": "mu", "censored": "mu"}
# Each model by its default method, and these by their others.
METHODS = [(name, None) for name in MODELS]
METHODS += [("gaussian", "gibbs"), ("garch_filter", "gibbs")]
METHODS += [(name, "laplace") for name in ("gaussian", "poisson", "glarma")]
# With 200 replicates, the draws of two models' truths are themselves near the limit.
OWN_REPLICATES = {("garch_exact", None): 600, ("two_states", None): 600}
# These take seconds for each series.
OWN_REPLICATES |= {
    ("gaussian", "gibbs"): 100,
    ("garch_filter", "gibbs"): 100,
    ("robust", None): 100,
    ("markov_states", None): 100,
    ("aparch_states", None): 100,
}


def from_the_filter(truth, rng):
    """The filter is a model of its own: y is normal about its prediction, with its variance."""
    omega, alpha, beta, level = (float(truth[k]) for k in ("omega", "alpha", "beta", "mu_rw_sd"))
    cov = noise = square = omega / (1 - alpha - beta)
    y, mean = [0.0], 0.0
    for _ in range(N - 1):
        noise, cov = omega + alpha * square + beta * noise, cov + level**2
        y.append(mean + np.sqrt(cov + noise) * rng.normal())
        error, cov = noise * (y[-1] - mean) / (cov + noise), noise * cov / (cov + noise)
        mean, square = y[-1] - error, error**2 + cov
    return y


def quantities(name, values):
    """What to rank, from the truth or from the draws."""
    if name.startswith("markov"):  # one element of each, after any axes of draws
        picks = {"mu_rw_sd": (), "transition": (1, 1), "transition_x": (0,)}
        names = MODELS[name].keywords["priors"]
        return {k: np.asarray(values[k])[..., *picks.get(k, (1,))] for k in names}
    if name != "regimes":
        return {
            k: values[k]
            for k, v in MODELS[name].keywords["priors"].items()
            if isinstance(v, bg.Prior)
        }
    count, points = np.asarray(values["n_regimes"]), np.asarray(values["change_points"])
    last = np.take_along_axis(points, np.maximum(count - 2, 0).astype(int)[..., None], -1)[..., 0]
    return {
        "n_regimes": count,
        "first change": np.where(count > 1, points[..., 0], N),
        "last change": np.where(count > 1, last, 0),
        "first sigma": np.asarray(values["sigma"])[..., 0],
        "mu_rw_sd": values["mu_rw_sd"],
    }


def p_values(name, method=None, seed=0):
    replicates = OWN_REPLICATES.get((name, method), REPLICATES)
    rng, ranks = np.random.default_rng(seed), defaultdict(list)
    frame = pd.DataFrame({"x": rng.normal(size=N), "y": rng.poisson(3, N)})
    frame = frame.assign(t=frame.index // 5, g=frame.index % 5, when=frame["x"].abs().cumsum())
    simulated = MODELS[name](frame).simulate(draws=replicates, random_seed=rng)
    for index in range(replicates):
        truth = simulated.isel(draw=index)
        y = from_the_filter(truth, rng) if name == "garch_filter" else truth["y"].values.ravel()
        options = {"chains": 1, "random_seed": rng, "progressbar": False, "method": method}
        options |= {} if method == "laplace" else {"tune": 150}
        fit = quietly(MODELS[name](frame.assign(y=y)).fit, 10 * KEPT, **options)
        known = quantities(name, truth)
        for label, draws in quantities(name, fit.source.trace.parameters).items():
            # A constant parameter of the family is simulated as a flat path.
            ranks[label].append(rank(np.ravel(known[label])[0], draws, rng))
        if path := PATHS.get(name):
            ranks[f"{path} path"].append(
                rank(float(truth[path][N // 2]), fit.states()[path][..., N // 2], rng)
            )
    found = {label: band_p_value(own) for label, own in ranks.items()}
    print(f"\n{name}, {method}: " + ", ".join(f"{label} {p:.3f}" for label, p in found.items()))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), METHODS)
def test_ranks_stay_inside_a_simultaneous_band(name, method):
    assert min(p_values(name, method).values()) > LEVEL


@pytest.mark.slow
def test_the_censored_model_passes_on_another_seed():
    assert min(p_values("censored", seed=1).values()) > LEVEL


@pytest.mark.slow
def test_a_likelihood_counted_twice_is_caught(monkeypatch):
    total = Differenced.total
    monkeypatch.setattr(Differenced, "total", lambda *arguments: 2 * total(*arguments))
    assert min(p_values("gaussian").values()) < LEVEL


def test_the_band_has_its_level_and_sees_a_shift():
    rng = np.random.default_rng(1)

    def p_value(shift):
        return band_p_value(
            [rank(rng.normal(), rng.normal(shift, size=KEPT), rng) for _ in range(REPLICATES)]
        )

    assert abs(np.mean([p_value(0.0) < 0.2 for _ in range(100)]) - 0.2) < 4 * 0.04
    assert p_value(0.5) < LEVEL
