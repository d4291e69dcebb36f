"""Reparametrisations that bring a posterior closer to a normal distribution, for the sampler.

Each does nothing until it is fitted to a pilot, and is exact whatever that pilot found. Here x is
the vector of unconstrained parameters.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.inference.nuts.valley import Valleys
from bayes_gest.inference.optimise import Mode, Objective, flat_at_zero
from bayes_gest.parameters import Parameters, Persistence
from bayes_gest.parameters.domains import log_sigmoid

_MIRROR = 0.5
"""The pilot's u. A standard deviation is linear in u up to about twice the pilot's value."""

_REACHES_ZERO = 0.25
"""A posterior whose logarithm is this wide is within four standard deviations of 0."""

_LOWEST_PASS = 6.0
"""Chains do not reach a standard deviation of 0 if the log density there is this much lower."""

_SHARING = 0.25
"""Two parameters with this correlation in the pilot explain some of the same variance."""


class _Mirror:
    """Lets each standard deviation pass through 0, and come back reflected.

    Its logarithm has a long tail towards 0 and a steep wall on the other side. Here it is a
    multiple of |sinh(u)|, and a density that is even in the standard deviation is smooth across u =
    0.
    """

    def __init__(self, size: int) -> None:
        self.data = {"mirror": np.zeros(size)}

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the change to x and the log Jacobian, given x's offsets from the pilot's mode."""
        xp = namespace(offsets)
        used = hold("mirror", self.data["mirror"])
        u = _MIRROR + np.tanh(_MIRROR) * used * offsets
        change = xp.log(abs(xp.sinh(u)) / np.sinh(_MIRROR))
        jacobian = xp.log(xp.cosh(u) / np.cosh(_MIRROR)) - change
        return change - used * offsets, jacobian.sum(axis=-1)


