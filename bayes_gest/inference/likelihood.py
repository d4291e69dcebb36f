"""Maximum likelihood, with standard errors from the Hessian on the unconstrained scale."""

import numpy as np
import pytensor.tensor as pt
from scipy.stats import norm

from bayes_gest.arrays import Array, interpret
from bayes_gest.errors import ConvergenceWarning, NumericalError, warn
from bayes_gest.inference.multistart import explore, may_be_zero
from bayes_gest.inference.optimise import EDGE, Mode, Objective, best_start, climb, longest_steps
from bayes_gest.inference.records import Likelihood, Maximum
from bayes_gest.parameters import Interval, Parameters

_GAIN = 1e-7
# exp() of this is exactly 0, and unlike minus infinity it can be added to and scaled.
_ZERO = -1e4
_CRITICAL = float(norm.ppf(0.975))


def objective_of(parameters: Parameters, likelihood: Likelihood) -> Objective:
    """Return the log-likelihood as a function of the free numbers."""
    objective = Objective(
        lambda x: likelihood.evaluate(parameters.constrain(x)[0]),
        cost=likelihood.cost,
        tolerance=likelihood.tolerance,
    )
    if (many := likelihood.many) is not None:
        objective = objective._replace(many=lambda rows: many(parameters.draws_at(rows)))
    # A graph run through NumPy takes about as long as this, however short the series.
    differences_are_quicker = many is not None and 2 * parameters.size * likelihood.cost < 2000
    if likelihood.graph is None or not parameters.size or differences_are_quicker:
        return objective
    free = pt.tensor("free", shape=(parameters.size,))
    total = likelihood.graph(parameters.constrain(free)[0])
    gradient = pt.grad(total, free, disconnected_inputs="ignore")
    return objective._replace(with_gradient=interpret([free], [total, gradient]))


def find_highest(parameters: Parameters, objective: Objective, *, exact: bool) -> Mode:
    """Maximise from the usual start, and from others all over the parameters' ranges.

    An approximation that never stops rising has broken down there, and so that start is dropped.
    """
    mode = find_mode(parameters, objective)
    x = np.where(mode.x == _ZERO, parameters.start() - EDGE, mode.x)
    ends, heights = explore(objective, parameters, x, folded=True, tolerance=3e-4)
    for end, height in zip(ends[:2], heights, strict=False):
        if height > mode.value + 1e-4:
            other = find_mode(parameters, objective, end)
            mode = max(mode, other, key=lambda own: (exact or own.converged, own.value))
    return mode


def find_mode(parameters: Parameters, objective: Objective, origin: Array | None = None) -> Mode:
    """Maximise, allowing for standard deviations whose best value is 0.

    The likelihood is flat in the log of a small standard deviation, so an optimiser neither reaches
    0 nor leaves its neighbourhood. Each is therefore tried at 0, and over a grid of sizes.
    """
    origin = best_start(objective, parameters) if origin is None else origin
    steps, longest = parameters.steps(), longest_steps(parameters)
    sds, start = np.flatnonzero(may_be_zero(parameters)).tolist(), parameters.start()

    def search(x: Array, tolerance: float) -> Mode:
        moving = x != _ZERO
        return climb(objective, x, steps[:, moving], tolerance=tolerance, longest=longest)

    def moved(x: Array, index: int, value: float) -> Array:
        return np.where(np.arange(len(x)) == index, value, x)

    rough = max(1e-4, objective.tolerance)
    mode = search(origin, rough)
    for _ in range(2 * len(sds)):
        grid = np.log(10.0) * np.arange(-4, 1.1, 0.5)
        trials = [moved(mode.x, i, start[i] + shift) for i in sds for shift in grid]
        heights = objective.at_each(np.array(trials))
        if max(heights) < mode.value + 1e-4:
            break
        mode = search(trials[int(np.argmax(heights))], rough)
    for _ in range(2):
        x = mode.x
        for index in sds:
            if objective.at(moved(x, index, _ZERO)) >= objective.at(x) - _GAIN:
                x = moved(x, index, _ZERO)
        if x is mode.x:
            mode = climb(objective, x, mode.basis, tolerance=objective.tolerance, longest=longest)
        else:
            mode = search(x, objective.tolerance)
    return mode


