"""A search from many starts at once, for functions with several local maxima."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.stats import qmc

from bayes_gest.arrays import Array
from bayes_gest.inference.optimise import EDGE, Objective
from bayes_gest.inference.stencil import BatchFunction
from bayes_gest.parameters import Parameters

_MOST_STEPS = 100
_STEP = 1e-6
_SAME = 0.03
_BUDGET = 3e6
"""The microseconds that a search may take, by `Objective.cost`."""
_MOST_STARTS = 64
"""The limit on scattered starts, however cheap the function is."""
_MOST_DIFFERENCES = 32
"""With more parameters than this, a gradient is quicker than a difference in each."""


def may_be_zero(parameters: Parameters) -> Array:
    """Mark the unconstrained parameters that are logs of something that may be exactly 0."""
    return parameters.by_number("closed") > 0


class Coordinates:
    """The coordinates of a search: unconstrained parameters in units of a plausible step.

    With ``folded``, each edge of a range lies at a finite point, beyond which the range is
    reflected. A likelihood is flat in a log or a logit near an edge, which stalls a search there.
    """

    def __init__(self, parameters: Parameters, *, folded: bool) -> None:
        self.unit = parameters.scale()
        self.origin = parameters.start()
        self.ends = parameters.by_number("ends") * folded
        self.zero = may_be_zero(parameters) & folded

    def unconstrained(self, points: Array) -> Array:
        """Map points (..., size) to unconstrained parameters."""
        with np.errstate(all="ignore"):
            sd = self.origin + np.log(0.3 * np.maximum(np.abs(np.sinh(points)), 1e-9))
            between = self.ends * np.arctanh(np.sin(points) * (1 - 1e-9))
        return np.where(self.zero, sd, np.where(self.ends > 0, between, points * self.unit))

    def slopes(self, points: Array) -> Array:
        """Return the derivative of each unconstrained parameter in its own coordinate."""
        with np.errstate(all="ignore"):
            sd = 1 / np.tanh(np.where(np.abs(points) < 1e-9, 1e-9, points))
            between = self.ends / np.cos(points)
        return np.where(self.zero, sd, np.where(self.ends > 0, between, self.unit))

    def points(self, unconstrained: Array) -> Array:
        """Invert `unconstrained`."""
        with np.errstate(all="ignore"):
            sd = np.arcsinh(np.exp(unconstrained - self.origin) / 0.3)
            between = np.arcsin(np.tanh(unconstrained / self.ends))
        return np.where(self.zero, sd, np.where(self.ends > 0, between, unconstrained / self.unit))


def _structural(parameters: Parameters) -> Array:
    """Mark the unconstrained parameters that are not coefficients of a regression."""
    marks = [np.full(p.size, bool(len(p.other_starts))) for p in parameters.free]
    return np.asarray(parameters.by_number("is_bounded") + np.concatenate(marks) > 0)


def scatter(parameters: Parameters, x: Array, count: int) -> Array:
    """Spread starts evenly over the ranges, edges included.

    Coefficients have several maxima only under heavy tails or feedback, so where other parameters
    shape the model, they stay as in ``x`` in every second start.
    """
    structural = _structural(parameters)
    ends = parameters.by_number("ends")
    uniform = np.empty((count, len(x)))
    uniform[:, np.argsort(~structural, kind="stable")] = qmc.Halton(len(x), rng=0).random(count)
    start = parameters.start()
    steps = parameters.scale() * (4 * uniform - 2)
    points = np.where(may_be_zero(parameters), start + 6 * uniform - 4.5, start + steps)
    points = np.where(ends > 0, ends * np.arctanh(0.99 * np.cos(np.pi * uniform)), points)
    moves_coefficients = (np.arange(count) % 2 == 1) | (not structural.any())
    return np.where(structural, points, x + 2 * steps * moves_coefficients[:, None])


def _cancelling(parameters: Parameters, x: Array) -> Array:
    """Return starts at which an MA polynomial all but cancels an AR one near the unit circle.

    The likelihood is finite there, and has narrow maxima that stand for a drift or a fixed wave.
    """
    found = [np.zeros((0, len(x)))]
    for item in parameters.free:
        if item.cancels not in parameters.slices:
            continue
        pair = [parameters[name] for name in (str(item.cancels), item.name)]
        ends = [parameters.domains[polynomial.name].ends for polynomial in pair]
        order = min(2, *(polynomial.size for polynomial in pair))
        grids = [(0.997, 0.8, 0.0, -0.8, -0.997), (0.997, 0.0, -0.8, -0.997)]
        if order == 1:
            grids = [(0.997, -0.997)]
        partials = np.arctanh([point for point in product(*grids) if max(np.abs(point)) > 0.9])
        starts = np.tile(x, (len(partials), 1))
        # With one lag, x is a logit of theta itself, which cancels phi when it is -phi.
        ma_factor = 0.75 * (-2 if ends[1] == 2 else 1)
        for polynomial, factor in zip(pair, [ends[0], ma_factor], strict=True):
            first = parameters.slices[polynomial.name].start
            starts[:, parameters.slices[polynomial.name]] = 0.0
            starts[:, first : first + order] = factor * partials
        found.append(starts)
    return np.concatenate(found)


def _faces(parameters: Parameters, x: Array) -> Array:
    """Return starts with each standard deviation in turn at 0, and none of the others there."""
    zero = may_be_zero(parameters)
    start = parameters.start()
    lifted = np.where(zero, np.maximum(x, start - 3.5), x)
    return np.where(np.eye(len(x), dtype=bool), start - EDGE, lifted)[zero & (x > start - 10)]


def _corners(objective: Objective, parameters: Parameters, x: Array) -> list[Array]:
    """Return starts at which each standard deviation in turn explains nearly everything.

    That of a slope can then be tens of times its usual start, which no other start comes near.
    """
    zero = may_be_zero(parameters)
    start = parameters.start()
    found = []
    for alone in np.eye(len(x), dtype=bool)[zero]:
        sizes = start + np.arange(-1.0, 7.0)[:, None]
        trials = np.where(alone, sizes, np.where(zero, start - 1.5, x))
        found.append(trials[[np.argmax(objective.at_each(trials))]])
    return found


def _scan(objective: Objective, parameters: Parameters, x: Array) -> Array:
    """Return the highest local maxima along each parameter's other starts, element by element."""
    found = [np.zeros((0, len(x)))]
    for item in parameters.free:
        if len(item.other_starts) < 8:
            continue
        grid = np.array([parameters.start(**{item.name: other}) for other in item.other_starts])
        for place in np.r_[parameters.slices[item.name]]:
            trials = np.where(np.arange(len(x)) == place, grid, x)
            values = np.pad(objective.at_each(trials), 1, constant_values=-np.inf)
            peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
            found.append(trials[peaks[np.argsort(-values[peaks + 1])[:5]]])
    return np.concatenate(found)


