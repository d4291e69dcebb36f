"""The public face of a family of distributions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_gest.errors import DataError, FormulaError, NumericalError
from bayes_gest.families import algebra as xp
from bayes_gest.families import checks
from bayes_gest.families.algebra import Number
from bayes_gest.families.broadcasting import filled, sliced, squeezed
from bayes_gest.families.catalogue import find
from bayes_gest.families.custom import define_custom
from bayes_gest.families.definition import Definition, Distribution, Shape
from bayes_gest.families.intervals import ContinuousFamily, log_interval
from bayes_gest.families.jets import Jet
from bayes_gest.families.links import Link, get_link
from bayes_gest.families.sample import ResponseValues
from bayes_gest.families.support import Support
from bayes_gest.families.tails import log_tail
from bayes_gest.families.values import Plain
from bayes_gest.priors import Prior

_silent = np.errstate(all="ignore")
_PIECE = 50_000  # Temporaries of this many elements stay in the cache, and are not paged in anew.


class Family:
    """A distribution for the response, with a link for each of its parameters.

    `families.get` returns the built-in ones. Call this class to make your own, from a PyMC
    distribution or from a log-density.

    Parameters
    ----------
    name : str
        What to call it in messages and summaries.
    distribution : callable, optional
        Takes the parameters by name and returns ``pm.Something.dist(...)``, elementwise.
    logp : callable, optional
        Instead of `distribution`: takes y, then the parameters by name, and returns the
        normalised log-density as a PyTensor expression.
    links : dict
        The link of each parameter: mu, and any of sigma, nu and tau. A parameter's range is its
        link's.
    support : {"real", "positive", "unit", "counts", "trials"}, optional
        Needed unless the PyMC distribution shows it. With "trials", the function also takes
        `trials`.
    start : dict, optional
        A typical value of any parameter, on which its default prior is centred.

    Examples
    --------
    >>> import pymc as pm
    >>> laplace = Family(
    ...     "laplace",
    ...     lambda mu, sigma: pm.Laplace.dist(mu, sigma),
    ...     links={"mu": "identity", "sigma": "log"},
    ... )
    >>> float(laplace.cdf(1.0, mu=1.0, sigma=2.0))
    0.5
    """

    __slots__ = ("_arguments", "_definition", "_links")
    _arguments: dict[str, Any] | None
    _definition: Definition
    _links: Mapping[str, Link]

    def __init__(
        self,
        name: str,
        distribution: Callable[..., Any] | None = None,
        *,
        logp: Callable[..., Any] | None = None,
        links: Mapping[str, str],
        support: str | None = None,
        start: Mapping[str, float] | None = None,
    ) -> None:
        definition = define_custom(name, distribution, logp, links, support, start)
        arguments = {"distribution": distribution, "logp": logp, "support": support}
        self._set(definition, {}, arguments | {"links": dict(links), "start": dict(start or {})})

    def _set(
        self, definition: Definition, links: Mapping[str, Any], arguments: dict[str, Any] | None
    ) -> "Family":
        chosen = {p: get_link(links.get(p, role.link)) for p, role in definition.roles.items()}
        object.__setattr__(self, "_definition", definition)
        object.__setattr__(self, "_links", MappingProxyType(chosen))
        object.__setattr__(self, "_arguments", arguments)
        return self

    @property
    def name(self) -> str:
        """The plain name."""
        return self._definition.name

    @property
    def code(self) -> str:
        """The short name, which is gamlss's where that has the family."""
        return self._definition.code

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(self._links)

    @property
    def links(self) -> Mapping[str, Link]:
        """Each parameter's link."""
        return self._links

    @property
    def discrete(self) -> bool:
        """Whether the response takes whole numbers only."""
        return self._definition.support.discrete

    @property
    def support(self) -> Support:
        """The values that the response can take."""
        return self._definition.support

    @property
    def needs_trials(self) -> bool:
        """Whether the response counts successes in a known number of trials."""
        return self._definition.support.needs_trials

    @property
    def custom(self) -> bool:
        """Whether the user made this family."""
        return self._arguments is not None

    def with_links(self, links: Mapping[str, str]) -> "Family":
        """Return this family with other links for some parameters, as in `{"mu": "probit"}`."""
        if not isinstance(links, Mapping):
            raise FormulaError(f'`links` must be a dict such as {{"mu": "log"}}, not {links!r}.')
        checks.check_names(self._definition, *links)
        family = object.__new__(Family)
        family._set(self._definition, {**self._links, **links}, self._arguments)
        for parameter, link in family.links.items():
            lower, upper = family.bounds(parameter)
            if lower >= upper:
                natural = checks.describe(self._definition.roles[parameter].bounds)
                raise FormulaError(
                    f"`{parameter}` of the {self.name} family is {natural}, but the {link.name} "
                    f"link only gives values {checks.describe(link.range)}. Choose another link."
                )
        return family

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parameters that are settings, and are not estimated unless they are given a prior."""
        return tuple(name for name, role in self._definition.roles.items() if role.is_fixed)

    def given(self, values: Mapping[str, float]) -> "Family":
        """Return this family, with starts and default priors that suit some `fixed` values."""
        roles = {
            name: replace(role, start=lambda _, value=values[name]: value)  # type: ignore[misc]
            if name in values
            else role.on(lambda sample: replace(sample, given=values))
            for name, role in self._definition.roles.items()
        }
        definition = replace(self._definition, roles=roles)
        family = object.__new__(Family)._set(definition, self._links, self._arguments)
        start = family.start([], 1 if self.needs_trials else None)
        checks.check_condition(definition, list(start.values()))
        return family

    def bounds(self, parameter: str) -> tuple[float, float]:
        """Return the open range of a parameter, narrowed to what its link can reach."""
        checks.check_names(self._definition, parameter)
        return self._definition.roles[parameter].bounds_under(self._links[parameter])

    @_silent
    def logpdf(self, y: ArrayLike, **parameters: ArrayLike) -> Any:
        """Return the log-density, or log-probability; it is -inf outside the support."""
        distribution, trials, shape = self._distribution(parameters)
        y = np.asarray(y, dtype=float)
        support = self._definition.support
        inside = support.contains(y, trials)
        value = np.where(
            inside, distribution.log_density(np.where(inside, y, support.point)), -np.inf
        )
        return filled(np.where(np.isnan(y + trials), np.nan, value), shape)

    @_silent
    def cdf(self, y: ArrayLike, **parameters: ArrayLike) -> Any:
        """Return P(Y <= y)."""
        distribution, trials, shape = self._distribution(parameters)
        y = np.asarray(y, dtype=float)
        support = self._definition.support
        y = np.floor(y) if self.discrete else y
        top = support.top(trials)
        inside = support.contains(y, trials) & (y < top)
        value = np.clip(distribution.cdf(np.where(inside, y, support.point)), 0.0, 1.0)
        value = np.where(inside, value, y >= top)
        return filled(np.where(np.isnan(y + trials), np.nan, value), shape)

    @_silent
    def cdf_below(self, y: ArrayLike, **parameters: ArrayLike) -> Any:
        """Return P(Y < y), which differs from `cdf` where y has a probability of its own."""
        y = np.asarray(y, dtype=float)
        atoms = self._definition.support.atoms
        value = self.cdf(np.ceil(y) - 1 if self.discrete else y, **parameters)
        if not atoms:
            return value
        mass = np.where(np.isin(y, atoms), np.exp(self.logpdf(y, **parameters)), 0.0)
        return np.maximum(value - mass, 0.0)

    @_silent
    def random(
        self, size: int | Shape | None = None, random_seed: Any = None, **parameters: ArrayLike
    ) -> Any:
        """Return draws as floats, of shape `size` or else that of the parameters."""
        distribution, trials, shape = self._distribution(parameters)
        if size is not None:
            wanted = tuple(int(length) for length in np.atleast_1d(size))
            if len(shape) > len(wanted) or np.broadcast_shapes(shape, wanted) != wanted:
                raise ValueError(f"Parameters of shape {shape} do not fit `size` {wanted}.")
            shape = wanted
        draws = np.asarray(
            distribution.draw(np.random.default_rng(random_seed), shape), dtype=float
        )
        if np.isnan(draws).any():
            raise NumericalError(f"The {self.name} family's parameters are too extreme to draw.")
        draws = self._definition.support.pull_inside(draws)
        return filled(np.where(np.isnan(trials), np.nan, draws), shape)

    @_silent
    def mean(self, **parameters: ArrayLike) -> Any:
        """Return the mean: infinite if one tail is too heavy to have one, NaN if both are."""
        distribution, trials, shape = self._distribution(parameters)
        return filled(np.where(np.isnan(trials), np.nan, distribution.mean()), shape)

    @_silent
    def variance(self, **parameters: ArrayLike) -> Any:
        """Return the variance: infinite if a tail is too heavy to have one."""
        distribution, trials, shape = self._distribution(parameters)
        return filled(np.where(np.isnan(trials), np.nan, distribution.variance()), shape)

    @_silent
    def logp(
        self,
        y: Number,
        predictors: Mapping[str, Number],
        trials: Number = None,
        side: int = 0,
        upper: Number = None,
        *,
        most: float = np.inf,
    ) -> Number:
        """Return the PyTensor log-density of y in the support, from link-scale parameters.

        With a ``side`` of -1 it is log P(Y <= y) instead, and with 1, log P(Y >= y). With -2
        or 2 the probability of the least or the greatest value is left out of that tail. With
        ``upper`` it is log P(y < Y < upper), for a continuous family and vectors in its support.
        If a graph's y is known to be at ``most`` a small count, its lower tail is a short sum.
        """
        tensors = {name: xp.as_tensor(predictors[name]) for name in self._links}
        trials = None if trials is None else xp.as_tensor(trials)
        if upper is not None:
            return self._log_interval(xp.as_tensor(y), xp.as_tensor(upper), tensors)
        return self._log_density(y if side else xp.as_tensor(y), tensors, trials, side, most=most)

    @_silent
    def log_density(
        self,
        y: ArrayLike,
        predictors: Mapping[str, ArrayLike],
        trials: ArrayLike | None = None,
        side: int = 0,
        upper: Number = None,
    ) -> np.ndarray:
        """Return `logp` in NumPy, with no checks and no compilation."""
        arrays, y, trials, shape = self._compact(y, predictors, trials)
        # Tails and intervals are integrated, so each element needs more temporaries.
        if side:
            cost = 16
        elif upper is not None:
            cost = 4
        else:
            cost = 1
        pieces = math.prod(shape) * cost // _PIECE
        if pieces < 2 or len(shape) < 2:
            return filled(self._log_density(y, arrays, trials, side, upper), shape)
        density = np.empty(shape)
        axis = int(np.argmax(shape)) - len(shape)
        width = -(-shape[axis] // pieces)
        for start in range(0, shape[axis], width):
            cut = partial(sliced, axis=axis, part=slice(start, start + width))
            piece = {name: cut(array) for name, array in arrays.items()}
            cut(density)[...] = self._log_density(cut(y), piece, cut(trials), side, cut(upper))
        return density

    @_silent
    def derivatives(
        self,
        y: ArrayLike,
        predictors: Mapping[str, ArrayLike],
        wrt: Sequence[str],
        trials: ArrayLike | None = None,
        side: int = 0,
        upper: Number = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `log_density` (n,), and its gradient (n, k) and Hessian (n, k, k) in `wrt`."""
        checks.check_names(self._definition, *wrt)
        arrays, y, trials, shape = self._compact(y, predictors, trials)
        for index, name in enumerate(wrt):
            arrays[name] = Jet(arrays[name], {index: 1.0}, {})
        jet = Jet(0.0, {}, {}) + self._log_density(y, arrays, trials, side, upper)
        gradient = np.zeros((*shape, len(wrt)))
        hessian = np.zeros((*shape, len(wrt), len(wrt)))
        for i, term in jet.gradient.items():
            gradient[..., i] = term
        for (i, j), term in jet.hessian.items():
            hessian[..., i, j] = hessian[..., j, i] = term
        return filled(jet.value, shape), gradient, hessian

    def check(
        self,
        y: ArrayLike,
        *,
        column: str,
        label: Callable[[int], str],
        trials: ArrayLike | None = None,
    ) -> None:
        """Raise `DataError` at the first value outside the support; `label` names its row."""
        checks.check_response(self._definition, y, trials, column, label)

    def check_limit(self, limit: ArrayLike, what: Callable[[int], str]) -> None:
        """Raise `DataError` at the first censoring limit that does not lie inside the support."""
        support = self._definition.support
        limit = np.atleast_1d(limit)
        inside = (limit > support.lower) | (self.discrete & (limit == support.lower))
        bad = ~(inside & (limit < support.upper + self.discrete))
        if bad.any():
            raise DataError(
                f"{what(int(bad.argmax()))} is {checks.exactly(limit[bad][0])}, but a limit must "
                f"lie inside the range of the {self.name} family, which needs {support.wording}."
            )

    @_silent
    def start(self, y: ArrayLike, trials: ArrayLike | None = None) -> dict[str, float]:
        """Return a crude value of each parameter, at which all of y has a finite density."""
        sample = self._sample(y, trials)
        roles = self._definition.roles
        return {name: roles[name].start_under(link, sample) for name, link in self._links.items()}

    @_silent
    def size(self, y: ArrayLike, trials: ArrayLike | None = None) -> dict[str, float]:
        """Return a large but plausible change in each parameter, on its link scale."""
        sample = self._sample(y, trials)
        roles = self._definition.roles
        return {name: roles[name].size_under(link, sample) for name, link in self._links.items()}

    @_silent
    def default_prior(self, parameter: str, y: ArrayLike, trials: ArrayLike | None = None) -> Prior:
        """Return a weakly informative prior, on the natural scale, for a constant parameter."""
        checks.check_names(self._definition, parameter)
        sample = self._sample(y, trials)
        role = self._definition.roles[parameter]
        start = role.start_under(self._links[parameter], sample)
        distribution, arguments = role.prior(start, sample)
        return Prior(distribution, **arguments)

    def _sample(self, y: ArrayLike, trials: ArrayLike | None) -> ResponseValues:
        checks.check_trials(self._definition, trials)
        return ResponseValues.observed(y, trials, self._definition.support)

    def _distribution(self, given: dict[str, Any]) -> tuple[Distribution, np.ndarray, Shape]:
        """Check natural-scale parameters; return the distribution, the trials or 0, and a shape."""
        arrays, trials = checks.checked_parameters(self._definition, given)
        shape = np.broadcast_shapes(trials.shape, *(array.shape for array in arrays))
        extra = [np.nan_to_num(trials)] if self.needs_trials else []
        return (
            self._definition.distribution(*(Plain(squeezed(a)) for a in arrays), *extra),
            trials,
            shape,
        )

    def _compact(
        self, y: Any, predictors: Mapping[str, Any], trials: Any
    ) -> tuple[dict[str, Any], Any, Any, Shape]:
        arrays = [np.asarray(predictors[name], dtype=float) for name in self._links]
        y = np.asarray(y, dtype=float)
        trials = None if trials is None else np.asarray(trials, dtype=float)
        shape = np.broadcast(y, trials, *arrays).shape
        return (dict(zip(self._links, map(squeezed, arrays), strict=True)), y, trials, shape)

    def _log_density(
        self,
        y: Number,
        predictors: Mapping[str, Number],
        trials: Number,
        side: int = 0,
        upper: Number = None,
        *,
        most: float = np.inf,
    ) -> Number:
        checks.check_trials(self._definition, trials)
        if upper is not None:
            return self._log_interval(y, upper, predictors)
        if not side:
            distribution, outside = self._linked_distribution(predictors, trials)
            density = distribution.log_density(y)
            return density if outside is None else xp.where(outside, -np.inf, density)
        y = xp.with_nodes(y)
        trials = None if trials is None else xp.with_nodes(trials)
        at_nodes = {name: xp.with_nodes(predictors[name]) for name in self._links}
        constants = {name: xp.constant(predictor) for name, predictor in at_nodes.items()}
        distribution, outside = self._linked_distribution(at_nodes, trials)
        fixed = self._linked_distribution(constants, trials)[0]
        scale = self._rough_scale(constants, y)
        tail = log_tail(distribution, fixed, y, side, self._definition.support, trials, scale, most)
        return xp.without_nodes(tail if outside is None else xp.where(outside, -np.inf, tail))

    def _log_interval(
        self, lower: Number, upper: Number, predictors: Mapping[str, Number]
    ) -> Number:
        def distribution(predictors: Mapping[str, Number]) -> Distribution:
            return self._linked_distribution(predictors, None)[0]

        family = ContinuousFamily(distribution, self._rough_scale, self._definition.support)
        log_probability = log_interval(family, lower, upper, predictors)
        outside = self._linked_distribution(predictors, None)[1]
        return log_probability if outside is None else xp.where(outside, -np.inf, log_probability)

    def _rough_scale(self, predictors: Mapping[str, Number], y: Number) -> Number:
        """Return sigma plus the distance from y to mu."""
        scale = abs(self._links["mu"].inverse(predictors["mu"]) - y) + 1e-100
        if "sigma" not in predictors:
            return scale
        return scale + abs(self._links["sigma"].inverse(predictors["sigma"]))

    def _linked_distribution(
        self, predictors: Mapping[str, Number], trials: Number
    ) -> tuple[Distribution, Number]:
        """Return the distribution, and where a parameter has left its range, if any can."""
        values = []
        outside = None
        for name, link in self._links.items():
            predictor = predictors[name]
            lower, upper = self.bounds(name)
            if (lower, upper) != link.range:
                # This link can leave the parameter's range, and there the density is zero.
                value = link.parameter(predictor).value
                beyond = (xp.constant(value) <= lower) | (xp.constant(value) >= upper)
                predictor = xp.where(beyond, link.forward(lower + 0.5), predictor)
                outside = beyond if outside is None else outside | beyond
            values.append(link.parameter(predictor))
        return self._definition.distribution(
            *values, *([] if trials is None else [trials])
        ), outside

    def _link_names(self) -> dict[str, str]:
        return {parameter: link.name for parameter, link in self._links.items()}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A family cannot be changed; `with_links` makes a new one.")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Family)
            and self._definition is other._definition
            and self._links == other._links
        )

    def __hash__(self) -> int:
        return hash((self.name, *self._link_names().values()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.name, self._link_names(), self._arguments)

    def __repr__(self) -> str:
        links = ", ".join(f"{name}: {link}" for name, link in self._link_names().items())
        return f"<Family {self.name} ({links})>"


def get(family: "str | Family") -> Family:
    """Return a family by its plain name or its gamlss code, in any letter case.

    Examples
    --------
    >>> import bayes_gest.families as families
    >>> families.get("NBI")
    <Family negative_binomial (mu: log, sigma: log)>
    >>> round(float(families.get("poisson").cdf(2, mu=1.5)), 4)
    0.8088
    """
    if isinstance(family, Family):
        return family
    return object.__new__(Family)._set(find(family), {}, None)


def _restore(name: str, links: dict[str, str], arguments: dict[str, Any] | None) -> Family:
    return (get(name) if arguments is None else Family(name, **arguments)).with_links(links)
