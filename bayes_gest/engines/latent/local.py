"""Djennad's local estimator: each predictor in turn is fitted as a weighted Gaussian model.

With score u and expected information W, the working response z = eta + u / W is modelled as
eta + noise of variance dispersion / W. Its exact likelihood is maximised over the predictor's
parameters and the dispersion, eta is smoothed, and the cycle repeats until nothing moves.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.inference.likelihood import find_mode, objective_of, uncertainty
from bayes_gest.inference.optimise import Mode, longest_steps, maximise_locally
from bayes_gest.inference.records import Likelihood
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.parameters import POSITIVE, Parameter, Parameters
from bayes_gest.priors import Prior
from bayes_gest.structure import States

_MOST_CYCLES = 200
_SETTLED = 1e-6
_REPLICATES = 200
_REDRAW = 0.1
_DISPERSION = Parameter("dispersion", Prior("HalfFlat"), 1.0, POSITIVE)


class LocalFit(NamedTuple):
    """The estimates, and for each predictor with states their means, covariances and edf."""

    values: dict[str, Array]
    errors: dict[str, Array]
    intervals: dict[str, Array]
    states: dict[str, Array]
    covariances: dict[str, Array]
    edf: float


class _Information:
    """The expected information about each predictor, from simulated responses.

    Once the predictors are close, cycles reweight the same responses, so that they can settle.
    Where the curvature does not depend on the response, as for the Poisson mean, this is exact.
    """

    def __init__(self, structure: Structure, predictors: Values) -> None:
        self.response = structure.response
        rows = structure.response.rows
        at_rows = self._at_rows(predictors)
        arguments = self.response.arguments(self.response.natural(at_rows), rows)
        self.y = self.response.family.random((_REPLICATES, len(rows)), 0, **arguments)
        self.base = self.response.family.log_density(self.y, at_rows, self.response.trials_at(rows))

    def _at_rows(self, predictors: Values) -> Values:
        rows = self.response.rows
        return {k: x[rows] if np.size(x) > 1 else x for k, x in predictors.items()}

    def __call__(self, predictors: Values, name: str) -> Array:
        response = self.response
        rows = self.response.rows
        density, score, hessian = response.family.derivatives(
            self.y, self._at_rows(predictors), [name], response.trials_at(rows)
        )
        ratios = np.exp(density - self.base - (density - self.base).max(axis=0))
        curvature = np.average(-hessian[..., 0, 0], axis=0, weights=ratios)
        squares = np.average(score[..., 0] ** 2, axis=0, weights=ratios)
        # The two estimate the same number, but curvature misses what a kink contributes.
        trusts_curvature = curvature.sum() > 0.5 * squares.sum() and curvature.min() > 0
        information = curvature if trusts_curvature else squares
        result = np.ones(len(response.y))
        result[rows] = information * response.weights_at(rows)
        return result


class _Smoother:
    """The working model of one predictor with states."""

    def __init__(self, part: States, parameters: Parameters) -> None:
        self.part = part
        predictor_parameters = [parameters[item.name] for item in part.predictor.parameters]
        self.parameters = Parameters([*predictor_parameters, _DISPERSION])
        self.mode: Mode | None = None

    def _problem(self, values: Values) -> tuple[Array, LinearSystem]:
        noise = values["dispersion"] / self.weight[:, None]
        y = self.working[:, None] - self.part.predictor.offset(values)
        return y, self.part.system(values)._replace(obs_var=noise)

    def fit(self, working: Array, weight: Array, *, afresh: bool) -> Array:
        """Estimate the parameters, and return the smoothed predictor."""
        self.working = working
        self.weight = weight
        self.objective = objective_of(
            self.parameters,
            Likelihood(
                lambda values: gaussian.run_filter(*self._problem(values)).log_density.sum()
            ),
        )
        if afresh or self.mode is None:
            self.mode = find_mode(self.parameters, self.objective)
        else:
            longest = longest_steps(self.parameters)
            self.mode = maximise_locally(
                self.objective, self.mode.x, self.mode.basis, tolerance=1e-10, longest=longest
            )
        self.values = self.parameters.constrain(self.mode.x)[0]
        y, system = self._problem(self.values)
        self.states = gaussian.smooth_means(system, gaussian.run_filter(y, system))
        return self.part.paths(self.values, self.states)[self.part.predictor.name][:, 0]

    def covariances(self) -> tuple[Array, float]:
        """Return the states' covariances, and the trace of the smoother."""
        y, system = self._problem(self.values)
        cov = gaussian.smooth_covariances(y, system)
        design = self.part.design
        leverages = ((design @ cov) * design).sum(axis=-1) / system.obs_var
        return cov, float(leverages[~np.isnan(y)].sum())


def fit_locally(structure: Structure, parameters: Parameters) -> LocalFit:
    """Cycle through the predictors of one series, starting from constants.

    A rougher start can trap it: the mean chases a few points, and the scale shrinks to meet it.
    """
    response = structure.response
    values = parameters.constrain(parameters.start())[0]
    conditional = Conditional(structure, values, "wide")
    predictors = conditional.named(conditional.prior.means)
    smoothers = {
        name: _Smoother(structure.parts[name].states, parameters) for name in structure.names[::-1]
    }
    taken = {name for smoother in smoothers.values() for name in smoother.parameters}
    others = Parameters(item for item in parameters.values() if item.name not in taken)
    static = objective_of(
        others,
        Likelihood(
            lambda candidate: response.log_density(predictors | structure.static(candidate)).sum()
        ),
    )
    afresh = True
    change = np.inf
    for cycle in range(_MOST_CYCLES):
        if change > _REDRAW:
            information = _Information(structure, predictors)
        change = 0.0
        for name, smoother in smoothers.items():
            weight = information(predictors, name)
            old = predictors[name]
            working = old + response.derivatives(predictors, [name])[1][:, 0] / weight
            working[np.isnan(response.y)] = np.nan
            move = smoother.fit(working, weight, afresh=afresh) - old
            size = np.abs(move).max() / smoother.part.predictor.scale.size[0]
            predictors[name] = old + move / max(1.0, size)
            change = max(change, size)
            values |= smoother.values
        if not np.isfinite(change):
            break
        mode = find_mode(others, static)
        values |= others.constrain(mode.x)[0]
        predictors |= structure.static(values)
        if change < _SETTLED and afresh:
            return _finish(parameters, values, smoothers, uncertainty(others, static, mode))
        # A full search at the end finds an sd that has come to prefer 0, or to leave it.
        afresh = cycle < 2 or change < _SETTLED
    raise NumericalError('The local estimator did not settle. Use method="laplace", or `fit()`.')


def _finish(
    parameters: Parameters,
    values: Values,
    smoothers: Mapping[str, _Smoother],
    static: tuple[dict[str, Array], dict[str, Array], Array],
) -> LocalFit:
    fit = LocalFit({k: np.asarray(values[k]) for k in parameters}, *static[:2], {}, {}, 0.0)
    for name, smoother in smoothers.items():
        assert smoother.mode is not None
        errors, intervals, _ = uncertainty(smoother.parameters, smoother.objective, smoother.mode)
        fit.errors.update(errors)
        fit.intervals.update(intervals)
        fit.states[name] = smoother.states
        fit.covariances[name], edf = smoother.covariances()
        fit = fit._replace(edf=fit.edf + edf)
    return fit
