"""The exact GARCH likelihood and its sampler, against a particle filter."""

import numpy as np
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import INTERPRETED
from tests.support.fits import quietly
from tests.support.garch import particle_filter, simulate_level
from tests.support.posteriors import assert_mean

TRUTH = {"omega": 4.0, "alpha": 0.4, "gamma": -0.3, "beta": 0.1, "mu_rw_sd": 1.0}


def one_draw(params):
    return {name: np.array([value], float) for name, value in params.items()}


@pytest.mark.parametrize(
    ("family", "shapes"),
    [("normal", {}), ("student_t_sd", {"nu": 4.0}), ("skew_t", {"nu": 1.5, "tau": 5.0})],
)
def test_one_step_laws_match_a_particle_filter(family, shapes):
    data = simulate_level(40, 0, **TRUTH)
    data.loc[[10, 11], "y"] = np.nan
    model = bg.GarchSSM("y ~ rw()", data, asymmetric=True, likelihood="exact", family=family)
    density, cdf = particle_filter(data["y"].to_numpy(), TRUTH, 40_000, 0, family, **shapes)
    draws, scored = one_draw(TRUTH | shapes), model.engine.scored
    gaps = model.engine.one_step_density(draws)[0] - density
    # The particles' own error is about 0.007 in a log-density, and 0.003 in a cdf. The filter takes
    # the first error, of which the data say nothing, as normal: a t feels that for a few rows.
    later = scored & (np.arange(40) >= (4 if shapes else 0))
    assert np.abs(gaps).max() < 0.15
    assert np.std(gaps[later]) < 0.02
    np.testing.assert_allclose(model.engine.one_step(draws).cdf[0, later, 0], cdf[later], atol=0.02)


def test_with_known_states_every_lag_is_exact():
    data = simulate_level(60, 1, 1.0, 0.2, 0.5, 0.0)
    params = {"mu_intercept": 0.1, "omega": 1.0, "alpha": [0.1, 0.2], "gamma": [0.2, -0.1]}
    params |= {"beta": [0.1, 0.2, 0.1]}
    options = {"p": 2, "q": 3, "asymmetric": True, "likelihood": "exact"}
    for response, family, more in [
        ("y", "skew_t", {"nu": 0.8, "tau": 6.0}),
        ("y + z", "normal", {"sigma_corr": 0.5}),
    ]:
        both, given = data.assign(z=data["y"].to_numpy()[::-1]), params | more
        if "z" in response:
            given |= {name: [given[name]] * 2 for name in ("alpha", "gamma", "beta")}
        plain = bg.GarchSSM(f"{response} ~ 1", both, family=family, **options)
        model = bg.GarchSSM(f"{response} ~ ar()", both, family=family, **options)
        still = {"mu_ar_sd": 1e-7, "mu_ar_phi": 0.5} | (
            {"mu_ar_corr": 0} if "z" in response else {}
        )
        assert model.log_likelihood(given | still) == pytest.approx(
            plain.log_likelihood(given), abs=1e-3
        )


def test_a_state_that_is_first_seen_late_keeps_the_flat_start_s_constant():
    data = simulate_level(60, 2, 1.0, 0.0, 0.0, 0.5).assign(x=(np.arange(60) > 20) * 1.0)
    formula, shared = "y ~ rw() + varying(x)", {"mu_rw_sd": 0.5, "mu_varying_sd": 0.1}
    exact = bg.GarchSSM(formula, data, likelihood="exact")
    found = exact.log_likelihood(shared | {"omega": 1.0, "alpha": 1e-9, "beta": 0.0})
    expected = bg.GaussianSSM(formula, data).log_likelihood(shared | {"sigma": 1.0})
    # The bins are not quite normal, which costs about 1e-4 for each row.
    assert found == pytest.approx(expected, abs=0.02)


def test_the_sampler_matches_a_particle_filter():
    fixed = {"omega": 1.0, "beta": 0.2, "mu_rw_sd": 0.5, "nu": 8.0}
    data = simulate_level(30, 4, 1.0, 0.6, 0.2, 0.5)
    data.loc[15, "y"] = np.nan
    model = bg.GarchSSM("y ~ rw()", data, likelihood="exact", family="student_t", priors=fixed)
    grid, y = (np.arange(16) + 0.5) * 0.8 / 16, data["y"].to_numpy()

    def by_particles(seed):
        runs = [
            particle_filter(y, fixed | {"alpha": alpha}, 2000, [seed, i], "student_t_sd", nu=8.0)
            for i, alpha in enumerate(grid)
        ]
        return np.average(grid, weights=np.exp([density.sum() for density, _ in runs]))

    means = [by_particles(seed) for seed in range(6)]
    fit = quietly(model.fit, 1000, chains=2, cores=1, random_seed=0, progressbar=False)
    assert_mean(fit.source.trace.parameters["alpha"], np.mean(means), stats.sem(means))

    states = fit.states().isel(chain=0, draw=0)
    variance, z = states["volatility"].to_numpy() ** 2, data["y"] - states["mu"].to_numpy()
    squares = np.where(z.isna(), variance, z**2)
    following = 1.0 + fit.source.trace.parameters["alpha"][0, 0] * squares + 0.2 * variance
    np.testing.assert_allclose(variance[1:], following[:-1])
    first = fit.forecast(1, random_seed=0)["volatility"][0, 0, 0]
    assert first**2 == pytest.approx(following[-1])

    built = model.build()
    outputs = [built.logp([built["y"]]), *built.replace_rvs_by_values([built["mu"]])]
    function = built.compile_fn(outputs, inputs=built.value_vars, mode=INTERPRETED)
    density, mu = function({"alpha_interval__": 0.0, "mu_z": np.ones(30)})
    expected, variance = 0.0, 1 / 0.4
    for error in data["y"] - mu:
        expected += np.nan_to_num(stats.t.logpdf(error, 8, scale=np.sqrt(variance * 6 / 8)))
        variance = 1 + 0.4 * (variance if np.isnan(error) else error**2) + 0.2 * variance
    assert density == pytest.approx(expected)
