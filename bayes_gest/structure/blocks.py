"""One term's part of the state equation, for all the series together.

The same code serves a graph, one set of numbers, and numbers with a leading axis of draws.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.linalg import block_diag

from bayes_gest.arrays import Array, Tensor, Values, block_diagonal, is_symbolic, matmul, namespace
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.ops.states import CHOLESKY, STATIONARY_COV
from bayes_gest.terms.factors import Factor
from bayes_gest.terms.predictor import correlation_name
from bayes_gest.terms.term import Shock, Term


class Block:
    """A term's states for p series, ordered by series.

    ``size`` counts the states, ``shocks`` the columns of the loading, and ``start_shocks`` those
    of the start's factor.
    """

    def __init__(self, term: Term, p: int) -> None:
        self.term = term
        self.p = p
        self.size = p * term.size
        self._ranks = {what: len(item.dims) - (p > 1) for what, item in term.coefficients().items()}
        self.is_fixed = not self._ranks
        self._fixed = block_diag(*[term.transition({})] * p) if self.is_fixed else None
        self._repeated = [shock for shock in term.shocks if not shock.once]
        self._once = [shock for shock in term.shocks if shock.once]
        self.shocks = p * sum(shock.width for shock in self._repeated)
        self.start_shocks = p * (len(term.stationary) + sum(shock.width for shock in self._once))
        self._embed = np.eye(self.size)[:, self.indices(term.stationary)]

    def indices(self, term_states: Collection[int]) -> Array:
        """Locate some of the term's states in every series."""
        places = [
            series * self.term.size + index for series in range(self.p) for index in term_states
        ]
        return np.array(places, np.int64)

    def series_values(self, values: Values) -> Iterator[Values]:
        """Yield the term's coefficients for each series."""
        coefficients = {what: values[f"{self.term.name}_{what}"] for what in self._ranks}
        if self.p == 1:
            yield coefficients
            return
        for i in range(self.p):
            yield {
                k: v[..., i, :] if self._ranks[k] else v[..., i] for k, v in coefficients.items()
            }

    def transition(self, values: Values) -> Tensor:
        """Return the transition, (..., size, size)."""
        if self.is_fixed:
            return self._fixed
        blocks = [self.term.transition(coefficients) for coefficients in self.series_values(values)]
        return block_diagonal(blocks, [(self.term.size, self.term.size)] * self.p)

    def loading(self, values: Values) -> Tensor:
        """Return how the standard normal shocks of a step enter, (..., size, shocks)."""
        return self._columns(values, self._repeated)

    def _columns(self, values: Values, shocks: list[Shock]) -> Tensor:
        columns = [self._group(values, shock) for shock in shocks] or [np.zeros((self.size, 0))]
        return (
            columns[0] if len(columns) == 1 else namespace(*columns).concatenate(columns, axis=-1)
        )

    def _group(self, values: Values, shock: Shock) -> Tensor:
        term = self.term
        sd = values[f"{self.term.name}_{shock.name}"]
        selections = [
            term.selection(shock, coefficients) for coefficients in self.series_values(values)
        ]
        if self.p == 1:
            return selections[0] * sd[..., None, None]
        root = (
            np.eye(self.p) if shock.once else _each(CHOLESKY, values[correlation_name(term, shock)])
        )
        # Row block i is kron(sd[i] root[i], selection[i]).
        shapes = [(term.size, shock.width)] * self.p
        mixing = sd[..., :, None] * root
        if shock.width > 1:
            spread = np.kron(np.eye(self.p), np.ones((shock.width, 1)))
            same = np.tile(np.eye(shock.width), (self.p, self.p))
            mixing = matmul(spread, matmul(mixing, spread.T)) * same
        return matmul(block_diagonal(selections, shapes), mixing)

    def start(self, values: Values, transition: Tensor, loading: Tensor, *, as_cov: bool) -> Tensor:
        """Return the covariance of the start, or a factor of it. Diffuse states get zeros."""
        if not self.term.stationary:
            if not self._once:
                return np.zeros((self.size, self.size if as_cov else 0))
            factor = self._columns(values, self._once)
            return matmul(factor, factor.mT) if as_cov else factor
        embed = self._embed
        partly = len(self.term.stationary) < self.term.size
        if partly:
            transition = matmul(embed.T, matmul(transition, embed))
            loading = matmul(embed.T, loading)
        cov = matmul(loading, loading.mT)
        if self.start_shocks == 1:
            cov = cov / (1 - transition**2)
            result = cov if as_cov else cov**0.5
        else:
            cov = _each(STATIONARY_COV, transition, cov)
            result = cov if as_cov else _each(CHOLESKY, cov)
        if partly:
            return matmul(embed, matmul(result, embed.T) if as_cov else result)
        return result


class FactorBlock(Block):
    """Each series has its own copy of the factors, times its loadings. All share the shocks."""

    def __init__(self, term: Term, p: int) -> None:
        super().__init__(term, p)
        self.shocks = self.start_shocks = term.size
        self._copies = np.tile(np.eye(term.size), (p, 1))

    def _phi(self, values: Values) -> Tensor:
        return values[f"{self.term.name}_phi"][..., None, :]

    def transition(self, values: Values) -> Tensor:
        return (self._phi(values) * self._copies).sum(axis=-1)[..., None] * np.eye(self.size)

    def loading(self, values: Values) -> Tensor:
        series = np.repeat(np.arange(self.p), self.term.size)
        return values[f"{self.term.name}_loading"][..., series, :] * self._copies

    def start(self, values: Values, transition: Tensor, loading: Tensor, *, as_cov: bool) -> Tensor:
        factor = loading / (1 - self._phi(values) ** 2) ** 0.5
        return matmul(factor, factor.mT) if as_cov else factor


def block_of(term: Term, p: int) -> Block:
    """Return a term's block."""
    return (FactorBlock if isinstance(term, Factor) else Block)(term, p)


def _each(op: KernelOp, *matrices: Tensor) -> Tensor:
    """Apply a kernel of square matrices to each draw."""
    if is_symbolic(*matrices) or all(matrix.ndim == 2 for matrix in matrices):
        return op.run(*matrices)
    return np.stack(
        [op.kernel(*one_draw) for one_draw in zip(*np.broadcast_arrays(*matrices), strict=True)]
    )
