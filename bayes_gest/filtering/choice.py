"""The mixture filter's rungs on the ladder of checks, and the choice among them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws, take
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.checks import (
    FEWEST_DRAWS,
    SCORING_SECONDS,
    Choice,
    CorrectedDensities,
    Run,
    agree,
    check,
)
from bayes_gest.filtering.correction import Correction, corrected, find_correction, measure
from bayes_gest.filtering.gaussian_sum import Scouting
from bayes_gest.filtering.grid import has_one_effect, needed_nodes
from bayes_gest.filtering.latent_particles import particles_of
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.model import (
    LatentGaussianModel,
    count_series,
    independent_units,
    predictor_names,
)
from bayes_gest.filtering.resolution import Resolution, ladder

_NEARLY_GAUSSIAN = 0.01
_SCREENED = 24
_CHECKING_SECONDS = 10.0
_EVALUATION = 55e-9
"""The seconds that a density takes at one node."""
_FIRST_SUM = 25e-6
"""About the seconds that the coarsest sum takes at one row, with one predictor."""
_QUICK_SECONDS = 1.0
"""A panel's sums are worth having if they score all the draws in this time."""
_QUICK_SERIES_SECONDS = 0.03
"""A series' sum is quick if it scores a draw in this time, since it runs at only some dozens."""
_SLOW = 0.02
"""A shape is slow if a row takes less than this share of its variance away, on average."""
# In tolerances: the most noise of particles that vouch for a sum, and their widest gap from it.
_VOUCHING_NOISE = 0.25
_VOUCHING_GAP = 0.6
_MOST_DRAW_SECONDS = 1.0
_MOST_SEARCH_SECONDS = 0.3
_FEWEST_GRID_DRAWS = 20


def sums_of(model: LatentGaussianModel) -> list[Resolution]:
    """List the Gaussian sums that a model can have, coarsest first. A large panel has none."""
    n_series = 0 if model.is_gaussian else count_series(model)
    names = predictor_names(model)
    seconds = _FIRST_SUM * len(model.times) * 12 ** (len(names) - 1)
    # At three draws, the first two sums cost about 15 times as much. Allow for twice that.
    is_affordable = n_series == 1 or 30 * seconds < _CHECKING_SECONDS
    return ladder(names) if n_series and is_affordable else []


def searched_filter(
    model: LatentGaussianModel, resolution: Resolution | None = None
) -> MixtureFilter:
    """Return a filter for a likelihood: by default, one Gaussian that is quick enough to search."""
    if resolution is None:
        is_quick = MixtureFilter(model, Resolution()).seconds < _MOST_SEARCH_SECONDS
        resolution = Resolution(correlated=is_quick)
    return MixtureFilter(model, resolution)


def draw_seconds(filter_: MixtureFilter, draw: Draws) -> float:
    """Return roughly what a draw like this one costs a filter."""
    is_counted = filter_.n_series == 1 or (filter_.n_series and filter_.resolution.split)
    return _run_sums(filter_, draw).seconds if is_counted else filter_.seconds


def choose(model: LatentGaussianModel, draws: Draws, rows: Array) -> Choice[Resolution]:
    """Return the cheapest resolution that scores these draws well at the marked ``rows``."""
    plain = MixtureFilter(model, Resolution())
    quick_seconds = np.inf
    most_seconds = _MOST_DRAW_SECONDS
    widest_gap = np.inf
    if plain.n_series == 1:
        runs = _sums(plain, draws, rows)
        most_seconds = np.inf
        widest_gap = 1.0
        if count_draws(spaced(draws, _SCREENED)) > 1:
            quick_seconds = _QUICK_SERIES_SECONDS
    elif (on_grid := _grid(model, draws)) is not None:
        runs = iter([on_grid])
    elif sums_of(model):
        runs = _sums(plain, draws, rows)
        quick_seconds = _QUICK_SECONDS / count_draws(draws)
        most_seconds = SCORING_SECONDS / min(FEWEST_DRAWS, count_draws(draws))
    else:
        runs = _single_gaussians(plain, draws)

    def densities(resolution: Resolution, batch: Draws) -> Array:
        return MixtureFilter(model, resolution).log_density(batch)

    measure_error = partial(_measure, model, draws, rows)
    limits = {"quick_seconds": quick_seconds, "most_seconds": most_seconds}
    return check(runs, rows, densities, measure_error, widest_gap=widest_gap, **limits)


def _run_sums(
    filter_: MixtureFilter, draws: Draws, scouted: Scouting | None = None
) -> Run[Resolution]:
    """Filter a few draws of independent series, and count the work."""
    sums = filter_.sums(draws, scouted)
    terms = np.zeros((sums.n_draws, filter_.n_rows))
    for step in sums.steps():
        terms[:, step.rows] = step.log_density
    work = sums.quadrature.evaluations + (2 + sums.schedule.size**2 / 18) * sums.pieces
    return Run(filter_.resolution, terms, _seconds(filter_, work / sums.n_draws))


def _seconds(filter_: MixtureFilter, evaluations: float) -> float:
    counted = _EVALUATION * evaluations
    return counted if filter_.n_series == 1 else max(counted, filter_.seconds)


