"""A response and its family, as a density of the predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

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
        return np.asarray(self.family.cdf(self.y, **law) > self.family.cdf_below(self.y, **law))

    def _select(self, predictors: Values, rows: Any) -> Values:
        """Pick times from the last axis of the predictors that have one."""
        if len(self.rows) == len(self.y):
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
        rows = self.rows
        own = self.family.log_density(
            self.y[rows], self._select(predictors, rows), self.trials_at(rows)
        )
        own = own if self.weights is None else own * self.weights[rows]
        if len(rows) == len(self.y):
            return own
        result = np.zeros((*own.shape[:-1], len(self.y)))
        result[..., rows] = own
        return result

    def log_density_at(self, t: int, predictors: Values) -> Array:
        """Return the log-density of y[t] at predictors of any shape."""
        own = self.family.log_density(self.y[t], predictors, self.trials_at(t))
        return own if self.weights is None else own * self.weights[t]

    def derivatives(self, predictors: Values, wrt: Sequence[str]) -> tuple[float, Array, Array]:
        """Return the total log-density, each time's gradient (n, k), and minus its Hessian."""
        rows, n, k = self.rows, len(self.y), len(wrt)
        own = self.family.derivatives(
            self.y[rows], self._select(predictors, rows), wrt, self.trials_at(rows)
        )
        weights = np.broadcast_to(self.weights_at(rows), len(rows))
        gradient, curvature = np.zeros((n, k)), np.zeros((n, k, k))
        gradient[rows] = own[1] * weights[:, None]
        curvature[rows] = -own[2] * weights[:, None, None]
        return float(own[0] @ weights), gradient, curvature

    def graph(self, predictors: Values, hold: Hold = keep, y: Tensor = None) -> Tensor:
        """Return the graph of the log-density at the observed times, of ``y`` (n,) if given."""
        rows = self.rows
        trials = None if self.trials is None else hold("", self.trials[rows])
        y = hold("", self.y[rows]) if y is None else y[rows]
        density = self.family.logp(y, self._select(predictors, hold("", rows)), trials)
        return density if self.weights is None else density * hold("", self.weights[rows])

    def check_ties(self, name: str) -> None:
        """Object to a much-repeated value to which the family gives no probability.

        A moving scale can shrink to nothing at each repeat, so the likelihood has no bound.
        """
        values, counts = np.unique(self.y[self.rows], return_counts=True)
        value, count = values[counts.argmax()], counts.max()
        if count < max(10, 0.05 * len(self.rows)) or self.has_mass[self.y == value].any():
            return
        message = (
            f"`{name}` is exactly {value:g} at {count} of its {len(self.rows)} times, and a moving "
            "`sigma` can shrink to nothing there. Mark those times missing if they are not real "
            "observations, as on days with no trading, or hold `sigma` constant."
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
