"""Choose among the samplers, of which the quicker suit fewer posteriors."""

from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.inference.nuts.nutpie_bridge import Run, run_nuts
from bayes_gest.inference.nuts.walnuts import MANY_STATES, run_walnuts
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target

_CHEAP = 2e8
"""A run that diverged is repeated with WALNUTS, unless its steps times its states exceed this."""
_TRIAL_TUNE = 80
"""The warm-up of a trial run of WALNUTS on a long series."""
_LEAST_STEP_SIZE = 0.3
"""Shorter steps after the trial show that the pilot misjudged the series. Split dynamics about its
normal approximation would then hold a chain back, and nutpie's warm-up adapts sooner."""
_QUARTER_ACCEPT = 0.65
"""The acceptance rate that each chain of quarter turns must exceed."""
_PROBES = 32
"""The draws at which a posterior is compared with the pilot's normal approximation."""
_NORMAL_TOLERANCE = 0.3
"""A posterior is nearly normal if its log ratio to that approximation has a smaller sd."""


def run_quickest(
    target: Target,
    static: int,
    latent: int,
    start: Callable[[int], Array],
    sampling: Sampling,
    *,
    is_hard: bool,
    is_round: bool,
) -> Run:
    """Sample as `run_nuts` does, by the first of these that suits the posterior.

    1. Quarter turns, for a long series whose posterior ``is_round`` and proves nearly normal.
    2. nutpie, unless the posterior ``is_hard`` or has many states, or the run is a lengthened one.
    3. WALNUTS, which subdivides its steps and so serves any posterior.
    """
    problem = (target, static, latent, start)
    is_lengthened = sampling.thin > 1
    is_long = not target.is_short
    has_states = latent >= MANY_STATES
    if is_long and is_round and not (latent or is_lengthened) and _is_normal(target, static):
        run = run_walnuts(*problem, sampling, is_normal=True)
        if run.stats["acceptance_rate"].mean(axis=1).min() > _QUARTER_ACCEPT:
            return run
    is_hard = is_hard or is_lengthened
    if is_long and has_states and not is_hard:
        trial = sampling._replace(draws=4, tune=_TRIAL_TUNE, chains=1, progressbar=False)
        step_size = float(run_walnuts(*problem, trial).stats["step_size"].mean())
        has_states = step_size > _LEAST_STEP_SIZE
    if not (is_hard or has_states):
        run = run_nuts(*problem, sampling)
        if not run.stats["diverging"].any() or run.stats["n_steps"].sum() * latent > _CHEAP:
            return run
    return run_walnuts(*problem, sampling)


@np.errstate(all="ignore")
def _is_normal(target: Target, size: int) -> bool:
    """Tell whether the target is nearly the standard normal, the pilot's approximation."""
    points = np.random.default_rng(0).standard_normal((_PROBES, size))
    return bool(np.std([target(x)[0] + 0.5 * x @ x for x in points]) < _NORMAL_TOLERANCE)
