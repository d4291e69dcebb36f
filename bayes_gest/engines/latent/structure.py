"""A response, and the predictor of each of its distribution parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep
from bayes_gest.data import Levels, Table
from bayes_gest.draws import as_draw, count_draws
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.series import Series
from bayes_gest.structure import Paths
from bayes_gest.structure.response import Response


@dataclass(frozen=True, eq=False)
class Structure:
    """A model of N rows, less its parameters' priors. One series is a panel of one.

    If it ``is_gaussian``, y is normal about mu, only mu has states, and they can be integrated out.
    """

    response: Response
    parts: Mapping[str, Layered]
    is_gaussian: bool = False
    may_be_series: bool = True
    """If not, the general solver serves even one series."""

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.response.y)

    @property
    def table(self) -> Table:
        """The data."""
        return self.parts["mu"].predictor.table

    @property
    def groups(self) -> Levels:
        """The series, in the order of the parameters that differ by series."""
        return self.parts["mu"].groups

    @cached_property
    def dynamic(self) -> dict[str, Layered]:
        """The predictors that have states.

        Shapes come first and mu last. Quadrature then evaluates their special functions least.
        """
        return {name: part for name, part in reversed(list(self.parts.items())) if part.layers}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of those k predictors."""
        return tuple(self.dynamic)

    @cached_property
    def sizes(self) -> Array:
        """A large but plausible change in each of them, (k,)."""
        return np.array([part.predictor.scale.size[0] for part in self.dynamic.values()])

    @cached_property
    def layers(self) -> list[Layer]:
        """Every layer of the predictors that have states."""
        return [layer for part in self.dynamic.values() for layer in part.layers]

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood has a closed form."""
        return self.is_gaussian or not self.layers

    @property
    def has_diffuse_start(self) -> bool:
        """Whether any state starts flat in the likelihood."""
        return any(layer.diffuse for layer in self.layers)

    @property
    def units(self) -> Array | None:
        """Each row's unit, if units are independent of each other."""
        groupings = {layer.by for layer in self.layers}
        return self.layers[0].levels.codes if len(groupings) == 1 else None

    @cached_property
    def series(self) -> Series | None:
        """The joint state equation, if row t is step t of one series, whatever its keywords say."""
        if self.is_gaussian or not self.may_be_series:
            return None
        are_series = [part.is_series for part in self.dynamic.values()]
        if not (self.table.is_series or (are_series and all(are_series))):
            return None
        return Series(self.response, {name: part.states for name, part in self.parts.items()})

    def as_panel(self) -> "Structure":
        """Return the same model, to be solved layer by layer."""
        return replace(self, may_be_series=False)

    def stretched(self, factor: float) -> "Structure":
        """Return the model with mu's wide start so many times as wide."""
        return replace(self, parts={**self.parts, "mu": self.parts["mu"].stretched(factor)})

    def natural(self, name: str, values: Values, hold: Hold = keep) -> Tensor:
        """Return a parameter that has no formula: a number, or (N,) if it differs by series."""
        value = values[name]
        return value[hold("", self.groups.codes)] if np.ndim(value) else value

    def offset(self, name: str, values: Values, hold: Hold = keep) -> Tensor:
        """Return a predictor without its states: a number, or (1 or N,)."""
        if name in self.parts:
            return self.parts[name].offset(values, hold)
        return self.response.family.links[name].forward(self.natural(name, values, hold))

    def offsets(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the `offset` of every predictor."""
        return {name: self.offset(name, values, hold) for name in self.response.family.links}

    def static(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the predictors that have no states."""
        names = [name for name in self.response.family.links if name not in self.dynamic]
        return {name: self.offset(name, values, hold) for name in names}

    def noise(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the variance (N,) of a Gaussian response, which may be 0. It is NaN where y is."""
        if "sigma" in self.parts:
            sigma = self.response.family.links["sigma"].inverse(self.offset("sigma", values, hold))
        else:
            sigma = self.natural("sigma", values, hold)
        return sigma**2 + hold("", np.where(np.isnan(self.response.y), np.nan, 0.0))

    def with_parameter_paths(self, draws: Draws, linked: Paths, first: int = 0) -> Paths:
        """Return some paths with each distribution parameter's, (S, rows), on its own scale.

        ``linked`` has the predictors with states, from row ``first`` on.
        """
        paths = dict(linked)
        rows = slice(first, None)
        shape = count_draws(draws), self.n - first
        for name, link in self.response.family.links.items():
            part = self.parts.get(name)
            if part is None:
                value = draws[name]
                natural = value[:, None] if value.ndim == 1 else value[:, self.groups.codes[rows]]
            else:
                predictor = linked[name] if part.layers else part.offsets(draws, rows)
                is_usable = part.predictor.usable[rows]
                if not is_usable.all():
                    # A row that lacks a lag is never shown, but must lie in the family's range.
                    predictor = np.where(is_usable, predictor, part.predictor.scale.centre[0])
                natural = link.inverse(predictor)
            paths[name] = natural if natural.shape == shape else np.full(shape, natural)
        return paths

    def on_natural_scales(
        self, values: Values, linked: Paths, errors: Paths
    ) -> tuple[Paths, Paths]:
        """Do the same at one value, and move the predictors' standard errors through the links."""
        by_draw = self.with_parameter_paths(as_draw(values), as_draw(linked))
        paths = {name: path[0] for name, path in by_draw.items()}
        errors = dict(errors)
        for name in self.names:
            link = self.response.family.links[name]
            step = 1e-3 * errors[name]
            above = link.inverse(linked[name] + step)
            below = link.inverse(linked[name] - step)
            errors[name] = np.abs(above - below) / 2e-3
        return paths, errors

    @property
    def solve_cost(self) -> float:
        """Roughly the microseconds that it takes to solve for the states once."""
        if self.series is not None:
            return 250 + self.n * (0.625 + 0.00625 * self.series.size**2)
        total = 400.0
        for part in self.dynamic.values():
            joined = part.joined()
            dense = 0 if joined else sum(layer.count for layer in part.layers[:-1])
            m = joined.size if joined else max(layer.size for layer in part.layers)
            total += 400 * len(part.layers) + self.n * m * (0.1 * m + 0.01 * dense)
            total += 3e-5 * dense**3
        return total
