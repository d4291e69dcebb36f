"""Every family recovers a simulated random walk in its first parameter."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_gest as bg
from tests.families.cases import CODES, on_link_scale, parameter_sets
from tests.support.fits import quietly

# Laplace's likelihood is smooth only if the curvature is, which for |z|^power takes a power above
# 3. In the sinh-arcsinh families it drives sigma and tau together to infinity. So these are held
# for `mle`, and `fit` recovers the same families with nothing held.
HELD = {
    **{code: {"nu": 4.0} for code in ("PE", "PE2")},
    **{code: {"tau": 4.0} for code in ("SEP3", "GT", "BCPE", "BCPEo")},
    **{code: {"tau": 0.8} for code in ("SHASHo", "SHASHo2")},
    "SEP4": {"nu": 3.5, "tau": 4.0},
    **{code: {"tau": 2.0} for code in ("SEP", "SEP1", "SEP2")},
}


def simulate(family, parameters):
    """Return a walk in mu's predictor, and a series drawn given it.

    The walk's spread is the noise in one observation, unless that would be an extreme range for
    mu; then the series is longer instead, so that every family has as much to go on.
    """
    rng = np.random.default_rng(0)
    centre, trials = on_link_scale(family, parameters), parameters.get("trials")
    scores = family.derivatives(family.random(2000, rng, **parameters), centre, ["mu"], trials)[1]
    noise = 1 / scores.std()
    spread = noise if family.links["mu"].name == "identity" else min(noise, 1.2)
    walk = np.cumsum(rng.normal(size=round(300 * (noise / spread) ** 2)))
    path = centre["mu"] + spread * (walk - walk.mean()) / walk.std()
    y = family.random(None, rng, **parameters | {"mu": family.links["mu"].inverse(path)})
    return path, pd.DataFrame({"y": y, "trials": trials})


def assert_recovered(found, path):
    # Shape parameters can trade off against the level of mu, but not against its movements.
    assert np.std(found - path) < 0.6 * np.std(path)


@pytest.mark.study
@pytest.mark.parametrize("code", [code for code in CODES if code not in ("LA", "PARETO1o", "RGE")])
def test_a_random_walk_is_recovered(code):
    family, held = bg.families.get(code), HELD.get(code, {})
    positive = {"mu": 10.0} if code == "NOF" else {}  # Its identity link would not keep it so.
    path, frame = simulate(family, parameter_sets(code)[0] | held | positive)
    trials = "trials" if family.needs_trials else None
    estimate = bg.GEST("y ~ rw()", frame, family=family, trials=trials, priors=held).mle()
    assert_recovered(family.links["mu"].forward(estimate.states()["mu"].to_numpy()), path)


@pytest.mark.study
@pytest.mark.parametrize("code", [*HELD, "LA", "RGE"])
def test_sampling_recovers_the_walk_with_nothing_held(code):
    family = bg.families.get(code)
    path, frame = simulate(family, parameter_sets(code)[code == "RGE"])  # The first has a cliff.
    model = bg.GEST("y ~ rw()", frame, family=family)
    fit = quietly(model.fit, 200, chains=1, random_seed=0, progressbar=False)
    found = family.links["mu"].forward(fit.states()["mu"].to_numpy())
    assert_recovered(found.mean(axis=(0, 1)), path)


@pytest.mark.slow
def test_the_laplace_familys_cusp_defeats_only_laplace_s_method():
    path, frame = simulate(bg.families.get("LA"), parameter_sets("LA")[0])
    model = bg.GEST("y ~ rw()", frame, family="LA")
    assert_recovered(model.mle().states()["mu"].to_numpy(), path)
    with pytest.raises(bg.NumericalError, match="the laplace family is not"):
        model.mle("laplace")


@pytest.mark.slow
def test_sampling_recovers_a_walk_and_its_tail_power_where_the_density_has_a_cusp():
    path, frame = simulate(bg.families.get("PE"), {"mu": 0.0, "sigma": 1.0, "nu": 1.3})
    fit = bg.GEST("y ~ rw()", frame, family="PE").fit(cores=1, random_seed=0, progressbar=False)
    assert_recovered(fit.states()["mu"].mean(["chain", "draw"]).to_numpy(), path)
    power = fit.idata.posterior["nu"]
    assert abs(power.mean() - 1.3) < 3 * power.std()


@pytest.mark.slow
def test_a_custom_family_fits_as_its_built_in_twin_does():
    custom = bg.Family(
        "overdispersed",
        lambda mu, sigma: pm.NegativeBinomial.dist(mu=mu, alpha=1 / sigma),
        links={"mu": "log", "sigma": "log"},
    )
    path, frame = simulate(bg.families.get("NBI"), {"mu": 5.0, "sigma": 0.3})
    model = bg.GEST("y ~ rw()", frame, family=custom)
    estimate, twin = model.mle(), bg.GEST("y ~ rw()", frame, family="NBI").mle()
    assert estimate.log_likelihood == pytest.approx(twin.log_likelihood, abs=1e-5)
    assert estimate.params == pytest.approx(twin.params, rel=1e-2)
    fit = model.fit(cores=1, random_seed=0, progressbar=False)
    assert_recovered(np.log(fit.states()["mu"]).mean(["chain", "draw"]).to_numpy(), path)
    assert np.isfinite(fit.forecast(3, random_seed=0)["y"]).all()
