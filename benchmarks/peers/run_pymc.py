"""pymc-extras and `pm.GARCH11` under nutpie. Reads a job as JSON, and prints the result as JSON."""

import json
import sys
import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt


def structural(job, filter_type):
    """A wide start, in the mean and covariance of which nothing is sampled, stands for diffuse."""
    from pymc_extras.statespace import structural as st

    y, scales = np.array(job["y"])[:, None], job["scales"]
    seasonal = "mu_seasonal_sd" in scales
    parts = st.LevelTrend(order=1 + seasonal, innovations_order=1 + seasonal, name="level")
    if seasonal:
        parts += st.TimeSeasonality(season_length=12, name="season")
    system = (parts + st.MeasurementError(name="noise")).build(
        filter_type=filter_type, verbose=False
    )
    with pm.Model(coords=system.coords) as model:
        sds = {name: pm.HalfNormal(name, scale) for name, scale in scales.items()}
        level = [sd for name, sd in sds.items() if name not in ("sigma", "mu_seasonal_sd")]
        pm.Deterministic("P0", pt.eye(system.k_states) * 1e4 * y.var())
        pm.Deterministic("initial_level", pt.as_tensor([y.mean(), 0.0][: len(level)]))
        pm.Deterministic("sigma_level", pt.stack(level))
        pm.Deterministic("sigma_noise", sds["sigma"])
        if seasonal:
            pm.Deterministic("params_season", pt.zeros(11))
            pm.Deterministic("sigma_season", sds["mu_seasonal_sd"])
        system.build_statespace_graph(y)
    return model, list(scales)


def garch(job, _):
    y = np.array(job["y"])
    with pm.Model() as model:
        mean = pm.Normal("mu_intercept", 0, 1)
        omega = pm.HalfNormal("omega", 1)
        shares = pm.Dirichlet("shares", np.ones(3))  # uniform over alpha + beta < 1
        alpha, beta = pm.Deterministic("alpha", shares[0]), pm.Deterministic("beta", shares[1])
        law = pm.GARCH11.dist(omega, alpha, beta, pt.sqrt(omega / shares[2]), shape=len(y))
        pm.Potential("y", pm.logp(law, y - mean))
    return model, ["mu_intercept", "omega", "alpha", "beta"]


def gradient_seconds(compiled):
    function, x = compiled.logp_func, compiled.initial_point_func(0)
    function(x)
    start = time.process_time()
    for _ in range(20):
        function(x)
    return time.process_time() - start


def main():
    """The variants have one posterior, so the one with the cheapest gradient is sampled."""
    job, candidates, results = json.load(sys.stdin), {}, []
    for variant in job["variants"]:
        model, names = {"structural": structural, "garch": garch}[job["model"]](job, variant)
        candidates[variant] = nutpie.compile_pymc_model(model, var_names=names)
    if len(candidates) > 1:
        variant = min(candidates, key=lambda name: gradient_seconds(candidates[name]))
    for seed in range(job["repeats"]):
        start = time.process_time()
        trace = nutpie.sample(
            candidates[variant], seed=seed + 1, progress_bar=False, **job["sampling"]
        )
        seconds = time.process_time() - start
        ess = min(float(az.ess(trace.posterior[name].values)) for name in names)
        medians = {name: float(trace.posterior[name].median()) for name in names}
        results.append({"ess": ess, "seconds": seconds, "medians": medians})
    print(json.dumps({variant: results}))


if __name__ == "__main__":
    main()
