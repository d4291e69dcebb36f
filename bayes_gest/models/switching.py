"""What `RegimeSSM` and `MarkovSSM` state in the same way: one regime, and what may switch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.data import Table
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families import Family
from bayes_gest.models import statement
from bayes_gest.models.shapes import read_shape
from bayes_gest.models.statement import Responder
from bayes_gest.parameters import Parameter, Parameters
from bayes_gest.structure import States
from bayes_gest.structure.response import Response
from bayes_gest.terms.formula import Formula


def listed(given: Any) -> list[Any] | None:
    """Read a list, for which one item may stand."""
    if given is None:
        return None
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def is_normal(family: Family) -> bool:
    """Tell whether the errors are normal, so that states can be integrated out."""
    return family == families.get("normal")


def responder(formula: Formula, options: Mapping[str, Any]) -> Responder:
    """Return what joins the first response to its family, its trials and its weights."""
    family, trials = statement.read_family(options["family"], options["trials"], options["priors"])
    response = formula.responses[0]
    return Responder(family, response.text, trials, options.get("weights"), response)


def read_rows(
    formulas: Sequence[Formula], options: Mapping[str, Any], family: Family
) -> dict[str, Any]:
    """Check the shape of the data, as `read_shape` does, for a path that moves in whole steps."""
    if options["spacing"] == "continuous":
        raise FormulaError(
            'spacing="continuous" is for GEST and GaussianSSM: a regime lasts a whole number of '
            'steps. Use spacing="rows".'
        )
    return read_shape(formulas, options, family)


def one_regime(
    formula: Formula, table: Table, response: Response, priors: Any
) -> tuple[States, list[Parameter]]:
    """Make the predictor of mu, and the family's other parameters, with their default priors."""
    if formula.calls and table.censoring is not None:
        raise FormulaError(
            f"`censor_below` and `censor_above` do not go with `{formula.calls[0].text}`: given a "
            "censored value the states are not normal, so no Kalman filter can integrate them out "
            "from under the regimes. Drop the term, or use GEST, which samples its states."
        )
    is_plain = table.is_series and table.censoring is None and response.weights is None
    if is_plain and is_normal(response.family):
        mu = statement.gaussian_states(formula, table, priors)
        return mu, statement.gaussian_noise(mu)
    # As in GaussianSSM, any other shape takes the default priors of GEST.
    mu, constants = statement.family_regression(formula, table, response, priors)
    for term in () if table.is_series else mu.terms:
        if term.has_feedback or term.effects() or term.has_free_start:
            raise term.context.error(
                "with `group` or `replicates`, the rows of a time share one step of the state, so "
                "no row's own value can drive or start it. Make it stationary, with no leverage or "
                "drivers"
            )
    return mu, constants


def acts_once(mu: States) -> dict[str, bool]:
    """Tell, for each shock's standard deviation, whether it acts only once."""
    return {f"{term.name}_{shock.name}": shock.once for term in mu.terms for shock in term.shocks}


def check_switching(names: list[str], single: Parameters, mu: States, *, needed: bool) -> None:
    """Refuse names that cannot switch, or none where some are ``needed``."""
    for name in names:
        if not isinstance(name, str) or name not in single:
            raise FormulaError(
                f"`switching` names `{name}`, which is not a parameter of this model. "
                + suggest(name, single)
            )
        if name in single.fixed:
            raise FormulaError(f"`{name}` is fixed by `priors`, so it cannot also be `switching`.")
        if acts_once(mu).get(name):
            raise FormulaError(f"`{name}` acts once, on the whole series, so it cannot switch.")
    if needed and not names:
        free = [item.name for item in single.free]
        raise FormulaError(
            f"No parameter switches, so the regimes would not differ. Name one in `switching`. "
            f"{suggest('', free)}"
        )
