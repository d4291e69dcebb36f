"""Parameters that take new values at change points, with the same prior in every regime.

Where the number of regimes is unknown, the ``regime`` dimension has room for the most. The slots
that a draw does not use repeat its last regime, and its unused change points are 0.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Tensor, Values, is_symbolic
from bayes_gest.draws import count_draws
from bayes_gest.errors import FormulaError
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.parameters.table import Parameters
from bayes_gest.priors import Prior, format_numbers
from bayes_gest.processes.switching.change_points import ChangePoints
from bayes_gest.processes.switching.layout import SwitchingParameters, for_each_regime

COUNT = "n_regimes"
POINTS = "change_points"
MOST_REGIMES = 500


class RegimeParameters(SwitchingParameters):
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

    def over(self, n: int) -> "RegimeParameters":
        """Return the parameters of a longer or a shorter time axis."""
        return RegimeParameters(self.single, self.switching, self.changes, n)

    def count(self, values: Values) -> Tensor:
        """Return the number of regimes."""
        return values.get(COUNT, self.changes.most)

    def points(self, values: Values) -> Tensor:
        """Return the change points, unused ones too."""
        return values.get(POINTS, np.array(self.changes.breaks or (), np.int64))

    def slots(self, values: Values) -> int:
        count = self.count(values)
        return self.changes.most if is_symbolic(count) else int(count)

    def path(self, values: Values) -> Tensor:
        count = self.count(values)
        points = self.points(values)
        times = np.arange(self.n + 1)
        if not is_symbolic(points):
            return np.searchsorted(points[: int(count) - 1], times, "right")
        is_used = np.arange(1, self.changes.most) < count
        return ((times[:, None] >= points) & is_used).sum(axis=1)

    def regimes_at(self, draws: Draws, times: Array) -> Array:
        """Return the `path` of every draw at some times, (S, times)."""
        count = np.asarray(self.count(draws))[..., None]
        points = self.points(draws)
        regimes = np.zeros((count_draws(draws), len(times)), np.int64)
        for change in range(points.shape[-1]):
            regimes += (times >= points[..., change, None]) & (change + 1 < count)
        return regimes

    def shown(self, values: Values, regime: Array, series: int) -> dict[str, Array]:
        """Show the parameters, since the third regime of one draw need not be another's third."""
        paths = {}
        for name in self.switching:
            item = self.single[name]
            if item.dims == ("series",):
                paths[name] = values[name]
                continue
            for label, index in item.elements().items():
                paths[label] = np.repeat(values[name][(..., *index)][..., None], series, axis=-1)
        return paths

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
