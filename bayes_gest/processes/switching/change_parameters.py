"""Parameters of which some take a new value in each regime.

A switching parameter gains a leading ``regime`` dimension, and has the same prior in every regime.
Where the number of regimes is unknown, that dimension has room for the most. The slots that a draw
does not use repeat its last regime, and its unused change points are 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.domains import Domain, Interval, Shape
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.parameters.table import Parameters
from bayes_gest.priors import Prior, format_numbers
from bayes_gest.processes.switching.change_points import ChangePoints

COUNT = "n_regimes"
POINTS = "change_points"
MOST_REGIMES = 500


def in_regime(values: Values, switching: Sequence[str], regime: int) -> dict[str, Tensor]:
    """Return one regime's values."""
    return {k: value[regime] if k in switching else value for k, value in values.items()}


@dataclass(frozen=True, eq=False)
class EachRegime(Domain):
    """The range of each regime's value. It may depend only on fixed and switching parameters."""

    inner: Domain
    switching: tuple[str, ...]

    @property
    def ends(self) -> float:
        return self.inner.ends

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        split = free.reshape((*tuple(free.shape)[:-1], shape[0], self.inner.size(shape[1:])))
        value, log_jacobian = self.inner.constrain(split, shape[1:], values, hold)
        return value, log_jacobian.sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        by_regime = (in_regime(values, self.switching, r) for r in range(len(value)))
        return np.concatenate(list(map(self.inner.unconstrain, value, by_regime)))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return np.asarray(self.inner.contains(value, shape[1:], values).all(axis=-1))

    def describe(self) -> str:
        return f"{self.inner.describe()}, in each regime"

    def size(self, shape: Shape) -> int:
        return shape[0] * self.inner.size(shape[1:])

    def distinct(self, shape: Shape) -> Array:
        return np.broadcast_to(self.inner.distinct(shape[1:]), shape)

    def under(self, prior: Prior, name: str) -> "EachRegime":
        return replace(self, inner=self.inner.under(prior, name))

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        count = (value.type if is_symbolic(value) else value).shape[0]
        return sum(self.inner.log_prior(prior, value[r], hold) for r in range(count))

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        by_regime = [
            self.inner.variable(
                f"{name}_{r}",
                prior,
                shape[1:],
                dims[1:] or None,
                in_regime(values, self.switching, r),
            )
            for r in range(shape[0])
        ]
        return pm.Deterministic(name, pt.stack(by_regime), dims=dims)


def for_each_regime(item: Parameter, switching: tuple[str, ...], count: int) -> Parameter:
    """Give a parameter a leading dimension of regimes."""
    domain = item.domain
    if not isinstance(domain, Interval):
        domain = EachRegime(domain, switching)
    return replace(item, domain=domain, coords={"regime": range(count), **item.coords})


class RegimeParameters(Parameters):
    """The parameters of every regime of n times, from the ``single`` regime's.

    ``n_regimes`` and ``change_points`` are among them where they are unknown. No one vector of
    unconstrained parameters then covers them all, and a sampler works on ``single``.
    """

    def __init__(
        self, single: Parameters, switching: tuple[str, ...], changes: ChangePoints, n: int
    ) -> None:
        single = Parameters(replace(p, switches=p.name in switching) for p in single.values())
        self.single = single
        self.switching = switching
        self.changes = changes
        self.n = n
        items = [
            for_each_regime(item, switching, changes.most) if item.switches else item
            for item in single.values()
        ]
        if changes.breaks is None:  # `changes` is their prior
            points = Parameter(POINTS, Prior("Flat"), 0, coords={"change": range(changes.most - 1)})
            count = [] if changes.is_counted else [Parameter(COUNT, Prior("Flat"), 1)]
            items = [*count, points, *items]
        super().__init__(items)

    def with_slots(self, most: int) -> "RegimeParameters":
        """Return the parameters with room for another number of regimes."""
        changes = replace(self.changes, most=most)
        return RegimeParameters(self.single, self.switching, changes, self.n)

    def count(self, values: Values) -> Tensor:
        """Return the number of regimes."""
        return values.get(COUNT, self.changes.most)

    def points(self, values: Values) -> Tensor:
        """Return the change points, unused ones too."""
        return values.get(POINTS, np.array(self.changes.breaks or (), np.int64))

    def draw(self, count: int, rng: Rng) -> dict[str, Array]:
        slots = self.changes.most
        changes = self.changes
        counts = np.full(count, slots)
        draws = {}
        if changes.breaks is None:
            changes.check_room(self.n)
            counts, draws[POINTS] = changes.draw(self.n, count, rng)
            draws[COUNT] = counts
        used = slots * np.arange(count)[:, None] + np.minimum(np.arange(slots), counts[:, None] - 1)
        by_slot = self.single.draw(count * slots, rng)
        for conditional in self.single.conditionals:
            if conditional.items[0].switches:  # condition on the shared values that the draw keeps
                kept = np.repeat(used[:, 0], slots)
                shared = {k: v[kept] for k, v in by_slot.items() if k not in self.switching}
                by_slot |= conditional.draw(by_slot | shared, count * slots, rng)
        for name, values in by_slot.items():
            draws[name] = values[used if name in self.switching else used[:, 0]]
        return {name: draws[name] for name in self}

    def complete(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """Check the user's values: one for each regime that their change points make."""
        if self.changes.breaks is not None:
            return super().complete(params)
        self._check_names(params, "params")
        if POINTS not in params:
            raise FormulaError(f"`params` has no value for `{POINTS}`: give a list of positions.")
        points = np.atleast_1d(params[POINTS])
        if points.ndim > 1 or points.dtype.kind not in "iuf" or (points != points.round()).any():
            raise FormulaError(f"`{POINTS}` must be a list of positions, not {params[POINTS]!r}.")
        changes = self.changes
        count = len(points) + 1
        if not changes.fewest <= count <= changes.most or params.get(COUNT, count) != count:
            limit = str(changes.most) if changes.is_counted else f"at most {changes.most}"
            wanted = params.get(COUNT) or limit
            raise FormulaError(
                f"`{POINTS}` {format_numbers(points)} make {count} regimes, and there must be "
                f"{wanted}, within the model's limit of {changes.most}."
            )
        stated = replace(changes, fewest=count, most=count, breaks=tuple(map(int, points)))
        stated.check_breaks(self.n, POINTS, lambda position: f"position {position}")
        with_breaks = RegimeParameters(self.single, self.switching, stated, self.n)
        others = {name: value for name, value in params.items() if name not in (COUNT, POINTS)}
        values = with_breaks.complete(others)
        used = np.minimum(np.arange(changes.most), count - 1)
        values |= {name: values[name][used] for name in self.switching}
        values[POINTS] = np.r_[points, np.zeros(changes.most - count)].astype(np.int64)
        return {name: values.get(name, np.array(count)) for name in self}
