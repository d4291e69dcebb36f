"""Run a model's sampler until its draws can be trusted, and say so if they cannot."""

from dataclasses import replace

from bayes_gest.inference.prior_conflict import prior_conflicts
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.results import Fit, check_convergence
from bayes_gest.results.convergence import shortfall
from bayes_gest.results.protocol import StatedModel

DRAWS = 1000

_MAX_WORK = 10
"""The total length of all runs, as a multiple of an unthinned one."""
_MODEST = 2.5
"""Chains that fall short by less than this factor are likely to pass at three times the length."""
_MAX_LATENT = 3e8
"""The number of latent values that a longer run may hold before it is thinned: 1.2 GB."""


def sample_posterior(
    model: StatedModel, method: str, sampling: Sampling, defaults: list[str], *, extend: bool
) -> Fit:
    """Sample, and check the fit and the priors of the parameters in ``defaults``.

    With ``extend``, chains that fall short are run again for longer, and thinned.
    """
    engine = model.engine
    spent = 0
    while True:
        trace = _labelled(engine.samplers[method](sampling), method, sampling, extend)
        fit = model.fit_class(model, trace)
        spent = spent + sampling.thin
        latent_size = sum(array.size for array in trace.latent.values())
        max_thin = int(min(_MAX_WORK - spent, _MAX_LATENT / max(latent_size, 1)))
        deficit = shortfall(fit.source.problems()) if extend else 1.0
        if deficit <= 1 or max_thin <= sampling.thin:
            break
        # Two longer runs fit in the limit, or one if the first would plainly not be enough.
        thin = min(3, max_thin) if spent == 1 and deficit < _MODEST else max_thin
        sampling = sampling._replace(thin=thin)

    engine = fit.source.engine
    draws = fit.source.sample.draws
    problems = [
        *filter(None, [str(trace.attrs.get("problems", ""))]),
        *prior_conflicts(engine.parameters, draws, defaults),
        *engine.fit_problems(draws),
    ]
    if problems:
        attrs = {**trace.attrs, "problems": " ".join(problems)}
        fit = model.fit_class(model, replace(trace, attrs=attrs))
    check_convergence(fit)
    return fit


def _labelled(trace: Trace, method: str, sampling: Sampling, extend: bool) -> Trace:
    """Record the settings with the draws. ``thin`` also shows that ``draws`` was left alone."""
    given = {"tune": sampling.tune, "target_accept": sampling.target_accept}
    attrs = {"method": method, "seed": sampling.seed, **trace.attrs}
    attrs |= {name: value for name, value in given.items() if value is not None}
    return replace(trace, attrs=attrs | ({"thin": sampling.thin} if extend else {}))
