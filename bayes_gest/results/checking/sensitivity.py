"""How far the posterior moves when the prior or the likelihood is raised to a power near 1."""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import softmax

from bayes_gest.arrays import Array
from bayes_gest.results.finite import finite
from bayes_gest.results.source import Sampled
from bayes_gest.settings import own_settings

_THRESHOLD = 0.05
"""The sensitivity that counts as large, in Kallioinen and others (2024) and in ArviZ."""
_POWERS = (0.99, 1.01)
"""The powers that ArviZ's `psense` uses."""
_LEAST_DRAWS = 100


@own_settings()
def sensitivity(source: Sampled) -> pd.DataFrame:
    """Return ArviZ's power-scaling sensitivities, and what they mean, for each parameter."""
    sample = source.sample
    elements = source.comparable()
    if len(sample) < _LEAST_DRAWS:
        raise ValueError(f"`sensitivity` needs {_LEAST_DRAWS} draws in all, not {len(sample)}.")
    table = pd.DataFrame(0.0, list(elements), ["prior", "likelihood"])
    if varying := {name: values for name, values in elements.items() if np.ptp(values)}:
        values = np.stack(list(varying.values()), axis=-1, dtype=float)
        prior = sum(source.log_prior.values(), np.zeros(values.shape[:2]))
        finite(prior, "The log prior", source.engine.observations.table)
        scores = source.scores
        table.loc[list(varying), "prior"] = _power_sensitivity(values, prior)
        table.loc[list(varying), "likelihood"] = _power_sensitivity(
            values[:, scores.sample.labels], scores.totals
        )
    prior_matters, data_matter = (table[column] >= _THRESHOLD for column in table)
    readings = ["prior and data both pull", "the prior outweighs the data"]
    return table.assign(
        diagnosis=np.select([prior_matters & data_matter, prior_matters], readings, "fine")
    )


def _power_sensitivity(values: Array, log_factor: Array) -> Array:
    """Return the sensitivity of draws (chain, draw, k) to a power of one factor (chain, draw)."""
    if np.ptp(log_factor) < 1e-10:
        return np.zeros(values.shape[-1])
    lower, upper = (
        softmax(array_stats.power_scale_lw(log_factor, power, axis=[0, 1])) for power in _POWERS
    )
    elements = np.moveaxis(values, -1, 0)
    return np.array([array_stats.power_scale_sense(x, lower, upper, *_POWERS) for x in elements])
