"""Where a parameter may lie, and a smooth map onto that set from unconstrained real numbers.

Maps take the ``unconstrained`` parameters along a flat last axis after any leading axes of
draws. Each method also gets the other parameters' ``values``, for sets that depend on earlier
parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import expit

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.errors import FormulaError, NumericalError
from bayes_gest.parameters.joint_variable import joint_variable
from bayes_gest.priors import Prior, format_numbers

type Shape = tuple[int, ...]


class Domain(ABC):
    """A set of values. By default a prior applies to each element, truncated to the set."""

    is_interval = False
    """Whether each element ranges over an interval, whatever the others are."""

    @abstractmethod
    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        """Map unconstrained parameters into the set. Returns the value and the log Jacobian."""

    @abstractmethod
    def unconstrain(self, value: Array, values: Values) -> Array:
        """Invert `constrain` for one value."""

    @abstractmethod
    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        """Tell, for each draw, whether the value is in the set."""

    @abstractmethod
    def describe(self) -> str:
        """Finish the sentence "it must be ..."."""

    @abstractmethod
    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        """Add the parameter to the PyMC model in context."""

    @property
    def is_bounded(self) -> bool:
        """Whether the unconstrained parameters are logs, logits and the like, with no units."""
        return True

    @property
    def ends(self) -> float:
        """2 if the transform is a logit, 1 if an inverse tanh, and 0 if the range is infinite."""
        return 0.0

    def size(self, shape: Shape) -> int:
        """Count the unconstrained parameters in a value."""
        return prod(shape)

    def distinct(self, shape: Shape) -> Array:
        """Mark the elements that a summary should list."""
        return np.ones(shape, bool)

    def sharing(self, marked: Array, shape: Shape) -> Array:
        """Mark the elements that rest on some marked unconstrained parameters."""
        return np.full(shape, marked.any())

    def around(self, value: Array, reach: Array) -> Array:
        """Return the two ends of an interval that reaches about so far each way from a value."""
        return np.stack([value - reach, value + reach])

    def under(self, prior: Prior, name: str) -> "Domain":
        """Return the part of the set that a prior allows."""
        return self

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        """Return the log prior, up to a constant."""
        return pm.logp(prior.dist(hold), value).sum()

    def propose(self, prior: Prior, shape: Shape, count: int, rng: Rng) -> Array:
        """Draw from the prior before its truncation."""
        return prior.draw((count, *shape), rng)


def _axes(shape: Shape) -> tuple[int, ...]:
    return tuple(range(-len(shape), 0))


def reshape_last(unconstrained: Tensor, shape: Shape) -> Tensor:
    """Give the flat last axis the parameter's shape."""
    if not shape:
        return unconstrained[..., 0]
    return (
        unconstrained
        if len(shape) == 1
        else unconstrained.reshape((*tuple(unconstrained.shape)[:-1], *shape))
    )


def log_sigmoid(x: Tensor) -> Tensor:
    """Return log(1 / (1 + exp(-x))), accurately in both tails."""
    return -pt.softplus(-x) if is_symbolic(x) else -np.logaddexp(0.0, -x)


def _log_sech2(x: Tensor) -> Tensor:
    """Return log(1 - tanh(x)^2)."""
    return np.log(4.0) + log_sigmoid(2.0 * x) + log_sigmoid(-2.0 * x)


