"""How fine a filter the exact GARCH model needs.

Gaussian sums of more and more cells are run at a few draws, until they settle. The cheapest that
agrees with the last one serves all the draws, less its mean error at those few. Cells describe only
the latest error of each series, so particles check the result where there is more to describe, or
where the sums did not settle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, each_draw, take
from bayes_gest.engines.garch.filters import ExactFilter, GaussianSum, Resolution, Swarm
from bayes_gest.statespace.accuracy import spaced, tolerance
from bayes_gest.statespace.correction import Particles, corrected, find_correction
from bayes_gest.statespace.particles import RUNS

type FilterAt = Callable[[Values], ExactFilter]

LADDER = (
    GaussianSum(cells=1, reach=1.0, branches=2, nodes=5, least=0.0),
    GaussianSum(cells=3, reach=2.0, branches=3, nodes=5, least=1e-9),
    GaussianSum(cells=5, reach=2.5, branches=3, nodes=5, least=1e-9),
    GaussianSum(cells=9, reach=3.0, branches=3, nodes=7, least=1e-9),
    GaussianSum(cells=15, reach=4.0, branches=3, nodes=9, least=1e-10),
    GaussianSum(cells=25, reach=5.0, branches=3, nodes=13, least=1e-12),
    GaussianSum(cells=41, reach=6.0, branches=3, nodes=19, least=1e-16),
    GaussianSum(cells=67, reach=7.0, branches=3, nodes=27, least=1e-24),
    GaussianSum(cells=109, reach=9.0, branches=3, nodes=41, least=1e-40),
)

PASSES = 0.5
"""A sum serves if it is within so many tolerances of the finest, which has an error too."""

# A sum's error falls as the square of its cells, so about this share of its last change is left.
_LEFT = 0.8
# In tolerances: the error left at which no finer sum is tried.
_SETTLED = 0.2
_CHECKED_DRAWS = 3
_FEWEST_DRAWS = 100
# Seconds of counted work, and not of the clock, so that a result does not depend on the machine.
_FREE_SECONDS = 0.1
_DRAW_SECONDS = 0.6
_CHECK_SECONDS = 10.0
_SCORING_SECONDS = 10.0


class Choice(NamedTuple):
    """The filters that some draws need."""

    densities: GaussianSum
    correction: Array | None
    """What to add to each time's log density: the mean error of that sum at a few draws."""
    distributions: Resolution
    """For residuals, filtered states and forecasts."""
    most_draws: int
    problem: str | None
    errors: dict[GaussianSum, float]
    """Of each sum that was tried, in nats."""
    total: float
    """The most exact log-likelihood that was found, averaged over the few draws."""


def _size(errors: Array) -> float:
    """Measure the errors (draws, n) of log densities, which may cancel by luck in their sum."""
    sizes = np.maximum(np.abs(errors.sum(axis=1)), np.linalg.norm(errors, axis=1))
    return float(np.nan_to_num(sizes.mean(), nan=np.inf))


def unchecked(filter_: ExactFilter) -> GaussianSum:
    """Return a sum that is fine enough for most data, for an engine that has not been checked."""
    return _finest_within(filter_, _DRAW_SECONDS / 10, LADDER[:5])


def _finest_within(
    filter_: ExactFilter, seconds: float, sums: tuple[GaussianSum, ...]
) -> GaussianSum:
    return max([sums[0], *(each for each in sums if filter_.seconds(each) <= seconds)])


def _climb_ladder(
    filters: list[ExactFilter], allowed: float
) -> tuple[dict[GaussianSum, Array], float]:
    """Return the log densities (draws, n) by each sum tried, and the error left in the last."""
    first = filters[0]
    found: dict[GaussianSum, Array] = {}
    left = np.inf
    for each in LADDER:
        seconds = first.seconds(each)
        is_settled = left <= _SETTLED * allowed and max(found).cells >= 9
        is_free = seconds < _FREE_SECONDS and each.cells <= 25
        if found and (seconds > _CHECK_SECONDS or (is_settled and not is_free)):
            break
        densities = np.array([filter_.run(each)[0].log_density for filter_ in filters])
        if found:
            left = _LEFT * _size(densities - found[max(found)])
        found[each] = densities
    return found, left


