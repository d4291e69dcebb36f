"""Changes of variable that round out the posterior of a persistent autoregression.

Each does nothing until it is fitted to a pilot, and is exact whatever that pilot found.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.parameters import Parameters, Persistence
from bayes_gest.parameters.domains import log_sigmoid


class _Ridge:
    """Straightens the ridge between a scalar phi and the leverage.

    A return's size raises later volatility much as persistence does, so the two trade off along a
    line that can run up to phi = 1. In the logit of phi that line is a curve with a long tail. So
    the logit is warped, to make phi linear until it is very near 1, and the leverage is shifted.
    """

    def __init__(self, parameters: Parameters, leverage: str, phi: str) -> None:
        self.size, self.phi = parameters.size, parameters.slices[phi].start
        self.leverage = parameters.slices[leverage]
        # The knee of the warp and whether it applies; and each number's slope on the logit.
        self.data = {
            f"{leverage} warp": np.array([1.0, 0.0]),
            f"{leverage} slopes": np.zeros(self.size),
        }

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        cov, (warp, slopes) = basis @ basis[self.phi], self.data.values()
        sd = np.sqrt(cov[self.phi])
        if centre[self.phi] > 2.5 and sd < 0.5:  # phi is clearly persistent
            warp[:] = min(1.0 / sd, 6.0), 1.0
            slopes[self.leverage] = cov[self.leverage] / sd**2

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return what to add to the free numbers, given their offsets from the pilot's."""
        xp, (warp, slopes) = namespace(offsets), (hold(*item) for item in self.data.items())
        knee, used, step = warp[0], warp[1], offsets[..., self.phi]
        reach = -log_sigmoid(-knee)
        place = knee - used * step * reach * xp.exp(-log_sigmoid(knee))
        gap = -log_sigmoid(-place) / reach  # 1 - phi, against the pilot's
        warped = used * (-xp.log(gap) - step)
        change = warped[..., None] * np.eye(self.size)[self.phi]
        jacobian = used * (log_sigmoid(place) - log_sigmoid(knee) - xp.log(gap))
        return change + (1 - gap - step)[..., None] * slopes, jacobian


class _Funnel:
    """Stretches an intercept as the autoregression beside it nears a unit root and takes its place.

    The intercept's variance is about 1 / (1 / prior's + 1 / (noise + that of the process's mean)).
    """

    def __init__(self, parameters: Parameters, intercept: str, process: Persistence) -> None:
        self.intercept, self.place, self.process = intercept, parameters.slices[intercept], process
        self._has_lags = bool(parameters[process.phi].dims)
        width = getattr(parameters[intercept].prior, "arguments", {}).get("sigma", np.inf)
        if law := parameters.jointly.get(intercept):
            width = law.split(law.sd)[intercept]
        # Whether it applies, the noise, the pilot's variance, the prior's precision and the times.
        sizes = np.array([0.0, 1.0, 1.0, np.ravel(width)[0] ** -2.0, process.times])
        self.data = {
            f"{intercept} sizes": sizes,
            f"{intercept} residual": np.zeros(parameters.size),
        }

    def _wander(self, values: Values, times: Tensor) -> Tensor:
        phi = values[self.process.phi]
        gap = abs(1 - (phi.sum(axis=-1) if self._has_lags else phi)) + 1e-12
        return values[self.process.sd] ** 2 / (gap * (2 + times * gap))

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        (sizes, residual), root = self.data.values(), np.linalg.inv(basis)
        precisions = root[:, self.place.start] @ root
        variance, wander = 1 / precisions[self.place.start], self._wander(values, sizes[4])
        noise = max(variance - wander, 0.1 * variance)
        sizes[:3] = 1.0, noise, 1 / (sizes[3] + 1 / (noise + wander))
        residual[:] = precisions * variance

    def apply(self, offsets: Tensor, values: Values, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the intercept, with the part that the other numbers do not explain stretched."""
        xp, (sizes, residual) = namespace(offsets), (hold(*item) for item in self.data.items())
        precision = sizes[3] + 1 / (sizes[1] + self._wander(values, sizes[4]))
        jacobian = -0.5 * sizes[0] * xp.log(precision * sizes[2])
        return values[self.intercept] + xp.expm1(jacobian) * (offsets * residual).sum(-1), jacobian


class Rounding:
    """The map from the sampler's numbers to the parameters, with every change that applies."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        scalars = {item.name for item in parameters.free if not item.dims}
        self._ridges = [
            _Ridge(parameters, item.name, item.trades_off)
            for item in parameters.free
            if item.trades_off in scalars
        ]
        self._funnels = [
            _Funnel(parameters, item.name, process)
            for item in parameters.free
            if item.name in scalars
            and (process := item.mean_of)
            and not parameters.domains[item.name].is_bounded
            and all(own in parameters for own in (process.phi, process.sd))
            and {*parameters[process.phi].dims, *parameters[process.sd].dims} <= {process.lags}
        ]

    def fit(self, centre: Array, basis: Array) -> dict[str, Array]:
        """Shape the changes to a pilot. Returns the arrays that a graph holds."""
        values, data = self.parameters.constrain(centre)[0], dict[str, Array]()
        changes: list[_Ridge | _Funnel] = [*self._ridges, *self._funnels]
        for change in changes:
            change.fit(basis, centre, values)
            data |= change.data
        return data

    def constrain(
        self, centre: Tensor, offsets: Tensor, hold: Hold = keep
    ) -> tuple[Values, Tensor]:
        """Map offsets (..., size) from the pilot's free numbers to values, and the log Jacobian."""
        free, total = centre + offsets, list[Tensor]()
        for ridge in self._ridges:
            change, jacobian = ridge.apply(offsets, hold)
            free, total = free + change, [*total, jacobian]
        if namespace(free) is pt:
            free = pt.specify_shape(free, (self.parameters.size,))
        values, jacobian = self.parameters.constrain_each(free, hold)
        for funnel in self._funnels:
            values[funnel.intercept], own = funnel.apply(offsets, values, hold)
            total.append(own)
        return self.parameters.joined(values, hold), sum(total, jacobian)
