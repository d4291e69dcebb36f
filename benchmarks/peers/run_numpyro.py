"""Non-centred models in NumPyro. Reads a job as JSON, and prints the result as JSON."""

import json
import sys
import time

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import betaln
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

numpyro.enable_x64()


def draw_static(priors):
    laws = {
        "Normal": lambda mu, sigma: dist.Normal(mu, jnp.array(sigma)),
        "HalfNormal": lambda sigma: dist.HalfNormal(sigma),
        "HalfStudentT": lambda nu, sigma: dist.FoldedDistribution(dist.StudentT(nu, 0.0, sigma)),
        "Uniform": lambda lower, upper: dist.Uniform(lower, upper),
    }
    return {name: numpyro.sample(name, laws[law](**own)) for name, (law, own) in priors.items()}


def draw_regimes(priors):
    """Two regimes with their means in order. ``transition`` is each one's chance of staying."""
    mean, stay = priors["mu_intercept"][1], priors["transition"][1]
    means = numpyro.sample(
        "mu_intercept", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
    )
    numpyro.factor("prior", dist.Normal(mean["mu"], mean["sigma"]).log_prob(means).sum())
    stays = numpyro.sample("transition", dist.Beta(stay["alpha"], stay["beta"]).expand([2]))
    return {"means": means, "stays": stays} | draw_static({"sigma": priors["sigma"]})


def markov(job, y, values):
    """The forward recursion, with the regimes summed out."""
    (first, second), emission = values["stays"], dist.Normal(values["means"], values["sigma"])
    moves = jnp.array([[first, 1 - first], [1 - second, second]])
    logs = emission.log_prob(y[:, None])
    top = logs.max(axis=1)

    def step(predicted, density):
        joint = predicted * density
        return joint / joint.sum() @ moves, joint.sum()

    start = jnp.array([1 - second, 1 - first]) / (2 - first - second)
    return jnp.log(jax.lax.scan(step, start, jnp.exp(logs - top[:, None]))[1]) + top


def normals(name, count):
    return numpyro.sample(name, dist.Normal().expand([count]))


def autoregression(name, values, n, push=0.0):
    phi, shocks = values[f"{name}_ar_phi"], values[f"{name}_ar_sd"] * normals(name, n)
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2)) + push
    return jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)[1]


def walk(name, values, job, n):
    centre, width = job["starts"][name][0]
    z = normals(name, n)
    return centre + jnp.cumsum((values[f"{name}_rw_sd"] * z).at[0].set(width * z[0]))


def effects(values, job):
    return jnp.array(job["design"]) @ jnp.stack([values[name] for name in job["coefficients"]])


def volatility(job, y, values):
    scale = jnp.exp(values["sigma_intercept"] + autoregression("sigma", values, len(y)))
    return dist.Normal(0, scale).log_prob(y)


def polio(job, y, values):
    return dist.Poisson(
        jnp.exp(effects(values, job) + autoregression("mu", values, len(y)))
    ).log_prob(y)


def vans(job, y, values):
    def season(last, shock):
        return jnp.concatenate([(shock - last.sum())[None], last[:-1]]), last[0]

    first = job["starts"]["mu"][1][1] * normals("first", 11)
    seasons = jax.lax.scan(season, first, values["mu_seasonal_sd"] * normals("season", len(y)))[1]
    return dist.Poisson(
        jnp.exp(effects(values, job) + walk("mu", values, job, len(y)) + seasons)
    ).log_prob(y)


def poisson_walk(job, y, values):
    return dist.Poisson(jnp.exp(walk("mu", values, job, len(y)))).log_prob(y)


def panel(job, y, values):
    y, phi = y.reshape(job["times"], -1), values["mu_ar_phi"]
    shocks = values["mu_ar_sd"] * normals("own", y.size).reshape(y.shape)
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    own = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, jnp.zeros(y.shape[1]), shocks)[1]
    return dist.Poisson(jnp.exp(walk("mu", values, job, len(y))[:, None] + own)).log_prob(y)


