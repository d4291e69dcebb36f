"""Choose the cheapest of GEST's filters that agrees with a finer one, and judge others by it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.gest.particles import particles_of
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution, Scouting
from bayes_gest.engines.latent.series import Series
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.correction import Correction, find_correction

# Two filters agree within this share of the tolerance, since the finer has an error too.
AGREEMENT = 0.4
_NEARLY_GAUSSIAN = 0.01
_SCREENED = 24
_FEWEST_DRAWS = 100
# Seconds of counted work, and not of the clock, so that a choice does not depend on the machine.
_SCORING_SECONDS = 10.0
_CHECKING_SECONDS = 10.0
_EVALUATION = 55e-9
# The fineness of the windows, and the rest of each resolution, for one predictor and for two.
_ONE = (
    (0.35, Resolution({}, 11, 0.95, 300, 32)),
    (0.18, Resolution({}, 13, 0.97, 800, 40)),
    (0.09, Resolution({}, 15, 0.98, 1600, 48)),
    (0.045, Resolution({}, 17, 0.99, 3200, 64)),
)
_TWO = (
    (0.5, Resolution({}, 9, 0.9, 150, 24)),
    (0.32, Resolution({}, 10, 0.94, 250, 32)),
    (0.2, Resolution({}, 11, 0.96, 400, 40)),
)


class Run(NamedTuple):
    """A filter's log densities (draws, scored times), and the seconds that a draw costs."""

    resolution: Resolution
    terms: Array
    seconds: float


class Choice(NamedTuple):
    """A resolution, how many draws it can score, and what to warn of."""

    resolution: Resolution
    correction: Array | None
    """What to add to each time's log density, if particles have shown an error."""
    most_draws: int
    problem: str | None
    draws: Draws
    """The draws that were checked."""
    terms: Array
    """The best estimate of their log densities."""


def ladder(names: Sequence[str]) -> list[Resolution]:
    """List the Gaussian sums for these predictors, coarsest first. At most two are split."""
    rungs = _ONE if len(names) == 1 else _TWO
    sums = [rung._replace(split=dict.fromkeys(names[-2:], fineness)) for fineness, rung in rungs]
    if len(names) > 1 and "mu" in names:  # Given its scale, a mean is often nearly Gaussian.
        sums.insert(0, Resolution({names[-2]: 0.25}, 11, 0.9, 250, 24))
    return sums


def run(
    structure: Series,
    draws: Draws,
    rows: Array,
    resolution: Resolution,
    scouted: Scouting | None = None,
) -> Run:
    """Filter a few draws, and count the work."""
    filter_ = PredictiveFilter(structure, draws, resolution, scouted)
    terms = np.array([step.log_density for step in filter_.steps()]).T[:, rows]
    work = _EVALUATION * (
        filter_.quadrature.evaluations + (2 + structure.size**2 / 18) * filter_.pieces
    )
    return Run(resolution, terms, work / filter_.count)


@np.errstate(invalid="ignore")
def agree(coarse: Array, fine: Array) -> bool:
    """Tell whether two filters' running totals keep close, so that errors do not cancel."""
    gaps = np.where(coarse == fine, 0.0, coarse - fine)
    return bool((np.abs(gaps.cumsum(axis=1)) <= AGREEMENT * tolerance(gaps.shape[1])).all())


def _refine(
    structure: Series, draws: Draws, rows: Array, scouted: Scouting
) -> tuple[list[Run], Run]:
    """Return the runs up the ladder, and the first that agrees with the last, or else the last."""
    runs = [Run(Resolution(), scouted.log_density[rows].T, _EVALUATION * scouted.evaluations)]
    for resolution in ladder(structure.names):
        fine = run(structure, draws, rows, resolution, scouted)
        runs.append(fine)
        if structure.names[-1] not in resolution.split:
            # Splitting the mean too would cost some thirty times as much. Particles check this one.
            if 30 * fine.seconds * count_draws(draws) > 3 * _CHECKING_SECONDS:
                break
            continue
        for coarser in runs[:-1]:
            if agree(coarser.terms, fine.terms):
                return runs, coarser
        # The next would cost about four times as much, for every draw that is checked.
        if len(runs) > 3 and 4 * fine.seconds * count_draws(draws) > _CHECKING_SECONDS:
            break
    return runs, runs[-1]


def choose(model: Structure, draws: Draws, rows: Array) -> Choice:
    """Refine until two filters agree on the times ``rows``, at a middling draw and two extremes.

    Where none do, or some states are not split, particles measure what error is left.
    """
    structure = model.series
    screened = spaced(draws, _SCREENED)
    times = int(rows.sum())
    scouted = PredictiveFilter(structure, screened, Resolution()).scout()
    order = np.argsort(np.nan_to_num(scouted.log_density[rows].sum(axis=0), nan=-np.inf))
    picked = np.array(list(dict.fromkeys(order[[len(order) // 2, 0, -1]])))
    checked = take(screened, picked)
    runs, best = _refine(structure, checked, rows, scouted.take(picked))
    plain = runs[0]
    finest = runs[-1]
    errors = (runs[-2].terms - finest.terms).sum(axis=1)
    is_close = np.abs(errors).mean() <= tolerance(times)
    is_settled = best is not finest or (is_close and structure.names[-1] in best.resolution.split)
    mattered = ((plain.terms - finest.terms)[0] ** 2).sum() > _NEARLY_GAUSSIAN * tolerance(times)
    correction = Correction()
    # No windows resolve the other states, so refining cannot show what they lose.
    if not is_settled or (structure.size > len(finest.resolution.split) and mattered):

        def densities(batch: Draws) -> Array:
            return PredictiveFilter(structure, batch, best.resolution).log_density()

        correction = find_correction(particles_of(model), densities, draws, rows)
    problem = correction.problem
    if not (is_settled or is_close or correction.is_precise or problem):
        problem = (
            "The filter behind the one-step densities did not settle: beside its finest form, "
            f"which is used, the next finest is {in_words(errors, times)}, and a particle filter "
            "is too noisy to decide. Do not rank models on a smaller difference. Look for a jump "
            "or an outlier that the model cannot explain, and give it a term or a heavier tail."
        )
    most = max(int(_SCORING_SECONDS / max(best.seconds, 1e-9)), _FEWEST_DRAWS)
    terms = finest.terms if correction.terms is None else best.terms + correction.terms[rows]
    return Choice(
        best.resolution, correction.terms, 2**62 if best is plain else most, problem, checked, terms
    )
