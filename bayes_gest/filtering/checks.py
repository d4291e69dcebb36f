"""The ladder of checks: a cheap filter, finer ones until two agree, and then particles.

A model supplies its runs from coarse to fine, at a few draws, for as long as it can afford them.
The coarsest that agrees with a finer one is used for all the draws. Where none does, or where
refining cannot show the whole error, particles measure what is left, and that is taken off.

Time is counted work, and not the clock's, so that a choice does not depend on the machine.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.filtering.accuracy import tolerance
from bayes_gest.filtering.correction import Correction, corrected

AGREEMENT = 0.4
"""Two filters agree within this share of the tolerance, since the finer has an error too."""
SCORING_SECONDS = 10.0
FEWEST_DRAWS = 100

type Densities = Callable[[Draws], Array]
"""Gives one-step log densities (S, n)."""


@dataclass(frozen=True, eq=False)
class CorrectedDensities:
    """A filter's `Densities`, with the terms (n,) that a finer filter has added, if any."""

    uncorrected: Densities
    terms: Array | None

    def __call__(self, draws: Draws) -> Array:
        """Return the log densities (S, n)."""
        return corrected(self.uncorrected(draws), self.terms)


class Run[R](NamedTuple):
    """A filter's log densities (few draws, n), and the seconds that a draw costs."""

    resolution: R
    terms: Array
    seconds: float
    confirms: bool = True
    """Whether a coarser run that agrees with this one may be trusted."""
    error: float | None = None
    """The nats that finer runs would still move it by. By default, as many as it has just moved."""
    leaves_doubt: bool = False
    """Whether it may have an error that every finer run would share."""


class Choice[R](NamedTuple):
    """A resolution, how many draws it can score, and what to warn of."""

    resolution: R
    correction: Array | None
    """What to add to each row's log density (n,), if a finer filter has shown an error."""
    most_draws: int
    problem: str | None
    terms: Array
    """The best estimate of the few draws' log densities, at the rows that were checked."""
    seconds: float = 0.0
    """What the resolution costs for each draw."""
    least_seconds: float = 0.0
    """What the coarsest does."""


def affordable_draws(seconds: float) -> int:
    """Return how many draws to score, if each takes so long."""
    return max(int(SCORING_SECONDS / max(seconds, 1e-9)), FEWEST_DRAWS)


@np.errstate(invalid="ignore")
def agree(coarse: Array, fine: Array, share: float = AGREEMENT) -> bool:
    """Tell whether two filters' running totals keep close, so that errors do not cancel."""
    gaps = np.where(coarse == fine, 0.0, coarse - fine)
    return bool((np.abs(gaps.cumsum(axis=1)) <= share * tolerance(gaps.shape[1])).all())


def refine[R](runs: Iterable[Run[R]], rows: Array, share: float) -> tuple[list[Run[R]], Run[R]]:
    """Return the runs that it took, and the first that agrees with the last, or else the last."""
    taken: list[Run[R]] = []
    for fine in runs:
        if fine.confirms:
            for coarse in taken:
                if agree(coarse.terms[:, rows], fine.terms[:, rows], share):
                    return [*taken, fine], coarse
        taken.append(fine)
    return taken, taken[-1]


def _remaining_error[R](runs: list[Run[R]], rows: Array) -> float:
    """Return the nats by which the last of some runs may be out."""
    if runs[-1].error is not None:
        return runs[-1].error
    changes = (runs[-2].terms - runs[-1].terms)[:, rows].sum(axis=1)
    return float(np.abs(changes).mean())


def _left_after_correction(gaps: Array) -> float:
    """Return the nats of error that some gaps (few draws, n) leave once their mean is taken off."""
    if len(gaps) == 1:
        return 0.0
    # What varies between draws at each row would add to WAIC's penalty.
    return float(np.hypot(gaps.sum(axis=1).std(ddof=1), gaps.var(axis=0, ddof=1).sum()))


@np.errstate(invalid="ignore")
def check[R](
    runs: Iterable[Run[R]],
    rows: Array,
    densities: Callable[[R, Draws], Array],
    measure: Callable[[R, CorrectedDensities], Correction],
    *,
    share: float = AGREEMENT,
    quick_seconds: float = np.inf,
    most_seconds: float = np.inf,
    widest_gap: float = np.inf,
) -> Choice[R]:
    """Choose among some runs by their densities at the marked ``rows``.

    Parameters
    ----------
    densities
        Runs the filter of a resolution.
    measure
        Finds the error of the chosen resolution's densities, as `find_correction` does.
    share
        Of the tolerance, within which two runs agree.
    quick_seconds, most_seconds
        A run that takes longer for a draw gives way to a coarser one, which is corrected by its
        mean gap from the finest. Up to ``most_seconds``, that gap must hardly vary between draws.
    widest_gap
        The tolerances that such a gap may come to, since nothing corrects the residuals for it.
    """
    times = int(rows.sum())
    allowed = tolerance(times)
    taken, needed = refine(runs, rows, share)
    finest = taken[-1]

    def left_by(run: Run[R]) -> float:
        return _left_after_correction((finest.terms - run.terms)[:, rows])

    def is_steady(run: Run[R]) -> bool:
        is_near = agree(run.terms[:, rows], finest.terms[:, rows], widest_gap)
        return is_near and left_by(run) <= AGREEMENT * allowed

    chosen = needed
    if needed.seconds > min(quick_seconds, most_seconds):
        coarser = list(takewhile(lambda run: run is not needed, taken))
        affordable = [run for run in [*coarser, needed] if run.seconds <= most_seconds] or taken[:1]
        steady = [run for run in affordable if is_steady(run)]
        quick = [run for run in steady if run.seconds <= quick_seconds]
        chosen = affordable[-1]
        if steady:
            chosen = quick[-1] if quick else steady[0]

    error = _remaining_error(taken, rows) if needed is finest else 0.0
    correction = None
    if chosen is not needed:
        gaps = np.where(rows, finest.terms - chosen.terms, 0.0)
        correction = np.nan_to_num(gaps.mean(axis=0), posinf=0.0, neginf=0.0)
        error = float(np.hypot(error, left_by(chosen)))
    is_close = error <= allowed

    measured = Correction()
    if finest.leaves_doubt or not (is_close and finest.confirms):
        so_far = CorrectedDensities(partial(densities, chosen.resolution), correction)
        measured = measure(chosen.resolution, so_far)
    terms = finest.terms
    if measured.terms is not None:
        correction = measured.terms if correction is None else correction + measured.terms
        terms = chosen.terms + correction

    problem = measured.problem
    if not (is_close or measured.is_precise or problem):
        problem = _unsettled(error, times)
    most_draws = affordable_draws(chosen.seconds)
    costs = chosen.seconds, taken[0].seconds
    return Choice(chosen.resolution, correction, most_draws, problem, terms[:, rows], *costs)


def _unsettled(error: float, times: int) -> str:
    size = f"about {error:.2g} nats" if np.isfinite(error) else "an unknown amount"
    return (
        f"The log-likelihood of these {times} times may be out by {size}: neither the finest "
        "filter nor the most particles that time allows have settled it. Do not rank models on a "
        "smaller difference. Look for a jump or an outlier that the model can hardly explain, and "
        "give it a term or a heavier tail. The posterior from `fit()` does not depend on this."
    )
