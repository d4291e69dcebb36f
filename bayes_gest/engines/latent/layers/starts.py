"""How each path of a term with ``by`` starts, given what else is in its formula.

A start that would be diffuse has parts, such as a level and a slope. Each part is

- zero, if something else gives every unit its own, as ``(1 | g)`` does a level;
- random, if something else gives only what the units have in common, as a shared ``rw()`` does;
- diffuse, if nothing else can do what it does.

The choice rests on what the starts add to the rows, and not on how the formula is written. So
``fourier(4, 2)``, ``C(quarter)`` and ``seasonal(4)`` all count as the same season.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_gest.arguments import choice
from bayes_gest.arrays import Array
from bayes_gest.data import Levels, Table
from bayes_gest.engines.latent.layers.components import PartStart, Path
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.layers.predictors import start_effects
from bayes_gest.terms.design import Design
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula, TermCall
from bayes_gest.terms.term import Term

_KINDS = ("diffuse", "random", "zero")

# With columns of length 1, a smaller singular value is rounding error.
_SINGULAR = 1e-12
# A column of length 1 that is this near to a span lies in it.
_WITHIN = 1e-6


class Holder(NamedTuple):
    """The columns (N, k) of other starts or of random effects, each unit with its coefficients."""

    columns: Array
    has_same_units: bool


def refines(fine: Levels, coarse: Levels) -> bool:
    """Tell whether each unit of one grouping lies within a unit of another."""
    return fine.first_change(coarse.codes) is None


def without_start(call: TermCall) -> TermCall:
    """Take ``start``, which `choose_starts` reads, from the arguments of a term with ``by``."""
    if not call.by:
        return call
    return replace(call, kwargs={key: x for key, x in call.kwargs.items() if key != "start"})


def choose_starts(
    name: str,
    terms: Mapping[tuple[str, ...], Sequence[Term]],
    formula: Formula,
    table: Table,
    responses: Sequence[Expression],
    stated: Collection[str],
) -> dict[Term, list[PartStart]]:
    """Say how each term with ``by`` starts, in the predictor of the parameter ``name``.

    The groupings take their turns, the one with the fewest units first. ``stated`` names the
    parameters that have a value or a prior.
    """
    kinds = _stated_kinds([term for by in terms if by for term in terms[by]], formula)
    if not kinds:
        return {}
    fixed = Design(
        replace(formula, shrunk=()),
        table,
        responses=responses,
        has_level=False,
        stated=[x.removeprefix(f"{name}_") for x in map(str, stated) if x.startswith(f"{name}_")],
    )
    random = [
        (table.levels(x.by), Design(x.effects, table, responses=responses, has_level=False))
        for x in formula.random
    ]
    effects = {x: _diffuse_effects(x, by, table) for by in terms for x in terms[by] if x.diffuse}
    is_known = [fixed.usable, ~np.isnan(responses[0].evaluate(table))]
    is_known += [design.usable for _, design in random]
    is_known += [~np.isnan(columns).any(axis=1) for columns in effects.values()]
    rows = np.all(is_known, axis=0)

    starts = {}
    earlier: list[tuple[Levels, Array]] = []
    for by in sorted(terms, key=lambda by: (len(table.levels(by).labels), len(by))):
        levels = table.levels(by)
        coarser = [(other, design.matrix) for other, design in random if refines(levels, other)]
        holders = [
            Holder(columns[rows], refines(other, levels)) for other, columns in earlier + coarser
        ]
        for term in (term for term in terms[by] if term in kinds):
            starts[term] = _starts_of(
                term,
                effects[term][rows],
                levels.codes[rows],
                holders,
                fixed.matrix[rows],
                kinds[term],
            )
        holding = [term for term in terms[by] if term.diffuse and kinds.get(term) != "zero"]
        earlier += [(levels, effects[term]) for term in holding]
    return starts


def _stated_kinds(terms: Sequence[Term], formula: Formula) -> dict[Term, str | None]:
    """Return ``start``, or None if it is not given, for the terms that have diffuse states."""
    calls = {call.text: call for call in formula.calls}
    kinds: dict[Term, str | None] = {}
    for term in terms:
        kind = calls[term.context.text].kwargs.get("start")
        if term.diffuse:
            kinds[term] = (
                None if kind is None else choice(kind, "start", _KINDS, term.context.error)
            )
        elif kind is not None:
            raise term.context.error("it starts in its stationary distribution, so drop `start`")
    return kinds


def _diffuse_effects(term: Term, by: tuple[str, ...], table: Table) -> Array:
    """Return the effect (N, q) on each row of its unit's diffuse states; NaN if it is unknown."""
    layer = Layer("", by, [Path(term)], table, table.groups)
    return np.where(layer.usable[:, None], start_effects([layer], len(table)), np.nan)


