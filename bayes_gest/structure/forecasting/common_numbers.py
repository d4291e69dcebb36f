"""Common random numbers, so that two scenarios with one seed differ by the scenario alone."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import betainc, gammaincinv, ndtri, pdtr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take

# Above this variance the Cornish-Fisher quantile is as exact as SciPy's distribution functions.
_LARGE_VARIANCE = 1e5
_FEWEST_STRATA = 100


class CommonNumbers(np.random.Generator):
    """A generator whose use of its stream does not depend on a distribution's parameters.

    NumPy draws counts and gammas by rejection, so one changed mean shifts every later number. Here
    each is the quantile of one uniform, and so also rises with its mean.
    """

    def __init__(self, parent: Rng) -> None:
        self._seeds = np.random.SeedSequence(parent.integers(2**63, size=2).tolist())
        super().__init__(np.random.PCG64(self._seeds))

    def realign(self) -> None:
        """Move to the next stream, however much of this one a family's own rejections used."""
        self.bit_generator.state = np.random.PCG64(self._seeds.spawn(1)[0]).state

    def _uniform(self, size: Any, *parameters: Any) -> list[Array]:
        """Return uniforms strictly inside (0, 1), and the parameters in the same shape."""
        shape = np.broadcast(0.0, *parameters).shape if size is None else size
        u = np.maximum(self.random(shape), 2.0**-54)
        return [u, *(np.broadcast_to(np.asarray(x, float), u.shape) for x in parameters)]

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        u, rate = self._uniform(size, lam)
        if not (rate >= 0).all():
            raise ValueError("A Poisson mean is negative or not a number.")
        return _count_quantile(u, rate, rate, 1.0, np.inf, lambda k, at: pdtr(k, rate.flat[at]))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        u, trials, success = self._uniform(size, n, p)
        if not ((trials >= 0) & (success >= 0) & (success <= 1)).all():
            raise ValueError("A binomial's trials or probability are out of range.")

        def cdf(k: Array, at: Array) -> Array:
            return np.asarray(betainc(trials.flat[at] - k, k + 1, 1 - success.flat[at]))

        mean = trials * success
        return _count_quantile(u, mean, mean * (1 - success), 1 - 2 * success, trials, cdf)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:  # type: ignore[override]
        u, shape = self._uniform(size, shape)
        return np.where(shape == 0, 0.0, gammaincinv(shape, u))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(shape, scale).shape if size is None else size
        return scale * self.standard_gamma(shape, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        precision = self.gamma(df / 2, 2 / df, size)
        return self.standard_normal(np.shape(precision)) / np.sqrt(precision)


class Stratified(CommonNumbers):
    """Common numbers that are a Latin hypercube over some ``paths``.

    Along an axis of that length, one uniform or normal falls in each of equally likely strata.
    Each path by itself is drawn as usual, and an average over them has less noise. ``lengths``
    are those of the axes that it has been asked for.
    """

    def __init__(self, parent: Rng, paths: int | None) -> None:
        super().__init__(parent)
        self._paths = paths
        self.lengths: set[int] = set()

    def _axis(self, size: Any) -> int | None:
        """Return the axis of paths, if a shape has one."""
        shape = [] if size is None else np.atleast_1d(size).tolist()
        self.lengths.update(shape)
        return shape.index(self._paths) if shape.count(self._paths) == 1 else None

    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        uniforms = super().random(size)
        axis = self._axis(size)
        if axis is None:
            return uniforms
        count = uniforms.shape[axis]
        places = np.broadcast_to(np.indices(uniforms.shape, sparse=True)[axis], uniforms.shape)
        strata = self.permuted(places, axis=axis)
        return np.clip((strata + uniforms) / count, 2.0**-54, 1 - 2.0**-53)

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        if self._axis(size) is None:
            return super().standard_normal(size)
        return ndtri(self.random(size))

    def choice(self, a: Any, size: Any = None, *options: Any, **named: Any) -> Any:
        if options or list(named) != ["p"] or self._axis(size) is None:
            return super().choice(a, size, *options, **named)
        cumulative = np.cumsum(named["p"])
        places = np.searchsorted(cumulative / cumulative[-1], self.random(size))
        return places if np.ndim(a) == 0 else np.asarray(a)[places]

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast(loc, scale).shape if size is None else size
        return loc + scale * self.standard_normal(size)


def stratified[T](
    function: Callable[[Draws, Rng], T], chunks: Iterable[Draws], rng: Rng
) -> Iterator[T]:
    """Apply a function that draws a path from each draw to each chunk, with `Stratified` numbers.

    A trial of one path shows the lengths of the other axes, such as time. A chunk of one of those
    lengths is not stratified, since its own axis could not be told from the other.
    """
    trial = None
    for draws in chunks:
        count = count_draws(draws)
        if count >= _FEWEST_STRATA and trial is None:
            trial = Stratified(np.random.default_rng(0), None)
            function(take(draws, slice(1)), trial)
        is_distinct = count >= _FEWEST_STRATA and trial is not None and count not in trial.lengths
        yield function(draws, Stratified(rng, count if is_distinct else None))


def realign(rng: Rng) -> None:
    """End a time step. An ordinary generator has no other scenario to keep in step with."""
    if isinstance(rng, CommonNumbers):
        rng.realign()


def _count_quantile(
    u: Array,
    mean: Array,
    variance: Array,
    skew: Any,
    most: Any,
    cdf: Callable[[Array, Array], Array],
) -> Array:
    """Return the least k with cdf(k) >= u, by stepping from the Cornish-Fisher approximation.

    ``skew`` is the third cumulant over the variance. ``cdf`` takes counts below ``most``, and their
    positions in the flattened arrays.
    """
    z = ndtri(u)
    guess = np.ceil(mean + np.sqrt(variance) * z + skew * (z**2 - 1) / 6 - 0.5)
    k = np.clip(guess, 0, most).ravel()
    most = np.broadcast_to(most, u.shape).ravel()
    small = np.flatnonzero(variance < _LARGE_VARIANCE)
    at = small
    while len(at := at[k[at] < most[at]]):
        at = at[cdf(k[at], at) < u.flat[at]]
        k[at] += 1
    at = small
    while len(at := at[k[at] > 0]):
        at = at[cdf(k[at] - 1, at) >= u.flat[at]]
        k[at] -= 1
    return k.reshape(u.shape).astype(np.int64)
