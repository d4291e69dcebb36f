"""Assemble the predictors, the parameters and the engine of one response from any family."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.data import Levels, Table
from bayes_gest.data.limits import MAX_POOLED
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.engines.latent.layers.components import Component, Effects, Factors, Path
from bayes_gest.engines.latent.layers.joined import check_solvable
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.layers.predictors import Layered, diffuse_terms, start_effects
from bayes_gest.engines.latent.layers.starts import choose_starts, refines, without_start
from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.models import statement
from bayes_gest.models.shapes import read_names
from bayes_gest.models.statement import Responder
from bayes_gest.parameters import Interval, Parameter, Parameters
from bayes_gest.parameters.pooled import pool
from bayes_gest.structure import Engine
from bayes_gest.structure.response import Response
from bayes_gest.structure.states import MAX_STATES
from bayes_gest.terms.catalogue import make_terms
from bayes_gest.terms.design import Design
from bayes_gest.terms.design_coding import safe_name
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.factors import Factor
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import Context, Scale, Term

type By = tuple[str, ...]


def _gap(table: Table, levels: Levels) -> float | None:
    """Return the median step between the times of a unit."""
    if table.unit is None:
        return None
    unit, step = np.unique(np.c_[levels.codes, table.steps], axis=0).T
    gaps = np.diff(table.clock[step])[np.diff(unit) == 0]
    return float(np.median(gaps)) if len(gaps) else 1.0


def terms_by_grouping(
    name: str, formula: Formula, table: Table, y: Any, scale: Scale
) -> dict[By, Sequence[Term]]:
    """Make the state terms of each grouping.

    Where several groupings use one keyword, each grouped term's name ends in its grouping.
    """
    terms: dict[By, Sequence[Term]] = {}
    unnamed = {(call.name, call.by) for call in formula.calls if "name" not in call.kwargs}
    keywords = Counter(keyword for keyword, _ in unnamed)
    for by in dict.fromkeys(call.by for call in formula.calls):
        calls = [call for call in formula.calls if call.by == by]
        levels = table.levels(by)
        if table.layout.keys and (row := table.groups.first_change(levels.codes)) is not None:
            raise DataError(
                f"`{calls[0].text}` needs `{':'.join(by)}` to be constant within a series, but it "
                f"changes at {table.label(row)}. Add it to group=, or use (1 | {':'.join(by)})."
            )
        suffixes = {}
        for call in calls:
            is_ambiguous = by and keywords[call.name] > 1 and "name" not in call.kwargs
            suffixes[call.text] = safe_name("_".join(("", *by))) if is_ambiguous else ""
        gap = _gap(table, levels)

        def context(
            text: str, term_name: str, suffix_of: Any = suffixes, gap: Any = gap
        ) -> Context:
            return Context(text, term_name + suffix_of[text], table, y, {}, scale, gap)

        terms[by] = make_terms(name, list(map(without_start, calls)), context)
        for term in terms[by]:
            _check_term(term, by)
    return terms


def _check_term(term: Term, by: By) -> None:
    gap = term.context.gap
    if term.has_feedback or term.effects() or term.has_free_start:
        raise term.context.error(
            "with groups, replicates or continuous time, an autoregression must be stationary, and "
            "have no leverage or drivers"
        )
    if by and isinstance(term, Factor):
        raise term.context.error("factors are shared by all series, so drop `by`")
    if gap is not None and term.stationary and not 1 / 100 < gap < 1e7:
        raise term.context.error(
            f"a typical gap is {gap:.3g} units, so its persistence over one unit is too near 0 or "
            "1 to compute. Pass a `unit` nearer to that gap"
        )


def _check_size(name: str, size: int) -> None:
    if size > MAX_STATES:
        raise FormulaError(
            f"The formula for `{name}` needs {size} states in a series, and the limit is "
            f"{MAX_STATES}."
        )


def _components(
    name: str,
    formula: Formula,
    table: Table,
    responses: Sequence[Expression],
    scale: Scale,
    stated: Sequence[str],
) -> dict[By, list[Component]]:
    y = responses[0].evaluate(table)
    terms = terms_by_grouping(name, formula, table, y[:, None], scale)
    for grouped in terms.values():
        _check_size(name, sum(term.size for term in grouped))
    starts = choose_starts(name, terms, formula, table, responses, stated)
    components: dict[By, list[Component]] = {
        by: [
            Factors(term) if isinstance(term, Factor) else Path(term, starts.get(term, ()))
            for term in grouped
        ]
        for by, grouped in terms.items()
    }
    seen: list[tuple[Levels, Effects]] = []
    for random in formula.random:
        levels = table.levels(random.by)
        columns = Design(random.effects, table, responses=responses, has_level=False)
        if len(levels.labels) < 2:
            raise DataError(
                f"`{random.text}`: `{':'.join(random.by)}` has one level, so nothing varies by it."
            )
        effects_name = safe_name(f"{name}_{':'.join(random.by)}")
        for other_levels, effects in seen:
            if effects.name == effects_name:
                effects_name = f"{effects_name}_{columns.names[0]}"
            if (
                refines(levels, other_levels)
                and refines(other_levels, levels)
                and set(columns.names) & set(effects.columns.names)
            ):
                raise DataError(
                    f"`{effects.text}` and `{random.text}` give the same groups the same effect, "
                    "so their variances cannot be told apart. Drop one, or its intercept."
                )
        new_effects = Effects(effects_name, random.text, columns, scale, ~np.isnan(y))
        seen.append((levels, new_effects))
        components.setdefault(random.by, []).append(new_effects)
    return components


def _layers(
    components_by: Mapping[By, Sequence[Component]], name: str, table: Table, by_group: By
) -> list[Layer]:
    """Make a layer of each grouping's components, in the order in which they are whitened."""
    layers = []
    for by, components in components_by.items():
        _check_size(name, sum(component.size for component in components))
        if not any(
            component.diffuse or component.start_shocks or component.shocks
            for component in components
        ):
            raise FormulaError(
                f"`{components[0].text}` has no shocks and starts at 0, so it adds nothing. "
                f"Drop it, or the term that already gives each `{':'.join(by)}` the same pattern."
            )
        pooled = []
        for component in components:
            names = [item.name for item in component.parameters()]
            if set(names) & set(by_group):
                pooled += _poolable(component, by, table, names)
        layers.append(Layer(name, by, components, table, table.groups, pooled))
    layers.sort(key=lambda layer: (layer.count, len(layer.firsts)))
    check_solvable(layers)
    return layers


