"""Carry one fit's draws from each origin of a backtest to the next, until they no longer serve.

The parameters are weighted by the one-step densities of the rows since the fit, and the states come
from the filter, which goes on from origin to origin. So an origin costs the same however long the
series is. Sampled states that no filter can replace are reweighted as `Fit.update` does it.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Draws
from bayes_gest.draws import take
from bayes_gest.results import Fit
from bayes_gest.results.sample import Sample
from bayes_gest.results.updating import resampled_positions
from bayes_gest.structure import Engine, Resolved
from bayes_gest.structure.forecasting.memories import remembering
from bayes_gest.workflows.log_scores import FORECAST_DRAWS
from bayes_gest.workflows.origins import Origins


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
    engine = resolved.engine
    sample = origins.forecasting_sample(fit)
    draws = {name: sample.draws[name] for name in engine.parameters}
    if engine.breaks is None:  # No reweighting can put a change point among the new rows.
        return _by_updating(origins, fit, later[:1], resolved)
    memories = engine.memories(draws, later, fit.source.rng("memories"))
    if memories is None and len(draws) < len(sample.draws):
        return _by_updating(origins, fit, later, resolved)
    return _by_filtering(origins, fit, later, resolved, draws, memories or repeat(None))


def _by_filtering(
    origins: Origins,
    fit: Fit,
    later: Sequence[int],
    resolved: Resolved,
    draws: Draws,
    memories: Iterator[Draws | None],
) -> Iterator[Posterior]:
    engine = resolved.engine
    start = later[0]
    log_ratios = origins.forecast_log_ratios(fit)
    # A row that reveals a diffuse state has no density to weight by.
    is_unweighted = engine.observations.observed & ~engine.scored
    for origin in later:
        kept = np.arange(len(log_ratios))
        if origin > start:
            found = resampled_positions(log_ratios[:, origin - start - 1], fit.source.trace)
            if found is None or is_unweighted[start:origin].any():
                return
            kept = found[0]
        memory = next(memories)
        weighted = draws if memory is None else remembering(draws, origin, memory)
        sample = Sample(take(weighted, kept), 1, np.arange(len(kept)))
        yield Posterior(engine.on(origins.table.head(origin)), sample, resolved, origin == start)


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