def _starts_of(
    term: Term,
    effects: Array,
    units: Array,
    holders: Sequence[Holder],
    fixed: Array,
    stated_kind: str | None,
) -> list[PartStart]:
    """Say how each part of a term starts.

    ``effects`` are its `_diffuse_effects`, ``units`` numbers each row's unit, and ``fixed`` is the
    design of the fixed effects. All hold only the rows that the model can use.
    """
    nothing = np.zeros((len(units), 0))
    held = np.hstack([nothing, *(holder.columns for holder in holders)])
    held_by_unit = np.hstack([nothing, *(x.columns for x in holders if x.has_same_units)])
    common = _orthonormal(np.hstack([held, fixed]))
    starts: list[PartStart] = []
    earlier = nothing
    for part, directions in term.start_parts().items():
        columns = effects @ directions
        so_far = np.hstack([earlier, columns])
        gained = _rank_by_unit(so_far, units) - _rank_by_unit(earlier, units)
        shared = _overlap(common, so_far, units) - _overlap(common, earlier, units)
        # A level replaces the intercept, so fixed effects alone do not hold it.
        is_level = term.has_level and not starts
        if stated_kind is not None:
            kind = stated_kind
        elif not gained or (is_level and not _overlap(_orthonormal(held), so_far, units)):
            kind = "diffuse"
        elif shared == gained or _lies_in(columns, np.hstack([held_by_unit, earlier]), units):
            kind = "zero"
        else:
            kind = "random" if shared else "diffuse"
        spread = np.linalg.norm(_residuals(columns, earlier, units)) / np.sqrt(len(units))
        starts.append(PartStart(part, kind, directions, float(spread) if gained else 1.0))
        earlier = so_far
    return _with_whole_diffuse_states(starts)


def _with_whole_diffuse_states(starts: list[PartStart]) -> list[PartStart]:
    """Make the diffuse parts random too, unless they have some states to themselves.

    A state is diffuse or it is not, and the season of an ARIMA is spread over its level's states.
    """
    diffuse = [start.directions for start in starts if start.kind == "diffuse"]
    if not diffuse:
        return starts
    directions = np.hstack(diffuse)
    if directions.any(axis=1).sum() == directions.shape[1]:
        return starts
    return [x._replace(kind="random") if x.kind == "diffuse" else x for x in starts]


def _orthonormal(columns: Array) -> Array:
    """Return a basis of the span of some columns (N, k)."""
    basis = _padded_basis(columns)
    return basis[:, basis.any(axis=0)]


def _padded_basis(columns: Array) -> Array:
    """Return orthonormal bases of columns (..., n, k), with zeros for the rank that they lack."""
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    scaled = columns / np.where(lengths > 0, lengths, 1.0)
    basis, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(basis * (singular_values > _SINGULAR)[..., None, :])


def _bases_by_unit(columns: Array, units: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows (U, n) of the units that have n of them, and their `_padded_basis`."""
    order = np.argsort(units, kind="stable")
    counts = np.bincount(units)[units[order]]
    for count in np.unique(counts):
        rows = order[counts == count].reshape(-1, count)
        yield rows, _padded_basis(columns[rows])


def _rank_by_unit(columns: Array, units: Array) -> int:
    """Return the rank of some columns, summed over the units."""
    return sum(int(basis.any(axis=1).sum()) for _, basis in _bases_by_unit(columns, units))


def _residuals(columns: Array, regressors: Array, units: Array) -> Array:
    """Return what a regression in each unit leaves of some columns."""
    residuals = columns.copy()
    for rows, basis in _bases_by_unit(regressors, units):
        residuals[rows] -= basis @ (basis.mT @ columns[rows])
    return residuals


def _overlap(basis: Array, regressors: Array, units: Array) -> int:
    """Count the directions of an orthonormal basis that a regression in each unit fits exactly."""
    return int((np.linalg.svdvals(_residuals(basis, regressors, units)) < _WITHIN).sum())


def _lies_in(columns: Array, regressors: Array, units: Array) -> bool:
    """Tell whether a regression in each unit fits some columns exactly."""
    basis = _orthonormal(columns)
    return _overlap(basis, regressors, units) == basis.shape[1]
