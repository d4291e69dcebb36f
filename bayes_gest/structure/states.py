"""A predictor's terms as one state equation, for numbers and for graphs alike.

    a[t + 1] = transition a[t] + drift[t] + loading u[t]
    predictor[t] = offset[t] + design[t] a[t]

States are ordered by term, then by series. The shocks u are standard normal.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import (
    Array,
    Draws,
    Hold,
    Rng,
    Tensor,
    Values,
    block_diagonal,
    keep,
    matmul,
    namespace,
)
from bayes_gest.data import Table
from bayes_gest.draws import Prepared, built, count_draws
from bayes_gest.errors import FormulaError
from bayes_gest.kernels.kalman.gaussian import LinearSystem, apply
from bayes_gest.ops.states import PROPAGATE
from bayes_gest.parameters import Parameters
from bayes_gest.structure.blocks import block_of
from bayes_gest.structure.observations import Paths
from bayes_gest.terms.autoregressions import Autoregression
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import WIDE, Term

MAX_STATES = 500
_MOST_PREPARED = 2**22


class Dynamics(NamedTuple):
    """The state equation at one value of the parameters."""

    transition: Tensor
    loading: Tensor
    start: Tensor
    """a[0] = start u, apart from the diffuse states. The columns are independent shocks."""


class States:
    """The states of one predictor.

    Attributes
    ----------
    size, shocks, start_shocks : int
        The number of states, of columns of ``loading``, and of columns of ``start``.
    design : (1 or n, p, size)
    diffuse, free : arrays of indices
        The states with a flat start, and those whose transition depends on parameters.
    wide : (size, diffuse)
        A factor of the covariance of the diffuse states' wide proper start.
    start_key
        Where draws may hold the diffuse states' starting values, (S, diffuse). `system` and
        `proper_start_moments` are then given those values, and nothing is diffuse.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.terms = predictor.terms
        self.p = p = len(predictor.responses)
        ends = np.cumsum([0, *(p * term.size for term in self.terms)]).tolist()
        self.size = int(ends[-1])
        if self.size > MAX_STATES:
            raise FormulaError(
                f"The formula for `{predictor.name}` needs {self.size} states, and the limit is "
                f"{MAX_STATES}. Give a long season a few `harmonics`."
            )
        self.places = {term: slice(*ends[i : i + 2]) for i, term in enumerate(self.terms)}
        self.blocks = {term: block_of(term, p) for term in self.terms}
        self._effects = {term: tuple(term.effects()) for term in self.terms}
        self.has_drift = any(self._effects.values())
        self.shocks = sum(block.shocks for block in self.blocks.values())
        self.start_shocks = sum(block.start_shocks for block in self.blocks.values())
        self.diffuse = self._indices({term: term.diffuse for term in self.terms})
        self.free = self._indices(
            {t: range(t.size) for t in self.terms if not self.blocks[t].is_fixed}
        )
        # Where each series' diffuse states lie among `diffuse`, in the order of the predictor's.
        counts = np.cumsum([0, *(p * len(term.diffuse) for term in self.terms)])
        by_term = [np.arange(*counts[i : i + 2]).reshape(p, -1) for i in range(len(self.terms))]
        self._by_series = np.hstack([np.zeros((p, 0), np.int64), *by_term])
        self.wide = np.zeros((self.size, len(self.diffuse)))
        for positions, size in zip(self._by_series, WIDE * predictor.scale.size, strict=True):
            self.wide[np.ix_(self.diffuse[positions], positions)] = (
                size * predictor.start.root[: len(positions), : len(positions)]
            )
        free = (term for term in self.terms if isinstance(term, Autoregression) and term.diffuse)
        self._free_autoregression = next(free, None)
        self.start_key = f"{predictor.name} starting values"
        self.rows = {term: np.nan_to_num(term.row_design(predictor.table)) for term in self.terms}
        self.design = np.zeros((max([1, *map(len, self.rows.values())]), p, self.size))
        for term, rows in self.rows.items():
            self.design[:, :, self.places[term]] = np.kron(np.eye(p), rows[:, None, :])
        self._is_unit = self.design.size <= 1 and bool((self.design == 1).all())
        self._key = (predictor.name, "dynamics")
        self._centre_key = (predictor.name, "centre")

    def on(self, table: Table) -> "States":
        """Return the same states on more or fewer rows."""
        return States(self.predictor.on(table))

    @property
    def is_one_state(self) -> bool:
        """Whether one state is added as it is, with no inputs, and is stationary or a walk."""
        is_steady = not (len(self.diffuse) and len(self.free))
        return self.size == 1 and self._is_unit and is_steady and not self.has_drift

    def _indices(self, chosen: dict[Term, Collection[int]]) -> Array:
        places = [
            self.places[term].start + self.blocks[term].indices(term_states)
            for term, term_states in chosen.items()
        ]
        return np.concatenate([np.zeros(0, np.int64), *places])

    def series_values(self, term: Term, values: Values) -> Iterator[Values]:
        """Yield a term's coefficients for each series."""
        return self.blocks[term].series_values(values)

    def _assemble(self, values: Values, *, as_cov: bool) -> tuple[Tensor, Tensor, Tensor]:
        blocks = self.blocks.values()
        transitions = [block.transition(values) for block in blocks]
        loadings = [block.loading(values) for block in blocks]
        starts = [
            block.start(values, transition, loading, as_cov=as_cov)
            for block, transition, loading in zip(blocks, transitions, loadings, strict=True)
        ]
        return (
            block_diagonal(transitions, [(b.size, b.size) for b in blocks]),
            block_diagonal(loadings, [(b.size, b.shocks) for b in blocks]),
            block_diagonal(
                starts, [(b.size, b.size if as_cov else b.start_shocks) for b in blocks]
            ),
        )

    def dynamics(self, values: Values) -> Dynamics:
        """Return the state equation in square-root form, for one value or for draws."""
        matrices = built(values).get(self._key) or self._assemble(values, as_cov=False)
        return Dynamics(*matrices)

    def stacked(self, draws: Draws) -> list[Array]:
        """Return each draw's transition, shock covariance and start covariance, (S, size, size)."""
        transition, loading, start_cov = self._assemble(draws, as_cov=True)
        shape = count_draws(draws), self.size, self.size
        return [np.broadcast_to(x, shape) for x in (transition, loading @ loading.mT, start_cov)]

    def examples(self) -> tuple[Array, Array]:
        """Return transitions and loadings at two random values, to show which entries vary."""
        rng = np.random.default_rng(0)
        values = dict[str, Array]()
        for item in self.predictor.hyperparameters:
            unconstrained = rng.uniform(-1, 1, (2, item.size))
            values[item.name] = item.domain.constrain(unconstrained, item.shape, values, keep)[0]
        transition, loading, _ = (
            np.broadcast_to(x, (2, *x.shape[-2:])) for x in self.dynamics(values)
        )
        return transition, loading

    def prepare(self, draws: Draws) -> Draws:
        """Add the state equation, the offset and the start's mean of all the draws at once.

        One draw then needs no assembling, which is most of the work for a small model.
        """
        count = count_draws(draws)
        if count * max(self.size**2, len(self.predictor.table)) > _MOST_PREPARED:
            return draws
        matrices = [np.broadcast_to(x, (count, *x.shape[-2:])) for x in self.dynamics(draws)]
        offsets = [self.predictor.offsets(draws, count, slice(None))]
        centres = [np.broadcast_to(self.start_centre(draws), (count, self.size))]
        prepared = {self._key: matrices, self.predictor.key: offsets, self._centre_key: centres}
        return Prepared(draws, {**built(draws), **prepared})

    def system(self, values: Values, hold: Hold = keep) -> LinearSystem:
        """Return the system for the Kalman filter, with no observation noise."""
        if self._key in built(values):
            transition, loading, start = self.dynamics(values)
            start_cov = start @ start.T
        else:
            transition, loading, start_cov = self._assemble(values, as_cov=True)
        mean = np.zeros(self.size)
        diffuse = self.diffuse
        if self.start_key in values:
            lead = self._lead(transition, loading)
            mean[diffuse] = values[self.start_key]
            start_cov = start_cov + lead @ lead.T
            diffuse = diffuse[:0]
        return LinearSystem(
            # A design that owes nothing to the data stays known, so that a kernel can be chosen.
            self.design if self._is_unit else hold("", self.design),
            np.zeros((1, self.p)),
            transition[None],
            matmul(loading, loading.T)[None],
            self.drift(values, hold),
            mean,
            start_cov,
            diffuse,
        )

    @cached_property
    def _leads(self) -> list[Array]:
        """Mark the entries of the loading that count, one step before the start, two and so on."""
        orders = [
            max(shock.order, 1)
            for term in self.terms
            for shock in term.shocks
            for _ in range(0 if shock.once else self.p * shock.width)
        ]
        rows = np.isin(np.arange(self.size), self.diffuse)[:, None]
        return [rows & (np.array(orders) > j) for j in range(int(max(orders, default=1)))]

    def _lead(self, transition: Array, loading: Array) -> Array:
        """Return how the shocks just before the first time move the diffuse states.

        A starting value stands before those shocks, so the first response has a density even with
        no noise, and rw() is scored as arima(0, 1, 0) is. A walk of order d needs d steps for that.
        """
        columns = []
        for counted in self._leads:
            columns.append(loading * counted)
            loading = transition @ loading
        return np.concatenate(np.broadcast_arrays(*columns), axis=-1)

    def lead(self, values: Values) -> Array:
        """Return that factor, (..., size, columns), at one value or at draws."""
        return self._lead(*self.dynamics(values)[:2])

    def draw_start(self, values: Values, first: Array, rng: Rng) -> Array:
        """Draw the starting values (..., diffuse), given the first time's states (..., size)."""
        lead = self.lead(values)
        shocks = rng.standard_normal((*first.shape[:-1], 1, lead.shape[-1]))
        return np.asarray(first - (lead * shocks).sum(axis=-1))[..., self.diffuse]

    def _placed(self, by_series: Array) -> Array:
        """Put each series' diffuse states (..., p, q) into a whole state (..., size)."""
        state = np.zeros((*by_series.shape[:-2], self.size))
        state[..., self.diffuse[self._by_series]] = by_series
        return state

    def start_centre(self, values: Values) -> Array:
        """Return the mean (..., size) of the wide proper start, for one value or for draws."""
        ready = built(values).get(self._centre_key)
        if ready:
            return ready[0]
        centre = self._placed(self.predictor.start_centre(values))
        if self._free_autoregression is None:
            return centre
        gap = self.predictor.first_gap(values)
        return np.asarray(centre + self._holding(self.dynamics(values).transition, gap))

    def _holding(self, transition: Tensor, gap: Tensor) -> Tensor:
        """Return the state (..., size) from which a free autoregression's first values are ``gap``.

        It carries no level, so a start about 0 could be any distance from the data. Its state j
        is the value j steps on, less what the values before that add to it.
        """
        term = self._free_autoregression
        assert term is not None
        places = np.array([self._indices({term: [j]}) for j in range(term.size)])
        members = np.zeros((self.size, self.p))
        earlier = np.zeros((self.size, self.size))
        for series, states in enumerate(places.T):
            members[states, series] = 1.0
            earlier[np.ix_(states, states)] = np.tri(term.size, k=-1)
        directions = members - earlier @ transition @ self._entry(term).T
        return (directions * gap[..., None, :]).sum(axis=-1)

    def simulated_start(self, values: Values) -> Array:
        """Return the state (..., size) whose level puts the predictor about the data's centre."""
        level = np.concatenate([np.zeros(0), *(term.level_direction() for term in self.terms)])
        return self._placed(-self.predictor.mean_effect(values)[..., None] * level)

    def proper_start_moments(self, values: Values, wider: float = 1.0) -> tuple[Array, Array]:
        """Return the mean (..., size) of a proper start, and a factor of its covariance.

        It is that of the starting values if ``values`` has them, and otherwise the wide one.
        """
        transition, loading, start = self.dynamics(values)
        if self.start_key in values:
            diffuse_factor = self._lead(transition, loading)
            given = values[self.start_key]
            mean = given @ np.eye(self.size)[self.diffuse]
        else:
            diffuse_factor = wider * self.wide
            mean = self.start_centre(values)
        shape = np.broadcast_shapes(start.shape[:-1], diffuse_factor.shape[:-1])
        parts = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in (start, diffuse_factor)]
        return mean, np.concatenate(parts, axis=-1)

    def proper_system(
        self, system: LinearSystem, values: Values, wider: float
    ) -> tuple[LinearSystem, float]:
        """Start a system's diffuse states ``wider`` times as wide as a sampler does.

        Also returns what to add to its log-likelihood to get that of a flat start.
        """
        if not len(system.diffuse):
            return system, 0.0
        mean, factor = self.proper_start_moments(values, wider)
        start = {"start_mean": mean, "start_cov": factor @ factor.T, "diffuse": self.diffuse[:0]}
        return system._replace(**start), self.start_volume(wider)

    def start_volume(self, wider: float) -> float:
        """Return minus the log density, at its centre, of a start ``wider`` times a sampler's."""
        root = wider * self.wide[self.diffuse]
        return float(np.linalg.slogdet(root)[1] + 0.5 * len(root) * np.log(2 * np.pi))

    def proper_start(self, start: Tensor, hold: Hold = keep) -> Tensor:
        """Add a column for each diffuse state to ``start``, giving it a wide proper prior."""
        if not len(self.diffuse):
            return start
        if not self.start_shocks:
            return hold("", self.wide)
        return namespace(start).concatenate([start, hold("", self.wide)], axis=1)

    @cached_property
    def _inputs(self) -> dict[Term, dict[str, Array]]:
        """The known inputs (n, p, count) at each time. The first time has none."""
        table = self.predictor.table
        observed = self.predictor.observed
        rows = np.arange(len(table))
        return {
            term: {
                what: x * (rows > 0)[:, None, None]
                for what, x in term.inputs(table, observed, rows).items()
            }
            for term in self.terms
        }

    def _entry(self, term: Term) -> Array:
        """Return the (p, size) map from each series' input to the term's first state."""
        return np.eye(self.size)[self._indices({term: [0]})]

    def push(self, values: Values, hold: Hold = keep, shift: int = 0) -> Tensor:
        """Return what known inputs add to the state at each time, (n, size)."""
        total: Tensor = 0.0
        for term in self.terms:
            for what, x in self._inputs[term].items():
                effects = hold("", np.roll(x, -shift, axis=0)) * values[f"{term.name}_{what}"]
                total = total + matmul(effects.sum(-1), self._entry(term))
        return total

    def drift(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return what inputs add on leaving each time, (1 or n, size); 0 on leaving the last."""
        return self.push(values, hold, shift=1) if self.has_drift else np.zeros((1, self.size))

    def pushes(self, draws: Values, t: int, history: Array | None = None) -> Array:
        """Return `push` at one time for many draws, (S, size), reading responses in ``history``."""
        total = np.zeros((1, self.size))
        if not t:
            return total
        for term in self.terms:
            inputs = {what: x[t : t + 1] for what, x in self._inputs[term].items()}
            if history is not None and term.has_feedback:
                inputs = term.inputs(self.predictor.table, history, np.array([t]))
            for what, x in inputs.items():
                slopes = draws[f"{term.name}_{what}"]
                effect = (x[..., 0, :, :] * slopes.reshape(len(slopes), self.p, -1)).sum(axis=-1)
                total = total + effect @ self._entry(term)
        return total

    def driven(self, values: Values, transition: Tensor, hold: Hold = keep) -> Tensor:
        """Return the states' path (n, size) under the known inputs alone."""
        return PROPAGATE.run(transition[None], self.push(values, hold))

    def expected(self, values: Values) -> Array:
        """Return the states' path (n, size) from the wide start's mean, when every shock is 0."""
        push = np.zeros((len(self.predictor.table), self.size)) + self.push(values)
        push[0] += self.start_centre(values)
        return np.asarray(PROPAGATE.run(self.dynamics(values).transition[None], push))

    @cached_property
    def views(self) -> dict[str, tuple[Array, Array]]:
        """For each path, its weights (1 or n, p, size) on the states and the constant to add."""
        result = {}
        for term in self.terms:
            for name, row in term.views().items():
                rows = self.rows[term] if row is None else row[None]
                view = np.zeros((len(rows), self.p, self.size))
                view[:, :, self.places[term]] = np.kron(np.eye(self.p), rows[:, None, :])
                result[name] = view, self.predictor.level * (term.has_level and row is None)
        return result

    def mean(self, values: Values, transition: Tensor, hold: Hold = keep) -> Tensor:
        """Return the predictor (1 or n, p) on the `expected` path of the states."""
        offset = self.predictor.centred_offset(values, hold)
        if self._free_autoregression is not None:
            start = self._holding(transition, hold("", self.predictor.first) - offset[0])
            push = hold("", np.eye(len(self.predictor.table), 1)) * start + self.push(values, hold)
            states = PROPAGATE.run(transition[None], push)
        elif self.has_drift:
            states = self.driven(values, transition, hold)
        else:
            return offset
        return offset + (hold("", self.design) * states[:, None, :]).sum(axis=-1)

    def paths(self, values: Values, states: Array) -> Paths:
        """Return each term's path (..., n, p) and the predictor's, from one draw or from many."""
        paths = {name: apply(view, states) + level for name, (view, level) in self.views.items()}
        predictor = self.predictor
        offset = (
            predictor.offset(values) if states.ndim == 2 else predictor.distinct_offsets(values)
        )
        return paths | {predictor.name: offset + apply(self.design, states)}

    def errors(self, cov: Array) -> Paths:
        """Return the standard errors (n, p) of `paths`, from the states' covariances."""
        views = {name: view for name, (view, _) in self.views.items()}
        return {
            name: np.sqrt(np.maximum(((view @ cov) * view).sum(axis=-1), 0.0))
            for name, view in (views | {self.predictor.name: self.design}).items()
        }


def count_fixed_effects(parts: Collection[States], parameters: Parameters) -> int:
    """Count the free parameters that act on the responses directly, and not through states."""
    shaping = {item.name for part in parts for item in part.predictor.hyperparameters}
    return sum(item.size for item in parameters.free if item.name not in shaping)
