"""The options of `GaussianSSM` that make its variances random."""

from collections.abc import Mapping
from typing import Any

from bayes_gest import families
from bayes_gest.arguments import choice
from bayes_gest.data import Table
from bayes_gest.engines.robust.scales import SHOCK_DEGREES
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.models.statement import family_constant
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.priors import Prior
from bayes_gest.structure import States
from bayes_gest.structure.response import Response

_NOISES = ("normal", "student_t")


def noise_name(given: Any) -> Any:
    """Give a built-in family its plain name, however it was written."""
    try:
        family = families.get(given)
    except FormulaError:
        return given
    return family.name if not family.custom and family == families.get(family.name) else given


def read_noise(given: Any) -> Family:
    """Return the family of the noise. Student's t may have another link, to bound ``nu``."""
    student = families.get("student_t")
    is_student = isinstance(given, Family) and given.name == student.name
    if is_student and given == student.with_links({"nu": given.links["nu"].name}):
        return families.get(given)
    return families.get(choice(given, "family", _NOISES, _family_error))


def _family_error(message: str) -> FormulaError:
    return FormulaError(f"{message} GEST takes other families.")


def has_moving_scales(options: Mapping[str, Any]) -> bool:
    """Tell whether the shocks or the noise have a random scale that no family has."""
    shocks = choice(options["shocks"], "shocks", _NOISES, FormulaError)
    variance = choice(options["variance"], "variance", ("constant", "drifting"), FormulaError)
    return shocks == "student_t" or variance == "drifting"


def refuse_moving_scales(options: Mapping[str, Any], table: Table) -> None:
    """Refuse them for data that are not one exact, unweighted value a step."""
    if not has_moving_scales(options):
        return
    if table.censoring is not None:
        shape = "censoring"
    elif options.get("weights") is not None:
        shape = "`weights`"
    else:
        shape = "groups, replicates, random effects or continuous time"
    if options["variance"] == "drifting":
        raise FormulaError(
            f'`variance="drifting"` cannot be used with {shape}. Its precision is integrated out '
            "as a gamma-beta level, whose prior is conjugate only to one exact, unweighted error "
            'in each step. For a moving variance with such data, use GEST with sigma="rw()".'
        )
    raise FormulaError(
        f'`shocks="student_t"` cannot be used with {shape}. The likelihood of such data integrates '
        "over states whose prior is normal, and t shocks make that prior a mixture over a scale "
        'for every step. For outliers use family="student_t", and for breaks use RegimeSSM.'
    )


def check_several_responses(options: Mapping[str, Any]) -> None:
    """Refuse what does not leave a row of correlated responses jointly normal."""
    way_out = "Stack the responses in a long frame and pass `group=`, or fit each in turn."
    if read_noise(options["family"]).name != "normal":
        raise FormulaError(
            '`family="student_t"` is for one response. Its errors are independent, each with a '
            f"random scale of its own, so they cannot have the correlations `sigma_corr`. {way_out}"
        )
    if has_moving_scales(options):
        name = "variance" if options["variance"] == "drifting" else "shocks"
        raise FormulaError(
            f'`{name}="{options[name]}"` is for one series. With a random scale for each of '
            "several correlated series, no scale has a conjugate distribution. Fit each in turn."
        )


def scale_parameters(options: Mapping[str, Any], mu: States) -> list[Parameter]:
    """Make the parameters of the random scales of the shocks and of the precision."""
    items = []
    if options["shocks"] == "student_t":
        # A shock needs a variance, as this family's values do, for the states to have one.
        response = Response(families.get("student_t_sd"), mu.predictor.observed[:, 0])
        degrees = family_constant(response, "nu")
        items.append(Parameter(SHOCK_DEGREES, degrees.prior, 8.0, degrees.domain))
    if options["variance"] == "drifting":
        prior = Prior("Beta", alpha=18.0, beta=1.0)
        items.append(Parameter("discount", prior, 0.95, Interval(0.0, 1.0)))
    return items