class _Softplus:
    """Makes each standard deviation a multiple of log(1 + exp(u)), with the pilot's at u = 0.

    That removes the wall alone. NUTS tends to jump from u to -u, which a mirror would waste.
    """

    def __init__(self, size: int) -> None:
        self.data = {"softplus": np.zeros(size)}

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the change to x and the log Jacobian, given x's offsets from the pilot's mode."""
        used = hold("softplus", self.data["softplus"])
        u = np.log(4) * used * offsets
        change = namespace(offsets).log(-log_sigmoid(-u) / np.log(2))
        return change - used * offsets, (log_sigmoid(u) + np.log(2) - change).sum(axis=-1)


class _Damping:
    """Shrinks a stationary term's shocks as the root of 1 - phi, since they then last longer."""

    def __init__(self, parameters: Parameters, sd: str, phi: str) -> None:
        self.sd, self.phi = (parameters.slices[name].start for name in (sd, phi))
        self.unit = np.eye(parameters.size)[self.sd]
        self.key = f"{sd} damping"
        self.data = {self.key: np.zeros(2)}  # the power, and the pilot's logit of phi

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        # Away from 0, the sampler's basis already captures how the sd and phi move together.
        is_needed = np.linalg.norm(basis[self.sd]) > _REACHES_ZERO
        self.data[self.key][:] = 0.5 * is_needed, centre[self.phi]

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the change to x and the log Jacobian, given x's offsets from the pilot's mode."""
        fitted = hold(self.key, self.data[self.key])
        log_gap = log_sigmoid(-fitted[1] - offsets[..., self.phi]) - log_sigmoid(-fitted[1])
        return (fitted[0] * log_gap)[..., None] * self.unit, 0.0


class _Ridge:
    """Straightens the ridge between a scalar phi and the leverage.

    A return's size raises later volatility much as persistence does, so the two trade off along a
    line that can run up to phi = 1. In the logit of phi that line is a curve with a long tail. So
    the logit is warped, to make phi linear until it is very near 1, and the leverage is shifted.
    """

    def __init__(self, parameters: Parameters, leverage: str, phi: str) -> None:
        self.size = parameters.size
        self.phi = parameters.slices[phi].start
        self.leverage = parameters.slices[leverage]
        # The knee of the warp and whether it applies; and each coordinate's slope on the logit.
        self.data = {
            f"{leverage} warp": np.array([1.0, 0.0]),
            f"{leverage} slopes": np.zeros(self.size),
        }

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        cov = basis @ basis[self.phi]
        warp, slopes = self.data.values()
        sd = np.sqrt(cov[self.phi])
        if centre[self.phi] > 2.5 and sd < 1.5:  # phi is clearly persistent
            warp[:] = min(1.0 / sd, 6.0), 1.0
            slopes[self.leverage] = cov[self.leverage] / sd**2

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the change to x and the log Jacobian, given x's offsets from the pilot's mode."""
        xp = namespace(offsets)
        warp, slopes = (hold(*item) for item in self.data.items())
        knee = warp[0]
        used = warp[1]
        step = offsets[..., self.phi]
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
        self.intercept = intercept
        self.place = parameters.slices[intercept]
        self.process = process
        self._has_lags = bool(parameters[process.phi].dims)
        prior_sd = getattr(parameters[intercept].prior, "arguments", {}).get("sigma", np.inf)
        if joint_prior := parameters.jointly.get(intercept):
            prior_sd = joint_prior.split(joint_prior.sd)[intercept]
        # Whether it applies, the noise, the pilot's variance, the prior's precision and the times.
        constants = np.array([0.0, 1.0, 1.0, np.ravel(prior_sd)[0] ** -2.0, process.times])
        self.data = {
            f"{intercept} sizes": constants,
            f"{intercept} residual": np.zeros(parameters.size),
        }

    def _variance_of_mean(self, values: Values, times: Tensor) -> Tensor:
        phi = values[self.process.phi]
        gap = abs(1 - (phi.sum(axis=-1) if self._has_lags else phi)) + 1e-12
        return values[self.process.sd] ** 2 / (gap * (2 + times * gap))

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        constants, residual = self.data.values()
        root = np.linalg.inv(basis)
        precisions = root[:, self.place.start] @ root
        variance = 1 / precisions[self.place.start]
        mean_variance = self._variance_of_mean(values, constants[4])
        noise = max(variance - mean_variance, 0.1 * variance)
        constants[:3] = 1.0, noise, 1 / (constants[3] + 1 / (noise + mean_variance))
        residual[:] = precisions * variance

    def apply(self, offsets: Tensor, values: Values, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the intercept, with the part that the others do not explain stretched."""
        xp = namespace(offsets)
        constants, residual = (hold(*item) for item in self.data.items())
        precision = constants[3] + 1 / (constants[1] + self._variance_of_mean(values, constants[4]))
        jacobian = -0.5 * constants[0] * xp.log(precision * constants[2])
        return values[self.intercept] + xp.expm1(jacobian) * (offsets * residual).sum(-1), jacobian


type _Shift = _Mirror | _Softplus | _Damping | _Ridge | Valleys


class Reparametrisation:
    """The map from the sampler's coordinates to the parameters, with every change that applies.

    If the sampler also ``has_states``, the pilot's density is no marginal, and shows no valley.
    """

    def __init__(self, parameters: Parameters, *, has_states: bool = False) -> None:
        self.parameters = parameters
        self._flat = flat_at_zero(parameters)
        self._mirror = _Mirror(parameters.size)
        self._softplus = _Softplus(parameters.size)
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
            and all(name in parameters for name in (process.phi, process.sd))
            and {*parameters[process.phi].dims, *parameters[process.sd].dims} <= {process.lags}
        ]
        dampings = [
            _Damping(parameters, item.name, item.damped_by)
            for item in parameters.free
            if {item.name, item.damped_by} <= scalars
            and item.damped_by
            and parameters.domains[item.damped_by].ends
            and not parameters.domains[item.name].ends
        ]
        self._damped = np.isin(np.arange(parameters.size), [damping.sd for damping in dampings])
        pairs = [
            (parameters.slices[item.name].start, parameters.slices[rival].start)
            for item in parameters.free
            for rival in item.mimics
            if {item.name, rival} <= scalars and not (self._ridges or has_states)
        ]
        narrowing = (parameters.by_number("is_bounded") > 0) & ~self._flat
        self._valleys = Valleys(parameters, pairs, narrowing) if pairs else None
        self._shifts: list[_Shift] = [*dampings, *self._ridges, *filter(None, [self._valleys])]
        if self._flat.any():
            self._shifts[:0] = self._mirror, self._softplus
        self._fitted: list[_Damping | _Ridge | _Funnel] = [*dampings, *self._ridges, *self._funnels]
        self.unfitted = {name: array.copy() for name, array in self._data().items()}
        """The arrays under which a graph makes no change."""

    def _data(self) -> dict[str, Array]:
        return {
            name: array
            for change in (*self._shifts, *self._funnels)
            for name, array in change.data.items()
        }

    def straighten(self, mode: Mode, objective: Objective) -> Mode | None:
        """Follow a valley, if there is one, and return the mode with a basis along it."""
        if not (self._valleys and (straight := self._valleys.fit(mode, objective))):
            return None
        taken = self._valleys.marks
        self._flat = self._flat & ~taken
        self._fitted = [c for c in self._fitted if not (isinstance(c, _Damping) and taken[c.sd])]
        return straight

    def fit(self, centre: Array, basis: Array, *, mirror: bool = True) -> dict[str, Array]:
        """Shape the changes to a pilot. Returns the arrays that a graph holds.

        Without ``mirror``, the standard deviations take a softplus.
        """
        self._mirror.data["mirror"][:] = self._flat & mirror
        self._softplus.data["softplus"][:] = self._flat & (not mirror)
        values = self.parameters.constrain(centre)[0]
        for change in self._fitted:
            change.fit(basis, centre, values)
        return self._data()

    def crossing(self, mode: Mode, objective: Objective) -> Array:
        """Mark the standard deviations that chains would take through 0 under `_Mirror`.

        Each is tried at a twentieth of its value, with the others where the pilot expects them.
        """
        cov = mode.basis @ mode.basis.T
        marks = self._flat & (np.diag(cov) > _REACHES_ZERO**2)
        for i in np.flatnonzero(marks):
            near_zero = mode.x - cov[i] / cov[i, i]
            near_zero[i] = mode.x[i] - 3.0
            marks[i] = objective.at(near_zero) + 3.0 > objective.at(mode.x) - _LOWEST_PASS
        return np.asarray(marks)

    def sharing(self, mode: Mode) -> Array:
        """Mark the coordinates that trade off with another parameter of the states or the noise.

        Near 0 such a standard deviation has a long narrow arm, which only a mirror shortens.
        """
        rows = mode.basis / np.linalg.norm(mode.basis, axis=1, keepdims=True)
        others = (self.parameters.by_number("is_bounded") > 0) & ~np.eye(len(rows), dtype=bool)
        return np.asarray((others & (np.abs(rows @ rows.T) > _SHARING)).any(axis=1) | self._damped)

    def _shifted(
        self, centre: Tensor, offsets: Tensor, hold: Hold
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        free = centre + offsets
        jacobians = list[Tensor]()
        for shift in self._shifts:
            change, jacobian = shift.apply(offsets, hold)
            free = free + change
            jacobians = [*jacobians, jacobian]
        if namespace(free) is pt:
            free = pt.specify_shape(free, (self.parameters.size,))
        values, jacobian = self.parameters.constrain_each(free, hold)
        for funnel in self._funnels:
            values[funnel.intercept], funnel_jacobian = funnel.apply(offsets, values, hold)
            jacobians.append(funnel_jacobian)
        return free, values, sum(jacobians, jacobian)

    def constrain(
        self, centre: Tensor, offsets: Tensor, hold: Hold = keep
    ) -> tuple[Values, Tensor]:
        """Map offsets (..., size) from the pilot's mode to values, and the log Jacobian."""
        _, values, jacobian = self._shifted(centre, offsets, hold)
        return self.parameters.joined(values, hold), jacobian

    def free(self, centre: Array, offsets: Array) -> Array:
        """Map such offsets to the unconstrained parameters."""
        free, values, _ = self._shifted(centre, offsets, keep)
        for funnel in self._funnels:
            free[..., funnel.place.start] = values[funnel.intercept]
        return np.asarray(free)
