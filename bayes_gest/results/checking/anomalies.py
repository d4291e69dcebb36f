"""The observations that their one-step predictive distributions do not allow for, in hindsight.

An outbreak would hide its own later weeks twice over: the filter would follow it, and the fit would
take it for noise. So each anomaly is set aside before the next time is tested, and the model is
fitted again without them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import false_discovery_control

from bayes_gest.arrays import Array
from bayes_gest.errors import ConvergenceWarning, DataError, DataWarning, warn
from bayes_gest.results.checking.outbreaks import find_outbreaks
from bayes_gest.results.checking.peers import in_testing_order
from bayes_gest.results.checking.probing import Predictive, Prober
from bayes_gest.results.checking.refitting import refit
from bayes_gest.results.checking.subject import Rows, Subject
from bayes_gest.results.checking.sweeping import (
    Chains,
    Rule,
    Sweep,
    normal_scores,
    sweep,
    tail_probability,
)
from bayes_gest.structure import OneStep

_LENIENT_RATE = 0.2
"""An observation that is a discovery at this false discovery rate is a suspect."""
_CHANCE_SUSPECTS = 3
"""So is one as far out as this many would be by chance."""
_CAPPED_TAIL = 0.001
"""A residual counts as no further out than this in a scan, so that one spike makes no outbreak."""
_MOST_REFITS = 3
_SLIGHT = 0.2
"""A refit is not worth having if it would move the noise's variance by so many standard errors."""


class Search(NamedTuple):
    """A sweep by the ``prober``, which has the rows in this ``order``."""

    prober: Prober
    order: Array
    sweep: Sweep
    cutoff: float
    """The tail probability at or below which a value is an anomaly."""
    longest: int


def count_sides(side: str) -> int:
    """Return the number of tails that share the false alarms."""
    return 2 if side == "both" else 1


