"""Effective draws for each CPU-second, beside a peer with the same model, priors and data.

ESS is the smallest bulk ESS of a static parameter. The time is the whole of `fit`, pilot and
warm-up included, after a first fit that compiled. Peers run one chain, since each costs the same.
They warm up for 400 draws, having no pilot; bayes-gest runs at its defaults.
"""

import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bayes_gest as bg
from benchmarks.harness import cpu_seconds, report, run_peer

SAMPLING = {"tune": 400, "draws": 1000, "chains": 1}
REPEATS = 3
POUND_DOLLAR = Path(__file__).parents[2] / "shared/data/reference/pound_dollar.csv"


def ours(model, repeats=REPEATS, chains=4):
    """Return the median ESS per second, the last fit's time, and that fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ConvergenceWarning)
        model.fit(4, tune=4, chains=1, random_seed=0, progressbar=False)
        rates = []
        for seed in range(repeats):
            start = time.process_time()
            fit = model.fit(chains=chains, cores=1, random_seed=seed + 1, progressbar=False)
            seconds = time.process_time() - start
            free = [label for item in model.engine.parameters.free for label in item.elements()]
            rates.append(fit.summary().loc[free, "ess_bulk"].min() / seconds)
    return statistics.median(rates), seconds, fit


def versus(case, rate, fit, script, job, target, check=True):
    """Report against the peer's fastest variant, after checking that the posteriors agree."""
    job = {"sampling": SAMPLING, "repeats": REPEATS, "y": observed(fit.model)} | job
    runs = run_peer(script, job)[0]
    rates = {
        k: statistics.median(run["ess"] / run["seconds"] for run in own) for k, own in runs.items()
    }
    best = max(rates, key=rates.get)
    for name, draws in fit.source.trace.parameters.items() if check else ():
        theirs = np.median([run["medians"][name] for run in runs[best]])
        assert abs(theirs - np.median(draws)) < 0.5 * draws.std(), (case, name, theirs)
    detail = f", {runs[best][0]['draws']} draws" if "seconds" in job else ""
    report(f"{case} ({best}{detail})", rate, rates[best], "ESS/s", rate / rates[best], target)


def observed(model):
    return model.engine.observations.values[:, 0].tolist()


def structural_job(model):
    scales = {name: prior.arguments["sigma"] for name, prior in model.priors.items()}
    return {"model": "structural", "scales": scales, "variants": ["standard", "convergent"]}


def numpyro_job(name, model):
    """Pass on the marginals of the default priors and the wide starts, and the regressors."""
    parts = model.engine.parts
    mu = parts["mu"].predictor
    return {
        "model": name,
        "priors": {k: (p.distribution, dict(p.arguments)) for k, p in model.priors.items()},
        "starts": {
            k: [
                (part.predictor.level[0], w)
                for w in np.linalg.norm(part.wide[part.diffuse], axis=1)
            ]
            for k, part in parts.items()
        },
        "design": mu.design.matrix.tolist(),
        "coefficients": mu.coefficients,
    }


def nile():
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    rate, _, fit = ours(model)
    versus("Nile, against pymc-extras", rate, fit, "run_pymc.py", structural_job(model), "40x")


def drivers():
    model = bg.GaussianSSM("log(drivers) ~ trend() + seasonal(12)", bg.datasets.load("seatbelts"))
    rate, _, fit = ours(model)
    versus("drivers, against pymc-extras", rate, fit, "run_pymc.py", structural_job(model), "40x")


def against_numpyro(name, model, target):
    rate, seconds, fit = ours(model)
    versus(
        f"{name}, against NumPyro", rate, fit, "run_numpyro.py", numpyro_job(name, model), target
    )
    start = time.process_time()
    fit.waic(), fit.states()
    after = time.process_time() - start
    report(
        f"{name}: `waic()` and `states()`, against the fit",
        after,
        seconds,
        "s",
        after / seconds,
        "at most 1x",
    )


def volatility():
    if not POUND_DOLLAR.exists():
        print("| volatility: skipped, as the pound/dollar returns are not beside the checkout |")
        return
    returns = pd.read_csv(POUND_DOLLAR)["returns"]
    against_numpyro(
        "volatility", bg.GEST("returns ~ 0", returns - returns.mean(), sigma="ar()"), "20x"
    )


def polio():
    formula = "cases ~ ar() + I((month - 73) / 1000) + fourier(12, 2)"
    against_numpyro("polio", bg.GEST(formula, bg.datasets.load("polio"), family="PO"), "2x")


def vans():
    formula = "van_killed ~ rw() + seasonal(12) + law"
    against_numpyro("vans", bg.GEST(formula, bg.datasets.load("seatbelts"), family="PO"), "20x")


def sp500():
    others = {"sigma": "ar(1, leverage=True)", "nu": "rw()", "tau": "rw()", "spacing": "rows"}
    model = bg.GEST("returns ~ 1", bg.datasets.load("sp500"), family="SST", **others)
    rate, seconds, fit = ours(model, repeats=1, chains=1)
    job = numpyro_job("sp500", model) | {"seconds": seconds, "repeats": 1}
    versus(
        "S&P 500, against NumPyro in equal time",
        rate,
        fit,
        "run_numpyro.py",
        job,
        "10x",
        check=False,
    )


def garch():
    unit = bg.Prior("Uniform", lower=0, upper=1)
    priors = {
        "mu_intercept": bg.Prior("Normal", mu=0, sigma=1),
        "omega": bg.Prior("HalfNormal", sigma=1),
    }
    model = bg.GarchSSM(
        "returns ~ 1", bg.datasets.load("dem_gbp"), priors=priors | {"alpha": unit, "beta": unit}
    )
    rate, _, fit = ours(model)
    versus(
        "DEM/GBP GARCH, against PyMC",
        rate,
        fit,
        "run_pymc.py",
        {"model": "garch", "variants": ["GARCH11"]},
        "10x",
    )


def cycles():
    """Set a default fit against `mle`. The median is over seeds, and every fit must converge."""
    economy = sm.datasets.macrodata.load_pandas().data
    sunspots = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    series = {
        "US log GDP": np.log(economy["realgdp"]),
        "100 times US log GDP": 100 * np.log(economy["realgdp"]),
        "US unemployment": economy["unemp"],
        "the root of sunspots": np.sqrt(sunspots),
    }
    for name, y in series.items():
        model = bg.GaussianSSM("y ~ trend() + cycle()", pd.DataFrame({"y": y}))
        seeds = iter(range(REPEATS + 1))

        def fit(model=model, seeds=seeds):
            model.fit(cores=1, random_seed=next(seeds), progressbar=False)

        with warnings.catch_warnings():
            warnings.simplefilter("error", bg.ConvergenceWarning)
            seconds = cpu_seconds(fit, repeats=REPEATS, least=0)
        estimate = cpu_seconds(partial(model.mle, progressbar=False), repeats=REPEATS, least=0)
        case = f"`trend() + cycle()` on {name}: `fit()` against `mle()`"
        report(case, seconds, estimate, "s", seconds / estimate, "at most 5x")


PARTS = (nile, drivers, vans, polio, volatility, garch, cycles, sp500)
