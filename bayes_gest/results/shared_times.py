"""An estimate's maximised log-likelihood, counting only some of its times."""

import numpy as np

from bayes_gest.arrays import Array, Tensor, Values
from bayes_gest.inference.likelihood import find_mode, objective_of
from bayes_gest.inference.records import Likelihood
from bayes_gest.results.estimate import Estimate
from bayes_gest.results.finite import finite
from bayes_gest.results.sample import Sample
from bayes_gest.statespace import Engine
from bayes_gest.statespace.abilities import Differentiable, Pools


def maximum_on(estimate: Estimate, rows: Array) -> float:
    """Return the greatest sum of log p(y[t] | y[:t]) over some scored rows.

    The other observations still inform the filter, as those of a diffuse period do.
    """
    engine, values = estimate.source.engine, estimate.source.maximum.values
    if len(rows) == len(engine.observations.rows):
        return estimate.log_likelihood
    if isinstance(engine, Pools):  # whose rows of one time are not independent given the past
        return float(engine.likelihood_of(rows).evaluate(values))
    checked = estimate.source.resolved.engine
    densities = _densities(checked, values)[None, rows]
    height = float(finite(densities, "The log density", engine.observations.table, rows).sum())
    extra, parameters = np.setdiff1d(np.flatnonzero(engine.scored), rows), engine.parameters
    if not (len(extra) and parameters.size):
        return height
    mode = find_mode(parameters, objective_of(parameters, _likelihood(engine, rows, extra)))
    with np.errstate(all="ignore"):
        again = _densities(checked, parameters.constrain(mode.x)[0])[rows].sum()
    return float(np.fmax(height, again))


def _densities(engine: Engine, values: Values) -> Array:
    return np.asarray(engine.one_step_density(Sample.repeat(values, 1).draws)[0])


def _likelihood(engine: Engine, rows: Array, extra: Array) -> Likelihood:
    """Return the likelihood of ``rows``, which are the scored ones less ``extra``."""
    whole = next(iter(engine.likelihoods.values()))()
    if "laplace" in engine.likelihoods:
        # The filter is too slow and too rough to maximise, so it only takes out the extra times.
        head = engine.on(engine.observations.table.head(int(extra[-1]) + 1))
        return Likelihood(lambda v: whole.evaluate(v) - float(_densities(head, v)[extra].sum()))
    if whole.graph is not None and isinstance(engine, Differentiable):

        def total(values: Values) -> Tensor:
            return engine.density(values, engine.observations.values)[rows].sum()

        return Likelihood(total, total)
    return Likelihood(lambda values: float(_densities(engine, values)[rows].sum()))