def maximise(
    parameters: Parameters, likelihood: Likelihood, method: str, origin: Array | None = None
) -> Maximum:
    """Find the maximum likelihood estimates. Priors play no part, but fixed values hold.

    A model that has made its own search gives the ``origin`` that it found.
    """
    objective = objective_of(parameters, likelihood)
    mode = None if origin is None else find_mode(parameters, objective, origin)
    if mode is None and likelihood.rough is not None:
        rough = find_highest(parameters, objective_of(parameters, likelihood.rough), exact=False)
        if rough.converged:
            longest = longest_steps(parameters)
            mode = climb(objective, rough.x, rough.basis, tolerance=1e-7, longest=longest)
    mode = mode or find_highest(parameters, objective, exact=likelihood.exact)
    if not np.isfinite(mode.value):
        raise NumericalError(
            f"The likelihood cannot be computed at the starting values. {likelihood.advice}"
        )
    if not mode.converged:
        slopes = objective.along(mode.x, mode.basis)[1]
        if not slopes @ slopes < 1e-3 or not np.isfinite(objective.along(mode.x, mode.basis)[0]):
            name = parameters.owner(np.abs(mode.basis @ slopes / parameters.scale()).argmax())
            raise NumericalError(
                f"The likelihood has no maximum that could be found: it was still rising in "
                f"`{name}`, which `priors` can fix. {likelihood.advice}"
            )
    found = parameters.constrain(mode.x)[0]
    values = {name: np.asarray(found[name]) for name in parameters}
    error = likelihood.error(values) if likelihood.error else 0.0
    check_monte_carlo(error)
    return Maximum(values, mode.value, method, *uncertainty(parameters, objective, mode), error)


def check_monte_carlo(error: float) -> None:
    """Warn of an importance sample that rests on a few paths."""
    if error > 0.3:
        warn(
            f"The log-likelihood has a Monte Carlo error of at least {error:.2g}: a few sampled "
            'paths carry nearly all the weight. Use method="laplace", or `fit()`.',
            ConvergenceWarning,
        )


def uncertainty(
    parameters: Parameters, objective: Objective, mode: Mode
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Return standard errors by the delta method, intervals, and the free numbers' covariance."""
    sizes, directions = np.linalg.eigh(objective.curvature(mode.x, mode.basis))
    # `climb` scaled every curved direction to 1, so these are the flat ones.
    flat = sizes < 1e-2
    root = mode.basis @ directions[:, ~flat] / np.sqrt(sizes[~flat])
    loose = np.abs(mode.basis @ directions[:, flat] / parameters.scale()[:, None])
    unknown = ~mode.basis.any(axis=1) | (loose > 0.1 * loose.max(axis=0, initial=0.0)).any(axis=1)
    errors, intervals = {}, {}
    for item in parameters.free:
        place = parameters.slices[item.name]

        def value(x: Array, name: str = item.name) -> Array:
            return np.asarray(parameters.constrain(x)[0][name])

        slopes = (value(mode.x + 1e-4 * root.T) - value(mode.x - 1e-4 * root.T)) / 2e-4
        error = np.sqrt((slopes**2).sum(axis=0))
        if isinstance(item.domain, Interval):
            reach = np.zeros(len(mode.x))
            reach[place] = _CRITICAL * np.linalg.norm(root[place], axis=1)
            ends = np.sort([value(mode.x - reach), value(mode.x + reach)], axis=0)
            if item.name in parameters.jointly:
                ends = item.domain.around(value(mode.x), _CRITICAL * error)
            elif item.name in parameters.centred:  # a standard deviation: even on the log scale
                sd = value(mode.x)
                ends = np.exp(item.domain.around(np.log(sd), _CRITICAL * error / sd))
            missing = unknown[place].reshape(item.shape)
        else:
            ends = item.domain.around(value(mode.x), _CRITICAL * error)
            missing = item.domain.sharing(unknown[place], item.shape)
        errors[item.name] = np.where(missing, np.nan, error)
        intervals[item.name] = np.where(missing, np.nan, ends)
    if flat.any():
        places = np.flatnonzero(unknown & mode.basis.any(axis=1)).tolist()
        names = dict.fromkeys(f"`{parameters.owner(index)}`" for index in places)
        warn(
            f"The likelihood is flat in {', '.join(names)}, so there is no standard error: the "
            "best value is at the edge of its range, or the data say nothing about it.",
            ConvergenceWarning,
        )
    return errors, intervals, root @ root.T
