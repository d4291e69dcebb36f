"""Whether a model's errors before an intervention built up as slowly as it says that they do."""

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.stats import chi2

from bayes_gest.arrays import Array
from bayes_gest.results import Fit
from bayes_gest.results.checking.residuals import mix_one_step, quantile_residuals
from bayes_gest.workflows.interventions.counterfactual import Counterfactual

_LEVEL = 0.025
_DRAWS = 24
_LEAST_WINDOWS = 4


def variance_ratio(residuals: Array, steps: int) -> tuple[float, float]:
    """Return the variance of running totals over that of independent errors, and its p-value.

    An error that moves the level counts again at every later time, so the weights are triangular.
    The ratio is a quadratic form in normals, approximated by a chi-squared with its two moments.
    """
    weights = np.arange(1.0, steps + 1)
    weights /= np.linalg.norm(weights)
    totals = fftconvolve(residuals, weights, "valid")
    pairs = np.maximum(len(totals) - np.abs(np.arange(1 - steps, steps)), 0)
    degrees = len(totals) ** 2 / (pairs @ fftconvolve(weights, weights[::-1]) ** 2)
    ratio = float(np.mean(totals**2))
    return ratio, float(chi2.sf(ratio * degrees, degrees))


def overconfidence(counterfactual: Counterfactual) -> list[str]:
    """Describe each response whose interval is plainly too narrow. An ensemble is not checked."""
    fit = counterfactual.fit
    schedule = counterfactual.schedule
    if not isinstance(fit, Fit):
        return []
    source = fit.source
    doubts = []
    steps = schedule.stop - schedule.first_hidden
    predictive = mix_one_step(source.engine, source.sample.at_most(_DRAWS))
    residuals = quantile_residuals(predictive, source.rng("accumulation"))
    table = source.engine.observations.table
    is_treated = np.isin(counterfactual.table.groups.codes[: len(table)], schedule.series)
    # The rows of a time have independent residuals, which make one standard normal.
    by_time = pd.DataFrame(residuals[is_treated]).groupby(table.steps[is_treated])
    pooled = by_time.sum() / np.sqrt(by_time.count())
    for response, name in enumerate(source.engine.observations.names):
        errors = pooled[response].dropna().to_numpy()
        if (window := min(steps, len(errors) // _LEAST_WINDOWS)) < 2:
            continue
        ratio, p_value = variance_ratio(errors, window)
        if p_value < _LEVEL:
            doubts.append(
                f"The interval for `{name}` is probably too narrow: before the start, the model's "
                f"errors over {window} times built up to {ratio**0.5:.1f} times what it allows for "
                f"(p = {p_value:.1g}). It may lack a level that moves, a slope, a season or a "
                "control. Check with `placebo()`."
            )
    return doubts
