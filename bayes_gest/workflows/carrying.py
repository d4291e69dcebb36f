"""Carry one fit's draws from each origin of a backtest to the next, until they no longer serve.

The parameters are weighted by the one-step densities of the rows since the fit, and the states come
from the filter, which goes on from origin to origin. So an origin costs the same however long the
series is. Sampled states that no filter can replace are reweighted as `Fit.update` does it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import batches, take
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.results import Fit
from bayes_gest.results.sample import Sample, chunk_size
from bayes_gest.results.updating import resampled_positions
from bayes_gest.structure import Engine, Resolved
from bayes_gest.structure.forecasting.memories import remembering
from bayes_gest.workflows.log_scores import FORECAST_DRAWS
from bayes_gest.workflows.origins import Origins

_FEWEST_DRAWS = 200
"""However fine the filter, so many draws of the parameters forecast."""
_LARGEST_ERROR = 0.05
"""A filter that misses a later row's checked log density by more than this stops there."""


class Posterior(NamedTuple):
    """The model on the rows up to an origin, and equally weighted draws given those rows."""

    engine: Engine
    sample: Sample
    resolved: Resolved
    is_sampled: bool


def posteriors(origins: Origins, all_origins: Sequence[int]) -> Iterator[Posterior]:
    """Yield the posterior at each origin. The model is sampled where the last fit will not do."""
    carried: Iterator[Posterior] = iter(())
    for place, origin in enumerate(all_origins):
        with origins.at(origin):
            posterior = None if origin in origins.fits else next(carried, None)
        if posterior is None:
            fit = origins.fits.pop(origin, None) or origins.fit(origin)
            carried = _carried(origins, fit, all_origins[place:], origins.resolved(fit))
            with origins.at(origin):
                posterior = next(carried)
        yield posterior


def _carried(
    origins: Origins, fit: Fit, later: Sequence[int], resolved: Resolved
) -> Iterator[Posterior]:
    """Yield the posterior at the fit's own origin, and at later ones while its weights hold."""
    if resolved.engine.breaks is None:  # No reweighting can put a change point among the new rows.
        return _by_updating(origins, fit, later[:1], resolved)
    # How fine a filter the later rows need must not reach a forecast, so it suits the fit's rows.
    is_exact = later[0] in origins.exact_filters
    suited = resolved if is_exact else fit.source.resolved
    engine = resolved.engine if is_exact else suited.engine.on(origins.table)
    sample = fit.source.sample.at_most(max(suited.most_draws, _FEWEST_DRAWS))
    sample = sample.at_most(FORECAST_DRAWS)
    draws = {name: sample.draws[name] for name in engine.parameters}
    memories = None if suited.problem else engine.memories(draws, later, fit.source.rng("memories"))
    if memories is None:
        return _by_updating(origins, fit, later, resolved)

    start = later[0]
    log_ratios = origins.forecast_ratios.pop(start, None) if is_exact else None
    if log_ratios is None:
        log_ratios = _densities(engine, draws)[:, start:].cumsum(axis=1)
    # A row that reveals a diffuse state has no density to weight by.
    needs_refit = engine.observations.observed & ~engine.scored
    if not is_exact:
        few = spaced(draws, 4)
        errors = _densities(engine, few) - _densities(resolved.engine, few)
        needs_refit |= ~(np.abs(errors) <= _LARGEST_ERROR).all(axis=0)

    def posterior(origin: int, kept: Array) -> Posterior:
        resampled = take(remembering(draws, origin, next(memories)), kept)
        earlier = engine.on(origins.table.head(origin))
        return Posterior(
            earlier, Sample(resampled, 1, np.arange(len(kept))), resolved, origin == start
        )

    def by_filtering() -> Iterator[Posterior]:
        yield posterior(start, np.arange(len(sample)))
        for origin in later[1:]:
            found = resampled_positions(log_ratios[:, origin - start - 1], fit.source.trace)
            if found is None or needs_refit[start:origin].any():
                return
            yield posterior(origin, found[0])

    return by_filtering()


def _densities(engine: Engine, draws: Draws) -> Array:
    """Return the one-step log densities (S, n), with 0 at a row that has none."""
    chunks = batches(draws, chunk_size(engine.observations.values.size))
    densities = np.concatenate([engine.one_step_density(chunk) for chunk in chunks])
    return np.where(engine.scored, densities, 0.0)


def _by_updating(
    origins: Origins, fit: Fit, later: Sequence[int], resolved: Resolved
) -> Iterator[Posterior]:
    for origin in later:
        if origin > later[0]:
            fit = fit.source.reweighted(origins.table.head(origin))
        if fit is None:
            return
        sample = fit.source.sample.at_most(FORECAST_DRAWS)
        yield Posterior(fit.source.engine, sample, resolved, origin == later[0])
