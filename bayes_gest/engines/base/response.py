"""A response and its family, as a density of the predictors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.errors import DataError, DataWarning, warn
from bayes_gest.families import Family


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

    @cached_property
    def rows(self) -> Array:
        """The observed times."""
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def has_mass(self) -> Array:
        """Mark the times (n,) whose observed value has a probability of its own."""
        if self.family.discrete:
            return np.ones(len(self.y), bool)
        law = self.family.start(self.y, self.trials)
        has_atom = self.family.cdf(self.y, **law) > self.family.cdf_below(self.y, **law)
        return np.asarray(has_atom if self.sides is None else has_atom | (self.sides != 0))

    @cached_property
    def _parts(self) -> list[tuple[int, Array]]:
        """Each side that has observed times, with those times."""
        if self.sides is None:
            return [(0, self.rows)]
        parts = [(side, self.rows[self.sides[self.rows] == side]) for side in (0, -1, 1)]
        return [part for part in parts if len(part[1])]

    def _select(self, predictors: Values, rows: Any) -> Values:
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
        for side, rows in self._parts:
            chosen = self._select(predictors, rows)
            own = self.family.log_density(self.y[rows], chosen, self.trials_at(rows), side)
            own = own if self.weights is None else own * self.weights[rows]
            if len(rows) == len(self.y):
                return own
            result = result if result.size else np.zeros((*own.shape[:-1], len(self.y)))
            result[..., rows] = own
        return result

    def log_density_at(self, t: int | Array, predictors: Values) -> Array:
        """Return the log-density of y[t] at any predictors, whose last axis is that of t."""
        sides = 0 if self.sides is None else self.sides[t]
        if np.ndim(sides):
            chosen = (
                None if x is None else x[t] for x in (self.y, self.trials, self.weights, self.sides)
            )
            return Response(self.family, *chosen).log_density(predictors)  # type: ignore[arg-type]
        own = self.family.log_density(self.y[t], predictors, self.trials_at(t), int(sides))
        return own if self.weights is None else own * self.weights[t]

    def derivatives(self, predictors: Values, wrt: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the total log-density, each time's gradient (n, k), and minus its Hessian."""
        n, k = len(self.y), len(wrt)
        total, gradient, curvature = 0.0, np.zeros((n, k)), np.zeros((n, k, k))
        for side, rows in self._parts:
            chosen = self._select(predictors, rows)
            own = self.family.derivatives(self.y[rows], chosen, wrt, self.trials_at(rows), side)
            weights = np.broadcast_to(self.weights_at(rows), len(rows))
            total, gradient[rows] = total + float(own[0] @ weights), own[1] * weights[:, None]
            curvature[rows] = -own[2] * weights[:, None, None]
        return total, gradient, curvature

    def graph(self, predictors: Values, hold: Hold = keep, y: Tensor = None) -> Tensor:
        """Return the graph of the log-density at the observed times, of ``y`` (n,) if given."""
        parts = []
        for side, rows in self._parts:
            trials = None if self.trials is None else hold("", self.trials[rows])
            own = self.y[rows] if side else hold("", self.y[rows]) if y is None else y[rows]
            parts.append(
                self.family.logp(own, self._select(predictors, hold("", rows)), trials, side)
            )
        density = parts[0]
        if len(parts) > 1:
            order = np.argsort(np.concatenate([rows for _, rows in self._parts]))
            density = pt.concatenate(parts)[hold("", order)]
        return density if self.weights is None else density * hold("", self.weights[self.rows])

    @cached_property
    def anchors(self) -> tuple[Array, Array]:
        """The predictor of mu (n,) that about fits each response, and its derivative in y.

        They are not finite where no predictor does, as for a count of 0.
        """
        link = self.family.links["mu"]
        y, trials = self.y, 1.0 if self.trials is None else self.trials
        start = self.linked(self.family.start(y, self.trials))
        maps: list[Callable[[Array], Array]] = [
            lambda y: link.forward(y / trials),
            lambda y: link.forward(np.log(y)),  # for a family of the response's logarithm
        ]
        with np.errstate(all="ignore"):
            gains = [
                self.log_density(start | {"mu": own(y)}) - self.log_density(start) for own in maps
            ]
            best = maps[int(np.argmax([gain[np.isfinite(gain)].sum() for gain in gains]))]
            step = 1e-6 * np.where(y == 0, 1.0, np.abs(y))
            slope = np.abs(best(y + step) - best(y - step)) / (2 * step)
            is_exact = self.sides is None or self.sides == 0
            return np.where(np.isfinite(slope) & is_exact, best(y), np.nan), slope

    def check_ties(
        self, name: str, danger: str = "a moving `sigma` can shrink to nothing there"
    ) -> None:
        """Object to a much-repeated value to which the family gives no probability.

        A moving scale can shrink to nothing at each repeat, so the likelihood has no bound.
        """
        values, counts = np.unique(self.y[self._parts[0][1]], return_counts=True)
        value, count = values[counts.argmax()], counts.max()
        if count < max(10, 0.05 * len(self.rows)) or self.has_mass[self.y == value].any():
            return
        message = (
            f"`{name}` is exactly {value:g} at {count} of its {len(self.rows)} times, and "
            f"{danger}. Mark those times missing if they are not real observations, as on days "
            "with no trading, or hold `sigma` constant."
        )
        if count > 0.15 * len(self.rows):
            raise DataError(message)
        warn(f"{message} Otherwise its movement is overstated.", DataWarning)

    def natural(self, predictors: Values) -> dict[str, Array]:
        """Return the distribution parameters on their own scales."""
        return {name: link.inverse(predictors[name]) for name, link in self.family.links.items()}

    def linked(self, natural: Values) -> dict[str, Array]:
        """Invert `natural`."""
        return {name: link.forward(natural[name]) for name, link in self.family.links.items()}

    def arguments(self, natural: Values, rows: Any) -> Mapping[str, Any]:
        """Return the keywords that the family's NumPy functions take at some times."""
        own = {name: natural[name] for name in self.family.parameters}
        return own if self.trials is None else own | {"trials": self.trials[rows]}


def _is_constant(x: Tensor) -> bool:
    shape = x.type.shape if hasattr(x, "type") else np.shape(x)
    return not shape or shape[-1] == 1
