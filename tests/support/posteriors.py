"""Compare a sample with a known posterior, in Monte Carlo standard errors."""

import arviz as az
import numpy as np

# A correct sampler fails one such comparison in 16,000.
ERRORS = 4.0


def assert_mean(draws, expected, expected_error=0.0, label=""):
    """``draws`` is (chain, draw); ``expected_error`` is the reference's own Monte Carlo error."""
    draws = np.asarray(draws, float)
    error = np.hypot(float(az.mcse(draws, method="mean")), expected_error)
    assert abs(draws.mean() - expected) < ERRORS * error, (
        f"{label}: {draws.mean():.5g} against {expected:.5g}, with error {error:.2g}"
    )


def assert_converged(fit):
    """R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences."""
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01, summary
    assert summary[["ess_bulk", "ess_tail"]].min().min() >= 400, summary
    assert not np.any(fit.source.trace.stats.get("diverging", False))
