"""Arrays that carry their first and second derivatives (forward mode)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

type Partials = dict[Any, Any]


class Jet:
    """A value with its gradient, keyed by input i, and Hessian, keyed by (i, j) with i <= j.

    A derivative that is identically zero has no key, so a part of a density that depends on one
    parameter costs no more than if that parameter were the only one.
    """

    __slots__ = ("gradient", "hessian", "value")
    __array_ufunc__ = None

    def __init__(self, value: Any, gradient: Partials, hessian: Partials) -> None:
        self.value = value
        self.gradient = gradient
        self.hessian = hessian

    def apply(self, value: Any, first: Any, second: Any) -> "Jet":
        """Return f(self), given f, f' and f'' at this value."""
        hessian = _scaled(self.hessian, first)
        for i, left in self.gradient.items():
            weighted = second * left
            for j, right in self.gradient.items():
                if i <= j:
                    _add(hessian, (i, j), weighted * right)
        return Jet(value, _scaled(self.gradient, first), hessian)

    def map(self, linear: Callable[[Any], Any]) -> "Jet":
        """Apply a linear function to the value and to every derivative."""
        return Jet(
            linear(self.value),
            {key: linear(term) for key, term in self.gradient.items()},
            {key: linear(term) for key, term in self.hessian.items()},
        )

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        return Jet(
            self.value + other.value,
            _sum(self.gradient, other.gradient),
            _sum(self.hessian, other.hessian),
        )

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.map(lambda term: term * other)
        gradient = _sum(_scaled(self.gradient, other.value), _scaled(other.gradient, self.value))
        hessian = _sum(_scaled(self.hessian, other.value), _scaled(other.hessian, self.value))
        for i, left in self.gradient.items():
            for j, right in other.gradient.items():
                _add(hessian, (min(i, j), max(i, j)), 2 * left * right if i == j else left * right)
        return Jet(self.value * other.value, gradient, hessian)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self.map(np.negative)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * (1.0 / other if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> "Jet":
        inverse = 1.0 / self.value
        value = other * inverse
        first = -value * inverse
        return self.apply(value, first, -2 * first * inverse)

    def __lt__(self, other: Any) -> Any:
        return self.value < value_of(other)

    def __gt__(self, other: Any) -> Any:
        return self.value > value_of(other)


def value_of(x: Any) -> Any:
    """Drop the derivatives, if there are any."""
    return x.value if isinstance(x, Jet) else x


def select(condition: Any, if_true: Any, if_false: Any) -> Jet:
    """Choose elementwise, as `numpy.where` does."""
    a, b = (x if isinstance(x, Jet) else Jet(x, {}, {}) for x in (if_true, if_false))

    def merge(left: Partials, right: Partials) -> Partials:
        return {k: np.where(condition, left.get(k, 0.0), right.get(k, 0.0)) for k in left | right}

    value = np.where(condition, a.value, b.value)
    return Jet(value, merge(a.gradient, b.gradient), merge(a.hessian, b.hessian))


def log_sum(terms: Jet, total: Any) -> Jet:
    """Differentiate `total`, the log of the sum of exp(terms) over the last axis.

    Under the terms' normalised weights, the gradient is the mean of theirs, and the Hessian is
    the mean of theirs plus the covariance of their gradients.
    """
    weights = np.exp(terms.value - total[..., None])
    weights /= weights.sum(axis=-1, keepdims=True)
    gradient = {i: (weights * term).sum(axis=-1) for i, term in terms.gradient.items()}
    hessian = {key: (weights * term).sum(axis=-1) for key, term in terms.hessian.items()}
    centred = {i: term - gradient[i][..., None] for i, term in terms.gradient.items()}
    for i, left in centred.items():
        weighted = weights * left
        for j, right in centred.items():
            if i <= j:
                _add(hessian, (i, j), np.vecdot(weighted, right))
    return Jet(total, gradient, hessian)


def compose(
    value: Any, inputs: Sequence[Jet], first: Sequence[Any], second: Mapping[tuple[int, int], Any]
) -> Jet:
    """Return f(*inputs), given f and its partial derivatives (`second` has keys with a <= b)."""
    result = Jet(value, {}, {})
    steps = [Jet(0.0, x.gradient, x.hessian) for x in inputs]
    for step, slope in zip(steps, first, strict=True):
        result = result + step * slope
    for (a, b), curvature in second.items():
        result = result + steps[a] * steps[b] * (curvature / 2 if a == b else curvature)
    return Jet(value, result.gradient, result.hessian)


def _add(terms: Partials, key: Any, term: Any) -> None:
    terms[key] = terms[key] + term if key in terms else term


def _sum(left: Partials, right: Partials) -> Partials:
    total = dict(left)
    for key, term in right.items():
        _add(total, key, term)
    return total


def _scaled(terms: Partials, factor: Any) -> Partials:
    return {key: term * factor for key, term in terms.items()}
