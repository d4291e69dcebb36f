"""What GLARMA adds to the recursion engine: its tests of serial dependence, and its deviances."""

import numpy as np
from scipy.special import xlog1py, xlogy

from bayes_gest.arrays import Array, Draws
from bayes_gest.engines.recursive import RecursionEngine
from bayes_gest.errors import DataError
from bayes_gest.structure.records import Serial


class GlarmaEngine(RecursionEngine):
    """link(mu[t]) = fixed effects + an ARMA in the scaled residuals of earlier times."""

    def check_estimable(self) -> None:
        y = self.y[self.scored]
        trials = self.response.trials_at(self.scored)
        free = set(self.serial.coefficients) - set(self.parameters.fixed)
        is_degenerate = not y.any() or (trials is not None and (y == trials).all())
        if free and is_degenerate:
            raise DataError(
                f"`{self.observations.names[0]}` is {'all its trials' if y.any() else 0} wherever "
                "it is observed, so its serial dependence cannot be estimated. Check the column, "
                "or drop `ar` and `ma`."
            )

    @property
    def serial(self) -> Serial:
        parameters = self.parameters
        unidentified = None
        lags = parameters.coords
        shared = set(lags.get("ar_lag", ())) & set(lags.get("ma_lag", ()))
        if shared and not {"phi", "theta"} & set(parameters.fixed):
            unidentified = f"`phi` and `theta`, which cancel at lag {min(shared)},"
        if "power" in parameters and "power" not in parameters.fixed:
            unidentified = "`power`"
        return Serial(tuple(name for name in ("phi", "theta") if name in parameters), unidentified)

    @np.errstate(all="ignore")
    def deviance_residuals(self, draws: Draws) -> Array:
        response = self.response
        if response.is_censored:
            raise ValueError(
                "A deviance residual compares a count with its mean, and a censored count is not "
                'known. Use kind="quantile".'
            )
        paths = self.paths(draws)
        y = self.y
        mean = self.fitted(draws, paths)[..., 0]
        half_deviance = xlogy(y, y / np.maximum(mean, 1e-300))
        if response.trials is not None:
            failures = response.trials - y
            half_deviance += xlogy(failures, failures / np.maximum(response.trials - mean, 1e-300))
        elif "sigma" in paths:
            size = 1 / paths["sigma"]
            half_deviance -= xlog1py(y + size, (y - mean) / (mean + size))
        else:
            half_deviance -= y - mean
        deviance = 2 * response.weights_at(slice(None)) * np.maximum(half_deviance, 0.0)
        return np.asarray(np.sign(y - mean) * np.sqrt(deviance))[..., None]
