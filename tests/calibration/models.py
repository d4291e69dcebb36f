"""The models that are calibrated, and how each is simulated, fitted and ranked.

No prior may see the data that it is fitted to. So each is stated, or else is the default of one
fixed series, and is kept for every replicate.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_gest as bg
from tests.calibration.uniformity import KEPT, LEVEL, REPLICATES, band_p_value, rank
from tests.support.fits import quietly

ROWS = 60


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
MODELS["garch_panel"] = partial(
    bg.GarchSSM,
    "y ~ 1",
    time="t",
    group="g",
    censor_below=-0.7,
    priors={"mu_intercept": normal(0, 0.5), "omega": GARCH["omega"]}
    | {"alpha": between(0, 0.4), "beta": between(0, 0.55)},
)
MODELS["markov_panel"] = partial(
    bg.MarkovSSM,
    "y ~ 1",
    family="poisson",
    time="t",
    group="g",
    priors=STAYING | {"mu_intercept": normal(1.5, 1)},
)
MODELS["long_level"] = partial(
    bg.GaussianSSM,
    "y ~ rw() + x",
    priors={"mu_rw_sd": half(0.5), "mu_x": normal(0, 1), "sigma": half(1)},
)
MODELS["long_poisson"] = MODELS["poisson"]
MODELS["default_gaussian"] = partial(bg.GaussianSSM, "y ~ ar() + x")
MODELS["default_poisson"] = partial(bg.GEST, "y ~ ar() + x", family="PO")
MODELS["default_garch"] = partial(bg.GarchSSM, "y ~ 1")


class Calibration(NamedTuple):
    """A row of the manual's table. ``path`` names a parameter whose path is ranked too."""

    model: str
    description: str
    method: str = "nuts"
    path: str | None = None
    replicates: int = REPLICATES
    rows: int = ROWS


CALIBRATIONS = {
    "gaussian": Calibration("gaussian", "`GaussianSSM`: level, season and a covariate"),
    "gaussian_gibbs": Calibration("gaussian", "the same", "gibbs", replicates=100),
    "gaussian_laplace": Calibration("gaussian", "the same", "laplace"),
    "robust": Calibration(
        "robust",
        "`GaussianSSM`: t noise, t shocks and a drifting variance",
        "gibbs",
        replicates=100,
    ),
    "poisson": Calibration("poisson", "`GEST`: Poisson AR(1)", path="mu"),
    "poisson_laplace": Calibration("poisson", "the same", "laplace", path="mu"),
    # With 200 replicates, the truths of this and of garch_exact are themselves near the limit.
    "two_states": Calibration(
        "two_states", "`GEST`: Poisson AR(1) and cycle", path="mu", replicates=600
    ),
    "overdispersed": Calibration("overdispersed", "`GEST`: negative binomial AR(1)", path="mu"),
    "volatility": Calibration("volatility", "`GEST`: volatility", path="sigma"),
    "persistent": Calibration(
        "persistent", "`GEST`: t with persistent volatility and moving tails", path="sigma"
    ),
    "shape": Calibration("shape", "`GEST`: skew t with moving skewness", path="nu"),
    "garch_filter": Calibration("garch_filter", "`GarchSSM`, filter, on data from the filter"),
    "garch_filter_gibbs": Calibration("garch_filter", "the same", "gibbs", replicates=100),
    "garch_exact": Calibration("garch_exact", "`GarchSSM`, exact", replicates=600),
    "regimes": Calibration(
        "regimes",
        "`RegimeSSM`: the count, the first and last change, and two scales",
        "reversible_jump",
    ),
    "gamma_beta": Calibration("gamma_beta", "`GammaBetaSSM`"),
    "glarma": Calibration("glarma", "`GLARMA`"),
    "glarma_laplace": Calibration("glarma", "the same", "laplace"),
    "panel": Calibration("panel", "a Poisson panel: shared and own AR(1), random intercepts"),
    "by_group": Calibration("by_group", "a Gaussian panel with `by_group`"),
    "continuous": Calibration("continuous", "Poisson AR(1) in continuous time", path="mu"),
    "censored": Calibration("censored", "log-normal AR(1), censored on both sides", path="mu"),
    "markov": Calibration("markov", "`MarkovSSM`: Poisson, with a covariate of the transition"),
    "markov_states": Calibration(
        "markov_states", "`MarkovSSM`: a level, with switching noise", "gibbs", replicates=100
    ),
    "egarch": Calibration("egarch", "EGARCH with a driver and a premium"),
    "aparch_states": Calibration(
        "aparch_states", "APARCH with a level and GED errors", replicates=100
    ),
    "garch_panel": Calibration("garch_panel", "a GARCH panel, censored below"),
    "markov_panel": Calibration("markov_panel", "a Poisson panel of Markov chains"),
    "long_level": Calibration("long_level", "a level and a covariate, 3,000 times", rows=3000),
    "long_poisson": Calibration(
        "long_poisson", "Poisson AR(1), 2,000 times", path="mu", replicates=100, rows=2000
    ),
    "default_gaussian": Calibration(
        "default_gaussian", "default priors: AR(1), noise and a covariate"
    ),
    "default_poisson": Calibration(
        "default_poisson", "default priors: Poisson AR(1) and a covariate", path="mu"
    ),
    "default_garch": Calibration("default_garch", "default priors: GARCH(1, 1)"),
}
METHOD_NAMES = {
    "nuts": "NUTS",
    "gibbs": "Gibbs",
    "laplace": "Laplace",
    "reversible_jump": "reversible jump",
}


