"""Choose the cheapest of GEST's filters that agrees with a finer one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, count_draws, take
from bayes_gest.inference.accuracy import in_words, spaced, tolerance
from bayes_gest.inference.predictive import PredictiveFilter, Resolution
from bayes_gest.inference.structure import Structure

# Two filters agree within this share of the tolerance, since the finer has an error too.
_AGREEMENT = 0.4
_SCREENED, _FEWEST_DRAWS = 24, 100
# Seconds of counted work, and not of the clock, so that a choice does not depend on the machine.
_SCORING_SECONDS, _CHECKING_SECONDS = 10.0, 10.0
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
    most_draws: int
    problem: str | None


def ladder(names: Sequence[str]) -> list[Resolution]:
    """List the Gaussian sums for these predictors, coarsest first. At most two are split."""
    rungs = _ONE if len(names) == 1 else _TWO
    sums = [rung._replace(split=dict.fromkeys(names[-2:], fineness)) for fineness, rung in rungs]
    if len(names) > 1 and "mu" in names:  # Given its scale, a mean is often nearly Gaussian.
        sums.insert(0, Resolution({names[-2]: 0.25}, 11, 0.9, 250, 24))
    return sums


def run(structure: Structure, draws: Draws, rows: Array, resolution: Resolution) -> Run:
    """Filter a few draws, and count the work."""
    own = PredictiveFilter(structure, draws, resolution)
    terms = np.array([step.log_density for step in own.steps()]).T[:, rows]
    work = 55 * own.quadrature.evaluations + (110 + 3 * structure.size**2) * own.pieces
    return Run(resolution, terms, 1e-9 * work / own.count)


@np.errstate(invalid="ignore")
def _apart(coarse: Run, fine: Run) -> float:
    """Return the largest gap between running totals, which errors of both signs cannot hide."""
    gaps = np.where(coarse.terms == fine.terms, 0.0, coarse.terms - fine.terms)
    return float(np.abs(gaps.cumsum(axis=1)).max(initial=0.0))


def choose(structure: Structure, draws: Draws, rows: Array) -> Choice:
    """Refine until two filters agree on the times ``rows``, at the worst draw and two others."""
    draws, allowed = spaced(draws, _SCREENED), tolerance(rows.sum())
    plain = run(structure, draws, rows, Resolution())
    order = np.argsort(np.nan_to_num(plain.terms.sum(axis=1), nan=-np.inf))
    picked = np.unique(order[[0, len(order) // 2, -1]])
    draws, runs = take(draws, picked), [plain._replace(terms=plain.terms[picked])]
    problem = None
    for resolution in ladder(structure.names):
        fine = run(structure, draws, rows, resolution)
        judges = structure.names[-1] in resolution.split
        agreeing = [own for own in runs if judges and _apart(own, fine) <= _AGREEMENT * allowed]
        if agreeing:
            best = agreeing[0]
            break
        best, errors = fine, (runs[-1].terms - fine.terms).sum(axis=1)
        runs.append(fine)
        # The next would cost about four times as much, for every draw that is checked.
        if judges and len(runs) > 3 and 4 * fine.seconds * count_draws(draws) > _CHECKING_SECONDS:
            break
    if not agreeing and not np.abs(errors).mean() <= allowed:
        problem = (
            "The filter behind the one-step densities did not settle: beside its finest form, "
            f"which is used, the next finest is {in_words(errors, rows.sum())}. Scores may be out "
            "by as much, so do not rank models on a smaller difference. Look for a jump or an "
            "outlier that the model cannot explain, and give it a term or a heavier tail."
        )
    most = max(int(_SCORING_SECONDS / max(best.seconds, 1e-9)), _FEWEST_DRAWS)
    return Choice(best.resolution, most if best.resolution.split else 2**62, problem)
