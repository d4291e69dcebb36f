"""The default prior of a rate that changes at unknown times."""

from dataclasses import replace

import numpy as np

from bayes_gest.parameters import Marginal, Parameters
from bayes_gest.structure.response import Response
from bayes_gest.terms.predictor import Predictor

_SPREADS = 2.5
"""As for a normal response, the prior's sd is this many of the data's."""


def with_plausible_rates(
    single: Parameters, predictor: Predictor, response: Response
) -> Parameters:
    """Narrow the default prior of an intercept on a log link to the spread of the data.

    Forecasts draw new regimes from that prior. Under the usual one their mean rate would be over
    20 times the data's.
    """
    prior = single[predictor.intercept].prior if predictor.intercept else None
    if response.family.links["mu"].name != "log" or not isinstance(prior, Marginal):
        return single
    log_rates = (response.anchors[0] - predictor.design.offset)[response.rows]
    finite = log_rates[np.isfinite(log_rates)]
    sd = max(1.0, np.ptp(finite) / 3) if len(finite) else 1.0
    if len(finite) == len(log_rates) and np.ptp(finite):  # no count is 0
        sd = min(sd, _SPREADS * finite.std())
    # The root's first row is the predictor at the covariates' means.
    root = prior.joint.root.copy()
    root[0] *= max(float(prior.joint.scale / abs(root[0, 0])) / sd, 1.0)
    joint = replace(prior.joint, root=root)
    narrowed = dict(zip(joint.names, joint.marginals(), strict=True))
    return Parameters(
        replace(item, prior=narrowed[item.name])
        if isinstance(item.prior, Marginal) and item.prior.joint is prior.joint
        else item
        for item in single.values()
    )