def default_longest(times: int) -> int:
    """Return the most times that an outbreak can last, in a series of so many."""
    return max(times // 10, 12)


def _discoveries(tests: OneStep, level: float, side: str = "both") -> int:
    tails = tail_probability(tests, side)
    p_values = count_sides(side) * tails[~np.isnan(tails)]
    return int((false_discovery_control(p_values) <= level).sum())


def _count_tests(predictive: Predictive) -> int:
    return int(np.count_nonzero(predictive.is_predicted & ~np.isnan(predictive.values)))


def _sweep_at_fdr(start: Predictive, level: float, side: str, longest: int) -> tuple[Sweep, float]:
    """Sweep at Benjamini and Hochberg's cutoff, which itself depends on what is set aside."""
    prober = start.prober
    step = level / (count_sides(side) * _count_tests(start))
    tried = dict[int, Sweep]()
    tests = start.tests
    while (count := max(_discoveries(tests, level, side), 1)) not in tried:
        tried[count] = sweep(prober, Rule(count * step, longest), start)
        tests = tried[count].tests
        start = prober.predictive(*tried[count].stages[-1][1:])
    # If the counts cycle, take the stricter of the last one tried and the one that it led to.
    count = min(count, list(tried)[-1])
    return tried[count], count * step


def _suspects(prober: Prober, level: float, longest: int) -> Array:
    """Mark what to leave out of the second fit. The anomalies have widened the first."""
    whole = prober.whole
    lenient = max(level, _LENIENT_RATE)
    discoveries = _discoveries(whole.tests, lenient)
    threshold = max(lenient * discoveries, _CHANCE_SUSPECTS) / _count_tests(whole)
    swept = sweep(prober, Rule(min(threshold, max(level, 0.05)) / 2, longest), whole)
    # A fit may bend to a spike so finely that setting an earlier row aside makes nonsense of its
    # filter. So the worst rows of the filter that the fit itself had are suspects in any case.
    suspects = swept.left_out.copy()
    worst = np.argsort(tail_probability(whole.tests), axis=None)
    suspects.flat[worst[: min(discoveries, _CHANCE_SUSPECTS)]] = True
    return suspects


def _outbreaks(prober: Prober, longest: int) -> tuple[Array, int]:
    """Mark the cells of the stretches that a scan finds, and return the longest that is over."""
    tests = prober.whole.tests
    chains = Chains(prober, ~np.isnan(tests.cdf))
    if not len(chains.cells):
        raise DataError("Every observation lies in the diffuse period, so none can be tested.")
    scores = normal_scores(tests, _CAPPED_TAIL)
    scores, values, expected = (
        x.ravel()[chains.cells] for x in (scores, prober.values, tests.mean)
    )
    replicates = 1 / chains.is_new_time.mean()
    outbreaks = find_outbreaks(
        scores, values, expected, chains.series, round(2 * longest * replicates)
    )
    marked = np.zeros(prober.values.shape, bool)
    marked.flat[chains.cells[outbreaks.marked]] = True
    return marked, round(outbreaks.longest_ended / replicates)


@np.errstate(all="ignore")
def _hardly_differ(swept: Sweep, left_out: Array) -> bool:
    """Tell whether a fit without what the sweep leaves out would be about the one without these.

    In a long series a few mild rows always come and go, and would ask for every refit there is.
    """
    tests = swept.tests
    pearson_squares = (swept.values - tests.mean) ** 2 / tests.variance
    squares = np.fmax(ndtri(tail_probability(tests)) ** 2, pearson_squares)
    # The sum of n standard normals' squares has a standard deviation of sqrt(2 n).
    allowed = _SLIGHT * np.sqrt(2 * np.count_nonzero(~np.isnan(squares)))
    return bool(squares[swept.left_out != left_out].sum() <= allowed)


def search_in_hindsight(subject: Subject, level: float, side: str, longest: int | None) -> Search:
    """Fit and test in turn, until the fit leaves out what the tests set aside."""
    screening, order = in_testing_order(Prober(subject, subject.rows_for(subject), is_rough=True))
    usual_longest = default_longest(len(screening.table.axis))
    outbreaks, longest_ended = _outbreaks(screening, longest or usual_longest)
    if longest is None:
        # What has come and gone is no lasting change. Doubled, as a scan misses its faint ends.
        longest = max(usual_longest, 2 * longest_ended)
    absorbed = subject.absorbed()[order, None] & ~np.isnan(screening.values)
    left_out = _suspects(screening, level, longest) | outbreaks | absorbed

    last = None
    for _ in range(_MOST_REFITS):
        # If the model cannot do without them, the last fit that it could make must serve.
        last = refit(subject, last.prober if last else screening, order, left_out) or last
        last = last or refit(subject, screening, order, np.zeros_like(left_out))
        assert last is not None
        swept, cutoff = _sweep_at_fdr(last.prober.predictive(left_out), level, side, longest)
        if _hardly_differ(swept, left_out):
            break
        # A filter that has failed has not cleared the later suspects.
        is_later = np.arange(len(left_out)) >= (swept.failure or len(left_out))
        left_out = swept.left_out | (left_out & is_later[:, None])
    assert last is not None
    for problem in last.problems:
        warn(f"The model was fitted again without the anomalies. {problem}", ConvergenceWarning)
    return Search(last.prober, order, swept, cutoff, longest)


def warn_of_starts(search: Search) -> None:
    """Say so if several anomalies vanish once the untested first observations are left out."""
    prober = search.prober
    has_started = np.all([member.has_started for member in prober.members], axis=0)
    is_untested = ~has_started[:, None] & ~np.isnan(prober.values)
    if search.sweep.aside.sum() < 2 or not 0 < 3 * is_untested.sum() < len(is_untested):
        return
    rows = np.flatnonzero(~has_started)
    by_member = [table.without(rows) for table in prober.rows.by_member]
    values = np.where(is_untested, np.nan, prober.values)
    try:
        later = prober.on(Rows(prober.table.without(rows), values, by_member))
        tests = sweep(later, Rule(search.cutoff, len(values)), later.whole).tests
    except DataError:  # the model cannot start without them
        return
    is_flagged = tail_probability(search.sweep.tests) <= search.cutoff
    if (is_flagged & (tail_probability(tests) > 0.05)).sum() > 1:
        warn(
            f"Some of these anomalies are unusual only beside the first {is_untested.sum()} "
            "observations, which start the filter and may be the odd ones. `fit()` tests those.",
            DataWarning,
        )
