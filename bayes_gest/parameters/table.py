"""All the static parameters of a model, with the user's priors applied."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import (
    MANY,
    Array,
    Draws,
    Hold,
    Rng,
    Tensor,
    Values,
    evaluate,
    keep,
    stack_last,
    unstack_last,
)
from bayes_gest.errors import FormulaError, NumericalError, suggest
from bayes_gest.parameters.centred import centred_covariances
from bayes_gest.parameters.domains import Correlation, Domain
from bayes_gest.parameters.joint import ConditionalNormal, conditionals
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.parameters.pooled import Pooled
from bayes_gest.parameters.runs import Run, find_runs, group_priors
from bayes_gest.parameters.shrinkage import Shrinking, shrinkings
from bayes_gest.parameters.unitless import conversions
from bayes_gest.priors import Prior, as_numbers, format_numbers

_MOST_PROPOSALS = 2_000_000
STEP_SHARE = 0.12
"""A plausible step in a coefficient, against the standard deviation of its default prior."""


class Parameters(Mapping[str, Parameter]):
    """Parameters by name, and the map to them from one vector of unconstrained parameters.

    With ``within_priors`` that map covers only what the priors allow, as a sampler needs.
    """

    def __init__(self, items: Iterable[Parameter], *, within_priors: bool = False) -> None:
        self._items: dict[str, Parameter] = {}
        for item in items:
            if item.name in self._items:
                raise FormulaError(
                    f"Two parameters would both be called `{item.name}`. Give a term its own "
                    "name with `name=`, or rename the column."
                )
            self._items[item.name] = item
        self.free = tuple(item for item in self._items.values() if not item.is_fixed)
        self.fixed: dict[str, Array] = {
            name: item.prior for name, item in self.items() if not isinstance(item.prior, Prior)
        }
        self.size = sum(item.size for item in self.free)
        ends = np.cumsum([item.size for item in self.free], dtype=int).tolist()
        self.slices = {
            p.name: slice(end - p.size, end) for p, end in zip(self.free, ends, strict=True)
        }
        self.own_priors = {p.name: p.prior for p in self.values() if isinstance(p.prior, Prior)}
        self.domains: dict[str, Domain] = {
            p.name: p.domain.under(self.own_priors[p.name], p.name) if within_priors else p.domain
            for p in self.free
        }
        self.shrinkings = shrinkings(self._items)
        self.conditionals: list[Shrinking | ConditionalNormal] = [
            *self.shrinkings,
            *conditionals(self._items),
        ]
        self.jointly = {
            name: joint_prior for joint_prior in self.conditionals for name in joint_prior.names
        }
        self.centred = centred_covariances(self._items)
        self._covariances = list(dict.fromkeys(self.centred.values()))
        self.conversions = conversions(self._items)
        self.tied = [*self.jointly, *self.centred, *self.conversions]
        tied = set(self.tied)
        self.own_priors = {k: prior for k, prior in self.own_priors.items() if k not in tied}

    def __getitem__(self, name: str) -> Parameter:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of every dimension in use."""
        return {dim: list(labels) for p in self.values() for dim, labels in p.coords.items()}

    @property
    def estimated(self) -> list[Parameter]:
        """The free parameters that a likelihood reads: not the population of a pooled one."""
        pooled = [item.name for item in self.free if isinstance(item.domain, Pooled)]
        unread = {f"{name}_{what}" for name in pooled for what in ("typical", "between")}
        return [item for item in self.free if item.name not in unread]

    @property
    def marginal_size(self) -> int:
        """The `size` that is left once each group's own values are integrated out."""
        return sum(item.size for item in self.free if not isinstance(item.domain, Pooled))

    @cached_property
    def within_priors(self) -> "Parameters":
        """The same parameters, confined to the support of their priors."""
        return Parameters(self.values(), within_priors=True)

    @cached_property
    def runs(self) -> list[Run]:
        """The free parameters, with many like ones in a row taken together."""
        return find_runs(self.free, self.domains, self.slices)

    def with_priors(self, priors: Mapping[str, Any] | None) -> "Parameters":
        """Replace defaults by the user's priors and fixed values, after checking them."""
        self._check_names({} if priors is None else priors, "priors")
        items = dict(self._items)
        for name, prior in (priors or {}).items():
            if isinstance(prior, Prior) and not prior.is_tied:
                _check_prior(items[name], prior)
            items[name] = replace(
                items[name], prior=prior if isinstance(prior, Prior) else self._read(name, prior)
            )
        result = Parameters(items.values())
        result._check_domains(result.fixed)
        return result

    def complete(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """Check the user's value for every free parameter, and add the fixed ones."""
        self._check_names(params, "params")
        values = {name: self._read(name, value) for name, value in params.items()}
        for name, value in self.fixed.items():
            if not np.allclose(values.setdefault(name, value), value, rtol=1e-12, atol=0):
                raise FormulaError(
                    f"`{name}` is fixed at {format_numbers(value)} by `priors`, so `params` cannot "
                    f"set it to {format_numbers(values[name])}."
                )
        if missing := [f"`{name}`" for name in self if name not in values]:
            raise FormulaError(f"`params` has no value for {', '.join(missing)}.")
        self._check_domains(values)
        return {name: values[name] for name in self}

    def _check_names(self, given: Any, what: str) -> None:
        if not isinstance(given, Mapping):
            raise FormulaError(f"`{what}` must be a dict by parameter name, not {given!r}.")
        for name in given:
            if name not in self:
                raise FormulaError(
                    f"`{what}` names `{name}`, which is not a parameter of this model. "
                    + suggest(name, self)
                )

    def _read(self, name: str, value: Any) -> Array:
        item = self[name]
        numbers = as_numbers(value)
        if not np.isfinite(numbers).all():
            raise FormulaError(
                f"`{name}` must be given finite numbers (or, in `priors`, a bg.Prior), "
                f"not {value!r}."
            )
        if numbers.size == 1:
            numbers = np.full(item.shape, numbers.item(), float)
            if isinstance(item.domain, Correlation):
                np.fill_diagonal(numbers, 1.0)
        if numbers.shape != item.shape:
            raise FormulaError(f"`{name}` {_needs(item)}, but was given shape {numbers.shape}.")
        return numbers

    def _check_domains(self, values: Values) -> None:
        for name, value in values.items():
            domain = self[name].domain
            if not domain.contains(value, self[name].shape, values):
                raise FormulaError(
                    f"`{name}` is {format_numbers(value)}, but must be {domain.describe()}."
                )

    def constrain(
        self, unconstrained: Tensor, hold: Hold = keep
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Map unconstrained rows (..., size) to every parameter's value, and the log Jacobian."""
        values, jacobian = self.constrain_each(unconstrained, hold)
        return self.joined(values, hold), jacobian

    def constrain_each(
        self, unconstrained: Tensor, hold: Hold = keep
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Do as `constrain`, but leave what has a joint prior as its residual, or centred."""
        values = self.held_fixed(hold)
        jacobian: Tensor = 0.0
        for run in self.runs:
            jacobian = jacobian + run.constrain(unconstrained[..., run.place], values, hold)
        return values, jacobian

    def held_fixed(self, hold: Hold) -> dict[str, Tensor]:
        """Return the fixed values. Many single numbers are held as one vector."""
        values: dict[str, Tensor] = {}
        numbers = [name for name, value in self.fixed.items() if not value.ndim]
        if len(numbers) >= MANY:
            values = unstack_last(hold("", np.array([self.fixed[k] for k in numbers])), numbers)
        return {k: values[k] if k in values else hold("", v) for k, v in self.fixed.items()}

    def joined(self, values: dict[str, Tensor], hold: Hold = keep) -> dict[str, Tensor]:
        """Finish what `constrain_each` began. `log_prior` needs no Jacobian for this step."""
        for joint_prior in (*self.conditionals, *self._covariances):
            values = values | joint_prior.solve(values, hold)
        return values

    def unconstrain(self, values: Values) -> Array:
        """Invert `constrain` for one set of values."""
        separate = dict(values)
        for joint_prior in self.conditionals:
            separate |= joint_prior.split(joint_prior.residuals(values))
        for centred in self._covariances:
            separate |= centred.centre(values)
        return self._unconstrain_each(separate)

    def _unconstrain_each(self, values: Values) -> Array:
        parts = [
            self.domains[p.name].unconstrain(np.asarray(values[p.name]), values) for p in self.free
        ]
        return np.concatenate([np.zeros(0), *parts])

    def start(self, **changes: Any) -> Array:
        """Return the unconstrained starting values, or 0 where a prior excludes them."""
        for joint_prior in self.conditionals:
            changes = joint_prior.split(joint_prior.mean) | changes
        starts = {
            p.name: np.broadcast_to(changes.get(p.name, p.start), p.shape).astype(float)
            for p in self.free
        }
        for centred in self._covariances:
            starts |= centred.centre(starts)
        unconstrained = self._unconstrain_each({**self.fixed, **starts})
        return np.where(np.isfinite(unconstrained), unconstrained, 0.0)

    def scale(self) -> Array:
        """Return a plausible step for each unconstrained parameter."""
        parts = [np.zeros(0)]
        steps: dict[str, Array] = {}
        for joint_prior in self.conditionals:
            steps |= joint_prior.split(STEP_SHARE * joint_prior.sd)
        for item in self.free:
            step = steps.get(item.name, item.scale)
            # A prior's bounds turn the data's units into logs or logits.
            bounded = self.domains[item.name].is_bounded
            parts.append(np.ones(item.size) if bounded else np.full(item.shape, step).ravel())
        return np.concatenate(parts)

    def steps(self) -> Array:
        """Return the basis that a search starts with."""
        return np.diag(0.3 * self.scale())

    def by_number(self, field: str) -> Array:
        """Return an attribute of the domain of each unconstrained parameter."""
        values = [getattr(self.domains[p.name], field, False) for p in self.free]
        return np.repeat(np.array(values, float), [p.size for p in self.free])

    def twins(self) -> Array:
        """Return the sign with which each two coordinates are nearly interchangeable, or 0."""
        signs = np.zeros((self.size, self.size))
        for shrinking in self.shrinkings:
            for series in range(shrinking.items[0].size):
                places = [self.slices[name].start + series for name in shrinking.names]
                signs[np.ix_(places, places)] = shrinking.twins
        return signs

    def tether(self) -> Array:
        """Return the precision with which a search for the mode holds each element to its start.

        The joint mode of shrunk effects and their scale is far from any draw, or does not exist.
        """
        precisions = np.zeros(self.size)
        for shrinking in self.shrinkings:
            shrinkage = shrinking.shrinkage
            held = dict.fromkeys(shrinkage.scales, shrinkage.scale_tether)
            held |= dict.fromkeys(shrinking.names, shrinkage.tether)
            for name in held.keys() & self.slices:
                precisions[self.slices[name]] = held[name]
        return precisions

    def owner(self, place: int) -> str:
        """Name the parameter that an element of the unconstrained vector belongs to."""
        return next(name for name, at in self.slices.items() if at.start <= place < at.stop)

    def broadcast(self, draws: Draws, count: int) -> dict[str, Array]:
        """Add the fixed parameters to ``count`` draws of the others."""
        fixed = {k: np.broadcast_to(v, (count, *v.shape)) for k, v in self.fixed.items()}
        return {**draws, **fixed}

    def draws_at(self, rows: Array) -> dict[str, Array]:
        """Return the draws that some rows of unconstrained parameters stand for."""
        return self.broadcast(self.constrain(rows)[0], len(rows))

    def free_values(self, rows: Array) -> dict[str, Array]:
        """Return the values of the free parameters at unconstrained rows (..., size)."""
        values = self.constrain(rows)[0]
        return {name: values[name] for name in self.slices}

    def log_priors(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the graph of each factor of the log prior, by its first parameter."""
        terms = {}
        for (first, *others), prior in group_priors(self.own_priors, self).items():
            value = stack_last([values[k] for k in (first, *others)]) if others else values[first]
            terms[first] = self[first].domain.log_prior(prior, value, hold)
        return terms | self.tied_log_priors(values, hold)

    def tied_log_priors(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return those of the factors that hold several parameters."""
        terms = {
            joint_prior.sd: joint_prior.log_prior(values, hold) for joint_prior in self._covariances
        }
        for name, conversion in self.conversions.items():
            terms[name] = conversion.log_prior(values, hold)
        return terms | {
            joint_prior.names[0]: joint_prior.log_prior(values, hold)
            for joint_prior in self.conditionals
        }

    def log_prior(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the graph of the log prior, up to a constant."""
        return sum(self.log_priors(values, hold).values())

    def variables(self) -> dict[str, Tensor]:
        """Add the parameters to the PyMC model in context."""
        values: dict[str, Tensor] = dict(self.fixed)
        for name, prior in self.own_priors.items():
            item = self[name]
            values[name] = item.domain.variable(name, prior, item.shape, item.dims or None, values)
        for name, conversion in self.conversions.items():
            values[name] = conversion.variable(values)
        for joint_prior in self.conditionals:
            values |= joint_prior.variables(values)
        for centred in self._covariances:
            values |= centred.variables(self)
        return values

    def draw(self, count: int, rng: Rng) -> dict[str, Array]:
        """Draw from the prior, rejecting what lies outside the parameters' ranges."""
        kept: list[dict[str, Array]] = []
        found = 0
        batch = count
        while found < count:
            if batch > max(_MOST_PROPOSALS, 4 * count):
                raise NumericalError(
                    "The priors put almost no mass where the parameters may lie, so they cannot "
                    "be drawn from. Narrow the priors, or pass `params`."
                )
            draws = {
                name: self[name].domain.propose(prior, self[name].shape, batch, rng)
                for name, prior in self.own_priors.items()
            }
            draws = self.broadcast(draws, batch)
            for name, conversion in self.conversions.items():
                draws[name] = conversion.draw(draws, batch, rng)
            for joint_prior in self.conditionals:
                draws |= joint_prior.draw(draws, batch, rng)
            for centred in self._covariances:
                draws |= centred.draw(batch, rng)
            inside = np.ones(batch, bool)
            for item in self.free:
                if isinstance(item.domain, Pooled):
                    with np.errstate(all="ignore"):
                        draws[item.name] = item.domain.draw(draws, item.shape[0], rng)
                inside &= item.domain.contains(draws[item.name], item.shape, draws)
            kept.append({name: value[inside] for name, value in draws.items()})
            found = found + int(inside.sum())
            batch = 4 * batch
        return {name: np.concatenate([part[name] for part in kept])[:count] for name in self}


def _needs(item: Parameter) -> str:
    if not item.dims:
        return "is one number"
    return f"has shape {item.shape}, over {' and '.join(item.dims)}"


def _check_prior(item: Parameter, prior: Prior) -> None:
    """Refuse a prior with missing or impossible arguments, or of the wrong shape."""
    if isinstance(item.domain, Correlation):
        item.domain.under(prior, item.name)
        return
    if prior.distribution == "LKJCorr":
        raise FormulaError(f"{prior} is for a correlation matrix, which `{item.name}` is not.")
    for argument, value in prior.arguments.items():
        is_cut = prior.distribution == "TruncatedNormal" and argument in ("lower", "upper")
        if not (is_cut or np.isfinite(value).all()):
            raise FormulaError(
                f"{prior} for `{item.name}` is not a distribution: `{argument}` must be finite. "
                'For a flat prior use Prior("Flat").'
            )
        shape = np.shape(value)
        if shape != item.shape[len(item.shape) - len(shape) :] or len(shape) > len(item.shape):
            raise FormulaError(f"`{item.name}` {_needs(item)}, which {prior} does not match.")
    if prior._plain_support and item.domain.is_interval:  # a graph would take milliseconds
        item.domain.under(prior, item.name)
        return
    try:
        density = evaluate(item.domain.log_prior(prior, np.ones(item.shape), keep))
    except (TypeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise FormulaError(f"{prior} for `{item.name}` is not a distribution: {reason}") from None
    if np.isnan(density):
        raise FormulaError(f"{prior} for `{item.name}` is not a distribution.")
    item.domain.under(prior, item.name)
