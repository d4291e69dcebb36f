"""How far a panel's filters are out."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import take
from bayes_gest.engines.latent.importance import ImportanceSampler
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.panel.particles import particles_of
from bayes_gest.engines.panel.predictive import PanelFilter, cost
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.correction import Correction, find_correction

# Seconds of counted work, and not of the clock, so that a choice does not depend on the machine.
_SCORING_SECONDS = 10.0
_MOST_SECONDS = 1.0
_FEWEST_DRAWS = 100


class FilterChoice(NamedTuple):
    """Whether to filter exactly, how many draws can be scored, and what error is left."""

    exact: bool
    most_draws: int
    correction: Correction


def _densities(structure: Structure, draws: Draws, *, exact: bool) -> Array:
    return PanelFilter(structure, draws, exact=exact).log_density()


def choose_filter(structure: Structure, draws: Draws) -> FilterChoice:
    """Check the two approximations of the filter: independent groups, and Gaussian states."""
    allowed = tolerance(len(structure.response.rows))
    correction = Correction()
    quick_seconds = cost(structure, exact=False)[0]
    exact_seconds = cost(structure, exact=True)[0]
    exact = exact_seconds < max(3 * quick_seconds, _SCORING_SECONDS / 2000)
    if not exact and exact_seconds < 10 * _MOST_SECONDS:
        few = spaced(draws, 3)
        gaps = _densities(structure, few, exact=True) - _densities(structure, few, exact=False)
        is_close = np.abs(gaps.sum(axis=1)).mean() < 0.5 * allowed
        exact = not is_close and exact_seconds < _MOST_SECONDS
        if not (is_close or exact):
            correction = Correction(gaps.mean(axis=0))
    if not structure.is_gaussian:
        correction = _correct_gaussian_states(structure, draws, correction, exact=exact)
    seconds = exact_seconds if exact else quick_seconds
    most_draws = max(int(_SCORING_SECONDS / seconds), _FEWEST_DRAWS)
    return FilterChoice(exact, most_draws, correction)


def _correct_gaussian_states(
    structure: Structure, draws: Draws, so_far: Correction, *, exact: bool
) -> Correction:
    """Screen the filter by importance sampling, and unless that clears it, turn to particles."""
    rows = len(structure.response.rows)
    draw = {k: v for k, v in spaced(draws, 1).items() if not k.endswith("starting values")}
    filtered = PanelFilter(structure, draw, exact=exact, wider=1.0).totals().sum()
    sampled, standard_error = ImportanceSampler(structure, "wide").estimate(take(draw, 0))
    if standard_error < 0.3 and abs(filtered - sampled) < 0.5 * tolerance(rows):
        return so_far
    particles = particles_of(structure)
    if particles is not None:
        densities = partial(_densities, structure, exact=exact)
        correction = find_correction(particles, densities, draws, ~np.isnan(structure.response.y))
        if correction.is_precise or correction.problem:
            return correction
    error = filtered - sampled
    # An estimate that rests on a few draws is too low, and so can only show that another is lower.
    if standard_error > 0.5 and structure.units is None:
        error = min(error, 0.0)
    if not abs(error) > tolerance(rows) + 3 * standard_error:
        return so_far
    size = in_words(np.array([error]), rows).replace(" times", " observations")
    return so_far._replace(
        problem="The filter behind the one-step densities keeps the states Gaussian, and against "
        f"importance sampling it is {size}. The panel is too large for a particle filter to "
        "correct that, so do not rank models on a smaller difference."
    )