def sp500(job, y, values):
    """The skew t with mean mu and standard deviation sigma, a two-piece t."""
    last = np.arcsinh(y[:-1] / (np.sqrt(np.pi / 2) * np.abs(y).mean()))
    inputs = np.c_[np.minimum(last, 0), np.maximum(last, 0)]
    push = np.r_[[[0, 0]], inputs - inputs.mean(axis=0)] @ values["sigma_ar_leverage"]
    sigma = jnp.exp(values["sigma_intercept"] + autoregression("sigma", values, len(y), push))
    nu, tau = (
        jnp.exp(walk("nu", values, job, len(y))),
        2 + jnp.exp(walk("tau", values, job, len(y))),
    )
    log_peak = -betaln(0.5, tau / 2) - 0.5 * jnp.log(tau)
    mean = 2 * tau * (nu - 1 / nu) * jnp.exp(log_peak) / (tau - 1)
    sd = jnp.sqrt(tau / (tau - 2) * (nu**2 + nu**-2 - 1) - mean**2)
    z = mean + sd * (y - values["mu_intercept"]) / sigma
    z = jnp.where(z < 0, z * nu, z / nu)
    return (
        jnp.log(2 * nu / (1 + nu**2) * sd / sigma)
        + log_peak
        - (tau + 1) / 2 * jnp.log1p(z**2 / tau)
    )


def main():
    job = json.load(sys.stdin)
    y, density = np.array(job["y"]), globals()[job["model"]]
    draw = draw_regimes if density is markov else draw_static

    def model():
        numpyro.factor("y", density(job, y, draw(job["priors"])).sum())

    if job.get("compile"):  # all that a user waits for, but for ten short draws
        began, sampler = (
            time.process_time(),
            MCMC(NUTS(model), num_warmup=5, num_samples=5, progress_bar=False),
        )
        sampler.run(jax.random.key(0))
        jax.block_until_ready(sampler.get_samples())
        print(json.dumps({"seconds": time.process_time() - began}))
        return
    start, potential, constrain, _ = initialize_model(
        jax.random.key(0), model, init_strategy=init_to_median
    )
    tune, draws = job["sampling"]["tune"], job["sampling"]["draws"]
    if "seconds" in job:  # as many full-length trajectories as fit in the time, half to warm up
        gradient = jax.jit(jax.grad(potential))
        jax.block_until_ready(gradient(start.z))
        began = time.process_time()
        jax.block_until_ready([gradient(start.z) for _ in range(50)])
        tune, draws = (
            max(int(job["seconds"] / (time.process_time() - began) * 25 / 1023), 10),
            10**6,
        )
    initial, step = hmc(potential, algo="NUTS")
    results, advance = [], None
    for seed in range(job["repeats"]):
        state = initial(start, tune, rng_key=jax.random.key(seed + 1), trajectory_length=None)
        advance = advance or jax.jit(step).lower(state).compile()
        began, kept = time.process_time(), []
        for index in range(tune + draws):
            state = jax.block_until_ready(advance(state))
            if index >= tune:
                kept.append({name: state.z[name] for name in job["priors"]})
            if len(kept) >= 10 and time.process_time() - began > job.get("seconds", np.inf):
                break
        seconds = time.process_time() - began
        # Bulk ESS depends only on ranks, so the unconstrained draws serve.
        columns = np.column_stack([np.array([own[name] for own in kept]) for name in job["priors"]])
        ess = min(float(az.ess(column[None])) for column in columns.T)
        medians = constrain(
            state.z
            | {name: np.median([own[name] for own in kept], axis=0) for name in job["priors"]}
        )
        if density is markov:
            medians["transition"] = np.r_[medians["transition"], 1 - medians["transition"]]
        medians = {name: np.asarray(medians[name]).tolist() for name in job["priors"]}
        results.append({"ess": ess, "seconds": seconds, "draws": len(kept), "medians": medians})
    print(json.dumps({"non-centred": results}))


if __name__ == "__main__":
    main()