def _are_one_series(layers: Sequence[Layer]) -> bool:
    """Tell whether some layers are one path, whose terms start as they would with no groups."""
    if len(layers) != 1 or not layers[0].is_one_path:
        return False
    paths = [component for component in layers[0].components if isinstance(component, Path)]
    return all(start.kind == "diffuse" for path in paths for start in path.starts)


def layered_predictor(
    name: str,
    formula: Formula,
    table: Table,
    responses: Sequence[Expression],
    scale: Scale,
    options: Mapping[str, Any],
) -> Layered:
    """Make the predictor of one distribution parameter, or of an imputed covariate."""
    by_group = read_names(options.get("by_group"), "by_group")
    stated = statement.stated(options["priors"])
    layers: list[Layer] = []
    if not table.is_series:
        components = _components(name, formula, table, responses, scale, stated)
        layers = _layers(components, name, table, by_group)
    if table.is_series or (_are_one_series(layers) and not by_group):
        whole = replace(formula, calls=tuple(map(without_start, formula.calls)))
        predictor = Predictor(name, whole, table, responses, scale, stated=stated)
        return Layered.of_series(predictor, layers[0].by if layers else ())
    predictor = Predictor(
        name,
        replace(formula, calls=(), random=()),
        table,
        responses,
        scale,
        stated=stated,
        outside=(diffuse_terms(layers), start_effects(layers, len(table))),
    )
    pooled_coefficients = [key for key in predictor.coefficients if key in by_group]
    return Layered(predictor, layers, table.groups, pooled_coefficients)


def _poolable(component: Component, by: By, table: Table, names: list[str]) -> list[str]:
    is_per_series = bool(by) and refines(table.levels(by), table.groups)
    if not (
        is_per_series
        and isinstance(component, Path)
        and component.moves
        and len(component.term.stationary) < 2
    ):
        raise FormulaError(
            f"The parameters of `{component.text}` cannot differ by series. `by_group` takes those "
            "of the family, coefficients, and those of rw, trend, ar(1), seasonal or varying with "
            "by= the series."
        )
    return names


