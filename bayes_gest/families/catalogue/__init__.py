"""The built-in families, in the parameterisations of Rigby and Stasinopoulos's gamlss."""

import re

from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families.catalogue import discrete, positive, proportions, real
from bayes_gest.families.law import Definition

DEFINITIONS = (*real.FAMILIES, *positive.FAMILIES, *proportions.FAMILIES, *discrete.FAMILIES)

_BY_NAME = {key: entry for entry in DEFINITIONS for key in (entry.name, entry.code)}
_OTHER_NAMES = {"ged": "power_exponential", "gaussian": "normal", "t": "student_t"}


def _normalised(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.lower()).replace("generalised", "generalized")


_PLAIN_NAMES = {_normalised(key): entry.name for key, entry in _BY_NAME.items()} | _OTHER_NAMES


def plain_name(name: str) -> str:
    """Respell a name or a code, whatever its case and hyphens, as the catalogue has it."""
    return _PLAIN_NAMES.get(_normalised(name), _normalised(name))


def find(name: object) -> Definition:
    """Return the definition with this name or code."""
    if not isinstance(name, str):
        raise FormulaError(f'`family` must be a name such as "poisson" or a Family, not {name!r}.')
    if plain_name(name) == "bernoulli":
        raise FormulaError(
            "The Bernoulli is the binomial family with trials=1, which GEST, GLARMA and RegimeSSM "
            'take as family="bernoulli".'
        )
    if plain_name(name) not in _BY_NAME:
        raise FormulaError(
            f"There is no family `{name}`. {suggest(name, _BY_NAME)} "
            "`bayes_gest.families.names()` lists them all."
        )
    return _BY_NAME[plain_name(name)]


def names() -> list[str]:
    """Return the plain names of the built-in families.

    Examples
    --------
    >>> import bayes_gest.families as families
    >>> "skew_t" in families.names()
    True
    """
    return sorted(entry.name for entry in DEFINITIONS)
