"""The options of `GaussianSSM` that make its variances random."""

from collections.abc import Mapping
from typing import Any

from bayes_gest import families
from bayes_gest.arguments import choice
from bayes_gest.engines.robust.scales import ERROR_DEGREES, SHOCK_DEGREES
from bayes_gest.errors import FormulaError
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.priors import Prior
from bayes_gest.structure import States

_CHOICES = {
    "family": ("normal", "student_t"),
    "shocks": ("normal", "student_t"),
    "variance": ("constant", "drifting"),
}


def noise_name(given: Any) -> Any:
    """Give a built-in family its plain name, however it was written."""
    try:
        family = families.get(given)
    except FormulaError:
        return given
    return family.name if not family.custom and family == families.get(family.name) else given


def scale_parameters(options: Mapping[str, Any], mu: States) -> list[Parameter]:
    """Make the parameters of the random scales that the options ask for."""
    for name, known in _CHOICES.items():
        choice(options[name], name, known, _family_error if name == "family" else FormulaError)
    chosen = [name for name, known in _CHOICES.items() if options[name] != known[0]]
    if chosen and mu.p > 1:
        raise FormulaError(
            f'`{chosen[0]}="{options[chosen[0]]}"` is for one series, and the formula has {mu.p}. '
            "Fit each in turn."
        )
    # Above 2 degrees of freedom the variances exist. The prior is Juarez and Steel's.
    degrees = Prior("Gamma", alpha=2.0, beta=0.1), 8.0, Interval(2.0)
    items = {
        "family": Parameter(ERROR_DEGREES, *degrees),
        "shocks": Parameter(SHOCK_DEGREES, *degrees),
        "variance": Parameter(
            "discount", Prior("Beta", alpha=18.0, beta=1.0), 0.95, Interval(0.0, 1.0)
        ),
    }
    return [items[name] for name in chosen]


def _family_error(message: str) -> FormulaError:
    return FormulaError(f"{message} GEST takes other families.")
