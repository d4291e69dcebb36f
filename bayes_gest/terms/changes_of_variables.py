"""The changes of variables that autoregressive and damped terms offer the sampler."""

from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, namespace
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.change_of_variables import REACHES_ZERO, Shift, Stretch
from bayes_gest.parameters.domains import log_sigmoid


def _is_free_scalar(parameters: Parameters, name: str) -> bool:
    return name in parameters.slices and not parameters[name].dims


class Damping(Shift):
    """Shrinks a stationary term's shocks as the root of 1 - phi, since they then last longer."""

    is_shear = True

    @classmethod
    def offer(cls, parameters: Parameters, sd: str, *, phi: str) -> Self | None:
        """It applies to single numbers, if ``phi`` has an upper end and ``sd`` has none."""
        if not (_is_free_scalar(parameters, sd) and _is_free_scalar(parameters, phi)):
            return None
        if parameters.domains[sd].ends or not parameters.domains[phi].ends:
            return None
        return cls(parameters, sd, phi)

    def __init__(self, parameters: Parameters, sd: str, phi: str) -> None:
        self.place = parameters.slices[sd].start
        self.phi = parameters.slices[phi].start
        self.unit = np.eye(parameters.size)[self.place]
        self.key = f"{sd} damping"
        self.data = {self.key: np.zeros(2)}  # the power, and the pilot's logit of phi

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        """Apply only if the standard deviation can reach 0."""
        # Away from 0, the sampler's basis already captures how the sd and phi move together.
        is_needed = np.linalg.norm(basis[self.place]) > REACHES_ZERO
        self.data[self.key][:] = 0.5 * is_needed, centre[self.phi]

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return what to add to the unconstrained parameters, and the log Jacobian."""
        fitted = hold(self.key, self.data[self.key])
        log_gap = log_sigmoid(-fitted[1] - offsets[..., self.phi]) - log_sigmoid(-fitted[1])
        return (fitted[0] * log_gap)[..., None] * self.unit, 0.0


class Persistence(Shift):
    """Warps the logit of a persistent scalar phi, to make phi linear until it is very near 1.

    The data bound 1 - phi from above and hardly from below, so the logit has a long tail.
    """

    yields_to_valleys = True

    @classmethod
    def offer(cls, parameters: Parameters, phi: str) -> Self | None:
        """It applies if ``phi`` is a single number with two ends."""
        is_logit = _is_free_scalar(parameters, phi) and parameters.domains[phi].ends == 2
        return cls(parameters, phi) if is_logit else None

    def __init__(self, parameters: Parameters, phi: str) -> None:
        self.size = parameters.size
        self.place = self.phi = parameters.slices[phi].start
        self.followers = slice(0)
        # The knee of the warp and whether it applies; and each coordinate's slope on the logit.
        self.data = {f"{phi} warp": np.array([1.0, 0.0]), f"{phi} slopes": np.zeros(self.size)}

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        """Take the knee, and the line of the ``followers``, from the pilot's covariance."""
        cov = basis @ basis[self.phi]
        warp, slopes = self.data.values()
        sd = np.sqrt(cov[self.phi])
        if centre[self.phi] > 2.5 and sd < 1.5:  # phi is clearly persistent
            warp[:] = min(1.0 / sd, 6.0), 1.0
            slopes[self.followers] = cov[self.followers] / sd**2

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return what to add to the unconstrained parameters, and the log Jacobian."""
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


class LeverageRidge(Persistence):
    """Straightens the ridge between a scalar phi and the leverage.

    A return's size raises later volatility much as persistence does, so the two trade off along a
    line that can run up to phi = 1. The leverage is shifted along that line as phi is warped.
    """

    yields_to_valleys = False

    @classmethod
    def beside(cls, parameters: Parameters, leverage: str, *, phi: str) -> Self | None:
        """It applies if ``phi`` is a single number."""
        if not _is_free_scalar(parameters, phi):
            return None
        ridge = cls(parameters, phi)
        ridge.followers = parameters.slices[leverage]
        ridge.place = ridge.followers.start
        return ridge


class InterceptFunnel(Stretch):
    """Stretches an intercept as the autoregression beside it nears a unit root and takes its place.

    The intercept's variance is about 1 / (1 / prior's + 1 / (noise + that of the process's mean)).
    """

    @classmethod
    def offer(cls, parameters: Parameters, intercept: str, *, term: str, times: int) -> Self | None:
        """It applies to one unbounded intercept, beside one process over so many ``times``."""
        phi = f"{term}_phi"
        sd = f"{term}_sd"
        if not _is_free_scalar(parameters, intercept) or parameters.domains[intercept].is_bounded:
            return None
        if phi not in parameters or sd not in parameters:
            return None
        if not {*parameters[phi].dims, *parameters[sd].dims} <= {f"{phi}_lag"}:
            return None
        return cls(parameters, intercept, phi, sd, times)

    def __init__(
        self, parameters: Parameters, intercept: str, phi: str, sd: str, times: int
    ) -> None:
        self.name = intercept
        self.place = parameters.slices[intercept].start
        self.phi = phi
        self.sd = sd
        self._has_lags = bool(parameters[phi].dims)
        prior_sd = getattr(parameters[intercept].prior, "arguments", {}).get("sigma", np.inf)
        if joint_prior := parameters.jointly.get(intercept):
            prior_sd = joint_prior.split(joint_prior.sd)[intercept]
        # Whether it applies, the noise, the pilot's variance, the prior's precision and the times.
        constants = np.array([0.0, 1.0, 1.0, np.ravel(prior_sd)[0] ** -2.0, times])
        self.data = {
            f"{intercept} sizes": constants,
            f"{intercept} residual": np.zeros(parameters.size),
        }

    def _variance_of_mean(self, values: Values, times: Tensor) -> Tensor:
        phi = values[self.phi]
        gap = abs(1 - (phi.sum(axis=-1) if self._has_lags else phi)) + 1e-12
        return values[self.sd] ** 2 / (gap * (2 + times * gap))

    def fit(self, basis: Array, centre: Array, values: Values) -> None:
        """Split the intercept's variance in the pilot into the noise's and the process's."""
        constants, residual = self.data.values()
        root = np.linalg.inv(basis)
        precisions = root[:, self.place] @ root
        variance = 1 / precisions[self.place]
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
        return values[self.name] + xp.expm1(jacobian) * (offsets * residual).sum(-1), jacobian
