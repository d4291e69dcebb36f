"""What a filter knows after some rows, kept beside the draws so that a forecast need not refilter.

`Engine.memories` gives it for many origins in one pass. It travels in the cache of `Prepared`
draws, under its number of rows. An engine with other rows finds none there, and filters.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import Prepared, built, count_draws
from bayes_gest.kernels.kalman.gaussian import LinearSystem, run_filter

MOST_REMEMBERED = 2**25
"""How many numbers the memories of all the draws may take at once: 268 MB."""

_MARK = ""
"""Shows that draws have a memory even if it is empty, as that of a static model is."""


def _key(rows: int) -> str:
    return f"memory after {rows} rows"


def remembering(draws: Draws, rows: int, memory: Draws) -> Prepared:
    """Return the draws with their memory after so many rows."""
    marked = {_MARK: np.zeros(count_draws(draws), bool), **memory}
    return Prepared(draws, {(_key(rows), name): [array] for name, array in marked.items()})


def recalled(draws: Draws, rows: int) -> Draws | None:
    """Return the draws' memory after so many rows, if they have one."""
    memory = {name: arrays[0] for (key, name), arrays in built(draws).items() if key == _key(rows)}
    return None if memory.pop(_MARK, None) is None else memory


def in_blocks(
    at_origins: Callable[[Sequence[int]], Draws], origins: Sequence[int], numbers: int
) -> Iterator[Draws]:
    """Yield each origin's memory, from a function that gives several, (S, origins, ...).

    It is called for as many origins as there is room for, if one takes so many ``numbers``.
    """
    size = max(MOST_REMEMBERED // max(numbers, 1), 1)
    for first in range(0, len(origins), size):
        block = origins[first : first + size]
        memories = at_origins(block)
        for place in range(len(block)):
            yield {name: array[:, place] for name, array in memories.items()}


def finals_after(y: Array, system: LinearSystem, stops: Sequence[int]) -> Array:
    """Return the filter's ``final`` after each number of steps, going on from one to the next.

    The first of them must be enough to determine the diffuse states.
    """
    finals = []
    start = {name: getattr(system, name) for name in ("start_mean", "start_cov", "diffuse")}
    for first, stop in pairwise([0, *stops]):
        by_step = [x if len(x) == 1 else x[first:stop] for x in system[:5]]
        final = run_filter(y[first:stop], LinearSystem(*by_step, **start)).final
        start = {"start_mean": final[-1], "start_cov": final[:-1], "diffuse": system.diffuse[:0]}
        # The known inputs of the next time are left to the forecast.
        finals.append(np.vstack([final[:-1], final[-1] - by_step[-1][-1]]))
    return np.array(finals)
