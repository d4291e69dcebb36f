"""The missing values of all the covariates as one vector u, which is normal given the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.sparse import csc_array

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, extended
from bayes_gest.engines.imputing.covariate import Covariate, by_cell
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.filtering.quadrature import hermite_rule
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.structure import Paths

MAX_UNKNOWN = 3000
"""The missing values of a model have a dense covariance, which at this size takes 72 MB."""

_BLOCK = 2**21


class MissingValues(NamedTuple):
    """A normal distribution of u, and the log of the constant by which it was normalised."""

    mean: Array
    precision: Array
    root: Array
    """The lower Cholesky factor of the precision."""
    log_evidence: float

    @classmethod
    def of_quadratic(
        cls, centre: Array, level: float, slope: Array, precision: Array
    ) -> "MissingValues":
        """Normalise exp(level + slope' d - d' precision d / 2), where d = u - centre."""
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            root = precision * np.nan
        step = cho_solve((root, True), slope, check_finite=False) if len(slope) else slope
        volume = 0.5 * LOG_2PI * len(slope) - np.log(np.diag(root)).sum()
        log_evidence = float(level + 0.5 * slope @ step + volume)
        if not np.isfinite(log_evidence):
            raise NumericalError("The missing values have no finite density at these parameters.")
        return cls(centre + step, precision, root, log_evidence)

    def factor(self) -> Array:
        """Return the upper triangular F whose F F' is the covariance."""
        identity = np.eye(len(self.mean))
        return np.asarray(solve_triangular(self.root, identity, lower=True, check_finite=False).T)

    def covariance(self) -> Array:
        """Return the covariance (k, k)."""
        factor = self.factor()
        return np.asarray(factor @ factor.T)

    def sds(self) -> Array:
        """Return the standard deviations (k,)."""
        return np.asarray(np.linalg.norm(self.factor(), axis=1))

    def draw(self, count: int, rng: Rng) -> Array:
        """Draw (count, k)."""
        normals = rng.standard_normal((len(self.mean), count))
        return np.asarray(self.mean + solve_triangular(self.root.T, normals).T)


