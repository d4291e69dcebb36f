"""A response and its family, as a density of the predictors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.data import Table
from bayes_gest.data.rounding import common_value
from bayes_gest.errors import DataError, DataWarning, warn
from bayes_gest.families import Family
from bayes_gest.families.tails import SHORT_OF_END

_ROUNDED = 3
_TOO_FINE = 0.05
"""Rounding to this share of the usual change makes about 2% of the values equal."""


class Intervals(NamedTuple):
    """What each rounded value (n,) stands for. Its density is the probability over ``width``.

    An exact value is both of its own ends, with a width of 0. So is a limit, which is moved to the
    edge of the first interval that it hides.
    """

    lower: Array
    upper: Array
    width: Array


@dataclass(frozen=True, eq=False)
class Response:
    """``y``, ``trials`` and ``weights`` are (n,). Predictors are on their link scales."""

    family: Family
    y: Array
    trials: Array | None = None
    weights: Array | None = None
    """Each time's log-density is multiplied by its weight."""
    sides: Array | None = None
    """-1 where the response is only known to be at most y, 1 where at least y, or else 0."""
    intervals: Intervals | None = None
    exact_sides: tuple[int, ...] = ()
    """The sides on which the end of the family's range, such as 0, is never censored."""
    is_sized_as_recorded: bool = False
    """Whether defaults take each limit for a value."""

    @property
    def is_censored(self) -> bool:
        """Whether any row has reached its limit."""
        return self.sides is not None and bool(self.sides.any())

    @cached_property
    def excludes_end(self) -> Array:
        """Mark the censored times (n,) whose value lies between its limit and the range's end."""
        support = self.family.support
        is_inside = (self.y > support.lower) & (self.y < support.upper)
        return np.isin(0 if self.sides is None else self.sides, self.exact_sides) & is_inside

    @cached_property
    def rows(self) -> Array:
        """The observed times."""
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def has_mass(self) -> Array:
        """Mark the times (n,) whose observed value has a probability of its own."""
        if self.family.discrete:
            return np.ones(len(self.y), bool)
        has_atom = np.isin(self.y, self.family.support.atoms)
        return np.asarray(has_atom if self.sides is None else has_atom | (self.sides != 0))

    @cached_property
    def is_rounded(self) -> Array:
        """Mark the times (n,) whose value stands for an interval."""
        return np.zeros(len(self.y), bool) if self.intervals is None else self.intervals.width > 0

    @property
    def _points(self) -> Array:
        """Where the density or the tail is taken, at the times that are not rounded."""
        return self.y if self.intervals is None else self.intervals.lower

    @cached_property
    def _kinds(self) -> Array:
        """Each time's side, as `Family.logp` takes it, or `_ROUNDED`."""
        sides = 0 if self.sides is None else self.sides
        sides = np.where(self.excludes_end, SHORT_OF_END * sides, sides)
        return np.where(self.is_rounded, _ROUNDED, sides)

    @cached_property
    def _parts(self) -> list[tuple[int, Array]]:
        """Each kind that has observed times, with those times."""
        kinds = self._kinds[self.rows]
        known = 0, -1, 1, -SHORT_OF_END, SHORT_OF_END, _ROUNDED
        parts = [(kind, self.rows[kinds == kind]) for kind in known]
        return [part for part in parts if len(part[1])] or parts[:1]

    def at(self, rows: Any) -> "Response":
        """Return the response at some times."""
        trials, weights, sides = (
            None if x is None else x[rows] for x in (self.trials, self.weights, self.sides)
        )
        intervals = self.intervals and Intervals(*(x[rows] for x in self.intervals))
        return Response(
            self.family, self.y[rows], trials, weights, sides, intervals, self.exact_sides
        )

    def _unweighted(self, kind: int, rows: Any, predictors: Values) -> Array:
        """Return the log-density at some times of one kind."""
        if kind != _ROUNDED:
            return self.family.log_density(
                self._points[rows], predictors, self.trials_at(rows), kind
            )
        lower, upper, width = self._intervals_at(rows)
        return np.asarray(self.family.log_density(lower, predictors, upper=upper) - np.log(width))

    def _intervals_at(self, rows: Any) -> Intervals:
        assert self.intervals is not None
        return Intervals(*(x[rows] for x in self.intervals))

    def select(self, predictors: Values, rows: Any) -> Values:
        """Pick times from the last axis of the predictors that have one."""
        if len(self._parts[0][1]) == len(self.y):
            return predictors
        return {name: x if _is_constant(x) else x[..., rows] for name, x in predictors.items()}

    def trials_at(self, rows: Any) -> Array | None:
        """Return the numbers of trials at some times, if the family has them."""
        return None if self.trials is None else self.trials[rows]

    def weights_at(self, rows: Any) -> Any:
        """Return the weights at some times."""
        return 1.0 if self.weights is None else self.weights[rows]

    def log_density(self, predictors: Values) -> Array:
        """Return the log-density (..., n) from predictors (..., 1 or n); 0 where y is missing."""
        result = np.zeros(0)
        for kind, rows in self._parts:
            densities = self._unweighted(kind, rows, self.select(predictors, rows))
            densities = densities if self.weights is None else densities * self.weights[rows]
            if len(rows) == len(self.y):
                return densities
            result = result if result.size else np.zeros((*densities.shape[:-1], len(self.y)))
            result[..., rows] = densities
        return result

    def log_density_at(self, t: int | Array, predictors: Values) -> Array:
        """Return the log-density of y[t] at any predictors, whose last axis is that of t."""
        if np.ndim(t) and (self.sides is not None or self.intervals is not None):
            return self.at(t).log_density(predictors)
        density = self._unweighted(0 if np.ndim(t) else int(self._kinds[t]), t, predictors)
        return density if self.weights is None else density * self.weights[t]

    def cdfs(self, parameters: Mapping[str, Any], rows: Any) -> tuple[Array, Array]:
        """Return the probabilities of a value below the recorded one, and of one not above it.

        For a censored value they are those of its limit; or if it `excludes_end`, of its range.
        """
        lower = upper = self.y[rows]
        if self.intervals is not None:
            lower, upper, _ = self._intervals_at(rows)
        cdf = self.family.cdf(upper, **parameters)
        if not np.any(self.has_mass[rows] | self.is_rounded[rows]):
            return cdf, cdf
        below = self.family.cdf_below(lower, **parameters)
        support = self.family.support
        if np.any(is_low := self._kinds[rows] == -SHORT_OF_END):
            below = np.where(is_low, self.family.cdf(support.lower, **parameters), below)
        if np.any(is_high := self._kinds[rows] == SHORT_OF_END):
            cdf = np.where(is_high, self.family.cdf_below(support.upper, **parameters), cdf)
        return below, cdf

    def derivatives(self, predictors: Values, wrt: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the total log-density, each time's gradient (n, k), and minus its Hessian."""
        n = len(self.y)
        k = len(wrt)
        total = 0.0
        gradient = np.zeros((n, k))
        curvature = np.zeros((n, k, k))
        for kind, rows in self._parts:
            chosen = self.select(predictors, rows)
            if kind == _ROUNDED:
                lower, upper, width = self._intervals_at(rows)
                density, slope, hessian = self.family.derivatives(lower, chosen, wrt, upper=upper)
                density = density - np.log(width)
            else:
                density, slope, hessian = self.family.derivatives(
                    self._points[rows], chosen, wrt, self.trials_at(rows), kind
                )
            weights = np.broadcast_to(self.weights_at(rows), len(rows))
            total += float(density @ weights)
            gradient[rows] = slope * weights[:, None]
            curvature[rows] = -hessian * weights[:, None, None]
        return total, gradient, curvature

    def graph(self, predictors: Values, hold: Hold = keep, y: Tensor = None) -> Tensor:
        """Return the graph of the log-density at the observed times, of ``y`` (n,) if given."""
        parts = []
        for kind, rows in self._parts:
            trials = None if self.trials is None else hold("", self.trials[rows])
            chosen = self.select(predictors, hold("", rows))
            if kind == _ROUNDED:
                lower, upper, width = (hold("", x) for x in self._intervals_at(rows))
                shift = 0.0 if y is None else y[rows] - self.y[rows]
                mass = self.family.logp(lower + shift, chosen, upper=upper + shift)
                parts.append(mass - pt.log(width))
            elif kind:
                limits = self._points[rows]
                tail = self.family.logp(hold("", limits), chosen, trials, kind, most=limits.max())
                parts.append(tail)
            else:
                values = hold("", self.y[rows]) if y is None else y[rows]
                parts.append(self.family.logp(values, chosen, trials))
        density = parts[0]
        if len(parts) > 1:
            order = np.argsort(np.concatenate([rows for _, rows in self._parts]))
            density = pt.concatenate(parts, axis=-1)[..., hold("", order)]
        return density if self.weights is None else density * hold("", self.weights[self.rows])

    @cached_property
    def anchor_of(self) -> Callable[[Tensor], Tensor]:
        """The map from responses (n,) to the predictors of mu that about fit them."""
        link = self.family.links["mu"]
        trials = 1.0 if self.trials is None else self.trials
        start = self.linked(self.family.start(self.y, self.trials))
        maps: list[Callable[[Tensor], Tensor]] = [
            lambda y: link.forward(y / trials),
            lambda y: link.forward(namespace(y).log(y)),  # for a family of the response's logarithm
        ]
        with np.errstate(all="ignore"):
            at_start = self.log_density(start)
            gains = [self.log_density(start | {"mu": f(self.y)}) - at_start for f in maps]
        return maps[int(np.argmax([gain[np.isfinite(gain)].sum() for gain in gains]))]

    @cached_property
    def anchors(self) -> tuple[Array, Array]:
        """The predictor of mu (n,) that about fits each response, and its derivative in y.

        They are not finite where no predictor does, as for a count of 0.
        """
        y = self.y
        best = self.anchor_of
        with np.errstate(all="ignore"):
            step = 1e-6 * np.where(y == 0, 1.0, np.abs(y))
            slope = np.abs(best(y + step) - best(y - step)) / (2 * step)
            is_exact = self.sides is None or self.sides == 0
            return np.where(np.isfinite(slope) & is_exact, best(y), np.nan), slope

    def check_ties(
        self, name: str, danger: str = "a moving `sigma` can shrink to nothing there"
    ) -> None:
        """Object to a much-repeated value that neither the family nor rounding accounts for.

        Where it is exact, a moving scale can shrink to nothing, so the likelihood has no bound.
        """
        measured = self.rows[~self.has_mass[self.rows]]
        if (common := common_value(self.y[measured], len(self.rows))) is None:
            return
        value, count = common
        message = f"`{name}` is exactly {value:g} at {count} of its {len(self.rows)} times"
        advice = (
            "Mark those times missing if they are not real observations, as on days with no trading"
        )
        tied = measured[self.y[measured] == value]
        if self.is_rounded[tied].all():
            width = np.median(self._intervals_at(tied).width)
            nearby = np.count_nonzero(np.abs(self.y[measured] - value) < 2.5 * width) - count
            change = np.median(np.abs(np.diff(self.y[measured])))
            if nearby < count / 4 and width < _TOO_FINE * change:
                warn(
                    f"{message}, too often for values that are recorded in steps of {width:.3g}. "
                    f"{advice}. Otherwise `sigma` falls to that size there.",
                    DataWarning,
                )
            return
        message = f"{message}, and {danger}. {advice}, or hold `sigma` constant."
        if count > 0.15 * len(self.rows):
            raise DataError(message)
        warn(f"{message} Otherwise its movement is overstated.", DataWarning)

    def describe_rounding(self) -> list[str]:
        """Count the rounded observations in a line, if there are any."""
        if not self.is_rounded.any():
            return []
        widths = self._intervals_at(self.is_rounded).width
        sizes = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (widths.min(), widths.max())))
        return [f"rounded: {len(widths):,} values stand for intervals of width {sizes}"]

    def natural(self, predictors: Values) -> dict[str, Array]:
        """Return the distribution parameters on their own scales."""
        return {name: link.inverse(predictors[name]) for name, link in self.family.links.items()}

    def linked(self, natural: Values) -> dict[str, Array]:
        """Invert `natural`."""
        return {name: link.forward(natural[name]) for name, link in self.family.links.items()}

    def arguments(self, natural: Values, rows: Any) -> Mapping[str, Any]:
        """Return the keywords that the family's NumPy functions take at some times."""
        values = {name: natural[name] for name in self.family.parameters}
        return values if self.trials is None else values | {"trials": self.trials[rows]}


type Respond = Callable[[Table, Array], Response]
"""Checks the responses (n,) of a table, and joins them to their family, trials and weights."""


def _is_constant(x: Tensor) -> bool:
    shape = x.type.shape if hasattr(x, "type") else np.shape(x)
    return not shape or shape[-1] == 1
