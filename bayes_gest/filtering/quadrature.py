"""Integrate one observation's density over Gaussian predictors, for many Gaussians at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from bayes_gest import families
from bayes_gest.arrays import Array
from bayes_gest.filtering.noise import ScaleFloor, spike_width
from bayes_gest.filtering.tails import row_log_density
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.mixture.grids import move_grids, relative_masses
from bayes_gest.structure.response import Response

_MOST_REFINEMENTS = 60
_ROOT_2PI = np.sqrt(2 * np.pi)
# In standard deviations: how far the graded rule reaches, and where its steps stop growing.
_REACH = 5.5
_FARTHEST = 12.0
_BEND = 2.0
# A rounding interval that spans at most _NARROW standard deviations of the mean is integrated by
# Gauss-Legendre quadrature over _POINTS exact values.
_NARROW = 2.5
_POINTS = 3
_INTERVAL_COST = 20
"""About how many exact densities cost as much as an interval's probability."""
_TAIL_COST = 10
_LARGEST_LOG = 700.0

type Elements = Array | slice
type Integrand = Callable[[Sequence[Array], Elements], Sequence[Array]]
"""Gives the log-density on a grid, then the mean and variance of any axis that it integrated."""


@cache
def hermite_rule(count: int) -> tuple[Array, Array]:
    """Return nodes and weights for the standard normal; evenly spaced ones if there are many."""
    if count > 50:
        nodes = np.linspace(-6.5, 6.5, count)
        weights = np.exp(-0.5 * nodes**2)
    else:
        nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def graded_rule(spike: Array, width: Array, count: int) -> tuple[Array, Array]:
    """Return nodes (count, N) and log weights for the standard normal, crowded about a spike.

    It is the trapezoid rule in u, for x = spike + c asinh(width sinh(u) / c). The steps grow
    geometrically from the spike's width, as a heavy tail needs, until they are even.
    """
    ratio = width / _BEND
    ends = np.minimum(-_REACH - spike, -2.5), np.maximum(_REACH - spike, 2.5)
    low, high = (np.arcsinh(np.sinh(end / _BEND) / ratio) for end in ends)
    step = (high - low) / (count - 1)
    growth = np.exp(low + step * np.arange(count)[:, None])
    sinh = 0.5 * ratio * (growth - 1 / growth)
    x = spike + _BEND * np.arcsinh(sinh)
    slope = (growth + 1 / growth) / np.sqrt(1 + sinh**2)
    return x, np.log(slope * (0.5 * width * step / _ROOT_2PI)) - 0.5 * x**2


def on_axis(values: Array, axis: int, k: int) -> Array:
    """Shape a rule's values for a grid of k axes followed by an axis of Gaussians."""
    return values.reshape([-1 if i == axis else 1 for i in range(k + 1)])


class Prediction(NamedTuple):
    """The predictors at one time: ``centre + root @ x`` for standard normal x, N times over."""

    t: Any
    """The time, or each Gaussian's."""
    names: Sequence[str]
    static: dict[str, Array]
    centre: Array
    root: Array

    def times(self, chosen: Elements) -> Any:
        """Return the time of some Gaussians."""
        return self.t[chosen] if np.ndim(self.t) else self.t

    def at(self, x: Sequence[Array], chosen: Elements = slice(None)) -> dict[str, Array]:
        """Return every predictor on a grid of x, whose later axes are 0 if they are left out."""
        result = {name: value[chosen] for name, value in self.static.items()}
        for i, name in enumerate(self.names):
            result[name] = self.centre[i, chosen]
            for j in range(min(i + 1, len(x))):
                result[name] = result[name] + self.root[i, j, chosen] * x[j]
        return result

    def take(self, chosen: Elements) -> "Prediction":
        """Keep some of the Gaussians."""
        static = {name: value[chosen] for name, value in self.static.items()}
        centre = self.centre[:, chosen]
        root = self.root[:, :, chosen]
        return Prediction(self.times(chosen), self.names, static, centre, root)

    def given(self, x: Sequence[Array], chosen: Elements) -> tuple["Prediction", tuple[int, ...]]:
        """Return the last predictor at each point of a grid of the others, and the grid's shape."""
        known = self.at(x, chosen)
        sd = self.root[-1, -1, chosen]
        shape = np.broadcast_shapes(sd.shape, *(nodes.shape for nodes in x))
        flat = {name: np.broadcast_to(value, shape).ravel() for name, value in known.items()}
        centre = flat.pop(self.names[-1])[None]
        root = np.broadcast_to(sd, shape).reshape(1, 1, -1)
        t = np.broadcast_to(self.t[chosen], shape).ravel() if np.ndim(self.t) else self.t
        return Prediction(t, self.names[-1:], flat, centre, root), shape