def _beyond_a_valley(function: BatchFunction, best: Array, others: Array, count: int) -> Array:
    """Keep the highest few points from which a straight path to ``best`` goes down on its way."""
    values = function(others)
    order = np.argsort(-values)[: min(int(np.isfinite(values).sum()), 3 * count)]
    others = others[order]
    fractions = np.array([0.25, 0.5, 0.75])[:, None, None]
    between = function(np.concatenate(others + fractions * (best - others))).reshape(3, -1)
    falls = np.diff(np.vstack([values[order], between]), axis=0).min(axis=0, initial=0.0) < -0.01
    return np.asarray(others[falls][:count])


def explore(
    objective: Objective,
    parameters: Parameters,
    x: Array,
    *,
    folded: bool,
    tolerance: float,
    starts: Array | None = None,
) -> tuple[Array, Array]:
    """Maximise from starts far from the maximum ``x``. Returns the points and values, best first.

    Unless the ``starts`` are given, there are more of them the more parameters shape the model,
    and the cheaper the function is.
    """
    if not len(x):
        return np.zeros((0, len(x))), np.zeros(0)
    coordinates = Coordinates(parameters, folded=folded)
    has_gradient = objective.with_gradient and (not folded or len(x) > _MOST_DIFFERENCES)

    def function(points: Array) -> Array:
        return objective.at_each(coordinates.unconstrained(points))

    def gradients(points: Array, known: Array) -> Array:
        if has_gradient:
            pairs = zip(coordinates.unconstrained(points), coordinates.slopes(points), strict=True)
            return np.array([objective.along(row, np.diag(slopes))[1] for row, slopes in pairs])
        moved = function(np.concatenate(points[:, None] + _STEP * np.eye(len(x))))
        return np.nan_to_num((moved.reshape(points.shape) - known[:, None]) / _STEP, neginf=0.0)

    def maximised(points: Array) -> tuple[Array, Array]:
        maxima, values = ascend(
            function,
            gradients,
            points,
            tolerance,
            lambda u: coordinates.points(coordinates.unconstrained(u)),
        )
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        return coordinates.unconstrained(maxima[order]), values[order]

    if starts is not None:
        return maximised(coordinates.points(starts))
    # Correlations and lag polynomials have far more maxima than variances do.
    wanted = 2 * max(int(_structural(parameters).sum()), 2)
    wanted += 2 * int(np.count_nonzero(parameters.by_number("ends"))) ** 2
    affordable = _BUDGET / (40 * objective.cost * (2 if has_gradient else len(x) + 1))
    count = int(min(wanted * (1.5 if folded else 0.5), affordable, _MOST_STARTS))
    starts = coordinates.points(scatter(parameters, x, max(count, 12)))
    if affordable < min(wanted, 6):
        starts = _beyond_a_valley(function, coordinates.points(x), starts, 2)
    else:
        edges = []
        if folded:
            edges = [_faces(parameters, x), _cancelling(parameters, x)]
            edges += _corners(objective, parameters, x)
        extra = coordinates.points(np.concatenate([x[None], *edges]))[1 : int(affordable)]
        starts = np.concatenate([starts[: max(count, 4)], extra])
    return maximised(np.concatenate([coordinates.points(_scan(objective, parameters, x)), starts]))