@dataclass(frozen=True, eq=False)
class Interval(Domain):
    """Each element lies between two bounds. ``closed`` lets a stated value sit on the lower."""

    is_interval = True

    lower: Any = -np.inf
    upper: Any = np.inf
    closed: bool = False

    @property
    def is_bounded(self) -> bool:
        return any(self.sides())

    @property
    def ends(self) -> float:
        return 2.0 * all(self.sides())

    def sides(self) -> tuple[bool, bool]:
        """Tell whether there is a lower bound, and whether an upper one."""
        return bool(np.all(np.isfinite(self.lower))), bool(np.all(np.isfinite(self.upper)))

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(unconstrained)
        x = reshape_last(unconstrained, shape)
        has_lower, has_upper = self.sides()
        if has_lower and has_upper:
            lower = hold("", np.asarray(self.lower))
            width = np.asarray(self.upper - self.lower)
            share = pt.sigmoid(x) if xp is pt else expit(x)
            # The widths are constants, and left out of the Jacobian.
            jacobian = (log_sigmoid(unconstrained) + log_sigmoid(-unconstrained)).sum(axis=-1)
            return lower + hold("", width) * share, jacobian
        if has_lower:
            return self.lower + xp.exp(x), unconstrained.sum(axis=-1)
        if has_upper:
            return self.upper - xp.exp(x), unconstrained.sum(axis=-1)
        return x, 0.0

    def unconstrain(self, value: Array, values: Values) -> Array:
        has_lower, has_upper = self.sides()
        if not (has_lower or has_upper):
            return np.ravel(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.log(value - self.lower) if has_lower else 0.0
            right = np.log(self.upper - value) if has_upper else 0.0
        return np.ravel(left - right if has_lower else right)

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        inside = value >= self.lower if self.closed else value > self.lower
        return np.asarray(np.all(inside & (value < self.upper), axis=_axes(shape)))

    def describe(self) -> str:
        has_lower, has_upper = self.sides()
        lower = format_numbers(self.lower)
        upper = format_numbers(self.upper)
        parts = []
        if has_lower:
            parts.append(f"{lower} or more" if self.closed else f"above {lower}")
        if has_upper:
            parts.append(f"below {upper}")
        return " and ".join(parts) or "finite"

    def under(self, prior: Prior, name: str) -> "Interval":
        least, greatest = prior.support()
        lower = np.maximum(self.lower, least)
        upper = np.minimum(self.upper, greatest)
        if np.any(lower >= upper):
            raise FormulaError(f"`{name}` must be {self.describe()}, but {prior} puts it outside.")
        if any(np.isfinite(side).any() != np.isfinite(side).all() for side in (lower, upper)):
            raise FormulaError(f"{prior} must bound all the elements of `{name}` or none.")
        return Interval(lower, upper)

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        least, greatest = prior.support()
        if np.all(least >= self.lower) and np.all(greatest <= self.upper):
            return pm.modelcontext(None).register_rv(prior.dist(shape=shape), name, dims=dims)
        has_lower, has_upper = self.sides()
        # PyMC starts at a prior's centre unless that is outside the range, and 0 is often its edge.
        lower = self.lower + np.finfo(float).tiny if has_lower else None
        upper = self.upper if has_upper else None
        return pm.Truncated(name, prior.dist(), lower=lower, upper=upper, shape=shape, dims=dims)


REAL = Interval()
POSITIVE = Interval(0.0)
SD = Interval(0.0, closed=True)


@dataclass(frozen=True)
class Stationary(Domain):
    """Coefficients, along the last axis, of a stationary autoregression 1 - sum phi[j] L^j.

    With ``sign=-1`` they are those of an invertible moving average 1 + sum theta[j] L^j.
    The unconstrained parameters are the inverse tanh of the partial autocorrelations.
    """

    sign: float = 1.0
    ends = 1.0

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(unconstrained)
        x = reshape_last(unconstrained, shape)
        phi: list[Tensor] = []
        jacobian = 0.0
        for k in range(shape[-1]):  # Durbin and Levinson's recursion
            partial = xp.tanh(x[..., k])
            phi = [*(phi[j] - partial * phi[k - 1 - j] for j in range(k)), partial]
            jacobian += (1 + k // 2) * _log_sech2(x[..., k])
            if k % 2:
                jacobian += np.log(2.0) + log_sigmoid(-2.0 * x[..., k])
        return self.sign * xp.stack(phi, axis=-1), xp.sum(jacobian, axis=_axes(shape[:-1]))

    def partials(self, value: Tensor, order: int) -> Tensor:
        """Return the partial autocorrelations: all inside (-1, 1) exactly when it is valid."""
        phi = [self.sign * value[..., j] for j in range(order)]
        with np.errstate(all="ignore"):
            for k in range(order - 1, 0, -1):
                last = phi[k]
                phi[:k] = [(phi[j] + last * phi[k - 1 - j]) / (1 - last**2) for j in range(k)]
        return namespace(value).stack(phi, axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        return np.ravel(np.arctanh(self.partials(value, value.shape[-1])))

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return np.asarray(np.all(np.abs(self.partials(value, shape[-1])) < 1, axis=_axes(shape)))

    def describe(self) -> str:
        return f"the coefficients of {'a stationary' if self.sign > 0 else 'an invertible'} process"

    def under(self, prior: Prior, name: str) -> "Stationary":
        if any(np.isfinite(end).any() for end in prior.support()):
            raise FormulaError(
                f"`{name}` is already bounded, as {self.describe()}, so its prior cannot have "
                f"bounds of its own as {prior} does. Use a Normal, Laplace or StudentT prior."
            )
        return self

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        def draw(_: Any, rng: Rng) -> Array:
            # The transform confines a sampler, but a draw from the prior never passes through it.
            for count in (16, 1024, 2**16, 2**20 // prod(shape[:-1])):
                values = self.propose(prior, shape, count, rng)
                inside = (np.abs(self.partials(values, shape[-1])) < 1).all(axis=-1)
                if inside.any(axis=0).all():
                    return np.take_along_axis(values, inside.argmax(axis=0)[None, ..., None], 0)[0]
            raise NumericalError(
                f"`{name}` cannot be drawn from {prior}, which almost never gives "
                f"{self.describe()}. Narrow that prior."
            )

        def density(_: Any, value: Tensor) -> Tensor:
            return pm.logp(prior.dist(), value).sum(axis=-1)

        return pm.modelcontext(None).register_rv(
            joint_variable("stationary", shape, [], density, draw),
            name,
            dims=dims,
            default_transform=_PartialAutocorrelations(self, shape[-1]),
        )


class _PartialAutocorrelations(Transform):
    """`Stationary` as PyMC wants it."""

    name = "stationary"
    ndim_supp = 1

    def __init__(self, domain: Stationary, order: int) -> None:
        self.domain = domain
        self.order = order

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.arctanh(self.domain.partials(value, self.order))

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.domain.constrain(value, (self.order,), {})[0]

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.domain.constrain(value, (self.order,), {})[1]


def _pairs(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i)]


def _from_partials(partials: Sequence[Tensor], size: int) -> Tensor:
    """Build correlation matrices from the canonical partial correlations of each pair."""
    xp = namespace(*partials)
    if size == 2:  # the usual case, as a graph that compiles quickly
        return np.eye(2) + partials[0][..., None, None] * (1 - np.eye(2))
    one = xp.ones_like(partials[0])
    remaining = [one] * size
    root = {}
    for (i, j), partial in zip(_pairs(size), partials, strict=True):
        root[i, j] = partial * remaining[i]
        remaining[i] = remaining[i] * xp.sqrt(1 - partial**2)
    root.update({(i, i): remaining[i] for i in range(size)})
    entries = {(i, j): sum(root[i, k] * root[j, k] for k in range(j + 1)) for i, j in _pairs(size)}
    rows = [[entries.get((max(i, j), min(i, j)), one) for j in range(size)] for i in range(size)]
    return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)


@dataclass(frozen=True)
class Correlation(Domain):
    """A correlation matrix with ``order`` rows, and an LKJ prior."""

    order: int
    ends = 1.0

    def size(self, shape: Shape) -> int:
        return shape[0] * (shape[0] - 1) // 2

    def distinct(self, shape: Shape) -> Array:
        return np.triu(np.ones(shape, bool), 1)

    def around(self, value: Array, reach: Array) -> Array:
        inside = np.clip(value, -1 + 1e-15, 1 - 1e-15)
        return np.tanh(super().around(np.arctanh(inside), reach / (1 - inside**2)))

    def constrain(
        self, unconstrained: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        partials = namespace(unconstrained).tanh(unconstrained)
        powers = np.array([(shape[0] - j) / 2 for _, j in _pairs(shape[0])])
        value = _from_partials([partials[..., k] for k in range(len(powers))], shape[0])
        return value, (powers * _log_sech2(unconstrained)).sum(axis=-1)

    def unconstrain(self, value: Array, values: Values) -> Array:
        root = np.linalg.cholesky(value)
        return np.arctanh([root[i, j] / np.linalg.norm(root[i, j:]) for i, j in _pairs(len(root))])

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        wanted = np.where(np.eye(shape[0]) > 0, 1.0, np.swapaxes(value, -1, -2))
        regular = np.all(np.abs(value - wanted) < 1e-10, axis=(-2, -1))
        return np.asarray(regular & (np.linalg.eigvalsh(value)[..., 0] > 0))

    def describe(self) -> str:
        return "a positive definite correlation matrix"

    def under(self, prior: Prior, name: str) -> "Correlation":
        eta = prior.arguments.get("eta")
        if set(prior.arguments) != {"eta"} or not (isinstance(eta, float) and 0 < eta < np.inf):
            raise FormulaError(
                f'`{name}` is a correlation matrix: its prior must be Prior("LKJCorr", eta=...) '
                f"with one positive eta, not {prior}."
            )
        return self

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        log_determinant = 0.0
        rest = pt.as_tensor(value)
        for _ in range(self.order):  # by elimination, which compiles much faster than LAPACK
            log_determinant += pt.log(rest[0, 0])
            rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / rest[0, 0]
        return (prior.arguments["eta"] - 1) * log_determinant

    def _concentrations(self, prior: Prior, size: int) -> Array:
        """Under LKJ the partial correlations are independent symmetric betas on (-1, 1)."""
        return np.array([prior.arguments["eta"] + (size - 2 - j) / 2 for _, j in _pairs(size)])

    def propose(self, prior: Prior, shape: Shape, count: int, rng: Rng) -> Array:
        partials = [2 * rng.beta(a, a, count) - 1 for a in self._concentrations(prior, shape[0])]
        return np.asarray(_from_partials(partials, shape[0]))

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        a = self._concentrations(prior, shape[0])
        partials = 2 * pm.Beta(f"{name}_partial", a, a) - 1
        value = _from_partials([partials[k] for k in range(len(a))], shape[0])
        return pm.Deterministic(name, value, dims=dims)
