"""The maximised log-likelihood and the number of parameters from which AIC and BIC are made.

The starting values of diffuse states are parameters here, as they are for WAIC. Integrating them
out under a flat prior would make a model's score depend on whether an effect is written as a state
or as a coefficient.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.errors import NumericalError
from bayes_gest.inference.optimise import Objective, bfgs
from bayes_gest.inference.population import marginal_problem, shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.parameters import Parameters
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised
from bayes_gest.structure import Engine

# exp() of minus this is exactly 0, and unlike infinity it can be added to.
_INFINITY_STAND_IN = 1e4
_COSTLY_METHODS = ("importance", "gaussian_sum", "particles", "filter", "quadrature")
"""The likelihoods that are too slow, or too rough, to maximise a second time."""


class Information(NamedTuple):
    """A maximum of the log-likelihood of some ``times``, over so many ``parameters``."""

    log_likelihood: float
    parameters: int
    times: int

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.log_likelihood + 2 * self.parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return -2 * self.log_likelihood + self.parameters * float(np.log(self.times))


def information(source: Maximised, rows: Array) -> Information:
    """Maximise the sum of log p(y[t] | y[:t]) over some observed rows.

    The other observations still inform the filter.
    """
    source = _of_response(source)
    engine = source.engine
    maximum = source.maximum
    is_whole = len(rows) == len(engine.observations.rows)
    start_count = engine.count_starts()
    if is_whole and not start_count:
        log_likelihood = maximum.log_likelihood
    elif engine.start_volume(maximum.values) is None:
        log_likelihood = _maximum_by_filter(source, rows, start_count)
    elif is_whole and maximum.method in _COSTLY_METHODS:
        log_likelihood = _maximum_by_curvature(source)
    elif is_whole or engine.observations.is_panel:
        log_likelihood = _maximum_by_volume(source, rows, has_starts=bool(start_count))
    else:
        log_likelihood = _maximum_by_filter(source, rows, start_count)
    if not np.isfinite(log_likelihood):
        raise NumericalError(
            "With no noise, the states' starting values fit the first observations exactly. So the "
            "likelihood has no bound, and there is no AIC or BIC. Compare fits by WAIC."
        )
    return Information(
        float(log_likelihood), engine.parameters.marginal_size + start_count, len(rows)
    )


def _of_response(source: Maximised) -> Maximised:
    """Hold the parameters of imputed covariates, which come last, at their estimates."""
    maximum = source.maximum
    held = copy.copy(source)
    held.engine = source.engine.given_covariates(maximum.values)
    if maximum.covariance is not None and held.engine is not source.engine:
        size = held.engine.parameters.marginal_size
        held.maximum = maximum._replace(covariance=maximum.covariance[:size, :size])
    return held


def _start_volume(engine: Engine, values: Values) -> float:
    volume = engine.start_volume(values)
    assert volume is not None
    return volume


def _maximum_by_volume(source: Maximised, rows: Array, *, has_starts: bool) -> float:
    """Maximise over the static parameters, with the starting values profiled out in closed form."""
    engine = source.engine
    maximum = source.maximum
    left_out = np.setdiff1d(engine.observations.rows, rows)
    if len(left_out) and has_starts:
        # A panel's rows of one time are not independent given the past, so these are left out.
        engine = engine.on(engine.observations.table.without(left_out))
    if len(left_out) and not has_starts:
        joint = engine.likelihood_of(rows)
    else:
        choices = engine.likelihoods
        joint = choices["exact" if "exact" in choices else "laplace"]()
    parameters, likelihood = marginal_problem(engine.parameters, joint, maximum.values)

    def profiled(unconstrained: Array) -> float:
        values = parameters.constrain(unconstrained)[0]
        if not has_starts:
            return likelihood.evaluate(values)
        return likelihood.evaluate(values) - _start_volume(engine, values)

    return _maximise_near(Objective(profiled), *_near_estimate(parameters, source))[1]


def _maximum_by_curvature(source: Maximised) -> float:
    """Profile out the starting values, with the log-likelihood taken as quadratic at its mode."""
    parameters = shared_parameters(source.engine.parameters, source.maximum.values)
    origin, basis = _near_estimate(parameters, source)

    def profiled(step: Array) -> float:
        values = parameters.constrain(origin + basis @ step)[0]
        quadratic = source.maximum.log_likelihood - float(step @ step) / 2
        return quadratic - _start_volume(source.engine, values)

    size = basis.shape[1]
    return _maximise_near(Objective(profiled), np.zeros(size), np.eye(size))[1]


def _maximum_by_filter(source: Maximised, rows: Array, start_count: int) -> float:
    """Maximise the one-step densities over the static parameters and the starting values."""
    parameters = source.engine.parameters
    origin, basis = _near_estimate(parameters, source)
    copies = Sample.repeat(source.maximum.values, 2 * start_count + 40)
    starts = source.engine.starts(copies.draws, source.rng("starts"))
    for values in starts.values():
        origin = np.concatenate([origin, values.mean(axis=0)])
        basis = block_diag(basis, square_root(np.atleast_2d(np.cov(values.T))))
    ends = np.cumsum([parameters.size, *(values.shape[1] for values in starts.values())])

    def draws_at(points: Array) -> Draws:
        static, *given = np.split(points, ends[:-1], axis=1)
        return parameters.draws_at(static) | dict(zip(starts, given, strict=True))

    def totals_by(engine: Engine) -> Callable[[Array], Array]:
        return lambda points: engine.one_step_density(draws_at(points))[:, rows].sum(axis=1)

    # The search takes the cheapest filter, and the answer one that has been checked.
    totals = totals_by(source.engine)
    best, _ = _maximise_near(Objective(lambda x: totals(x[None])[0], many=totals), origin, basis)
    checked = source.engine.resolved(draws_at(best[None])).engine
    with np.errstate(all="ignore"):
        return float(np.fmax.reduce(totals_by(checked)(np.array([origin, best]))))


def _near_estimate(parameters: Parameters, source: Maximised) -> tuple[Array, Array]:
    """Return the unconstrained estimate, and a basis of steps of one standard error.

    A parameter on the edge of its range takes no step.
    """
    unconstrained = parameters.unconstrain(source.maximum.values)
    covariance = source.maximum.covariance
    basis = parameters.steps() if covariance is None else square_root(covariance)
    basis = basis * np.isfinite(unconstrained)[:, None]
    return np.nan_to_num(
        unconstrained, posinf=_INFINITY_STAND_IN, neginf=-_INFINITY_STAND_IN
    ), basis[:, basis.any(axis=0)]


def _maximise_near(objective: Objective, origin: Array, basis: Array) -> tuple[Array, float]:
    """Find the maximum beside a point that is within a few columns of ``basis`` of it."""
    return bfgs(objective, origin, basis, least_slope=2e-3)