def from_the_filter(truth, rng):
    """The filter is a model of its own: y is normal about its prediction, with its variance."""
    omega, alpha, beta, level = (float(truth[k]) for k in ("omega", "alpha", "beta", "mu_rw_sd"))
    cov = noise = square = omega / (1 - alpha - beta)
    y, mean = [0.0], 0.0
    for _ in range(ROWS - 1):
        noise, cov = omega + alpha * square + beta * noise, cov + level**2
        y.append(mean + np.sqrt(cov + noise) * rng.normal())
        error, cov = noise * (y[-1] - mean) / (cov + noise), noise * cov / (cov + noise)
        mean, square = y[-1] - error, error**2 + cov
    return y


def quantities(name, free, values):
    """What to rank, from the truth or from the draws, given the names of the free parameters."""
    if name.startswith("markov"):  # one element of each, after any axes of draws
        picks = {"mu_rw_sd": (), "transition": (1, 1), "transition_x": (0,)}
        return {k: np.asarray(values[k])[..., *picks.get(k, (1,))] for k in free}
    if name != "regimes":
        return {k: values[k] for k in free}
    count = np.asarray(values["n_regimes"])
    points = np.asarray(values["change_points"])
    last = np.take_along_axis(points, np.maximum(count - 2, 0).astype(int)[..., None], -1)[..., 0]
    return {
        "n_regimes": count,
        "first change": np.where(count > 1, points[..., 0], ROWS),
        "last change": np.where(count > 1, last, 0),
        "first sigma": np.asarray(values["sigma"])[..., 0],
        "mu_rw_sd": values["mu_rw_sd"],
    }


def levels(calibration, seed=0):
    """Return, for each quantity, the level of the narrowest band that its ranks leave."""
    name, _, method, path, replicates, rows = calibration
    build = MODELS[name]
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "y": rng.poisson(3, rows)})
    frame = frame.assign(t=frame.index // 5, g=frame.index % 5, when=frame["x"].abs().cumsum())
    template = build(frame)
    stated = build.keywords.get("priors")
    free = [k for k, prior in (stated or template.priors).items() if isinstance(prior, bg.Prior)]
    simulated = template.simulate(draws=replicates, random_seed=rng)
    options = {"chains": 1, "random_seed": rng, "progressbar": False, "method": method}
    if method != "laplace":
        options["tune"] = 150
    ranks = defaultdict(list)
    for index in range(replicates):
        truth = simulated.isel(draw=index)
        y = from_the_filter(truth, rng) if name == "garch_filter" else truth["y"].values.ravel()
        model = build(frame.assign(y=y))
        if not stated:
            model = template.on(model.engine.observations.table)
            assert model.priors == template.priors
        fit = quietly(model.fit, 10 * KEPT, **options)
        known = quantities(name, free, truth)
        for label, draws in quantities(name, free, fit.source.trace.parameters).items():
            # A constant parameter of the family is simulated as a flat path.
            ranks[label].append(rank(np.ravel(known[label])[0], draws, rng))
        if path:
            middle = fit.states()[path][..., rows // 2]
            ranks[f"{path} path"].append(rank(float(truth[path][rows // 2]), middle, rng))
    found = {label: band_p_value(own) for label, own in ranks.items()}
    print(f"\n{name}, {method}: " + ", ".join(f"{label} {p:.3f}" for label, p in found.items()))
    return found


def row_of(calibration, found):
    """Return the cells of the manual's table."""
    ranked = f"{len(found) - 1}, and the path" if calibration.path else str(len(found))
    least = min(found.values())
    return [
        calibration.description,
        METHOD_NAMES[calibration.method],
        str(calibration.replicates),
        ranked,
        f"{least:#.2g}" if least >= LEVEL else f"under {LEVEL}",
    ]
