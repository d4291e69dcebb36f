"""Sample one of `auto`'s candidates by the quickest method that can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.engine import RobustEngine
from bayes_gest.errors import NumericalError
from bayes_gest.inference.adaptive import sample_adaptively
from bayes_gest.inference.laplace import TRUSTED
from bayes_gest.models import Model
from bayes_gest.results import Fit
from bayes_gest.results.convergence import diagnostics

_DRAWS = 400
_LONG_SERIES = 250
"""A series with more rows than this is long."""
_MOST_PARAMETERS = 15
"""Importance sampling of more parameters than this is hopeless."""
# A forecast averages over the parameters, and so asks less of the chains than a summary does.
_LARGEST_R_HAT = 1.2
_MOST_DIVERGING = 0.1


def fit_candidate(model: Model, seed: int, options: Mapping[str, Any]) -> Fit:
    """Return a fit, or raise the reason that there is none. ``options`` are the user's."""
    engine = model.engine
    quiet: dict[str, Any] = {"random_seed": seed, "progressbar": False, "cores": 1}
    if set(options) - {"cores"}:
        return _checked(model.fit(**quiet | dict(options)))
    if isinstance(engine, GaussianEngine) and engine.parameters.size <= _MOST_PARAMETERS:
        if not engine.parameters.size:
            return model.fit(_DRAWS, chains=1, method="laplace", **quiet)
        is_long = len(engine.observations) > _LONG_SERIES
        trace = sample_adaptively(
            engine.parameters, engine.sampled_likelihood(), 3 * _DRAWS // 4, seed, is_narrow=is_long
        )
        if trace:
            return model.fit_class(model, trace)
        if is_long:  # NUTS would compile, and then take minutes.
            fit = model.fit(_DRAWS, chains=1, method="laplace", **quiet)
            if float(fit.source.trace.attrs["pareto_k"]) > TRUSTED:
                raise NumericalError(" ".join(fit.source.problems()))
            return fit
    draws = _DRAWS // 4 if isinstance(engine, RobustEngine) else _DRAWS // 2
    tune: dict[str, Any] = {"tune": draws} if isinstance(engine, RobustEngine) else {}
    try:
        return _checked(model.fit(draws, chains=2, **tune, **quiet))
    except NumericalError:
        return _checked(model.fit(4 * draws, chains=2, tune=4 * draws, **quiet))


def _checked(fit: Fit) -> Fit:
    r_hat = diagnostics(fit.source.elements())["r_hat"]
    diverging = np.mean(fit.source.trace.stats.get("diverging", 0))
    if (r_hat > _LARGEST_R_HAT).any() or diverging > _MOST_DIVERGING:
        raise NumericalError(" ".join(fit.source.problems()))
    return fit