class Update(NamedTuple):
    """The density (N,) of an observation, and the posterior mean (k, N) and covariance of x."""

    log_density: Array
    mean: Array
    cov: Array

    @classmethod
    def empty(cls, k: int, count: int) -> "Update":
        """Return one to be filled in."""
        return cls(np.empty(count), np.empty((k, count)), np.empty((k, k, count)))

    @classmethod
    def uninformed(cls, k: int, count: int) -> "Update":
        """Return that of no observation."""
        cov = np.repeat(np.eye(k)[:, :, None], count, axis=2)
        return cls(np.zeros(count), np.zeros((k, count)), cov)

    def put(self, chosen: Elements, other: "Update") -> None:
        """Fill in some of the Gaussians."""
        for whole, part in zip(self, other, strict=True):
            whole[..., chosen] = part


class Quadrature:
    """Gauss-Hermite rules with ``counts`` nodes, moved to where the posterior is.

    With ``graded`` nodes as well, the last predictor is integrated apart at each point of the
    others. Its likelihood may then be a spike with heavy tails, of a width that the others set.
    """

    def __init__(self, response: Response, counts: Sequence[int], graded: int = 0) -> None:
        self.response = response
        self.counts = tuple(counts)
        self.graded = graded
        self.evaluations = 0

    def log_density(self, t: int | Array, predictors: dict[str, Array]) -> Array:
        """Return the observation's log-density, and count the work."""
        response = self.response
        result = row_log_density(response, t, predictors)
        cost = 1.0
        if response.is_rounded[t].any():
            cost = _INTERVAL_COST
        elif response.sides is not None:
            cost += _TAIL_COST * float(np.mean(response.sides[t] != 0))
        self.evaluations += round(result.size * cost)
        return result

    def spike(self, line: Prediction) -> tuple[Array, Array, Array] | None:
        """Return where the likelihood of one predictor is highest, its width and its log peak.

        The first two are in units of x.
        """
        t = line.t
        anchors, slopes = self.response.anchors
        if line.names[0] != "mu" or not np.isfinite(anchors[t]).any():
            return None
        sd = line.root[0, 0]
        weight = self.response.weights_at(t)
        log_peak = np.broadcast_to(self.log_density(t, line.static | {"mu": anchors[t]}), sd.shape)
        width = spike_width(log_peak / weight, slopes[t]) / np.sqrt(weight)
        return (anchors[t] - line.centre[0]) / sd, width / sd, log_peak

    @np.errstate(all="ignore")
    def update(self, prediction: Prediction) -> Update:
        """Return the observation's density, and what it says about x."""
        k, count = prediction.centre.shape
        if self.is_conjugate(prediction):
            return self._conjugate(prediction)
        if not self.graded:
            return _adapt(self._integrand(prediction), self.counts, k, count)
        if k == 1:
            return self._along(prediction)

        def integrand(x: Sequence[Array], chosen: Elements) -> list[Array]:
            line, shape = prediction.given(x, chosen)
            line = line._replace(static=self.floored(prediction, line.static, line))
            return [part.reshape(shape) for part in self._along(line)]

        return _adapt(integrand, self.counts[:-1], k, count)

    def is_conjugate(self, prediction: Prediction) -> bool:
        """Tell whether these rows are exact, and normal about the last predictor."""
        return prediction.names[-1] == "mu" and bool(self._is_normal[prediction.t].all())

    @cached_property
    def _is_normal(self) -> Array:
        response = self.response
        is_plain = (
            ~response.is_rounded & ~response.has_mass & (response.weights_at(slice(None)) > 0)
        )
        return np.asarray(is_plain & (response.family == families.get("normal")))

    def _conjugate(self, prediction: Prediction) -> Update:
        """Take the Kalman update of the mean, at each point of a grid of the other predictors."""
        k, count = prediction.centre.shape

        def integrand(x: Sequence[Array], chosen: Elements) -> list[Array]:
            t = prediction.times(chosen)
            known = prediction.at(x, chosen)
            sd = prediction.root[-1, -1, chosen]
            error = self.response.y[t] - known["mu"]
            weight = self.response.weights_at(t)
            noise = np.exp(np.minimum(2 * known["sigma"], _LARGEST_LOG)) / weight
            precision = 1 / (sd**2 + noise)
            density = 0.5 * (np.log(precision) - error**2 * precision - LOG_2PI)
            if self.response.weights is not None:
                # A normal density to a power is a narrower one, times a constant.
                density += (1 - weight) * (known["sigma"] + 0.5 * LOG_2PI) - 0.5 * np.log(weight)
            self.evaluations += density.size
            return [density, sd * error * precision, noise * precision]

        if k > 1:
            return _adapt(integrand, self.counts[:-1], k, count)
        density, mean, variance = integrand([], slice(None))
        return Update(density, mean[None], variance[None, None])

    def _integrand(self, prediction: Prediction) -> Integrand:
        return lambda x, chosen: [
            self.log_density(prediction.times(chosen), prediction.at(x, chosen))
        ]

    @cached_property
    def _floor(self) -> ScaleFloor:
        return ScaleFloor(self.response)

    def floored(
        self, whole: Prediction, predictors: dict[str, Array], part: Prediction
    ) -> dict[str, Array]:
        """Keep sigma at its floor if both it and the mean move, for some of the Gaussians."""
        if "sigma" not in whole.names or whole.names[-1] != "mu":
            return predictors
        return self._floor.applied(predictors, part.t, part.root[-1, -1])

    @cached_property
    def _exact_points(self) -> tuple[list["Quadrature"], Array, Array]:
        """The rules for exact values across each interval, their weights, and its span in mu."""
        response = self.response
        nodes, weights = leggauss(_POINTS)
        assert response.intervals is not None
        lower, upper, _ = response.intervals
        rules = [
            Quadrature(
                replace(response, y=lower + share * (upper - lower), intervals=None),
                self.counts,
                self.graded,
            )
            for share in (1 + nodes) / 2
        ]
        span = np.abs(response.anchor_of(upper) - response.anchor_of(lower))
        is_plain = response.is_rounded & (response.weights_at(slice(None)) == 1)
        return rules, weights / 2, np.where(is_plain, span, np.inf)

    def _along(self, line: Prediction) -> Update:
        """Integrate one predictor. Under a small scale an interval is a box, which is slow."""
        if line.names[0] != "mu" or not self.response.is_rounded[line.t].any():
            return self._along_density(line)
        rules, weights, spans = self._exact_points
        is_narrow = spans[line.t] <= _NARROW * line.root[0, 0]
        result = Update.empty(1, len(is_narrow))
        chosen = np.flatnonzero(~is_narrow)
        if len(chosen):
            result.put(chosen, self._along_density(line.take(chosen)))
        chosen = np.flatnonzero(is_narrow)
        if len(chosen):
            narrow = line.take(chosen)
            updates = [rule._along_density(narrow) for rule in rules]
            densities, means, variances = (
                np.array(x).reshape(_POINTS, -1) for x in zip(*updates, strict=True)
            )
            mass, top = _masses(densities, np.log(weights)[:, None])
            total = mass.sum(axis=0)
            mean = np.nansum(mass * means, axis=0) / total
            variance = np.nansum(mass * (variances + (means - mean) ** 2), axis=0) / total
            result.put(chosen, Update(top + np.log(total), mean, variance))
            for rule in rules:
                self.evaluations += rule.evaluations
                rule.evaluations = 0
        return result

    def _along_density(self, line: Prediction) -> Update:
        """Integrate one predictor, by the rule that suits each Gaussian."""
        if self.is_conjugate(line):
            return self._conjugate(line)
        count = line.centre.shape[1]
        counts = self.counts[-1:]
        found = self.spike(line)
        if found is None:
            return _adapt(self._integrand(line), counts, 1, count)
        spike, width, log_peak = found
        middle = spike / (1 + width**2)
        narrowing = 1 / np.sqrt(1 + width**-2)
        probes = np.stack([spike - 6 * width, spike + 6 * width, middle, np.zeros(count)])
        left, right, at_update, at_prior = self.log_density(line.t, line.at([probes]))
        # Six widths out, a normal likelihood has fallen by 18.
        is_normal = np.maximum(np.abs(log_peak - left - 18), np.abs(log_peak - right - 18)) < 2
        matters = 0.5 * spike**2 < log_peak - at_prior + 10
        sharp = ~is_normal & matters & (width > 0) & (width < 1.5) & (np.abs(spike) < _FARTHEST)
        result = Update.empty(1, count)
        chosen = np.flatnonzero(sharp)
        if len(chosen):
            x, weights = graded_rule(spike[chosen], width[chosen], self.graded)
            mass, top = _masses(self.log_density(line.times(chosen), line.at([x], chosen)), weights)
            total = mass.sum(axis=0)
            mean = (mass * x).sum(axis=0) / total
            variance = (mass * (x - mean) ** 2).sum(axis=0) / total
            result.put(chosen, Update(top + np.log(total), mean, variance))
        chosen = np.flatnonzero(~sharp)
        if len(chosen):
            # Start from the Kalman update, unless a heavy tail leaves more mass where it was.
            takes_update = (at_update - 0.5 * middle**2 > at_prior - 1) & (narrowing > 0)
            first_middle = np.where(takes_update, middle, 0)[None, chosen]
            first_width = np.where(takes_update, narrowing, 1)[None, chosen]
            integrand = self._integrand(line.take(chosen))
            result.put(chosen, _adapt(integrand, counts, 1, len(chosen), first_middle, first_width))
        return result


