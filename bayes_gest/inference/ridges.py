"""Straighten the posterior of a persistent autoregression that has leverage.

A return's size raises later volatility much as persistence does, so the leverage trades off with
phi along a line, and phi can run up to 1. In the logit of phi that line is a curve with a long
tail, along which the intercept loses its hold. Three changes of variable undo this:

- the logit is warped, so that phi is linear in the new variable until it is very close to 1;
- the leverage is shifted, so that it stays on its line;
- the intercept is stretched in proportion to 1 / (1 - phi).
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, keep, namespace
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.domains import log_sigmoid

# The stretch stops growing once 1 - phi has fallen to this share of the pilot's.
_FLOOR = 0.02


class Ridge:
    """The change of variable for one parameter that trades off with a scalar phi."""

    def __init__(self, parameters: Parameters, leverage: str) -> None:
        self.size = parameters.size
        self.phi = parameters.slices[str(parameters[leverage].trades_off)].start
        self.leverage = parameters.slices[leverage]
        self.intercept = parameters.slices.get(f"{leverage.split('_')[0]}_intercept", slice(0))
        # The knee of the warp, how much of the change applies, and the slopes and the stretches.
        self.data = {f"{leverage} shape": np.array([1.0, 0.0])}
        self.data[f"{leverage} others"] = np.zeros((2, self.size))

    def fit(self, centre: Array, basis: Array) -> dict[str, Array]:
        """Shape the change to a pilot. It is left out unless phi is clearly persistent."""
        cov, (shape, others) = basis @ basis[self.phi], self.data.values()
        sd = np.sqrt(cov[self.phi])
        if centre[self.phi] > 2.5 and sd < 0.5:
            shape[:] = min(1.0 / sd, 6.0), 1.0
            others[0, self.leverage] = cov[self.leverage] / sd**2
            others[1, self.intercept] = 1.0
        return self.data

    def apply(self, free: Tensor, centre: Tensor, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return the changed free numbers (..., size), and the log Jacobian."""
        xp, (shape, others) = namespace(free), (hold(*item) for item in self.data.items())
        knee, used, step = shape[0], shape[1], free[..., self.phi] - centre[self.phi]
        reach = -log_sigmoid(-knee)
        place = knee - used * step * reach * xp.exp(-log_sigmoid(knee))
        gap = -log_sigmoid(-place) / reach  # (1 - phi) against the pilot's
        log_gap = xp.log(gap)
        stretch = (1 + _FLOOR) / (gap + _FLOOR)
        warped = used * (-log_gap - step)
        free = free + warped[..., None] * np.eye(self.size)[self.phi]
        free = free + (1 - gap - step)[..., None] * others[0]
        free = free + (stretch - 1)[..., None] * others[1] * (free - centre)
        jacobian = used * (log_sigmoid(place) - log_sigmoid(knee) - log_gap)
        jacobian = jacobian + others[1].sum() * xp.log(stretch)
        return (pt.specify_shape(free, (self.size,)) if xp is pt else free), jacobian


def find_ridges(parameters: Parameters) -> list[Ridge]:
    """Make a ridge for each parameter that trades off with one free number."""
    scalars = {item.name for item in parameters.free if item.size == 1}
    return [Ridge(parameters, item.name) for item in parameters.free if item.trades_off in scalars]
