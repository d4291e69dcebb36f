"""Many values of the parameters at once: selecting some, and computing something for each."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.progress import track


class Prepared(dict[str, Array]):
    """Draws, or the values of one, with a cache of arrays that predictors built for all at once.

    ``built`` is keyed by the predictor's name and the thing built. Copying to a plain dict drops
    the cache, which costs time but changes no result.
    """

    def __init__(self, values: Values, built: Mapping[tuple[str, str], list[Array]]) -> None:
        super().__init__(values)
        self.built = built


def built(values: Values) -> Mapping[tuple[str, str], list[Array]]:
    """Return what has been built from these values, if anything has."""
    return values.built if isinstance(values, Prepared) else {}


def extended(values: Values, more: Values) -> Prepared:
    """Add values and keep the cache, which must not depend on them."""
    return Prepared({**values, **more}, built(values))


def count_draws(draws: Draws) -> int:
    """Return the length of the leading axis."""
    return len(next(iter(draws.values())))


def as_draw(values: Values) -> dict[str, Array]:
    """Give one value of each parameter a leading axis."""
    return {name: np.asarray(value)[None] for name, value in values.items()}


def take(draws: Draws, index: int | slice | Array) -> dict[str, Array]:
    """Select along the leading axis: an integer gives the values of one draw."""
    values = {name: value[index] for name, value in draws.items()}
    if not isinstance(draws, Prepared):
        return values
    selected = {key: [array[index] for array in arrays] for key, arrays in draws.built.items()}
    return Prepared(values, selected)


def stack_draws(
    function: Callable[[Values], Values], draws: Draws, dtype: type = float
) -> dict[str, Array]:
    """Apply a function of one draw to every draw, and stack each of the arrays that it names."""
    count = count_draws(draws)
    result = dict[str, Array]()
    for index in track(range(count)):
        for name, value in function(take(draws, index)).items():
            if not index:
                result[name] = np.empty((count, *np.shape(value)), dtype)
            result[name][index] = value
    return result


def batches(draws: Draws, size: int) -> Iterator[Draws]:
    """Yield the draws, ``size`` at a time or at least one."""
    for start in track(range(0, count_draws(draws), max(size, 1))):
        yield take(draws, slice(start, start + max(size, 1)))


def stack_batches[K](
    function: Callable[[Draws], Mapping[K, Array]], draws: Draws, size: int
) -> dict[K, Array]:
    """Apply a function to `batches`, and join its arrays along the axis of draws."""
    result = dict[K, Array]()
    start = 0
    for batch in batches(draws, size):
        stop = start + count_draws(batch)
        for name, part in function(batch).items():
            if name not in result:
                result[name] = np.empty((count_draws(draws), *part.shape[1:]), part.dtype)
            result[name][start:stop] = part
        start = stop
    return result


def each_draw(function: Callable[[Values], Array | float], draws: Draws) -> Array:
    """Do as `stack_draws`, for a function that returns one array."""
    return stack_draws(lambda values: {"": np.asarray(function(values))}, draws)[""]


def distinct(draws: Draws) -> Draws:
    """Keep one draw if they are all the same, as an estimate's are, so that it is filtered once."""
    same = all((value == value[:1]).all() for value in draws.values())
    return take(draws, slice(1)) if same else draws


def run_starts(draws: Draws) -> Array:
    """Mark the first of each run of equal draws."""
    is_new = np.arange(count_draws(draws)) == 0
    for value in draws.values():
        is_new[1:] |= (value[1:] != value[:-1]).any(axis=tuple(range(1, value.ndim)))
    return np.asarray(is_new)


def stack_distinct(
    function: Callable[[Values], Values], draws: Draws, prepare: Callable[[Draws], Draws]
) -> dict[str, Array]:
    """Do as `stack_draws`, with one call for each run of equal draws."""
    is_new = run_starts(draws)
    per_run = stack_draws(function, prepare(draws if is_new.all() else take(draws, is_new)))
    return {name: array[np.cumsum(is_new) - 1] for name, array in per_run.items()}
