"""`build()` has the density that `fit` samples, up to a constant.

The two name and transform their variables differently. Each is evaluated in its own numbers, at
the same parameters and states, and the Jacobian between those numbers is taken by differences.
"""

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import interpret, keep
from bayes_gest.engines.robust.scales import Scales
from tests.conformance.cases import FEW, each_case
from tests.conformance.posteriors import (
    is_scale_mixture,
    log_determinant,
    pilot_at,
    sampled_by_fit,
    true_values,
)
from tests.support.built import draws_by_hand
from tests.support.fits import quietly

LATENT = (
    "mu_z",
    "sigma_z",
    "nu_z",
    "states_z",
    "imputed_z",
    "regime_path",
    "error_scale",
    "shock_scale",
)
POINTS = 3


class Built:
    """A built model as functions of its static numbers, and of its latent variables by name."""

    def __init__(self, case, names, rng):
        with pilot_at(true_values(case)):
            model = case.shared_model().build()
        self.inputs = model.value_vars
        self.latent = {
            variable.name: model.rvs_to_values[variable]
            for variable in model.free_RVs
            if variable.name in LATENT
        }
        start = make_initial_point_fn(model=model, jitter_rvs=set(), return_transformed=True)
        self.start = start(0)
        # A horseshoe is built with a local scale that `fit` integrates out, so no one point of the
        # first matches a point of the second. Its variables are held, which leaves a constant.
        held = [value for value in self.inputs if "mu_sparse" in value.name]
        for value in held:
            self.start[value.name] = self.start[value.name] + 0.3
        self.static = [v for v in self.inputs if v not in [*held, *self.latent.values()]]
        self.log_density = interpret(self.inputs, model.logp())
        outputs = model.replace_rvs_by_values([model[name] for name in names])
        self._names = names
        self._values = interpret(self.inputs, outputs)

    def first_numbers(self):
        return np.concatenate([np.ravel(self.start[value.name]) for value in self.static])

    def arguments(self, numbers, latent):
        point = self.start | {self.latent[name].name: values for name, values in latent.items()}
        for value in self.static:
            shape = np.shape(point[value.name])
            part, numbers = np.split(numbers, [int(np.prod(shape))])
            point[value.name] = part.reshape(shape)
        return [point[value.name] for value in self.inputs]

    def values(self, numbers):
        return dict(zip(self._names, self._values(*self.arguments(numbers, {})), strict=True))

    def draw_latent(self, rng):
        shapes = {name: self.start[value.name].shape for name, value in self.latent.items()}
        return {
            name: rng.integers(2, size=shape)
            if name == "regime_path"
            else rng.normal(0, 0.5, shape)
            for name, shape in shapes.items()
        }


def density_of_fit(case):
    """Return the parameters, and the sampler's density of their numbers and the latent arrays."""
    engine = case.shared_model().engine
    if is_scale_mixture(case):
        return engine.parameters.within_priors, density_of_scale_mixture(engine)
    parameters, likelihood, whitening, sites = sampled_by_fit(case)
    free, latent = pt.tensor(shape=(parameters.size,)), pt.vector()
    values, jacobian = parameters.constrain(free)
    total = parameters.log_prior(values) + jacobian
    if whitening is not None:
        total += whitening.log_joint(values, latent, sites, keep)
    elif "gibbs" in engine.samplers and "MarkovSSM" in case:
        total += likelihood(values, keep, latent, np.zeros(1))
    else:
        total += likelihood(values, keep)
    function = interpret([free, latent], total)
    return parameters, lambda x, latent: function(x, np.concatenate([[], *latent.values()]))


def density_of_scale_mixture(engine):
    """Write out what the Gibbs sampler's conditionals are of, in the logs of the scales."""
    parameters = engine.parameters.within_priors

    def density(x, latent):
        values, jacobian = parameters.constrain(x)
        scale = np.exp(latent["error_scale"])
        prior = stats.invgamma.logpdf(scale, values["nu"] / 2, scale=values["nu"] / 2)
        scales = Scales.read({"error_scale": scale}, len(scale))
        likelihood = engine.conditionals.density(values, scales, engine.observations.values)
        rest = interpret([], parameters.log_prior(values))() + jacobian
        return rest + (prior + np.log(scale)).sum() + likelihood.sum()

    return density


@each_case(quick=FEW.__contains__, one_in=3)
def test_build_has_the_density_that_fit_samples(case):
    rng = np.random.default_rng(0)
    parameters, density = density_of_fit(case)
    built = Built(case, list(parameters.slices), rng)
    held = ("mu_p", "mu_q", "mu_sparse_scale") if "sparse" in case else ()
    moving = [parameters.owner(place) not in held for place in range(parameters.size)]

    def numbers_of_fit(numbers):
        return parameters.unconstrain(parameters.fixed | built.values(numbers))

    ours, theirs = [], []
    for _ in range(POINTS):
        numbers = built.first_numbers()
        numbers = numbers + 0.1 * rng.standard_normal(len(numbers))
        latent = built.draw_latent(rng)
        jacobian = log_determinant(lambda u: numbers_of_fit(u)[moving], numbers)
        ours.append(density(numbers_of_fit(numbers), latent) + jacobian)
        theirs.append(built.log_density(*built.arguments(numbers, latent)))
    assert np.isfinite(ours).all() and np.ptp(ours) > 0.01
    assert_allclose(np.diff(theirs), np.diff(ours), rtol=1e-7, atol=1e-5)


@each_case(quick=lambda case: case in FEW and ("GEST" in case or "GaussianSSM" in case))
def test_draws_of_the_built_model_make_a_fit_of_the_same_states(case, tmp_path):
    model = case.shared_model()
    with pilot_at(true_values(case)):
        built = model.build()
    idata, log_densities = draws_by_hand(built, np.random.default_rng(0))
    fit = quietly(model.from_idata, idata)
    engine = fit.source.engine
    draws = fit.source.sample.draws
    for name in engine.parameters.slices:
        assert_allclose(draws[name], idata.posterior[name][0])

    # PyMC's density of each response is given the states that it sampled, if it sampled them all.
    rows = engine.observations.rows
    is_linear = "normal" in case and "exact" in engine.likelihoods
    if engine.joint_density().normals and not is_linear:
        paths = engine.paths(draws, np.random.default_rng(0))
        assert_allclose(
            engine.conditional_density(draws, paths)[:, rows], log_densities, 1e-6, 1e-6
        )
    states = quietly(fit.states)
    for name in set(states.data_vars) & set(idata.posterior.data_vars) - set(engine.parameters):
        if states[name].shape == idata.posterior[name].shape:
            assert_allclose(states[name], idata.posterior[name], 1e-6, 1e-6)

    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(quietly(bg.load(tmp_path / "fit.nc").states), states)