class Covariates:
    """Some covariates, each after those that its formula reads. ``places`` are theirs in u.

    With a ``baseline``, the `prior` learns only from the values observed in so many first rows.
    """

    def __init__(self, each: Sequence[Covariate], baseline: int | None = None) -> None:
        self.each = each
        self.baseline = baseline
        ends = np.cumsum([0, *(len(covariate.unknown) for covariate in each)]).tolist()
        self.places = [slice(*ends[i : i + 2]) for i in range(len(each))]
        self.size = ends[-1]

    def on(self, table: Table) -> "Covariates":
        """Return the same models on more or fewer rows."""
        return Covariates([covariate.on(table) for covariate in self.each], self.baseline)

    def check_size(self) -> None:
        """Refuse more missing values than there is room for."""
        if self.size > MAX_UNKNOWN:
            most = max(self.each, key=lambda covariate: len(covariate.unknown))
            raise DataError(
                f"There are {self.size:,} values to impute, {len(most.unknown):,} of them in "
                f"`{most.column}`, and the limit is {MAX_UNKNOWN:,}. Use a longer time step or "
                "fewer rows."
            )

    @property
    def rows(self) -> Array:
        """The first row that can read each element of u."""
        return np.concatenate([covariate.unknown for covariate in self.each])

    def by_covariate(self, values: Sequence[float]) -> Array:
        """Give each element of u its covariate's value."""
        return np.repeat(values, [len(covariate.unknown) for covariate in self.each])

    @property
    def typical(self) -> Array:
        """A value of u that needs no parameters."""
        return self.by_covariate([c.part.predictor.scale.centre[0] for c in self.each])

    def completed(self, u: Tensor, hold: Hold = keep) -> list[Tensor]:
        """Return each covariate's `Covariate.completed` values, for u (..., k)."""
        if len(self.each) == 1:
            return [self.each[0].completed(u, hold)]
        return [
            covariate.completed(u[..., hold("", np.r_[place])] if len(np.r_[place]) else u, hold)
            for covariate, place in zip(self.each, self.places, strict=True)
        ]

    def imputed(self, u: Tensor, hold: Hold = keep) -> dict[str, Tensor]:
        """Return what predictors read, for u (..., k)."""
        imputed: dict[str, Tensor] = {}
        for covariate, values in zip(self.each, self.completed(u, hold), strict=True):
            if not len(covariate.unknown) and np.ndim(u) > 1:
                values = np.broadcast_to(values, (len(u), len(values)))
            imputed |= covariate.imputed(values, hold)
        return imputed

    def are_held(self, draws: Draws) -> bool:
        """Tell whether some draws have every missing value. Those of an estimate have none."""
        return all(
            covariate.key in draws and draws[covariate.key].shape[1] >= len(covariate.missing)
            for covariate in self.each
            if len(covariate.missing)
        )

    def moments(self, normal: MissingValues) -> tuple[Paths, Paths]:
        """Return each column's mean and standard deviation (n,), when u has this distribution."""
        nodes, weights = hermite_rule(15)
        draws = {"": nodes} | self.imputed(normal.mean + nodes[:, None] * normal.sds())
        means = {}
        sds = {}
        for covariate in self.each:
            values = covariate.path(draws, covariate.table)
            middle = values[len(nodes) // 2]
            means[covariate.column] = mean = middle + weights @ (values - middle)
            sds[covariate.column] = np.sqrt(weights @ (values - mean) ** 2)
        return means, sds

    # Given the covariates alone.

    def prior(self, values: Values) -> MissingValues:
        """Return the distribution of u given the covariates' observed values, and their density."""
        self.check_size()
        centre = self.typical
        given = {**values, **self.imputed(centre)}
        level = 0.0
        slope = np.zeros(self.size)
        precision = np.zeros((self.size, self.size))
        for index, completed in enumerate(self.completed(centre)):
            covariate = self.each[index]
            seen = covariate.is_modelled.copy()
            if self.baseline is not None:
                seen[self.baseline :] &= np.isnan(covariate.observed[self.baseline :])
            errors = covariate.errors(given, seen)
            residuals = completed - covariate.part.offset(given)
            level += errors.log_density(residuals)
            jacobian = self._jacobian(index, values)
            slope -= jacobian.T @ errors.precision_times(residuals[:, None])[:, 0]
            for block in _blocks(np.flatnonzero(np.diff(jacobian.indptr)), len(residuals)):
                columns = jacobian[:, block].toarray(order="C")
                precision[:, block] += jacobian.T @ errors.precision_times(columns)
        return MissingValues.of_quadratic(centre, level, slope, precision)

    def _jacobian(self, index: int, values: Values) -> csc_array:
        """Return the slopes (n, k) of one covariate's residuals, which are linear in u."""
        covariate = self.each[index]
        places = np.r_[self.places[index]].astype(int)
        shape = len(covariate.table), self.size
        jacobian = csc_array((np.ones(len(places)), (covariate.unknown, places)), shape)
        read = covariate.part.predictor.formula.columns
        is_read = self.by_covariate([other.column in read for other in self.each])
        steps = self.by_covariate([other.part.predictor.scale.size[0] for other in self.each])
        for block in _blocks(np.flatnonzero(is_read), shape[0]):
            moved = np.tile(self.typical, (len(block) + 1, 1))
            moved[np.arange(len(block)), block] += steps[block]
            draws = repeated(values, len(moved)) | self.imputed(moved)
            offsets = covariate.part.offsets(draws, slice(None))
            slopes = (offsets[:-1] - offsets[-1]) / steps[block, None]
            columns, rows = np.nonzero(slopes)
            jacobian = jacobian - csc_array((slopes[columns, rows], (rows, block[columns])), shape)
        return jacobian

    def expected(self, values: Values) -> tuple[Array, float]:
        """Return a quick `prior` mean and evidence, exact unless one covariate reads another."""
        u = self.typical
        log_evidence = 0.0
        for covariate, place in zip(self.each, self.places, strict=True):
            given = {**values, **self.imputed(u)}
            offset = covariate.part.offset(given) + np.zeros(len(covariate.table))
            errors = covariate.errors(given, covariate.is_modelled & ~np.isnan(covariate.observed))
            residuals = np.nan_to_num(covariate.observed - offset)
            u[place] = (offset + errors.mean_signal(residuals))[covariate.unknown]
            log_evidence += errors.log_density(residuals)
        return u, log_evidence

    # Later rows.

    def continued(self, draws: Draws, rng: Rng, earlier: Array | None = None) -> Draws:
        """Add the other missing values to draws for the first rows, or for the ``earlier`` ones."""
        for covariate in self.each:
            draws = extended(draws, covariate.continued(draws, earlier, rng))
        return draws

    def can_continue(self, draws: Draws, start: int) -> bool:
        """Tell whether draws for the rows before ``start`` still hold with the later rows."""
        for covariate in self.each:
            earlier = covariate.missing[covariate.missing < start]
            if len(earlier) and covariate.key not in draws:
                return False
            table = covariate.table.head(start)
            was_unknown = np.isnan(by_cell(table, covariate.column, covariate.sharing))
            is_revealed = was_unknown & ~np.isnan(covariate.observed[:start])
            if is_revealed.any() or not covariate.has_one_value_a_cell:
                return False
        return True

    def updated(self, draws: Draws, start: int, rng: Rng) -> tuple[Array, Draws]:
        """Return the log density (S,) of the values observed from a row on, and `continued`."""
        ratios = np.zeros(count_draws(draws))
        draws = self.continued(draws, rng)
        for covariate in self.each:
            is_earlier = covariate.is_modelled & (np.arange(len(covariate.table)) < start)
            is_seen = is_earlier | (covariate.is_modelled & ~np.isnan(covariate.observed))
            if np.array_equal(is_seen, is_earlier):
                continue
            drawn = draws.get(covariate.key, np.zeros((len(ratios), 0)))
            values = covariate.with_drawn(drawn, covariate.missing)
            residuals = np.nan_to_num(values - covariate.part.offsets(draws, slice(None)))
            ratios += covariate.log_ratios(draws, residuals, is_seen, is_earlier)
        return ratios, draws


def repeated(values: Values, count: int) -> dict[str, Array]:
    """Make so many draws of one value."""
    return {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in values.items()}


def _blocks(columns: Array, rows: int) -> list[Array]:
    """Split some columns so that a block of them over all the rows is small."""
    width = max(_BLOCK // rows, 8)
    return [columns[first : first + width] for first in range(0, len(columns), width)]