def _sums(plain: MixtureFilter, draws: Draws, rows: Array) -> Iterator[Run[Resolution]]:
    """Run one Gaussian and then finer and finer sums, at a middling draw and two extremes."""
    schedule = plain.schedule
    screened = spaced(draws, _SCREENED)
    scouted = plain.sums(screened).scout()
    terms = np.zeros((count_draws(screened), plain.n_rows))
    terms[:, schedule.row[schedule.is_observed]] = scouted.log_density[schedule.is_observed].T
    order = np.argsort(np.nan_to_num(terms[:, rows].sum(axis=1), nan=-np.inf))
    picked = np.array(list(dict.fromkeys(order[[len(order) // 2, 0, -1]])))
    few = take(screened, picked)
    first = Run(plain.resolution, terms[picked], _seconds(plain, scouted.evaluations))
    yield first

    # One series tries at least three sums. A panel has importance sampling to turn to.
    fewest_sums = 3 if plain.n_series == 1 else 1
    sums = sums_of(plain.model)
    # So many rows inform a slow shape that it is nearly Gaussian, and it is split only later.
    shapes = [name in ("nu", "tau") for name in schedule.names[:-1]]
    if shapes and all(shapes) and (scouted.learning[:-1] < _SLOW).all():
        sums = [ladder(schedule.names[-1:])[0], *sums]
    for count, resolution in enumerate(sums, 1):
        run = _run_sums(MixtureFilter(plain.model, resolution), few, scouted.take(picked))
        splits_last = schedule.names[-1] in resolution.split
        with np.errstate(invalid="ignore"):
            change = ((first.terms - run.terms)[0, rows] ** 2).sum()
        has_mattered = change > _NEARLY_GAUSSIAN * tolerance(int(rows.sum()))
        # No windows resolve the other states, so refining cannot show what they lose.
        has_others = schedule.size > len(resolution.split)
        if not splits_last and plain.n_series == 1 and len(picked) > 1:
            finer = MixtureFilter(plain.model, sums[count])
            if _is_vouched_for(run, finer, take(few, slice(1)), scouted.take(picked[:1]), rows):
                yield run._replace(error=0.0)
                return
        yield run._replace(confirms=splits_last, leaves_doubt=has_others and has_mattered)
        # The next costs about four times as much, or thirty if it begins to split the mean.
        seconds = run.seconds * len(picked)
        if not splits_last and 30 * seconds > fewest_sums * _CHECKING_SECONDS:
            return
        if splits_last and count >= fewest_sums and 4 * seconds > _CHECKING_SECONDS:
            return


def _is_vouched_for(
    run: Run[Resolution], finer: MixtureFilter, draw: Draws, scouted: Scouting, rows: Array
) -> bool:
    """Check a sum that does not split the mean, at its first draw alone, since that is costly.

    The coarsest sum that does split it may be the further out, so particles have a say too.
    """
    terms = run.terms[:1, rows]
    if agree(terms, _run_sums(finer, draw, scouted).terms[:, rows]):
        return True
    particles = particles_of(finer.model)
    assert particles is not None
    measured = measure(particles, take(draw, 0), rows, particles.first, 0)
    is_precise = measured.noise < _VOUCHING_NOISE * tolerance(int(rows.sum()))
    return is_precise and agree(terms, measured.terms[None, rows], _VOUCHING_GAP)


def _grid(model: LatentGaussianModel, draws: Draws) -> Run[Resolution] | None:
    """Run a grid with nodes enough for a few draws, if one can serve."""
    if not has_one_effect(model):
        return None
    few = spaced(draws, 8)
    nodes = max(needed_nodes(model, take(few, index)) for index in range(count_draws(few)))
    seconds = 5e-8 * nodes * len(model.times)
    if seconds > SCORING_SECONDS / _FEWEST_GRID_DRAWS:
        return None
    resolution = Resolution(nodes=int(nodes))
    terms = MixtureFilter(model, resolution).log_density(spaced(draws, 1))
    return Run(resolution, terms, seconds, error=0.0)


def _single_gaussians(exact: MixtureFilter, draws: Draws) -> Iterator[Run[Resolution]]:
    """Run one Gaussian that takes the units for independent, and one that does not."""
    model = exact.model
    quick = MixtureFilter(model, Resolution(correlated=False))
    if exact.seconds < max(3 * quick.seconds, SCORING_SECONDS / 2000):
        filters = [exact]
    elif exact.seconds < _CHECKING_SECONDS:
        filters = [quick, exact]
    else:
        filters = [quick]
    few = spaced(draws, 3 if len(filters) > 1 else 1)
    for filter_ in filters:
        terms = filter_.log_density(few)
        doubt = not model.is_gaussian
        yield Run(filter_.resolution, terms, filter_.seconds, error=0.0, leaves_doubt=doubt)


def _measure(
    model: LatentGaussianModel,
    draws: Draws,
    rows: Array,
    resolution: Resolution,
    densities: CorrectedDensities,
) -> Correction:
    """Turn to particles, unless importance sampling clears a panel's filter more cheaply."""
    if model.is_gaussian:  # whose only error a finer run has already shown
        return Correction()
    filter_ = MixtureFilter(model, resolution, wider=1.0)
    particles = particles_of(model)
    if filter_.n_series == 1 and particles is not None:
        return find_correction(particles, densities, draws, rows)

    times = len(model.response.rows)
    draw = spaced(draws, 1)
    sampled, standard_error = model.importance(take(draw, 0))
    error = corrected(filter_.totals(draw), densities.terms).sum() - sampled
    if standard_error < 0.3 and abs(error) < 0.5 * tolerance(times):
        return Correction(is_precise=True)
    if particles is not None:
        correction = find_correction(particles, densities, draws, rows)
        if correction.is_precise or correction.problem:
            return correction
    # An estimate that rests on a few draws is too low, and so can only show that another is lower.
    if standard_error > 0.5 and independent_units(model) is None:
        error = min(error, 0.0)
    if not abs(error) > tolerance(times) + 3 * standard_error:
        return Correction()
    size = in_words(np.array([error]), times).replace(" times", " observations")
    return Correction(
        problem="The filter behind the one-step densities keeps the states Gaussian, and against "
        f"importance sampling it is {size}. The panel is too large for a particle filter to "
        "correct that, so do not rank models on a smaller difference."
    )
