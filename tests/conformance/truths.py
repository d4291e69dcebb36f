"""The values at which a case is simulated, by the names of its parameters."""

import numpy as np

from tests.conformance.features import of_kind

_INTERCEPTS = {"normal": 5.0, "heavy tails": 5.0, "trials": 0.0, "proportions": 0.0}
_SIGMAS = {"counts": 0.1, "positive": 0.3, "proportions": 0.25, "exact zeros": 0.3}
_AS_THEY_ARE = {
    "alpha": 0.2,
    "beta": 0.5,
    "gamma": -0.1,
    "phi": 0.15,
    "discount": 0.9,
    "chi": 8.0,
    "mu_ar_phi": 0.6,
    "mu_arima_theta": 0.4,
    "mu_cycle_damping": 0.8,
    "mu_factor_phi": 0.7,
    "m_intercept": 0.0,
    "m_ar_phi": 0.5,
    "m_ar_sd": 0.4,
    "m_sigma": 0.9,
    "sigma_ar_phi": 0.7,
    "sigma_ar_sd": 0.2,
    "transition": [[0.9, 0.1], [0.2, 0.8]],
}
_IN_THE_PREDICTORS_UNITS = {
    "mu_rw_sd": 0.25,
    "mu_trend_level_sd": 0.2,
    "mu_trend_slope_sd": 0.01,
    "mu_seasonal_sd": 0.1,
    "mu_ar_sd": 0.5,
    "mu_arima_sd": 0.5,
    "mu_cycle_sd": 0.4,
    "mu_varying_sd": 0.1,
    "mu_spline_sd": 0.05,
    "mu_own_sd": 0.2,
    "mu_own_start_sd": 0.6,
    "mu_site_sd": 0.6,
    "mu_plot_sd": [0.5, 0.3],
    "mu_x": 0.7,
    "mu_m": 0.6,
    "mu_kind_low": -0.5,
    "mu_kind_middle": 0.3,
    "mu_b": [0.2, 0.5, 0.8],
    "mu_b_typical": 0.5,
    "mu_b_between": 0.3,
    "mu_sparse_scale": 0.3,
    "mu_p": 0.6,
    "mu_q": 0.01,
    "mu_holidays_sd": 0.3,
    "mu_lag(u, 1)": 0.6,
    "mu_distributed_d_lag_sd": 0.2,
    "mu_distributed_d_lag0": 0.4,
    "mu_distributed_d_lag1": 0.3,
    "mu_distributed_d_lag2": -0.1,
}


def truth(names, model):
    """Return a value for each of the model's free parameters."""
    return {item.name: _value(names, item) for item in model.engine.parameters.free}


def _value(names, item):
    (family,) = of_kind(names, "family")
    is_additive = family in ("normal", "heavy tails") and "GammaBetaSSM" not in names
    unit = 1.0 if is_additive else 0.3
    name = item.name
    if name.endswith("_corr"):
        return np.broadcast_to([[1, 0.4], [0.4, 1]], item.shape).copy()
    if name == "mu_intercept":
        value = _INTERCEPTS.get(family, 1.6)
    elif name == "sigma":
        value = _SIGMAS.get(family, 0.7)
    elif name == "sigma_intercept":
        sigma = _SIGMAS.get(family, 0.7)
        value = np.log(sigma / (1 - sigma) if family == "proportions" else sigma)
    elif name == "nu":
        value = 0.15 if family == "exact zeros" else 6.0
    elif name == "mu_factor_loading":
        value = unit * np.array([[0.5], [0.3], [-0.2]])[: item.shape[0]]
    elif name == "omega":
        value = -0.35 if "EGARCH" in names else 0.15
    elif name.startswith("mu_holidays") and name != "mu_holidays_sd":
        value = -1.5 * unit
    elif name.startswith("mu_lag(") and name not in _IN_THE_PREDICTORS_UNITS:
        value = 0.15 if is_additive else 0.02
    elif name in _AS_THEY_ARE:
        value = _AS_THEY_ARE[name]
    else:
        value = unit * np.array(_IN_THE_PREDICTORS_UNITS[name])
    values = np.broadcast_to(value, item.shape).astype(float)
    if next(iter(item.coords), None) == "regime" and name != "transition":
        values[1] = values[1] + 2 * unit if name == "mu_intercept" else values[1] * 1.7
    return values