@np.errstate(all="ignore")
def ascend(
    function: BatchFunction,
    gradients: Callable[[Array, Array], Array],
    starts: Array,
    tolerance: float,
    unfold: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Run BFGS from every start in step, so that each round evaluates all of them in one call.

    A run that comes close to a higher one stops. ``unfold`` maps mirror images to one point.
    """
    x = starts.copy()
    count, size = starts.shape
    value = function(x) if count else np.zeros(0)
    active = np.flatnonzero(np.isfinite(value))
    gradient = np.zeros(x.shape)
    if len(active):
        gradient[active] = gradients(x[active], value[active])
    inverse_hessian = np.eye(size) * 0.3 / (np.abs(gradient).max(axis=1) + 1e-9)[:, None, None]
    step_size = np.ones(count)
    fresh = np.ones(count, bool)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        step = (inverse_hessian[active] @ gradient[active, :, None])[..., 0]
        step *= (step_size[active] / np.maximum(np.abs(step).max(axis=1), 1.0))[:, None]
        gain = function(x[active] + step) - value[active]
        improved = gain > 1e-4 * (step * gradient[active]).sum(axis=1)
        step_size[active] = np.where(improved, 1.0, 0.25 * step_size[active])
        continuing = step_size[active] > 1e-4
        moved = active[improved]
        step = step[improved]
        if len(moved):
            x[moved] = x[moved] + step
            value[moved] = value[moved] + gain[improved]
            new_gradient = gradients(x[moved], value[moved])
            change = gradient[moved] - new_gradient
            inverse_hessian[moved] = _bfgs_update(
                inverse_hessian[moved], step, change, fresh[moved]
            )
            gradient[moved] = new_gradient
            fresh[moved] = False
            gain_left = (new_gradient[:, None] @ inverse_hessian[moved] @ new_gradient[..., None])[
                :, 0, 0
            ]
            continuing[improved] = np.maximum(gain[improved], gain_left) > tolerance
        unfolded = unfold(x)
        near = np.abs(unfolded[active, None] - unfolded).max(axis=2) < _SAME
        active = active[continuing & ~(near & (value > value[active, None])).any(axis=1)]
    return x, value


def _bfgs_update(inverse: Array, step: Array, change: Array, fresh: Array) -> Array:
    """Apply the BFGS update to inverse Hessians. Where the function was convex, steps grow."""
    product = (step * change).sum(axis=1)[:, None, None]
    first = product / (change**2).sum(axis=1)[:, None, None] * np.eye(step.shape[1])
    old = np.where(fresh[:, None, None], first, inverse)
    image = old @ change[:, :, None] / product
    column = step[:, :, None]
    weight = (1 + change[:, None] @ image) / product
    new = old + column * (weight * column - image).mT - image * column.mT
    return np.where(product > 0, new, 2 * inverse)