def particles_of(filter_at: FilterAt, example: ExactFilter) -> Particles:
    """Return the particle filter as `find_correction` takes it."""

    def run(values: Values, count: int, seed: int) -> Array:
        filter_ = filter_at(values)
        swarms = [Swarm(count, RUNS * seed + index) for index in range(RUNS)]
        return np.array([filter_.run(swarm)[0].log_density for swarm in swarms])

    return Particles(run, example.seconds(Swarm(1)))


@np.errstate(all="ignore")
def choose(filter_at: FilterAt, draws: Draws) -> Choice:
    """Check the filters at a few of these draws, and choose."""
    few = spaced(draws, _CHECKED_DRAWS)
    filters = [filter_at(take(few, index)) for index in range(count_draws(few))]
    first = filters[0]
    rows = ~np.isnan(first.y).all(axis=1)
    times = int(rows.sum())
    allowed = tolerance(times)
    if all(filter_.is_gaussian for filter_ in filters):
        total = float(np.mean([filter_.total(LADDER[0]) for filter_ in filters]))
        return Choice(LADDER[0], None, LADDER[0], 2**62, None, {LADDER[0]: 0.0}, total)

    found, left = _climb_ladder(filters, allowed)
    best = found[max(found)]
    passing = [each for each in found if _size(found[each] - best) <= PASSES * allowed]
    chosen = _finest_within(first, _DRAW_SECONDS, tuple(found))
    if len(filters) > 1:
        chosen = min([chosen, *passing])
    correction = None
    if chosen != max(found):
        gaps = best - found[chosen]
        correction = gaps.mean(axis=0)
        left = float(np.hypot(left, np.abs((gaps - correction).sum(axis=1)).mean()))

    distributions: Resolution = chosen
    problem = None
    is_doubtful = not left <= allowed
    if (is_doubtful or first.has_more_than_cells_show) and np.isfinite(best).all():

        def densities(some: Draws) -> Array:
            each = each_draw(lambda values: filter_at(values).run(chosen)[0].log_density, some)
            return corrected(each, correction)

        checked = find_correction(particles_of(filter_at, first), densities, draws, rows)
        problem = checked.problem
        is_doubtful = is_doubtful and not checked.is_precise and checked.terms is None
        if checked.terms is not None:
            correction = corrected(checked.terms[None], correction)[0]
            best = found[chosen] + correction
            if abs(checked.terms.sum()) > allowed:
                seconds = _DRAW_SECONDS if len(filters) == 1 else _DRAW_SECONDS / 5
                size = np.clip(seconds / first.seconds(Swarm(1)), 500, 50_000)
                distributions = Swarm(int(size))
    if is_doubtful and np.isfinite(best).all():
        problem = _unsettled(left, times)
    most_draws = max(int(_SCORING_SECONDS / first.seconds(chosen)), _FEWEST_DRAWS)
    errors = {each: _size(found[each] - best) for each in found}
    total = float(best.sum(axis=1).mean())
    return Choice(chosen, correction, distributions, most_draws, problem, errors, total)


def _unsettled(left: float, times: int) -> str:
    size = f"about {left:.2g} nats" if np.isfinite(left) else "an unknown amount"
    return (
        f"The log-likelihood of these {times} times may be out by {size}: neither the finest "
        "Gaussian sum nor the most particles that time allows have settled it. Do not rank models "
        "on a smaller difference. Look for a jump or an outlier that the model can hardly explain, "
        "and give it a term or a heavier tail. The posterior from `fit()` does not depend on this."
    )
