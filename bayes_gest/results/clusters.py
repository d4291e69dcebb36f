"""Standard errors of summed scores, where the rows of one time or of one series go together.

Under a true model the scores are uncorrelated. But a model that misses a shared shock loses at all
the rows of a time at once, and one that misses a series' level loses at all that series' rows. So
the variance of a sum is clustered two ways, by time and by a grouping:

    V = V(time) + V(grouping) - V(time and grouping).

Each term is noisy, and the largest of V, its first two terms and the unclustered variance is taken.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.structure import Engine

FEWEST_CLUSTERS = 8
"""Fewer times or series than this are taken as fixed, and not as a sample of others like them."""

type Columns = tuple[str, ...]
"""The columns that make a grouping."""

_TIME: Columns = ()


class Clusters(NamedTuple):
    """How one model's scored rows (n,) go together."""

    codes: dict[Columns, Array]
    """Each row's time, and its unit in each grouping."""
    modelled: set[Columns]
    """The groupings, time among them, within which the model has rows share a state."""
    ranks: list[Array]
    """For each kind of state, 1 at the first row to see one, 2 at the next, and so on."""

    @classmethod
    def none(cls) -> "Clusters":
        """Return the clusters of a single series, in which each row is a time of its own."""
        return cls({}, set(), [])

    @classmethod
    def of(cls, engine: Engine, rows: Array) -> "Clusters":
        """Find the clusters among some of an engine's observed rows, given in any order."""
        table = engine.observations.table
        if table.is_series:
            return cls.none()
        times = table.steps[rows]
        seen = engine.observations.observed
        clusters = cls({_TIME: times}, set(), [])
        if table.layout.keys:
            clusters.codes[table.layout.keys] = table.groups.codes[rows]
        for by, units, states in engine.shared_states():
            clusters.ranks.extend(_ranks(codes, seen)[rows] for codes in (units, states))
            if by:
                clusters.codes[by] = units[rows]
                clusters.modelled.add(by)
            if _has_repeats(_crossed(times, units[rows])):
                clusters.modelled.add(_TIME)
        return clusters

    @property
    def share_times(self) -> bool:
        """Whether some rows of one time share a state."""
        return _TIME in self.modelled


def standard_error(scores: Array, *models: Clusters) -> float:
    """Return the standard error of the sum of one model's scores (n,), or of two's differences."""
    codes = _groupings_to_cluster(models)
    if not codes or not np.isfinite(scores).all():
        return float(np.sqrt(scores.size * scores.var()))
    errors = _without_order_effects(scores, [ranks for model in models for ranks in model.ranks])
    times = codes.pop(_TIME, np.arange(len(errors)))
    by_time = _clustered_variance(errors, times)
    variances = [float(errors @ errors), by_time]
    for units in codes.values():
        by_unit = _clustered_variance(errors, units)
        variances += [
            by_unit,
            by_time + by_unit - _clustered_variance(errors, _crossed(times, units)),
        ]
    return float(np.sqrt(max(variances)))


def with_standard_error(score: az.ELPDData, engine: Engine, rows: Array) -> az.ELPDData:
    """Return a criterion of some rows, with the standard error that allows for their clusters."""
    return replace(score, se=standard_error(score.elpd_i.values, Clusters.of(engine, rows)))


def joint_scores(scores: Array, models: Sequence[Clusters]) -> Array:
    """Sum scores (models, n) over each time, if any model has its rows depend on each other.

    With too few times to estimate a mixture's weights from, the rows are kept apart.
    """
    if not any(model.share_times for model in models):
        return scores
    labels, times = np.unique(models[0].codes[_TIME], return_inverse=True)
    if len(labels) < FEWEST_CLUSTERS:
        return scores
    return np.array([np.bincount(times, row) for row in scores])


def _groupings_to_cluster(models: Sequence[Clusters]) -> dict[Columns, Array]:
    """Choose the groupings to cluster by: those with many units, or that only some models have."""
    chosen = {}
    for model in models:
        for by, codes in model.codes.items():
            models_differ = len({by in other.modelled for other in models}) > 1
            fewest = 2 if models_differ else FEWEST_CLUSTERS
            if fewest <= len(np.unique(codes)) < len(codes):
                chosen[by] = codes
    return chosen


def _without_order_effects(scores: Array, ranks: Sequence[Array]) -> Array:
    """Return the residuals of a regression of the scores on the order in which rows see a state.

    The first row to see a state bears most of its forecast error, and the k-th a share like 1 / k.
    That is so in any data, so the series that always comes first must not look like a cluster.
    """
    columns = [np.ones(len(scores))]
    for rank in ranks:
        columns += [rank == 1, 1 / rank]
    design = np.column_stack(columns)
    slopes, _, design_rank, _ = np.linalg.lstsq(design, scores)
    if 2 * design_rank > len(scores):
        return np.asarray(scores - scores.mean())
    return np.asarray(
        (scores - design @ slopes) * np.sqrt(len(scores) / (len(scores) - design_rank + 1))
    )


def _clustered_variance(errors: Array, codes: Array) -> float:
    """Estimate the variance of the errors' sum, from clusters that are independent."""
    totals = np.bincount(np.unique(codes, return_inverse=True)[1], errors)
    return float(totals @ totals * len(totals) / (len(totals) - 1))


def _ranks(codes: Array, seen: Array) -> Array:
    """Count the observed rows so far that have each row's code."""
    return np.asarray(pd.Series(seen).groupby(codes).cumsum())


def _crossed(first: Array, second: Array) -> Array:
    """Give each pair of codes a code of its own."""
    return np.asarray(first * (second.max() + 1) + second)


def _has_repeats(codes: Array) -> bool:
    return len(np.unique(codes)) < len(codes)
