"""Reparametrisations that bring a posterior closer to a normal distribution, for the sampler.

Each does nothing until it is fitted to a pilot, and is exact whatever that pilot found. Here x is
the vector of unconstrained parameters.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.inference.nuts.valley import Valleys
from bayes_gest.inference.optimise import Mode, Objective, flat_at_zero
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.change_of_variables import REACHES_ZERO, Shift, Stretch
from bayes_gest.parameters.domains import log_sigmoid

_MIRROR = 0.5
"""The pilot's u. A standard deviation is linear in u up to about twice the pilot's value."""

_LOWEST_PASS = 6.0
"""Chains do not reach a standard deviation of 0 if the log density there is this much lower."""

_SHARING = 0.25
"""Two parameters with this correlation in the pilot explain some of the same variance."""


class _Mirror(Shift):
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


class _Softplus(Shift):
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


def _mimicking_pairs(parameters: Parameters) -> list[tuple[int, int]]:
    """Return the index of each standard deviation with that of one whose place it can take."""
    scalars = {item.name for item in parameters.free if not item.dims}
    return [
        (parameters.slices[item.name].start, parameters.slices[rival].start)
        for item in parameters.free
        for rival in item.mimics
        if {item.name, rival} <= scalars
    ]


class Reparametrisation:
    """The map from the sampler's coordinates to the parameters, with every change that applies.

    Standard deviations take the changes above. A parameter may also offer one of its own, or name
    the standard deviations that it mimics, with which it may form a valley. If the sampler also
    ``has_states``, the pilot's density is no marginal, and shows no valley.
    """

    def __init__(self, parameters: Parameters, *, has_states: bool = False) -> None:
        self.parameters = parameters
        self._flat = flat_at_zero(parameters)
        self._mirror = _Mirror(parameters.size)
        self._softplus = _Softplus(parameters.size)
        offers = (item.offer(parameters, item.name) for item in parameters.free if item.offer)
        self._offered = [change for change in offers if change is not None]
        shifts = [change for change in self._offered if isinstance(change, Shift)]
        # Shifts add up, and the Jacobians of a valley and of anything but a shear would not.
        may_bend = not has_states and all(s.is_shear or s.yields_to_valleys for s in shifts)
        pairs = _mimicking_pairs(parameters) if may_bend else []
        if pairs:
            shifts = [shift for shift in shifts if shift.is_shear]
        self._stretches = [change for change in self._offered if isinstance(change, Stretch)]
        self._offered = [*shifts, *self._stretches]
        self._shifted_places = np.isin(np.arange(parameters.size), [s.place for s in shifts])
        narrowing = (parameters.by_number("is_bounded") > 0) & ~self._flat
        self._valleys = Valleys(parameters, pairs, narrowing) if pairs else None
        self._shifts: list[Shift] = [*shifts, *filter(None, [self._valleys])]
        if self._flat.any():
            self._shifts[:0] = self._mirror, self._softplus
        self.unfitted = {name: array.copy() for name, array in self._data().items()}
        """The arrays under which a graph makes no change."""

    def _data(self) -> dict[str, Array]:
        return {
            name: array
            for change in (*self._shifts, *self._stretches)
            for name, array in change.data.items()
        }

    def straighten(self, mode: Mode, objective: Objective) -> Mode | None:
        """Follow a valley, if there is one, and return the mode with a basis along it."""
        if not (self._valleys and (straight := self._valleys.follow(mode, objective))):
            return None
        taken = self._valleys.marks
        self._flat = self._flat & ~taken
        self._offered = [change for change in self._offered if not taken[change.place]]
        return straight

    def fit(self, centre: Array, basis: Array, *, mirror: bool = True) -> dict[str, Array]:
        """Shape the changes to a pilot. Returns the arrays that a graph holds.

        Without ``mirror``, the standard deviations take a softplus.
        """
        self._mirror.data["mirror"][:] = self._flat & mirror
        self._softplus.data["softplus"][:] = self._flat & (not mirror)
        values = self.parameters.constrain(centre)[0]
        for change in self._offered:
            change.fit(basis, centre, values)
        return self._data()

    def crossing(self, mode: Mode, objective: Objective) -> Array:
        """Mark the standard deviations that chains would take through 0 under `_Mirror`.

        Each is tried at a twentieth of its value, with the others where the pilot expects them.
        """
        cov = mode.basis @ mode.basis.T
        marks = self._flat & (np.diag(cov) > REACHES_ZERO**2)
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
        is_correlated = (others & (np.abs(rows @ rows.T) > _SHARING)).any(axis=1)
        return np.asarray(is_correlated | self._shifted_places)

    def _shifted(
        self, centre: Tensor, offsets: Tensor, hold: Hold
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        unconstrained = centre + offsets
        jacobians = list[Tensor]()
        for shift in self._shifts:
            change, jacobian = shift.apply(offsets, hold)
            unconstrained = unconstrained + change
            jacobians.append(jacobian)
        if namespace(unconstrained) is pt:
            unconstrained = pt.specify_shape(unconstrained, (self.parameters.size,))
        values, jacobian = self.parameters.constrain_each(unconstrained, hold)
        for stretch in self._stretches:
            values[stretch.name], stretch_jacobian = stretch.apply(offsets, values, hold)
            jacobians.append(stretch_jacobian)
        return unconstrained, values, sum(jacobians, jacobian)

    def constrain(
        self, centre: Tensor, offsets: Tensor, hold: Hold = keep
    ) -> tuple[Values, Tensor]:
        """Map offsets (..., size) from the pilot's mode to values, and the log Jacobian."""
        _, values, jacobian = self._shifted(centre, offsets, hold)
        return self.parameters.joined(values, hold), jacobian

    def unconstrained(self, centre: Array, offsets: Array) -> Array:
        """Map such offsets to the unconstrained parameters."""
        unconstrained, values, _ = self._shifted(centre, offsets, keep)
        for stretch in self._stretches:
            unconstrained[..., stretch.place] = values[stretch.name]
        return np.asarray(unconstrained)
