"""The expected value of a response on its column's scale, even if the formula transforms it."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.data import Table
from bayes_gest.families import Family
from bayes_gest.structure import Engine
from bayes_gest.structure.forecasting.emissions import Emission, ResponseFamily, UncheckedNormal
from bayes_gest.terms.expressions import Evaluator, Expression, apply, undo
from bayes_gest.terms.transforms import untransformed

type Inverse = Callable[[Array], Array]
"""Takes values (S, rows) of a response to those of its column."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_EDGES = np.sinh(np.linspace(-4.0, 4.0, 65))
"""Cells in standard deviations from the mean: an eighth of one wide there, and out to 27."""
_FAR = 600.0
"""So far above its mean, the exponential of a response can still be held."""


class OwnScale:
    """One response of an engine. ``column`` is None if it is shown as the formula writes it."""

    def __init__(self, engine: Engine, index: int) -> None:
        self.index = index
        self.response = response = engine.parts["mu"].predictor.responses[index]
        table = engine.observations.table
        solved = None
        if len(response.columns) == 1:
            solved = untransformed(response, table, engine.observations.values[None, :, index])
        is_new = solved is not None and solved[0] not in engine.observations.names
        self.column = response.columns[0] if is_new else None
        self.name = self.column or response.text

    def inverse(self, table: Table, rows: Array, forecast: Array | None = None) -> Inverse:
        """Return the inverse at some rows. Lags read the data, and then the ``forecast``."""
        column = self.column
        if column is None:
            return np.asarray
        observed = table.numbers(column)
        history = observed[None]
        if forecast is not None and self.response.lags() != {(column, 0)}:
            first = len(table) - forecast.shape[1]
            later = untransformed(self.response, table, forecast[..., self.index], first)
            history = np.repeat(history, len(forecast), axis=0)
            history[:, first:] = np.nan if later is None else later[1]

        @cache
        def known(expression: Expression, lag: int = 0) -> Array:
            if not expression.columns:
                return Evaluator(table).values(expression, rows, lag)
            if expression.operation == "lag":
                return known(expression.operands[0], lag + expression.value)
            if expression.operation != "column":
                return apply(expression.operation, [known(x, lag) for x in expression.operands])
            earlier = table.before(rows, lag)
            is_found = (earlier >= 0) & (table.steps[earlier] == table.steps[rows] - lag)
            return np.where(is_found, history[:, earlier], np.nan)

        return lambda values: np.asarray(undo(self.response, column, values, known, observed))

    def of_series(self, emission: Emission) -> Emission:
        """Keep this response's parameters, (S, rows)."""
        parameters = {
            name: values[..., min(self.index, values.shape[-1] - 1)]
            for name, values in emission.parameters.items()
        }
        return emission._replace(parameters=parameters)

    def cost(self, engine: Engine) -> int:
        """Return roughly how many plain means take as long as one of `expected`."""
        if self.column is None:
            return 1
        if engine.response is None or engine.response.family.name == "normal":
            return 1 if self.is_plain_log else len(_NODES)
        return 10 if self.response.operation in ("log", "sqrt") else len(_EDGES)

    @property
    def is_plain_log(self) -> bool:
        """Whether the response is the logarithm of its column."""
        response = self.response
        return response.operation == "log" and response.operands[0].operation == "column"


def centre(emission: Emission) -> Array:
    """Return the mean, or ``mu`` where the tails are too heavy to have one."""
    mean = np.asarray(emission.distribution.mean(**emission.parameters))
    if np.isfinite(mean).all():
        return mean
    return np.where(np.isfinite(mean), mean, emission.parameters["mu"])


@np.errstate(all="ignore")
def has_mean(emission: Emission, inverse: Inverse) -> bool:
    """Tell whether the inverse has a mean. The exponential of a t variable does not."""
    family = emission.distribution
    if not isinstance(family, Family) or family.discrete:
        return True
    far = centre(emission) + _FAR
    log_size = np.log(np.abs(inverse(far)))
    is_exponential = log_size > _FAR / 2
    if not is_exponential.any():
        return True
    return not (is_exponential & (family.logpdf(far, **emission.parameters) + log_size > 0)).any()


@np.errstate(all="ignore")
def expected(emission: Emission, inverse: Inverse, *, is_plain_log: bool = False) -> Array:
    """Return the mean (S, rows) of the inverse of a response."""
    distribution, parameters = emission
    mean = centre(emission)
    if isinstance(distribution, UncheckedNormal):
        sd = parameters["sigma"]
        if is_plain_log:
            return np.asarray(np.exp(mean + sd**2 / 2))
        terms = (
            weight * inverse(mean + sd * z) for z, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        return np.asarray(sum(terms))
    at_mean, *above = (inverse(mean + step) for step in range(4))
    curvature = above[1] - 2 * above[0] + at_mean
    tolerance = 1e-11 * np.abs(above[2])
    if not (np.abs(above[0] - 2 * at_mean + inverse(mean - 1.0)) > tolerance).any():
        return at_mean
    variance = distribution.variance(**parameters)
    is_quadratic = not (np.abs(above[2] - 2 * above[1] + above[0] - curvature) > tolerance).any()
    if is_quadratic and not np.any(distribution.cdf_below(0.0, **_first_draws(parameters))):
        return np.asarray(at_mean + curvature * variance / 2)  # A root is undone by a square.

    sd = np.where(np.isfinite(variance), np.sqrt(variance), parameters.get("sigma", 1.0))
    others = {name: x for name, x in parameters.items() if name != "mu"}
    if not (_is_location(distribution) and all((x == x[:, :1]).all() for x in others.values())):
        return _by_cells(_cells(emission, mean, sd), mean, inverse)
    # Every row has the errors of the first.
    first_row = emission._replace(parameters={name: x[:, :1] for name, x in parameters.items()})
    cells = _cells(first_row, mean[:, :1], sd[:, :1])
    if is_plain_log:
        return np.asarray(at_mean * _by_cells(cells, np.zeros((len(mean), 1)), np.exp))
    return _by_cells(cells, mean, inverse)


def _first_draws(parameters: Values) -> Values:
    return {name: values[:1] for name, values in parameters.items()}


def _is_location(distribution: ResponseFamily) -> bool:
    """Tell whether ``mu`` only shifts a distribution, as it does any of ours on the whole line."""
    if not isinstance(distribution, Family) or distribution.custom:
        return False
    return bool(distribution.support.lower == distribution.bounds("mu")[0] == -np.inf)


def _cells(emission: Emission, mean: Array, sd: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each cell's exact probability, and how far its middle is from the mean."""
    below = np.zeros(mean.shape)
    for lower, upper in pairwise(_EDGES):
        cdf = emission.distribution.cdf(mean + sd * upper, **emission.parameters)
        yield cdf - below, sd * (lower + upper) / 2
        below = cdf


def _by_cells(cells: Iterable[tuple[Array, Array]], mean: Array, inverse: Inverse) -> Array:
    """Integrate the inverse by the midpoint rule."""
    total = np.zeros(mean.shape)
    moment = np.zeros(mean.shape)
    for probability, middle in cells:
        total += np.where(probability > 0, probability * inverse(mean + middle), 0.0)
        moment += probability * middle
    # The cells' own mean is a little off, most of all beside an edge or an atom.
    return np.asarray(total - (inverse(mean + moment) - inverse(mean)))
