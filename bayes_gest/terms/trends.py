"""Terms that wander: random walks, trends and varying coefficients."""

from typing import Any

import numpy as np

from bayes_gest.arguments import flag, positive
from bayes_gest.arrays import Array, Tensor, Values
from bayes_gest.data import Table
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.priors import Prior
from bayes_gest.terms.term import Context, Shock, Term, difference_name

_HIGHEST_ORDER = 6
# The filter tells diffuse states apart only if their loadings lie within this many powers of ten.
_MOST_DECADES = 7


class RandomWalk(Term):
    """The ``order``-th difference is white noise. The states are the value and its differences."""

    keyword = "rw"
    has_level = True

    def __init__(self, context: Context, order: Any = 1) -> None:
        super().__init__(context)
        self.size = context.whole("order", order, 1, _HIGHEST_ORDER)
        self.diffuse = range(self.size)
        self.shocks = (Shock("sd", order=self.size),)
        self.description = "random walk" + (f" of order {self.size}" if self.size > 1 else "")

    def transition(self, parameters: Values) -> Tensor:
        return np.eye(self.size) + np.eye(self.size, k=1)

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(self.size)[:, -1:]

    def over(self, length: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        return (np.eye(1), length**0.5) if self.size == 1 else super().over(length, parameters)

    def start_widths(self) -> Array:
        steps = 5.0 * self.context.scale.horizon * (self.context.gap or 1.0)
        return np.asarray(steps ** -np.array(self.diffuse))

    def start_parts(self) -> dict[str, Array]:
        states = np.eye(len(self.diffuse))
        return {difference_name(order): states[:, [order]] for order in self.diffuse}


class Trend(RandomWalk):
    """level[t + 1] = level[t] + slope[t] + noise, and slope[t + 1] = phi slope[t] + noise."""

    keyword = "trend"

    def __init__(self, context: Context, damped: Any = False) -> None:
        super().__init__(context, 2)
        self.damped = flag(damped, "damped", context.error)
        self.shocks = (
            Shock("level_sd"),
            Shock("slope_sd", order=2, damped_by="phi" if damped else None),
        )
        self.description = "level with a damped slope" if damped else "level and slope"
        if damped:
            self.diffuse = [0]
            self.stationary = [1]

    def coefficients(self) -> dict[str, Parameter]:
        prior = Prior("Uniform", lower=0.0, upper=1.0)
        phi = Parameter(f"{self.name}_phi", prior, 0.8, Interval(-1.0, 1.0), self.context.series)
        return {"phi": phi} if self.damped else {}

    def transition(self, parameters: Values) -> Tensor:
        phi = parameters["phi"][..., None, None] if self.damped else 1.0
        return np.array([[1.0, 1.0], [0.0, 0.0]]) + phi * np.diag([0.0, 1.0])

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(2)[:, [self.shocks.index(shock)]]

    def moves(self, lengths: Array, parameters: Values) -> tuple[Tensor, list[Tensor]]:
        """The slope is a Brownian motion, and the level its integral plus another."""
        if self.damped:
            raise self.context.error("a damped slope is defined only for steps of one length")
        h = lengths[:, None, None]
        within = np.array([[12**-0.5, 0.5], [0, 0]])
        across = np.diag([0.0, 1.0])
        return np.eye(2) + h * np.eye(2, k=1), [
            h**0.5 * np.eye(2, 1),
            h**0.5 * (h * within + across),
        ]

    def views(self) -> dict[str, Array | None]:
        return {self.name: None, f"{self.name}_slope": np.array([0.0, 1.0])}


class Varying(RandomWalk):
    """A covariate times a coefficient that follows a random walk. The path is the coefficient's."""

    keyword = "varying"
    has_level = False
    slopes = (0,)

    def __init__(self, context: Context, x: Any, order: Any = 1, scale: Any = None) -> None:
        super().__init__(context, order)
        self.x = context.covariate("x", x)
        # A shock to the coefficient moves the predictor by x times as much, not by x less its mean.
        seen = self.x.evaluate(context.table)[context.observed]
        self.unit = float(np.nanmean(seen**2)) ** -0.5
        # The state is the coefficient of x / scale.
        if scale is None:
            decades = -round(np.log10(self.unit))
            scale = 10.0**decades if abs(decades) > _MOST_DECADES else 1.0
        self._scale = positive(scale, "scale", context.error)
        self.shocks = (Shock("sd", order=self.size, unit=0.5 * self.unit),)
        self.description = f"{self.x.text} times a {self.description}"

    def design(self, table: Table) -> Array:
        return np.asarray(self.x.evaluate(table)[:, None] / self._scale * np.eye(1, self.size))

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return super().selection(shock, parameters) * self._scale

    def views(self) -> dict[str, Array | None]:
        return {self.name: np.eye(self.size)[0] / self._scale}

    def start_widths(self) -> Array:
        return super().start_widths() * self.unit * self._scale

    def start_parts(self) -> dict[str, Array]:
        return {part: states * self._scale for part, states in super().start_parts().items()}
