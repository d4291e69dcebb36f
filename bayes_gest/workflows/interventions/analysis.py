"""`impact`: read its arguments, and run the study."""

from numbers import Real
from typing import Any

from bayes_gest.arguments import Seed
from bayes_gest.progress import shows_progress
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.interventions.counterfactual import Study
from bayes_gest.workflows.interventions.effects import Impact
from bayes_gest.workflows.interventions.schedule import read_schedule
from bayes_gest.workflows.sampling import check_options, start_seed


@shows_progress
def impact(
    model: Any,
    start: Any = None,
    end: Any = None,
    level: float = 0.95,
    *,
    treated: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Impact:
    """Measure an intervention against a forecast of what would have been without it.

    The model is stated afresh from the data before the start, so that no affected response reaches
    its priors, its scaling or its knots. Its covariates are the controls: they are taken as known,
    and must not have been affected themselves.

    Parameters
    ----------
    model
        An unfitted model of the whole series, with no term for the intervention; or an `Ensemble`,
        whose members and weights are then made afresh.
    start, end : time
        The first and the last time that were affected; by default ``end`` is the last in the data.
        A year or a month stands for all the times within it. A row that may be only partly affected
        is neither fitted nor counted.
    level : float
        The probability of the intervals.
    treated : label, list, mapping or pandas.Series, optional
        In a panel, the series that were affected. The others are fitted at all times, as controls.
        A mapping or a Series gives each its own start, which is missing if it had none. ``start``
        may then be left out, and must otherwise be the earliest of those.
    random_seed : int or numpy.random.Generator, optional
        For the fit and the forecast.
    progressbar : bool
        Whether to show progress.
    **options
        For ``model.fit``, such as ``draws`` and ``chains``.

    Returns
    -------
    Impact
        With ``summary()``, ``effects``, ``plot()`` and ``placebo()``. It prints as a paragraph.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ 1", bg.datasets.load("nile"))
    >>> result = bg.impact(model, 1899, chains=2, random_seed=1, progressbar=False)
    >>> round(float(result.summary().loc["average", "relative"]), 1)
    -0.2
    """
    members = model.source if isinstance(model, Ensemble) else None
    model = members.models[0] if members else model
    if not hasattr(model, "rebuilt"):
        advice = " Pass `fit.model`." if hasattr(model, "model") else ""
        raise ValueError(f"`impact` takes an unfitted model, not a {type(model).__name__}.{advice}")
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    check_options(options)
    schedule = read_schedule(model.engine.observations.table, start, end, treated)
    study = Study(model, start_seed(random_seed), options, members, progressbar)
    return Impact(study, schedule, float(level))