def _masses(density: Array, log_weight: Array) -> tuple[Array, Array]:
    """Return the masses (nodes, N) relative to their largest, and its log."""
    mass, top = relative_masses(density, log_weight)
    return np.exp(mass, out=mass), top


def _adapt(
    integrand: Integrand,
    counts: tuple[int, ...],
    k: int,
    count: int,
    middle: Array | None = None,
    width: Array | None = None,
) -> Update:
    """Integrate on a first grid, then move and resize it where it fits badly."""
    grid = (
        np.zeros((k, 1)) if middle is None else middle,
        np.ones((k, 1)) if width is None else width,
    )
    chosen: Elements = slice(None)
    result = None
    for _ in range(_MOST_REFINEMENTS):
        *found, again, middle, width = move_grids(
            *_sums(integrand, counts, chosen, *grid), *grid, _rules(counts)[1]
        )
        if result is None:
            result = Update(*found)
        else:
            result.put(chosen, Update(*found))
        if not len(again):
            break
        grid = (middle, width)
        chosen = np.arange(count)[chosen][again]
    assert result is not None
    return result


def _sums(
    integrand: Integrand, counts: tuple[int, ...], chosen: Elements, middle: Array, width: Array
) -> tuple[Array, ...]:
    """Return the largest log mass, and the sums of the masses times 1, nodes and their products."""
    k = len(counts)
    x = []
    log_weight = 0.0
    for axis, (nodes, flat_log_weight) in enumerate(_rules(counts)[0]):
        x.append(middle[axis] + width[axis] * nodes)
        log_weight = log_weight + (flat_log_weight + np.log(width[axis]) - 0.5 * x[-1] ** 2)
    density, *inner = integrand(x, chosen)
    table = _moment_table(counts)
    if density.shape[:-1] != counts:
        density = np.broadcast_to(density, (*counts, density.shape[-1]))
    shape = (table.shape[1], -1)
    mass, top = _masses(np.reshape(density, shape), np.reshape(log_weight, shape))
    sums = table @ mass
    first = sums[1 : k + 1]
    second = sums[k + 1 :].reshape(k, k, -1)
    if inner:
        last, variance = (np.where(mass > 1e-80, part.reshape(mass.shape), 0.0) for part in inner)
        mixed = table[: k + 1] @ (mass * last)
        square = (mass * (variance + last**2)).sum(axis=0)
        first = np.vstack([first, mixed[:1]])
        row = np.vstack([mixed[1:], square])
        second = np.concatenate([np.concatenate([second, mixed[1:, None]], axis=1), row[None]])
    return top, sums[0], first, second


@cache
def _rules(counts: tuple[int, ...]) -> tuple[list[tuple[Array, Array]], Array]:
    """Return each axis's nodes and their log weights for a flat density, and the edges."""
    rules = [hermite_rule(count) for count in counts]
    shaped = [
        (on_axis(x, axis, len(counts)), on_axis(np.log(weights) + 0.5 * x**2, axis, len(counts)))
        for axis, (x, weights) in enumerate(rules)
    ]
    return shaped, np.array([0.6 * x[-1] for x, _ in rules])


@cache
def _moment_table(counts: tuple[int, ...]) -> Array:
    """Return 1, each coordinate and each product of two, at every point of a grid."""
    grid = np.stack(np.meshgrid(*(hermite_rule(count)[0] for count in counts), indexing="ij"))
    grid = grid.reshape(len(counts), -1)
    return np.vstack(
        [np.ones(grid.shape[1]), grid, (grid[:, None] * grid).reshape(-1, grid.shape[1])]
    )
