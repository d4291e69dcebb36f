"""Tests of whether an estimate's serial dependence is needed."""

import numpy as np
import pandas as pd
from scipy.stats import chi2

from bayes_gest.errors import NumericalError, warn
from bayes_gest.inference.likelihood import find_mode, objective_of
from bayes_gest.inference.records import Maximum
from bayes_gest.structure import Engine


def serial_tests(engine: Engine, maximum: Maximum) -> pd.DataFrame:
    """Return the likelihood-ratio and Wald tests that the engine's serial coefficients are 0."""
    parameters = engine.parameters
    serial = engine.serial
    names = [name for name in serial.coefficients if name not in parameters.fixed]
    fixed_nonzero = [name for name in serial.coefficients if np.any(parameters.fixed.get(name, 0))]
    if fixed_nonzero or not names:
        raise ValueError(
            "A test of serial dependence needs estimated coefficients whose value 0 removes it, as "
            "GLARMA has with `ar` or `ma`. "
            + (
                f"`{fixed_nonzero[0]}` is fixed at another value. "
                if fixed_nonzero
                else "This model has none. "
            )
            + "`diagnose()` tests the residuals of any model."
        )
    if serial.unidentified:
        warn(
            f"With no serial dependence {serial.unidentified} could not be estimated, so these "
            "statistics are not chi-squared, and their p-values are only a rough guide."
        )
    null = parameters.with_priors(dict.fromkeys(names, 0.0))
    null_log_likelihood = find_mode(
        null, objective_of(null, engine.likelihoods[maximum.method]())
    ).value
    positions = np.r_[tuple(parameters.slices[name] for name in names)]
    estimate = parameters.unconstrain(maximum.values)[positions]
    assert maximum.covariance is not None
    covariance = maximum.covariance[np.ix_(positions, positions)]
    if not (
        np.isfinite(null_log_likelihood)
        and all(np.isfinite(maximum.errors[k]).all() for k in names)
    ):
        raise NumericalError(
            "The serial coefficients have no standard errors, or the model without them has no "
            "likelihood, so there is no test. Use fewer lags."
        )
    statistics = [
        max(2 * (maximum.log_likelihood - null_log_likelihood), 0.0),
        float(estimate @ np.linalg.solve(covariance, estimate)),
    ]
    return pd.DataFrame(
        {
            "statistic": statistics,
            "df": len(positions),
            "p_value": chi2.sf(statistics, len(positions)),
        },
        ["likelihood ratio", "Wald"],
    )
