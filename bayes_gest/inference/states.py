"""A predictor's terms as one state equation, for numbers and for graphs alike.

    a[t + 1] = transition a[t] + drift[t] + loading u[t]
    predictor[t] = offset[t] + design[t] a[t]

States are ordered by term, then by series. The shocks u are standard normal.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from bayes_gest.arrays import (
    Array,
    Draws,
    Hold,
    Tensor,
    Values,
    block_diagonal,
    count_draws,
    keep,
    matmul,
    namespace,
    take,
)
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.inference.engine import Observations, Paths
from bayes_gest.kernels.gaussian import LinearSystem, apply, run_filter
from bayes_gest.ops.states import CHOLESKY, PROPAGATE, STATIONARY_COV
from bayes_gest.parameters import Parameters
from bayes_gest.series import Table
from bayes_gest.terms.predictor import Predictor, correlation_name
from bayes_gest.terms.term import WIDE, Shock, Term

MAX_STATES = 500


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
    widths
        For each diffuse state, the standard deviation of its wide proper start.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.terms = predictor, predictor.terms
        self.p = p = len(predictor.responses)
        ends = np.cumsum([0, *(p * term.size for term in self.terms)]).tolist()
        self.size = int(ends[-1])
        if self.size > MAX_STATES:
            raise FormulaError(
                f"The formula for `{predictor.name}` needs {self.size} states, and the limit is "
                f"{MAX_STATES}. Give a long season a few `harmonics`."
            )
        self.places = {term: slice(*ends[i : i + 2]) for i, term in enumerate(self.terms)}
        self._own = {term: tuple(term.coefficients()) for term in self.terms}
        self._effects = {term: tuple(term.effects()) for term in self.terms}
        self.has_drift = any(self._effects.values())
        self.shocks = sum(p * s.width for term in self.terms for s in term.shocks if not s.once)
        self.start_shocks = sum(self._start_count(term) for term in self.terms)
        self.diffuse = self._indices({term: term.diffuse for term in self.terms})
        self.free = self._indices({t: range(t.size) for t in self.terms if self._own[t]})
        widths = [
            np.kron(WIDE * predictor.scale.spread, term.start_widths())
            * np.tile(predictor.reach ** (term.has_level * (np.array(term.diffuse) == 0)), p)
            for term in self.terms
        ]
        self.widths = np.concatenate([np.zeros(0), *widths])
        self._rows = {term: np.nan_to_num(term.design(predictor.table)) for term in self.terms}
        self.design = np.zeros((max([1, *map(len, self._rows.values())]), p, self.size))
        for term, rows in self._rows.items():
            self.design[:, :, self.places[term]] = np.kron(np.eye(p), rows[:, None, :])
        self._fixed = {
            t: block_diag(*[t.transition({})] * p) for t in self.terms if not self._own[t]
        }

    def on(self, table: Table) -> "States":
        """Return the same states on more or fewer rows."""
        return States(self.predictor.on(table))

    def _indices(self, chosen: dict[Term, Collection[int]]) -> Array:
        return np.array(
            [
                self.places[term].start + series * term.size + index
                for term, indices in chosen.items()
                for series in range(self.p)
                for index in indices
            ],
            np.int64,
        )

    def _start_count(self, term: Term) -> int:
        return self.p * (len(term.stationary) + sum(s.width for s in term.shocks if s.once))

    def series_values(self, term: Term, values: Values) -> Iterator[Values]:
        """Yield a term's coefficients for each series."""
        own = {what: values[f"{term.name}_{what}"] for what in self._own[term]}
        for i in range(self.p):
            yield own if self.p == 1 else {what: value[i] for what, value in own.items()}

    def _transition(self, term: Term, values: Values) -> Tensor:
        if term in self._fixed:
            return self._fixed[term]
        blocks = [term.transition(own) for own in self.series_values(term, values)]
        return block_diagonal(blocks, [(term.size, term.size)] * self.p)

    def _loading(self, term: Term, values: Values, shock: Shock) -> Tensor:
        sd = values[f"{term.name}_{shock.name}"]
        selections = [term.selection(shock, own) for own in self.series_values(term, values)]
        if self.p == 1:
            return selections[0] * sd
        root = np.eye(self.p)
        if not shock.once:
            root = CHOLESKY.run(values[correlation_name(term, shock)])
        rows = [
            (selection[:, None, :] * (sd[i] * root[i])[:, None]).reshape((term.size, -1))
            for i, selection in enumerate(selections)
        ]
        return namespace(*rows).concatenate(rows)

    def _join(self, term: Term, columns: list[Tensor]) -> Tensor:
        if len(columns) == 1:
            return columns[0]
        return namespace(*columns).concatenate(
            [np.zeros((self.p * term.size, 0)), *columns], axis=1
        )

    def _stationary(self, term: Term, transition: Tensor, loading: Tensor) -> Tensor:
        """Return the covariance of a term's stationary states."""
        if len(term.stationary) < term.size:
            inner = self._indices({term: term.stationary}) - self.places[term].start
            transition, loading = transition[inner][:, inner], loading[inner]
        if self.p * len(term.stationary) == 1:
            return (loading**2).sum() / (1 - transition**2)
        return STATIONARY_COV.run(transition, matmul(loading, loading.T))

    def _assemble(self, values: Values, *, as_cov: bool) -> tuple[Tensor, Tensor, Tensor]:
        blocks: tuple[list[Tensor], ...] = ([], [], [])
        widths: tuple[list[int], ...] = ([], [], [])
        for term in self.terms:
            size = self.p * term.size
            transition = self._transition(term, values)
            loading = self._join(
                term, [self._loading(term, values, s) for s in term.shocks if not s.once]
            )
            start = self._join(
                term, [self._loading(term, values, s) for s in term.shocks if s.once]
            )
            if as_cov:
                start = matmul(start, start.T)
            if term.stationary:
                start = self._stationary(term, transition, loading)
                if not as_cov:
                    start = start**0.5 if self._start_count(term) == 1 else CHOLESKY.run(start)
                if len(term.stationary) < term.size:
                    embed = np.eye(self.size)[
                        self.places[term], self._indices({term: term.stationary})
                    ]
                    start = matmul(embed, matmul(start, embed.T) if as_cov else start)
            shocks = sum(self.p * shock.width for shock in term.shocks if not shock.once)
            for index, (block, width) in enumerate(
                [
                    (transition, size),
                    (loading, shocks),
                    (start, size if as_cov else self._start_count(term)),
                ]
            ):
                blocks[index].append(block)
                widths[index].append(width)
        sizes = [self.p * term.size for term in self.terms]
        first, second, third = (
            block_diagonal(own, list(zip(sizes, width, strict=True)))
            for own, width in zip(blocks, widths, strict=True)
        )
        return first, second, third

    def dynamics(self, values: Values) -> Dynamics:
        """Return the state equation in square-root form."""
        return Dynamics(*self._assemble(values, as_cov=False))

    def system(self, values: Values, hold: Hold = keep) -> LinearSystem:
        """Return the system for the Kalman filter, with no observation noise."""
        transition, loading, start_cov = self._assemble(values, as_cov=True)
        return LinearSystem(
            hold("", self.design),
            np.zeros((1, self.p)),
            transition[None],
            matmul(loading, loading.T)[None],
            self.drift(values, hold),
            np.zeros(self.size),
            start_cov,
            self.diffuse,
        )

    def proper_start(self, start: Tensor, hold: Hold = keep) -> Tensor:
        """Add a column for each diffuse state to ``start``, giving it a wide proper law."""
        wide = np.eye(self.size)[:, self.diffuse] * self.widths
        if not len(self.diffuse):
            return start
        if not self.start_shocks:
            return hold("", wide)
        return namespace(start).concatenate([start, hold("", wide)], axis=1)

    @cached_property
    def _inputs(self) -> dict[Term, dict[str, Array]]:
        """The known inputs (n, p, count) at each time. The first time has none."""
        table, observed = self.predictor.table, self.predictor.observed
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
                effect = (hold("", np.roll(x, -shift, axis=0)) * values[f"{term.name}_{what}"]).sum(
                    -1
                )
                total = total + matmul(effect, self._entry(term))
        return total

    def drift(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return what inputs add on leaving each time, (1 or n, size); 0 on leaving the last."""
        return self.push(values, hold, shift=1) if self.has_drift else np.zeros((1, self.size))

    def pushes(self, draws: Values, t: int, history: Array | None = None) -> Array:
        """Return `push` at one time for many draws, (S, size), reading responses in ``history``."""
        total = np.zeros((1, self.size))
        for term in self.terms if t else ():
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

    @cached_property
    def views(self) -> dict[str, tuple[Array, Array]]:
        """For each path, its weights (1 or n, p, size) on the states and the constant to add."""
        result = {}
        for term in self.terms:
            for name, row in term.views().items():
                rows = self._rows[term] if row is None else row[None]
                view = np.zeros((len(rows), self.p, self.size))
                view[:, :, self.places[term]] = np.kron(np.eye(self.p), rows[:, None, :])
                result[name] = view, self.predictor.level * (term.has_level and row is None)
        return result

    def mean(self, values: Values, transition: Tensor, hold: Hold = keep) -> Tensor:
        """Return the predictor (1 or n, p) when every shock is 0."""
        offset = self.predictor.offset(values, hold)
        if not self.has_drift:
            return offset
        states = self.driven(values, transition, hold)
        return offset + (hold("", self.design) * states[:, None, :]).sum(axis=-1)

    def paths(self, values: Values, states: Array) -> Paths:
        """Return each term's path (n, p) and the predictor's, from the states of one draw."""
        paths = {name: apply(view, states) + level for name, (view, level) in self.views.items()}
        signal = apply(self.design, states)
        return paths | {self.predictor.name: self.predictor.offset(values) + signal}

    def errors(self, cov: Array) -> Paths:
        """Return the standard errors (n, p) of `paths`, from the states' covariances."""
        views = {name: view for name, (view, _) in self.views.items()}
        return {
            name: np.sqrt(np.maximum(((view @ cov) * view).sum(axis=-1), 0.0))
            for name, view in (views | {self.predictor.name: self.design}).items()
        }

    def start_values(self) -> Values:
        """Return the parameters' starting values, for checks that any value would serve."""
        parameters = Parameters(self.predictor.parameters)
        return parameters.constrain(parameters.start())[0]

    def spent(self, y: Array) -> Array:
        """Mark the times (n,) whose observation is the first to reveal some diffuse state."""
        if not len(self.diffuse):
            return np.zeros(len(y), bool)
        system = self.system(self.start_values())
        noise = self.predictor.scale.noise[None] ** 2
        return np.asarray(
            np.isinf(run_filter(y, system._replace(obs_var=noise)).variance).any(axis=1)
        )

    def check_identified(self, y: Array) -> None:
        """Refuse diffuse states that the data cannot tell from each other or from effects."""
        if not len(self.diffuse):
            return
        values, design = self.start_values(), self.predictor.design
        columns, owners = [], []
        for term in self.terms:
            transition = term.transition(next(self.series_values(term, values)))
            columns.append(_reach(transition, self._rows[term], list(term.diffuse), len(y)))
            owners += [term.context.text] * len(term.diffuse)
        matrix, owners = np.hstack([*columns, design.matrix]), [*owners, *design.names]
        for series, response in zip(y.T, self.predictor.responses, strict=True):
            seen = matrix[~np.isnan(series)]
            if len(seen) <= len(self.diffuse) // self.p:
                raise DataError(
                    f"`{response.text}` has {len(seen)} usable observations, but the formula for "
                    f"`{self.predictor.name}` spends {len(self.diffuse) // self.p} on its start. "
                    "Use more data or fewer terms."
                )
            lengths = np.linalg.norm(seen, axis=0)
            root = qr(seen / np.where(lengths > 0, lengths, 1.0), mode="raw")[1]
            _, singular, directions = np.linalg.svd(root)
            if len(singular) < len(owners) or singular[-1] < 1e-9:
                involved = np.flatnonzero(np.abs(directions[-1]) > 1e-4)
                names = " and ".join(dict.fromkeys(f"`{owners[i]}`" for i in involved))
                raise DataError(
                    f"The observations of `{response.text}` cannot determine {names}: either "
                    "these terms overlap, or part of a season is never observed. Drop or simplify "
                    "one of them."
                )


def _reach(transition: Array, design: Array, states: list[int], n: int) -> Array:
    """Return the effect (n, states) of each starting state on a term's signal."""
    push = np.zeros((n, len(transition)))
    if len(design) == 1:
        push[0] = design[0]
        return np.asarray(PROPAGATE.run(transition.T[None], push)[:, states])
    result = np.empty((n, len(states)))
    for column, state in enumerate(states):
        push[0] = np.eye(len(transition))[state]
        result[:, column] = (PROPAGATE.run(transition[None], push) * design).sum(axis=1)
    return result


def count_fixed_effects(parts: Collection[States], parameters: Parameters) -> int:
    """Count the free numbers that act on the responses directly, and not by shaping states."""
    shaping = {item.name for part in parts for item in part.predictor.hyperparameters}
    return sum(item.size for item in parameters.free if item.name not in shaping)


def observations_of(parts: Collection[States]) -> Observations:
    """Return the responses of some predictors, missing wherever one of them is not usable."""
    first = next(iter(parts)).predictor
    usable = np.all([part.predictor.usable for part in parts], axis=0)
    names = tuple(response.text for response in first.responses)
    return Observations(first.table, names, np.where(usable[:, None], first.observed, np.nan))


def stack_paths(
    function: Callable[[Values], Paths], draws: Draws, observations: Observations
) -> Paths:
    """Collect the paths (n, p) that a function makes of each draw."""
    count, result = count_draws(draws), dict[str, Array]()
    for index in range(count):
        for name, path in function(take(draws, index)).items():
            if not index:
                result[name] = np.empty((count, *path.shape))
            result[name][index] = path
    return observations.as_paths(result)