def _pool(
    items: list[Parameter], name: str, parts: Mapping[str, Layered], table: Table, priors: Any
) -> list[Parameter]:
    known = {item.name: item for item in items}
    if name not in known:
        raise FormulaError(
            f"`by_group` names `{name}`, which is not a parameter of this model. "
            + suggest(name, known)
        )
    if isinstance(priors, Mapping) and name in priors:
        raise FormulaError(
            f"`{name}` differs by series. In `priors`, name `{name}_typical` or `{name}_between`."
        )
    item = known[name]
    size = 1.0
    noise = 1.0 if name in ("sigma", "nu", "tau") else 3.0
    assert isinstance(item.domain, Interval)
    is_observed = ~np.isnan(parts["mu"].predictor.observed[:, 0])
    for part in parts.values():
        if name not in part.pooled:
            continue
        column = part.predictor.design.matrix[is_observed, part.predictor.coefficients.index(name)]
        size = noise = part.predictor.scale.size[0] / np.sqrt(np.mean(column**2))
    counts = np.bincount(table.groups.codes, is_observed)
    return pool(items, name, table.groups.coordinate, counts, size, noise)


def _is_gaussian(formulas: Mapping[str, Formula], table: Table, respond: Responder) -> bool:
    """Tell whether the responses are exact and normal, with states in their mean alone."""
    sigma = formulas.get("sigma")
    is_exact = respond.weights is None and table.censoring is None and respond.recording is None
    has_random_scale = sigma is not None and bool(sigma.calls or sigma.random)
    return respond.family == families.get("normal") and is_exact and not has_random_scale


def _scale(name: str, response: Response, table: Table, *, is_gaussian: bool) -> Scale:
    """Size the predictor of one distribution parameter."""
    if is_gaussian and name == "mu":
        return statement.gaussian_scale(table.end_to_end(response.y, 0)[:, None])
    scale = statement.family_scale(response, name)
    # A panel has more rows than steps.
    return scale._replace(horizon=min(scale.horizon, max(len(table.axis) / 64, 4.0)))


def _check_noise_is_apart(mu: Layered, response: Response) -> None:
    """Refuse random intercepts that do what a normal noise does."""
    for layer in mu.layers:
        for component in layer.components:
            is_intercept = isinstance(component, Effects) and component.columns.has_intercept
            if is_intercept and np.bincount(layer.levels.codes[response.rows]).max() == 1:
                raise DataError(
                    f"`{component.text}` has one observation in each group, so it cannot be told "
                    "apart from `sigma`."
                )


def family_engine(
    formulas: Mapping[str, Formula], table: Table, respond: Responder, options: Mapping[str, Any]
) -> Engine:
    """Make the engine of one response, from the formula of each parameter that has one."""
    family = respond.family
    responses = formulas["mu"].responses
    priors = options["priors"]
    by_group = read_names(options.get("by_group"), "by_group")
    count = len(by_group) * len(table.groups.labels)
    if count > MAX_POOLED:
        raise DataError(
            f"`by_group` makes {count:,} parameters, and the limit is {MAX_POOLED:,}. Write random "
            'effects instead, as in sigma="(1 | g)".'
        )
    response = respond(table, responses[0].evaluate(table))
    is_gaussian = _is_gaussian(formulas, table, respond)
    parts = {}
    for name, formula in formulas.items():
        scale = _scale(name, response, table, is_gaussian=is_gaussian)
        parts[name] = layered_predictor(name, formula, table, responses, scale, options)

    mu = parts["mu"]
    items = [item for part in parts.values() for item in part.parameters]
    for name in family.parameters:
        if name in parts:
            continue
        # Weights, and a limit that nothing reaches, leave the prior of a normal noise as it is.
        if family == families.get("normal") and not response.is_censored:
            items += statement.gaussian_noise(mu.states)
        else:
            items.append(statement.family_constant(response, name, mu.predictor))
    for name in by_group:
        items = _pool(items, name, parts, table, priors)
    parameters = Parameters(items).with_priors(priors)

    if is_gaussian and "sigma" not in parameters.fixed:
        _check_noise_is_apart(mu, response)
    if is_gaussian and table.is_series:
        states = {name: part.states for name, part in parts.items()}
        return GaussianEngine(
            states, parameters, family.links["sigma"] if "sigma" in parts else None
        )
    return LatentEngine(parts, parameters, respond, is_gaussian=is_gaussian)
